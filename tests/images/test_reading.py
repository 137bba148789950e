import contextlib
import errno
import gzip
import os
import re
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to

from bidsapp.errors import DataError, MissingInputError, WriteError
from bidsapp.images import series as series_module
from bidsapp.images import store as store_module
from bidsapp.images import volumes
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.images.geometry import Grid, Locations, Vertices
from bidsapp.images.header import read_header, was_misread
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget
from bidsapp.images.store import Store

AFFINE = np.array([[-2.0, 0, 0, 10], [0, 2, 0, -12], [0, 0, 3, -7], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).uniform(1, 100, (7, 8, 6, 11))
MASK = DATA[..., 0] > 30
SURFACE = DATA.reshape(-1, 11).T.astype(np.float32)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Small images then span several blocks, batches and chunks."""
    monkeypatch.setattr(series_module, "BLOCK_VALUES", 700)
    monkeypatch.setattr(store_module, "_BATCH_VALUES", 1000)
    monkeypatch.setattr(volumes, "_CHUNK_BYTES", 3000)


def whole(paths, format, store_mb=100, mask=None):
    with contextlib.closing(open_series(tuple(paths), format, Budget(store_mb), mask)) as series:
        return np.hstack([block for _, block in series.blocks()])


def nifti(path, dtype="<f4", kind=nib.Nifti1Image, step=2.0, unit="sec"):
    header = kind.header_class(endianness=dtype[0])
    header.set_data_dtype(dtype)
    image = kind(DATA, AFFINE, header)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = step
    image.to_filename(path)
    return path


def cifti(path, dtype="<f4"):
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(SURFACE.shape[1]), 400, "CortexLeft")
    header = nib.Nifti2Header(endianness=dtype[0])
    axes = nib.cifti2.SeriesAxis(0, 0.72, 11), models
    nib.Cifti2Image(SURFACE, axes, header, dtype=dtype).to_filename(path)
    return path


def gifti(path, values=SURFACE, **options):
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(frame, **options) for frame in values]).to_filename(path)
    return path


def patch(path, at, form, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(form, content, at, *values)
    path.write_bytes(content)


WRITERS = {"a.nii": (nifti, "nifti"), "a.nii.gz": (nifti, "nifti")}
WRITERS |= {"a.dtseries.nii": (cifti, "cifti"), "a.func.gii": (gifti, "gifti")}


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">i2", "<u1", "<i4"])
@pytest.mark.parametrize(
    ("name", "kind", "store_mb"), [("a.nii", nib.Nifti2Image, 0), ("a.nii.gz", nib.Nifti1Image, 9)]
)
def test_nifti_equals_nibabel(tmp_path, dtype, name, kind, store_mb):
    path = nifti(tmp_path / name, dtype, kind)
    expected = nib.load(path).get_fdata()
    np.testing.assert_allclose(whole([path], "nifti", store_mb, MASK), expected.T[:, MASK.T], rtol=1e-7)
    np.testing.assert_allclose(np.stack(list(volumes.volume_frames(path)), axis=-1), expected)
    np.testing.assert_array_equal(read_header((path,), "nifti").grid.affine, AFFINE)


@pytest.mark.parametrize("dtype", ["<f4", "<f8", "<i2", ">f4"])
def test_cifti_equals_nibabel_from_several_threads(tmp_path, dtype):
    path = cifti(tmp_path / "a.dtseries.nii", dtype)
    series = open_series((path,), "cifti", Budget())
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(series.read, [slice(start, start + 5) for start in range(0, 336, 5)]))
    np.testing.assert_allclose(np.hstack(blocks), nib.load(path).get_fdata(), rtol=1e-7)
    assert read_header((path,), "cifti").tr_s == 0.72


@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
def test_gifti_is_left_then_right(tmp_path, encoding):
    paths = gifti(tmp_path / "L.gii", encoding=encoding), gifti(tmp_path / "R.gii", -SURFACE[:, :50], encoding=encoding)
    np.testing.assert_allclose(whole(paths, "gifti", 0), np.hstack([SURFACE, -SURFACE[:, :50]]), atol=1e-5)
    assert read_header(paths, "gifti").mesh_sizes == (336, 50)


@pytest.mark.parametrize("ordering", ["C", "F"])
def test_gifti_of_one_matrix(tmp_path, ordering):
    np.testing.assert_array_equal(whole([gifti(tmp_path / "L.gii", [SURFACE.T], ordering=ordering)], "gifti"), SURFACE)


@pytest.mark.parametrize("encoding", ["EXTERNAL_FILE_BINARY", "BASE64_BINARY"])
def test_gifti_as_workbench_writes_it(tmp_path, tool, encoding):
    command = [tool("wb_command"), "-gifti-convert", encoding, gifti(tmp_path / "a.func.gii"), tmp_path / "b.func.gii"]
    subprocess.run(command, check=True, capture_output=True)
    np.testing.assert_array_equal(whole([tmp_path / "b.func.gii"], "gifti"), SURFACE)


def test_hemispheres_of_different_lengths(tmp_path):
    with pytest.raises(DataError, match="11 frames and the right has 10"):
        read_header((gifti(tmp_path / "L.gii"), gifti(tmp_path / "R.gii", SURFACE[1:])), "gifti")


@pytest.mark.parametrize("claimed", [10, 12])
def test_gifti_that_miscounts_its_arrays(tmp_path, claimed):
    path = gifti(tmp_path / "L.gii")
    path.write_text(path.read_text().replace('DataArrays="11"', f'DataArrays="{claimed}"'))
    with pytest.raises(DataError, match=f"{claimed} frames"):
        whole([path], "gifti")


@pytest.mark.parametrize(
    ("step", "unit", "tr_s"),
    [(0.72, "sec", 0.72), (800, "msec", 0.8), (2, "unknown", 2), (0, "sec", None), (2, "hz", None)],
)
def test_tr_follows_the_units(tmp_path, step, unit, tr_s):
    assert read_header((nifti(tmp_path / "a.nii", step=step, unit=unit),), "nifti").tr_s == tr_s


@pytest.mark.parametrize("qform_code", [0, 1])
@pytest.mark.parametrize("angles", [(0, 0, 0), (0.3, -0.2, 1.1)])
def test_affine_without_an_sform(tmp_path, qform_code, angles):
    image = nib.Nifti1Image(DATA[..., 0], None)
    image.header.set_qform(nib.affines.from_matvec(nib.eulerangles.euler2mat(*angles)) @ AFFINE, qform_code)
    image.to_filename(tmp_path / "a.nii")
    _, grid = volumes.read_volume(tmp_path / "a.nii")
    np.testing.assert_allclose(grid.affine, nib.load(tmp_path / "a.nii").affine, atol=1e-5)


def test_nearest_equals_nibabel():
    labels = DATA[..., 0].astype(np.int16)
    onto = Grid((16, 20, 19), np.array([[1.1, 0, 0, -4.03], [0, 0.9, 0.1, -14.02], [0, 0, -1.3, 11.01], [0, 0, 0, 1]]))
    image = nib.Nifti1Image(labels, AFFINE)
    expected = resample_from_to(image, (onto.shape, onto.affine), order=0, mode="grid-constant").get_fdata()
    assert 0 < (expected == 0).mean() < 0.8
    np.testing.assert_array_equal(volumes.nearest(labels, Grid(labels.shape, AFFINE), onto), expected)


@pytest.mark.parametrize("name", WRITERS)
def test_files_that_are_not_images(tmp_path, name):
    path, format = tmp_path / name, WRITERS[name][1]
    with pytest.raises(MissingInputError, match="does not exist"):
        read_header((path,), format)
    path.symlink_to(tmp_path / "target")
    with pytest.raises(MissingInputError, match="datalad get"):
        read_header((path,), format)
    for content, message in [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"/annex/objects/MD5E-s1--0.nii\n", "datalad get"),
        (b"<html>Not found</html>", "is not a"),
    ]:
        (tmp_path / "target").write_bytes(content)
        with pytest.raises(DataError, match=message):
            read_header((path,), format)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("end", [20, 600, -3000, -3])
def test_cut_off_files(tmp_path, name, end):
    write, format = WRITERS[name]
    path = write(tmp_path / name)
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(DataError, match="cut off"):
        whole([path], format)


@pytest.mark.parametrize("tail", [b"\r\n", bytes(9000), b"\x1f", b"text " * 99_999], ids=len)
def test_what_follows_a_whole_gzip_stream_is_ignored(tmp_path, tail):
    raw, path = nifti(tmp_path / "a.nii").read_bytes(), tmp_path / "a.nii.gz"
    path.write_bytes(b"".join(gzip.compress(raw[at : at + 400]) for at in range(0, len(raw), 400)) + tail)
    np.testing.assert_array_equal(whole([path], "nifti"), whole([tmp_path / "a.nii"], "nifti"))


@pytest.mark.parametrize("lines", ["as nibabel writes them", "a frame each", "a value each"])
def test_ascii_gifti_in_column_major_order(tmp_path, lines):
    path = gifti(tmp_path / "a.func.gii", [SURFACE.T], encoding="ASCII", ordering="F")
    if lines != "as nibabel writes them":
        text = "\n".join((" " if lines == "a frame each" else "\n").join(map(str, frame)) for frame in SURFACE)
        path.write_text(re.sub("(?s)<Data>.*</Data>", f"<Data>\n{text}\n</Data>", path.read_text()))
    np.testing.assert_allclose(whole([path], "gifti"), SURFACE, atol=1e-5)
    assert was_misread(path) and not was_misread(gifti(path)) and not was_misread(cifti(tmp_path / "a.dtseries.nii"))


def test_gzip_checksum_and_members(tmp_path):
    raw, path = nifti(tmp_path / "a.nii").read_bytes(), tmp_path / "a.nii.gz"
    path.write_bytes(gzip.compress(raw[:5000]) + gzip.compress(raw[5000:], 0))
    np.testing.assert_array_equal(whole([path], "nifti"), whole([tmp_path / "a.nii"], "nifti"))
    patch(path, path.stat().st_size - 100, "<f", 1234.5)
    with pytest.raises(DataError, match="corrupt"):
        whole([path], "nifti")


@pytest.mark.parametrize(
    ("dims", "message"),
    [
        ((30000, 30000, 30000, 2), "over the limit"),
        ((400, 400, 400, 30000), "header describes"),
        ((7, -8, 6, 1), "damaged"),
    ],
)
def test_headers_that_claim_too_much(tmp_path, dims, message):
    path = nifti(tmp_path / "a.nii")
    patch(path, 42, "<4h", *dims)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(path.read_bytes()))
    for name in ("a.nii", "a.nii.gz"):
        with pytest.raises(DataError, match=message):
            read_header((tmp_path / name,), "nifti")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_changed_bytes_are_read_or_refused(tmp_path, name):
    write, format = WRITERS[name]
    path = write(tmp_path / name)
    good, random, refused = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    for _ in range(300):
        changed = good.copy()
        changed[random.integers(0, 352 if name == "a.nii" else 1200, 2)] = random.integers(0, 256, 2)
        changed.tofile(path)
        try:
            assert whole([path], format).ndim == 2
        except DataError:
            refused += 1
    assert refused > 10


def test_reading_does_not_import_nibabel():
    code = "import sys, bidsapp.images.reading, bidsapp.store.images; sys.exit('nibabel' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_real_cifti(shared, tool, tmp_path):
    paths = [path for folder in ("real", "atlases") for path in sorted((shared / folder).rglob("*.d*.nii"))]
    assert len(paths) > 30
    for path in paths:
        if b'<CIFTI Version="1' in path.read_bytes()[:1000]:
            with pytest.raises(DataError, match="-cifti-version-convert"):
                read_cifti_maps(path)
            continue
        maps = read_cifti_maps(path)
        if "Schaefer" not in path.name:
            subprocess.run([tool("wb_command"), "-cifti-convert", "-to-text", path, tmp_path / "a.txt"], check=True)
            np.testing.assert_allclose(maps.values.T, np.loadtxt(tmp_path / "a.txt", ndmin=2), rtol=1e-5)


@pytest.mark.parametrize("store_mb", [0, 100])
def test_store_by_frames_and_by_columns(tmp_path, store_mb):
    locations = Locations("gifti", (Vertices("CORTEX_LEFT", 336, np.arange(336)),))
    store, expected = Store(locations, 11, Budget(store_mb, tmp_path)), np.zeros((11, 336), np.float32)
    random = np.random.default_rng(0)
    for _ in range(30):
        columns, frames = slice(*sorted(random.integers(0, 337, 2))), slice(*sorted(random.integers(0, 12, 2)))
        np.testing.assert_array_equal(store.read(columns), expected[:, columns])
        expected[:, columns] = random.normal(size=expected[:, columns].shape)
        store.write(columns, np.asfortranarray(expected[:, columns]))
        np.testing.assert_array_equal(store.read_frames(frames), expected[frames])
        expected[frames] = random.normal(size=expected[frames].shape)
        store.write_frames(frames, expected[frames].astype(float))
    assert not list(tmp_path.iterdir())
    store.close()


def test_a_full_scratch_disk(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = nifti(tmp_path / "a.nii.gz")
    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(WriteError, match=r"No space left.*--work-dir"):
        whole([path], "nifti", 0)

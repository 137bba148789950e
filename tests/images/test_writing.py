import gzip
import io
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy import sparse

from bidsapp.images import writing
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.header import read_header
from bidsapp.images.series import Budget, Series
from bidsapp.images.store import Store

GRID = Grid((5, 6, 4), np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2.5, -72], [0, 0, 0, 1]]))
MASK = np.random.default_rng(0).random(GRID.shape) > 0.4
LEFT, RIGHT = Vertices("CORTEX_LEFT", 12, np.array([0, 2, 3, 7, 11])), Vertices("CORTEX_RIGHT", 9, np.arange(1, 8))
CIFTI = Locations("cifti", (LEFT, RIGHT, Voxels("THALAMUS_LEFT", np.array([[1, 2, 3], [4, 5, 0], [0, 0, 1]]))), GRID)
GIFTI = Locations("gifti", (LEFT, RIGHT))
NIFTI = Locations.in_mask(MASK, GRID)
AWKWARD = ['a <b> & "c"', "Zoë's\x01", "empty", "last"]


class Values(Series):
    def __init__(self, locations, n_frames=7):
        self.locations, self.n_frames = locations, n_frames
        self.values = np.random.default_rng(1).normal(size=(n_frames, len(locations))).astype(np.float32)

    def read(self, columns):
        return self.values[:, columns]


@pytest.fixture
def save(tmp_path, tool):
    """save(name, writer, ...) writes a file, has Workbench open it, and returns it as nibabel loads it."""

    def run(name, writer, *arguments, **options):
        with (tmp_path / name).open("wb") as file:
            writer(file, *arguments, **options)
        opened = subprocess.run([tool("wb_command"), "-file-information", tmp_path / name], capture_output=True)
        assert (opened.returncode, opened.stderr) == (0, b"")
        return nib.load(tmp_path / name)

    return run


def test_dtseries(save, tmp_path):
    series = Values(CIFTI)
    image = save("a.dtseries.nii", writing.write_series, series, 0.72, Budget())
    np.testing.assert_array_equal(image.get_fdata(), series.values)
    time, space = image.header.get_axis(0), image.header.get_axis(1)
    assert time.step == 0.72
    assert space.vertex[:5].tolist() == LEFT.indices.tolist()
    assert space.voxel[-3:].tolist() == CIFTI.parts[2].indices.tolist()
    np.testing.assert_array_equal(space.affine, GRID.affine)
    assert read_cifti_maps(tmp_path / "a.dtseries.nii").locations.key == CIFTI.key


def test_dscalar_and_dlabel_keep_names_as_text(save):
    values = Values(CIFTI, 4).values
    image = save("a.dscalar.nii", writing.write_maps, values, AWKWARD, CIFTI)
    np.testing.assert_array_equal(image.get_fdata(), values)
    assert image.header.get_axis(0).name[0] == AWKWARD[0]
    labels = np.arange(len(CIFTI)) % 3
    image = save("a.dlabel.nii", writing.write_labels, labels, dict(enumerate(AWKWARD, 1)), CIFTI)
    np.testing.assert_array_equal(image.get_fdata()[0], labels)
    assert image.header.get_axis(0).label[0][1][0] == AWKWARD[0]


def test_parcel_files_with_empty_and_overlapping_parcels(save):
    weights = np.zeros((4, len(CIFTI)))
    weights[0, [0, 1, 5, 12]] = 1, 0.2, 1, 1
    weights[1, [0, 1, 2]] = 1, 0.9, 1
    weights[3, [13, 14]] = 1
    values = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    values[:, 2] = np.nan
    membership = sparse.csr_array(weights)
    image = save("a.ptseries.nii", writing.write_ptseries, values, 2.0, AWKWARD, membership, CIFTI)
    np.testing.assert_array_equal(image.get_fdata(), values)
    parcels = image.header.get_axis(1)
    assert [list(one.get("CIFTI_STRUCTURE_CORTEX_LEFT", [])) for one in parcels.vertices] == [[0], [2, 3], [], []]
    assert [len(one) for one in parcels.voxels] == [1, 0, 0, 2]
    image = save("a.pconn.nii", writing.write_pconn, values[:4], AWKWARD, membership, CIFTI)
    np.testing.assert_array_equal(image.get_fdata(), values[:4])
    assert image.header.get_axis(0) == parcels


@pytest.mark.parametrize("store_mb", [0, 100])
def test_gifti_series(save, tmp_path, store_mb):
    series = Values(GIFTI)
    assert writing.pieces(GIFTI) == ["L", "R"]
    image = save("R.func.gii", writing.write_series, series, 0.8, Budget(store_mb), "R")
    written = np.array([array.data for array in image.darrays])
    np.testing.assert_array_equal(written[:, RIGHT.indices], series.values[:, 5:])
    assert not written[:, [0, 8]].any()
    assert image.meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert read_header((tmp_path / "R.func.gii",), "gifti").tr_s == 0.8


def test_gifti_maps_and_labels(save):
    values = Values(GIFTI, 4).values
    image = save("L.func.gii", writing.write_maps, values, AWKWARD, GIFTI, "L")
    np.testing.assert_array_equal(image.darrays[3].data[LEFT.indices], values[3, :5])
    assert image.darrays[0].meta["Name"] == AWKWARD[0]
    image = save("L.label.gii", writing.write_labels, np.arange(12) % 3, {1: "a", 2: "b&"}, GIFTI, "L")
    assert image.darrays[0].data[LEFT.indices].tolist() == [0, 1, 2, 0, 1]
    assert image.labeltable.get_labels_as_dict() == {0: "???", 1: "a", 2: "b&"}


@pytest.mark.parametrize(("space", "code"), [("MNI152NLin6Asym", 4), ("T1w", 2), ("scanner", 1)])
def test_nifti_series(save, space, code):
    series = Values(NIFTI)
    image = save("a.nii.gz", writing.write_series, series, 0.72, Budget(), space=space)
    np.testing.assert_array_equal(image.get_fdata().T[:, MASK.T], series.values)
    assert not image.get_fdata()[~MASK].any()
    assert image.header.get_zooms() == pytest.approx((2, 2, 2.5, 0.72))
    assert image.header.get_xyzt_units() == ("mm", "sec")
    for affine, found in (image.get_sform(coded=True), image.get_qform(coded=True)):
        np.testing.assert_allclose(affine, GRID.affine, atol=1e-6)
        assert found == code


def test_nifti_maps_and_labels(save):
    values = Values(NIFTI, 1).values
    image = save("a.nii.gz", writing.write_maps, values, ["z"], NIFTI)
    np.testing.assert_array_equal(image.get_fdata().T[MASK.T], values[0])
    labels = np.arange(len(NIFTI)) * 1000
    np.testing.assert_array_equal(
        save("b.nii.gz", writing.write_labels, labels, {}, NIFTI).get_fdata().T[MASK.T], labels
    )


def test_gzip_is_the_same_from_any_source_and_budget():
    series = Values(NIFTI)
    store = Store(NIFTI, series.n_frames, Budget())
    store.write(slice(None), series.values)
    files = [io.BytesIO() for _ in range(3)]
    for file, source, store_mb in zip(files, (series, series, store), (0, 100, 100), strict=True):
        writing.write_series(file, source, 2.0, Budget(store_mb))
    assert len({file.getvalue() for file in files}) == 1
    assert files[0].getvalue()[4:8] == bytes(4)
    assert len(gzip.decompress(files[0].getvalue())) == 352 + 4 * MASK.size * series.n_frames

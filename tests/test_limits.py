"""Large files, and files that claim more than the limits, given to a process that could not hold them."""

import gzip
import os
import resource
import struct
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from bidsapp.limits import LIMITS
from tests.subject import DLABEL, DSEG, copy_fmriprep
from tests.written import only, table

CAP_BYTES = 2**30


def patched(path, offset, layout, *values):
    is_packed = path.suffix == ".gz"
    content = bytearray(gzip.decompress(path.read_bytes()) if is_packed else path.read_bytes())
    struct.pack_into(layout, content, offset, *values)
    path.write_bytes(gzip.compress(content, 1) if is_packed else content)


def capped(*words):
    result = subprocess.run(
        [sys.executable, "-m", "bidsapp", *map(str, words), "--nprocs", "1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)),
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert "Traceback" not in result.stderr
    return result.returncode, result.stderr


def test_each_oversized_input_is_refused_and_the_sound_run_finishes(tmp_path):
    source = copy_fmriprep(tmp_path / "in", runs=range(1, 8))
    patched(only(source, "*run-1*.dtseries.nii"), 56, "<q", 10**9)
    patched(only(source, "*run-2*.dtseries.nii"), 64, "<q", 10**12)
    patched(only(source, "*run-3*.dtseries.nii"), 168, "<q", 10**11)
    os.truncate(only(source, "*run-4*timeseries.tsv"), 8 * CAP_BYTES)
    only(source, "*run-5*timeseries.tsv").write_text("\t".join(f"c{n}" for n in range(20_001)) + "\n")
    os.truncate(only(source, "*run-6*91k_bold.json"), 8 * CAP_BYTES)
    status, printed = capped(source, tmp_path / "out", "participant", "--atlas", DLABEL)
    assert status == 65, printed
    lines = {line.partition("run-")[2][:1]: line for line in printed.splitlines() if line.startswith("Error")}
    kinds = ["frames", "locations in a frame", "bytes of text", "bytes of text", "regressors", "bytes of text"]
    for run, kind in enumerate(kinds, 1):
        assert f"{kind} is over the limit of {LIMITS[kind]:,}" in lines[str(run)], lines[str(run)]
    assert "run-7" in only(tmp_path / "out", "*_relmat.tsv").name


@pytest.mark.parametrize(
    ("shape", "message"), [((30000, 30000, 30000, 300), "over the limit"), ((400, 400, 400, 30000), "header describes")]
)
def test_a_gzipped_volume_that_claims_terabytes(tmp_path, shape, message):
    source = copy_fmriprep(tmp_path / "in")
    patched(only(source, "*_bold.nii.gz"), 42, "<4h", *shape)
    status, printed = capped(source, tmp_path / "out", "participant", "--atlas", DSEG, "--file-format", "nifti")
    assert (status, message in printed) == (65, True), printed


def test_an_atlas_of_too_many_parcels(tmp_path):
    atlas = tmp_path / "many_dseg.nii.gz"
    atlas.write_bytes(DSEG.read_bytes())
    (tmp_path / "many_dseg.tsv").write_text("index\tname\n" + "".join(f"{n}\tp{n}\n" for n in range(1, 20_002)))
    source = copy_fmriprep(tmp_path / "in")
    status, printed = capped(source, tmp_path / "out", "participant", "--atlas", atlas, "--file-format", "nifti")
    assert (status, "20,001 parcels is over the limit" in printed) == (65, True), printed


def test_a_run_larger_than_the_memory_cap_is_worked_in_blocks(tmp_path):
    source = copy_fmriprep(tmp_path / "in")
    shape, n_frames, toy = (64, 64, 54), 1300, nib.load(DSEG)
    assert np.prod(shape) * n_frames * 4 > CAP_BYTES
    affine = toy.affine @ np.diag([*np.divide(toy.shape, shape), 1])
    nib.save(nib.Nifti1Image(np.ones(shape, np.uint8), affine), only(source, "*_mask.nii.gz"))
    only(source, "*_bold.nii.gz").unlink()
    signal = np.random.default_rng(0).integers(50, 200, n_frames, np.uint8)
    image = nib.Nifti1Image(np.broadcast_to(signal, (*shape, n_frames)), affine)
    nib.save(image, only(source, "*preproc_bold.json").with_suffix(".nii"))
    confounds = only(source, "*_timeseries.tsv")
    table(confounds).iloc[1 + np.arange(n_frames) % 299].to_csv(confounds, sep="\t", index=False)
    flags = ["--atlas", DSEG, "--file-format", "nifti", "--recipe", "none", "--mem-mb", 700, "-w", tmp_path / "work"]
    status, printed = capped(source, tmp_path / "out", "participant", *flags)
    assert status == 0, printed
    np.testing.assert_allclose(table(only(tmp_path / "out", "*stat-mean*.tsv")).iloc[:, 0], signal, rtol=1e-5)
    assert (tmp_path / "out" / "sub-900001.html").stat().st_size < 5e6
    only(source, "*preproc_bold.nii").unlink()

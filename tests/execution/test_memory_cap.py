"""--mem-mb under a cap that the kernel enforces: ulimit -d, which counts all private memory, touched or not."""

import gzip
import resource
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from tests.subject import DSEG, copy_fmriprep

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory against this cap")

CAP_MB = 400
TILES = (4, 4, 2)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """The test run repeated in space to 290 MB, which is held in memory where no scratch file can be made."""
    root = copy_fmriprep(tmp_path_factory.mktemp("large"))
    (bold,), (mask,) = root.rglob("*_bold.nii.gz"), root.rglob("*_mask.nii.gz")
    image = nib.load(bold)
    values, header = image.get_fdata(dtype=np.float32), image.header.copy()
    shape = tuple(np.multiply(image.shape[:3], TILES))
    header.set_data_shape((*shape, image.shape[3]))
    header.set_data_offset(352)
    with gzip.open(bold, "wb", compresslevel=1) as file:
        header.write_to(file)
        for frame in np.moveaxis(values, 3, 0):
            file.write(np.tile(frame, TILES).tobytes("F"))
    nib.Nifti1Image(np.ones(shape, np.uint8), image.affine).to_filename(mask)
    return root


def test_a_run_that_breaks_a_cap_finishes_under_it_with_the_same_numbers(large, tmp_path):
    def run(name, *flags, cap_mb=None, scratch=True):
        def set_cap():
            if cap_mb:
                resource.setrlimit(resource.RLIMIT_DATA, (cap_mb * 2**20,) * 2)
            if not scratch:
                resource.setrlimit(resource.RLIMIT_FSIZE, (50 * 2**20,) * 2)

        words = [
            large,
            tmp_path / name,
            "participant",
            "--file-format",
            "nifti",
            "--atlas",
            DSEG,
            "--nprocs",
            1,
            *flags,
        ]
        command = [sys.executable, "-m", "bidsapp", *map(str, words)]
        return subprocess.run(command, preexec_fn=set_cap, capture_output=True, text=True)

    def tables(name):
        return {path.name: path.read_bytes() for path in (tmp_path / name).glob("sub-*/func/*.tsv")}

    untold = run("untold", cap_mb=CAP_MB, scratch=False)
    assert untold.returncode == 75, untold.stderr
    assert "ran out of memory" in untold.stderr
    told = run("told", "--mem-mb", CAP_MB, cap_mb=CAP_MB)
    assert told.returncode == 0, told.stderr
    assert run("free", scratch=False).returncode == 0
    assert any(name.endswith("_relmat.tsv") for name in tables("told"))
    assert tables("told") == tables("free")

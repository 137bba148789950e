"""A layout is one module and one line of the registry, and every layout tells a variant from a name."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bidsapp
from bidsapp.inputs.layouts.loaded import variant_of
from tests.inputs.trees import found, hcp_run, real_run

TOY = """
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.run import Bold, Run


class ToyReader(Reader):
    title = "ToyPrep"
    looks_like = "ToyPrep's folders (with scans/*.nii)"

    @classmethod
    def has_runs(cls, folder):
        return (folder / "scans").is_dir()

    def acquisitions(self):
        paths = sorted(self.folders[0].glob("scans/*.nii"))
        images = {path: Image(Bold("nifti", (path,), {"space": "MNI152NLin6Asym"})) for path in paths}
        return [Acquisition({"sub": self.subject, "task": path.stem}, (images[path],), path.parent) for path in paths]

    def pair(self, acquisition, image):
        return Run(acquisition.entities, self.root, image.bold, 0.0, 0, volume=image.bold)
"""


@pytest.fixture
def with_toy(tmp_path):
    """Runs Python on a copy of the package to which the toy layout was added."""
    package = Path(bidsapp.__file__).parent
    layouts = shutil.copytree(package, tmp_path / "copy/bidsapp") / "inputs/layouts"
    (tmp_path / "copy/data").symlink_to(package.parent / "data")
    (layouts / "toy.py").write_text(TOY)
    registry = (layouts / "registry.py").read_text()
    entry = '    "toy:ToyReader": ("toy", "plaything"),\n'
    (layouts / "registry.py").write_text(registry.replace("\n}\n", f"\n{entry}}}\n"))

    def run(*arguments):
        options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "copy")}, "text": True}
        done = subprocess.run([sys.executable, *arguments], capture_output=True, **options)
        return done.returncode, " ".join((done.stdout + done.stderr).split())

    return run


def test_a_new_layout_is_one_module_and_one_line(with_toy, tmp_path):
    values = np.random.default_rng(0).normal(1000, 10, (6, 6, 6, 40)).astype(np.float32)
    image = nib.Nifti1Image(values, np.diag([2.0, 2, 2, 1]))
    image.header["pixdim"][4] = 2
    (tmp_path / "study/ann/scans").mkdir(parents=True)
    image.to_filename(tmp_path / "study/ann/scans/rest.nii")
    (tmp_path / "spot.tsv").write_text("name\tx\ty\tz\tradius\nspot\t4\t4\t4\t1\n")
    job = ("out", "participant", "--recipe", "none", "--atlas", "./spot.tsv")

    status, printed = with_toy("-m", "bidsapp", "study", *job)
    assert status == 0 and "ToyPrep" in printed, printed
    (table,) = tmp_path.glob("out/sub-ann/**/sub-ann_task-rest_*atlas-spot*timeseries.tsv")
    np.testing.assert_allclose(np.loadtxt(table, skiprows=1), values[2, 2, 2], rtol=1e-5)

    chosen = ("--input-type", "Plaything", "--participant-label", "ann", "--dry-run")
    assert with_toy("-m", "bidsapp", "study", *job, *chosen)[0] == 0
    assert "has ToyPrep's layout, not HCP's" in with_toy("-m", "bidsapp", "study", *job, "--input-type", "hcp")[1]
    (tmp_path / "empty").mkdir()
    assert "or ToyPrep's folders (with scans/*.nii)" in with_toy("-m", "bidsapp", "empty", *job)[1]
    assert " or toy (default: detected)" in with_toy("-m", "bidsapp", "--help-all")[1]


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        ("rfMRI_REST1_LR.nii.gz", ""),
        ("rfMRI_REST1_LR_Atlas.dtseries.nii", ""),
        ("rfMRI_REST1_LR_hp2000_clean.nii.gz", "fix"),
        ("rfMRI_REST1_LR_Atlas_MSMAll.dtseries.nii", "msmall"),
        ("rfMRI_REST1_LR_Atlas_MSMAll_hp2000_clean_rclean_tclean.dtseries.nii", "msmalltclean"),
        ("task-rest_desc-preproc_Atlas_s0.dtseries.nii", ""),
        ("task-rest_desc-preproc_Atlas_s8.dtseries.nii", "s8"),
        ("sub-1_task-clean_space-T1w_desc-preproc_bold.nii.gz", ""),
        ("sub-1_task-a_space-fsLR_den-91k_bold.dtseries.nii", ""),
        ("sub-1_task-a_hemi-L_space-fsaverage5_bold.func.gii", ""),
        ("sub-1_task-a_space-MNI152NLin6Asym_desc-smoothAROMAnonaggr_bold.nii.gz", "smoothAROMAnonaggr"),
        ("sub-1_task-a_bold_space-MNI152NLin2009cAsym_variant-smoothAROMAnonaggr_preproc.nii.gz", "smoothAROMAnonaggr"),
        ("", ""),
    ],
)
def test_the_variant_in_a_name(name, variant):
    assert variant_of(name) == variant


def test_a_run_knows_its_variant(tmp_path):
    hcp_run(tmp_path, "1", "rfMRI_A_LR", "_Atlas.dtseries.nii", "_Atlas_MSMAll_hp2000_clean.dtseries.nii")
    assert [found(tmp_path, hcp_variant=asked)[0].variant for asked in (None, "msmallfix")] == ["", "msmallfix"]


def test_a_run_knows_the_sidecars_of_its_timing(tmp_path):
    own = real_run(tmp_path, sidecar={"StartTime": 0.5}).with_suffix("").with_suffix(".json")
    (tmp_path / "task-rest_bold.json").write_text('{"RepetitionTime": 2, "StartTime": 1}')
    (tmp_path / "task-other_bold.json").write_text('{"RepetitionTime": 3}')
    (run,) = found(tmp_path, read_headers=True)
    assert (run.tr_s, run.start_time_s, run.sidecars) == (2, 0.5, (own, tmp_path / "task-rest_bold.json"))

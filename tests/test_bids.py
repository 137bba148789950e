"""Outputs as BIDS tools see them, and our own check of the files that .bidsignore hides from the validator."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bidsapp.cli import main
from tests.subject import CASES, DLABEL, DSEG, copy_fmriprep

ORDER = "sub ses task acq dir run hemi space atlas res den seed contrast condition stat desc".split()  # noqa: SIM905
SUFFIXES = {"timeseries", "design", "outliers", "qc", "frames", "masks", "bold", "relmat", "boldmap", "statmap"}


def process(source, output, *flags):
    assert main([*map(str, [source, output, "participant", "--dense", "--nprocs", 1, *flags])]) == 0


def validate(output):
    """The number of files that the validator looked at, having found no error."""
    validator = Path(sys.executable).with_name("bids-validator-deno")
    result = subprocess.run([validator, output, "--format", "json"], capture_output=True, text=True, check=False)
    report = json.loads(result.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert result.returncode == 0
    return report["summary"]["totalFiles"]


@pytest.fixture(scope="module", params=["fmriprep", "hcp"])
def output(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bids")
    if request.param == "fmriprep":
        source, flags = copy_fmriprep(folder / "in", ("01", "02", "03")), ["--recipe", "36P", "scrubgsr"]
    else:
        source = CASES / "hcp"
        flags = ["--task-id", "gambling", "--recipe", "dcan", "--export", "dcan", "xml"]
        flags += ["--event-string", "win:spm|loss:spm"]
    for file_format, atlas in (("cifti", DLABEL), ("nifti", DSEG)):
        process(source, folder / "out", "--file-format", file_format, "--atlas", atlas, *flags)
    assert main([str(source), str(folder / "out"), "group"]) == 0
    return folder / "out"


def test_the_validator_finds_no_error(output):
    assert validate(output) > 10


def test_the_validator_takes_volumes_in_other_spaces(tmp_path):
    spaces = {"1": "_space-T1w", "2": "_space-MNIInfant_cohort-1_res-2", "3": ""}
    for path in copy_fmriprep(tmp_path / "in", spaces).glob("sub-*/func/*MNI152*"):
        path.rename(path.with_name(path.name.replace("_space-MNI152NLin6Asym_res-2", spaces[path.name[4]])))
    process(tmp_path / "in", tmp_path / "out", "--file-format", "nifti")
    process(tmp_path / "in", tmp_path / "out", "--file-format", "nifti", "--atlas", DSEG)
    assert len(list((tmp_path / "out").rglob("*_bold.nii.gz"))) == 3
    assert validate(tmp_path / "out") > 10


def test_the_validator_takes_a_real_surface_run(shared, tmp_path):
    process(shared / "real/fmriprep/gifti-mpi", tmp_path, "--recipe", "none")
    assert len(list(tmp_path.rglob("*_bold.func.gii"))) == 2
    assert validate(tmp_path) > 5


def test_pybids_can_query_them(output):
    from bids import BIDSLayout

    layout = BIDSLayout(output, validate=False, config=["bids", "derivatives"])
    subject, recipe = layout.get_subjects()[0], "dcan" if "900001" in layout.get_subjects() else "36P"
    found = layout.get(subject=subject, direction="LR", atlas="toy", desc=recipe, suffix="timeseries", extension=".tsv")
    assert sorted(file.entities["space"] for file in found) == ["MNI152NLin6Asym", "fsLR"]
    assert found[0].get_metadata()["RecipeName"] == recipe
    if recipe == "dcan":
        assert len(layout.get(task="gambling", suffix="statmap", extension=".nii.gz")) >= 10


def test_the_files_that_the_validator_ignores(output):
    files = [path for path in output.glob("sub-*/func/*") if path.suffix != ".json"]
    assert len(files) > 40
    for path in files:
        stem = path.name.partition(".")[0]
        *entities, suffix = stem.split("_")
        assert suffix in SUFFIXES, path.name
        assert all(re.fullmatch(r"[a-z]+-[A-Za-z0-9+]+", entity) for entity in entities), path.name
        positions = [ORDER.index(entity.partition("-")[0]) for entity in entities]
        assert positions == sorted(set(positions)), path.name
        sidecar = json.loads(path.with_name(f"{stem}.json").read_text())
        assert all(source.startswith("bids:") for source in sidecar["Sources"]), path.name
        if "desc-" in stem and "desc-confounds" not in stem:
            assert "step" in sidecar["Recipe"], path.name
        needed = {
            "timeseries": ["SamplingFrequency"],
            "relmat": ["RelationshipMeasure", "Directed", "Weighted", "ValidDiagonal", "Software"],
        }
        assert set(needed.get(suffix, [])) <= set(sidecar), path.name
    for path in [*output.glob("sub-*/func/*.tsv"), *output.glob("group/*.tsv")]:
        header, *rows = (line.split("\t") for line in path.read_text().splitlines())
        assert len(set(header)) == len(header), path.name
        assert all(len(row) == len(header) for row in rows), path.name
        assert not {"", "nan", "NaN", "inf", "None", "null"} & {cell for row in rows for cell in row}, path.name

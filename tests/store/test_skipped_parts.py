"""``--skip``: a folder of fewer files serves as a full one does, and grows into one."""

import shutil

import nibabel as nib
import numpy as np
import pytest

import bidsapp
from tests.store.study import MODEL, RECIPE, Study

LEAST = ("--skip", "extras")
JOIN = "--combine-runs"


def files(folder, pattern="[!.]*"):
    return {path.relative_to(folder).as_posix(): path for path in folder.rglob(pattern) if path.is_file()}


def contents(folder, pattern="[!.]*"):
    return {name: path.read_bytes() for name, path in files(folder, pattern).items()}


def times(folder):
    return {name: path.stat().st_mtime_ns for name, path in files(folder).items()}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The same call in ``full`` and, with the least files, in ``out``. sub-04 is too short, and is excluded."""
    study = Study(tmp_path_factory.mktemp("skip") / "study")
    study.write("lab.toml", f"censor.fd = 0.1\ncensor.min_frames = 25\n{RECIPE}")
    for seed, stem in enumerate(("01_task-cards_run-1", "01_task-cards_run-2", "02_task-cards")):
        study.scan(f"sub-{stem}", seed)
    brighter = nib.load(path := study.scan("sub-03_task-cards", 3), mmap=False)
    nib.Cifti2Image(brighter.get_fdata() * 3, brighter.header).to_filename(path)  # so that effects go in percent
    study.scan("sub-04_task-cards", 4, frames=20)
    study.participant(JOIN, out="full")
    study.participant(JOIN, "--config-file", study.write("least.toml", 'skip = "extras"'))
    return study


@pytest.fixture
def study(made, tmp_path):
    study = Study.__new__(Study)
    study.folder, study.clock_s = shutil.copytree(made.folder, tmp_path / "study"), made.clock_s
    study.participant(JOIN, *LEAST)  # which notes where the input is now
    return study


def test_a_run_has_six_files_which_are_those_of_a_full_folder(made):
    for run in ("sub-01_task-cards_run-1", "sub-01_task-cards_space", "sub-02", "sub-04"):
        assert len(files(made.out, f"{run}*")) == 6 < len(files(made.folder / "full", f"{run}*"))
    least = contents(made.out / "sub-01")
    assert {name.rpartition("_")[2] for name in least} == {
        f"{suffix}.{ending}" for suffix in ("timeseries", "relmat") for ending in ("tsv", "json")
    }
    assert least.items() <= contents(made.folder / "full/sub-01").items()


def test_the_group_level_and_the_reader_give_what_they_give_of_a_full_folder(study):
    found = []
    for out in ("out", "full"):
        study.participant(*MODEL, *LEAST, "--participant-label", "02", "03", out=out)
        study.group(out=out)
        results = bidsapp.load_results(study.folder / out, input_dir=study.data, subject=[1, 2])
        found.append((contents(study.folder / out / "group"), results.qc().to_csv(), *results.timeseries()[:2]))
    np.testing.assert_equal(*found)
    assert any("stat-percent" in name for name in found[0][0]) and not found[0][3][0].all()


@pytest.mark.parametrize("part", ["extras", "connectivity"])
def test_asking_for_less_touches_nothing(study, part):
    full = study.folder / "full"
    before = times(full / "sub-01")
    assert study.participant(JOIN, "--skip", part, out="full").printed.count("already done") == 5
    assert times(full / "sub-01") == before and (full / "sub-01.html").exists()
    # A run that is cleaned again for another atlas keeps its parts.
    study.participant("--skip", part, "--participant-label", "01", atlases=("first", "second"), out="full")
    added = files(full / "sub-01").keys() - before.keys()
    assert before.keys() <= files(full / "sub-01").keys()
    assert any("relmat" in name for name in added) != any("coverage" in name for name in added)


def test_asking_for_more_adds_what_is_missing(study):
    before, one = times(study.out / "sub-01"), (JOIN, "--participant-label", "01")
    assert study.participant(*one, *LEAST, "--dry-run").printed.count("already done") == 3
    assert "atlas-first: current, but lacks coverage" in study.participant(*one, "--dry-run").printed
    study.participant(*one, "--skip", "report", "workbench", "qc")
    assert files(study.out, "*_design.tsv") and not files(study.out / "sub-01", "*_qc.*")
    study.participant(*one)
    assert contents(study.out / "sub-01") == contents(study.folder / "full/sub-01")
    assert before.items() <= times(study.out / "sub-01").items()
    study.participant(*one, *LEAST, "--overwrite")
    assert files(study.out / "sub-01").keys() == before.keys()


def test_a_page_says_what_it_lacks_and_is_kept_true(study):
    page, one = study.out / "sub-02.html", ("--participant-label", "02")
    assert "--skip report" in study.run("participant", "--reports-only", *one).warnings
    assert "are lacking" in page.read_text() and "<small> / 31</small>" in page.read_text()
    study.scan("sub-02_task-cards", 9, frames=20)
    study.participant(*one, *LEAST)
    assert "badge fail" in page.read_text()


def test_a_deleted_run_is_forgotten_and_a_run_that_lost_an_input_is_added_to(study):
    study.delete("sub-01_task-cards_run-2")
    for path in files(study.out / "sub-01", "*run-2*").values():
        path.unlink()
    assert "run-2" not in study.group().printed
    # What is added without an earlier input must agree with the table of frames in the record.
    next(study.data.rglob("sub-02*confounds*.tsv")).with_suffix(".json").write_text("{}")
    study.participant(*LEAST, "--participant-label", "02")
    next(study.data.rglob("sub-02*confounds*.json")).unlink()
    study.participant(*LEAST, "--participant-label", "02", atlases=("second",))

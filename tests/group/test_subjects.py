"""Whom the group level includes, and what it says of the rest."""

import os
import shutil

import pytest

from tests.group.outputs import Study, write_run
from tests.subject import copy_fmriprep
from tests.written import only, table


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        ((), 9),
        (("--exclusion", "lenient"), 0.55),
        (("--exclusion", "stringent"), 0.25),
        (("--exclusion", "stringent", "--exclude-mean-fd", "0.4"), 0.4),
        (("--exclude-mean-fd", "0.01"), 0.01),
    ],
)
def test_a_rule_leaves_runs_out_and_says_why(study, boldwash, flags, limit):
    study.run(boldwash, *flags)
    runs = table(study.output / "group/task-rest_exclusions.tsv").query("recipe == 'none'")
    assert runs.included.tolist() == (study.fd <= limit).tolist()
    assert runs.passes_stringent.tolist() == (study.fd <= 0.25).tolist()
    assert all(f"mm is over {limit}" in reason for reason in runs.reason[runs.included == 0])
    row = study.benchmark()["none"]
    lost = [int(row[f"subjects_lost{rule}"]) for rule in ("", "_lenient", "_stringent")]
    assert lost == [(study.fd > at).sum() for at in (limit, 0.55, 0.25)]
    assert int(row["n"]) == 14 - lost[0]


def test_pooled_qc_keeps_negative_numbers_as_numbers(study, boldwash):
    write_run(study.names("01", "none"), None, mean_fd=study.fd[0], fd_dvars_r_after=-0.25)
    study.run(boldwash)
    pooled = table(study.output / "group/task-rest_desc-none_qc.tsv")
    assert pooled.mean_fd.tolist() == study.fd.tolist()
    assert pooled.fd_dvars_r_after[0] == -0.25


def test_missing_and_failed_subjects_are_listed_and_no_image_is_read(tmp_path, boldwash, cases):
    source, output = copy_fmriprep(tmp_path / "in", ("a", "b", "c", "d"), ("1", "2")), tmp_path / "out"
    for path in [*source.glob("sub-b/func/*confounds*"), *source.glob("sub-d/func/*run-2*confounds*")]:
        path.unlink()
    flags = ["--atlas", cases / "toy.dlabel.nii", "--recipe", "simple", "--nprocs", "1"]
    assert boldwash(source, output, "participant", *flags, "--participant-label", "a", "b", "d")[0]
    for path in [*source.rglob("*.nii*"), *output.rglob("*.nii*")]:
        before = path.stat()
        path.write_bytes(bytes(before.st_size))  # no longer an image, but of the same size and time
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    status, printed = boldwash(source, output, "group")
    assert status == 0, printed
    assert "1 subject(s) missing: sub-c" in printed
    people = table(output / "group/subjects.tsv")
    assert people.status.tolist() == ["included", "failed", "missing", "partial"]
    assert people.n_runs_included.tolist() == [2, 0, 0, 1]
    assert "confounds" in people.reason[1]
    own = table(only(output / "sub-d", "*pearsoncorrelation*relmat.tsv"), index_col=0)
    edges = table(only(output / "group", "*pearsoncorrelation*edges.tsv"), index_col=0)
    assert edges.loc["sub-d", "L_toy02__R_toy09"] == own.loc["L_toy02", "R_toy09"]


def test_filters_choose_subjects_and_tasks(tmp_path, boldwash):
    study = Study(tmp_path)
    Study(tmp_path, 5, task="film")
    study.run(boldwash, "--task-id", "film", "--participant-label", "sub-01", "02", "03", "04")
    assert study.benchmark("film")["none"]["n"] == "4"
    assert not list(study.output.glob("group/task-rest*"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--recipe", "claen"], "clean"),
        (["--atlas", "Other"], "holds nothing of atlas 'Other'"),
        (["--participant-label", "99"], "There is no participant 99"),
        (["--task-id", "film"], "No participant output of boldwash matches"),
        (["--permutations", "9"], "--permutations is for prediction"),
        (["--predict", "iq"], "There is no table to take the scores from"),
    ],
)
def test_a_mistaken_command_is_refused_before_anything_is_written(study, boldwash, flags, message):
    status, printed = boldwash(study.input, study.output, "group", *flags)
    assert status
    assert message in printed
    assert not list(study.output.glob("group*"))


def test_the_participant_level_comes_first(study, boldwash):
    shutil.rmtree(study.output)
    assert "Run the participant level first" in study.run(boldwash, status=66)

"""What the group level takes from a folder with a history, and what becomes of its own files."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pytest

from bidsapp import version
from tests.store.study import MODEL, PLUGIN_STEP, RECIPE
from tests.written import only, table


def pooled(study, recipe="lab"):
    return table(only(study.out / "group", f"*desc-{recipe}_edges.tsv"), index_col=0)


def test_a_renamed_run_counts_once_under_every_recipe(study):
    study.participant(recipes=("lab", "other"))
    study.group()
    before = pooled(study)
    study.rename("run-2", "run-3")
    study.participant()
    assert "its scan is now called sub-01_task-cards_run-3" in study.group().warnings
    np.testing.assert_allclose(pooled(study), before, atol=1e-6)


def test_a_renamed_subject_counts_once(cohort):
    cohort.participant(*MODEL)
    cohort.rename("sub-01", "sub-04")
    assert "have left the input, and their results stay: sub-01" in cohort.participant(*MODEL).warnings
    assert "counts once" in cohort.group().warnings
    assert list(pooled(cohort).index) == ["sub-02", "sub-03", "sub-04"]
    assert set(table(only(cohort.out / "group", "*stat-n_*statmap.tsv"), index_col=0).to_numpy().ravel()) == {3}


def test_subjects_whose_input_is_gone_are_pooled_and_named_until_their_output_goes_too(cohort):
    cohort.participant()
    shutil.rmtree(cohort.data / "sub-03")
    assert "input is gone: sub-03_task-cards." in cohort.group().warnings
    shutil.rmtree(cohort.out / "sub-03")
    assert "sub-03" not in cohort.group().warnings
    shutil.rmtree(cohort.data)
    cohort.data.mkdir()
    assert "2 subject(s) are pooled although" in cohort.group().warnings
    assert list(pooled(cohort).index) == ["sub-01", "sub-02"]


def test_a_run_that_is_deleted_from_both_folders_is_forgotten(study):
    study.participant()
    for path in study.folder.glob("*/sub-01/func/*run-2*"):
        path.unlink()
    assert "run-2" not in study.group().warnings + study.participant().warnings
    assert not list(study.out.rglob("*run-2*"))


@pytest.mark.parametrize("part", ["plug-in tidy", "atlas first", "--min-coverage"])
def test_two_versions_are_not_pooled(cohort, part):
    cohort.write("lab.toml", RECIPE + PLUGIN_STEP)
    flags = ["--plugin", cohort.write_plugin(0)]
    cohort.participant(*flags)
    cohort.write_plugin(int(part == "plug-in tidy"))
    cohort.draw_atlas("first", 9 * (part == "atlas first"))
    cohort.participant(*flags, *[part, 0.7] * (part == "--min-coverage"), "--participant-label", "03")
    assert f"{part} differs between sub-01 under lab and sub-03" in cohort.group(status=65).warnings


def test_the_copy_of_a_redrawn_atlas_does_not_describe_the_old_one(cohort):
    cohort.participant()
    cohort.draw_atlas("first", 9)
    cohort.participant("--participant-label", "03")
    assert "is of another version" in cohort.group("--participant-label", "01", "02").warnings


def test_results_of_an_earlier_input_are_left_out_and_listed(cohort):
    cohort.participant(*MODEL, recipes=("lab", "other"))
    cohort.scan("sub-03_task-cards", 99)
    for _ in ("before", "after"):
        cohort.group()
        assert list(pooled(cohort, "other").index) == ["sub-01", "sub-02"]
        cohort.participant()
    cohort.scan("sub-02_task-cards", 98)
    cohort.group()
    assert (
        "sub-02_task-cards_space-fsLR_den-91k_bold.dtseries.nii has changed" in (cohort.out / "group.html").read_text()
    )


def test_a_copied_input_is_hashed_once(cohort, hashed):
    cohort.participant(*MODEL)
    cohort.copy_input()
    hashed.clear()
    assert "left out" not in cohort.group().warnings
    assert len([name for name in hashed if name.endswith(".nii")]) == 3
    hashed.clear()
    cohort.group()
    cohort.participant(*MODEL)
    assert hashed == []


@pytest.mark.parametrize("subject", ["03", "04"])
def test_a_participant_call_names_the_tables_that_it_leaves_behind_even_if_it_was_killed(cohort, subject):
    cohort.participant(*MODEL)
    cohort.group()
    assert "group" not in cohort.participant(*MODEL, "--maps", "tsnr").warnings
    cohort.scan(f"sub-{subject}_task-cards", 99)
    with cohort.killed_at(lambda target: target.name == f"sub-{subject}.html"):
        cohort.participant(*MODEL, status=130)
    warnings = cohort.participant(*MODEL).warnings
    assert all(path.name in warnings for path in (cohort.out / "group.html", *cohort.out.glob("group/*.tsv")))


def test_a_narrower_call_names_or_removes_the_tables_of_a_wider_one(cohort, monkeypatch):
    monkeypatch.setitem(version.REVISIONS, "tables", 2)
    cohort.participant(recipes=("lab", "other"))
    cohort.group()
    edges = only(cohort.out / "group", "*desc-other_edges.tsv")
    assert edges.name in cohort.group("--recipe", "lab").warnings
    assert edges.exists()
    cohort.scan("sub-03_task-cards", 99)
    cohort.group("--recipe", "lab")
    assert not edges.exists()


def test_a_killed_group_call_leaves_no_table_unaccounted_for(cohort):
    cohort.participant(recipes=("lab", "other"))
    with cohort.killed_at(lambda target: target.name == "group.html"):
        cohort.group(status=130)
    cohort.scan("sub-03_task-cards", 99)
    cohort.group("--recipe", "lab")
    assert [
        path.name for path in (cohort.out / "group").iterdir() if "other" in path.name or "part" in path.suffix
    ] == []


def test_records_that_cannot_be_written_do_not_stop_the_group(cohort, monkeypatch):
    cohort.participant()
    cohort.copy_input()
    read_only, opened = "/logs/sub-", Path.open

    def refuse(path, mode="r", *arguments, **options):
        if mode[0] != "r" and read_only in str(path):
            raise OSError(errno.EROFS, "Read-only file system")
        return opened(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse)
    cohort.group()
    assert len(pooled(cohort)) == 3
    read_only = "/"
    assert "Choose an output folder that you can write to" in cohort.group(status=73).warnings

"""load_results against the written tables, NumPy and the group level."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bidsapp import BoldwashError, load_results
from tests.store.study import FRAMES, RECIPE, Study
from tests.written import only, table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*failed QC or are short")
RUNS = [f"sub-01_ses-{session}_task-cards_run-{run}" for session, run in ((1, 1), (1, 2), (2, 1))]
RUNS += ["sub-02_ses-1_task-cards", "sub-10_ses-1_task-cards"]
LAB = {"task": "cards", "recipe": "lab", "atlas": "first"}
DUMMY = 2


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Five runs under ``lab``; sub-02 also has a task, an atlas and a recipe for each form of censored frames."""
    study = Study(tmp_path_factory.mktemp("results") / "study")
    for seed, run in enumerate([*RUNS, "sub-02_ses-1_task-rest"]):
        study.scan(run, seed)
    study.participant("--connectivity", "covariance", "fisherz", "--combine-runs")
    for mode in ("drop", "interpolate", "nan"):
        study.write(f"{mode}.toml", f'censor.fd = 0.15\noutput.censored_frames = "{mode}"\n{RECIPE}')
    flags = ("--participant-label", "02", "--task-id", "cards", "--dummy-scans", DUMMY)
    study.participant(*flags, recipes=("drop", "interpolate", "nan"), atlases=("first", "second"))
    return study


@pytest.fixture
def study(made, tmp_path):
    """A copy with the same times, whose output still names the original's input."""
    copy = object.__new__(Study)
    copy.folder, copy.clock_s = shutil.copytree(made.folder, tmp_path / "study"), made.clock_s
    return copy


def written(study, run, stat="pearsoncorrelation"):
    return table(only(study.out, f"{run}_space*first*stat-{stat}_desc-lab_relmat.tsv"), index_col="Node")


def state(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


@pytest.mark.parametrize(("kind", "stat"), [("pearson", "pearsoncorrelation"), ("fisherz",) * 2, ("covariance",) * 2])
def test_connectomes_are_the_written_ones_and_their_means(made, kind, stat):
    results, each = load_results(made.out, **LAB), np.array([written(made, run, stat) for run in RUNS])
    for per, groups in {"run": "0 1 2 3 4", "session": "01 2 3 4", "subject": "012 3 4"}.items():
        groups = [list(map(int, group)) for group in groups.split()]
        matrices, rows = results.connectomes(kind, per=per)
        np.testing.assert_allclose(matrices, [each[group].mean(axis=0) for group in groups], rtol=1e-5, atol=1e-6)
        held = [(name,) for name in rows.run_name] if per == "run" else rows.runs.tolist()
        assert held == [tuple(RUNS[at] for at in group) for group in groups]
    assert rows.participant_id.tolist() == ["sub-01", "sub-02", "sub-10"] and results.left_out.empty


def test_the_mean_over_subjects_is_the_group_levels(study):
    study.group("--task-id", "cards", "--recipe", "lab")
    mean = table(only(study.out / "group", "*stat-mean*relmat.tsv"), index_col="Node")
    np.testing.assert_allclose(load_results(study.out, **LAB).connectomes()[0].mean(axis=0), mean, atol=1e-5)


@pytest.mark.parametrize("mode", ["drop", "interpolate", "nan"])
def test_kept_frames_line_up_under_every_form_of_censoring(made, mode):
    results = load_results(made.out, subject=2, task="cards", recipe=mode, atlas="second")
    (series,), (kept,), rows = results.timeseries()
    censored = table(only(made.out, f"*desc-{mode}_outliers.tsv")).censored[DUMMY:]
    assert kept.tolist() == (censored == 0).tolist() and 5 < kept.sum() < len(series) == FRAMES - DUMMY
    assert np.isnan(series[~kept]).all() == (mode != "interpolate")
    np.testing.assert_allclose(np.corrcoef(series[kept].T), results.connectomes()[0][0], atol=1e-5)
    assert (rows.run_name[0], rows.tr_s[0], rows.atlas[0]) == (RUNS[3], 2, "second")


def test_parcels_and_qc_are_the_written_tables(made):
    results = load_results(made.out, **LAB)
    atlas = table(only(made.out, "tpl-*first*_dseg.tsv"))
    assert results.parcels().name.tolist() == written(made, RUNS[0]).columns.tolist()
    np.testing.assert_allclose(results.parcels()[["x", "y", "z"]], atlas[["x", "y", "z"]])
    stored = pd.concat([table(only(made.out, f"{run}_space*desc-lab_qc.tsv")) for run in RUNS]).select_dtypes("number")
    np.testing.assert_allclose(results.qc()[stored.columns].astype(float), stored)
    assert results.qc().session.tolist() == ["1", "1", "2", "1", "1"] and results.qc().n_kept.dtype == int


@pytest.mark.parametrize(
    ("asked", "runs"),
    [
        ({"subject": np.int64(1), "session": "ses-2"}, [2]),
        ({"subject": pd.Series([10.0, 2.0]), "task": "task-cards"}, [3, 4]),
        ({"subject": np.array(["sub-02"]), "recipe": "desc-lab", "atlas": ["atlas-first"]}, [3]),
        ({"session": {2}, "recipe": "LAB", "space": "fsLR"}, [2]),
    ],
)
def test_labels_as_people_hold_them(made, asked, runs):
    assert load_results(str(made.out), **LAB | asked).timeseries()[2].run_name.tolist() == [RUNS[at] for at in runs]


@pytest.mark.parametrize(
    ("asked", "said"),
    [
        ({"subject": [1, 3]}, "no subject 3. They hold: 01, 02, 10"),
        ({"session": "pre"}, "no session 'pre'. They hold: 1, 2"),
        ({"task": ["cards", "nback"]}, "no task 'nback'. They hold: cards, rest"),
        ({"recipe": "36P"}, "They hold: drop, interpolate, lab, nan"),
        ({"atlas": "second"}, "no atlas 'second'. They hold: first"),
        ({"space": "T1w"}, "They hold: fsLR_den-91k"),
        ({"subject": []}, "empty"),
        ({"subject": [True, False]}, "cannot be True"),
        ({"exclusion": "strict"}, "stringent"),
        ({"input_dir": "nowhere"}, "does not exist"),
        ({"subject": 2, "task": None}, "more than one task: cards, rest"),
        ({"subject": 2, "recipe": ["drop", "nan"], "atlas": None}, "recipe: drop, nan; atlas: first, second"),
    ],
)
def test_a_selection_of_nothing_or_of_unlike_things_lists_what_there_is(made, asked, said):
    with pytest.raises(BoldwashError, match=said):
        load_results(made.out, **LAB | asked).connectomes()


def test_named_tasks_are_stacked_and_never_averaged(made):
    results = load_results(made.out, **LAB | {"subject": 2, "task": ["rest", "cards"]})
    assert results.connectomes()[1].task.tolist() == ["cards", "rest"]
    with pytest.raises(BoldwashError, match=r"They hold: covariance, fisherz, pearson.*--connectivity partial"):
        results.connectomes("partial")


def test_what_is_outdated_or_damaged_is_left_out_and_named_and_nothing_is_written(study):
    study.scan(RUNS[0], 99)
    study.copy_input()
    only(study.out, f"{RUNS[3]}_*first*desc-lab_timeseries.tsv").unlink()
    before = state(study.out)
    with pytest.warns(UserWarning, match=f"2 result.*{RUNS[0]}.*has changed.*{RUNS[3]}.*is missing"):
        results = load_results(study.out, **LAB, input_dir=study.data)
    assert results.left_out.run_name.tolist() == [RUNS[0], RUNS[3]] and RUNS[0] not in set(results.qc().run_name)
    assert results.connectomes()[1].runs.tolist() == [(RUNS[1], RUNS[2]), (RUNS[4],)]
    assert state(study.out) == before

    path = only(study.out, f"{RUNS[4]}_*stat-pearsoncorrelation_desc-lab_relmat.tsv")
    path.write_bytes(path.read_bytes().replace(b"0.", b"x.", 1))
    with pytest.raises(BoldwashError, match="changed since"):
        results.connectomes()
    with pytest.warns(UserWarning, match="left out"):
        results = load_results(study.out, **LAB, input_dir=study.data)
        assert results.connectomes()[1].participant_id.tolist() == ["sub-01"]
    assert path.name in results.left_out.reason.iloc[-1]


def test_a_rule_leaves_runs_out_and_keeps_their_qc(made):
    with pytest.warns(UserWarning, match="5 result.*minutes"):
        results = load_results(made.out, **LAB, exclusion="stringent")
    assert results.qc().included.tolist() == [False] * 5
    with pytest.raises(BoldwashError, match="All the selected results are left out"):
        results.timeseries()


def test_a_renamed_scan_counts_once_and_a_lost_input_is_said(study):
    study.rename("sub-10", "sub-11")
    study.participant("--participant-label", "11")
    with pytest.warns(UserWarning, match="counts once"):
        assert load_results(study.out, **LAB).connectomes()[1].participant_id.tolist() == ["sub-01", "sub-02", "sub-11"]
    shutil.rmtree(study.data)
    with pytest.warns(UserWarning, match="3 run.*cannot be checked.*input_dir"):
        assert len(load_results(study.out, **LAB, subject=1).timeseries()[0]) == 3


def test_unlike_methods_are_not_stacked_within_a_task_or_across_tasks(study):
    study.participant("--participant-label", "02", "--task-id", "cards", "--min-coverage", 0.9)
    for asked in (LAB, LAB | {"subject": 2, "task": ["cards", "rest"]}):
        with pytest.raises(BoldwashError, match="--min-coverage differs"):
            load_results(study.out, **asked).timeseries()


def test_of_subjects_own_atlases_those_with_the_usual_names_are_stacked(study):
    for shift, subject in enumerate(("01", "02", "10")):
        path = study.draw_atlas(f"sub-{subject}_atlas-own", shift)
    path.write_bytes(path.read_bytes().replace(b"L_toy01", b"L_other"))
    study.participant("--task-id", "cards", atlases=("sub-{sub}_atlas-own",))
    with pytest.warns(UserWarning, match="sub-10.*column 1 is L_other"):
        results = load_results(study.out, **LAB | {"atlas": "own"}, input_dir=study.data)
    assert results.connectomes()[1].participant_id.tolist() == ["sub-01", "sub-02"]
    assert len(results.timeseries()[0]) == 4 and results.parcels().name[0] == "L_toy01"


@pytest.mark.parametrize("version", ["1", "2"])
def test_stored_formats_open_without_their_input(version):
    folder = Path(__file__).parents[1] / "data" / "formats" / version
    before = state(folder)
    with warnings.catch_warnings(record=True, action="always") as said:
        results = load_results(folder)
        matrices, (series, kept, _) = results.connectomes()[0], results.timeseries()
    np.testing.assert_allclose(matrices[0], table(only(folder, "*_relmat.tsv"), index_col="Node"), atol=1e-6)
    np.testing.assert_allclose(np.corrcoef(series[0][kept[0]].T), matrices[0], atol=1e-5)
    assert results.parcels().x.notna().all() and state(folder) == before
    assert any("format 1" in str(each.message) for each in said) == (version == "1")


def test_another_folder_is_refused(made):
    for folder in (made.data, made.folder / "nowhere", made.folder / "lab.toml"):
        with pytest.raises(BoldwashError, match="OUTPUT"):
            load_results(folder)

"""The benchmark and the tables for analysis, through the command line."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from bidsapp.store.tables import write_rows
from tests.group.outputs import STEM, Study, connectome, forget, partial_r, upper, write_relmat, write_run
from tests.written import about, table


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def median_qcfc(edges, fd, covariates=None):
    covariates = np.empty((len(fd), 0)) if covariates is None else covariates
    return np.median([abs(partial_r(edge, fd, covariates)) for edge in edges.T])


def test_the_recipe_that_removes_the_artefact_wins(tmp_path, boldwash):
    study = Study(tmp_path, 30)
    printed = study.run(boldwash)
    found = table(study.output / "group/task-rest_benchmark.tsv")
    assert list(found.columns[:5]) == ["recipe", "atlas", "n", "qcfc_median_abs", "qcfc_chance"]
    found = found.set_index("recipe")
    assert found.loc[["clean", "none"], ["rank", "winner", "n"]].values.tolist() == [[1, 1, 30], [2, 0, 30]]
    assert "Recipe clean leaves the least motion" in printed
    assert found.modularity["clean"] > found.modularity["none"]
    for recipe, row in found.iterrows():
        r, p = stats.pearsonr(study.edges(recipe), study.fd[:, None])
        assert row.qcfc_median_abs == pytest.approx(np.median(abs(r)), abs=1e-6)
        assert row.qcfc_median_abs_low < row.qcfc_median_abs < row.qcfc_median_abs_high
        assert row.qcfc_share_significant == pytest.approx(np.mean(p < 0.05))
        assert row.distance_dependence == pytest.approx(stats.spearmanr(r, pdist(study.centres)).statistic)
        np.testing.assert_allclose(study.relmat("qcfc", recipe), r, atol=1e-6)
        sample = table(study.output / "group/task-rest_sample.tsv").query("recipe == @recipe")
        assert row.modularity_motion_r == pytest.approx(np.corrcoef(sample.modularity, study.fd)[0, 1])


def test_recipes_that_are_alike_have_no_winner(tmp_path, boldwash):
    study = Study(tmp_path, recipes=("none", "a", "b"))
    assert "No winner" in study.run(boldwash)
    assert {row["winner"] for row in study.benchmark().values()} == {"0"}


def test_qcfc_is_partial_on_age_and_sex_matched_by_identifier(study, boldwash):
    age, sex = (20 + 60 * study.fd + study.rng.normal(0, 6, 14)).round(1), np.arange(14) % 2
    rows = [
        {"participant_id": f"sub-{subject}", "Sex": ["F", "M", "female", "male"][at % 4], "age": age[at]}
        for at, subject in enumerate(study.subjects)
    ]
    write_rows(study.input / "participants.tsv", rows[::-1])
    study.run(boldwash)
    row, edges = study.benchmark()["none"], study.edges("none")
    assert row["covariates"] == "age, sex"
    assert float(row["qcfc_median_abs"]) == pytest.approx(median_qcfc(edges, study.fd, np.c_[age, sex]), abs=1e-6)
    assert float(row["qcfc_median_abs_unadjusted"]) == pytest.approx(median_qcfc(edges, study.fd), abs=1e-6)

    write_rows(study.input / "participants.tsv", [{**row, "age": "adult"} for row in rows])
    assert "QC-FC is not adjusted for age" in study.run(boldwash)
    assert study.benchmark()["none"]["covariates"] == "sex"
    study.run(boldwash, "--participants-tsv", study.input / "participants.tsv", status=65)


def test_recipes_are_compared_on_the_same_subjects_and_keep_their_own_tables(study, boldwash):
    forget(study.paths["03", "clean"])
    write_run(study.names("03", "clean"), None, mean_fd=0.3, excluded=1, exclusion_reason="2 frames are left")
    study.run(boldwash)
    rows, others = study.benchmark(), np.arange(14) != 2
    assert [(row["n"], row["subjects_lost"]) for row in rows.values()] == [("13", "1"), ("13", "0")]
    expected = median_qcfc(study.edges("none")[others], study.fd[others])
    assert float(rows["none"]["qcfc_median_abs"]) == pytest.approx(expected, abs=1e-6)
    assert "1 subject(s) are not compared" in rows["none"]["notes"]
    np.testing.assert_allclose(study.edge_table("none"), study.edges("none"), atol=1e-7)
    assert "sub-03" not in study.edge_table("clean").index


def test_a_subject_s_runs_count_once_and_give_reliability(tmp_path, boldwash):
    study = Study(tmp_path, recipes=("none",), run="1")
    edges, fd = study.edges("none"), study.fd.copy()
    for at in range(5):
        again = 0.9 * study.matrices["none"][at] + 0.1 * connectome(study.rng)
        quality = {"mean_fd": 0.1, "n_frames": 110, "n_dummy": 10, "dof_regressors": 20, "dof_censored": 5}
        write_run(study.names(study.subjects[at], "none", run="2"), again, **quality)
        edges[at], fd[at] = (edges[at] + upper([again])[0]) / 2, (fd[at] + 0.1) / 2
    # Neither joined runs nor other kinds of connectome are further runs.
    write_relmat(study.names("01", "none"), np.eye(12))
    write_relmat(study.names("02", "none", run="1"), np.eye(12), stat="partialcorrelation")
    write_relmat(study.names("02", "none", run="1"), np.eye(12), condition="win")
    study.run(boldwash)
    row = study.benchmark()["none"]
    assert (row["n"], row["n_repeated"], row["fingerprint_accuracy"]) == ("14", "5", "1")
    assert (row["dof_lost"], row["dof_lost_share"]) == ("25", "0.25")
    assert 0.9 < float(row["reliability_icc"]) < 1
    assert float(row["qcfc_median_abs"]) == pytest.approx(median_qcfc(edges, fd), abs=1e-6)
    np.testing.assert_allclose(study.edge_table("none"), edges, atol=1e-7)
    np.testing.assert_allclose(study.relmat("mean", "none"), edges.mean(axis=0), atol=1e-7)


def test_no_more_degrees_of_freedom_are_lost_than_there_are_frames(tmp_path, boldwash):
    study = Study(tmp_path, 1)
    write_run(study.names("01", "none"), None, n_frames=100, dof_regressors=30, dof_filter=85)
    study.run(boldwash)
    assert [study.benchmark()["none"][key] for key in ("dof_lost", "dof_lost_share")] == ["100", "1"]


def test_edges_are_named_for_their_parcels(study, boldwash):
    study.run(boldwash, "--recipe", "clean")
    assert study.edge_table("clean").loc["sub-04", "P2__P7"] == pytest.approx(study.matrices["clean"][3][2, 7])
    assert list(study.benchmark()) == ["clean"]
    tangent = study.edge_table("clean", "tangent")
    assert tangent.std().min() > 0.02
    assert abs(tangent.mean()).max() < 1e-3
    assert len(about(study.output / f"group/{STEM}_stat-tangent_desc-clean_edges.tsv")["Runs"]) == 14


@pytest.mark.parametrize("n", [1, 2])
def test_one_or_two_subjects_give_reasons(tmp_path, boldwash, n):
    study = Study(tmp_path, n)
    study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait")
    for row in study.benchmark().values():
        assert (row["n"], row["qcfc_median_abs"], row["rank"], row["reliability_icc"]) == (str(n), *["n/a"] * 3)
        assert "it needs at least 3 subjects" in row["notes"]
        assert ("No tangent space" in row["notes"]) == (n == 1)
    assert all(row["r"] == "n/a" and "left to train on" in row["notes"] for row in study.rows("task-rest_prediction"))
    np.testing.assert_allclose(study.relmat("mean", "none"), study.edges("none").mean(axis=0), atol=1e-7)


def test_missing_parcels_and_constant_edges_cost_only_themselves(study, boldwash):
    for at, (subject, matrix) in enumerate(zip(study.subjects, study.matrices["clean"], strict=True)):
        gone = [11, 5] if at < 4 else [11]
        matrix[gone] = matrix[:, gone] = np.nan
        matrix[0, 1] = matrix[1, 0] = 0.25
        write_relmat(study.names(subject, "clean"), matrix)
    study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait", "--predict-model", "finn")
    edges, row, ours = study.edges("clean"), study.benchmark()["clean"], study.relmat("qcfc", "clean")
    assert row["n_edges"] == "54"
    assert "No QC-FC for 12 of 66 edges" in row["notes"]
    assert "Tangent space leaves out 2 parcel(s)" in row["notes"]
    assert np.isnan(ours[[0, 10]]).all()
    assert ours[4] == pytest.approx(np.corrcoef(edges[4:, 4], study.fd[4:])[0, 1], abs=1e-6)
    assert study.edge_table("clean", "tangent").notna().sum(axis=1).tolist() == [45] * 14
    assert all(row["r"] != "n/a" for row in study.rows("task-rest_prediction"))


@pytest.mark.parametrize(
    ("matrix", "fd", "reason"),
    [
        (np.eye(12), None, "No QC-FC for 66 of 66 edges"),
        (np.ones((12, 12)), None, "No QC-FC for 66 of 66 edges"),
        (np.full((12, 12), np.nan), None, "Not compared: 0 subject(s)"),
        (None, 0.2, "mean FD does not vary"),
        (None, np.nan, "no run has a mean FD"),
    ],
)
def test_a_cohort_in_which_nothing_varies_gives_reasons(study, boldwash, matrix, fd, reason):
    for subject, own, own_fd in zip(study.subjects, study.matrices["none"], study.fd, strict=True):
        write_run(study.names(subject, "none"), own if matrix is None else matrix, mean_fd=fd or own_fd)
    study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait", "--folds", "3")
    row = study.benchmark()["none"]
    assert row["qcfc_median_abs"] == "n/a"
    assert reason in row["notes"]


@pytest.mark.parametrize("damage", ["cut", "parcels", "values"])
def test_a_damaged_connectome_is_named_and_leaves_every_recipe(study, boldwash, damage):
    path = study.paths["05", "none"]
    if damage == "cut":
        path.write_bytes(path.read_bytes()[:900])
    else:
        write_relmat(study.names("05", "none"), np.eye(5) if damage == "parcels" else 9 * study.matrices["none"][0])
    assert path.name in study.run(boldwash, status=65)
    expected = median_qcfc(np.delete(study.edges("clean"), 4, axis=0), np.delete(study.fd, 4))
    assert float(study.benchmark()["clean"]["qcfc_median_abs"]) == pytest.approx(expected, abs=1e-6)


def test_results_do_not_depend_on_the_number_of_cores(study, boldwash):
    def written(*flags):
        study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait", "--folds", "3", *flags)
        return {path.name: path.read_bytes() for path in study.output.glob("group/*")}

    assert written("--nprocs", "1") == written("--nprocs", "2") != written("--random-seed", "1")

"""Prediction through the command line, on simulated cohorts and on 155 real connectomes."""

import shutil

import numpy as np
import pytest
from scipy import stats

from bidsapp.group.statistics.prediction import cross_validate
from bidsapp.store.tables import write_rows
from tests.group.outputs import Study, names_of, upper, write_relmat, write_run
from tests.written import about, table

FINN = ("--predict-model", "finn")


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path, 30, ("clean",), run="1")


def predict(study, boldwash, *flags, **columns):
    """The summary and the held-out values of the model of positive edges."""
    study.run(boldwash, "--phenotype", study.phenotype(**columns), "--predict", "trait", *FINN, *flags)
    summary, points = (table(study.output / f"group/task-rest_{name}.tsv") for name in ("prediction", "predicted"))
    return summary.set_index("model").loc["finn_positive"], points.query("model == 'finn_positive'")


def expected(edges, score, points, confounds=None):
    confounds = np.empty((len(score), 0)) if confounds is None else confounds
    return cross_validate(edges, score, confounds, points.fold.to_numpy(), "finn")["finn_positive"].predicted


def test_a_planted_trait_is_predicted_from_its_own_network_only(study, boldwash):
    row, points = predict(study, boldwash, "--networks", "a", "--permutations", "49")
    assert (row.r > 0.8, row.p_r, row.n_folds, row.n_edges) == (True, 0.02, 10, 6)
    np.testing.assert_allclose(points.observed, study.trait)
    assert (row.r, row.nrmsd) == pytest.approx((points.observed.corr(points.predicted), (1 - row.r2) ** 0.5))
    assert predict(study, boldwash, "--without-networks", "A")[0].r < 0.3


def test_confounds_families_and_gaps(study, boldwash):
    age, site = study.rng.uniform(20, 60, 30), np.arange(30) % 3
    has = np.arange(30) > 1
    columns = {
        "trait": [None, *study.trait[1:]],
        "age": [age[0], None, *age[2:]],
        "site": np.array(["x", "y", "z"])[site],
        "Family ID": [f"f{at // 2}" for at in range(30)],
    }
    flags = [
        "--deconfound",
        "age",
        "age^2",
        "site",
        "site*age",
        "mean_fd",
        "--family",
        "family_id",
        "--folds",
        "family",
    ]
    row, points = predict(study, boldwash, *flags, **columns)
    assert (row.n, row.n_folds) == (28, 14)
    assert "2 subject(s) lack the score or a confound" in row.notes
    assert points.fold.tolist() == np.repeat(np.arange(1, 15), 2).tolist()
    sites = np.eye(3)[site]
    confounds = np.column_stack([age**2, sites, sites * age[:, None], study.fd])[has]
    theirs = expected(np.arctanh(study.edges("clean"))[has], study.trait[has], points, confounds)
    np.testing.assert_allclose(points.predicted, theirs, atol=1e-5)


@pytest.mark.parametrize(("column", "term"), [("Site", "site"), ("wave", "C(wave)"), ("wave", "wave")])
def test_codes_are_categories_for_sites_or_when_asked(study, boldwash, column, term):
    codes = np.arange(30) % 3
    flags = ("--phenotype", study.phenotype(**{column: codes}), "--predict", "trait", *FINN, "--deconfound", term)
    assert ("'C(wave)'" in study.run(boldwash, *flags)) == (term == "wave")
    points = table(study.output / "group/task-rest_predicted.tsv").query("model == 'finn_positive'")
    confounds = codes[:, None] if term == "wave" else np.eye(3)[codes]
    theirs = expected(np.arctanh(study.edges("clean")), study.trait, points, confounds)
    np.testing.assert_allclose(points.predicted, theirs, atol=1e-5)


def test_a_score_that_goes_with_motion_is_named(study, boldwash):
    restless = study.rng.normal(-study.fd, 0.1)
    row, _ = predict(study, boldwash, trait=restless)
    assert row.motion_r == pytest.approx(np.corrcoef(restless, study.fd)[0, 1])
    assert "--deconfound mean_fd" in row.notes
    assert "motion" not in predict(study, boldwash, "--deconfound", "mean_fd", trait=restless)[0].notes


def test_shuffles_keep_families_together(study, boldwash):
    """Two families differ in the trait. Swapping them whole predicts as well, so that it proves nothing."""
    family = study.trait > np.median(study.trait)
    edges, score, folds = study.edges("clean"), family * 1.0, np.arange(30) % 5
    free, blocked = (
        cross_validate(edges, score, np.empty((30, 0)), folds, "finn", 19, 0, blocks)["finn_both"].p_r
        for blocks in (None, family.tolist())
    )
    assert (free, blocked) == (0.05, 1)
    row, _ = predict(study, boldwash, "--family", "kin", "--permutations", "9", kin=np.arange(30) // 3)
    assert "whole families" in row.notes


def test_features_are_those_of_the_joined_runs_or_the_shrunk_ones(study, boldwash):
    joined, shrunk = [], []
    for subject, matrix in zip(study.subjects, study.matrices["clean"], strict=True):
        runs = [study.rng.multivariate_normal(np.zeros(12), matrix, n) for n in (30, 200)]
        for run, series, weight in zip("12", runs, (0.5, 0.9), strict=True):
            names = study.names(subject, "clean", run=run)
            write_run(names, np.corrcoef(series.T), mean_fd=0.1, n_kept=len(series))
            shrunk.append(weight * np.corrcoef(series.T))
            last = write_relmat(names, shrunk[-1], stat="ledoitwolf")
        joined.append(np.corrcoef(np.vstack([stats.zscore(series) for series in runs]).T))
    _, points = predict(study, boldwash)
    np.testing.assert_allclose(points.predicted, expected(np.arctanh(upper(joined)), study.trait, points), atol=1e-5)
    _, points = predict(study, boldwash, "--predict-from", "ledoitwolf")
    means = upper(shrunk).reshape(30, 2, -1).mean(axis=1)
    np.testing.assert_allclose(points.predicted, expected(means, study.trait, points), atol=1e-5)
    assert "Ledoit-Wolf" in about(study.output / "group/task-rest_prediction.tsv")["Features"]
    last.unlink()
    flags = ["--phenotype", study.phenotype(), "--predict", "trait", "--predict-from", "ledoitwolf"]
    assert "--connectivity ledoitwolf" in study.run(boldwash, *flags, status=66)


@pytest.mark.parametrize(
    ("flags", "columns", "reason"),
    [
        ((), {"trait": [1] * 30}, "every subject has the same score"),
        ((), {"trait": [None] * 30}, "of 0 subjects"),
        (("--deconfound", "trait"), {}, "the confounds account for the whole score"),
        (("--family", "site"), {"site": "a" * 30}, "0 are left to train on"),
        (("--networks", "A", "--without-networks", "A"), {}, "leaves no edge"),
    ],
)
def test_what_cannot_be_predicted_gives_a_reason(study, boldwash, flags, columns, reason):
    row, points = predict(study, boldwash, *flags, **columns)
    assert np.isnan(row.r)
    assert points.empty
    assert reason in row.notes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--predict", "triat"], "There is no column 'triat'"),
        (["--predict", "trait", "--deconfound", "age"], "There is no column 'age'"),
        (["--predict", "trait", "--networks", "Default"], "has a network called 'Default'"),
        (["--predict", "group"], "'control' in column 'group', which is not a number"),
    ],
)
def test_a_mistake_shows_before_any_work(study, boldwash, flags, message):
    phenotype = study.phenotype(group=["control"] * 30)
    status, printed = boldwash(study.input, study.output, "group", "--phenotype", phenotype, *flags)
    assert status
    assert message in printed
    assert not list(study.output.glob("group*"))


def test_real_connectomes_give_the_known_qcfc_and_predict_age(shared, tmp_path, boldwash):
    real, output = shared / "real/group/ds000228", tmp_path / "output"
    people = table(real / "participants.tsv")
    for person, edges in zip(people.itertuples(), np.load(real / "connectomes.npy"), strict=True):
        matrix = np.eye(64) / 2
        matrix[np.tril_indices(64, -1)] = edges
        write_run(names_of(output, person.participant_id[4:], "none"), matrix + matrix.T, mean_fd=person.mean_fd)
    (tmp_path / "input").mkdir()
    shutil.copy(real / "participants.tsv", tmp_path / "input")
    scores = people[["participant_id"]].assign(log_age=np.log(people.age))
    scores["shuffled"] = np.random.default_rng(0).permutation(scores.log_age)
    write_rows(tmp_path / "scores.tsv", scores.to_dict("records"))
    flags = ["--phenotype", tmp_path / "scores.tsv", "--predict", "log_age", "shuffled", *FINN, "elnet"]
    status, printed = boldwash(tmp_path / "input", output, "group", *flags)
    assert status == 0, printed
    row = table(output / "group/task-rest_benchmark.tsv").iloc[0]
    assert (row.n, round(row.qcfc_median_abs_unadjusted, 4), round(row.qcfc_median_abs, 4)) == (155, 0.1255, 0.1065)
    found = table(output / "group/task-rest_prediction.tsv", index_col=["score", "model"])
    assert found.r["log_age"][["elnet", "finn_both"]].min() > 0.7
    assert found.r["shuffled"].max() < 0.2
    assert found.r2["shuffled"].max() < 0

"""What the ranking rewards, and what it says of sites, sessions and runs that should not count as they do."""

import re

import numpy as np
import pytest
from scipy import stats

from bidsapp.group.statistics import qcfc
from bidsapp.store.tables import write_rows
from tests.benchmarks.inference import edges_after, moving_cohort, winner
from tests.group.outputs import Study, connectome, partial_r, upper, write_run
from tests.written import table

QUICK = ("--no-tangent", "--modularity-repeats", "0")


def test_the_score_is_the_slope_of_least_squares_and_an_edge_that_few_have_weighs_little():
    rng = np.random.default_rng(0)
    fd, age = rng.random((2, 30))
    z = rng.normal(0, 0.2, (30, 40)) + np.outer(fd, rng.normal(0, 0.3, 40))
    counts = np.vstack([np.ones(30, int), rng.multinomial(30, np.full(30, 1 / 30), 2)])
    found = qcfc.motion_effect(np.tanh(z), fd, age[:, None], counts.astype(float))
    for ours, drawn in zip(found, (np.repeat(np.arange(30), row) for row in counts), strict=True):
        slopes = np.linalg.lstsq(np.c_[fd, age, np.ones(30)][drawn], z[drawn])[0][0]
        assert ours == pytest.approx(np.sqrt(np.mean(slopes**2)) * fd[drawn].std(ddof=1))
    rare, alike = np.full(30, np.nan), np.argsort(fd)[:4]
    rare[alike] = 0.9, -0.9, 0.9, -0.9
    assert qcfc.motion_effect(np.c_[np.tanh(z), rare], fd, age[:, None])[0] == pytest.approx(found[0], rel=0.2)


def test_runs_without_fd_and_runs_denoised_before_are_named(tmp_path, boldwash):
    study = Study(tmp_path)
    assert not re.search("no FD|denoised before", study.run(boldwash, *QUICK))
    write_run(study.names("01", "clean"), None, mean_fd=np.nan, denoised_before=1)
    printed = study.run(boldwash, *QUICK)
    assert "clean: 1 run(s) have no FD, and are pooled whatever their motion was: sub-01_task-rest" in printed
    assert "clean: 1 run(s) were denoised before" in printed


def test_random_regressors_lower_qcfc_and_raise_the_score():
    fd, (plain, padded) = moving_cohort(np.random.default_rng(0), 0, 120)
    none = np.empty((len(fd), 0))
    before, after = (qcfc.median_abs(qcfc.partial_correlation(edges, fd, none)[0]) for edges in (plain, padded))
    assert after < before
    assert qcfc.motion_effect(padded, fd, none) > qcfc.motion_effect(plain, fd, none)
    assert winner(fd, [plain, plain + 1e-8]) is None


def test_global_signal_regression_wins_on_real_series(shared):
    stored, people = np.load(shared / "real/rpn/series.npz"), table(shared / "real/rpn/participants.tsv")
    runs = [stored[label[4:]].astype(float) for label in people.participant_id]
    fd = np.array([np.nanmean(stored[f"{label[4:]}_fd"]) for label in people.participant_id])
    none, gsr = (np.array([edges_after(run[:, 1::2], run[:, :k]) for run in runs]) for k in (0, 1))
    assert winner(fd, [none, gsr]) == 1


@pytest.mark.parametrize(
    ("left", "ranks", "sentence"),
    [
        ((90, 30), ["1", "2"], "in 14 subjects, and it costs no subjects and 70% of the degrees of freedom (30 are"),
        ((90, 29), ["n/a", "1"], "Use recipe none, the only one ranked, as recipe clean left too little data"),
        ((9, 29), ["n/a", "n/a"], "No recipe leaves 30 degrees of freedom"),
    ],
)
def test_a_recipe_that_leaves_too_little_is_not_ranked(tmp_path, boldwash, left, ranks, sentence):
    study = Study(tmp_path)
    for recipe, dof in zip(("none", "clean"), left, strict=True):
        for subject, fd in zip(study.subjects, study.fd, strict=True):
            quality = {"mean_fd": fd, "n_frames": 100, "dof_regressors": 100 - dof, "dof_left": dof}
            write_run(study.names(subject, recipe), None, **quality)
    assert sentence in " ".join(study.run(boldwash, *QUICK).split())
    rows = study.benchmark()
    assert [row["rank"] for row in rows.values()] == ranks
    assert ("Not ranked" in rows["clean"]["notes"]) == (ranks[0] == "n/a")


def test_numbered_sites_are_categories_among_the_covariates(tmp_path, boldwash):
    study = Study(tmp_path, 18, ("none",))
    site = np.argsort(np.argsort(study.fd)) // 6
    rows = [
        {"participant_id": f"sub-{label}", "Scanner": ["7", "2", "3.0", "3"][own + (own == 2) * (at % 2)]}
        | {"centered_age": at / 7, "batch_id": at}
        for at, (label, own) in enumerate(zip(study.subjects, site, strict=True))
    ]
    write_rows(study.input / "participants.tsv", rows)
    study.run(boldwash, *QUICK)
    row = study.benchmark()["none"]
    assert row["covariates"] == "Scanner"
    assert "Not adjusted for batch_id" in row["notes"]
    expected = [partial_r(edge, study.fd, np.eye(3)[site]) for edge in study.edges("none").T]
    np.testing.assert_allclose(study.relmat("qcfc", "none"), expected, atol=1e-5)


def test_motion_that_differs_between_sessions_is_seen(tmp_path, boldwash):
    study = Study(tmp_path, 12, ("none",), ses="a")
    later = [connectome(study.rng, artefact=4 * (0.65 - fd)) for fd in study.fd]
    for subject, fd, matrix in zip(study.subjects, study.fd, later, strict=True):
        write_run(study.names(subject, "none", ses="b"), matrix, mean_fd=0.65 - fd)
    assert "go with motion within subjects" in " ".join(study.run(boldwash, *QUICK).split())
    edges, fd = np.vstack([study.edges("none"), upper(later)]), np.r_[study.fd, 0.65 - study.fd]
    expected = np.median([abs(partial_r(edge, fd, np.tile(np.eye(12), (2, 1)))) for edge in edges.T])
    row, t = study.benchmark()["none"], stats.t.ppf(0.75, 11)
    assert float(row["qcfc_within_median_abs"]) == pytest.approx(expected, abs=1e-5)
    assert float(row["qcfc_within_chance"]) == pytest.approx(t / np.sqrt(t**2 + 11))


def test_failed_and_short_runs_are_named_and_can_be_left_out(tmp_path, boldwash):
    study = Study(tmp_path, 4, ("clean",), run="1")
    whole = {"mean_fd": 0.1, "n_kept": 150, "n_censored": 0, "minutes_kept": 5}
    for subject in study.subjects:
        write_run(study.names(subject, "clean", run="1"), None, **whole)
    faults = {
        "01": {"n_censored": 200},
        "02": {"minutes_kept": 2},
        "03": {"parcels_lost": 3},
        "04": {"parcels_lost": 2},
    }
    for subject, fault in faults.items():
        write_run(study.names(subject, "clean", run="2"), np.eye(12), **whole | fault)
    printed = " ".join(study.run(boldwash, *QUICK).split())
    assert "2 failed run(s) weigh as much as any other: sub-01_task-rest_run-2 under clean (57% of frames" in printed
    assert "1 short run(s) weigh as much as any other: sub-02_task-rest_run-2" in printed
    assert ["pooled although" in row["reason"] for row in study.rows("subjects")] == [True, True, True, False]
    np.testing.assert_allclose(study.edge_table("clean"), study.edges("clean") / 2, atol=1e-6)

    flags = ("--exclusion", "failed", "--qc-threshold", "minutes_kept", "4", "3")
    assert "weigh as much" not in study.run(boldwash, *QUICK, *flags)
    np.testing.assert_allclose(study.edge_table("clean"), study.edges("clean") / [[1], [1], [1], [2]], atol=1e-6)

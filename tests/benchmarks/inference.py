"""How often the group level's conclusions are right: python -m tests.benchmarks.inference [ranking] [prediction].

It prints the rates of docs/group.md. Rows of real data need BOLDWASH_TEST_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp.group.statistics import benchmark
from bidsapp.group.statistics.prediction import assign_folds, cross_validate
from tests.written import table

N_SUBJECTS, N_FRAMES, N_PARCELS = 40, 150, 24
REAL = Path(os.environ.get("BOLDWASH_TEST_DATA", "absent")) / "real"


def edges_after(series, regressors):
    """Of frames x parcels and frames x k, or of stacks of them."""
    series, regressors = (each - each.mean(axis=-2, keepdims=True) for each in (series, regressors))
    cross = regressors.mT @ series
    left = series.mT @ series - cross.mT @ np.linalg.solve(regressors.mT @ regressors, cross)
    first, second = np.triu_indices(series.shape[-1], 1)
    with np.errstate(invalid="ignore"):
        return left[..., first, second] / np.sqrt(left[..., first, first] * left[..., second, second])


def moving_cohort(rng, seen, n_random=1):
    """Mean FD, and the edges under two recipes. Two artefacts grow with motion, of the sizes ``seen`` and 0.5.

    The first recipe regresses out the first artefact's time course, and the second ``n_random`` random columns.
    """
    patterns, fd = rng.normal(size=(2, N_PARCELS)) * [[seen], [0.5]], rng.uniform(0.03, 0.24, N_SUBJECTS)
    noise = rng.standard_normal((N_SUBJECTS, N_FRAMES, N_PARCELS + 6 + n_random), np.float32)
    series, courses, networks, random = np.split(noise, N_PARCELS + np.array([0, 2, 6]), axis=2)
    series = series + 0.6 * np.tile(networks, N_PARCELS // 4) + np.sqrt(fd / 0.24)[:, None, None] * courses @ patterns
    return fd, [edges_after(series, each) for each in (courses[..., :1], random)]


def winner(fd, recipes, covariates=None, bootstraps=300):
    """The number of the recipe that wins, or None."""
    sample = benchmark.Sample(fd, np.empty((len(fd), 0)) if covariates is None else covariates, bootstraps, 0)
    measures = [benchmark.Measures() for _ in recipes]
    for found, edges in zip(measures, recipes, strict=True):
        benchmark.measure_effect(found, edges, sample)
    return next((at for at, (_, wins) in enumerate(benchmark.standings(measures)) if wins), None)


def report(what, winners):
    first, second = (winners.count(at) / len(winners) for at in (0, 1))
    print(f"{what}, {len(winners)} studies: the first wins in {first:.1%}, the second in {second:.1%}", flush=True)


def ranking():
    rng = np.random.default_rng(0)
    report("simulated, a useful regressor or a useless", [winner(*moving_cohort(rng, 0.45)) for _ in range(400)])
    report("simulated, two useless regressors", [winner(*moving_cohort(rng, 0)) for _ in range(1000)])
    report("simulated, 1 useless regressor or 100", [winner(*moving_cohort(rng, 0, 100)) for _ in range(50)])
    if not REAL.is_dir():
        return
    real_ranking(rng)


def real_ranking(rng):
    """Each study is 40 subjects and 300 edges, drawn from a real cohort."""

    def draw(edges):
        rows = rng.choice(len(edges), N_SUBJECTS, replace=False)
        return rows, np.ix_(rows, rng.choice(edges.shape[1], 300, replace=False))

    edges, fd = children()
    equal, better = [], []
    for _ in range(200):
        # Edges of one connectome drawn twice would differ in their true effects, so each gets noise of its own.
        rows, cells = draw(edges)
        z = np.arctanh(edges[cells]) + rng.normal(0, 0.05, (2, N_SUBJECTS, 300))
        equal.append(winner(fd[rows], np.tanh(z)))
        z[1] += np.outer(fd[rows] - fd[rows].mean(), rng.normal(0, 0.03, 300)) / fd[rows].std()
        better.append(winner(fd[rows], np.tanh(z)))
    report("ds000228, the same edges with noise of their own", equal)
    report("ds000228, the second with a planted motion effect of 0.03", better)

    stored, people = np.load(REAL / "rpn/series.npz"), table(REAL / "rpn/participants.tsv")
    runs = [stored[label[4:]].astype(float) for label in people.participant_id]
    fd = np.array([np.nanmean(stored[f"{label[4:]}_fd"]) for label in people.participant_id])
    gsr, none = (np.array([edges_after(run[:, 1:], run[:, :k]) for run in runs]) for k in (1, 0))
    equal, better = [], []
    for _ in range(200):
        rows, cells = draw(none)
        better.append(winner(fd[rows], [gsr[cells], none[cells]]))
        # Each subject's two connectomes go to the two recipes by the toss of a coin.
        swap = rng.random((N_SUBJECTS, 1)) < 0.5
        pair = gsr[cells], none[cells]
        equal.append(winner(fd[rows], [np.where(swap, *pair), np.where(swap, *pair[::-1])]))
    print("RPN, all 90 subjects: the winner is", {0: "gsr", 1: "none"}.get(winner(fd, [gsr, none])))
    report("RPN, global signal regression or none", better)
    report("RPN, those two dealt out at random", equal)


def children():
    folder = REAL / "group/ds000228"
    return np.load(folder / "connectomes.npy"), table(folder / "participants.tsv").mean_fd.to_numpy()


def share_significant(studies):
    """Of finn_both's p of r from 19 shuffles in 5 folds, given edges, scores, confounds and families."""
    found = []
    for seed, (edges, score, confounds, families) in enumerate(studies):
        folds = assign_folds(families, 5, seed)
        found.append(cross_validate(edges, score, confounds, folds, "finn", 19, seed, families)["finn_both"].p_r)
    return f"{np.mean(np.array(found) <= 0.05):.1%} of {len(found)}"


def prediction():
    if not REAL.is_dir():
        return
    rng, (edges, fd) = np.random.default_rng(0), children()
    age = np.log(table(REAL / "group/ds000228/participants.tsv").age.to_numpy())

    def study(n_confounds=0, size=1, real=0):
        rows, families = rng.choice(len(edges), 60, replace=False), np.arange(60) // size
        z = np.arctanh(edges[np.ix_(rows, rng.choice(edges.shape[1], 500, replace=False))])
        score = rng.normal(size=60) + real * age[rows] / age[rows].std()
        if size > 1:  # relatives share two thirds of the variance of edges and score
            z, score = z + 2**0.5 * z[::size][families], score + 2**0.5 * score[::size][families]
        confounds = np.column_stack([age[rows], fd[rows]])[:, :n_confounds]
        return z, score + confounds.sum(axis=1), confounds, families.tolist()

    for what, count, options in (
        ("random scores", 500, {}),
        ("scores of age, motion and noise, deconfounded", 1000, {"n_confounds": 2}),
        ("random scores that run in sibships of four", 500, {"size": 4}),
        ("scores that are four fifths age", 100, {"real": 2}),
    ):
        print(f"ds000228, {what}: p <= 0.05 in {share_significant(study(**options) for _ in range(count))}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("ranking", "prediction"):
            {"ranking": ranking, "prediction": prediction}[part]()

"""REML and Kenward and Roger's tests, against their definitions in whole covariance matrices."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from bidsapp.tasks.binding import stop_band
from bidsapp.tasks.fit.inference import Answers, Questions, mean_of_runs, t_to_z
from bidsapp.tasks.fit.reml import RHOS, Reml, lams_for
from tests.tasks.simulation import ar1

ROW, TEST = np.array([[1.0, -1, 0]]), np.array([[1.0, 0, 0], [0, 1, 1]])
ASKED = Questions(ROW, [TEST, ROW])


def covariance(frames, s2, lam, rho):
    return s2 * np.r_[1, lam * rho ** np.arange(frames[-1])][abs(frames[:, None] - frames)]


def likeliest(x, y, frames):
    """For each series: s2, lam and rho with the highest restricted likelihood (Patterson and Thompson 1971)."""
    dof, found = len(x) - x.shape[1], []
    for rho in RHOS:
        for lam in lams_for(rho):
            inverse = np.linalg.inv(covariance(frames, 1, lam, rho))
            normal = x.T @ inverse @ x
            left = y - x @ np.linalg.solve(normal, x.T @ inverse @ y)
            s2 = np.sum(left * (inverse @ left), axis=0) / dof
            deviance = dof * np.log(s2) - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(normal)[1]
            found.append(np.broadcast_arrays(deviance, s2, lam, rho))
    found = np.array(found)
    return found[found[:, 0].argmin(axis=0), 1:, np.arange(y.shape[1])]


def kenward_roger(x, y, frames, parameters, weights):
    """In the 1997 paper's notation, with numerical derivatives and without its term in second ones."""
    slopes = [covariance(frames, *(parameters + 1e-20j * step)).imag * 1e20 for step in np.eye(3)]
    inverse = np.linalg.inv(covariance(frames, *parameters))
    phi = np.linalg.inv(x.T @ inverse @ x)
    beta, projector = phi @ x.T @ inverse @ y, inverse - inverse @ x @ phi @ x.T @ inverse
    w = np.linalg.inv([[np.trace(projector @ a @ projector @ b) / 2 for a in slopes] for b in slopes])
    p, pairs = [-x.T @ inverse @ each @ inverse @ x for each in slopes], list(product(range(3), repeat=2))
    q = {(i, j): x.T @ inverse @ slopes[i] @ inverse @ slopes[j] @ inverse @ x for i, j in pairs}
    adjusted = phi + 2 * phi @ sum(w[i, j] * (q[i, j] - p[i] @ phi @ p[j]) for i, j in pairs) @ phi

    contrast, n = np.pad(weights, ((0, 0), (x.shape[1] - weights.shape[1], 0))), len(weights)
    theta = contrast.T @ np.linalg.inv(contrast @ phi @ contrast.T) @ contrast
    terms = [theta @ phi @ each @ phi for each in p]
    a1 = sum(w[i, j] * np.trace(terms[i]) * np.trace(terms[j]) for i, j in pairs)
    a2 = sum(w[i, j] * np.trace(terms[i] @ terms[j]) for i, j in pairs)
    b, g = (a1 + 6 * a2) / (2 * n), ((n + 1) * a1 - (n + 4) * a2) / ((n + 2) * a2)
    c1, c2, c3 = (value / (3 * n + 2 * (1 - g)) for value in (g, n - g, n + 2 - g))
    mean, variance = 1 / (1 - a2 / n), 2 / n * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    dof = 4 + (n + 2) / (n * variance / (2 * mean**2) - 1)
    effects, spread = contrast @ beta, contrast @ adjusted @ contrast.T
    f = dof / (mean * (dof - 2)) * effects @ np.linalg.solve(spread, effects) / n
    return {"effect": effects[0], "variance": spread[0, 0], "dof": dof, "F": f, "residuals": y - x @ beta}


def small_run(band_hz=(0, 0.5), n_frames=90):
    """Frames with gaps, nuisance columns of very different sizes, and three slow events."""
    rng = np.random.default_rng(0)
    frames = np.delete(np.arange(n_frames), [0, 20, 21, 22, 57])
    drifts = rng.standard_normal((n_frames, 2)).cumsum(axis=0) * [1e-6, 1e4]
    nuisance = np.c_[np.ones(n_frames), drifts, stop_band(n_frames, 1, band_hz)]
    return nuisance[frames], ar1(0.7, n_frames, 3, seed=1)[frames], frames


@pytest.mark.parametrize("band_hz", [(0, 0.5), (0.02, 0.35)])
def test_every_statistic_equals_its_definition(band_hz):
    nuisance, events, frames = small_run(band_hz)
    y = np.hstack([ar1(rho, 90, 2, seed) + 0.5 * ar1(0, 90, 2, 9) for seed, rho in enumerate((-0.3, 0.6, 0.9), 2)])
    y = 1e4 + 30 * y[frames] + events @ [[10], [0], [-5]]
    reml = Reml(np.c_[nuisance, nuisance[:, 1] - nuisance[:, 2]], events, frames, ASKED)
    answers, _, residuals = reml.fit(y, residuals=True)

    x = np.c_[nuisance / np.linalg.norm(nuisance, axis=0), events]
    estimated = likeliest(x, y, frames)
    assert reml.dof == len(x) - x.shape[1] and len(np.unique(estimated[:, 1:], axis=0)) > 4
    for at, parameters in enumerate(estimated):
        t, f = (kenward_roger(x, y[:, at], frames, parameters, weights) for weights in (ROW, TEST))
        found = answers.effects[0, at], answers.variances[0, at], *answers.f[:, at], *answers.dofs[:, at]
        dofs = np.minimum([t["dof"], f["dof"], t["dof"]], reml.dof)
        np.testing.assert_allclose(found, [t["effect"], t["variance"], f["F"], t["F"], *dofs], rtol=1e-6)
        np.testing.assert_allclose(residuals[:, at], t["residuals"], atol=1e-4)


def test_single_precision_agrees_and_dead_series_are_not_tested():
    nuisance, events, frames = small_run()
    y = (1e4 + 30 * ar1(0.6, 90, 200)[frames]).astype(np.float32)
    y[:, 0], y[5, 1], y[:, 2] = 1e4, np.nan, 3 * events[:, 0]
    reml = Reml(nuisance, events, frames, ASKED)
    single, double = (reml.fit(values)[0] for values in (y, y.astype(np.float64)))
    for answers in (single, double):
        assert np.isnan([answers.variances[0, :3], answers.f[0, :3], answers.dofs[0, :3]]).all()
        np.testing.assert_allclose(answers.effects[0, :3], [0, np.nan, 3], atol=1e-5)
    t_single, t_double = (each.effects[0, 3:] / np.sqrt(each.variances[0, 3:]) for each in (single, double))
    np.testing.assert_allclose(t_single, t_double, atol=1e-4)


def test_the_mean_of_two_runs_is_welchs_test():
    """Each run is a sample here, and the second one's sign is turned. A third run cannot answer."""
    rng = np.random.default_rng(0)
    samples, runs = [rng.normal(1, 1, (8, 5)), rng.normal(0, 4, (15, 5))], []
    for sample in (samples[0], -samples[1]):
        mean, variance = sample.mean(axis=0, keepdims=True), stats.sem(sample, keepdims=True) ** 2
        answers = Answers(mean, variance, mean**2 / variance, np.full((2, 5), len(sample) - 1))
        runs.append((answers, [(variance.T[..., None], mean.T[..., None])]))
    unknown, one = np.full((2, 5), np.nan), np.ones((1, 1))
    runs.append((Answers(unknown[:1], unknown[:1], unknown[:1], unknown), [None]))
    pooled = mean_of_runs(runs, [Questions(weights, [weights]) for weights in (one, one, one * np.nan)])

    welch = stats.ttest_ind(*samples, equal_var=False)
    np.testing.assert_allclose(pooled.effects[0], (samples[0].mean(axis=0) - samples[1].mean(axis=0)) / 2)
    np.testing.assert_allclose(pooled.effects[0] / np.sqrt(pooled.variances[0]), welch.statistic)
    np.testing.assert_allclose(pooled.f[0], welch.statistic**2)
    np.testing.assert_allclose(pooled.dofs, [welch.df, welch.df])
    np.testing.assert_allclose(2 * stats.norm.sf(t_to_z(abs(welch.statistic), pooled.dofs[0])), welch.pvalue)

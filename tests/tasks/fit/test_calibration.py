"""False positives on autocorrelated null data, and planted effects."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest

from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.series import Budget
from bidsapp.images.store import Store
from bidsapp.tasks.dense import Common, fit_dense
from bidsapp.tasks.fit.estimates import estimate
from tests.benchmarks import calibration
from tests.tasks.simulation import analysis_of, ar1

ESTIMATORS = ("ols", "film", "dense film")


def fit(estimator, y, kind="blocks"):
    """The statistics of a - b, and of the F test. Dense series fill a slab of 2 mm voxels."""
    analysis = analysis_of(estimator.split()[-1], len(y), kind)
    row = len(analysis.regressors)
    if estimator.startswith("dense"):
        shape = (20, 20, y.shape[1] // 400)
        store = Store(Locations.in_mask(np.ones(shape, bool), Grid(shape, np.diag([2, 2, 2, 1]))), len(y), Budget())
        store.write(slice(None), y)
        everywhere = np.ones(y.shape[1], bool)
        (estimates,) = fit_dense(analysis, Common([store], [everywhere], Path()), [everywhere * 1000.0], {}, [])
    else:
        (estimates,) = estimate(analysis, lambda columns: [y[:, columns]], y.shape[1], [row], np.float64)
    return {stat: estimates.statistic(row, stat) for stat in ("effect", "p")}, estimates.test_statistics(0)


def false_positives(estimator, coefficient, kind="blocks"):
    return [float(np.mean(test["p"] < 0.05)) for test in fit(estimator, ar1(coefficient, 400, 4000), kind)]


def test_least_squares_is_exact_on_white_noise_alone():
    assert false_positives("ols", 0) == pytest.approx([0.05, 0.05], abs=0.012)
    assert false_positives("ols", 0.4)[0] > 0.17


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_prewhitening_frees_the_rate_from_the_autocorrelation(estimator):
    """What excess is left comes from the design: its slow columns take power out of the residuals."""
    assert 0.04 < false_positives(estimator, 0.4, kind="bare")[0] < 0.09
    white, coloured = (false_positives(estimator, coefficient)[0] for coefficient in (0, 0.4))
    assert coloured - white < 0.02 and coloured < 0.16


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_planted_effect_is_recovered(estimator):
    design = analysis_of("ols").designs[0]
    signal = design.values[:, design.names.index("a")] * 3 + design.values[:, design.names.index("b")]
    found, _ = fit(estimator, 500 + signal[:, None] + ar1(0.4, 400, 2000))
    assert found["effect"].mean() == pytest.approx(2, abs=0.03)
    assert np.mean(found["p"] < 0.001) > 0.95


def assert_calibrated(case):
    p = calibration.pooled_p_values(case, rivals=False)
    for test, power in (("t", 0.5), ("F", 0.35)):
        assert 0.025 < np.mean(p[test] < 0.05) < 0.075 and np.mean(p[test] < 0.001) < 0.005
        assert np.mean(p[f"planted {test}"] < 0.05) > power
    assert np.mean(p["ols"] < 0.05) > 0.15


@pytest.mark.parametrize(("n_runs", "band_pass"), [(2, False), (1, True)])
def test_reml_holds_its_rate_and_finds_what_is_planted(n_runs, band_pass):
    noise = partial(calibration.simulated, 0.8, 1)
    assert_calibrated(calibration.Case("", noise, "blocks", 250, 2, n_runs, band_pass, n_designs=2 // n_runs))


def test_reml_holds_its_rate_on_real_rest(shared):
    assert_calibrated(calibration.Case("", calibration.hcp_parcels, n_frames=300, n_designs=2))

"""False positives on autocorrelated null data, and planted effects. Run as a module, it prints the docs' table."""

from pathlib import Path

import numpy as np
import pytest

from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.series import Budget
from bidsapp.images.store import Store
from bidsapp.tasks.dense import Common, fit_dense
from bidsapp.tasks.fit.estimates import estimate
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


def false_positives(estimator, coefficient, n_frames=400, kind="blocks", n_series=4000):
    return [float(np.mean(test["p"] < 0.05)) for test in fit(estimator, ar1(coefficient, n_frames, n_series), kind)]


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


if __name__ == "__main__":
    print("| Design | Frames | AR(1) | `ols` | `film`, parcels | `film`, dense |\n" + "| --- " * 6 + "|")
    for kind, n_frames, coefficient in [
        *((kind, 400, coefficient) for kind in ("bare", "blocks") for coefficient in (0, 0.4)),
        ("events", 400, 0.4),
        ("blocks", 1200, 0.4),
    ]:
        rates = [false_positives(estimator, coefficient, n_frames, kind, 10_000) for estimator in ESTIMATORS]
        print(f"| {kind} | {n_frames} | {coefficient} |", " | ".join(f"{t:.1%} ({f:.1%})" for t, f in rates), "|")

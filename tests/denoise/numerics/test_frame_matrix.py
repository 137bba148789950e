"""The fast route over a whole image against the steps themselves, at lengths that are cut into stretches."""

import numpy as np
import pytest
from scipy import signal

from bidsapp.cores import repeatable
from bidsapp.denoise.numerics.frame_matrix import FrameMatrix
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.numerics.regression import LeastSquares
from bidsapp.denoise.operations import Chain, Linear

N_FRAMES = 709
RNG = np.random.default_rng(0)
KEPT = (RNG.random(N_FRAMES) > 0.15) & (np.arange(N_FRAMES) >= 60)
FIT = LeastSquares(RNG.standard_normal((N_FRAMES, 12)).cumsum(axis=0), KEPT)
SECTIONS = signal.butter(2, [0.01, 0.08], "bandpass", fs=1 / 0.8, output="sos")
MIXING = RNG.standard_normal((N_FRAMES, N_FRAMES)) / N_FRAMES**0.5

#: Each function, and whether it has a cheaper form than its whole matrix.
FUNCTIONS = {
    "cleaning": (lambda x: FIT.residuals(signal.sosfiltfilt(SECTIONS, interpolate(x, KEPT, "spline"), axis=0)), True),
    "mean kept": (lambda x: FIT.residuals(x, keep_intercept=True), True),
    "n/a at the start": (lambda x: interpolate(FIT.residuals(x), KEPT, ends="nan"), True),
    "identity": (np.copy, True),
    "extrapolation": (lambda x: interpolate(FIT.residuals(x), KEPT, "spline", "extrapolate"), None),
    "no structure": (lambda x: MIXING @ x, False),
}


def series(order="F"):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((N_FRAMES, 7)) + 0.1 * rng.standard_normal((N_FRAMES, 7)).cumsum(axis=0)
    x[:, 0] = 0
    return np.asarray(x, np.float32, order=order)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_matrix_gives_what_the_function_gives(name):
    function, is_cheaper = FUNCTIONS[name]
    matrix, mean = FrameMatrix(function, N_FRAMES), np.array([5, 0, 0, 0, 1e4, -1e4, 1])
    assert is_cheaper in (None, matrix.products_per_series < 0.6 * N_FRAMES**2)
    for x in map(series, "CF"):
        expected, found = function(x + mean), matrix(x, mean)
        assert np.array_equal(np.isnan(found), np.isnan(expected))
        tolerance = 1e-5 + 3e-7 * np.abs(expected[KEPT]).max(axis=0)  # float32 holds a large mean no better
        assert (np.abs(found - expected)[60:] <= tolerance).all()


def test_the_number_of_cores_changes_no_digit():
    results = []
    for threads in (1, 3):
        with repeatable(threads):
            results.append(FrameMatrix(FUNCTIONS["cleaning"][0], N_FRAMES)(series(), np.ones(7)))
    assert np.array_equal(*results)


def test_a_censored_frame_that_is_nan_reaches_no_other():
    x, chain = series(), Chain((Linear(FIT.residuals, slow=True),))
    x[~KEPT] = np.nan
    np.testing.assert_allclose(chain.on_block(x, np.arange(7))[KEPT], FIT.residuals(x.astype(float))[KEPT], atol=1e-5)

"""Least squares on badly scaled and dependent columns."""

import numpy as np

import bidsapp
from bidsapp.denoise.numerics.regression import LeastSquares
from tests.written import table


def test_residuals_are_orthogonal_to_every_real_band_passed_regressor(shared):
    confounds = table(next((shared / "real" / "confounds" / "v1.4").glob("sub-0030*.tsv")))
    data = np.random.default_rng(0).normal(1000, 10, (len(confounds), 5))
    result = bidsapp.denoise_array(data, "36P", tr_s=2, confounds=confounds)
    design = np.column_stack(list(result.design.values()))[result.kept]
    assert result.degrees_of_freedom["regressors"] == 36
    assert np.linalg.matrix_rank(design) < 36, "unscaled, these columns should look dependent"
    series = result.timeseries[result.kept]
    cosines = (design / np.linalg.norm(design, axis=0)).T @ (series / np.linalg.norm(series, axis=0))
    assert np.abs(cosines).max() < 1e-8


def test_constant_and_repeated_columns_count_once():
    x = np.random.default_rng(1).normal(size=(50, 2))
    design = np.column_stack([x, x[:, 0] * 1e9, x.sum(axis=1) + 1e4, np.full(50, 0.1), np.zeros(50)])
    fit = LeastSquares(design, np.ones(50, bool), intercept=True)
    assert fit.rank == 3
    np.testing.assert_allclose(fit.residuals(x @ [[2.0], [3.0]] + 7), 0, atol=1e-9)


def test_a_column_that_the_filter_removes_is_not_fitted_as_noise():
    data = np.random.default_rng(2).normal(size=(100, 3))
    steps = [{"do": "detrend"}, {"do": "regress", "regressors": ["ramp"]}]
    result = bidsapp.denoise_array(
        data, bidsapp.load_recipe("none", step=steps), tr_s=2, confounds={"ramp": np.arange(100) / 7}
    )
    assert result.degrees_of_freedom["regressors"] == 0

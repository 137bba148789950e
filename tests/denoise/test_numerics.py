"""Regression, censoring, filters and the folding of the motion filter's band."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bidsapp
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.numerics.regression import LeastSquares
from bidsapp.denoise.schema.options import MotionOptions
from bidsapp.denoise.signals import censoring, motion
from bidsapp.denoise.steps.gaussian import running_line
from bidsapp.inputs.run import Motion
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


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(0, 6), st.integers(0, 3), st.integers(0, 3))
def test_segments_and_spreading(flags, shortest, before, after):
    text = "".join("+" if flag else "x" for flag in flags)
    expected = "x".join(run if len(run) >= shortest else "x" * len(run) for run in text.split("x"))
    assert censoring.without_short_segments(np.array(flags), shortest).tolist() == [mark == "+" for mark in expected]
    spread = [any(flags[max(t - after, 0) : t + before + 1]) for t in range(len(flags))]
    assert censoring.spread(np.array(flags), before, after).tolist() == spread


@given(st.floats(5, 40), st.floats(0.5, 15), st.floats(0.3, 3.5))
def test_the_folded_band_is_where_a_sweep_of_it_lands(low_bpm, width_bpm, tr_s):
    sweep = np.linspace(low_bpm, low_bpm + width_bpm, 5000) / 60
    seen = np.abs(np.angle(np.exp(2j * np.pi * sweep * tr_s))) / (2 * np.pi * tr_s)
    np.testing.assert_allclose(motion.fold_band(sweep[0], sweep[-1], tr_s), [seen.min(), seen.max()], atol=1e-4)


@pytest.mark.parametrize("tr_s", [0.8, 1.5, 2.0])
def test_the_notch_takes_out_breathing_at_any_tr(tr_s):
    time = np.arange(600) * tr_s
    low, high = motion.fold_band(0.2, 0.3, tr_s)
    slow, breathing = np.sin(2 * np.pi * 0.005 * time), np.sin(np.pi * (low + high) * time)
    parameters = np.tile((slow + breathing)[:, None], 6)
    measured = motion.measure_motion(Motion(parameters), MotionOptions(filter="notch", band_bpm=(12, 18)), tr_s)
    assert np.abs(measured.parameters[50:-50, 0] - slow[50:-50]).max() < 0.01
    assert bool(measured.notes) == (tr_s == 2.0)


def test_a_notch_that_folds_onto_real_motion_warns_and_one_that_covers_everything_is_refused():
    moving = Motion(np.random.default_rng(3).normal(size=(100, 6)))
    notes = motion.measure_motion(moving, MotionOptions(filter="notch", band_bpm=(12, 18)), 3.0).notes
    assert "0.033-0.133" in notes[0]
    assert "real head motion" in notes[1]
    children = MotionOptions(filter="notch", band_bpm=(18.582, 25.726))
    assert "0.000-0.095" in motion.measure_motion(moving, children, 3.0).notes[0]
    for tr_s in np.arange(0.3, 4.1, 0.05):
        assert np.abs(motion.measure_motion(moving, children, tr_s).parameters).max() < 10
    with pytest.raises(bidsapp.BoldwashError, match="cannot be filtered"):
        motion.measure_motion(moving, MotionOptions(filter="notch", band_bpm=(5, 25)), 3.0)


def test_running_line_is_a_weighted_fit_at_each_frame():
    x = np.random.default_rng(4).normal(size=(60, 2)).cumsum(axis=0)
    line = np.empty_like(x)
    for t in range(60):
        near = np.arange(max(t - 13, 0), min(t + 14, 60))
        line[t] = np.polyfit(near - t, x[near], 1, w=np.exp(-((near - t) ** 2) / (4 * 4.5**2)))[1]
    np.testing.assert_allclose(running_line(x, 4.5, 13, "zero"), x - line - (x - line).mean(axis=0), atol=1e-10)


def test_a_spline_is_never_extrapolated():
    x = np.arange(12.0)[:, None] ** 3
    kept = np.r_[False, False, np.ones(3, bool), False, np.ones(4, bool), False, False]
    np.testing.assert_allclose(interpolate(x, kept, "spline")[:, 0], np.clip(np.arange(12), 2, 9) ** 3)

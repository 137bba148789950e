"""The motion filter, and the folding of its band."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bidsapp
from bidsapp.denoise.schema.options import MotionOptions
from bidsapp.denoise.signals import motion
from bidsapp.inputs.run import Motion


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

"""The filters that stand in for SciPy's, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, signal

from bidsapp.denoise.numerics import iir, interpolation


def noise(n_frames, seed=0):
    return 1000 + np.random.default_rng(seed).standard_normal((n_frames, 3))


@given(
    st.integers(1, 8),
    st.sampled_from(["bandpass", "bandstop", "lowpass", "highpass"]),
    st.sampled_from([(0.01, 0.08), (0.001, 0.1), (0.15, 0.19), (0.009, 0.199)]),
    st.sampled_from([0.1, 0.72, 2.5]),
    st.sampled_from(["odd", "constant"]),
    st.integers(60, 700),
)
def test_butterworth_is_scipys(order, kind, band, tr_s, pad, n_frames):
    edges = {"lowpass": (0, band[1]), "highpass": (band[0], 0)}.get(kind, band)
    theirs = signal.butter(order, band if all(edges) else max(edges), kind, fs=1 / tr_s, output="sos")
    ours, x = iir.butterworth_sections(order, *edges, tr_s, stop=kind == "bandstop"), noise(n_frames)
    for frames, padlen in ((iir.default_padding(ours), None), (n_frames - 1, n_frames - 1), (0, 0)):
        # SciPy's steady state is inexact for a mean of 1000 under very low cutoffs, so the mean takes its own route.
        expected = signal.sosfiltfilt(theirs, x - 1000, axis=0, padtype=pad, padlen=padlen)
        expected += 1000 * (kind in ("lowpass", "bandstop"))
        np.testing.assert_allclose(iir.forward_and_back(x, ours, pad, frames), expected, rtol=1e-8, atol=1e-7)
    np.testing.assert_allclose(iir.forward(x - 1000, ours), signal.sosfilt(theirs, x - 1000, axis=0), atol=1e-7)


@given(st.lists(st.booleans(), min_size=3, max_size=40).filter(lambda kept: 2 <= sum(kept) < len(kept)))
def test_the_spline_is_scipys(kept):
    kept, x = np.array(kept), noise(len(kept))
    expected = interpolate.CubicSpline(np.flatnonzero(kept), x[kept])(np.arange(len(x)))
    np.testing.assert_allclose(interpolation.interpolate(x, kept, "spline", "extrapolate"), expected, rtol=1e-10)


@pytest.mark.parametrize("gaps", [(1, 900, 1), (900, 1, 1, 900), (1, 1, 900, 1, 1, 900), (700, *[1, 2, 30] * 43, 500)])
def test_the_spline_is_scipys_across_long_gaps_at_a_large_mean(gaps):
    known = np.cumsum([0, *gaps])
    x = noise(known[-1] + 1) + 1e6
    expected = interpolate.CubicSpline(known, x[known])(np.arange(len(x)))
    found = interpolation.interpolate(x, np.isin(np.arange(len(x)), known), "spline")
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_spline_is_never_extrapolated():
    x = np.arange(12.0)[:, None] ** 3
    kept = np.r_[False, False, np.ones(3, bool), False, np.ones(4, bool), False, False]
    np.testing.assert_allclose(interpolation.interpolate(x, kept, "spline")[:, 0], np.clip(np.arange(12), 2, 9) ** 3)

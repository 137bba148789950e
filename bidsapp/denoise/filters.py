"""Operations over time. Each takes frames x n in float64 and returns a new array of that shape."""

import math
from typing import Literal

import numpy as np

from bidsapp.denoise.iir import forward_and_back, reflect_odd


def interpolate(
    x: np.ndarray,
    kept: np.ndarray,
    method: Literal["linear", "spline"] = "linear",
    ends: Literal["nearest", "mean", "nan", "extrapolate", "leave"] = "nearest",
) -> np.ndarray:
    """Replace the frames that are not ``kept``; ``ends`` treats the censored frames at either end."""
    known, missing = np.flatnonzero(kept), np.flatnonzero(~kept)
    outer = missing[(missing < known[0]) | (missing > known[-1])]
    wanted = missing if ends == "extrapolate" else np.setdiff1d(missing, outer)
    result = x.copy()
    if len(known) == 1:
        result[wanted] = x[known]
    elif len(wanted) and method == "spline" and len(known) > 3:
        result[wanted] = _spline(known, x[known], wanted)
    elif len(wanted) and method == "spline":  # the one line or parabola through them
        result[wanted] = np.vander(wanted - known[0], len(known)) @ np.linalg.solve(
            np.vander(known - known[0]), x[known]
        )
    elif len(wanted):
        right = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
        before, after = known[right - 1], known[right]
        share = ((wanted - before) / (after - before))[:, None]
        result[wanted] = x[before] + share * (x[after] - x[before])
    if ends == "nearest":
        result[outer] = x[np.clip(outer, known[0], known[-1])]
    elif ends in ("mean", "nan") and len(outer):
        result[outer] = x[known].mean(axis=0) if ends == "mean" else np.nan
    return result


def _spline(known: np.ndarray, y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """SciPy's not-a-knot ``CubicSpline`` through four or more frames, without the half second that its import takes."""
    from scipy.linalg import solve_banded

    gap = np.diff(known).astype(np.float64)
    rise = np.diff(y, axis=0) / gap[:, None]
    # The slopes at the knots solve a tridiagonal system. Its end rows keep the third derivative continuous.
    bands, right = np.zeros((3, len(known))), np.empty(y.shape, order="F")
    bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = gap[:-1], 2 * (gap[:-1] + gap[1:]), gap[1:]
    right[1:-1] = 3 * (gap[1:, None] * rise[:-1] + gap[:-1, None] * rise[1:])
    for end, inner, band in ((0, 1, 0), (-1, -2, 2)):
        both = gap[end] + gap[inner]
        bands[1, end], bands[band, inner] = gap[inner], both
        right[end] = ((gap[end] + 2 * both) * gap[inner] * rise[end] + gap[end] ** 2 * rise[inner]) / both
    slope = solve_banded((1, 1), bands, right, overwrite_b=True, check_finite=False)
    i = np.clip(np.searchsorted(known, wanted) - 1, 0, len(gap) - 1)
    since = (wanted - known[i])[:, None]
    share, bend = since / gap[i, None], slope[i] + slope[i + 1] - 2 * rise[i]
    return y[i] + since * (slope[i] + share * (rise[i] - slope[i] + (share - 1) * bend))


def zero_phase(
    x: np.ndarray,
    sections: np.ndarray,
    pad: Literal["odd", "constant"],
    pad_frames: int,
    extend: Literal["none", "zeros", "reflect"] = "none",
) -> np.ndarray:
    """Filter forward and backward, each pass starting in its steady state."""
    extra = extension_frames(len(x), extend)
    longer = np.pad(x, ((extra, extra), (0, 0))) if extend == "zeros" else reflect_odd(x, extra)
    return forward_and_back(longer, sections, pad, pad_frames)[extra : extra + len(x)]


def extension_frames(n_frames: int, extend: str) -> int:
    return {"none": 0, "zeros": n_frames, "reflect": min(round(n_frames / 10), 50)}[extend]


def correlate(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The sum over k of kernel[k] x[t + k], for k centred on 0 and with zeros beyond the ends."""
    from scipy import fft

    reach = len(kernel) // 2
    size = fft.next_fast_len(len(x) + len(kernel), real=True)
    product = fft.rfft(x, size, axis=0) * fft.rfft(kernel[::-1], size)[:, None]
    return fft.irfft(product, size, axis=0)[reach : reach + len(x)]


def gaussian(x: np.ndarray, sigma_frames: float, reach: int, edges: Literal["mirror", "nearest"]) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(x, sigma_frames, axis=0, radius=reach, mode="reflect" if edges == "mirror" else "nearest")


def running_line(x: np.ndarray, sigma_frames: float, reach: int, level: Literal["zero", "mean", "first"]) -> np.ndarray:
    """Subtract at each frame the value of a line fitted, with Gaussian weights, to the frames within ``reach``."""
    reach = min(reach, len(x) - 1)
    lags = np.arange(-reach, reach + 1.0)
    weights = np.exp(-0.5 * (lags / sigma_frames) ** 2)
    s0, s1, s2 = (correlate(np.ones((len(x), 1)), weights * lags**power) for power in range(3))
    mean = x.mean(axis=0)
    centred = x - mean
    line = (s2 * correlate(centred, weights) - s1 * correlate(centred, weights * lags)) / (s0 * s2 - s1**2)
    result = centred - line
    if level == "first":
        return result + line[0] + mean
    return result - result.mean(axis=0) + (mean if level == "mean" else 0)


def fir_bandstop(x: np.ndarray, low_hz: float, high_hz: float, tr_s: float, order: int = 40) -> np.ndarray:
    """A Hamming-window band-stop, forward and backward after odd reflection. The series must be over 3 x order long."""
    lags = np.arange(-(order // 2), order // 2 + 1)
    low, high = 2 * low_hz * tr_s, 2 * high_hz * tr_s
    taps = ((lags == 0) - high * np.sinc(high * lags) + low * np.sinc(low * lags)) * np.hamming(order + 1)
    taps /= taps.sum()
    return correlate(reflect_odd(x, order), np.convolve(taps, taps))[order:-order]


def despike(x: np.ndarray, window_frames: int, threshold: float, ceiling: float) -> np.ndarray:
    """Squash distances from a running median: those over ``threshold`` robust SDs end up under ``ceiling``."""
    from scipy.ndimage import median_filter

    reach = window_frames // 2
    # One long 1D series takes SciPy's fast rank filter; the padding keeps neighbouring columns apart.
    padded = np.pad(x.T, ((0, 0), (reach, reach)), mode="reflect")
    curve = median_filter(padded.ravel(), window_frames).reshape(padded.shape)[:, reach:-reach].T
    distance = x - curve
    sd = math.sqrt(math.pi / 2) * np.abs(distance).mean(axis=0)
    score = np.abs(distance) / np.where(sd > 0, sd, 1)
    squashed = threshold + (ceiling - threshold) * np.tanh((score - threshold) / (ceiling - threshold))
    return np.where(score > threshold, curve + np.sign(distance) * squashed * sd, x)


def rescale(x: np.ndarray, method: str) -> np.ndarray:
    """Each series less its mean, and in units of its SD (``zscore``) or in ``percent`` of its mean."""
    mean = x.mean(axis=0)
    centred = x - mean
    if method == "demean":
        return centred
    if method == "zscore":
        sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / max(len(x) - 1, 1))
        return centred * reciprocal(sd, floor=1e-12 * np.abs(mean))
    # A series that is already centred has no mean to be a percentage of; its largest value stands in.
    centred_already = mean < 2.2e-11
    if centred_already.any():
        return 100 * np.where(centred_already, x * reciprocal(np.abs(x).max(axis=0)), centred * reciprocal(mean))
    return centred * (100 / mean)


def reciprocal(values: np.ndarray, floor: float | np.ndarray = 0.0) -> np.ndarray:
    """1 / values, and 0 where a value is not above ``floor``."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > floor)

"""Operations over time. Each takes frames x n in float64 and returns a new array of that shape."""

import math
from typing import Literal

import numpy as np


def interpolate(
    x: np.ndarray,
    kept: np.ndarray,
    method: Literal["linear", "spline"] = "linear",
    ends: Literal["nearest", "mean", "nan", "extrapolate", "leave"] = "nearest",
) -> np.ndarray:
    """Replace the frames that are not ``kept``; ``ends`` treats those before the first or after the last kept one."""
    known, missing = np.flatnonzero(kept), np.flatnonzero(~kept)
    outer = missing[(missing < known[0]) | (missing > known[-1])]
    wanted = missing if ends == "extrapolate" else np.setdiff1d(missing, outer)
    result = x.copy()
    if len(known) == 1:
        result[wanted] = x[known]
    elif len(wanted) and method == "spline":
        from scipy.interpolate import CubicSpline

        result[wanted] = CubicSpline(known, x[known])(wanted)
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


def butterworth_sections(order: int, low_hz: float, high_hz: float, tr_s: float, *, stop: bool = False) -> np.ndarray:
    """Second-order sections that pass (or ``stop``) a band. An edge of 0 is open."""
    from scipy.signal import butter

    if low_hz and high_hz:
        return butter(order, [low_hz, high_hz], "bandstop" if stop else "bandpass", fs=1 / tr_s, output="sos")
    return butter(order, low_hz or high_hz, "highpass" if low_hz else "lowpass", fs=1 / tr_s, output="sos")


def default_padding(sections: np.ndarray) -> int:
    """The frames that SciPy pads with: three times the filter's number of coefficients."""
    return 3 * (2 * len(sections) + 1 - int(min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())))


def zero_phase(
    x: np.ndarray,
    sections: np.ndarray,
    pad: Literal["odd", "constant"],
    pad_frames: int,
    extend: Literal["none", "zeros", "reflect"] = "none",
) -> np.ndarray:
    """Filter forward and backward, each pass starting in its steady state."""
    from scipy.signal import sosfiltfilt

    extra = extension_frames(len(x), extend)
    longer = np.pad(x, ((extra, extra), (0, 0))) if extend == "zeros" else reflect_odd(x, extra)
    return sosfiltfilt(sections, longer, axis=0, padtype=pad, padlen=pad_frames)[extra : extra + len(x)]


def extension_frames(n_frames: int, extend: str) -> int:
    return {"none": 0, "zeros": n_frames, "reflect": min(round(n_frames / 10), 50)}[extend]


def reflect_odd(x: np.ndarray, frames: int) -> np.ndarray:
    return np.pad(x, ((frames, frames), (0, 0)), mode="reflect", reflect_type="odd") if frames else x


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

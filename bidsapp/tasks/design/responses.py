"""The expected response to a list of events, frame by frame."""

import math
from itertools import pairwise

import numpy as np

from bidsapp.inputs.events.fidl import NUDGE
from bidsapp.tasks.models.schema import BASES, Condition

FEAT_HRFS = ("doublegamma", "singlegamma", "gaussian", "unconvolved", *BASES)
_SAMPLES_A_FRAME = 100
_HRF_S = 32
#: FEAT's grid: its samples a second, how early it starts, and the length of its responses.
_FEAT_HZ, _FEAT_LEAD_S, _FEAT_HRF_S = 20, 30, 36


def response(
    condition: Condition,
    onsets_s: np.ndarray,
    durations_s: np.ndarray,
    heights: np.ndarray,
    tr_s: float,
    n_frames: int,
    sampled: float = 1.0,
) -> np.ndarray:
    """Frames x columns (one, but for ``fir`` and bases). The scanner samples the middle ``sampled`` of a frame."""
    first = _floor(onsets_s / tr_s)
    if condition.hrf == "fir":
        lags = range(condition.frames)
        return np.column_stack([_stimulus(condition, first + lag, first + lag + 1, heights, n_frames) for lag in lags])
    if condition.hrf == "boxcar":
        before, after = condition.offsets
        stops = first + _floor(durations_s / tr_s) + after
        return _stimulus(condition, first + before, stops, heights, n_frames)[:, None]
    if condition.series and condition.hrf == "unconvolved":
        return np.pad(heights, (n_frames - len(heights), 0), "edge")[:, None]
    if condition.hrf == "unitspm":
        return _integrated(onsets_s, durations_s, heights, tr_s, n_frames)[:, None]
    if condition.hrf in FEAT_HRFS:
        return _sampled(condition, onsets_s, durations_s, heights, tr_s, n_frames)
    return _averaged(condition, onsets_s, durations_s, heights, tr_s, n_frames, sampled)[:, None]


def n_overlapping(condition: Condition, onsets_s: np.ndarray, durations_s: np.ndarray, tr_s: float) -> int:
    """How many events start within an earlier one, by more than the rounding of a log's times."""
    if condition.hrf == "fir":
        return len(onsets_s) - len(np.unique(_floor(onsets_s / tr_s)))
    if condition.wave_s or condition.series:
        return 0
    order = np.argsort(onsets_s)
    ends_s = np.maximum.accumulate((onsets_s + np.maximum(durations_s - 1 / _FEAT_HZ, NUDGE))[order])
    return int(np.sum(onsets_s[order][1:] < ends_s[:-1]))


def shortest_s(condition: Condition, tr_s: float) -> float:
    """An event shorter than this leaves no trace."""
    if condition.hrf == "boxcar":
        return (1 + condition.offsets[0] - condition.offsets[1] - NUDGE) * tr_s
    return 0 if condition.hrf in ("fir", "unitspm", *FEAT_HRFS) else (1 - NUDGE) * tr_s / _SAMPLES_A_FRAME


def temporal_derivative(column: np.ndarray) -> np.ndarray:
    """Central differences, made orthogonal to the column and to a constant."""
    centred, change = column - column.mean(), np.gradient(column)
    if power := centred @ centred:
        change -= centred * (centred @ change) / power
    return change - change.mean()


def _floor(values: np.ndarray) -> np.ndarray:
    return np.floor(values + NUDGE).astype(np.int64)


def _stimulus(
    condition: Condition, starts: np.ndarray, stops: np.ndarray, heights: np.ndarray, size: int
) -> np.ndarray:
    stimulus, adds = np.zeros(size), condition.overlap == "add"
    for start, stop, height in zip(starts.clip(0, size), stops.clip(0, size), heights, strict=True):
        stimulus[start:stop] = stimulus[start:stop] + height if adds else height
    return stimulus


def _gamma(t_s: np.ndarray, shape: float, scale_s: float) -> np.ndarray:
    x = np.maximum(t_s / scale_s, 1e-300)
    return np.exp((shape - 1) * np.log(x) - x - math.lgamma(shape)) / scale_s


def _gamma_of_moments(t_s: np.ndarray, mean_s: float, sd_s: float) -> np.ndarray:
    return _gamma(t_s, (mean_s / sd_s) ** 2, sd_s**2 / mean_s)


def _convolve(stimulus: np.ndarray, hrf: np.ndarray) -> np.ndarray:
    size = 1 << (len(stimulus) + len(hrf)).bit_length()
    result = np.fft.irfft(np.fft.rfft(stimulus, size) * np.fft.rfft(hrf, size), size)[: len(stimulus)]
    # Rounding error in a column that should be empty would be scaled up and fitted.
    result[np.abs(result) < 1e-13 * np.abs(stimulus).max() * np.abs(hrf).sum()] = 0
    return result


def _averaged(
    condition: Condition,
    onsets_s: np.ndarray,
    durations_s: np.ndarray,
    heights: np.ndarray,
    tr_s: float,
    n_frames: int,
    sampled: float,
) -> np.ndarray:
    """QuNex's way: each frame is the mean of 100 samples, or of those of them in which the scanner is at work."""
    step_s = tr_s / _SAMPLES_A_FRAME
    t_s = np.arange(math.floor(_HRF_S / step_s + NUDGE) + 1) * step_s
    if condition.hrf == "boynton":
        scaled = np.maximum(t_s - 2.25, 0) / 1.25
        hrf = scaled**2 * np.exp(-scaled)
    else:
        hrf = _gamma(t_s, 6, 1) - _gamma(t_s, 16, 1) / 6 if condition.hrf == "spm" else _gamma(t_s, 6.3, 0.9)
    hrf /= hrf[hrf > 0].sum() if condition.scaling == "uni" else hrf.max()
    # The grid starts early, so that an event before the first frame still leaves its tail.
    starts = _floor(onsets_s / step_s) + len(hrf)
    size = len(hrf) + n_frames * _SAMPLES_A_FRAME
    stimulus = _stimulus(condition, starts, starts + _floor(durations_s / step_s), heights, size)
    samples = _convolve(stimulus, hrf)[len(hrf) :].reshape(n_frames, _SAMPLES_A_FRAME)
    idle = int((1 - sampled) * _SAMPLES_A_FRAME / 2)
    column = samples[:, idle : _SAMPLES_A_FRAME - idle].mean(axis=1)
    return column / column.max() if condition.scaling == "run" and column.max() > 0 else column


def _integrated(
    onsets_s: np.ndarray, durations_s: np.ndarray, heights: np.ndarray, tr_s: float, n_frames: int
) -> np.ndarray:
    """nilearn's way with SPM's response: it has an area of 1, events add up, and the briefest lasts 1/50 of a frame."""
    t_s = np.linspace(0, _HRF_S, 100 * _HRF_S + 1)
    hrf = _gamma(t_s, 6, 1) - _gamma(t_s, 16, 1) / 6
    step = (np.cumsum(hrf) - hrf / 2) / (hrf.sum() - hrf[-1] / 2)
    times_s, column = (np.arange(n_frames) + 0.5) * tr_s, np.zeros(n_frames)
    for onset_s, duration_s, height in zip(onsets_s, np.maximum(durations_s, tr_s / 50), heights, strict=True):
        frames = slice(*np.searchsorted(times_s, [onset_s, onset_s + duration_s + _HRF_S]))
        since_s = times_s[frames] - onset_s
        column[frames] += height * (np.interp(since_s, t_s, step) - np.interp(since_s - duration_s, t_s, step))
    return column


def _feat_responses(condition: Condition) -> list[np.ndarray]:
    mean_s, sd_s = condition.gamma_s
    length_s = condition.window_s or (mean_s + 5 * sd_s if condition.hrf == "gaussian" else _FEAT_HRF_S)
    t_s = np.arange(math.floor(length_s * _FEAT_HZ + NUDGE)) / _FEAT_HZ
    match condition.hrf:
        case "doublegamma":
            return [_gamma_of_moments(t_s, 6, 2.449) - _gamma_of_moments(t_s, 16, 4) / 6]
        case "singlegamma":
            return [_gamma_of_moments(t_s, mean_s, sd_s)]
        case "gaussian":  # its first second is damped
            return [np.exp(-0.5 * ((t_s - mean_s) / sd_s) ** 2 - (t_s < 1) * (1 - t_s / 2) ** 6)]
        case "gammabasis":  # each peaks in half the time of the last, and all fade out over the window's last quarter
            means_s = length_s / 2 ** np.arange(1, condition.frames + 1)
            return [
                _gamma_of_moments(t_s, each, each / 2) * np.minimum(4 * (1 - t_s / length_s), 1) for each in means_s
            ]
        case "firbasis":
            edges = np.arange(condition.frames + 1) * len(t_s) // condition.frames
            return [np.r_[np.zeros(start), np.ones(stop - start)] for start, stop in pairwise(edges)]
    return [np.ones(1)]


def _sampled(
    condition: Condition, onsets_s: np.ndarray, durations_s: np.ndarray, heights: np.ndarray, tr_s: float, n_frames: int
) -> np.ndarray:
    """FEAT's way: a 20 Hz grid is sampled in the middle of each frame."""
    starts = _floor((onsets_s + _FEAT_LEAD_S) * _FEAT_HZ)
    stops = np.maximum(_floor((onsets_s + _FEAT_LEAD_S + durations_s) * _FEAT_HZ), starts + 1)
    size = math.ceil(((n_frames + 10) * tr_s + _FEAT_LEAD_S) * _FEAT_HZ)
    # FEAT first takes the grid's mean off, which lowers every frame alike and so changes no fit.
    stimulus = _stimulus(condition, starts, stops, heights, size)
    samples = _floor((np.arange(n_frames) + 0.5) * tr_s * _FEAT_HZ) + _FEAT_LEAD_S * _FEAT_HZ
    # Waves and series have no lead: their grid starts with their first row.
    origin = int(starts[0]) if condition.wave_s or condition.series else 0
    columns = []
    for hrf in _feat_responses(condition):
        column = _convolve(stimulus, hrf)[samples]
        if condition.hrf != "firbasis":  # which counts samples; the others are means over as much as has passed
            overlap = np.cumsum(hrf)[np.clip(samples - origin, 0, len(hrf) - 1)]
            begun = (samples >= origin) & (overlap > 1e-7 * hrf.sum())
            column = np.divide(column, overlap, out=np.full(n_frames, stimulus[origin]), where=begun)
        columns.append(column)
    return np.column_stack(columns)

"""The numbers behind the figures of a run, rounded to what the eye can tell so that a page stays small."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsapp.correlation import pearson

#: Stands for NaN in every int8 array.
MISSING = -128
CARPET_ROWS = 150
#: Longer runs are averaged over neighbouring frames.
MOST_COLUMNS = 2400
MOST_PARCELS = 1100
MOST_REGRESSORS = 200
_LEVELS = 63
_EDGE_BINS = 50
_SEGMENT_S = 100


def quantised(values: np.ndarray, step: float, limit: int = 127) -> np.ndarray:
    """Whole steps as int8, at most ``limit`` either way."""
    steps = np.clip(np.rint(values / step), -limit, limit)
    return np.where(np.isnan(steps), MISSING, steps).astype(np.int8)


def levels(values: np.ndarray) -> dict[str, Any]:
    """A positive map as uint8: 0 where it has no value, and otherwise 1 + value / ``step``, up to its bright end."""
    valid = np.isfinite(values) & (values > 0)
    top = float(np.percentile(values[valid], 99)) if valid.any() else 1.0
    top = float(f"{top:.2g}")
    steps = np.rint(np.clip(np.where(valid, values, 0), 0, top) / top * _LEVELS)
    return {"values": np.where(valid, 1 + steps, 0).astype(np.uint8), "step": top / _LEVELS, "top": top}


def _z_scores(rows: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Each row by its mean and SD over some frames. A constant row is 0."""
    frames = frames & np.isfinite(rows).any(axis=0)
    chosen = rows.compress(frames, axis=1) if frames.any() else rows
    mean = chosen.mean(axis=1, keepdims=True)
    sd = chosen.std(axis=1, keepdims=True)
    return (rows - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)


def _fewer_columns(rows: np.ndarray) -> tuple[np.ndarray, int]:
    width = math.ceil(rows.shape[1] / MOST_COLUMNS)
    if width <= 1:
        return rows, 1
    starts = np.arange(0, rows.shape[1], width)
    counts = np.add.reduceat(np.isfinite(rows), starts, axis=1, dtype=int)
    return np.add.reduceat(np.nan_to_num(rows), starts, axis=1) / np.where(counts, counts, np.nan), width


def carpet(series: np.ndarray, groups: Sequence[str], frames: np.ndarray, *, detrend: bool) -> dict[str, Any]:
    """Frames x locations, already ordered by group, as z-scores over ``frames`` in steps of a half."""
    rows = series.T.astype(np.float64, order="C")
    if detrend and len(series) > 2:
        line = np.linspace(-1, 1, len(series))
        rows -= np.outer(rows @ line / (line @ line), line)
    share = math.ceil(len(rows) / CARPET_ROWS)
    edges = [0, *(i for i in range(1, len(groups)) if groups[i] != groups[i - 1]), len(groups)]
    starts = np.concatenate([np.arange(edges[i], edges[i + 1], share) for i in range(len(edges) - 1)])
    sums = np.array([part.sum(axis=0) for part in np.split(_z_scores(rows, frames), starts[1:])])
    rows, width = _fewer_columns(_z_scores(sums, frames))
    return {
        "values": quantised(rows, 0.5, 5),
        "groups": [groups[start] for start in starts],
        "locations_per_row": share,
        "frames_per_column": width,
    }


def design_picture(names: Sequence[str], values: np.ndarray, frames: np.ndarray) -> dict[str, Any]:
    """Frames x regressors as z-scores in quarters, and their correlations over ``frames`` in hundredths."""
    single = np.count_nonzero(values, axis=0) == 1
    shown = np.flatnonzero(~single)[:MOST_REGRESSORS]
    frames = frames & np.isfinite(values).all(axis=1)
    rows, width = _fewer_columns(_z_scores(values[:, shown].T, frames))
    return {
        "names": [names[i] for i in shown],
        "values": quantised(rows, 0.25, 12),
        "frames_per_column": width,
        "correlations": quantised(pearson(values[np.ix_(frames, shown)]), 0.01),
        "n_spikes": int(single.sum()),
        "n_omitted": int((~single).sum()) - len(shown),
    }


def network_order(networks: Sequence[str]) -> np.ndarray:
    """The parcels to draw, each network together in the order in which it first appears."""
    rank = {network: i for i, network in enumerate(dict.fromkeys(networks))}
    order = np.argsort([rank[network] for network in networks], kind="stable")
    return order[:: math.ceil(len(order) / MOST_PARCELS) or 1].astype(np.int32)


def edges_of(means: np.ndarray) -> np.ndarray:
    """Pearson's r above the diagonal, row by row, of frames x parcels."""
    matrix = pearson(means[np.isfinite(means).any(axis=1)])
    return matrix[~np.tri(len(matrix), dtype=bool)]


def edge_histogram(edges: np.ndarray) -> dict[str, Any] | None:
    """The percentage of edges in equal bins from -1 to 1, and their median."""
    edges = edges[np.isfinite(edges)]
    if not len(edges):
        return None
    bins = np.minimum(((edges + 1) / 2 * _EDGE_BINS).astype(np.intp), _EDGE_BINS - 1)
    return {"percent": np.bincount(bins, minlength=_EDGE_BINS) * 100 / len(edges), "median": float(np.median(edges))}


def motion_spectrum(parameters_mm: np.ndarray, tr_s: float) -> dict[str, Any] | None:
    """Welch's power density (mm^2/Hz) of frames x 6 parameters, from half-overlapping, detrended Hann segments.

    scipy.signal has the same, but importing it would cost each worker about a second.
    """
    length = min(len(parameters_mm), max(round(_SEGMENT_S / tr_s), 32))
    if length < 8:
        return None
    segments = np.lib.stride_tricks.sliding_window_view(parameters_mm, length, axis=0)[:: length - length // 2]
    line = np.linspace(-1, 1, length)
    segments = segments - segments.mean(axis=2, keepdims=True) - (segments @ line / (line @ line))[..., None] * line
    window = np.hanning(length + 1)[:-1]
    power = (np.abs(np.fft.rfft(segments * window)) ** 2).mean(axis=0) * 2 * tr_s / (window @ window)
    if length % 2 == 0:
        power[:, -1] /= 2
    return {"hz": np.fft.rfftfreq(length, tr_s)[1:], "power": power[:, 1:].astype(np.float32)}

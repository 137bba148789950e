"""Filling censored frames of a frames x n array from the kept ones."""

from typing import Literal

import numpy as np


def interpolate(
    x: np.ndarray,
    kept: np.ndarray,
    method: Literal["linear", "spline"] = "linear",
    ends: Literal["nearest", "mean", "nan", "extrapolate"] = "nearest",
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
    gap = np.diff(known).astype(np.float64)
    rise = np.diff(y, axis=0) / gap[:, None]
    # The slopes at the knots solve a tridiagonal system. Its end rows keep the third derivative continuous.
    below, middle, above = np.r_[0, gap[1:], 0], np.r_[0, 2 * (gap[:-1] + gap[1:]), 0], np.r_[0, gap[:-1], 0]
    slope = np.empty(y.shape)
    np.multiply(rise[:-1], 3 * gap[1:, None], out=slope[1:-1])
    slope[1:-1] += 3 * gap[:-1, None] * rise[1:]
    for end, inner, band in ((0, 1, above), (-1, -2, below)):
        both = gap[end] + gap[inner]
        middle[end], band[end] = gap[inner], both
        slope[end] = ((gap[end] + 2 * both) * gap[inner] * rise[end] + gap[end] ** 2 * rise[inner]) / both
    _solve_tridiagonal(below[:, None], middle[:, None], above[:, None], slope)
    i = np.clip(np.searchsorted(known, wanted) - 1, 0, len(gap) - 1)
    since = (wanted - known[i])[:, None]
    share, bend = since / gap[i, None], slope[i] + slope[i + 1] - 2 * rise[i]
    return y[i] + since * (slope[i] + share * (rise[i] - slope[i] + (share - 1) * bend))


def _solve_tridiagonal(below: np.ndarray, middle: np.ndarray, above: np.ndarray, x: np.ndarray) -> None:
    """Cyclic reduction, in place: without the even rows, the odd ones are a system of the same kind."""
    even, odd = x[::2], x[1::2]
    even /= middle[::2]
    if not (n := len(odd)):
        return
    before, after, m = below[::2] / middle[::2], above[::2] / middle[::2], len(even) - 1
    low, centre, high = below[1::2], middle[1::2] - below[1::2] * after[:n], above[1::2].copy()
    odd -= low * even[:n]
    odd[:m] -= high[:m] * even[1:]
    centre[:m] -= high[:m] * before[1:]
    high[:m] *= -after[1:]
    _solve_tridiagonal(-low * before[:n], centre, high, odd)
    even[:n] -= after[:n] * odd
    even[1:] -= before[1:] * odd[:m]

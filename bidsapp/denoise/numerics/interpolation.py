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

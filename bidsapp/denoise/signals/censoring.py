"""From frame-wise measures to the frames that are kept."""

import math
import operator
from collections.abc import Callable

import numpy as np

from bidsapp.denoise.schema.options import CensorOptions


def fd_limit(options: CensorOptions, *, is_rest: bool) -> float:
    return options.fd if is_rest else options.fd_task or options.fd


def kept_frames(
    options: CensorOptions, trace: Callable[[str], np.ndarray], n_frames: int, tr_s: float, *, is_rest: bool
) -> np.ndarray:
    """``trace`` gives ``fd``, ``rms``, ``std_dvars`` or ``dvars``, and is asked only for those that have a limit."""
    over = operator.ge if options.inclusive else operator.gt
    limits = {
        "fd": fd_limit(options, is_rest=is_rest),
        "rms": options.rms,
        "std_dvars": options.std_dvars,
        "dvars": options.dvars,
    }
    flags = [over(trace(name), limit) for name, limit in limits.items() if limit]
    if options.dvars_ratio:
        dvars = trace("dvars")
        # Each kind keeps its authors' median: only the relative one leaves out the first frame's 0.
        flags.append(over(dvars, options.dvars_ratio * np.median(dvars[int(options.dvars_kind == "relative") :])))
    if options.fd_boxplot:
        flags.append(boxplot_outliers(trace("fd")))

    combine = np.any if options.combine == "any" else np.all
    flagged = combine(flags, axis=0) if flags else np.zeros(n_frames, bool)
    kept = ~spread(flagged, options.before, options.after)
    kept[: max(options.first_frames, math.floor(options.first_s / tr_s + 1e-9), options.omit)] = False
    return without_short_segments(kept, options.shortest_segment)


def boxplot_outliers(fd_mm: np.ndarray) -> np.ndarray:
    """FSL's rule, with quartiles of the real values (all but the first) that are not interpolated."""
    ordered = np.sort(fd_mm[1:])
    lower, upper = ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
    return fd_mm >= upper + 1.5 * (upper - lower)


def spread(flagged: np.ndarray, before: int, after: int) -> np.ndarray:
    """Also flag the frames just before and after each flagged one."""
    return np.convolve(flagged, np.ones(before + after + 1))[before : before + len(flagged)] > 0


def without_short_segments(kept: np.ndarray, shortest: int) -> np.ndarray:
    result = kept.copy()
    for start, stop in np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2):
        if stop - start < shortest:
            result[start:stop] = False
    return result


def exclusion_reason(options: CensorOptions, kept: np.ndarray, tr_s: float, *, is_rest: bool) -> str:
    """Why too little is left, or an empty string."""
    n_kept = int(kept.sum())
    fewest = options.min_frames if is_rest else options.min_frames_task or options.min_frames
    if not n_kept:
        return f"all {len(kept)} frames are censored"
    if n_kept < fewest:
        return f"{n_kept} frames are kept, and the recipe asks for {fewest}"
    if n_kept * tr_s < options.min_time_s:
        return f"{n_kept * tr_s:.0f} s are kept, and the recipe asks for {options.min_time_s:g} s"
    return ""

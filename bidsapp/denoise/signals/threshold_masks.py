"""Frame masks for a ladder of FD limits, so that the limit can be chosen after cleaning. True is kept."""

import math

import numpy as np

from bidsapp.denoise.signals.censoring import without_short_segments

THRESHOLDS_MM = np.arange(51) / 100
_MAD_TO_SD = 1.4826022


def skipped_frames(first_s: float, tr_s: float) -> int:
    """The frames that every mask removes at the start of a run. Unlike censoring, this rounds up."""
    return max(1, math.ceil(first_s / tr_s - 1e-9))


def frame_mask(flagged: np.ndarray, skip: int, shortest_segment: int) -> np.ndarray:
    """Skipped frames go last, so they count toward the length of their stretch."""
    kept = without_short_segments(~flagged, shortest_segment)
    kept[:skip] = False
    return kept


def threshold_masks(fd_mm: np.ndarray, skip: int, shortest_segment: int) -> np.ndarray:
    """Frames x 51, for one run."""
    return np.column_stack([frame_mask(fd_mm.round(6) > limit, skip, shortest_segment) for limit in THRESHOLDS_MM])


def outlier_flags(spatial_sd: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Frames x 51: among each mask's frames, those whose SD over locations is 3 robust SDs from the median."""
    flags = np.zeros_like(masks)
    for flagged, kept in zip(flags.T, masks.T, strict=True):
        if kept.any():
            distance = np.abs(spatial_sd[kept] - np.median(spatial_sd[kept]))
            flagged[kept] = distance > 3 * _MAD_TO_SD * np.median(distance)
    return flags

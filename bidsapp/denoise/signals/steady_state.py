"""How many frames a raw run takes to reach a steady state, by fMRIPrep's rule."""

import contextlib
from pathlib import Path

import numpy as np

from bidsapp.images.volumes import volume_frames, volume_header

_FIRST_FRAMES = 40
_CLIP_PERCENT = 99.8
#: On Iglewicz and Hoaglin's score, which is 0.6745 median absolute deviations to an SD.
_OUTLYING = 3.5


def count_unsteady(raw: Path) -> int:
    """The leading frames whose mean over the whole image is an outlier among the first ones."""
    _, grid, n_frames = volume_header(raw)
    values = np.empty((min(n_frames, _FIRST_FRAMES), *grid.shape[::-1]), np.float32)
    with contextlib.closing(volume_frames(raw)) as frames:  # type: ignore[type-var]
        for row, frame in zip(values, frames, strict=False):
            row[:] = np.nan_to_num(frame.T)
    # The percentile lies among the brightest few of all, and so of each frame. That spares a copy of all the frames.
    rank = (values.size - 1) * (1 - _CLIP_PERCENT / 100)
    most = min(int(rank) + 2, values[0].size)
    brightest = np.sort([np.partition(row, -most, axis=None)[-most:].copy() for row in values], axis=None)[::-1]
    ceiling = np.interp(rank, np.arange(len(brightest)), brightest)
    means = np.array([row.clip(0, ceiling).mean(dtype=float) for row in values])
    apart = np.abs(means - np.median(means))
    return int(np.argmin(0.6745 * apart > _OUTLYING * np.median(apart)))

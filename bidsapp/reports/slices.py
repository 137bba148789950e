"""A strip of slices through a volume, upright and with the left on the left whatever the order of its voxels.

A page colours and windows the values itself, so it needs them and not a picture. They take 0.02 s, where nilearn takes
0.2 s to draw such a strip and 2.3 s to import.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.images.geometry import Grid

_LONGEST_SIDE = 128
_MARGIN = 3
#: Each slice is the world axis that it cuts, and how far along the extent of the voxels it lies.
Cuts = tuple[tuple[int, float], ...]
WHOLE_BRAIN: Cuts = ((0, 0.46), (1, 0.5), (2, 0.18), (2, 0.32), (2, 0.45), (2, 0.58), (2, 0.7), (2, 0.82))
SUBCORTEX: Cuts = ((1, 0.75), (2, 0.3), (2, 0.76))


@dataclass(frozen=True, eq=False)
class Slices:
    #: Rows x columns x 3: where each pixel lies.
    xyz_mm: np.ndarray
    #: The first column, the width and the caption of each slice.
    tiles: list[tuple[int, int, str]]

    def sample(self, volume: np.ndarray, grid: Grid, outside: float = 0) -> np.ndarray:
        """The nearest voxel of each pixel, in any volume of the same space."""
        ijk = np.floor(grid.to_voxels(self.xyz_mm.reshape(-1, 3)) + 0.5001).astype(np.intp)
        inside = ((ijk >= 0) & (ijk < grid.shape)).all(axis=1)
        picture = np.full(len(ijk), outside, volume.dtype)
        picture[inside] = volume[tuple(ijk[inside].T)]
        return picture.reshape(self.xyz_mm.shape[:2])


def slices_through(ijk: np.ndarray, grid: Grid, cuts: Cuts = WHOLE_BRAIN) -> Slices:
    """Slices that frame some voxels (n x 3)."""
    xyz = grid.to_world(ijk).T.copy()
    low, high = xyz.min(axis=1), xyz.max(axis=1)
    step = max(grid.voxel_mm.min(), (high - low).max() / _LONGEST_SIDE)
    counts = np.rint((high - low) / step).astype(int) + 1
    axes = [start + step * np.arange(-_MARGIN, count + _MARGIN) for start, count in zip(low, counts, strict=True)]
    height = max(len(axes[1]), len(axes[2]))
    blocks, tiles, left = [], [], 0
    for axis, share in cuts:
        across, up = (other for other in range(3) if other != axis)
        level = axes[axis][_MARGIN + round(share * (counts[axis] - 1))]
        # Spare rows go on beyond the voxels, where they show what a short field of view has missed.
        rows = axes[up][-1] + step * ((height - len(axes[up])) // 2 - np.arange(height))
        block = np.empty((height, len(axes[across]), 3))
        block[..., axis], block[..., across], block[..., up] = level, axes[across], rows[:, None]
        blocks.append(block)
        tiles.append((left, block.shape[1], f"{'xyz'[axis]} = {round(level)}"))
        left += block.shape[1]
    return Slices(np.concatenate(blocks, axis=1), tiles)

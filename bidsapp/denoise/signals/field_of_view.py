"""The brain's outer shell, and where a field of view that cuts the brain must not be taken for it."""

import numpy as np

from bidsapp.denoise.signals.aroma import SHELL_MM
from bidsapp.images.geometry import Grid
from bidsapp.inputs.run import Anatomy
from bidsapp.spatial.tissue import TISSUES, tissue_mask

#: The brain is cut if this share of its anatomy lies further from the run's mask than the shell is deep.
_LEAST_MISSED = 0.0025
#: A face is a cut if its area is this share of the mask's volume to the power 2/3. A whole brain's reach 0.22.
_LEAST_FACE = 0.32


def outer_shell(brain: np.ndarray, grid: Grid, anatomy: Anatomy) -> tuple[np.ndarray, str]:
    """The voxels outside the ``brain`` or near its surface, and what shows that the field of view cuts it, if any."""
    from scipy import ndimage

    margin = np.ceil(2 * SHELL_MM / grid.voxel_mm).astype(int) + 1
    affine = grid.affine.copy()
    affine[:3, 3] = grid.to_world(-margin)
    brain = ndimage.binary_fill_holes(np.pad(brain, margin[:, None]))
    wider = Grid(brain.shape, affine)
    beyond, sign = _missed_anatomy(brain, wider, anatomy), "the anatomy"
    if beyond is None:
        beyond, sign = _behind_flat_faces(brain, wider), "a flat face of its mask"
    whole = ndimage.binary_fill_holes(brain | beyond) if beyond.any() else brain
    whole[0, 0, 0] = False  # a mask that is a box has no surface but its cuts
    depth_mm = ndimage.distance_transform_edt(whole, sampling=grid.voxel_mm)
    return depth_mm[tuple(slice(each, -each) for each in margin)] <= SHELL_MM + 1e-3, sign * bool(beyond.any())


def _missed_anatomy(brain: np.ndarray, grid: Grid, anatomy: Anatomy) -> np.ndarray | None:
    """The anatomy's brain if the run misses part of it. None without a segmentation, or one as cut as the run."""
    from scipy import ndimage

    tissues = [found[0] for tissue in TISSUES if (found := tissue_mask(anatomy, tissue, grid))]
    if not tissues:
        return None
    whole = np.any(tissues, axis=0)
    far = whole & (ndimage.distance_transform_edt(~brain, sampling=grid.voxel_mm) > SHELL_MM)
    # FreeSurfer's labels leave the sulci out, which would else count as the brain's surface.
    return whole | ndimage.binary_closing(whole, iterations=2) if far.sum() > _LEAST_MISSED * whole.sum() else None


def _behind_flat_faces(brain: np.ndarray, grid: Grid) -> np.ndarray:
    """All that lies beyond the planes at which the mask ends. They may be oblique, as a slab is in a template."""
    from scipy import ndimage
    from scipy.spatial import ConvexHull

    surface = np.argwhere(brain & ~ndimage.binary_erosion(brain)) * grid.voxel_mm
    planes = ConvexHull(surface, qhull_options="QJ").equations if len(surface) > 3 else np.empty((0, 4))
    voxel_mm3, beyond = float(np.prod(grid.voxel_mm)), np.zeros_like(brain)
    least_mm2, indices = _LEAST_FACE * (brain.sum() * voxel_mm3) ** (2 / 3), np.indices(brain.shape, sparse=True)
    for *normal, offset in np.unique(planes.round(4), axis=0):
        steps_mm = normal * grid.voxel_mm
        layer_mm = 0.99 * np.abs(steps_mm).max()
        if (surface @ normal + offset > -layer_mm).sum() * voxel_mm3 / layer_mm > least_mm2:
            beyond |= sum(map(np.multiply, indices, steps_mm)) + offset > -layer_mm
    return beyond

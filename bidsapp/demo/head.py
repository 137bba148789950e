"""The one head that all simulated subjects share: a template's tissues, and the default atlas on a coarse grid."""

from dataclasses import dataclass

import numpy as np

from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.volumes import nearest
from bidsapp.inputs.run import Anatomy
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.parcels import Target, parcels_on

SPACE = "MNI152NLin2009cAsym"
GREY, WHITE, CSF = 1, 2, 3
_CORNER_MM = np.array([-78.0, -112.0, -74.0])
_EXTENT_MM = np.array([156, 192, 162])


@dataclass(frozen=True, eq=False)
class Head:
    """Volumes, then values for each voxel of ``mask``, then for each parcel."""

    fine_grid: Grid
    t1w: np.ndarray
    dseg: np.ndarray
    grid: Grid
    mask: np.ndarray
    tissue: np.ndarray
    position_mm: np.ndarray
    #: The row of the voxel's parcel, or -1.
    parcel: np.ndarray
    networks: np.ndarray


def _grid(voxel_mm: int) -> Grid:
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = _CORNER_MM
    x, y, z = (int(size) for size in _EXTENT_MM // voxel_mm + 1)
    return Grid((x, y, z), affine)


def build_head() -> Head:
    from nilearn import datasets

    fine, grid = _grid(2), _grid(6)
    loaders = (datasets.load_mni152_template, datasets.load_mni152_gm_template, datasets.load_mni152_wm_template)
    images = (load(resolution=1) for load in loaders)  # They ship inside nilearn, so nothing is fetched.
    t1w, grey, white = (nearest(np.asarray(image.dataobj), Grid(image.shape, image.affine), fine) for image in images)
    dseg = np.where(t1w > 0, np.argmax([grey, white, 1 - grey - white], axis=0) + 1, 0).astype(np.uint8)

    everywhere = Locations.in_mask(np.ones(grid.shape, bool), grid)
    parcels = parcels_on(find_atlas("Schaefer200N7", None), [Target({"space": SPACE}, everywhere)], Anatomy())
    assert parcels.weights[0] is not None
    members = parcels.weights[0].tocoo()
    labels = np.full(grid.shape, -1)
    labels[tuple(everywhere.parts[0].indices[members.col].T)] = members.row
    tissue = np.where(labels >= 0, GREY, nearest(dseg, fine, grid))
    mask = tissue > 0
    return Head(
        fine_grid=fine,
        t1w=(250 * t1w).astype(np.uint8),
        dseg=dseg,
        grid=grid,
        mask=mask,
        tissue=tissue[mask],
        position_mm=grid.to_world(np.argwhere(mask)),
        parcel=labels[mask],
        networks=np.array(parcels.networks),
    )

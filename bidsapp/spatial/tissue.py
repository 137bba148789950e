"""Tissue masks on the BOLD grid, from segmentations on any grid and in any space that a transform leads to."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.volumes import has_fractions, nearest, read_volume
from bidsapp.inputs.run import Anatomy
from bidsapp.inputs.transform_graph import Chain, chain_files
from bidsapp.spatial.transforms.chains import carried_centres, check_placed, read_onto, values_at
from bidsapp.spatial.transforms.kept import stamp

Ranges = Sequence[tuple[int, int]]

TISSUES = ("gm", "wm", "csf")
_FREESURFER: dict[str, Ranges] = {
    "gm": [(3, 3), (42, 42), (8, 13), (17, 18), (26, 26), (28, 28), (47, 54), (58, 58), (60, 60), (1000, 2999)],
    "wm": [(2, 2), (41, 41), (7, 7), (46, 46), (77, 77), (251, 255), (3000, 5002)],
    "csf": [(4, 5), (14, 15), (43, 44)],
}
#: The tissues labelled 1, 2 and 3 by fMRIPrep, and by FSL's FAST.
_OF_THREE = {"dseg": TISSUES, "pveseg": ("csf", "gm", "wm")}
#: Segmentations that give the same labels the same meaning, best first.
_ALIKE = {"wmparc.2": ("wmparc",), "wmparc": ("wmparc.2",), "aseg": ("aparc+aseg",)}


def find_segmentation(anatomy: Anatomy, name: str) -> Path | None:
    return next((anatomy.segmentations[n] for n in (name, *_ALIKE.get(name, ())) if n in anatomy.segmentations), None)


def label_mask(path: Path, ranges: Ranges, grid: Grid, *, whole: bool = False, chain: Chain = ()) -> np.ndarray:
    """Where a segmentation has these labels: at the nearest voxel, or (``whole``) at all that interpolation takes."""
    stamps, affine = stamp(path, *chain_files(chain)), grid.affine.astype(np.float64).tobytes()
    labels = _labels_on(path, chain, stamps, grid.shape, affine, grid.guessed_from, whole)
    wanted = np.zeros(int(labels.max()) + 1, bool)
    for first, last in ranges:
        wanted[first : last + 1] = True
    return wanted[labels].all(axis=0)


def tissue_mask(anatomy: Anatomy, tissue: str, grid: Grid, *, whole: bool = False) -> tuple[np.ndarray, Path] | None:
    """Grey matter, white matter or CSF from the best file that the subject has, and that file."""
    for name in ("wmparc.2", "aparc+aseg", "wmparc", "aseg", *_OF_THREE):
        if path := anatomy.segmentations.get(name):
            label = _OF_THREE[name].index(tissue) + 1 if name in _OF_THREE else 0
            ranges = [(label, label)] if label else _FREESURFER[tissue]
            return label_mask(path, ranges, grid, whole=whole, chain=anatomy.chain), path
    if path := anatomy.probabilities.get(tissue):
        probability, own_grid = read_volume(path, None if anatomy.chain else grid)
        if anatomy.chain:
            check_placed(anatomy.chain, own_grid, grid, path)
            carried = values_at(probability, own_grid, carried_centres(anatomy.chain, grid))
            return carried > 0.5 * np.nanmax(probability), path
        return nearest((probability > 0.5 * np.nanmax(probability)).astype(np.uint8), own_grid, grid) > 0, path
    return None


@lru_cache(maxsize=4)
def _labels_on(
    path: Path,
    chain: Chain,
    _: object,
    shape: tuple[int, int, int],
    affine: bytes,
    guessed_from: tuple[float, ...],
    whole: bool,
) -> np.ndarray:
    """Labels that bear on each voxel, k x grid. Cached, as a subject's runs share a grid and a fine file is slow."""
    grid = Grid(shape, np.frombuffer(affine).reshape(4, 4), guessed_from)
    if not whole:
        return _as_labels(read_onto(path, chain, grid), path)[None]
    values, own_grid = read_volume(path, None if chain else grid)
    if chain:
        check_placed(chain, own_grid, grid, path)
        ijk = np.nan_to_num(own_grid.to_voxels(carried_centres(chain, grid)), nan=-2)
        return _corners(_as_labels(values, path), list(np.moveaxis(ijk, -1, 0)))
    if not own_grid.matches(grid):
        return _surrounding(_as_labels(values, path), own_grid, grid)
    return _as_labels(nearest(values, own_grid, grid), path)[None]


def _as_labels(values: np.ndarray, path: Path) -> np.ndarray:
    if any(map(has_fractions, values.T)):
        cause = "this segmentation holds fractions, which would round to the labels of other tissues"
        raise DataError(cause, "Resample labels by nearest neighbour only.", path)
    labels = np.fmax(values, 0)  # which also takes NaN for 0
    return (np.rint(labels, out=labels) if labels.dtype.kind == "f" else labels).astype(np.uint16)


def _surrounding(labels: np.ndarray, own_grid: Grid, grid: Grid) -> np.ndarray:
    """The labels of the eight voxels that trilinear sampling would weigh; 0 outside."""
    ijk = np.indices(grid.shape, np.float64, sparse=True)
    # Where axes are parallel, each position stays one row of numbers until the labels are looked up.
    position = [
        sum(step * index for step, index in zip(row[:3], ijk, strict=True) if abs(step) > 1e-12) + row[3]
        for row in (np.linalg.inv(own_grid.affine) @ grid.affine)[:3]
    ]
    # Grids with one field of view, as HCP's, are sampled at 0, f, 2f, ... by index, as MINDy does. Others need affines.
    ratio = labels.shape[0] / grid.shape[0]
    if all(np.abs(at - index * ratio).max() < max(ratio, 1) / 2 for at, index in zip(position, ijk, strict=True)):
        position = [index * ratio for index in ijk]
    return _corners(labels, position)


def _corners(labels: np.ndarray, position: Sequence[np.ndarray]) -> np.ndarray:
    padded = np.pad(labels, 1)
    sides = [
        [np.clip(side + 1, 0, size + 1).astype(np.int32) for side in (np.floor(at + 1e-4), np.ceil(at - 1e-4))]
        for at, size in zip(position, labels.shape, strict=True)
    ]
    return np.stack([padded[corner] for corner in itertools.product(*sides)])


def erode(mask: np.ndarray, by: str = "faces", *, clear_border: bool = False) -> np.ndarray:
    """One erosion. Beyond the grid counts as inside, unless ``clear_border`` empties the grid's outer faces."""
    i, j, k = np.ogrid[-2:3, -2:3, -2:3]
    squares = i**2 + j**2 + k**2
    if by == "majority":
        near = _shifted(np.pad(mask.astype(np.uint8), 2, mode="edge"), squares <= 2)
        result = mask & (reduce(np.add, near) >= 10)
    else:
        shape = (squares <= 4) & (k == 0) if by == "disk" else squares <= 1
        result = reduce(np.logical_and, _shifted(np.pad(mask, 2, constant_values=True), shape))
    return np.pad(result[1:-1, 1:-1, 1:-1], 1) if clear_border else result


def _shifted(padded: np.ndarray, shape: np.ndarray) -> Iterator[np.ndarray]:
    """The volume as seen from each voxel of a 5 x 5 x 5 shape. This spares a plain run the import of scipy.ndimage."""
    x, y, z = (size - 4 for size in padded.shape)
    return (padded[i : i + x, j : j + y, k : k + z] for i, j, k in np.argwhere(shape))


def dilate(mask: np.ndarray, voxels: int) -> np.ndarray:
    """All that a box kernel of this radius reaches from the mask."""
    from scipy import ndimage

    return ndimage.maximum_filter(mask, 2 * voxels + 1, mode="constant")

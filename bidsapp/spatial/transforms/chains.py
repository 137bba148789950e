"""Carrying points along a chain of transform files, and bringing a volume back along it."""

import math
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.nifti import read_nifti_header
from bidsapp.images.volumes import check_orientations, nearest, read_volume, volume_header
from bidsapp.inputs.transform_graph import Chain, Step, chain_files
from bidsapp.limits import check_limit
from bidsapp.spatial.transforms import fsl, itk
from bidsapp.spatial.transforms.kept import kept, stamp
from bidsapp.spatial.transforms.point_maps import PointMap

_BLOCK_POINTS = 2**14
#: Beyond the field of view a transform is taken this far apart, and interpolated: only coverage is counted there.
_LATTICE_MM = 8


def carry(chain: Chain, points_mm: np.ndarray) -> np.ndarray:
    """Points (n x 3) at the chain's end, NaN where a warp has no inverse. One file at a time is in memory."""
    return _moved(np.array(points_mm, float), chain)


def _moved(points_mm: np.ndarray, chain: Chain) -> np.ndarray:
    for step in chain:
        _move(points_mm, _read(step, keep=_is_one_runs(chain)))
        if step.inverted and np.isnan(points_mm[:, 0]).sum() > len(points_mm) / 5:
            raise not_inverted(step.link.path, "over a fifth of the image")
    return points_mm


def _move(points_mm: np.ndarray, point_maps: list[PointMap]) -> None:
    for start in range(0, len(points_mm), _BLOCK_POINTS):
        block = points_mm[start : start + _BLOCK_POINTS].astype(float, order="F")
        for point_map in point_maps:
            block = point_map(block)
        points_mm[start : start + _BLOCK_POINTS] = block


def _is_one_runs(chain: Chain) -> bool:
    """Runs that each begin with their own coregistration share no points. They share the fields that follow it."""
    return not chain[0].link.is_warp


def not_inverted(path: Path, where: str) -> DataError:
    return DataError(f"the warp cannot be inverted in {where}", "Check the registration, or run it again.", path)


def _read(step: Step, *, keep: bool) -> list[PointMap]:
    link, path = step.link, step.link.path
    if link.rivals:
        cause = f"this and {link.rivals[0].name} both claim to be the transform from {link.source} to {link.target}"
        raise DataError(cause, "Move the one that was not used for this run out of the dataset.", path)
    if link.references and link.is_warp:
        warp = fsl.read_warp(path, *link.references)
        return [warp.inverse if step.inverted else warp]
    if path.suffix == ".h5":
        return itk.read_composite(path, keep=keep)
    affine = fsl.read_matrix(path, *link.references).inverse if link.references else itk.read_affine(path)
    return [affine.inverse if step.inverted else affine]


def carried_centres(chain: Chain, grid: Grid) -> np.ndarray:
    """Where the centre of each voxel arrives: (x, y, z, 3), read-only."""
    return _carried(chain, grid)[: math.prod(grid.shape)].reshape(*grid.shape, 3)


def centres_beyond(chain: Chain, grid: Grid, low_mm: np.ndarray, high_mm: np.ndarray) -> np.ndarray:
    """Of the voxels that would continue the grid beyond its faces, the centres that arrive in a box: n x 3."""
    first, stride, shape = _lattice(grid)
    nodes = _carried(chain, grid)[math.prod(grid.shape) :].reshape(*shape, 3)
    slack_mm = 1.5 * (stride * grid.voxel_mm).max()
    is_near = ((nodes >= low_mm - slack_mm) & (nodes <= high_mm + slack_mm)).all(axis=-1)
    near, found = np.argwhere(is_near), [np.empty((0, 3), np.float32)]
    if not len(near):
        return found[0]
    spans = zip(first + stride * near.min(axis=0), first + stride * near.max(axis=0) + 1, strict=True)
    i, j, k = (np.arange(start, stop) for start, stop in spans)
    check_limit("locations in a frame", len(i) * len(j) * len(k))
    past_i, past_j, past_k = ((at < 0) | (at >= size) for at, size in zip((i, j, k), grid.shape, strict=True))
    for at, is_past in zip((i - first[0]) / stride[0], past_i, strict=True):
        plane = _between(nodes, np.array([at]))[0]
        plane = _between(_between(plane, (j - first[1]) / stride[1]).swapaxes(0, 1), (k - first[2]) / stride[2])
        points = plane[is_past | past_k[:, None] | past_j]
        found.append(points[((points >= low_mm) & (points <= high_mm)).all(axis=1)])
    return np.concatenate(found)


def _between(nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Linear interpolation along the first axis."""
    below = np.minimum(at.astype(int), len(nodes) - 2)
    share = (at - below).astype(np.float32).reshape(-1, *[1] * (nodes.ndim - 1))
    return nodes[below] * (1 - share) + nodes[below + 1] * share


def _lattice(grid: Grid) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Its first voxel, its stride and its shape. It reaches the further, the less of a head the grid can hold."""
    stride = np.maximum(np.rint(_LATTICE_MM / grid.voxel_mm), 1).astype(int)
    margin = np.ceil(np.maximum(250 - grid.voxel_mm * grid.shape, 80) / (stride * grid.voxel_mm)).astype(int)
    return -margin * stride, stride, tuple((2 * margin + np.ceil(grid.shape / stride).astype(int) + 1).tolist())


def _carried(chain: Chain, grid: Grid) -> np.ndarray:
    return _on_grid(chain, stamp(*chain_files(chain)), grid.shape, grid.affine.astype(float).tobytes())


@lru_cache(maxsize=2)
def _on_grid(chain: Chain, stamps: object, shape: tuple[int, int, int], affine: bytes) -> np.ndarray:
    """The grid's centres and then the lattice's, from one reading of each file."""
    grid = Grid(shape, np.frombuffer(affine).reshape(4, 4))

    def make() -> np.ndarray:
        first, stride, nodes = _lattice(grid)
        points = np.empty((math.prod(shape) + math.prod(nodes), 3), np.float32)
        centres, lattice = np.split(points, [math.prod(shape)])
        for planes, start, step in ((centres.reshape(*shape, 3), 0, 1), (lattice.reshape(*nodes, 3), first, stride)):
            ijk = np.moveaxis(np.indices((1, *planes.shape[1:3]))[:, 0], 0, -1)
            for i, plane in enumerate(planes):
                ijk[..., 0] = i
                plane[:] = grid.to_world(start + step * ijk)
        return _moved(points, chain)

    points = make() if not chain or _is_one_runs(chain) else kept((chain, stamps, shape, affine), make)
    points.flags.writeable = False
    return points


def nearest_voxels(grid: Grid, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of n x 3 points lie in the grid, and the number of each one's voxel in NIfTI's order."""
    at, voxels = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
    for start in range(0, len(points_mm), _BLOCK_POINTS):
        # As without a transform, a point halfway between two voxels goes one way whatever the rounding.
        ijk = np.floor(grid.to_voxels(points_mm[start : start + _BLOCK_POINTS]) + 0.5001)
        inside = np.flatnonzero(((ijk >= 0) & (ijk < grid.shape)).all(axis=1))
        at.append((start + inside).astype(np.int32))
        voxels.append((ijk[inside] @ np.cumprod([1.0, *grid.shape[:2]])).astype(np.int32))
    return np.concatenate(at), np.concatenate(voxels)


def values_at(volume: np.ndarray, grid: Grid, points_mm: np.ndarray) -> np.ndarray:
    """The nearest voxel's value at each of (..., 3) points; 0 outside the grid and at NaN."""
    at, voxels = nearest_voxels(grid, points_mm.reshape(-1, 3))
    values = np.zeros(points_mm.shape[:-1], volume.dtype)
    values.ravel()[at] = volume.ravel("F")[voxels]
    return values


def read_onto(path: Path, chain: Chain, onto: Grid) -> np.ndarray:
    """A volume that lies at the chain's end, on a grid at its start, by nearest neighbour."""
    if not chain:
        return nearest(*read_volume(path, onto), onto)
    values, grid = read_volume(path)
    check_placed(chain, grid, onto, path)
    return values_at(values, grid, carried_centres(chain, onto))


def check_placed(chain: Chain, grid: Grid | None, run: Grid, path: Path | None) -> None:
    """Refuse to go by a guessed orientation at either end. An image needs none that FSL's reference lacks too."""
    first, last = chain[0], chain[-1]
    if first.link.references:
        reference, image = _reference(first, not first.inverted)
        check_orientations(reference, run, image)
    else:
        check_orientations(None, run, path)
    if not last.link.references:
        check_orientations(grid, Grid(run.shape, run.affine), path)
    elif (end := _reference(last, last.inverted))[0].guessed_from:
        check_orientations(end[0], grid or Grid(run.shape, run.affine), end[1])
    else:
        check_orientations(grid, end[0], path)


def _reference(step: Step, of_target: bool) -> tuple[Grid, Path]:
    image = step.link.references[of_target]
    if step.link.is_warp and of_target and read_nifti_header(step.link.path).intent != fsl.CUBIC_COEFFICIENTS:
        image = step.link.path
    return volume_header(image)[1], image

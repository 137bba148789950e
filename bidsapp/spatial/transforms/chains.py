"""Carrying points along a chain of transform files, and bringing a volume back along it."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.nifti import read_nifti_header
from bidsapp.images.volumes import check_orientations, nearest, read_volume, volume_header
from bidsapp.inputs.transform_graph import Chain, Step, chain_files
from bidsapp.spatial.transforms import fsl, itk
from bidsapp.spatial.transforms.point_maps import PointMap

_BLOCK_POINTS = 2**16


def carry(chain: Chain, points_mm: np.ndarray) -> np.ndarray:
    """Points (n x 3) at the chain's end, NaN where a warp has no inverse. One file at a time is in memory."""
    points_mm = np.array(points_mm, float)
    for step in chain:
        _move(points_mm, step)
    return points_mm


def _move(points_mm: np.ndarray, step: Step) -> None:
    for point_map in _read(step):
        for start in range(0, len(points_mm), _BLOCK_POINTS):
            points_mm[start : start + _BLOCK_POINTS] = point_map(points_mm[start : start + _BLOCK_POINTS])
    if np.isnan(points_mm[:, 0]).sum() > len(points_mm) / 5:
        raise not_inverted(step.link.path, "over a fifth of the image")


def not_inverted(path: Path, where: str) -> DataError:
    return DataError(f"the warp cannot be inverted in {where}", "Check the registration, or run it again.", path)


def _read(step: Step) -> list[PointMap]:
    link, path = step.link, step.link.path
    if link.rivals:
        cause = f"this and {link.rivals[0].name} both claim to be the transform from {link.source} to {link.target}"
        raise DataError(cause, "Move the one that was not used for this run out of the dataset.", path)
    if link.references and path.suffix != ".mat":
        warp = fsl.read_warp(path, *link.references)
        return [warp.inverse if step.inverted else warp]
    if path.suffix == ".h5":
        return itk.read_composite(path)
    affine = fsl.read_matrix(path, *link.references).inverse if link.references else itk.read_affine(path)
    return [affine.inverse if step.inverted else affine]


def stamp(*paths: Path) -> tuple[tuple[int, int] | None, ...]:
    """What keeps a cache from answering for files that have changed."""
    return tuple((path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None for path in paths)


def carried_centres(chain: Chain, grid: Grid) -> np.ndarray:
    """Where the centre of each voxel arrives: (x, y, z, 3), read-only."""
    return _centres(chain, stamp(*chain_files(chain)), grid.shape, grid.affine.astype(float).tobytes())


@lru_cache(maxsize=2)
def _centres(chain: Chain, _: object, shape: tuple[int, int, int], affine: bytes) -> np.ndarray:
    grid = Grid(shape, np.frombuffer(affine).reshape(4, 4))
    centres = carry(chain, grid.to_world(np.indices(shape).reshape(3, -1).T)).astype(np.float32).reshape(*shape, 3)
    centres.flags.writeable = False
    return centres


def values_at(volume: np.ndarray, grid: Grid, points_mm: np.ndarray) -> np.ndarray:
    """The nearest voxel's value at each of (..., 3) points; 0 outside the grid and at NaN."""
    points = points_mm.reshape(-1, 3)
    values = np.zeros(len(points), volume.dtype)
    for start in range(0, len(points), _BLOCK_POINTS):
        ijk = np.floor(grid.to_voxels(points[start : start + _BLOCK_POINTS]) + 0.5001)
        inside = np.flatnonzero(((ijk >= 0) & (ijk < grid.shape)).all(axis=1))
        values[start + inside] = volume[tuple(ijk[inside].astype(np.intp).T)]
    return values.reshape(points_mm.shape[:-1])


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
    is_warp = step.link.path.suffix != ".mat" and of_target
    if is_warp and read_nifti_header(step.link.path).intent != fsl.CUBIC_COEFFICIENTS:
        image = step.link.path
    return volume_header(image)[1], image

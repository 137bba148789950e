"""An atlas on a run in another space: each voxel's centre is carried to the atlas, and takes what lies there."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bidsapp.images.geometry import Grid, Locations
from bidsapp.inputs.transform_graph import Chain, chain_files
from bidsapp.spatial.atlases.parcellation import Parcellation
from bidsapp.spatial.atlases.weights import Entries, Placed, columns_of, moments_of, sparse_weights, weight_maps
from bidsapp.spatial.transforms import chains
from bidsapp.spatial.transforms.kept import stamp

#: A warp with no inverse at more of the run's voxels than this is taken to be faulty.
_MOST_UNSETTLED = 0.05


def carried_on(
    content: Parcellation, chain: Chain, locations: Locations, path: Path | None = None
) -> tuple[Placed, list[str]]:
    """The parcels, whose moments are those in the atlas's own space, and notes on them."""
    grid = locations.grid
    assert grid is not None
    chains.check_placed(chain, content.grid, grid, path)
    affine, stamps = np.asarray(grid.affine, float).tobytes(), stamp(*chain_files(chain))
    (rows, flat, weights), full, moments, unsettled = _on_grid(content, chain, stamps, grid.shape, affine)
    column_of, notes = columns_of(locations), []
    if count := int((column_of[unsettled] >= 0).sum()):
        warp = next(step.link.path for step in chain if step.inverted and step.link.is_warp)
        if count > _MOST_UNSETTLED * len(locations):
            raise chains.not_inverted(warp, f"{count / len(locations):.0%} of the brain")
        notes.append(f"{warp.name} has no inverse at {count:,} of the run's voxels, which belong to no parcel.")
    return Placed(sparse_weights([(rows, column_of[flat], weights)], len(full), len(locations)), full, moments), notes


@functools.lru_cache(maxsize=4)
def _on_grid(
    content: Parcellation, chain: Chain, _: object, shape: tuple[int, int, int], affine: bytes
) -> tuple[Entries, np.ndarray, np.ndarray, np.ndarray]:
    """Entries by flat voxel number, full weights, moments, and the voxels that arrive nowhere."""
    grid, n_parcels = Grid(shape, np.frombuffer(affine).reshape(4, 4)), len(content.labels)
    centres, (low, high) = chains.carried_centres(chain, grid).reshape(-1, 3), _box_mm(content, grid)
    near = np.flatnonzero(((centres >= low) & (centres <= high)).all(axis=1))
    # What the field of view cuts off still counts in coverage.
    points = np.concatenate([centres[near], chains.centres_beyond(chain, grid, low, high)])
    found, full, moments = [], np.zeros(n_parcels), np.zeros((n_parcels, 4))
    for (rows, at, weights), own_moments in _entries(content, points, grid):
        full += np.bincount(rows, weights, n_parcels)
        moments += own_moments
        seen = at < len(near)
        found.append((rows[seen].astype(np.int16), near[at[seen]].astype(np.int32), weights[seen].astype(np.float32)))
    rows, flat, weights = map(np.concatenate, zip(*found, strict=True))
    return (rows, flat, weights), full, moments, np.flatnonzero(np.isnan(centres[:, 0]))


def _box_mm(content: Parcellation, run: Grid) -> tuple[np.ndarray, np.ndarray]:
    if content.spheres_mm is not None:
        centres, reach = content.spheres_mm[:, :3], content.spheres_mm[:, 3:] + _diagonal_mm(run)
        return (centres - reach).min(axis=0), (centres + reach).max(axis=0)
    grid = _grid_of(content)
    corners = grid.to_world(np.array(list(itertools.product(*((-0.51, size - 0.49) for size in grid.shape)))))
    return corners.min(axis=0), corners.max(axis=0)


def _grid_of(content: Parcellation) -> Grid:
    grid = content.dense_maps[1].grid if content.dense_maps else content.grid
    assert grid is not None
    return grid


def _diagonal_mm(grid: Grid) -> float:
    return float(np.linalg.norm(grid.voxel_mm))


def _entries(content: Parcellation, points: np.ndarray, run: Grid) -> Iterator[tuple[Entries, np.ndarray]]:
    """Entries by the points' numbers, each lot with the moments of its parcels."""
    n_parcels = len(content.labels)
    if content.spheres_mm is not None:
        order = np.argsort(points[:, 0], kind="stable")
        points, x_mm = points[order], points[order, 0]
        for row, (*centre, radius_mm) in enumerate(content.spheres_mm):
            reach = max(radius_mm, _diagonal_mm(run)) + 1e-3
            start, stop = x_mm.searchsorted(np.array([centre[0] - reach, centre[0] + reach], np.float32))
            slab = start + np.flatnonzero(np.abs(points[start:stop, 1] - centre[1]) <= reach)
            apart_mm = np.linalg.norm(points[slab] - centre, axis=1)
            # As in the run's own space, a sphere always holds the voxel at its centre.
            at = order[slab[apart_mm <= min(max(radius_mm + 1e-4, apart_mm.min(initial=reach)), reach)]]
            moments = moments_of(np.array([row]), np.array([centre]), np.ones(1), n_parcels)
            yield (np.full(len(at), row), at, np.ones(len(at))), moments
        return
    grid = _grid_of(content)
    at, voxels = chains.nearest_voxels(grid, points)
    if content.volume is not None:
        labels = content.volume.ravel("F")[voxels]
        moments = np.zeros((n_parcels, 4))
        for k in range(grid.shape[2]):  # plane by plane, as an atlas at 1 mm has millions of voxels
            i, j = np.nonzero(content.volume[:, :, k])
            xyz_mm = grid.to_world(np.column_stack([i, j, np.full(len(i), k)]))
            moments += moments_of(content.volume[i, j, k] - 1, xyz_mm, np.ones(len(i)), n_parcels)
        yield (labels[labels > 0] - 1, at[labels > 0], np.ones(np.count_nonzero(labels))), moments
    for row, (values, _) in enumerate(weight_maps(content)):
        weights, filled = (flat := values.ravel("F"))[voxels].astype(float), np.flatnonzero(flat)
        xyz_mm = grid.to_world(np.column_stack(np.unravel_index(filled, grid.shape, order="F")))
        moments = moments_of(np.full(len(filled), row), xyz_mm, flat[filled].astype(float), n_parcels)
        yield (np.full(np.count_nonzero(weights), row), at[weights > 0], weights[weights > 0]), moments

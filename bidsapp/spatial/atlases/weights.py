"""Parcel weights on the vertices and voxels of an image: by structure and vertex number, and by world coordinate."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.volumes import check_orientations, nearest, volume_frames
from bidsapp.limits import check_limit
from bidsapp.spatial.atlases.parcellation import Parcellation
from bidsapp.spatial.atlases.readers import checked_weights, cropped, spread
from bidsapp.spatial.templates import template_vertices

#: Each of these meshes begins with the vertices of the smaller ones.
_FSAVERAGE_SIZES = (642, 2562, 10_242, 40_962, 163_842)
#: Parcel positions, vertex numbers or n x 3 voxel indices, and weights.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Placed:
    """``weights`` is parcels x locations. The others also count voxels and hemispheres that the image lacks."""

    weights: csr_array
    full_weight: np.ndarray
    #: Parcels x 4: the weighted sums of x, y and z, and the weight that has coordinates.
    moments: np.ndarray


def on_vertices(content: Parcellation, locations: Locations, space: str, label: str) -> Placed:
    n_parcels = len(content.labels)
    meshes = {part.structure: (columns, part) for columns, part in locations if isinstance(part, Vertices)}
    found, full, moments = [], np.zeros(n_parcels), np.zeros((n_parcels, 4))
    for structure, mesh_size, (rows, vertices, weights) in _vertex_entries(content):
        if structure in meshes:
            columns, part = meshes[structure]
            nested = space.startswith("fsaverage") and {mesh_size, part.mesh_size} <= set(_FSAVERAGE_SIZES)
            if mesh_size != part.mesh_size and not (nested and mesh_size > part.mesh_size):
                raise DataError(
                    f"the atlas {label} is on a mesh of {mesh_size:,} vertices, but the run's has {part.mesh_size:,}",
                    "Give an atlas on the run's mesh (--atlas), or choose another --space or --file-format.",
                )
            mesh_size = part.mesh_size
            rows, vertices, weights = (array[vertices < mesh_size] for array in (rows, vertices, weights))
            column_of = np.full(mesh_size, -1)
            column_of[part.indices] = np.arange(columns.start, columns.stop)
            found.append((rows, column_of[vertices], weights))
            # CIFTI has no place for the medial wall. A parcel that reaches into it would be lost in every subject.
            full += np.bincount(rows, weights * (column_of[vertices] >= 0), n_parcels)
        else:
            full += np.bincount(rows, weights, n_parcels)
        coordinates = template_vertices(space, structure, mesh_size)
        if coordinates is not None:
            known = vertices < len(coordinates)
            moments += moments_of(rows[known], coordinates[vertices[known]], weights[known], n_parcels)
    return Placed(sparse_weights(found, n_parcels, len(locations)), full, moments)


def on_voxels(content: Parcellation, locations: Locations, label: str, path: Path | None = None) -> Placed:
    grid = locations.grid
    if grid is None or not any(isinstance(part, Voxels) for part in locations.parts):
        raise DataError(f"{label} has parcels in voxels, and this image has none", "Use an atlas of the cortex alone.")
    check_orientations(content.grid, grid, path)
    (rows, flat, weights), moments = _on_grid(content, grid.shape, np.asarray(grid.affine, float).tobytes())
    matrix = sparse_weights([(rows, columns_of(locations)[flat], weights)], len(moments), len(locations))
    return Placed(matrix, moments[:, 3], moments)


def columns_of(locations: Locations) -> np.ndarray:
    """By flat voxel number; -1 for a voxel that is not among the locations."""
    assert locations.grid is not None
    column_of = np.full(locations.grid.shape, -1, np.int32)
    for columns, part in locations:
        if isinstance(part, Voxels):
            column_of[tuple(part.indices.T)] = np.arange(columns.start, columns.stop)
    return column_of.ravel()


def on_structures(names: list[str], locations: Locations, label: str) -> Placed:
    """Each named structure of a CIFTI image as a parcel."""
    found, moments = [], np.zeros((len(names), 4))
    for columns, part in locations:
        if isinstance(part, Voxels) and part.structure in names and locations.grid is not None:
            rows, ones = np.full(len(part.indices), names.index(part.structure)), np.ones(len(part.indices))
            found.append((rows, np.arange(columns.start, columns.stop), ones))
            moments += moments_of(rows, locations.grid.to_world(part.indices), ones, len(names))
    if not found:
        raise DataError(f"this CIFTI image has none of the structures of {label}", "Use an atlas of the cortex alone.")
    return Placed(sparse_weights(found, len(names), len(locations)), moments[:, 3], moments)


def sparse_weights(found: list[Entries], n_parcels: int, n_locations: int) -> csr_array:
    """From parcel positions, columns (-1 where the image lacks the location) and weights."""
    if not found:
        return csr_array((n_parcels, n_locations))
    rows, columns, weights = map(np.concatenate, zip(*found, strict=True))
    inside = columns >= 0
    where = rows[inside].astype(np.int32), columns[inside].astype(np.int32)
    return csr_array((weights[inside].astype(float), where), shape=(n_parcels, n_locations))


def moments_of(rows: np.ndarray, xyz_mm: np.ndarray, weights: np.ndarray, n_parcels: int) -> np.ndarray:
    return np.column_stack([np.bincount(rows, weights * values, n_parcels) for values in (*xyz_mm.T, 1.0)])


def _vertex_entries(content: Parcellation) -> Iterator[tuple[str, int, Entries]]:
    for structure, labels in content.surfaces.items():
        vertices = np.flatnonzero(labels)
        yield structure, len(labels), (labels[vertices] - 1, vertices, np.ones(len(vertices)))
    if content.dense_maps is not None:
        values, locations = content.dense_maps
        for columns, part in locations:
            if isinstance(part, Vertices):
                rows, places = np.nonzero(values[:, columns])
                yield part.structure, part.mesh_size, (rows, part.indices[places], values[:, columns][rows, places])


@functools.lru_cache(maxsize=4)
def _on_grid(content: Parcellation, shape: tuple[int, int, int], affine: bytes) -> tuple[Entries, np.ndarray]:
    """Entries by flat voxel number. Runs differ in their masks but seldom in their grid, so this is kept."""
    grid, n_parcels = Grid(shape, np.frombuffer(affine).reshape(4, 4)), len(content.labels)
    found, moments = [], np.zeros((n_parcels, 4))
    for rows, ijk, weights in _voxel_entries(content, grid):
        moments += moments_of(rows, grid.to_world(ijk), weights, n_parcels)
        inside = ((ijk >= 0) & (ijk < shape)).all(axis=1)
        flat = np.ravel_multi_index(tuple(ijk[inside].T), shape)
        found.append((rows[inside].astype(np.int16), flat.astype(np.int32), weights[inside].astype(np.float32)))
    rows, flat, weights = map(np.concatenate, zip(*found, strict=True))
    return (rows, flat, weights), moments


def _voxel_entries(content: Parcellation, onto: Grid) -> Iterator[Entries]:
    """Voxel indices run on beyond the grid, so that what the field of view cuts off still counts in coverage."""
    if content.volume is not None and content.grid is not None:
        ijk, labels = _resampled(content.volume, content.grid, onto)
        yield labels - 1, ijk, np.ones(len(ijk))
    for row, (values, grid) in enumerate(weight_maps(content)):
        ijk, weights = _resampled(*cropped(values, grid), onto)
        yield np.full(len(ijk), row), ijk, weights.astype(float)
    for row, sphere in enumerate(() if content.spheres_mm is None else content.spheres_mm):
        ijk = _sphere(sphere[:3], sphere[3], onto)
        yield np.full(len(ijk), row), ijk, np.ones(len(ijk))


def weight_maps(content: Parcellation) -> Iterator[tuple[np.ndarray, Grid]]:
    if content.volume_maps is not None and content.grid is not None:
        for values in volume_frames(content.volume_maps.paths[0]):
            yield checked_weights(values, content.volume_maps), content.grid
    if content.dense_maps is not None:
        maps, locations = content.dense_maps
        for values in maps:
            volume = spread(values, locations)[1]
            if volume is not None and locations.grid is not None:
                yield volume, locations.grid


def _resampled(volume: np.ndarray, grid: Grid, onto: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The indices on ``onto``, however far outside it, whose nearest voxel of ``volume`` is not 0; and its values."""
    corners = np.array(list(itertools.product(*((-0.5, size - 0.5) for size in grid.shape))))
    reach = onto.to_voxels(grid.to_world(corners))
    # Rounding inwards, with a margin, gives an atlas that is already on the grid exactly its own box.
    low, high = np.ceil(reach.min(axis=0) - 0.01), np.floor(reach.max(axis=0) + 0.01)
    size = np.maximum(high - low + 1, 1)
    check_limit("locations in a frame", int(size.prod()))
    affine = onto.affine.astype(float)
    affine[:3, 3] = onto.to_world(low)
    values = nearest(volume, grid, Grid((int(size[0]), int(size[1]), int(size[2])), affine))
    where = np.nonzero(values)
    return np.column_stack(where) + low.astype(int), values[where]


def _sphere(centre_mm: np.ndarray, radius_mm: float, grid: Grid) -> np.ndarray:
    """Voxels whose centres lie within the radius, and always the one that holds the centre."""
    middle = np.rint(grid.to_voxels(centre_mm)).astype(int)
    reach = np.ceil(radius_mm * np.linalg.norm(np.linalg.inv(grid.affine[:3, :3]), axis=1)).astype(int) + 1
    check_limit("locations in a frame", int(np.prod(2.0 * reach + 1)))
    steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    distances_mm = np.linalg.norm(grid.to_world(middle + steps) - centre_mm, axis=1)
    return middle + steps[(distances_mm <= radius_mm + 1e-6) | ~steps.any(axis=1)]

"""Averaging autocorrelation over neighbouring locations, which steadies FILM's filters."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from bidsapp.cores import spread
from bidsapp.images.geometry import Vertices
from bidsapp.spatial.mesh import Mesh, geodesic_patches

_SURFACE_SIGMA_MM, _SURFACE_REACH_MM, _FILL_MM = 5, 15, 50
_FINE_EDGE_MM = 2
_VOLUME_SIGMA_MM, _VOLUME_REACH_MM = 4, 8
_VOXELS_A_BIN = 200
_PAIRS_AT_ONCE = 2**19


def pool_on_surface(runs: Sequence[np.ndarray], part: Vertices, mesh: Mesh) -> list[np.ndarray]:
    """Smooth each run's vertices x lags along the mesh. Rows of NaN stay so. Runs share the costly distances."""
    filled = [_filled(values, part, mesh) for values in runs]
    senders, together = _gathered(np.hstack(filled), mesh)
    sums = np.zeros_like(together)
    for sources, targets, weights in geodesic_patches(mesh, _SURFACE_REACH_MM, among=senders):
        weights.data[:] = np.exp(np.square(weights.data) * np.float32(-0.5 / _SURFACE_SIGMA_MM**2))
        sums[targets] += weights.T @ together[sources]
    pieces = np.split(sums[part.indices], np.cumsum([each.shape[1] for each in filled])[:-1], axis=1)
    return [
        np.divide(piece[:, :-1], piece[:, -1:], out=values.copy(), where=np.isfinite(values))
        for values, piece in zip(runs, pieces, strict=True)
    ]


def _gathered(values: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The vertices to measure distances from, and the values as those hold them.

    Distances take most of a fit's time. So where the mesh is much finer than the kernel, about one vertex in four
    sends for its neighbours too, each of which shares its values equally among the senders that it touches.
    """
    ring = mesh.neighbours
    if mesh.graph.multiply(ring).sum() > _FINE_EDGE_MM * ring.nnz:
        return np.arange(len(mesh), dtype=np.int32), values
    sends = np.ones(len(mesh), bool)
    for vertex, (start, stop) in enumerate(pairwise(ring.indptr.tolist())):
        if sends[vertex]:
            sends[ring.indices[start:stop]] = False
    touched = (ring + sparse.eye_array(len(mesh), dtype=bool)).multiply(sends).astype(np.float32).tocsr()
    return np.flatnonzero(sends).astype(np.int32), touched.T @ (values / touched.sum(axis=1)[:, None])


def _filled(values: np.ndarray, part: Vertices, mesh: Mesh) -> np.ndarray:
    """The whole mesh's values, and a last column of 1 where there are any. The medial wall takes the nearest."""
    from scipy.sparse.csgraph import dijkstra

    usable = np.isfinite(values[:, 0])
    known = part.indices[usable]
    result = np.zeros((len(mesh), values.shape[1] + 1), np.float32)
    result[known, :-1], result[known, -1] = values[usable], 1
    if 0 < len(known) < len(mesh):
        nearest = dijkstra(mesh.graph, indices=known, return_predecessors=True, limit=_FILL_MM, min_only=True)[2]
        result[nearest >= 0] = result[nearest[nearest >= 0]]
    return result


def pool_in_volume(values: np.ndarray, ijk: np.ndarray, voxel_mm: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Smooth voxels x lags among voxels that are near and of like brightness (SUSAN). Rows of NaN stay so."""
    usable = np.isfinite(values[:, 0])
    if not usable.any():
        return values
    reach = np.floor(_VOLUME_REACH_MM / voxel_mm + 1e-3).astype(int)
    places = ijk[usable] - ijk[usable].min(axis=0) + reach
    shape = places.max(axis=0) + reach + 1
    strides = np.array([1, shape[0], shape[0] * shape[1]])
    offsets = np.indices(2 * reach[::-1] + 1).reshape(3, -1).T[:, ::-1] - reach
    nearness = (-0.5 * np.square(offsets * voxel_mm / _VOLUME_SIGMA_MM).sum(axis=1)).astype(np.float32)
    flat, steps = places @ strides, offsets @ strides
    rows = np.full(int(shape.prod()), -1, np.int32)
    rows[flat] = np.arange(len(flat))
    level = (brightness[usable] / _brightness_scale(brightness[usable])).astype(np.float32)
    counted = np.column_stack([values[usable], np.ones(len(flat))]).astype(np.float32)

    def pooled(chunk: slice) -> np.ndarray:
        near = rows[flat[chunk, None] + steps]
        present = near >= 0
        # Capped, as float32 slows down a great deal on numbers too small to matter.
        exponents = np.maximum(nearness - np.square(level[near] - level[chunk, None]), -50)
        starts = np.r_[0, np.cumsum(present.sum(axis=1))].astype(np.int32)
        weights = sparse.csr_array((np.exp(exponents[present]), near[present], starts), shape=(len(near), len(flat)))
        sums = weights @ counted
        return sums[:, :-1] / sums[:, -1:]

    step = max(_PAIRS_AT_ONCE // len(steps), 1)
    result = values.copy()
    result[usable] = np.vstack(list(spread(pooled, (slice(at, at + step) for at in range(0, len(flat), step)))))
    return result


def _brightness_scale(brightness: np.ndarray) -> float:
    """A third of the spread above the mode; infinite, so that brightness does not count, if there is none."""
    counts, edges = np.histogram(brightness.astype(np.float64), max(len(brightness) // _VOXELS_A_BIN, 1))
    mode = edges[counts.argmax() : counts.argmax() + 2].mean()
    return float(np.sqrt(np.square(brightness[brightness > mode] - mode).sum() / len(brightness)) / 3) or np.inf

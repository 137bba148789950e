"""Triangle meshes: vertex areas, neighbours, and distances along the surface."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bidsapp.cores import spread
from bidsapp.spatial.shortest_paths import Links

#: Distances come as a dense row per source, so they are measured from patches of about this many sources.
_PATCH_VERTICES = 256


class Patch(NamedTuple):
    """A sparse sources x targets matrix, and the vertices that its rows and columns stand for."""

    sources: np.ndarray
    targets: np.ndarray
    values: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Mesh:
    """``coordinates`` is vertices x 3 in mm, and ``triangles`` holds three vertex numbers a row."""

    coordinates: np.ndarray
    triangles: np.ndarray

    def __len__(self) -> int:
        return len(self.coordinates)

    @cached_property
    def areas_mm2(self) -> np.ndarray:
        """A third of the area of the triangles at each vertex."""
        a, b, c = self.coordinates.astype(np.float64)[self.triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.triangles.ravel(), np.repeat(thirds, 3), len(self))

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """Vertices x vertices, True where an edge joins two."""
        start, end = self.triangles.ravel(), np.roll(self.triangles, -1, axis=1).ravel()
        start, end = start[start != end], end[start != end]
        joined = sparse.csr_array((np.ones(len(start), bool), (start, end)), shape=(len(self), len(self)))
        return joined + joined.T

    @cached_property
    def graph(self) -> sparse.csr_array:
        """Lengths in mm of the edges, and of the straight ways across each two triangles that share an edge."""
        xyz = self.coordinates.astype(np.float64)
        start, end = sparse.triu(self.neighbours).nonzero()
        left, right, across_mm = _crossings(xyz, self.triangles)
        lengths = np.concatenate([_lengths((xyz.take(start, axis=0) - xyz.take(end, axis=0)).T), across_mm])
        start, end = np.concatenate([start, np.minimum(left, right)]), np.concatenate([end, np.maximum(left, right)])
        # Around a vertex of three or four triangles two links join the same pair, and SciPy would add them up.
        pairs = start.astype(np.int64) * len(self) + end
        order = np.argsort(pairs, kind="stable")
        firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
        # A length of 0 would be taken for no link.
        shortest = np.maximum(np.minimum.reduceat(lengths[order], firsts), 1e-12)
        ends = tuple(each[order[firsts]].astype(np.int32) for each in (start, end))
        one_way = sparse.csr_array((shortest, ends), shape=(len(self), len(self)))
        return one_way + one_way.T


def geodesic_patches(
    mesh: Mesh, radius_mm: float, *, at_least_neighbours: bool = False, among: np.ndarray | None = None
) -> Iterator[Patch]:
    """Distances in mm to all within the radius, a compact group of sources at a time. A source's own is a stored 0.

    With ``at_least_neighbours``, a vertex with fewer others in reach than it has mesh neighbours gets those instead,
    as in Workbench. The count is each vertex's own: twelve vertices of a standard mesh have five.
    With ``among``, only those vertices are sources.
    """
    axes, links, ring = np.ascontiguousarray(mesh.coordinates.T, np.float64), Links(mesh.graph), mesh.neighbours
    n_neighbours, limits_mm = np.diff(ring.indptr), np.full(len(mesh), float(radius_mm))
    if at_least_neighbours:  # those that may stand in lie no further off than the longest edge
        edges = mesh.graph.multiply(ring).tocoo()
        np.maximum.at(limits_mm, edges.row, edges.data + 1e-9)

    def patch(group: tuple[np.ndarray, np.ndarray]) -> Patch:
        sources, near = group
        distances = links.distances(sources, near, limits_mm[sources].max())
        reached = distances <= radius_mm
        at, row_starts = np.flatnonzero(reached), np.arange(len(sources) + 1) * len(near)
        counts = np.diff(np.searchsorted(at, row_starts))
        if at_least_neighbours and len(few := np.flatnonzero(counts <= n_neighbours[sources])):
            reached[few] = ring[sources[few]][:, near].toarray() | (sources[few, None] == near)
            at = np.flatnonzero(reached)
        used = reached.any(axis=0)
        columns = (np.cumsum(used, dtype=np.int32) - 1).take(at - at // len(near) * len(near))
        values = distances.take(at).astype(np.float32), columns, np.searchsorted(at, row_starts).astype(np.int32)
        return Patch(sources, near[used], sparse.csr_array(values, shape=(len(sources), used.sum())))

    every = np.arange(len(mesh), dtype=np.int32)
    return spread(patch, _compact_groups(axes, every if among is None else among, every, limits_mm))


def _compact_groups(
    axes: np.ndarray, vertices: np.ndarray, near: np.ndarray, limits_mm: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Halve the vertices across their longest extent until each group is small. Each comes with all it may reach."""
    points, others = axes.take(vertices, axis=1), axes.take(near, axis=1)
    low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
    # No path is shorter than the straight line, so those within the limit stay near the group's bounding box.
    outside = others - others.clip(low, high)
    near = near[np.einsum("ij,ij->j", outside, outside) <= (limits_mm[vertices].max() + 1e-6) ** 2]
    if len(vertices) <= _PATCH_VERTICES:
        yield np.sort(vertices), near
        return
    for half in np.array_split(vertices[np.argsort(points[(high - low).argmax()], kind="stable")], 2):
        yield from _compact_groups(axes, half, near, limits_mm)


def _crossings(xyz: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices across each inner edge and their distance when unfolded flat, where that line cuts the edge."""
    start, end = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    low, high, opposite = np.minimum(start, end), np.maximum(start, end), np.roll(triangles, -2, axis=1).ravel()
    edges = high.astype(np.int64) * len(xyz) + low
    order = np.argsort(edges, kind="stable")
    shared = np.flatnonzero(np.diff(edges[order]) == 0)
    first, axes = order[shared], np.ascontiguousarray(xyz.T)
    left, right, origin = opposite[first], opposite[order[shared + 1]], axes.take(low[first], axis=1)
    edge = axes.take(high[first], axis=1) - origin
    length = _lengths(edge)
    with np.errstate(invalid="ignore", divide="ignore"):
        direction = (edge / length)[:, None]
        offsets = axes.take([left, right], axis=1) - origin[:, None]
        along = (offsets * direction).sum(axis=0)
        height = _lengths(offsets - along * direction)
        cut = along[0] + (along[1] - along[0]) * height[0] / height.sum(axis=0)
    crosses = (cut > 0) & (cut < length) & (left != right)
    return left[crosses], right[crosses], np.hypot(along[1] - along[0], height.sum(axis=0))[crosses]


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """Of vectors whose first axis is x, y, z."""
    x, y, z = vectors
    return np.sqrt(x * x + y * y + z * z)

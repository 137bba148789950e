"""Triangle meshes: vertex areas, neighbours, and distances along the surface."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

#: Dijkstra's algorithm returns a dense row per source, so it is run on patches of about this many sources.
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
        start, end = self.neighbours.nonzero()
        left, right, across_mm = _crossings(xyz, self.triangles)
        lengths = np.concatenate([np.linalg.norm(xyz[start] - xyz[end], axis=1), across_mm, across_mm])
        start, end = np.concatenate([start, left, right]), np.concatenate([end, right, left])
        # Around a vertex of three or four triangles two links join the same pair, and SciPy would add them up.
        order = np.argsort(lengths, kind="stable")
        shortest = order[np.unique((start.astype(np.int64) * len(self) + end)[order], return_index=True)[1]]
        # A length of 0 would be taken for no link.
        links = np.maximum(lengths[shortest], 1e-12), (start[shortest].astype(np.int32), end[shortest].astype(np.int32))
        return sparse.csr_array(links, shape=(len(self), len(self)))


def geodesic_patches(
    mesh: Mesh, radius_mm: float, *, at_least_neighbours: bool = False, among: np.ndarray | None = None
) -> Iterator[Patch]:
    """Distances in mm to all within the radius, a compact group of sources at a time. A source's own is a stored 0.

    With ``at_least_neighbours``, a vertex with fewer others in reach than it has mesh neighbours gets those instead,
    as in Workbench. The count is each vertex's own: twelve vertices of a standard mesh have five.
    With ``among``, only those vertices are sources.
    """
    from scipy.sparse.csgraph import dijkstra

    axes = np.ascontiguousarray(mesh.coordinates.T, np.float64)
    for sources in _compact_groups(axes, np.arange(len(mesh), dtype=np.int32) if among is None else among):
        # The neighbours that may stand in lie no further off than the longest edge.
        edges_mm = mesh.graph[sources].multiply(mesh.neighbours[sources]).data if at_least_neighbours else []
        limit_mm = max(radius_mm, float(np.max(edges_mm, initial=0)) + 1e-9)
        # No path is shorter than the straight line, so those within the limit stay near the sources' bounding box.
        box = axes[:, sources]
        outside = np.maximum(box.min(axis=1, keepdims=True) - axes, axes - box.max(axis=1, keepdims=True)).clip(0)
        near = np.flatnonzero(np.einsum("ij,ij->j", outside, outside) <= (limit_mm + 1e-6) ** 2).astype(np.int32)
        distances = dijkstra(mesh.graph[near][:, near], indices=np.searchsorted(near, sources), limit=limit_mm)
        reached = distances <= radius_mm
        n_neighbours = mesh.neighbours.indptr[sources + 1] - mesh.neighbours.indptr[sources]
        if at_least_neighbours and len(few := np.flatnonzero(reached.sum(axis=1) <= n_neighbours)):
            reached[few] = mesh.neighbours[sources[few]][:, near].toarray() | (sources[few, None] == near)
        used = reached.any(axis=0)
        at = np.flatnonzero(reached)
        columns = (np.cumsum(used, dtype=np.int32) - 1)[at % len(near)]
        starts = np.searchsorted(at, np.arange(len(sources) + 1) * len(near)).astype(np.int32)
        values = distances.ravel()[at].astype(np.float32)
        yield Patch(sources, near[used], sparse.csr_array((values, columns, starts), shape=(len(sources), used.sum())))


def _compact_groups(axes: np.ndarray, vertices: np.ndarray) -> Iterator[np.ndarray]:
    """Halve the vertices across their longest extent until each group is small."""
    if len(vertices) <= _PATCH_VERTICES:
        yield np.sort(vertices)
        return
    points = axes[:, vertices]
    order = np.argsort(points[np.ptp(points, axis=1).argmax()], kind="stable")
    for half in np.array_split(vertices[order], 2):
        yield from _compact_groups(axes, half)


def _crossings(xyz: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices across each inner edge and their distance when unfolded flat, where that line cuts the edge."""
    ends = np.sort([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()], axis=0)
    opposite = np.roll(triangles, -2, axis=1).ravel()
    order = np.lexsort(ends)
    shared = np.flatnonzero((ends[:, order[1:]] == ends[:, order[:-1]]).all(axis=0))
    left, right = opposite[order[shared]], opposite[order[shared + 1]]
    origin, end = xyz[ends[:, order[shared]]]
    length = np.linalg.norm(end - origin, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        direction = (end - origin) / length[:, None]
        offsets = xyz[[left, right]] - origin
        along = (offsets * direction).sum(axis=2)
        height = np.linalg.norm(offsets - along[..., None] * direction, axis=2)
        cut = along[0] + (along[1] - along[0]) * height[0] / height.sum(axis=0)
    crosses = (cut > 0) & (cut < length) & (left != right)
    return left[crosses], right[crosses], np.hypot(along[1] - along[0], height.sum(axis=0))[crosses]

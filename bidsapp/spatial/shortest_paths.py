"""Lengths of the shortest paths along a graph's links, from many sources at once and up to a limit."""

import numpy as np
from scipy import sparse

#: Standard meshes have 12 links at a vertex. A subject's own may have 30 at some, and a table of them is mostly empty.
_MOST_LINKS = 16


class Links:
    """Gives the very numbers of SciPy's ``dijkstra``, which on a standard mesh is slower and keeps to one core."""

    def __init__(self, graph: sparse.csr_array) -> None:
        self._graph, counts = graph, np.diff(graph.indptr)
        self._is_regular = 0 < counts.max() <= _MOST_LINKS
        if self._is_regular:
            held = np.arange(counts.max()) < counts[:, None]
            self._ends, self._lengths = np.zeros(held.shape, np.int32), np.full(held.shape, np.inf)
            self._ends[held], self._lengths[held] = graph.indices, graph.data
            self._stride = 1.2 * float(graph.data.mean())

    def distances(self, sources: np.ndarray, near: np.ndarray, limit: float) -> np.ndarray:
        """Sources x ``near``, which is sorted and holds them and every path. What is out of reach is over the limit."""
        starts, n_near = np.searchsorted(near, sources), len(near)
        if not self._is_regular:
            from scipy.sparse.csgraph import dijkstra

            return np.asarray(dijkstra(self._graph[near][:, near], indices=starts, limit=limit))
        place = np.full(len(self._ends), -1)
        place[near] = np.arange(n_near)
        ends = place.take(self._ends[near])
        # A link that leaves ``near`` becomes one from a vertex to itself, which shortens nothing.
        hops, lengths = np.where(ends < 0, 0, ends - np.arange(n_near)[:, None]), self._lengths[near]
        # A cell is a pair of a source and a vertex. One waits while it has news for its neighbours.
        found = np.full(len(sources) * n_near, np.nextafter(limit, np.inf))
        waiting, turn = np.arange(len(sources)) * n_near + starts, np.empty(len(found), np.int32)
        found[waiting], last_useful = 0, limit - lengths.min() + 1e-9
        while len(waiting):
            # The nearest go first, a link's length at a time, so that hardly any is bettered after its turn.
            so_far = found.take(waiting)
            is_due = so_far <= so_far.min() + self._stride
            cells = waiting.compress(is_due)
            vertices = cells - cells // n_near * n_near
            reached, offered = hops.take(vertices, axis=0), lengths.take(vertices, axis=0)
            reached += cells[:, None]
            offered += so_far.compress(is_due)[:, None]
            better = np.flatnonzero(offered < found.take(reached, mode="wrap"))  # "wrap" skips the bounds check
            reached, offered = reached.take(better), offered.take(better)
            np.minimum.at(found, reached, offered)
            waiting = np.concatenate([waiting.compress(~is_due), reached.compress(offered <= last_useful)])
            turn[waiting] = order = np.arange(len(waiting), dtype=np.int32)
            waiting = waiting.compress(turn.take(waiting) == order)  # each cell once
        return found.reshape(len(sources), n_near)

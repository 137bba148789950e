"""A geodesic Gaussian kernel, weighted by vertex area as Connectome Workbench's is."""

import pickle
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse

from bidsapp.cores import spread
from bidsapp.images.geometry import Vertices
from bidsapp.images.store import Scratch
from bidsapp.spatial.mesh import Mesh, Patch, geodesic_patches

_REACH_SIGMAS = 3
#: 10 mm on a 32k mesh fits. On a native mesh it takes nearly a gigabyte, and the rest waits in a scratch file.
HELD_BYTES = 96 * 2**20
#: For this many frames, a patch that is this full is multiplied faster with its zeros written out.
_DENSE_FRAMES, _DENSE_SHARE = 16, 0.1


class MeshKernel:
    """What some vertices of a mesh send to those near them, in patches. ``senders`` is int32 bytes, to be a key."""

    def __init__(self, mesh: Mesh, senders: bytes, sigma_mm: float, scratch_dir: Path | None = None) -> None:
        self._held: list[Patch] = []
        self._scratch: Scratch | None = None
        self._offsets = [0]
        # The floor lets a vertex whose triangles have no area keep its own value.
        areas, n_bytes = np.maximum(mesh.areas_mm2, 1e-12), 0
        among = np.unique(np.frombuffer(senders, np.int32))
        for patch in geodesic_patches(mesh, _REACH_SIGMAS * sigma_mm, at_least_neighbours=True, among=among):
            sources, targets, values = patch
            weights = areas[targets].take(values.indices)
            weights *= np.exp(-0.5 * (values.data / sigma_mm) ** 2)
            totals = np.add.reduceat(weights, values.indptr[:-1])
            values.data[:] = weights * np.repeat(areas[sources] / totals, np.diff(values.indptr))
            n_bytes += values.data.nbytes + values.indices.nbytes
            if n_bytes <= HELD_BYTES:
                self._held.append(patch)
                continue
            remedy = "Name a folder with more room in --work-dir."
            self._scratch = self._scratch or Scratch(scratch_dir, "for the smoothing kernel", remedy)
            pickled = pickle.dumps(patch)
            self._scratch.write(self._offsets[-1], pickled)
            self._offsets.append(self._offsets[-1] + len(pickled))

    def __iter__(self) -> Iterator[Patch]:
        yield from self._held
        if self._scratch is not None:
            yield from (pickle.loads(self._scratch.read(at, end - at).data) for at, end in pairwise(self._offsets))


class SurfaceKernel:
    """A mesh's kernel among some of its vertices. Paths still run through the others, such as the medial wall."""

    def __init__(self, kernel: Iterable[Patch], part: Vertices) -> None:
        self._kernel, self._vertices, self.size = kernel, part.indices, part.mesh_size

    def spread(self, x: np.ndarray) -> np.ndarray:
        """What each location receives, for locations x frames."""
        sent = np.zeros((self.size, x.shape[1]), x.dtype)
        sent[self._vertices] = x
        received = np.zeros_like(sent)
        for sources, targets, values in self._kernel:
            is_dense = x.shape[1] >= _DENSE_FRAMES and values.nnz >= _DENSE_SHARE * len(sources) * len(targets)
            received[targets] += (values.toarray() if is_dense else values).T @ sent[sources]
        return received[self._vertices]

    def fold(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Rows of weights on what is received, as weights on what is sent."""
        on_mesh = sparse.csr_array(
            (weights.data, self._vertices[weights.indices], weights.indptr), shape=(weights.shape[0], self.size)
        ).T.tocsr()
        folded = spread(lambda patch: (patch.sources, patch.values @ on_mesh[patch.targets]), self._kernel)
        order, rows = zip(*folded, strict=True)
        row_of, senders = np.empty(self.size, int), np.concatenate(order)
        row_of[senders] = np.arange(len(senders))
        return sparse.vstack(rows, format="csr")[row_of[self._vertices]].T.tocsr()

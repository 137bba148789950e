"""A geodesic Gaussian kernel, weighted by vertex area as Connectome Workbench's is."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from bidsapp.errors import WriteError
from bidsapp.images.geometry import Vertices
from bidsapp.spatial.mesh import Mesh, Patch, geodesic_patches

_REACH_SIGMAS = 3
#: 10 mm on a 32k mesh fits. On a native mesh it takes nearly a gigabyte, and the rest waits in a scratch file.
HELD_BYTES = 96 * 2**20


class MeshKernel:
    """What each vertex of a mesh sends to those near it, in patches."""

    def __init__(self, mesh: Mesh, sigma_mm: float, scratch_dir: Path | None = None) -> None:
        self._held: list[Patch] = []
        self._spilled: list[tuple[int, int]] = []
        self._file: IO[bytes] | None = None
        # The floor lets a vertex whose triangles have no area keep its own value.
        areas, n_bytes = np.maximum(mesh.areas_mm2, 1e-12), 0
        for patch in geodesic_patches(mesh, _REACH_SIGMAS * sigma_mm, at_least_neighbours=True):
            sources, targets, values = patch
            weights = np.exp(-0.5 * (values.data / sigma_mm) ** 2) * areas[targets][values.indices]
            totals = np.add.reduceat(weights, values.indptr[:-1])
            values.data[:] = weights * np.repeat(areas[sources] / totals, np.diff(values.indptr))
            n_bytes += values.data.nbytes + values.indices.nbytes
            if n_bytes <= HELD_BYTES:
                self._held.append(patch)
            else:
                self._spill(patch, scratch_dir)

    def __iter__(self) -> Iterator[Patch]:
        yield from self._held
        for size, offset in self._spilled:
            assert self._file is not None
            yield pickle.loads(os.pread(self._file.fileno(), size, offset))

    def _spill(self, patch: Patch, scratch_dir: Path | None) -> None:
        try:
            if self._file is None:
                if scratch_dir is not None:
                    scratch_dir.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=scratch_dir)  # noqa: SIM115 - lives as long as the kernel
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            pickle.dump(patch, self._file)
            self._file.flush()
            self._spilled.append((self._file.tell() - offset, offset))
        except OSError as error:
            raise WriteError(
                f"the smoothing kernel could not be written to a scratch file ({error.strerror})",
                "Name a folder with more room in --work-dir.",
                scratch_dir or tempfile.gettempdir(),
            ) from None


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
            received[targets] += values.T @ sent[sources]
        return received[self._vertices]

    def fold(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Rows of weights on what is received, as weights on what is sent."""
        on_mesh = sparse.csr_array(
            (weights.data, self._vertices[weights.indices], weights.indptr), shape=(weights.shape[0], self.size)
        ).T.tocsr()
        order, rows = zip(
            *((sources, values @ on_mesh[targets]) for sources, targets, values in self._kernel), strict=True
        )
        return sparse.vstack(rows, format="csr")[np.argsort(np.concatenate(order))[self._vertices]].T.tocsr()

"""A Gaussian kernel among voxels, as one small matrix for each axis."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse


def axis_weights(length: int, sigma_voxels: float, radius_voxels: int, *, repeat_edges: bool) -> np.ndarray:
    """Receivers x senders along one axis of a grid. Beyond its ends lies nothing, or the end voxel over again."""
    offsets = np.arange(-radius_voxels, radius_voxels + 1)
    taps = np.exp(-0.5 * (offsets / sigma_voxels) ** 2)
    matrix, receivers = np.zeros((length, length)), np.arange(length)
    for offset, tap in zip(offsets, taps / taps.sum(), strict=True):
        senders = np.clip(receivers + offset, 0, length - 1)
        matrix[receivers, senders] += tap * (repeat_edges | (senders == receivers + offset))
    # Products of smaller weights are subnormal in float32, which is slow, and they change no digit.
    return np.where(matrix < 1e-10, 0, matrix)


class VolumeKernel:
    """A separable kernel among some voxels (n x 3 indices). It works inside their bounding box."""

    def __init__(self, voxels: np.ndarray, axes: Sequence[np.ndarray]) -> None:
        low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
        self._axes = [matrix[a:b, a:b] for matrix, a, b in zip(axes, low, high, strict=True)]
        self._voxels = voxels - low
        self._shape = tuple(int(length) for length in high - low)
        self._flat = np.ravel_multi_index(tuple(self._voxels.T), self._shape)
        self.size = int(np.prod(self._shape))

    def spread(self, x: np.ndarray) -> np.ndarray:
        """What each location receives, for locations x frames."""
        box = np.zeros((self.size, x.shape[1]), x.dtype)
        box[self._flat] = x
        return self._spread_in(box).reshape(self.size, -1).take(self._flat, axis=0)

    def _spread_in(self, box: np.ndarray) -> np.ndarray:
        return _along_axes(box, [matrix.astype(box.dtype) for matrix in self._axes])

    def fold(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Rows of weights on what is received, as weights on what is sent. Each row costs only its own bounding box."""
        columns = np.full(self._shape, -1, np.int32)
        columns.ravel()[self._flat] = np.arange(len(self._flat))
        data, indices, counts = [np.empty(0)], [np.empty(0, np.int32)], np.zeros(weights.shape[0] + 1, np.int64)
        for row in np.flatnonzero(np.diff(weights.indptr)):
            entries = slice(*weights.indptr[row : row + 2])
            voxels = self._voxels[weights.indices[entries]]
            low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
            box = np.zeros(high - low)
            box[tuple((voxels - low).T)] = weights.data[entries]
            rows = [matrix[a:b] for matrix, a, b in zip(self._axes, low, high, strict=True)]
            reach = tuple(slice(at[0], at[-1] + 1) for at in (np.flatnonzero(part.any(axis=0)) for part in rows))
            sent = _along_axes(box, [part[:, senders].T for part, senders in zip(rows, reach, strict=True)]).ravel()
            senders = columns[reach].ravel()
            used = (senders >= 0) & (sent != 0)
            data.append(sent[used])
            indices.append(senders[used])
            counts[row + 1] = used.sum()
        return sparse.csr_array((np.concatenate(data), np.concatenate(indices), counts.cumsum()), shape=weights.shape)


class TouchingVoxels(VolumeKernel):
    """Sums over each voxel and the 26 around it, which adding shifted copies gives faster than the matrices do."""

    def __init__(self, voxels: np.ndarray, shape: Sequence[int]) -> None:
        super().__init__(voxels, [np.tri(n, k=1) - np.tri(n, k=-2) for n in shape])

    def _spread_in(self, box: np.ndarray) -> np.ndarray:
        sums, done = np.empty_like(box), 1
        for length in self._shape:
            box, sums = box.reshape(done, length, -1), sums.reshape(done, length, -1)
            sums[:, 0] = box[:, 0]
            np.add(box[:, 1:], box[:, :-1], out=sums[:, 1:])
            sums[:, :-1] += box[:, 1:]
            box, sums, done = sums, box, done * length
        return box


def _along_axes(box: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiply the three leading axes of a C-ordered box, each by its matrix."""
    done = 1
    for matrix in matrices:
        box = box.reshape(done, matrix.shape[1], -1)
        box = box[..., 0] @ matrix.T if box.shape[2] == 1 else matrix @ box
        done *= len(matrix)
    return box

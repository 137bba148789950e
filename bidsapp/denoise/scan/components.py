"""The principal components of a mask's series, from their Gram matrix: frames x frames, the sum of their products."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsapp.denoise.numerics.lanczos import NEGLIGIBLE, leading_eigenvectors
from bidsapp.denoise.numerics.scaling import reciprocal
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.scan.scanner import Block, Measure
from bidsapp.images.series import BLOCK_VALUES
from bidsapp.images.store import ScratchRows

#: A longer run's matrices would not fit in a job's memory. Like the blocks, this does not depend on the machine.
_MATRIX_FRAMES = 1600
#: Series that go into a Gram matrix at once. With fewer, adding to the matrix costs more than the product.
_BATCH = 1500


class _Matrix:
    def __init__(self, n_frames: int) -> None:
        self.values = np.zeros((n_frames, n_frames))

    def add(self, series: np.ndarray) -> None:
        self.values += series.T @ series

    def centre(self, total: np.ndarray, count: int) -> None:
        self.values -= np.outer(total, total / count)


class _Factors:
    """A Gram matrix that is never formed: the series wait in a scratch file, and multiply whatever it would."""

    def __init__(self, n_frames: int, n_series: int, folder: Path | None) -> None:
        self.folder, self.n_frames, self.trace = folder, n_frames, 0.0
        self._series = ScratchRows(n_frames, np.float32, folder, "for CompCor", n_series)
        self._shift = np.zeros(n_frames)
        self.close = self._series.close

    def add(self, series: np.ndarray) -> None:
        self._series.append(series)
        self.trace += float(np.einsum("ij,ij->", series, series, dtype=np.float64))

    def centre(self, total: np.ndarray, count: int) -> None:
        self._shift = total / np.sqrt(count)
        self.trace -= float(self._shift @ self._shift)

    def times(self, rows: np.ndarray) -> np.ndarray:
        return self._series.projected(rows) - np.outer(rows @ self._shift, self._shift)


Products = _Matrix | _Factors


class Gram(Measure[Products]):
    """Of the series after ``chain``, less their means and their fit of ``drift`` (frames x k)."""

    def __init__(
        self,
        mask: np.ndarray,
        skip: int,
        chain: Chain,
        drift: np.ndarray,
        scratch_dir: Path | None,
        *,
        scale: bool,
        center_frames: bool = False,
    ) -> None:
        super().__init__(mask, skip, chain, drift.tobytes(), scale, center_frames)
        self._chain, self._scale, self._center_frames = chain, scale, center_frames
        self._n_series, self._folder = int(mask.sum()), scratch_dir
        self._drift = np.linalg.qr(np.column_stack([np.ones(len(drift)), drift]))[0].astype(np.float32)

    def start(self, n_frames: int, n_locations: int) -> None:
        self._count, self._sum, is_long = 0, np.zeros(n_frames), n_frames > _MATRIX_FRAMES
        self._gram: Products = _Factors(n_frames, self._n_series, self._folder) if is_long else _Matrix(n_frames)
        self._batch: list[np.ndarray] = []
        self._batch_size = BLOCK_VALUES // n_frames if is_long else _BATCH

    def share(self, block: Block) -> np.ndarray:
        x = block.centred
        if self._chain:
            x = block.after(self._chain)
            x = (x - x.mean(axis=0)).astype(np.float32)
        series = (x.T @ self._drift) @ self._drift.T
        np.subtract(x.T, series, out=series)
        if self._scale:
            series *= reciprocal(np.sqrt(np.vecdot(series, series))).astype(np.float32)[:, None]
        return series

    def add(self, share: np.ndarray) -> None:
        self._batch.append(share)
        if sum(map(len, self._batch)) >= self._batch_size:
            self._add_batch()

    def _add_batch(self) -> None:
        series, self._batch = np.vstack(self._batch), []
        self._count += len(series)
        if self._center_frames:
            self._sum += series.sum(axis=0, dtype=np.float64)
        self._gram.add(series)

    def result(self) -> Products:
        if self._batch:
            self._add_batch()
        if self._center_frames and self._count:
            self._gram.centre(self._sum, self._count)
        return self._gram


def leading_components(grams: Sequence[Products], count: str) -> tuple[np.ndarray, list[float | None]]:
    """Temporal components of some masks together (frames x k, largest entry positive), and their shares of variance.

    There are as many as ``5`` or ``upto5`` asks for, or at least as many as ``50%`` does, as far as they exist.
    """
    from scipy.linalg import eigh

    most = None if count.endswith("%") else int(count.removeprefix("upto"))
    if long := [gram for gram in grams if isinstance(gram, _Factors)]:
        n_frames, trace = long[0].n_frames, sum(gram.trace for gram in long)
        variances, vectors = leading_eigenvectors(
            lambda rows: np.sum([gram.times(rows) for gram in long], axis=0),
            ScratchRows(n_frames, np.float64, long[0].folder, "for CompCor"),
            most,
            np.inf if most else trace * int(count[:-1]) / 100,
        )
    else:
        matrix = np.asarray(sum(gram.values for gram in grams if isinstance(gram, _Matrix)))
        n_frames, trace = len(matrix), np.trace(matrix)
        wanted = (max(n_frames - (most or n_frames), 0), n_frames - 1)
        variances, vectors = eigh(matrix.T, subset_by_index=wanted, overwrite_a=True)
        real = np.flatnonzero(variances > NEGLIGIBLE * variances[-1])[::-1]
        variances, vectors = variances[real], vectors[:, real]
    for vector in vectors.T:
        vector *= np.sign(vector[np.abs(vector).argmax()])
    return vectors, [float(variance / trace) for variance in variances]

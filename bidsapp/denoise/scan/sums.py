"""Sums over an image: per location, per frame and per parcel."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.denoise.operations import Chain
from bidsapp.denoise.scan.scanner import Block, Measure, squared_changes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SAMPLE_SIZE = 600
#: Beyond 2,500 frames the sample has fewer locations, down to a hundred.
_SAMPLE_VALUES = 1_500_000
_RAW = Chain()
_Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Levels:
    """Per location: whether it is finite and varies, and then its mean and SD (n - 1)."""

    covered: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class LocationLevels(Measure[Levels]):
    def __init__(self, skip: int) -> None:
        super().__init__(None, skip)

    def start(self, n_frames: int, n_locations: int) -> None:
        self._levels = Levels(np.zeros(n_locations, bool), np.zeros(n_locations), np.zeros(n_locations))

    def share(self, block: Block) -> _Arrays:
        return block.columns, block.mean, block.sd

    def add(self, share: _Arrays) -> None:
        columns, mean, sd = share
        self._levels.covered[columns], self._levels.mean[columns], self._levels.sd[columns] = True, mean, sd

    def result(self) -> Levels:
        return self._levels


@dataclass(frozen=True, eq=False)
class Moments:
    """Per frame, over ``count`` locations. DVARS is 0 in the first frame; the SD has divisor ``count``."""

    count: int
    mean: np.ndarray
    dvars: np.ndarray
    sd: np.ndarray


class FrameMoments(Measure[Moments]):
    """The mean of each frame after ``chain``; with ``spread``, also its DVARS and (after a chain) spatial SD."""

    def __init__(self, mask: np.ndarray | None, skip: int, chain: Chain = _RAW, *, spread: bool = False) -> None:
        super().__init__(mask, skip, chain, spread)
        self._chain, self._spread = chain, spread

    def start(self, n_frames: int, n_locations: int) -> None:
        self._sums = np.zeros((4, n_frames))

    def share(self, block: Block) -> np.ndarray:
        x = block.after(self._chain) if self._chain else block.centred
        count, total, squares, changes = sums = np.zeros(self._sums.shape)
        count[:] = x.shape[1]
        total[:] = x.sum(axis=1, dtype=np.float64) if self._chain else block.frame_sums()
        if self._spread and self._chain:
            squares[:], changes[1:] = np.einsum("ij,ij->i", x, x), squared_changes(x)
        elif self._spread:
            changes[1:] = block.changes
        return sums

    def add(self, share: np.ndarray) -> None:
        self._sums += share

    def result(self) -> Moments:
        count = int(self._sums[0, 0])
        mean, squares, changes = self._sums[1:] / (count or np.nan)
        return Moments(count, mean, np.sqrt(changes), np.sqrt(np.maximum(squares - mean**2, 0)))


class WeightedSums(Measure[np.ndarray]):
    """Frames x parcels of weighted sums after ``chain``. ``name`` tells these weights from all others."""

    def __init__(self, name: Hashable, weights: "csr_array", mask: np.ndarray, skip: int, chain: Chain = _RAW) -> None:
        super().__init__(mask, skip, name, chain)
        self._weights, self._chain = weights, chain

    def start(self, n_frames: int, n_locations: int) -> None:
        self._by_location = self._weights.tocsc()
        self._sums = np.zeros((self._weights.shape[0], n_frames))

    def share(self, block: Block) -> _Arrays:
        weights = self._by_location[:, block.columns]
        if not weights.nnz:
            return np.empty(0, int), self._sums[:0]
        # A block touches few parcels, and only their rows are worth making.
        touched, rows = np.unique(weights.indices, return_inverse=True)
        few = type(weights)((weights.data, rows, weights.indptr), shape=(len(touched), len(block.columns)))
        return touched, few @ block.after(self._chain).T

    def add(self, share: _Arrays) -> None:
        touched, sums = share
        self._sums[touched] += sums

    def result(self) -> np.ndarray:
        del self._by_location
        return np.ascontiguousarray(self._sums.T)


class Sample(Measure[tuple[np.ndarray, np.ndarray]]):
    """The columns and series of evenly spaced locations of a mask."""

    def __init__(self, mask: np.ndarray, skip: int, n_frames: int) -> None:
        inside = np.flatnonzero(mask)
        size = min(max(_SAMPLE_VALUES // n_frames, 100), SAMPLE_SIZE, len(inside))
        chosen = np.zeros(len(mask), bool)
        chosen[inside[np.linspace(0, len(inside) - 1, size).astype(int)]] = True
        super().__init__(chosen, skip)

    def start(self, n_frames: int, n_locations: int) -> None:
        self._columns, self._series = [np.empty(0, int)], [np.empty((n_frames, 0), np.float32)]

    def share(self, block: Block) -> _Arrays:
        return block.columns, block.values.astype(np.float32)

    def add(self, share: _Arrays) -> None:
        self._columns.append(share[0])
        self._series.append(share[1])

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate(self._columns), np.concatenate(self._series, axis=1)

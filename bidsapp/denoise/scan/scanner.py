"""Passes over an image. Whatever has been asked for by the time one answer is needed is gathered in one pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from bidsapp.denoise.operations import Chain
from bidsapp.images.series import Series

T = TypeVar("T")
#: NumPy sorts a shorter series faster than it selects two of its ranks.
SELECTING_FRAMES = 500


def squared_changes(x: np.ndarray) -> np.ndarray:
    """For each frame but the first, the sum over columns of the squared backward difference."""
    total = np.zeros(len(x))
    for start in range(0, x.shape[1], 128):  # a float32 sum of thousands of squares comes out 3e-5 too low
        # End to end, the series take one quick loop. What it gives for their first frames is dropped.
        series = x[:, start : start + 128].ravel("F")
        change = np.empty_like(series)
        change[0] = 0
        np.subtract(series[1:], series[:-1], out=change[1:])
        rows = change.reshape(-1, len(x))
        total += np.einsum("ij,ij->j", rows, rows)
    return total[1:]


class Block:
    """Whole series of some covered locations: ``centred + offset`` is frames x n, and ``columns`` says where."""

    def __init__(
        self, centred: np.ndarray, offset: np.ndarray, mean: np.ndarray, sd: np.ndarray, columns: np.ndarray
    ) -> None:
        self.centred, self.offset, self.mean, self.sd, self.columns = centred, offset, mean, sd, columns
        # Not cached_property: before Python 3.12 it holds one lock for all instances, and threads would queue.
        self._values: np.ndarray | None = None
        #: Whether ``_values`` was there from the start.
        self._is_widened = False
        self._quartered: np.ndarray | None = None
        self._changes: np.ndarray | None = None
        self._after: dict[Chain, np.ndarray] = {}

    @classmethod
    def of(cls, values: np.ndarray, columns: slice) -> "Block":
        """The locations of a block that are finite and not constant."""
        n_frames = len(values)
        with np.errstate(invalid="ignore", over="ignore"):
            # Where each series lies in one piece, one float64 copy serves the means, the frames' sums and the parcels.
            wide = values.astype(np.float64, order="F") if values.strides[0] == values.itemsize else None
            mean = values.mean(axis=0, dtype=np.float64) if wide is None else np.ones(n_frames) @ wide / n_frames
            offset = mean.astype(np.float32)
            centred = np.asfortranarray(values - offset)
            squares = np.vecdot(centred.T, centred.T)
            covered = np.isfinite(squares) & (squares > 0)
            sd = np.sqrt(np.maximum(squares - n_frames * (mean - offset) ** 2, 0) / max(n_frames - 1, 1))
        block = cls(centred, offset.astype(np.float64), mean, sd, np.arange(columns.start, columns.stop))
        block._values, block._is_widened = wide, wide is not None
        return block.take(covered)

    def take(self, chosen: np.ndarray) -> "Block":
        if chosen.all():
            return self
        return Block(
            self.centred.T[chosen].T, self.offset[chosen], self.mean[chosen], self.sd[chosen], self.columns[chosen]
        )

    @property
    def values(self) -> np.ndarray:
        """The series as they were read, in float64."""
        if self._values is None:
            self._values = self.centred.astype(np.float64)
            self._values += self.offset
        return self._values

    def frame_sums(self) -> np.ndarray:
        """The sum of each frame's values."""
        if self._is_widened:
            return self.values @ np.ones(len(self.columns))
        return self.centred.sum(axis=1, dtype=np.float64) + self.offset.sum()

    def near_quartile(self, rank: int) -> np.ndarray:
        """Each centred series' value of this rank, from 0, which is at most one away from a quartile's."""
        last = len(self.centred) - 1
        low, high = last // 4, 3 * last // 4
        is_sorted = len(self.centred) < SELECTING_FRAMES
        if self._quartered is None and is_sorted:
            self._quartered = np.sort(self.centred.T, axis=1)
        elif self._quartered is None:
            self._quartered = np.partition(self.centred.T, high, axis=1)
            self._quartered[:, :high].partition(low, axis=1)
        if is_sorted or rank in (low, high):
            return self._quartered[:, rank]
        if rank + 1 in (low, high):
            return self._quartered[:, : rank + 1].max(axis=1)
        assert rank - 1 in (low, high)
        return self._quartered[:, rank:].min(axis=1)

    @property
    def changes(self) -> np.ndarray:
        if self._changes is None:
            self._changes = squared_changes(self.centred)
        return self._changes

    def after(self, chain: Chain) -> np.ndarray:
        """The series after ``chain``. The latest result is kept, as several measures may want it."""
        if not chain:
            return self.values
        if chain not in self._after:
            self._after = {chain: chain.on_block(self.values, self.columns)}
        return self._after[chain]


class Measure(ABC, Generic[T]):
    """Something summed over the covered locations of ``mask`` (None is all), without the first ``skip`` frames."""

    def __init__(self, mask: np.ndarray | None, skip: int, *settings: Hashable) -> None:
        self.mask, self.skip = mask, skip
        self.mask_key = None if mask is None or mask.all() else np.packbits(mask).tobytes()
        self.key = (type(self), self.mask_key, skip, *settings)

    @abstractmethod
    def start(self, n_frames: int, n_locations: int) -> None: ...

    @abstractmethod
    def share(self, block: Block) -> Any:
        """What a block contributes. Several threads call this at once, so it changes nothing."""

    @abstractmethod
    def add(self, share: Any) -> None:
        """Called for the blocks in their order, so that the sums do not depend on the number of threads."""

    @abstractmethod
    def result(self) -> T: ...


class Scanner:
    """Answers measures of one image, each once."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.passes = 0
        self._waiting: dict[Hashable, Measure[Any]] = {}
        self._results: dict[Hashable, Any] = {}

    def ask(self, measure: Measure[T]) -> Callable[[], T]:
        """Queue a measure. Calling what is returned gives its result, and scans the image if need be."""

        def answer() -> T:
            if measure.key not in self._results:
                self._waiting.setdefault(measure.key, measure)
                self._scan()
            result: T = self._results[measure.key]
            return result

        if measure.key not in self._results:
            self._waiting.setdefault(measure.key, measure)
        return answer

    def close(self) -> None:
        """Release the scratch files that results hold."""
        for result in self._results.values():
            if hasattr(result, "close"):
                result.close()

    def _scan(self) -> None:
        # If the pass fails, as a plug-in may make it, the others are measured again when they are next needed.
        measures, self._waiting = list(self._waiting.values()), {}
        for measure in measures:
            measure.start(self.series.n_frames - measure.skip, len(self.series.locations))
        for shares in self.series.map_blocks(partial(_shares, measures)):
            for measure, share in shares:
                measure.add(share)
        self.passes += 1
        self._results.update((measure.key, measure.result()) for measure in measures)


def _shares(measures: list[Measure[Any]], columns: slice, values: np.ndarray) -> list[tuple[Measure[Any], Any]]:
    shares = []
    blocks: dict[tuple[int, bytes | None], Block] = {}
    for measure in sorted(measures, key=lambda measure: measure.skip):
        if measure.mask is not None and not measure.mask[columns].any():
            continue
        if (whole := (measure.skip, None)) not in blocks:
            blocks.clear()  # the next copies take their memory, which is still in the processor's cache
            blocks[whole] = Block.of(values[measure.skip :], columns)
        key = (measure.skip, measure.mask_key)
        if key not in blocks and measure.mask is not None:
            blocks[key] = blocks[whole].take(measure.mask[blocks[whole].columns])
        if len(blocks[key].columns):
            shares.append((measure, measure.share(blocks[key])))
    return shares

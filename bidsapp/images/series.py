"""What every reader of a BOLD image returns, and the memory it may use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from bidsapp.cores import spread
from bidsapp.images.geometry import Locations

T = TypeVar("T")

#: A block of this many values stays in the processor's cache while several sums are taken of it. It does not depend
#: on the machine or the budget, so sums are always taken in the same order and give the same digits.
BLOCK_VALUES = 2**20


@dataclass(frozen=True)
class Budget:
    """An image that must be held whole stays in memory up to ``store_mb``, else in a file in ``scratch_dir``."""

    store_mb: float = 320
    scratch_dir: Path | None = None


class Series(ABC):
    """A frames x locations image that is read a block of whole series at a time, as often as needed."""

    locations: Locations
    n_frames: int

    @abstractmethod
    def read(self, columns: slice) -> np.ndarray:
        """Frames x columns, as float32 in either memory order. Threads may read at once; none may write to it."""

    def close(self) -> None:  # noqa: B027 - a series that holds nothing has nothing to release
        """Release memory and scratch files."""

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for columns in block_slices(len(self.locations), self.n_frames):
            yield columns, self.read(columns)

    def map_blocks(self, function: Callable[[slice, np.ndarray], T]) -> Iterator[T]:
        """``function(columns, values)`` of each block in order, read and computed on the job's spare cores."""
        slices = list(block_slices(len(self.locations), self.n_frames))
        # The first read may inflate a whole file, and must stay where Ctrl-C reaches it.
        for columns in slices[:1]:
            yield function(columns, self.read(columns))
        yield from spread(lambda columns: function(columns, self.read(columns)), slices[1:])


def block_slices(n_locations: int, n_frames: int) -> Iterator[slice]:
    width = max(BLOCK_VALUES // max(n_frames, 1), 64)
    for start in range(0, n_locations, width):
        yield slice(start, min(start + width, n_locations))

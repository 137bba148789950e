"""A whole image that can be written and read both by frames and by locations."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bidsapp.cores import spread
from bidsapp.errors import WriteError
from bidsapp.images.geometry import Locations
from bidsapp.images.series import Budget, Series, block_slices

#: Values in the batches of frames that are moved at once. Smaller batches make many small reads and writes.
_BATCH_VALUES = 2**22
_ITEM_BYTES = 4
_MAKE_ROOM = "Free some space, choose another folder with --work-dir, or raise --mem-mb so that none is needed."


def frame_slices(n_locations: int, n_frames: int) -> Iterator[slice]:
    step = max(_BATCH_VALUES // max(n_locations, 1), 1)
    for start in range(0, n_frames, step):
        yield slice(start, min(start + step, n_frames))


class Store(Series):
    """Float32 values, 0 until written, in memory if the budget allows and else in a scratch file that has no name.

    Either way they lie as one frames x columns panel after another, cut as ``Series.blocks`` cuts. A block is then
    contiguous, and so is each panel's share of a batch of frames. Threads may read at once, or write different
    panels or frames.
    """

    def __init__(self, locations: Locations, n_frames: int, budget: Budget) -> None:
        self.locations = locations
        self.n_frames = n_frames
        self._n_locations = len(locations)
        self._panels = list(block_slices(self._n_locations, n_frames))
        n_bytes = n_frames * self._n_locations * _ITEM_BYTES
        self._scratch = None
        if n_bytes > budget.store_mb * 2**20:
            self._scratch = Scratch(budget.scratch_dir, f"of {n_bytes / 2**20:,.0f} MB", _MAKE_ROOM, n_bytes)
        self._memory = np.zeros(0 if self._scratch else n_bytes // _ITEM_BYTES, np.float32)

    def read(self, columns: slice) -> np.ndarray:
        pieces = [self._get(panel, 0, self.n_frames)[:, within] for panel, within, _ in self._overlaps(columns)]
        if len(pieces) == 1:
            return pieces[0]
        return np.hstack(pieces) if pieces else np.empty((self.n_frames, 0), np.float32)

    def write(self, columns: slice, block: np.ndarray) -> None:
        """Set frames x columns."""
        for panel, within, given in self._overlaps(columns):
            values = block[:, given]
            if within.stop - within.start < panel.stop - panel.start:
                values = self._get(panel, 0, self.n_frames).copy()
                values[:, within] = block[:, given]
            self._put(panel, 0, values)

    def read_frames(self, frames: slice) -> np.ndarray:
        """Frames x all locations. ``frame_slices`` gives batches of a good size."""
        start, stop, _ = frames.indices(self.n_frames)
        values = np.empty((stop - start, self._n_locations), np.float32)
        for panel in self._panels:
            values[:, panel] = self._get(panel, start, stop)
        return values

    def write_frames(self, frames: slice, values: np.ndarray) -> None:
        """Set frames x all locations."""
        start, stop, _ = frames.indices(self.n_frames)
        if values.shape != (stop - start, self._n_locations):
            raise ValueError(f"{values.shape} values do not fit {stop - start} frames of {self._n_locations} locations")
        for panel in self._panels:
            self._put(panel, start, values[:, panel])

    def close(self) -> None:
        self._memory = np.zeros(0, np.float32)
        if self._scratch is not None:
            self._scratch.close()

    def _overlaps(self, columns: slice) -> Iterator[tuple[slice, slice, slice]]:
        """Each panel that ``columns`` touch, and the overlap counted from the panel's start and from theirs."""
        start, stop, _ = columns.indices(self._n_locations)
        if stop <= start:
            return
        width = self._panels[0].stop
        for panel in self._panels[start // width : (stop - 1) // width + 1]:
            low, high = max(start, panel.start), min(stop, panel.stop)
            yield panel, slice(low - panel.start, high - panel.start), slice(low - start, high - start)

    def _get(self, panel: slice, start: int, stop: int) -> np.ndarray:
        width = panel.stop - panel.start
        at, count = panel.start * self.n_frames + start * width, (stop - start) * width
        if self._scratch is None:
            values = self._memory[at : at + count]
            values.flags.writeable = False
        else:
            values = self._scratch.read(at * _ITEM_BYTES, count * _ITEM_BYTES).view(np.float32)
        return values.reshape(stop - start, width)

    def _put(self, panel: slice, start: int, values: np.ndarray) -> None:
        at = panel.start * self.n_frames + start * (panel.stop - panel.start)
        if self._scratch is None:
            self._memory[at : at + values.size].reshape(values.shape)[:] = values
        else:
            self._scratch.write(at * _ITEM_BYTES, np.ascontiguousarray(values, np.float32).ravel().view(np.uint8).data)


class Scratch:
    """Bytes in a file that is unlinked from the start, so that even a killed process leaves nothing behind."""

    def __init__(self, folder: Path | None, what: str, remedy: str, n_bytes: int = 0) -> None:
        self._folder, self._what, self._remedy = folder, what, remedy
        with self._explained():
            self._folder = folder = folder or Path(tempfile.gettempdir())
            folder.mkdir(parents=True, exist_ok=True)
            free = shutil.disk_usage(folder).free
            if 0 < free < n_bytes:  # some network file systems always report 0
                raise OSError(f"only {free / 2**20:,.0f} MB are free")
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115 - lives as long as this object
            self.close = weakref.finalize(self, self._file.close)
            self._file.truncate(n_bytes)

    def read(self, at: int, n_bytes: int) -> np.ndarray:
        data = np.empty(n_bytes, np.uint8)
        with self._explained():
            if n_bytes and os.preadv(self._file.fileno(), [data.data], at) < n_bytes:
                raise OSError("it was cut short")
        return data

    def write(self, at: int, data: bytes | memoryview) -> None:
        with self._explained():
            while data:
                written = os.pwrite(self._file.fileno(), data, at)
                data, at = data[written:], at + written

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"a scratch file {self._what} cannot be kept here ({error.strerror or error})"
            raise WriteError(cause, self._remedy, self._folder) from None


class ScratchRows:
    """A matrix in a scratch file. It grows by rows, and is read a block at a time for each product."""

    def __init__(self, width: int, dtype: type, folder: Path | None, what: str, n_expected: int = 0) -> None:
        self.width, self._dtype, self._n_rows = width, dtype, 0
        self._row_bytes = width * np.dtype(dtype).itemsize
        remedy = "Free some space, or choose another folder with --work-dir."
        self._scratch = Scratch(folder, what, remedy, n_expected * self._row_bytes)
        self.close = self._scratch.close

    def __len__(self) -> int:
        return self._n_rows

    def append(self, rows: np.ndarray) -> None:
        data = np.ascontiguousarray(rows, self._dtype).ravel().view(np.uint8).data
        self._scratch.write(self._n_rows * self._row_bytes, data)
        self._n_rows += len(rows)

    def projected(self, rows: np.ndarray) -> np.ndarray:
        """``rows @ matrix.T @ matrix``, summed in float64."""
        columns: np.ndarray = np.ascontiguousarray(rows.T, self._dtype)
        total = np.zeros(rows.shape)

        def share(part: slice) -> np.ndarray:
            block = self._read(part)
            return (block @ columns).T @ block

        for each in spread(share, self._parts()):
            total += each
        return total

    def combined(self, weights: np.ndarray) -> np.ndarray:
        """``matrix.T @ weights``."""
        total = np.zeros((self.width, weights.shape[1]))
        for part in self._parts():
            block, own = self._read(part), np.ascontiguousarray(weights[part])
            for some in block_slices(self.width, weights.shape[1]):
                total[some] += block[:, some].T @ own
        return total

    def _parts(self) -> Iterator[slice]:
        return block_slices(self._n_rows, self.width)

    def _read(self, part: slice) -> np.ndarray:
        data = self._scratch.read(part.start * self._row_bytes, (part.stop - part.start) * self._row_bytes)
        return data.view(self._dtype).reshape(-1, self.width)

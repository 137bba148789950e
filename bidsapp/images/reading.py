"""Opening a BOLD image of any format as a series."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Generator
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError, WriteError
from bidsapp.images.cifti import CiftiHeader, CiftiSeries
from bidsapp.images.files import cut_off, open_image
from bidsapp.images.geometry import Format, Locations, Vertices
from bidsapp.images.gifti import gifti_frames
from bidsapp.images.header import dtseries_header, gifti_headers
from bidsapp.images.quick_gzip import is_plain_gzip
from bidsapp.images.series import Budget, Series
from bidsapp.images.store import Scratch, Store, frame_slices
from bidsapp.images.volumes import stored_frames, volume_header
from bidsapp.images.zips import split_at_zip

Frames = Generator[np.ndarray, None, None]
_PIECE_BYTES = 2**22
#: A larger image is as quick through a scratch file, and so takes the budget's memory only where none can be made.
_IN_MEMORY_MB = 100


def open_series(paths: tuple[Path, ...], format: Format, budget: Budget, mask: np.ndarray | None = None) -> Series:
    """Read the header now and the data when they are first asked for.

    A volume keeps the voxels of ``mask`` (3D, on its own grid), or all of them. GIFTI ``paths`` are left, then right.
    """
    if format == "cifti":
        header = dtseries_header(paths[0])
        return _Unpacked(header, budget) if split_at_zip(paths[0]) else CiftiSeries(header)
    if format == "gifti":
        return _open_gifti(paths, budget)
    return _open_nifti(paths[0], budget, mask)


def _open_nifti(path: Path, budget: Budget, mask: np.ndarray | None) -> Series:
    header, grid, n_frames = volume_header(path)
    keep = np.ones(grid.shape, bool) if mask is None else np.asarray(mask, bool)
    if keep.shape != grid.shape:
        raise DataError(
            f"the image has {grid.shape} voxels and its mask has {keep.shape}",
            "Use the mask of the same space and resolution.",
            path,
        )
    voxels = np.flatnonzero(keep.T)

    def frames(*, quickly: bool = False) -> Frames:
        for chunk in stored_frames(header, quickly=quickly):
            yield from header.real_values(chunk.take(voxels, axis=1, mode="clip"))  # "clip" skips the bounds check

    quicker = partial(frames, quickly=True) if is_plain_gzip(header) else None
    return Gathered(Locations.in_mask(keep, grid), n_frames, budget, frames, quicker)


def _open_gifti(paths: tuple[Path, ...], budget: Budget) -> Series:
    sides = gifti_headers(paths)
    parts = tuple(
        Vertices(structure, side.n_vertices, np.arange(side.n_vertices, dtype=np.int32))
        for structure, side in zip(("CORTEX_LEFT", "CORTEX_RIGHT"), sides, strict=False)
    )

    def frames() -> Frames:
        each_side = [(frame for array in gifti_frames(side) for frame in array) for side in sides]
        for halves in zip(*each_side, strict=True):
            yield np.concatenate(halves)

    return Gathered(Locations("gifti", parts), sides[0].n_frames, budget, frames)


class _Unpacked(Series):
    """A CIFTI file in a zip. Blocks are read in any order, so its values go to a scratch file at the first read."""

    def __init__(self, header: CiftiHeader, budget: Budget) -> None:
        self.locations, self.n_frames = header.locations, header.n_rows
        self._nifti, self._folder = header.nifti, budget.scratch_dir
        self._series_bytes = self.n_frames * header.nifti.dtype.itemsize
        self._scratch: Scratch | None = None
        self._lock = threading.Lock()

    def read(self, columns: slice) -> np.ndarray:
        with self._lock:
            scratch = self._scratch = self._scratch or self._unpack()
        start, stop, _ = columns.indices(len(self.locations))
        raw = scratch.read(start * self._series_bytes, max(stop - start, 0) * self._series_bytes)
        stored = raw.view(self._nifti.dtype).reshape(-1, self.n_frames)
        return self._nifti.real_values(stored).astype(np.float32, copy=False).T

    def close(self) -> None:
        with self._lock:
            if self._scratch is not None:
                self._scratch.close()
            self._scratch = None

    def _unpack(self) -> Scratch:
        nifti, n_bytes = self._nifti, len(self.locations) * self._series_bytes
        remedy = "Free some space, or choose another folder with --work-dir."
        scratch = Scratch(self._folder, f"of {n_bytes / 2**20:,.0f} MB for {nifti.path.name}", remedy, n_bytes)
        try:
            with open_image(nifti.path) as file:
                file.seek(nifti.offset)
                for at in range(0, n_bytes, _PIECE_BYTES):
                    if len(piece := file.read(wanted := min(_PIECE_BYTES, n_bytes - at))) < wanted:
                        raise cut_off(nifti.path, "it became shorter while it was being read")
                    scratch.write(at, piece)
                file.seek(nifti.file_bytes)  # the checksum is tested only at the very end
        except BaseException:
            scratch.close()
            raise
        return scratch


class Gathered(Series):
    """An image that lies on disk frame by frame, and so goes through a store on its way to blocks.

    A ``quicker`` reader is tried first. If it finds fault, all that it gave is dropped and ``frames`` decides.
    """

    def __init__(
        self,
        locations: Locations,
        n_frames: int,
        budget: Budget,
        frames: Callable[[], Frames],
        quicker: Callable[[], Frames] | None = None,
    ) -> None:
        self.locations = locations
        self.n_frames = n_frames
        self._budget = budget
        self._frames, self._quicker = frames, quicker
        self._store: Store | None = None
        self._lock = threading.Lock()

    def read(self, columns: slice) -> np.ndarray:
        with self._lock:
            if self._store is None and self._quicker:
                with contextlib.suppress(DataError):
                    self._store = self._gather(self._quicker())
            if self._store is None:
                self._store = self._gather(self._frames())
            store = self._store
        return store.read(columns)

    def close(self) -> None:
        with self._lock:
            if self._store is not None:
                self._store.close()
            self._store = None

    def _new_store(self) -> Store:
        try:
            sparing = dataclasses.replace(self._budget, store_mb=min(self._budget.store_mb, _IN_MEMORY_MB))
            return Store(self.locations, self.n_frames, sparing)
        except WriteError:
            return Store(self.locations, self.n_frames, self._budget)

    def _gather(self, frames: Frames) -> Store:
        store = self._new_store()
        batches = list(frame_slices(len(self.locations), self.n_frames))
        buffer = np.empty((batches[0].stop, len(self.locations)), np.float32)
        try:
            for batch in batches:
                values = buffer[: batch.stop - batch.start]
                for row in values:
                    row[:] = next(frames)
                store.write_frames(batch, values)
            next(frames, None)  # a reader makes its last checks after its last frame
        except BaseException:
            store.close()
            raise
        finally:
            frames.close()
        return store

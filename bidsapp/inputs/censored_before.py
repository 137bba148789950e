"""Which frames of a denoised image were censored, as the program that made it has listed them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from bidsapp.errors import DataError, UsageError
from bidsapp.inputs.sidecars import read_sidecar
from bidsapp.inputs.stored import UNCHANGED, FrameTable, Stored, StoredMask
from bidsapp.limits import check_limit

if TYPE_CHECKING:  # --help lists the layouts, which make these, and must not wait for NumPy
    import numpy as np

DEFAULT_FD_LIMIT_MM = 0.2


@dataclass(frozen=True)
class Outliers(StoredMask):
    """A table with 1 for each censored frame. A second path is a sidecar that counts the table's dummy frames."""

    def kept(self, n_frames: int, fd_limit_mm: float) -> np.ndarray:
        import numpy as np

        listed = self._listed()
        if len(listed) == n_frames:
            return listed
        if listed.sum() == n_frames:
            return np.ones(n_frames, bool)
        n_dummy = sum(map(_dummy_frames, self.paths[1:]))
        if len(listed) - n_dummy == n_frames and not listed[:n_dummy].any():
            return listed[n_dummy:]
        cause = f"The table has {len(listed)} rows, {listed.sum()} of them kept, but the image has {n_frames} frames"
        raise DataError(cause, UNCHANGED, self.paths[0])

    def removed(self, n_frames: int) -> str:
        listed = self._listed()
        if len(listed) == n_frames:
            return ""
        has_gaps = listed.sum() == n_frames and not listed[listed.argmax() :][:n_frames].all()
        return self.GAPS if has_gaps else "its first or last frames were dropped"

    def _listed(self) -> np.ndarray:
        from bidsapp.inputs.text.decoding import read_text
        from bidsapp.inputs.text.tables import parse_table

        path, headings = self.paths[0], ("censored", "framewise_displacement")
        table = parse_table(read_text(path, "bytes of a table of frames"), path, expect=headings)
        if (column := table.find(*headings)) is None:
            raise DataError(f"The table has no column {' or '.join(headings)}", UNCHANGED, path)
        values = table.numbers(column)
        if (wrong := (values != 0) & (values != 1)).any():
            raise DataError(f"Line {table.lines[int(wrong.argmax())]} holds neither 0 nor 1", UNCHANGED, path)
        return values == 0


@dataclass(frozen=True)
class AfterDummyFrames(Stored):
    """A table of every input frame, for an image that lacks the dummy frames. The second path is its sidecar."""

    table: FrameTable

    def read(self, n_frames: int) -> dict[str, np.ndarray]:
        n_dummy = _dummy_frames(self.paths[1])
        return {name: values[n_dummy:] for name, values in self.table.read(n_frames + n_dummy).items()}


def _dummy_frames(sidecar: Path) -> int:
    count = read_sidecar(sidecar).get("DummyFrames")
    return count if type(count) is int and count > 0 else 0


@dataclass(frozen=True)
class MaskLadder(StoredMask):
    """A MAT file whose ``motion_data`` has a mask for each FD limit, over a task's joined runs. 1 is removed."""

    applies_fd_limit: ClassVar[bool] = True

    def kept(self, n_frames: int, fd_limit_mm: float) -> np.ndarray:
        import numpy as np

        from bidsapp.images.files import check_file, damaged

        path, wanted_mm = self.paths[0], fd_limit_mm or DEFAULT_FD_LIMIT_MM
        check_limit("bytes of a table of frames", check_file(path)[0], path)
        try:
            masks = {float(np.asarray(limit).item()): np.asarray(mask, float).ravel() for limit, mask in _rungs(path)}
        except Exception as error:  # the readers let errors of zlib, struct and NumPy through
            raise damaged(path, f"it is not a whole MAT file of masks in motion_data ({error!r:.100})") from None
        mask = next((mask for limit_mm, mask in masks.items() if abs(limit_mm - wanted_mm) < 1e-6), None)
        if mask is None:
            cause = f"The file has no mask for an FD limit of {wanted_mm:g} mm"
            raise UsageError(cause, "Give --fd-thresh in steps of 0.01, up to 0.5.", path)
        if len(mask) != n_frames:
            raise DataError(f"The masks have {len(mask)} frames, but the image has {n_frames}", UNCHANGED, path)
        if not np.isin(mask, (0, 1)).all():
            raise DataError("The mask holds other values than 0 and 1", UNCHANGED, path)
        return np.asarray(mask == 0)

    def removed(self, n_frames: int) -> str:
        return "it joins the task's runs"

    def words(self, fd_limit_mm: float) -> str:
        return f"{super().words(fd_limit_mm)} at {fd_limit_mm or DEFAULT_FD_LIMIT_MM:g} mm (--fd-thresh)"


def _rungs(path: Path) -> Iterator[tuple[Any, Any]]:
    import numpy as np
    from scipy.io import loadmat

    try:
        cells = loadmat(path, variable_names=["motion_data"], simplify_cells=True)["motion_data"]
    except NotImplementedError:  # MATLAB's version 7.3, which is HDF5
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            for cell in (file[reference] for reference in np.ravel(file["motion_data"])):
                check_limit("frames", cell["frame_removal"].size + cell["FD_threshold"].size - 1, path)
                yield cell["FD_threshold"][()], cell["frame_removal"][()]
    else:
        yield from ((cell["FD_threshold"], cell["frame_removal"]) for cell in np.ravel(cells))

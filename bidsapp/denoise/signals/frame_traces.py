"""Frame-wise measures of a run, as one recipe defines them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bidsapp.denoise.numerics.fir import fir_bandstop
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.sums import FrameMoments
from bidsapp.denoise.schema.options import RecipeOptions
from bidsapp.denoise.signals import dvars
from bidsapp.denoise.signals.motion import MeasuredMotion, is_plain, measure_motion
from bidsapp.denoise.wording import Departure
from bidsapp.errors import DataError

_TRACE_FILTER_ORDER = 40


class Traces:
    """Each has a value for every frame after the dummy frames. Substitutions are appended to ``notes``."""

    def __init__(self, data: RunData, recipe: RecipeOptions, inside: np.ndarray, notes: list[str]) -> None:
        self._data, self._recipe, self._inside, self._notes = data, recipe, inside, notes
        self._skip = data.n_dummy(recipe)
        self._used: dict[str, np.ndarray] = {}
        has_own_dvars = recipe.censor.dvars_kind != "raw" or recipe.censor.dvars or recipe.censor.dvars_ratio
        self._dvars = self._ask_dvars() if has_own_dvars else None

    @cached_property
    def motion(self) -> MeasuredMotion:
        """Of every input frame, unless the recipe restarts motion after the dummy frames."""
        options = self._recipe.motion
        measured = measure_motion(self._data.motion, options, self._data.run.tr_s, self._skip * options.restart)
        self._notes += measured.notes
        return measured

    def __call__(self, name: str) -> np.ndarray:
        """``fd``, ``rms``, ``std_dvars`` or ``dvars``."""
        if name not in self._used:
            values = {"fd": self._fd, "rms": self._rms, "std_dvars": self._standard_dvars, "dvars": self._own_dvars}
            self._used[name] = values[name]()[self._skip - self._data.run.n_frames :]
        return self._used[name]

    def to_write(self) -> dict[str, np.ndarray]:
        """Those that censoring used and those that the recipe only records, by their column names."""
        options = self._recipe.motion
        if not is_plain(options):
            self("fd")
        if self._dvars:
            self("dvars")
        traces = {f"{name}_censoring": values for name, values in self._used.items()}
        if options.filter != "none" or options.fd_lowpass_hz:
            traces["fd_filtered"] = self("fd")
        if band := self._recipe.output.trace_bandstop_hz:
            tr_s = self._data.run.tr_s
            if len(self("fd")) <= 3 * _TRACE_FILTER_ORDER or band[1] >= 0.5 / tr_s:
                self._notes.append("The band-stopped traces were not written: the run is too short or its TR too long.")
            else:
                for name in ("fd", "dvars") if self._dvars else ("fd",):
                    stopped = fir_bandstop(self(name)[:, None], band[0], band[1], tr_s, _TRACE_FILTER_ORDER)
                    traces[f"{name}_bandstopped"] = stopped[:, 0]
        return traces

    def _column(self, name: str) -> np.ndarray:
        values = self._data.columns[name].copy()
        values[0] = np.nan_to_num(values[0])
        require_values(values[self._skip :], name, self._data, self._skip)
        return values

    def _fd(self) -> np.ndarray:
        table = self._data.table
        if is_plain(self._recipe.motion) and table is not None and "framewise_displacement" in table.columns:
            return self._column("framewise_displacement")
        return self.motion.fd_mm

    def _rms(self) -> np.ndarray:
        rms_mm = self._data.motion.rms_mm
        if rms_mm is None:
            raise DataError(
                "the recipe censors on RMS motion, which this run lacks",
                "It needs the column rmsd (fMRIPrep 20.1 or later) or Movement_RelativeRMS.txt; or censor on fd.",
                self._data.confounds_path,
            )
        require_values(rms_mm[self._skip :], "rmsd", self._data, self._skip)
        return rms_mm

    def _standard_dvars(self) -> np.ndarray:
        if "std_dvars" not in self._data.columns:
            raise DataError(
                "the recipe censors on the column std_dvars, which is missing",
                "Choose a recipe that does not, such as gsr, or pass --dvars-thresh 0.",
                self._data.confounds_path,
            )
        return self._column("std_dvars")

    def _ask_dvars(self) -> Callable[[], np.ndarray]:
        options, image, mask = self._recipe.censor, self._data.image, self._inside
        if options.dvars_kind == "raw":
            moments = image.scanner.ask(FrameMoments(mask, self._skip, spread=True))
            return lambda: moments().dvars
        if options.dvars_kind == "percent":
            return image.scanner.ask(dvars.PercentDvars(mask, self._skip))
        if volume := self._data.volume(self._recipe):
            image, mask = volume, volume.field
        else:
            self._notes.append(
                Departure("DVARS was measured on the surface data, substituted for a volume that this run lacks.")
            )
        if options.dvars_kind == "relative":
            return image.scanner.ask(dvars.RelativeDvars(mask, self._skip))
        return image.scanner.ask(dvars.IntensityDvars(mask, self._skip, options.bright_floor))

    def _own_dvars(self) -> np.ndarray:
        assert self._dvars is not None
        values, options = self._dvars(), self._recipe.censor
        if np.isfinite(values).all():
            return values
        if options.dvars_kind == "intensity":
            raise DataError(
                f"no voxel stays at or over {options.bright_floor:g}, so DVARS in percent of intensity has no mask",
                "This method presumes raw scanner intensities. Lower bright_floor under [censor].",
            )
        raise DataError("DVARS cannot be measured, as no location varies", "Check this run's preprocessing.")


def require_values(values: np.ndarray, name: str, data: RunData, first_row: int, path: object = None) -> None:
    """Refuse a column that is used and has gaps. ``first_row`` is the input frame of its first value, from 0."""
    gaps = np.flatnonzero(~np.isfinite(values))
    if len(gaps):
        raise DataError(
            f"column '{name}' is n/a in {len(gaps)} of {len(values)} rows, first in row {gaps[0] + first_row + 1}",
            "Mend that column, or choose a recipe that does not use it.",
            str(path or data.confounds_path),
        )

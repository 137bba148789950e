"""Frame-wise measures of a run, as one recipe defines them."""

import contextlib
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics.fir import fir_bandstop
from bidsapp.denoise.run_data import Context, RunData
from bidsapp.denoise.scan.sums import FrameMoments
from bidsapp.denoise.schema.options import (
    MOTION_AXES,
    STORED,
    CensorOptions,
    MotionOptions,
    RecipeOptions,
    regressor_group,
)
from bidsapp.denoise.signals import dvars
from bidsapp.denoise.signals.computed_confounds import INTENSITY_DVARS
from bidsapp.denoise.signals.motion import (
    MeasuredMotion,
    backward_difference,
    changes_all_measures,
    is_plain,
    measure_motion,
    radius_behind,
)
from bidsapp.denoise.wording import Departure
from bidsapp.errors import DataError
from bidsapp.inputs.run import Run

_TRACE_FILTER_ORDER = 40
_FD = "framewise_displacement"
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")


def motion_method(run: Run, recipe: RecipeOptions) -> dict[str, str]:
    """Parts of a run's method: the supplied measures of motion that the recipe uses, and has measured again."""
    terms = (term for step in recipe.steps for term in step.terms if regressor_group(term, recipe) == "confounds")
    used = [*(term.source.lower() for term in terms), *["rmsd"] * bool(recipe.censor.rms)]
    names = {name for name in _outdated_columns(recipe.motion) if any(fnmatchcase(name, each) for each in used)}
    if recipe.motion.fd_from == "parameters" and is_plain(recipe.motion):
        # A table that cannot be read refuses the run later.
        with contextlib.suppress(DataError), RunData(run, [recipe], Context()) as data:
            names |= {_FD} if data.fd_is_foreign else set()
    return {"measure of motion": f"its own {', '.join(sorted(names))}"} if names else {}


def _outdated_columns(options: MotionOptions) -> list[str]:
    """The confounds columns that do not hold under these options."""
    changed = (options.filter != "none" and options.filter_regressors) or options.zero_axes
    parameters = [axis + ending for axis in MOTION_AXES for ending in _EXPANSIONS] if changed else []
    return [_FD, "rmsd", *parameters] if changes_all_measures(options) else []


class Traces:
    """Each has a value for every frame after the dummy frames. Substitutions are appended to ``notes``."""

    def __init__(self, data: RunData, recipe: RecipeOptions, inside: np.ndarray, notes: list[str]) -> None:
        self._data, self._recipe, self._inside, self._notes = data, recipe, inside, notes
        self._skip = data.n_dummy(recipe)
        self._used: dict[str, np.ndarray] = {}
        is_recorded = recipe.censor.dvars_kind != "raw" and not data.run.lacks_mean
        has_own_dvars = is_recorded or recipe.censor.dvars or recipe.censor.dvars_ratio
        is_replaced = recipe.censor.keep == STORED and data.run.scrubbed
        self._dvars = self._ask_dvars() if has_own_dvars and not is_replaced else None

    @cached_property
    def motion(self) -> MeasuredMotion:
        """Of every input frame, unless the recipe restarts motion after the dummy frames."""
        options = self._data.motion_options(self._recipe)
        measured = measure_motion(self._data.motion, options, self._data.run.tr_s, self._skip * options.restart)
        self._notes += measured.notes
        if self._recipe.motion.radius_mm == "auto":
            self._notes.append(f"The head's radius, from the brain mask's volume, is {options.radius_mm:.2f} mm.")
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
        if self._has_own_fd:
            self("fd")
        self._name_foreign_fd()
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

    def columns(self, names: list[str]) -> Mapping[str, np.ndarray]:
        """These confounds columns, those of motion as the recipe measures it."""
        columns, options = {name: self._data.columns[name] for name in names}, self._recipe.motion
        outdated = _outdated_columns(options) or [_FD] * (is_plain(options) and self._has_own_fd)
        if outdated := [name for name in names if name in outdated]:
            own = {_FD: self.motion.fd_mm, "rmsd": self.motion.rms_mm}
            for axis, values in zip(MOTION_AXES, self.motion.parameters.T, strict=True):
                change = backward_difference(values)
                own.update(
                    zip((axis + each for each in _EXPANSIONS), (values, change, values**2, change**2), strict=True)
                )
            for name in outdated:
                values = np.pad(own[name], (len(columns[name]) - len(own[name]), 0))
                columns[name] = np.r_[np.nan if np.isnan(columns[name][0]) else values[0], values[1:]]
            self._notes.append(f"Computed again from motion as the recipe measures it: {', '.join(outdated)}.")
        if changes_all_measures(options) and any(name.startswith("motion_outlier") for name in names):
            self._notes.append(
                "The motion_outlier columns are fMRIPrep's: no motion filter or head radius reaches them."
            )
        return columns

    @property
    def rms_mm(self) -> np.ndarray | None:
        """As the recipe measures it, after the dummy frames; None if unknown."""
        motion = self.motion if changes_all_measures(self._recipe.motion) else self._data.motion_if_any
        rms_mm = motion.rms_mm if motion else None
        return None if rms_mm is None else rms_mm[self._skip - self._data.run.n_frames :]

    @property
    def _has_own_fd(self) -> bool:
        options = self._recipe.motion
        if _FD in self._data.stored:  # To restart only sets the first value to 0, which a stored FD allows.
            options = replace(options, restart=False)
        return not is_plain(options) or (options.fd_from == "parameters" and self._data.fd_is_foreign)

    def _name_foreign_fd(self) -> None:
        data = self._data
        radius = radius_behind(data.plain_fd_mm, data.motion.parameters) if data.fd_is_foreign else None
        if radius and _FD not in data.stored:
            censors = "fd" in self._used and not self._has_own_fd
            self._notes.append(
                f"The confounds' FD is for a head radius of {radius:.0f} mm, not 50, and so is mean_fd."
                + " Frames are censored by that FD; --head-radius has it computed again." * censors
            )

    def _column(self, name: str) -> np.ndarray:
        values = self._data.columns[name].copy()
        values[0] = np.nan_to_num(values[0])
        require_values(values[self._skip :], name, self._data, self._skip)
        return values

    def _fd(self) -> np.ndarray:
        if self._has_own_fd or self._data.supplied_fd_mm is None:
            return self.motion.fd_mm
        if _FD in self._data.stored:
            return self._stored(_FD, self._skip * self._recipe.motion.restart)
        return self._column(_FD)

    def _stored(self, name: str, first: int) -> np.ndarray:
        """A stored column that looks back a frame, from frame ``first`` on and as if the run began there."""
        values = np.r_[0.0, self._data.stored[name][first + 1 :]]
        require_values(values[self._skip - first :], name, self._data, self._skip)
        return values

    def _rms(self) -> np.ndarray:
        if self._recipe.motion.fd_lowpass_hz:
            self._notes.append("RMS motion is not low-pass filtered: motion.fd_lowpass_hz acts on FD alone.")
        if changes_all_measures(self._recipe.motion):
            note = "RMS motion was computed from the motion parameters, to follow the recipe's filter and head radius."
            self._notes.append(Departure(note))
            return self.motion.rms_mm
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

    def _listed_dvars(self) -> np.ndarray:
        if "dvars" not in self._data.columns:
            remedy = "Supply confounds that have it, or choose another censor.dvars_kind."
            raise DataError(
                "the recipe censors on the column dvars, which is missing", remedy, self._data.confounds_path
            )
        return self._column("dvars")[self._skip :]

    def _ask_dvars(self) -> Callable[[], np.ndarray]:
        if self._recipe.censor.dvars_kind == "confounds":
            return self._listed_dvars
        options, image, mask = self._recipe.censor, self._data.image, self._inside
        if options.dvars_kind == "raw":
            moments = image.scanner.ask(FrameMoments(mask, self._skip, spread=True))
            return lambda: moments().dvars
        if options.dvars_kind == "percent":
            return image.scanner.ask(dvars.PercentDvars(mask, self._skip))
        is_usual = (options.dvars_kind, options.bright_floor) == ("intensity", CensorOptions().bright_floor)
        if is_usual and INTENSITY_DVARS in self._data.stored:
            return lambda: self._stored(INTENSITY_DVARS, self._skip)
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
            str(path or data.path_of(name)),
        )

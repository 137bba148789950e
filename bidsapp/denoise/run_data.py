"""Everything that is read of one run, each part once and only if some recipe needs it."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.scan.image import Image, Volume
from bidsapp.denoise.scan.named_masks import SEGMENTATION_REMEDY, NoMaskError
from bidsapp.denoise.schema.options import MotionOptions, RecipeOptions
from bidsapp.denoise.signals.computed_confounds import INTENSITY_DVARS, ComputedConfounds
from bidsapp.denoise.signals.head_size import head_radius_mm
from bidsapp.denoise.signals.motion import backward_difference, framewise_displacement
from bidsapp.denoise.signals.steady_state import count_unsteady
from bidsapp.denoise.wording import Departure
from bidsapp.errors import DataError
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget, Series
from bidsapp.inputs.confounds import Confounds, read_confounds
from bidsapp.inputs.motion import read_frame_values, read_motion
from bidsapp.inputs.run import Bold, Motion, Run
from bidsapp.spatial.realignment import realignment_motion

_FD = "framewise_displacement"
#: From the number of dummy frames and a response shape: column names, frames x k, and notes.
EventSource = Callable[[int, str], tuple[Sequence[str], np.ndarray, Sequence[str]]]


@dataclass(frozen=True)
class Context:
    """What a recipe may need from beyond the run's own files."""

    budget: Budget = field(default_factory=Budget)
    rest_run: Callable[[Run], Run] | None = None
    events: EventSource | None = None
    plugins: tuple[Path, ...] = ()
    min_coverage: float = 0.5
    seed: int = 0
    #: Raise ``ImageNeededError`` rather than read a time series.
    dry: bool = False


class ImageNeededError(Exception):
    """A dry run has checked all that can be checked without reading the image."""


class _Unread(Series):
    def __init__(self, series: Series) -> None:
        self.locations, self.n_frames = series.locations, series.n_frames
        series.close()

    def read(self, columns: slice) -> np.ndarray:
        raise ImageNeededError


class _Filled(Series):
    """Censored frames may be n/a, which would count against every location. They stay censored."""

    def __init__(self, series: Series, kept: np.ndarray) -> None:
        self.locations, self.n_frames = series.locations, series.n_frames
        self._series, self._kept = series, kept

    def read(self, columns: slice) -> np.ndarray:
        values = self._series.read(columns)
        return interpolate(values, self._kept) if self._kept.any() and np.isnan(values[~self._kept]).any() else values

    def close(self) -> None:
        self._series.close()


class RunData(contextlib.AbstractContextManager["RunData"]):
    def __init__(self, run: Run, recipes: Sequence[RecipeOptions], context: Context) -> None:
        self.run, self.context = run, context
        #: What was passed over, whatever the recipe.
        self.notes: list[str] = []
        self._recipes = recipes
        self._images: dict[tuple[Path, ...], Image] = {}
        self._opened: dict[Path, None] = {}
        self._stored_in: dict[str, Path] = {}

    def __exit__(self, *_: object) -> None:
        for image in self._images.values():
            image.scanner.close()
            image.series.close()
        self._images.clear()
        self.__dict__.pop("computed", None)

    @property
    def mask_notes(self) -> list[str]:
        return [note for image in self._images.values() for note in image.notes]

    @property
    def opened(self) -> list[Path]:
        """The BOLD images of this run that have been opened so far, those closed since included."""
        return list(self._opened)

    @property
    def image(self) -> Image:
        """The image to clean."""
        return self._open(self.run.bold)

    def volume(self, recipe: RecipeOptions | None = None) -> Volume | None:
        """The volume that a recipe's tissue signals come from, if the run has one."""
        run = self.run
        before_cleaning = recipe and recipe.tissue.volume == "uncleaned" and run.bold.format != "nifti"
        bold = (run.uncleaned_volume or run.volume) if before_cleaning else run.volume
        image = self._open(bold) if bold else None
        return image if isinstance(image, Volume) else None

    def _open(self, bold: Bold) -> Image:
        if bold.paths not in self._images:
            if bold.format == "nifti":
                image: Image = Volume(bold, self.run, self._recipes, self.context.budget)
            else:
                image = Image(open_series(bold.paths, bold.format, self.context.budget))
            if image.series.n_frames != self.run.n_frames:
                raise DataError(
                    f"this has {image.series.n_frames} frames, and {self.run.bold.paths[0].name} {self.run.n_frames}",
                    "Supply the files of one and the same run; nothing is trimmed to fit.",
                    bold.paths[0],
                )
            if bold.paths == self.run.bold.paths and (kept := self.run.kept_before) is not None and not kept.all():
                image.series = image.scanner.series = _Filled(image.series, kept)
            if self.context.dry:
                image.series = image.scanner.series = _Unread(image.series)
            self._images[bold.paths] = image
            self._opened.update(dict.fromkeys(bold.paths))
        return self._images[bold.paths]

    @cached_property
    def table(self) -> Confounds | None:
        """The confounds that came with the run."""
        return read_confounds(self.run.confounds, self.run.n_frames) if self.run.confounds else None

    @cached_property
    def stored(self) -> Mapping[str, np.ndarray]:
        """The signals that the layout keeps outside a confounds table."""
        columns: dict[str, np.ndarray] = {}
        for source in self.run.signals:
            for name, values in source.read(self.run.n_frames).items():
                if name not in columns:
                    columns[name], self._stored_in[name] = values, source.paths[0]
        return columns

    def path_of(self, column: str) -> Path:
        """The file to name when this column is at fault."""
        return self._stored_in[column] if column in self.stored else self.confounds_path

    @cached_property
    def supplied_fd_mm(self) -> np.ndarray | None:
        return self.stored.get(_FD, self.table.columns.get(_FD) if self.table else None)

    @cached_property
    def motion(self) -> Motion:
        if self.run.bold.resampling:
            return realignment_motion(self.run.bold, self.run.n_frames)
        return read_motion(self.run, self.table)

    @cached_property
    def head_radius_mm(self) -> float:
        return head_radius_mm(self.run)

    def motion_options(self, recipe: RecipeOptions) -> MotionOptions:
        """The recipe's, with the head's radius as a number."""
        options = recipe.motion
        return replace(options, radius_mm=self.head_radius_mm) if options.radius_mm == "auto" else options

    @cached_property
    def motion_if_any(self) -> Motion | None:
        """For QC, which does without motion where the recipe does."""
        try:
            return self.motion
        except DataError as error:
            self.notes.append(f"QC does without the motion parameters: {error.cause.rstrip('.')}.")
            return None

    @cached_property
    def computed(self) -> ComputedConfounds:
        """Confounds measured on the run's volume, else on the image to clean."""
        problem = "this run has no volume"
        try:
            if volume := self.volume():
                n_unsteady = self.n_unsteady if volume.bold.resampling else None
                computed = ComputedConfounds(volume, self.run.tr_s, self.context.budget.scratch_dir, n_unsteady)
                if (why := computed.tissue_error) and not {"csf", "white_matter"} <= set(self.stored):
                    text = str(why).replace(SEGMENTATION_REMEDY, self.tissue_remedy)
                    computed.notes.append(f"No tissue confounds were computed: {text}")
                return computed
        except DataError as error:
            if self.run.bold.format == "nifti":
                raise
            problem = f"its volume cannot be read ({error})"
        computed = ComputedConfounds(self.image, self.run.tr_s, self.context.budget.scratch_dir)
        dvars = "DVARS for QC" if INTENSITY_DVARS in self.stored else "DVARS"
        what = f"{dvars} was" if "global_signal" in self.stored else f"The global signal and {dvars} were"
        download = f" {self.tissue_remedy}" * ("tissue" in self.run.remedies and not self.stored)
        computed.notes.append(f"{what} measured on the surface data, as {problem}.{download}")
        return computed

    @cached_property
    def columns(self) -> Mapping[str, np.ndarray]:
        """Confounds under fMRIPrep's names, with a row for each input frame, whatever the layout."""
        if self.table is not None:
            return {**self.table.columns, **self.stored}
        supplied = {}
        for name in ("csf", "white_matter"):
            if name not in self.computed.tissue_means and (path := self.run.files.get(name)):
                supplied[name] = read_frame_values(path, self.run.n_frames)[:, 0]
                self.computed.notes.append(f"The {name} signal was read from {path.name}.")
        return self.computed.columns(self.motion_if_any, supplied, self.stored)

    @cached_property
    def plain_fd_mm(self) -> np.ndarray:
        """Power's FD of each input frame, as supplied or else computed. NaN where unknown, as in the first."""
        if self.supplied_fd_mm is not None:
            return np.r_[np.nan, self.supplied_fd_mm[1:]] if _FD in self.stored else self.supplied_fd_mm
        if self.motion_if_any is None:
            return np.full(self.run.n_frames, np.nan)
        return np.r_[np.nan, framewise_displacement(backward_difference(self.motion.parameters))[1:]]

    @cached_property
    def fd_is_foreign(self) -> bool:
        """Whether the supplied FD is not Power's at 50 mm, as NiBabies' is not."""
        if self.motion_if_any is None:
            return False
        own = framewise_displacement(backward_difference(self.motion.parameters))
        return bool((np.abs(self.plain_fd_mm - own)[1:] > 1e-3).any())

    @cached_property
    def n_unsteady(self) -> int:
        """How many frames at the start are marked as not yet in a steady state."""
        if self.run.bold.resampling:
            return count_unsteady(self.run.bold.paths[0])
        return (self.table or Confounds(self.confounds_path, dict(self.stored))).n_dummy

    def n_dummy(self, recipe: RecipeOptions) -> int:
        wanted = recipe.censor.dummy_frames
        count = wanted if isinstance(wanted, int) else self.n_unsteady
        if self.run.n_frames - count < 3:
            raise DataError(
                f"{self.run.n_frames} frames less {count} dummy frames leave fewer than 3",
                "Lower --dummy-scans, or leave this run out.",
                self.run.bold.paths[0],
            )
        return count

    def cleaned_locations(self, recipe: RecipeOptions, notes: list[str]) -> np.ndarray:
        """The locations of the image that a recipe cleans."""
        image, name = self.image, recipe.tissue.data_mask
        try:
            return image.mask(recipe, name, notes) if isinstance(image, Volume) else image.brain
        except NoMaskError:
            note = f"Mask '{name}' cannot be made, so the brain mask is substituted for the voxels to clean."
            notes.append(Departure(note))
            return image.brain

    @property
    def tissue_remedy(self) -> str:
        return self.run.remedies.get("tissue", SEGMENTATION_REMEDY)

    @property
    def confounds_path(self) -> Path:
        """The file to name when a confound is at fault."""
        return self.run.confounds or self.run.bold.paths[0]

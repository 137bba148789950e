"""A recipe bound to a run: which frames are kept, and what each step does."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.numerics.regression import Design, LeastSquares
from bidsapp.denoise.operations import Chain, Operation
from bidsapp.denoise.schema.options import StepOptions
from bidsapp.denoise.signals.censoring import Censoring
from bidsapp.denoise.wording import Departure
from bidsapp.inputs.run import Run


@dataclass(frozen=True, eq=False)
class Stage:
    step: StepOptions
    #: What the step does to the data; None if it acts on regressors alone.
    operation: Operation | None
    #: What it does to the regressor groups in its ``to``.
    regressor_operation: Operation | None = None
    #: The columns that it fits, the constant (``intercept``) aside, and the frames that it fits them to.
    design: Design | None = None
    fit: LeastSquares | None = None
    #: The band in Hz that it leaves, if it is a filter.
    passband_hz: tuple[float, float] | None = None
    #: For an ICA: whether each component is noise, and the features that decided it.
    components: Mapping[str, np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    censoring: Censoring
    omit: int
    stages: list[Stage]
    #: The locations that are cleaned and may be averaged.
    inside: np.ndarray
    #: Censored frames that the stages leave holding an interpolated value.
    filled: np.ndarray
    #: Frames that the stages leave as NaN, or as they came in.
    unusable: np.ndarray
    #: Frame-wise measures that went into censoring, or that the recipe asks to have written.
    traces: Mapping[str, np.ndarray]
    #: RMS motion as the recipe measures it, if known.
    rms_mm: np.ndarray | None
    motion_stop_band_hz: tuple[float, float] | None
    #: The other run whose mean and SD scale this one.
    rest_run: Run | None
    #: How too little data is left, or empty.
    shortfall: str
    #: False for an excluded run that was not planned any further.
    cleans: bool
    notes: list[str]

    @property
    def n_dummy(self) -> int:
        return self.censoring.n_dummy

    @property
    def kept(self) -> np.ndarray:
        """For each frame after the dummy frames."""
        return self.censoring.kept

    @property
    def exclusion(self) -> str:
        """Why the run is marked excluded, or empty."""
        return self.shortfall and self.censoring.explaining(self.shortfall)

    @property
    def departures(self) -> list[str]:
        """The notes that say where the run was not cleaned as the recipe reads."""
        return [note for note in self.notes if isinstance(note, Departure)]

    def chain(self, start: int = 0, stop: int | None = None) -> Chain:
        return Chain(tuple(stage.operation for stage in self.stages[start:stop] if stage.operation))

    def filter_like(self, group: str, x: np.ndarray, stop: int | None = None) -> np.ndarray:
        """What the stages do to a group of regressors."""
        acting = [stage.regressor_operation for stage in self.stages[:stop] if group in stage.step.to]
        return Chain(tuple(filter(None, acting)))(x)

    def finish(self, x: np.ndarray, censored_frames: str) -> np.ndarray:
        """Give the censored rows of cleaned series the form in which they are written."""
        if censored_frames == "drop":
            return x[self.kept]
        if censored_frames == "nan":
            return np.where(self.kept[:, None], x, np.nan)
        done = self.kept | self.filled
        if censored_frames == "interpolate" and not done.all():
            return np.where(done[:, None], x, interpolate(x, self.kept))
        return x

    @property
    def design(self) -> Design:
        """Every column that is fitted to the data. With several regressions, each is prefixed by its step's number."""
        fits = [(n, stage) for n, stage in enumerate(self.stages, 1) if stage.operation and stage.design and stage.fit]
        designs = []
        for number, stage in fits:
            assert stage.design and stage.fit
            names, values = stage.design.names, stage.design.values
            if stage.fit.intercept:
                names, values = (*names, "intercept"), np.column_stack([values, np.ones(len(values))])
            designs.append(Design(tuple(f"step{number}_{name}" if len(fits) > 1 else name for name in names), values))
        return Design.join(designs, len(self.kept))

"""A plan in the making: what the stages so far leave of the frames, and amount to for an image or a regressor."""

import dataclasses
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics.regression import LeastSquares
from bidsapp.denoise.operations import Chain, Function, Linear, Operation, Rescale, Within, on_span
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.plugins import StepContext
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.image import Image, Volume
from bidsapp.denoise.schema.options import STORED, RecipeOptions, StepOptions
from bidsapp.denoise.signals.censoring import Censoring, censor, fd_limit
from bidsapp.denoise.signals.frame_traces import Traces
from bidsapp.denoise.wording import Departure, listed
from bidsapp.errors import DataError
from bidsapp.inputs.frame_lists import read_kept
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.run import Run

#: The mask that surface data count as.
SURFACE_TISSUE = "gm"


class Draft:
    """What a step is bound to. Arrays over frames start after the dummy frames; see ``Plan`` for what they mean."""

    def __init__(self, data: RunData, recipe: RecipeOptions) -> None:
        self.data, self.recipe, self.tr_s = data, recipe, data.run.tr_s
        self.notes: list[str] = []
        self.stages: list[Stage] = []
        self.n_dummy, self.omit = data.n_dummy(recipe), recipe.censor.omit
        self.n_frames = data.run.n_frames - self.n_dummy
        self.inside = data.cleaned_locations(recipe, self.notes)
        self.traces = Traces(data, recipe, self.inside, self.notes)
        #: The frames that are not omitted from filters and fits.
        self.in_steps = np.arange(self.n_frames) >= self.omit
        self.filled, self.unusable = np.zeros(self.n_frames, bool), ~self.in_steps
        self.rest_run: Run | None = None
        #: The locations that the rest run covers.
        self.at_rest = np.ones(len(self.inside), bool)

    @cached_property
    def censoring(self) -> Censoring:
        options, run = self.recipe.censor, self.data.run
        limit_mm = fd_limit(options, is_rest=run.is_rest)
        if run.kept and run.kept.applies_fd_limit:
            options = replace(options, fd=0, fd_task=0)
        path = path_for(options.keep, run) if options.keep_pattern else run.scrubbed if options.keep else None
        if options.keep == STORED and path:
            options = replace(options, fd=0, fd_task=0, fd_boxplot=False, rms=0, std_dvars=0, dvars=0, dvars_ratio=0)
        elif options.keep == STORED:
            self.notes.append("The run has no stored list of good frames, so the recipe's limits flag them.")
        censoring = censor(options, self.traces, self.n_frames, self.tr_s, is_rest=run.is_rest, n_dummy=self.n_dummy)
        if run.kept:
            censoring = censoring.within(run.kept.kept(run.n_frames, limit_mm), run.kept.words(limit_mm))
        if path:
            censoring = censoring.within(read_kept(path, run.n_frames), f"a 0 in {path.name} (censor.keep)")
        return censoring

    @property
    def kept(self) -> np.ndarray:
        return self.censoring.kept

    @property
    def kept_span(self) -> np.ndarray:
        """The frames from the first to the last kept one."""
        return np.maximum.accumulate(self.kept) & np.maximum.accumulate(self.kept[::-1])[::-1]

    def add(self, stage: Stage) -> None:
        """Take on a bound step, its operation confined to what its ``to`` and ``where`` name."""
        step, operation = stage.step, stage.operation
        assert operation is not None
        on_data = self._place(operation, step.where, self.data.image, self.inside) if "data" in step.to else None
        if on_data is None and step.to == ("data",):
            self.notes.append(
                Departure(f"The {step.kind} step was skipped: no location is in {listed(step.where, 'or')}.")
            )
        self.stages.append(dataclasses.replace(stage, operation=on_data, regressor_operation=operation))

    def reads(self, step: StepOptions, frames: np.ndarray) -> None:
        """Refuse a step that mixes these frames into others, if some of them hold nothing usable."""
        if "data" in step.to and (self.unusable & frames).any():
            raise DataError(
                f"the {step.kind} step would spread censored frames that an earlier step left raw or n/a",
                'Set censored = "linear" on a filter or fit = "kept" on a fit, or let the earlier step interpolate.',
            )

    def writes(self, step: StepOptions, frames: np.ndarray, *, filled: bool = False, unusable: bool = False) -> None:
        if "data" in step.to:
            self.filled[frames], self.unusable[frames] = filled, unusable

    def on_all_frames(self, step: StepOptions, function: Function) -> Function:
        """``function`` of every frame that is not omitted, the censored ones included."""
        self.reads(step, self.in_steps)
        return on_span(function, slice(self.omit, None))

    def fit(self, step: StepOptions, columns: np.ndarray, frames: str, *, intercept: bool = True) -> LeastSquares:
        """A fit to ``all`` frames or to the ``kept`` ones."""
        rows = self.kept if frames == "kept" else self.in_steps
        self.reads(step, rows)
        if not np.isfinite(columns[rows]).all():
            raise DataError(
                f"an earlier step left n/a in regressors that the {step.kind} step fits",
                'Set fit = "kept" on it, or let the earlier step interpolate the ends.',
            )
        return LeastSquares(columns, rows, intercept=intercept)

    def step_context(self) -> StepContext:
        confounds = {name: values[self.n_dummy :].copy() for name, values in self.data.columns.items()}
        return StepContext(self.tr_s, self.kept.copy(), dict(self.data.run.entities), confounds)

    def _place(self, operation: Operation, where: tuple[str, ...], image: Image, on: np.ndarray) -> Operation | None:
        """An operation as it falls on the locations ``on``: on all of them, on some, or (None) on none."""
        if not where:
            return operation
        if not isinstance(image, Volume):
            return operation if SURFACE_TISSUE in where else None
        region = np.any([image.mask(self.recipe, name, self.notes) for name in where], axis=0)
        if region[on].all():
            return operation
        assert not isinstance(operation, Within)
        return Within(operation, region) if region[on].any() else None

    def of_data(self) -> Chain:
        return Chain(tuple(stage.operation for stage in self.stages if stage.operation))

    def of_image(self, target: str, image: Image, on: np.ndarray) -> Chain:
        """What the steps that act on ``target`` do to some locations of an image that tissue signals come from."""
        placed = [
            self._place(stage.regressor_operation, stage.step.where, image, on)
            for stage in self.stages
            if target in stage.step.to and stage.regressor_operation
        ]
        return Chain(tuple(filter(None, placed)))

    def of_columns(self, group: str, tissue: str = "") -> Chain:
        """What they do to regressors that come as columns. ``tissue`` is the mask that a column is the mean of."""
        operations = []
        for stage in self.stages:
            operation, where = stage.regressor_operation, stage.step.where
            if group not in stage.step.to or (where and group == "tissue" and tissue not in where):
                continue
            if isinstance(operation, Linear):
                operations.append(operation)
            elif operation is not None and not isinstance(operation, Rescale):
                self.notes.append(
                    Departure(
                        f"The {stage.step.kind} step acts on each voxel, so it could not reach tissue signals "
                        "that come as confounds columns."
                    )
                )
        return Chain(tuple(operations))

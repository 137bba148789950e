"""Binding a recipe to a run, step by step."""

import dataclasses
from functools import cache, partial

import numpy as np

from bidsapp.denoise import censoring, filters, regression
from bidsapp.denoise.components import noise_components
from bidsapp.denoise.freedom import LOW_DOF, count_freedom, removed_rank
from bidsapp.denoise.history import History
from bidsapp.denoise.image import Volume
from bidsapp.denoise.notes import Departure
from bidsapp.denoise.operations import Linear, Nonlinear, Operation, Rescale
from bidsapp.denoise.plan import Plan, Stage
from bidsapp.denoise.plugins import call_plugin, find_plugin
from bidsapp.denoise.reference import scaling_by_rest
from bidsapp.denoise.regions import NoMaskError
from bidsapp.denoise.regression import Design, LeastSquares
from bidsapp.denoise.regressors import Regressors, missing_columns
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.signals import TissueSignals
from bidsapp.denoise.temporal import Function, bind_filter, on_span
from bidsapp.denoise.traces import Traces
from bidsapp.errors import DataError
from bidsapp.inputs.run import Run
from bidsapp.recipes import steps
from bidsapp.recipes.schema import Recipe
from bidsapp.recipes.terms import parse_term


def cleaned_locations(data: RunData, recipe: Recipe, notes: list[str]) -> np.ndarray:
    """The locations of the image that a recipe cleans."""
    image, name = data.image, recipe.tissue.data_mask
    if not isinstance(image, Volume):
        return image.brain
    try:
        return History(recipe, notes).mask(image, name)
    except NoMaskError:
        notes.append(
            Departure(f"Mask '{name}' cannot be made, so the brain mask is substituted for the voxels to clean.")
        )
        return image.brain


def make_plan(data: RunData, recipe: Recipe) -> Plan:
    """Raises ``DataError`` if the run cannot be cleaned as the recipe says."""
    try:
        return _Planner(data, recipe).plan()
    except DataError as error:
        if error.path is None:
            raise type(error)(error.cause, error.remedy, data.run.bold.paths[0]) from None
        raise


@cache
def _rescaling(method: str) -> Operation:
    """One object for each method, so that recipes that start alike share their sums."""
    function = partial(filters.rescale, method=method)
    return Linear(function) if method == "demean" else Nonlinear(function)


class _Planner:
    def __init__(self, data: RunData, recipe: Recipe) -> None:
        self.data, self.recipe, self.tr_s = data, recipe, data.run.tr_s
        self.notes: list[str] = []
        self.n_dummy = data.n_dummy(recipe)
        self.n_frames = data.run.n_frames - self.n_dummy
        self.omit = recipe.censor.omit
        self.inside = cleaned_locations(data, recipe, self.notes)
        self.history = History(recipe, self.notes)
        self.traces = Traces(data, recipe, self.inside, self.notes)
        self.in_steps = np.arange(self.n_frames) >= self.omit
        self.filled = np.zeros(self.n_frames, bool)
        self.unusable = ~self.in_steps
        self.rest_run: Run | None = None
        self.at_rest = np.ones(len(self.inside), bool)

    def plan(self) -> Plan:
        data, recipe, options = self.data, self.recipe, self.recipe.censor
        self._check_columns()
        self.kept = censoring.kept_frames(options, self.traces, self.n_frames, self.tr_s, is_rest=data.run.is_rest)
        exclusion = censoring.exclusion_reason(options, self.kept, self.tr_s, is_rest=data.run.is_rest)
        cleans = not exclusion or (options.clean_excluded and bool(self.kept.any()))
        marked = data.table.n_dummy if data.table else 0
        if unsteady := int(self.kept[: max(marked - self.n_dummy, 0)].sum()):
            self.notes.append(
                f"{unsteady} frame(s) that fMRIPrep marks as not yet in a steady state are kept, which can inflate "
                "correlations and distort betas. To drop them, add --dummy-scans auto."
            )
        tissue = TissueSignals(data, recipe, self.history, self.inside, self.notes)
        self.regressors = Regressors(data, recipe, self.history, self.traces, tissue, self.kept, self.notes)
        for step in recipe.steps if cleans else ():
            stage = self._bind(step)
            assert stage.operation is not None
            on_data = "data" in step.to and self.history.place(stage.operation, step.where, data.image, self.inside)
            self.history.stages.append(
                dataclasses.replace(stage, operation=on_data or None, regressor_operation=stage.operation)
            )
            self._check_freedom()
        freedom = count_freedom(self.history.stages, self.kept, self.tr_s)
        if cleans and freedom.left < LOW_DOF:
            self.notes.append(f"Only about {freedom.left} degrees of freedom are left ({freedom}).")
        traces = self.traces.to_write()
        return Plan(
            n_dummy=self.n_dummy,
            kept=self.kept,
            omit=self.omit,
            stages=self.history.stages,
            inside=self.inside & self.at_rest,
            filled=self.filled,
            unusable=self.unusable,
            traces=traces,
            motion_stop_band_hz=self.traces.motion.stop_band_hz if recipe.motion.filter != "none" else None,
            rest_run=self.rest_run,
            exclusion=exclusion,
            cleans=cleans,
            notes=list(dict.fromkeys(self.notes)),
        )

    def _check_columns(self) -> None:
        """Name at once all the plain columns that a supplied table lacks, before any image is read."""
        table, recipe = self.data.table, self.recipe
        if table is None or self.data.run.precleaned:
            return
        sources = {
            parse_term(text).source.lower()
            for step in recipe.steps
            if isinstance(step, steps.Regress)
            for text in step.regressors
        } - set(recipe.mask)
        needed = {
            "global_signal": "global" in sources and recipe.tissue.global_signal == "confounds",
            "csf": "csf" in sources,
            "white_matter": "wm" in sources,
            "std_dvars": bool(recipe.censor.std_dvars),
        }
        if missing := [name for name, used in needed.items() if used and name not in table.columns]:
            raise missing_columns(missing, self.data)

    def _check_freedom(self) -> None:
        stages = self.history.stages
        stage = stages[-1]
        if stage.fit is None:
            return
        fitted = np.zeros(self.n_frames, bool)
        fitted[stage.fit.rows] = True
        # Columns that were detrended on these frames span fewer dimensions, and so do the data that they are fitted to.
        n_columns = sum(each.fit.design.shape[1] + 1 for each in stages if each.fit)
        spent = removed_rank(stages, fitted) if n_columns >= fitted.sum() else 0
        if max(stage.fit.rank, spent) >= fitted.sum():
            raise DataError(
                f"the {stage.step.kind} step fits {stage.fit.design.shape[1] + stage.fit.intercept} columns "
                f"({stage.fit.rank} independent) to {fitted.sum()} frames, which leaves nothing "
                f"({count_freedom(self.history.stages, self.kept, self.tr_s)})",
                "Choose a recipe with fewer regressors or less censoring, or leave this run out.",
            )

    def _bind(self, step: steps.Step) -> Stage:
        match step:
            case steps.Scale():
                return Stage(step, self._scale(step))
            case steps.Interpolate():
                return self._interpolate(step)
            case steps.Filter():
                return self._filter(step)
            case steps.Detrend():
                return self._project(step, regression.legendre(self.n_frames, step.degree), step.fit)
            case steps.Fourier():
                waves = regression.fourier(self.n_frames, self.tr_s, step.cutoff_hz, top_bin=step.top_bin)
                return self._project(step, np.hstack([regression.legendre(self.n_frames, step.degree), waves]), "all")
            case steps.Regress():
                return self._regress(step)
            case steps.Ica():
                return self._ica(step)
            case steps.Despike():
                options = (step.window_frames, step.threshold, step.ceiling)
                return Stage(step, Nonlinear(self._on_all(step, lambda x: filters.despike(x, *options))))
            case steps.Plugin():
                function = find_plugin(step.function, self.data.context.plugins)
                context = self.regressors.step_context()
                self._reads(step, self.in_steps)
                return Stage(
                    step, Nonlinear(lambda x: call_plugin(function, x.shape, x.copy(), context, **step.options))
                )

    def _reads(self, step: steps.Step, frames: np.ndarray) -> None:
        if "data" in step.to and (self.unusable & frames).any():
            raise DataError(
                f"the {step.kind} step would spread censored frames that an earlier step left raw or n/a",
                'Set censored = "linear" on a filter or fit = "kept" on a fit, or let the earlier step interpolate.',
            )

    def _writes(self, step: steps.Step, frames: np.ndarray, *, filled: bool = False, unusable: bool = False) -> None:
        if "data" in step.to:
            self.filled[frames], self.unusable[frames] = filled, unusable

    def _on_all(self, step: steps.Step, function: Function) -> Function:
        self._reads(step, self.in_steps)
        return on_span(function, slice(self.omit, None), self.kept, "keep")

    def _scale(self, step: steps.Scale) -> Operation:
        if step.reference == "self" or self.data.run.is_rest:
            operation = _rescaling(step.method)
            function = self._on_all(step, operation)
            return type(operation)(function) if self.omit else operation  # type: ignore[arg-type, call-arg]
        if step.to != ("data",):
            raise DataError("only the data can be scaled by a rest run", 'Set to = ["data"] in the scale step.')
        rescale: Rescale
        rescale, self.at_rest, self.rest_run = scaling_by_rest(self.data, self.recipe, step.method)
        return rescale

    def _span(self) -> np.ndarray:
        """The frames from the first to the last kept one."""
        return np.maximum.accumulate(self.kept) & np.maximum.accumulate(self.kept[::-1])[::-1]

    def _interpolate(self, step: steps.Interpolate) -> Stage:
        self._reads(step, self.kept)
        self._writes(step, ~self.kept, filled=True)
        if step.ends == "nan":
            self._writes(step, ~self._span(), unusable=True)
        function = partial(filters.interpolate, kept=self.kept, method=step.method, ends=step.ends)
        return Stage(step, Linear(function, slow=step.method == "spline"))

    def _filter(self, step: steps.Butterworth | steps.Gaussian | steps.RunningLine) -> Stage:
        span = self.in_steps if step.censored == "keep" else self._span()
        self._reads(step, span if step.censored == "keep" else self.kept)
        if step.censored != "keep":
            self._writes(step, span & ~self.kept, filled=True)
        first, length = int(span.argmax()), int(span.sum())
        function, band = bind_filter(step, length, self.tr_s, self.notes)
        operation = Linear(on_span(function, slice(first, first + length), self.kept, step.censored), slow=True)
        return Stage(step, operation, passband_hz=band)

    def _fit(self, step: steps.Step, columns: np.ndarray, frames: str, *, intercept: bool = True) -> LeastSquares:
        rows = self.kept if frames == "kept" else self.in_steps
        self._reads(step, rows)
        if not np.isfinite(columns[rows]).all():
            raise DataError(
                f"an earlier step left n/a in regressors that the {step.kind} step fits",
                'Set fit = "kept" on it, or let the earlier step interpolate the ends.',
            )
        return LeastSquares(columns, rows, intercept=intercept)

    def _leaving(self, function: Function, untouched: np.ndarray) -> Function:
        return (lambda x: np.where(untouched[:, None], x, function(x))) if untouched.any() else function

    def _project(self, step: steps.Step, basis: np.ndarray, frames: str) -> Stage:
        fit = self._fit(step, basis, frames)
        return Stage(step, Linear(self._leaving(fit.residuals, ~self.in_steps)), fit=fit)

    def _regress(self, step: steps.Regress) -> Stage:
        design = self.regressors.design(step)
        has_spikes = any(parse_term(text).source.lower() == "spikes" for text in step.regressors)
        frames = "all" if has_spikes else step.fit
        fit = self._fit(step, design.values, frames, intercept=step.intercept != "none")
        fitted = self.kept if frames == "kept" else self.in_steps
        if has_spikes:
            self._writes(step, ~self.kept & self.in_steps)

        residuals = partial(fit.residuals, keep_intercept=step.intercept == "keep")
        function: Function
        if step.unfitted in ("subtract", "input"):
            untouched = ~fitted if step.unfitted == "input" else ~self.in_steps
            self._writes(step, untouched, unusable=True)
            function = self._leaving(residuals, untouched)
        elif step.unfitted == "nan":
            self._writes(step, ~fitted, unusable=True)
            function = lambda x: np.where(fitted[:, None], residuals(x), np.nan)  # noqa: E731
        else:
            self._writes(step, ~fitted, filled=True)
            method = step.unfitted
            function = lambda x: filters.interpolate(residuals(x), fitted, method, "extrapolate")  # noqa: E731
        return Stage(step, Linear(function), design=design, fit=fit)

    def _ica(self, step: steps.Ica) -> Stage:
        courses, noise, features = noise_components(self.data, self.recipe, step, self.notes)
        courses = filters.rescale(self.history.of_columns("confounds")(courses), "demean")
        design = Design(tuple(f"ica_noise_{number:02d}" for number in np.flatnonzero(noise) + 1), courses[:, noise])
        fit = self._fit(step, design.values if step.aggressive else courses, "all")
        removed = slice(None) if step.aggressive else noise
        function = self._leaving(lambda x: x - design.values @ fit.slopes(x)[removed], ~self.in_steps)
        return Stage(step, Linear(function), design=design, fit=fit, components={"noise": noise, **features})

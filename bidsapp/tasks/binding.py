"""A model bound to a task's runs under one recipe.

The recipe's last regression becomes the GLM: the steps before it act as they always do, its regressors join the events
in one fit, and the steps after it are left out. Under REML the filters join that fit too, as cosines.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise import steps
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.numerics.regression import NEGLIGIBLE, Design, cosines
from bidsapp.denoise.operations import Chain, Linear
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import DataError
from bidsapp.inputs.events.tables import Events
from bidsapp.inputs.events.timeline import NotListedError
from bidsapp.inputs.path_patterns import fill_pattern, own_file
from bidsapp.inputs.run import Run
from bidsapp.inputs.text.tables import read_table
from bidsapp.recipes.consistency import fits_events
from bidsapp.tasks.design.conditions import bind_conditions, event_columns, with_derivatives, with_dummy_contrasts
from bidsapp.tasks.design.matching import matching_notes
from bidsapp.tasks.design.matrix import RunColumns
from bidsapp.tasks.design.stimuli import check_deletion, model_confounds, read_stimuli
from bidsapp.tasks.events import PREFIX
from bidsapp.tasks.fit.glm import BoundModel
from bidsapp.tasks.models.schema import Condition, Model
from bidsapp.tasks.options import Options

_UNITS = {"radians": "rad", "degrees": "deg", "mm": "mm"}
#: How often each noise model calls a true null significant, for brief events and for blocks, in the benchmark.
_FALSE_POSITIVES = {"ols": "29 to 41%", "film": "13 to 26%"}
_WHOLE_BRAIN = re.compile(r"(step\d+_)?(global_signal|gray_matter)")


@dataclass(frozen=True, eq=False)
class TaskInputs:
    """What a model reads of a task, whatever the recipe. The lists go by run, in the order in which runs are joined."""

    model: Model
    conditions: list[Condition]
    runs: list[Run]
    events: list[Events]
    #: The user's own regressors, with a row for each input frame.
    customs: list[Design]
    paths: list[Path]
    notes: list[str]
    #: The call's FEAT templates, whichever task they are for.
    templates: list[Model]


@dataclass(frozen=True, eq=False)
class Bound:
    analysis: BoundModel
    recipe: Recipe
    #: The runs that are fitted, under ``recipe_for_fit``.
    cleaned: list[Cleaning]
    #: How many of the recipe's stages come before the fit.
    stop: int
    notes: list[str]


def regressor_files(runs: Sequence[Run], options: Options) -> list[Path]:
    return [own_file(fill_pattern(options.regressors, run), run) for run in runs] if options.regressors else []


def read_inputs(runs: Sequence[Run], model: Model, options: Options) -> TaskInputs:
    notes, events, conditions = list(model.notes), list[Events](), list[Condition]()
    images = [run.bold.paths[0] for run in runs]
    if (joint := runs[0].joint) and (lacking := [path for path in joint.images if path not in images]):
        cause = f"{lacking[0].name} is listed for this model, but is missing, refused or not selected"
        raise DataError(cause, "Restore it, or list the runs without it.", joint.conc or lacking[0])
    if not model.custom_only:
        runs, events = _in_order(runs, model, options, notes)
        conditions = bind_conditions(model, events)
        model = with_dummy_contrasts(model, conditions)
        notes += matching_notes(model.conditions, events)
        notes += [note for each in events for note in each.notes]
        modelled = {kind for condition in conditions for kind in condition.events}
        if absent := sorted(modelled - {kind for each in events for kind in each.conditions}):
            notes.append(f"The model names events that none of these runs has: {', '.join(absent[:20])}.")
        if others := sorted({kind for each in events for kind in each.kinds} - modelled):
            notes.append(f"Events that the model leaves in the baseline: {', '.join(others[:20])}.")
    if any(condition.hrf == "fir" for condition in conditions) and np.ptp([run.tr_s for run in runs]) > 1e-4:
        cause = "an unassumed response counts frames, and the TRs of these runs differ"
        raise DataError(cause, "Select runs of one TR, or assume a response.", runs[0].bold.paths[0].parent)
    tables = regressor_files(runs, options)
    paths = [*(path for each in events for path in each.paths), *tables]
    templates = [each for each in options.models if (each.highpass_s, each.fwhm_mm) != (None, None)]
    return TaskInputs(model, conditions, list(runs), events, _customs(runs, tables), paths, notes, templates)


def _in_order(runs: Sequence[Run], model: Model, options: Options, notes: list[str]) -> tuple[list[Run], list[Events]]:
    found, unlisted = [], []
    for run in runs:
        try:
            found.append((run, *read_stimuli(run, model, options.sources)))
        except NotListedError as error:
            unlisted.append(error)
            notes.append(f"{run.name} is not in the model, as the .conc does not list it.")
    if not found:
        raise unlisted[0]
    if unfilled := [each for each in found if each[1].is_unfilled]:
        found = [each for each in found if each not in unfilled] or found
        notes += [
            f"{run.name} is not in the model, as {events.paths[0].name} holds no event. Fill it in."
            for run, events, _ in unfilled
        ]
    found.sort(key=lambda each: each[2] or 0)
    return [run for run, _, _ in found], [events for _, events, _ in found]


def _customs(runs: Sequence[Run], paths: Sequence[Path]) -> list[Design]:
    """Runs whose pattern gives the same file take its rows one after the other."""
    designs = [Design((), np.empty((run.n_frames, 0))) for run in runs]
    for path in dict.fromkeys(paths):
        table = read_table(path, header=None)
        sharing = [index for index, other in enumerate(paths) if other == path]
        ends = np.cumsum([runs[index].n_frames for index in sharing])
        if table.n_rows != ends[-1]:
            raise DataError(
                f"this table has {table.n_rows} rows, and its {len(sharing)} run(s) have {ends[-1]} frames",
                "Give one row for each input frame of the joined runs, dummy frames included.",
                path,
            )
        names = tuple(table.columns if table.has_header else (f"custom{n + 1}" for n in range(len(table.columns))))
        if len(set(names)) < len(names) or (sharing[0] and names != designs[0].names):
            cause = "this table names a column twice, or its columns are not those of the first run's table"
            raise DataError(cause, "Give every run the same columns, each with its own name.", path)
        values = np.column_stack([table.numbers_at(position) for position in range(len(names))])
        for index, part in zip(sharing, np.split(values, ends[:-1]), strict=True):
            designs[index] = Design(names, part)
    return designs


def recipe_for_fit(recipe: Recipe, model: Model) -> Recipe:
    """Under REML, the filters of the data act on nothing. They stay in the plan, which tells their bands."""

    def is_modelled(step: steps.Filter) -> bool:
        return model.noise == "reml" and "data" in step.to and (not step.where or "gm" in step.where)

    idle = (
        replace(step, to=()) if isinstance(step, steps.Filter) and is_modelled(step) else step for step in recipe.step
    )
    return replace(recipe, step=tuple(idle))


def pass_band_hz(cleaned: Cleaning, stop: int) -> tuple[float, float]:
    """What the filters leave that ``recipe_for_fit`` has made idle."""
    bands = [stage.passband_hz for stage in cleaned.plan.stages[:stop] if stage.passband_hz and not stage.step.to]
    lows, highs = zip((0.0, 0.5 / cleaned.run.tr_s), *bands, strict=True)
    return max(lows), min(highs)


def stop_band(n_frames: int, tr_s: float, band_hz: tuple[float, float]) -> np.ndarray:
    """The discrete cosines outside a band."""
    orders, (low, high) = np.arange(1, n_frames), 2 * n_frames * tr_s * np.array(band_hz)
    return cosines(n_frames, orders[(orders < low - 1e-9) | (orders > high + 1e-9)])


def bind(inputs: TaskInputs, recipe: Recipe, every: Sequence[Cleaning]) -> Bound | None:
    """``every`` is each of the inputs' runs under ``recipe_for_fit``. None if the recipe excludes them all."""
    model = inputs.model
    used = [index for index, cleaned in enumerate(every) if not cleaned.plan.exclusion]
    if not used:
        return None
    notes = list(inputs.notes)
    notes += [
        f"{each.run.name} is not in the model, as {each.plan.exclusion}." for each in every if each.plan.exclusion
    ]
    stop = _last_regression(every[used[0]].plan)
    notes += _cautions(every[used[0]].plan, stop, model) + _template_notes(model, recipe)
    notes += [
        f"{other.description} is for another task, but recipe {recipe.label} has its high-pass and smoothing here too. "
        "To avoid that, fit the tasks in separate calls."
        for other in inputs.templates
        if model not in inputs.templates and other.recipe == recipe.label and not _template_notes(other, recipe)
    ]
    columns = [_columns(inputs, index, every[index], stop, notes) for index in used]
    fitted = [every[index] for index in used]
    bands = [stop_band(len(each.plan.kept), each.run.tr_s, pass_band_hz(each, stop)) for each in fitted]
    try:
        analysis = BoundModel(model, inputs.conditions, columns, [each.run.name for each in fitted], bands)
    except DataError as error:
        raise DataError(error.cause, error.remedy, inputs.runs[0].bold.paths[0].parent) from None
    return Bound(analysis, recipe, fitted, stop, list(dict.fromkeys(notes + analysis.notes)))


def _last_regression(plan: Plan) -> int:
    everywhere = (
        index
        for index, stage in enumerate(plan.stages)
        if isinstance(stage.step, steps.Regress) and isinstance(stage.operation, Linear)
    )
    return max(everywhere, default=len(plan.stages))


def _columns(inputs: TaskInputs, index: int, cleaned: Cleaning, stop: int, notes: list[str]) -> RunColumns:
    run, plan, conditions = cleaned.run, cleaned.plan, inputs.conditions
    n_frames = len(plan.kept)

    def filtered(values: np.ndarray) -> np.ndarray:
        return _without_rounding(plan.filter_like("events", values[plan.n_dummy :], stop), values)

    events = Design.join([], n_frames)
    if conditions:
        raw = event_columns(conditions, inputs.events[index], inputs.events, run.tr_s, run.n_frames, notes)
        notes += check_deletion(inputs.model, inputs.events[index], plan.n_dummy)
        raw = [filtered(x) if each.filtered else x[plan.n_dummy :] for each, x in zip(conditions, raw, strict=True)]
        events = with_derivatives(conditions, list(map(np.nan_to_num, raw)), plan.omit)
    custom = Design(inputs.customs[index].names, filtered(inputs.customs[index].values))

    fitted, nuisance = plan.kept, _fitted_earlier(plan, stop, inputs.model)
    for stage in plan.stages[stop : stop + 1]:
        assert stage.fit and stage.design
        # The model's own conditions take the place of those that the recipe regresses.
        own = np.array([not (fits_events(stage.step) and name.startswith(PREFIX)) for name in stage.design.names], bool)
        if inputs.model.noise == "reml":  # censored frames are deleted, whatever the regression does with them
            own &= stage.design.values[plan.kept].any(axis=0)
        else:
            fitted = np.zeros(n_frames, bool)
            fitted[stage.fit.rows] = True
        nuisance.append(Design(tuple(np.array(stage.design.names, object)[own]), stage.design.values[:, own]))
    if any(_WHOLE_BRAIN.match(name) for design in nuisance for name in design.names):
        notes.append(
            "The recipe fits the global signal, which makes idle regions look deactivated: if a third of the brain "
            "responds, every beta falls by a third of the response. Use a recipe without it, such as --recipe scrub."
        )
    if inputs.model.node:
        nuisance.append(model_confounds(inputs.model.node, inputs.events[index], run, plan.n_dummy, filtered))
    nuisances = Design.join(nuisance, n_frames)
    return RunColumns(fitted, plan.omit, plan.n_dummy, nuisances, events, custom, *naming(cleaned.recipe))


def naming(recipe: Recipe) -> tuple[str, tuple[str, ...]]:
    """What ``RunColumns`` needs of a recipe to name its columns: the unit of rotations, and the further regions."""
    return _UNITS[recipe.motion.rotation_unit], tuple(mask.column for mask in recipe.mask.values() if mask.is_column)


def _fitted_earlier(plan: Plan, stop: int, model: Model) -> list[Design]:
    """The columns that earlier steps removed from the data, as the steps since then have changed them.

    Fitted again, they take from the events what they took from the data, and cost their degrees of freedom.
    """
    designs = []
    for index, stage in enumerate(plan.stages[:stop]):
        if not (stage.fit and isinstance(stage.operation, Linear)) or isinstance(stage.step, steps.Ica):
            continue
        if fits_events(stage.step):
            cause = (
                f"step {index + 1} of the recipe removes the task before its last regression, where the model is fit"
            )
            raise DataError(cause, "Move events to the last regress step, or fit the model under another recipe.")
        values = stage.fit.design
        names = stage.design.names if stage.design else [f"{stage.step.kind}{n + 1}" for n in range(values.shape[1])]
        later = Chain(tuple(op for op in plan.chain(index + 1, stop).operations if isinstance(op, Linear)))
        values = _without_rounding(later(values), values)
        # The model's trend is the first polynomial, unless a later step has changed that.
        first = int(model.trend and not (stage.design or later or plan.omit) and getattr(stage.step, "degree", 0) > 0)
        designs.append(Design(tuple(f"step{index + 1}_{name}" for name in names[first:]), values[:, first:]))
    return designs


def _without_rounding(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    gone = np.linalg.norm(np.nan_to_num(after), axis=0) < NEGLIGIBLE * np.linalg.norm(np.nan_to_num(before), axis=0)
    return np.where(gone, 0, after)


def _cautions(plan: Plan, stop: int, model: Model) -> list[str]:
    notes = []
    if rate := _FALSE_POSITIVES.get(model.noise):
        flags = "--noise-model reml" + " --glm-mode fixed" * (model.mode not in (None, "fixed"))
        notes.append(
            f"Under {model.noise}, t, z and p overstate the evidence: with made-up events on real resting scans, "
            f"{rate} of t tests gave p < 0.05. Add {flags} to correct that. "
            "Effects, and group tests of them, are not biased."
        )
    for stage in plan.stages[:stop]:
        step = stage.step
        if not (stage.operation and isinstance(step, steps.Filter)):
            continue
        if "events" not in step.to:
            notes.append(
                f"The {step.kind} step filters the data but not the events, which biases betas. "
                'To avoid that, add "events" to its list `to`.'
            )
        if step.without_low_pass() != step:
            notes.append(
                f"The {step.kind} step is a low-pass, for which {model.noise.upper()} cannot allow: "
                "betas are unsteady, and t, z and p overstate the evidence. Use a recipe without one, or reml."
            )
    if later := [stage.step.kind for stage in plan.stages[stop + 1 :] if stage.operation or not stage.step.to]:
        notes.append(f"Steps after the recipe's last regression do not reach the model: {', '.join(later)}.")
    return notes


def _template_notes(model: Model, recipe: Recipe) -> list[str]:
    """Where a FEAT template asks for one thing, and the recipe or flags that were named do another."""
    cutoffs = [step.cutoff_s for step in recipe.steps if isinstance(step, steps.RunningLine)] or [0]
    notes = []
    if model.highpass_s is not None and model.highpass_s not in cutoffs:
        notes.append(f"The template's high-pass cutoff ({model.highpass_s:g} s) gives way to recipe {recipe.label}.")
    if model.fwhm_mm is not None and {recipe.smoothing.surface_fwhm_mm, recipe.smoothing.volume_fwhm_mm} != {
        model.fwhm_mm
    }:
        notes.append(f"The template's smoothing ({model.fwhm_mm:g} mm) gives way to that of recipe {recipe.label}.")
    return notes

"""MINDy's struct ``X``: all the runs of a subject on one atlas."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.numerics.regression import Design
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema.options import MOTION_AXES
from bidsapp.denoise.schema.terms import parse_term
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.denoise.steps import Regress
from bidsapp.errors import DataError
from bidsapp.exports import entity_folders, export_folder, standard_series
from bidsapp.exports.format import Format, Options
from bidsapp.exports.matlab import Structs, field_names, mat_bytes
from bidsapp.exports.parts import Part, Together, part_path, write_part
from bidsapp.exports.standard_series import SUBCORTEX19
from bidsapp.inputs.events.sources import NoEventsError, read_events
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.store.cleaned_run import CleanedRun, WantedRun

logger = logging.getLogger("boldwash")

_MOTION = (*MOTION_AXES, *(f"{axis}_derivative1" for axis in MOTION_AXES))
_COMPONENTS = tuple(f"{mask}_comp_cor_{index:02d}" for mask in ("wm", "csf") for index in range(5))
REST = "Rest"
REGRESSORS = ("MV", "CompCor", "GSR")
_EMPTY = np.empty((0, 0))

#: What is known of a run, and what of it on one atlas.
RunParts = tuple[Part, Part]


def export_run(result: CleanedRun, options: Options) -> None:
    cleaned, names = result.cleaned, result.names
    run, plan, censor = cleaned.run, cleaned.plan, cleaned.recipe.censor
    notes: list[str] = []
    design = plan.stages[standard_series.before_regression(cleaned)].design if plan.cleans else None
    dvars = plan.traces["dvars_censoring"]
    arrays = {
        "MV": _columns(cleaned, design, _MOTION, ["motion+d"], notes),
        "CompCor": _columns(cleaned, design, _COMPONENTS, ["compcor(wm, 5)", "compcor(csf, 5)"], notes),
        "GSR": _columns(cleaned, design, ["gray_matter"], ["gm"], notes),
        "tmask": ~plan.kept,
        "FD": np.nan_to_num(plan.traces.get("fd_censoring", cleaned.data.plain_fd_mm[plan.n_dummy :])),
        "DV": dvars,
        "DVcut": np.array(censor.dvars_ratio * np.median(dvars[1:])),
    }
    facts = {
        "name": names.run_name,
        "sources": result.metadata["Sources"],
        "task": _task_name(cleaned),
        "rest_run": _rest_run(cleaned),
        "excluded": bool(plan.exclusion),
        "events": {} if run.is_rest else _events(result, options, notes),
        "switches": {
            "FIX": "FIX" in run.precleaned,
            "nGSR": _level(cleaned),
            "FDcut": fd_limit(censor, is_rest=run.is_rest),
            "DVARcut": censor.dvars_ratio,
            "minframes": censor.min_frames if run.is_rest else censor.min_frames_task or censor.min_frames,
            "TR": run.tr_s,
        },
        "notes": notes,
    }
    write_part(part_path(names, "mindy"), facts, arrays)


def export_atlas(result: CleanedRun, options: Options, atlas: str) -> None:
    cleaned, parcels = result.cleaned, result.parcels[atlas]
    fit_at = standard_series.before_regression(cleaned)

    def of_subcortex() -> tuple[list[np.ndarray], list[str]]:
        notes: list[str] = []
        found = standard_series.standard_parcels(cleaned, find_atlas("Subcortex19"), notes)
        return [standard_series.named_means(cleaned, found, SUBCORTEX19, notes, stop) for stop in (None, fit_at)], notes

    (deep_after, deep_before), deep_notes = result.once("Subcortex19", of_subcortex)
    notes = list(deep_notes)
    cortex = standard_series.cortical(parcels, cleaned.locations, SUBCORTEX19, notes)
    labels = [name for name, keep in zip(parcels.names, cortex, strict=True) if keep]
    after, before = (standard_series.named_means(cleaned, parcels, labels, notes, stop) for stop in (None, fit_at))
    arrays = {"Dat": np.hstack([after, deep_after]).T}
    if cleaned.plan.cleans and (fitted := cleaned.plan.stages[fit_at]).fit and fitted.design:
        arrays |= _slope_fields(fitted.design.names, fitted.fit.slopes(np.hstack([before, deep_before])))
    write_part(part_path(result.names, "mindy", atlas), {"rows": [*labels, *SUBCORTEX19], "notes": notes}, arrays)


def rests_on(wanted: WantedRun, options: Options) -> tuple[dict[str, str], list[Path]]:
    transforms = standard_series.transform_files(wanted.run, find_atlas("Subcortex19"))
    if wanted.run.is_rest:
        return {}, transforms
    task = options.task
    given = {"--condition-column": task.sources.condition_column, **task.places_among_events([wanted.run])}
    return given, [*task.event_files(wanted.run), *transforms]


def gather_atlas(together: Together, atlas: str) -> None:
    by_name, names = together.parts(), together.names
    folder = export_folder(names.root, "mindy", names.recipe) / entity_folders(names.source, "ses")
    tasks = by_task([(by_name[name], part) for name, part in together.parts(atlas).items() if name in by_name])
    pairs = [pair for group in tasks.values() for pair in group]
    if not pairs:
        return
    runs, rows = [run for run, _ in pairs], pairs[0][1].facts["rows"]
    notes = [note for pair in pairs for part in pair for note in part.facts["notes"]]
    rest = [run.facts["name"] for run, _ in tasks[REST]]
    if absent := sorted({run.facts["rest_run"] for run in runs} - {"", *rest}):
        notes.append(f"TaskMatch is NaN where the rest run is not in this file: {', '.join(absent)}.")
        logger.warning("%s: %s", names.run_name, notes[-1])
    described = {
        "Atlas": atlas,
        "RunsByTask": {task: [run.facts["name"] for run, _ in group] for task, group in tasks.items()},
        "Rows": rows,
        "Notes": list(dict.fromkeys(notes)),
    }
    path = folder / file_name(names.source["sub"], atlas, len(rows) - len(SUBCORTEX19))
    together.write(path, mat_bytes("X", struct_x(tasks)), runs, described)


def _columns(
    cleaned: Cleaning, design: Design | None, names: Sequence[str], terms: Sequence[str], notes: list[str]
) -> np.ndarray:
    """Columns of the design. A level that does not fit them saves them all the same."""
    if design and set(names) <= set(design.names):
        return design.values[:, [design.names.index(name) for name in names]]
    measured = standard_series.regressors(cleaned, terms, notes)
    return measured.values if measured else np.full((len(cleaned.plan.kept), len(names)), np.nan)


def _slope_fields(names: Sequence[str], slopes: np.ndarray) -> dict[str, np.ndarray]:
    """Parcels x columns for each group of regressors that was fitted, with 0 for a member that was not."""
    # The global signal stands in for the grey matter's where there is no segmentation.
    means = ("white_matter", "csf", "gray_matter" if "gray_matter" in names else "global_signal")
    groups = {
        "MV": _MOTION,
        "MV2": [f"{name}_power2" for name in _MOTION],
        "CompCor": [name for name in names if "_comp_cor_" in name],
        "GSR": means,
        "GSR_prime": [f"{name}_derivative1" for name in means],
    }
    groups["Other"] = [name for name in names if not any(name in group for group in groups.values())]
    by_name, zeros = dict(zip(names, slopes, strict=True)), np.zeros(slopes.shape[1])
    return {
        field: np.column_stack([by_name.get(name, zeros) for name in group])
        for field, group in groups.items()
        if by_name.keys() & group
    }


def _level(cleaned: Cleaning) -> int:
    (step,) = (step for step in cleaned.recipe.steps if isinstance(step, Regress))
    sources = {parse_term(text).source.lower() for text in step.regressors}
    return 2 * ("compcor" in sources) + bool(sources & {"gm", "global"})


def _task_name(cleaned: Cleaning) -> str:
    run = cleaned.run
    hcp = re.match(r"tfMRI_([A-Za-z0-9]+)", run.native_name)
    task = run.entities.get("task", "task")
    return REST if run.is_rest else hcp[1] if hcp and hcp[1].lower() == task.lower() else task


def _rest_run(cleaned: Cleaning) -> str:
    find = cleaned.data.context.rest_run
    scaled = any(getattr(step, "reference", "") == "rest" for step in cleaned.recipe.steps)
    if find and scaled and not cleaned.run.is_rest:
        with contextlib.suppress(DataError):
            return find(cleaned.run).name
    return ""


def _events(result: CleanedRun, options: Options, notes: list[str]) -> dict[str, list[list[float]]]:
    """Onset, duration and value by condition. Onsets count from the first column of ``Dat``."""
    cleaned = result.cleaned
    try:
        events, _ = read_events(
            dataclasses.replace(cleaned.run, start_time_s=None, delay_time_s=0), options.task.sources
        )
    except NoEventsError as error:
        standard_series.warn(cleaned, f"The export has no EVs: {error.cause}.", notes)
        return {}
    onsets_s = events.onsets_s - cleaned.plan.n_dummy * cleaned.run.tr_s
    rows = np.column_stack([onsets_s, events.durations_s, events.amplitudes])
    fields = zip(field_names(events.conditions), events.conditions, strict=True)
    return {field: rows[events.kinds == condition].tolist() for field, condition in fields}


def file_name(subject: str, atlas: str, n_parcels: int) -> Path:
    """The name gives only the hundreds of parcels, so each family of atlases has a folder of its own."""
    family = re.sub(rf"(?<!\d){n_parcels}(?!\d)", "", atlas, count=1) if n_parcels % 100 == 0 else atlas
    return Path(family or atlas, f"sub{subject}Y{n_parcels // 100:02d}_All.mat")


def by_task(runs: Sequence[RunParts]) -> dict[str, list[RunParts]]:
    """Rest first, even if there is none, then the tasks by name."""
    names = dict.fromkeys([REST, *sorted(run.facts["task"] for run, _ in runs)])
    return {name: [parts for parts in runs if parts[0].facts["task"] == name] for name in names}


def struct_x(tasks: Mapping[str, Sequence[RunParts]]) -> dict[str, object]:
    groups = [[run for run, _ in parts] for parts in tasks.values()]
    on_atlas = [[atlas.arrays for _, atlas in parts] for parts in tasks.values()]
    rest_numbers = {run.facts["name"]: number for number, run in enumerate(groups[0], 1)}
    return {
        "TaskName": list(tasks),
        "Dat": [[arrays["Dat"] for arrays in group] for group in on_atlas],
        "regs": Structs(["run"], [{"run": Structs(REGRESSORS, [run.arrays for run in group])} for group in groups]),
        "RegW": [[{key: arrays[key] for key in arrays if key != "Dat"} for arrays in group] for group in on_atlas],
        "switches": [_switches(group) for group in groups],
        "EV": [_EMPTY, *([_event_fields(run) for run in group] for group in groups[1:])],
        "QC": [_quality(group) for group in groups],
        "TaskMatch": [[rest_numbers.get(run.facts["rest_run"], np.nan) for run in group] for group in groups[1:]],
    }


def _switches(runs: Sequence[Part]) -> dict[str, object]:
    """One value for each setting, or one for each run where they differ, as TRs may."""
    listed = {key: [run.facts["switches"][key] for run in runs] for run in runs[:1] for key in run.facts["switches"]}
    return {key: np.array(values if len(set(values)) > 1 else values[0], float) for key, values in listed.items()}


def _event_fields(run: Part) -> dict[str, object]:
    return {name: np.array(rows, float).reshape(-1, 3) for name, rows in run.facts["events"].items()}


def _quality(runs: Sequence[Part]) -> dict[str, object]:
    return {
        "frames": np.array([(~run.arrays["tmask"]).sum() for run in runs], float),
        "excluded": np.array([run.facts["excluded"] for run in runs], bool),
        "run": Structs(("tmask", "FD", "DV", "DVcut"), [run.arrays for run in runs]),
    }


def _accepts(recipe: Recipe) -> bool:
    return [step.kind for step in recipe.steps].count("regress") == 1 and recipe.censor.dvars_kind == "relative"


FORMAT = Format(
    export_run,
    export_atlas,
    rests_on=rests_on,
    lists_excluded=True,
    implied_recipe="mindy",
    needs='one regress step and dvars_kind = "relative"',
    accepts=_accepts,
    spans=lambda entity: entity not in ("sub", "ses"),
    gather_atlas=gather_atlas,
)

"""One-sample maps of task contrasts over the parcels of an atlas."""

import contextlib
import logging
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.files import GroupNames, withdraw, write_statmap
from bidsapp.group.page import MapView
from bidsapp.group.reading import read_nodes
from bidsapp.group.statistics.edges import known_mean
from bidsapp.group.statistics.exclusion import Rule
from bidsapp.group.statistics.one_sample import one_sample
from bidsapp.group.subjects import breaches
from bidsapp.group.survey import Entry, Survey, in_order, own_tables, space_text
from bidsapp.store.doubts import some
from bidsapp.store.names import sidecar
from bidsapp.store.records import digest
from bidsapp.store.tables import read_columns, read_header, read_json, read_matrix, read_rows

logger = logging.getLogger("boldwash")

_MEANINGS = {
    "n": "The subjects that have an estimate",
    "effect": "The mean of the subjects' effects",
    "t": "One-sample t against zero, with n - 1 degrees of freedom",
    "z": "The normal deviate of t",
    "p": "Two-sided p",
    "q": "Two-sided p after Benjamini and Hochberg's correction over the parcels",
}
#: Keys of a model or a condition that may differ between subjects whose estimates mean the same.
_INCIDENTAL = {"format_version", "description", "notes", "tasks", "recipe", "contrasts", "aliases", "empty"}
_PERCENT = "The mean of the subjects' effects, each in percent of the mean intensity of the subject's runs"
#: Subjects whose mean intensities all lie within this ratio, as after HCP's scaling, are taken to share their units.
_SAME_UNITS = 1.1
#: Beyond this ratio of DVARS or of intensity, units that cannot be made equal are warned of.
_OTHER_UNITS = 3
_REMEDY = "Run the participant level again."
_SCALE = "A scale step at the start of the recipe would mend that."


class _Estimate(NamedTuple):
    """One contrast of one subject's fit, which may be one of several sessions."""

    path: Path
    subject: str
    contrast: str
    #: Equal where the model and the contrast's weights are.
    definition: str
    runs: list[str]
    effects: np.ndarray
    #: Whether the recipe leaves the scanner's units as they are.
    is_raw: bool


def write_group_maps(root: Path, survey: Survey, rule: Rule) -> list[MapView]:
    groups: dict[GroupNames, list[Any]] = defaultdict(list)
    for fit in (fit for fit in survey.fits if fit.effects):
        task, space = fit.names.source.get("task", "none"), tuple(fit.names.space.items())
        groups[GroupNames(root, task, space, fit.atlas, fit.names.recipe)].append(
            (fit.names.source["sub"], fit.effects)
        )
    views = (_write_map(names, paths, survey, rule) for names, paths in groups.items())
    return [view for view in views if view is not None]


def _essence(table: dict[str, Any]) -> dict[str, Any]:
    return {key: table[key] for key in table if key not in _INCIDENTAL}


def _keeps_units(steps: list[dict[str, Any]]) -> bool:
    """A model takes the place of the last regression, so later steps do not count."""
    stop = max((at for at, step in enumerate(steps) if step["do"] == "regress" and not step.get("where")), default=None)
    scalings = (step for step in steps[:stop] if step["do"] == "scale" and "data" in step.get("to", ["data"]))
    return all(step.get("method") == "demean" for step in scalings)


def _read_estimates(subject: str, path: Path, parcels: list[str]) -> list[_Estimate]:
    names, values = read_matrix(path, named_rows=True)
    if names != parcels:
        raise DataError("its parcels are not those of the other subjects", _REMEDY, path)
    about = read_json(sidecar(path))
    contrasts = [next(iter(row.values())) for row in read_rows(path)]
    try:
        model, weights, runs = _essence(about["Model"]), dict(about["Contrasts"]), list(about["Runs"])
        model["conditions"] = [_essence(condition) for condition in model.get("conditions", ())]
        is_raw = _keeps_units(about["Recipe"].get("step", []))
    except (KeyError, TypeError, ValueError):
        raise DataError("it does not describe a task model", _REMEDY, sidecar(path)) from None
    return [
        _Estimate(path, subject, contrast, digest(model, weights.get(contrast)), runs, effects, is_raw)
        for contrast, effects in zip(contrasts, values, strict=True)
    ]


def _poolable(estimates: list[_Estimate], broken: set[str], notes: list[str]) -> dict[str, list[_Estimate]]:
    """By contrast, the estimates that pass the exclusion rule and share its commonest definition."""

    def leave_out(some: list[_Estimate], why: str) -> None:
        if some:
            notes.append(f"{why}: {', '.join(in_order(f'sub-{one.subject}' for one in some))}.")

    # An estimate cannot be taken apart, so one run that breaks the rule costs all of it.
    leave_out([one for one in estimates if broken.intersection(one.runs)], "Left out, as a run breaks the rule")
    pools = defaultdict(list)
    for one in estimates:
        if not broken.intersection(one.runs):
            pools[one.contrast].append(one)
    for contrast, pool in pools.items():
        usual = Counter(one.definition for one in pool).most_common(1)[0][0]
        others = [one for one in pool if one.definition != usual]
        leave_out(others, f"Left out of {contrast}, as fitted with another model or other weights than the rest")
        pool[:] = [one for one in pool if one.definition == usual]
    return pools


def _intensity(entry: Entry) -> float:
    """The mean of a run's image before cleaning. NaN for data that came without their mean."""
    if entry.number("median_tsnr") > 0:
        with contextlib.suppress(DataError, KeyError):
            return float(read_columns(entry.frames)["global_signal"].mean())
    return np.nan


def _in_common_units(
    names: GroupNames, pools: dict[str, list[_Estimate]], survey: Survey, notes: list[str]
) -> dict[str, list[_Estimate]]:
    """Estimates in percent of their runs' mean intensity, if the subjects' units differ. Else ``pools`` itself.

    A scanner's gain is arbitrary, and raw effects would weigh each subject by it.
    """
    fits = {one.path: one for pool in pools.values() for one in pool}
    if not all(one.is_raw for one in fits.values()):
        return pools
    alike = (entry for entry in survey.entries if (entry.space, entry.recipe) == (names.space, names.recipe))
    entries = {entry.run_name: entry for entry in alike}
    runs = {path: [entries[run] for run in one.runs if run in entries] for path, one in fits.items()}
    levels = {path: np.array([_intensity(each) for each in own] or [np.nan]) for path, own in runs.items()}
    if uneven := [f"sub-{fits[path].subject}" for path, own in levels.items() if own.max() > _OTHER_UNITS * own.min()]:
        notes.append(f"Runs of very different intensity were fitted together: {some(in_order(uneven))}. {_SCALE}")
    means = np.array([own.mean() for own in levels.values()])
    if not (means > 0).all():
        dvars = [value for own in runs.values() for each in own if (value := each.number("mean_dvars_before")) > 0]
        if dvars and (ratio := max(dvars) / min(dvars)) > _OTHER_UNITS:
            notes.append(
                f"The subjects' units seem to differ (DVARS by a factor of {ratio:.0f}), and some images have no mean "
                f"to scale by, so effects are tested as they are. {_SCALE}"
            )
        return pools
    if (ratio := means.max() / means.min()) <= _SAME_UNITS:
        return pools
    notes.append(
        f"The subjects' mean intensities differ by a factor of up to {ratio:.1f}, so t, z, p and q are of effects in "
        "percent of each one's mean (stat-percent). stat-effect stays in the scanners' units."
    )
    return {
        contrast: [one._replace(effects=100 * one.effects / levels[one.path].mean()) for one in pool]
        for contrast, pool in pools.items()
    }


def _subject_effects(pool: list[_Estimate]) -> np.ndarray:
    sessions = defaultdict(list)
    for one in pool:
        sessions[one.subject].append(one.effects)
    return np.array([known_mean(np.array(own)) for own in sessions.values()])


def _write_map(names: GroupNames, paths: list[tuple[str, Path]], survey: Survey, rule: Rule) -> MapView | None:
    title = f"task-{names.task}, {names.atlas} in {space_text(names.space)}, recipe {names.recipe}"
    parcels = Counter(read_header(path) for _, path in paths).most_common(1)[0][0].split("\t")[1:]
    estimates = []
    for subject, path in paths:
        try:
            estimates += _read_estimates(subject, path, parcels)
        except DataError as error:
            survey.damaged.append(error)
    broken = {entry.run_name for entry in survey.entries if entry.recipe == names.recipe and breaches(entry, rule)}
    others = (
        each for each in survey.outdated_models if (each.source.get("task"), each.recipe) == (names.task, names.recipe)
    )
    older = in_order(f"sub-{each.source['sub']}" for each in others)
    notes = [f"Left out, as outdated: {', '.join(older)}."] if older else []
    pools = _poolable(estimates, broken, notes)
    tested = _in_common_units(names, pools, survey, notes) if pools else pools
    for note in notes:
        logger.warning("%s: %s", title, note)
    if tested is pools:
        withdraw(names.path("statmap", "percent"))
    if not pools:
        for stat in _MEANINGS:
            withdraw(names.path("statmap", stat))
        return None
    tests = [one_sample(_subject_effects(pool)) for pool in tested.values()]
    maps = {stat: np.array([test[stat] for test in tests]) for stat in _MEANINGS}
    if tested is not pools:
        maps["percent"] = maps["effect"]
        maps["effect"] = np.array([known_mean(_subject_effects(pool)) for pool in pools.values()])
    notes += [
        f"{contrast}: no test in {n} parcel(s), where fewer than 2 subjects have an estimate, or all have the same."
        for contrast, n in zip(pools, np.isnan(maps["t"]).sum(axis=1), strict=True)
        if n
    ]
    used = {contrast: [one.path.name for one in pool] for contrast, pool in pools.items()}
    for stat, values in maps.items():
        meaning = _MEANINGS.get(stat, _PERCENT)
        about = {"Description": meaning, "ExclusionRule": str(rule), "Notes": notes, "Estimates": used}
        write_statmap(names.path("statmap", stat), values, list(pools), parcels, about)
    own = own_tables(survey.entries, names.space, names.atlas)
    nodes = read_nodes(names.root, dict(names.space), names.atlas or "", parcels, own)
    pooled = {contrast: [(one.runs, one.effects) for one in pool] for contrast, pool in tested.items()}
    return MapView(title, list(pools), nodes, maps, notes, names, pooled)

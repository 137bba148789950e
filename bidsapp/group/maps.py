"""One-sample maps of task contrasts over the parcels of an atlas."""

import logging
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.files import GroupNames, withdraw, write_statmap
from bidsapp.group.page import MapView
from bidsapp.group.reading import read_header, read_nodes
from bidsapp.group.statistics.edges import known_mean
from bidsapp.group.statistics.exclusion import Rule
from bidsapp.group.statistics.one_sample import one_sample
from bidsapp.group.subjects import breaches
from bidsapp.group.survey import Survey, in_order, space_text
from bidsapp.store.names import sidecar
from bidsapp.store.records import digest
from bidsapp.store.tables import read_json, read_matrix, read_rows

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
_REMEDY = "Run the participant level again."


class _Estimate(NamedTuple):
    """One contrast of one subject's fit, which may be one of several sessions."""

    path: Path
    subject: str
    contrast: str
    #: Equal where the model and the contrast's weights are.
    definition: str
    runs: list[str]
    effects: np.ndarray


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


def _read_estimates(subject: str, path: Path, parcels: list[str]) -> list[_Estimate]:
    names, values = read_matrix(path, named_rows=True)
    if names != parcels:
        raise DataError("its parcels are not those of the other subjects", _REMEDY, path)
    about = read_json(sidecar(path))
    contrasts = [next(iter(row.values())) for row in read_rows(path)]
    try:
        model, weights, runs = _essence(about["Model"]), dict(about["Contrasts"]), list(about["Runs"])
        model["conditions"] = [_essence(condition) for condition in model.get("conditions", ())]
    except (KeyError, TypeError, ValueError):
        raise DataError("it does not describe a task model", _REMEDY, sidecar(path)) from None
    return [
        _Estimate(path, subject, contrast, digest(model, weights.get(contrast)), runs, effects)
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
    for note in notes:
        logger.warning("%s: %s", title, note)
    if not pools:
        for stat in _MEANINGS:
            withdraw(names.path("statmap", stat))
        return None
    tests = [one_sample(_subject_effects(pool)) for pool in pools.values()]
    maps = {stat: np.array([test[stat] for test in tests]) for stat in _MEANINGS}
    notes += [
        f"{contrast}: no test in {n} parcel(s), where fewer than 2 subjects have an estimate, or all have the same."
        for contrast, n in zip(pools, np.isnan(maps["t"]).sum(axis=1), strict=True)
        if n
    ]
    used = {contrast: [one.path.name for one in pool] for contrast, pool in pools.items()}
    for stat, meaning in _MEANINGS.items():
        about = {"Description": meaning, "ExclusionRule": str(rule), "Notes": notes, "Estimates": used}
        write_statmap(names.path("statmap", stat), maps[stat], list(pools), parcels, about)
    nodes = read_nodes(names.root, dict(names.space), names.atlas or "", parcels)
    return MapView(title, list(pools), nodes, maps, notes)

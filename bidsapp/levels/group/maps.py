"""One-sample maps of task contrasts over the parcels of an atlas."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from bidsapp.analysis.group.edges import known_mean
from bidsapp.analysis.group.exclusion import Rule
from bidsapp.analysis.group.one_sample import one_sample
from bidsapp.errors import DataError
from bidsapp.levels.group.subjects import breaches
from bidsapp.outputs.group import GroupNames, write_statmap
from bidsapp.outputs.group_reading import read_header, read_nodes
from bidsapp.outputs.names import Names, parse_entities
from bidsapp.outputs.survey import Survey, space_text
from bidsapp.outputs.tables import read_matrix, read_rows
from bidsapp.reports.group import MapView

_MEANINGS = {
    "n": "The subjects that have an estimate",
    "effect": "The mean of the subjects' effects",
    "t": "One-sample t against zero, with n - 1 degrees of freedom",
    "z": "The normal deviate of t",
    "p": "Two-sided p",
    "q": "Two-sided p after Benjamini and Hochberg's correction over the parcels",
}


def write_group_maps(root: Path, survey: Survey, rule: Rule) -> list[MapView]:
    broken = defaultdict(list)
    for entry in survey.entries:
        if breaches(entry, rule):
            broken[entry.subject, entry.recipe].append(entry.source.items())
    groups: dict[GroupNames, dict[str, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in survey.statmaps:
        names, entities = Names.of(root, path), parse_entities(path.name)
        source = names.source
        # Files that name a run are the single fits beneath a subject's estimate.
        if entities.get("stat") != "effect" or {"run", "dir"} & set(source):
            continue
        group = GroupNames(
            root, source.get("task", "none"), tuple(names.space.items()), entities["atlas"], names.recipe
        )
        # An estimate cannot be taken apart, so one run that breaks the rule costs all of it.
        if not any(source.items() <= run for run in broken[source["sub"], names.recipe]):
            groups[group][source["sub"]].append(path)
    views = (_write_map(names, paths, rule, survey.damaged) for names, paths in groups.items())
    return [view for view in views if view is not None]


def _read_effects(path: Path, parcels: list[str]) -> dict[str, np.ndarray]:
    names, values = read_matrix(path, named_rows=True)
    if names != parcels:
        raise DataError("its parcels are not those of the other subjects", "Run the participant level again.", path)
    return {next(iter(row.values())): effect for row, effect in zip(read_rows(path), values, strict=True)}


def _write_map(names: GroupNames, paths: dict[str, list[Path]], rule: Rule, damaged: list[DataError]) -> MapView | None:
    parcels = Counter(read_header(path) for own in paths.values() for path in own).most_common(1)[0][0].split("\t")[1:]
    effects: dict[str, list[np.ndarray]] = defaultdict(list)
    used = []
    for own in paths.values():
        sessions = defaultdict(list)
        for path in own:
            try:
                for contrast, effect in _read_effects(path, parcels).items():
                    sessions[contrast].append(effect)
                used.append(path.name)
            except DataError as error:
                damaged.append(error)
        for contrast, estimates in sessions.items():
            effects[contrast].append(known_mean(np.array(estimates)))
    if not effects:
        return None
    tests = [one_sample(np.array(rows)) for rows in effects.values()]
    maps = {stat: np.array([test[stat] for test in tests]) for stat in _MEANINGS}
    notes = [
        f"{contrast}: no test in {n} parcel(s), where fewer than 2 subjects have an estimate, or all have the same."
        for contrast, n in zip(effects, np.isnan(maps["t"]).sum(axis=1), strict=True)
        if n
    ]
    for stat, meaning in _MEANINGS.items():
        about = {"Description": meaning, "ExclusionRule": str(rule), "Notes": notes, "Estimates": used}
        write_statmap(names.path("statmap", stat), maps[stat], list(effects), parcels, about)
    nodes = read_nodes(names.root, dict(names.space), names.atlas or "", parcels)
    title = f"task-{names.task}, {names.atlas} in {space_text(names.space)}, recipe {names.recipe}"
    return MapView(title, list(effects), nodes, maps, notes)

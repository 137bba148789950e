"""What a formula can be tested on: edges, the parcels of task contrasts, and the parcels of ALFF, fALFF and ReHo."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.cohort import Cohort, Runs
from bidsapp.group.files import GroupNames
from bidsapp.group.page import MapView
from bidsapp.group.reading import Nodes, read_nodes
from bidsapp.group.statistics.edges import known_mean
from bidsapp.group.survey import Entry, Survey, own_tables, space_text
from bidsapp.store.records import Record
from bidsapp.store.tables import read_matrix, read_rows

_LOCAL = {"alff": "ALFF", "falff": "fALFF", "reho": "ReHo"}
_AGAIN = "Run the participant level again for all subjects."


@dataclass(frozen=True, eq=False)
class Measure:
    """One thing that each subject has, under one recipe and atlas."""

    names: GroupNames
    #: The suffix of its files: ``relmat`` for edges, ``statmap`` for a task contrast, else ``boldmap``.
    suffix: str
    name: str
    #: For the methods, as in "each parcel's ReHo".
    wording: str
    nodes: Nodes
    #: The runs behind each stored result.
    scans: Sequence[Sequence[Entry]]
    #: Gives rows x edges or parcels in float32, pooling the runs of each row.
    read: Callable[[Runs], np.ndarray]
    notes: Sequence[str] = field(default_factory=list)

    @property
    def of_edges(self) -> bool:
        return self.suffix == "relmat"

    @property
    def title(self) -> str:
        names = self.names
        return f"{self.name} of task-{names.task}, {names.atlas} in {space_text(names.space)}, recipe {names.recipe}"


def edge_measures(cohorts: Iterable[Cohort]) -> Iterator[Measure]:
    for cohort in cohorts:
        for recipe in cohort.recipes:
            if scans := [[entry] for own in cohort.usable(recipe).values() for entry in own]:
                names, read = replace(cohort.names, recipe=recipe), partial(_fisher_z, cohort)
                yield Measure(names, "relmat", "edges", "each edge's Fisher z", cohort.nodes, scans, read)


def _fisher_z(cohort: Cohort, rows: Runs) -> np.ndarray:
    connectomes = cohort.read(rows, {}, 0)
    if connectomes is None:
        raise DataError(f"A connectome of task-{cohort.names.task} changed while it was in use", "Repeat this call.")
    cohort.to_features(connectomes.edges, rows, "fisherz")
    return connectomes.edges


def _pooled(values: dict[Entry, np.ndarray], rows: Runs) -> np.ndarray:
    """``values`` holds each stored result under the first of its runs."""
    means = [known_mean(np.array([values[entry] for entry in own if entry in values])) for own in rows.values()]
    return np.array(means, np.float32)


def contrast_measures(maps: Iterable[MapView], survey: Survey) -> Iterator[Measure]:
    entries = {(entry.run_name, entry.space, entry.recipe): entry for entry in survey.entries}
    for view in maps:
        for contrast, estimates in view.estimates.items():
            scans, values = [], {}
            for runs, effects in estimates:
                keys = ((run, view.names.space, view.names.recipe or "") for run in runs)
                if scan := [entries[key] for key in keys if key in entries]:
                    scans.append(scan)
                    values[scan[0]] = effects
            unit = ", in percent of the mean intensity" * ("percent" in view.maps)
            wording = f"each parcel's estimate of the contrast {contrast}{unit}"
            yield Measure(view.names, "statmap", contrast, wording, view.nodes, scans, partial(_pooled, values))


def local_measures(root: Path, survey: Survey) -> Iterator[Measure]:
    """Those that are current join what the group's files are made from, and the others what is left out."""
    found: dict[tuple[GroupNames, str], dict[Entry, Record]] = defaultdict(dict)
    for entry in (entry for entry in survey.entries if entry.status == "included"):
        for record, fault in entry.maps:
            atlas, stat = record.labels["atlas"], record.labels["stat"]
            if stat not in _LOCAL or "seed" in record.labels or atlas not in entry.methods:
                continue
            if fault:
                survey.left_out.append((record.title, fault.rstrip(".")))
                continue
            survey.taken[record.id] = record.digest
            found[GroupNames(root, entry.task, entry.space, atlas, entry.recipe), stat][entry] = record
    for (names, stat), records in found.items():
        first, values = next(iter(records.values())), {}
        parcels = [row["Node"] for row in read_rows(root / _table(first.files))]
        for entry, record in records.items():
            if other := [part for part in first.method if record.method.get(part) not in (None, first.method[part])]:
                cause = f"{record.title} and {first.title} cannot be pooled, as {other[0]} differs between them"
                raise DataError(cause, _AGAIN)
            values[entry] = read_matrix(path := root / _table(record.files), named_rows=True)[1].ravel()
            if len(values[entry]) != len(parcels):
                raise DataError("its parcels are not those of the other subjects", _AGAIN, path)
        nodes = read_nodes(
            root, dict(names.space), names.atlas or "", parcels, own_tables(records, names.space, names.atlas)
        )
        notes = ["ALFF is in the units of the cleaned data: it follows the scanner's gain unless the recipe scales."]
        scans, wording = [[entry] for entry in values], f"each parcel's {_LOCAL[stat]}"
        yield Measure(names, "boldmap", stat, wording, nodes, scans, partial(_pooled, values), notes * (stat == "alff"))


def _table(files: Iterable[str]) -> str:
    return next(name for name in files if name.endswith(".tsv"))

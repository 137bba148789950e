"""A cohort: the connectomes of one task, space and atlas, and on whom its recipes are compared."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.connectivity.measures import fisher_z
from bidsapp.cores import spread
from bidsapp.errors import DataError
from bidsapp.group.files import GroupNames
from bidsapp.group.reading import Nodes, read_edges, read_nodes
from bidsapp.group.statistics.benchmark import FEWEST_SUBJECTS
from bidsapp.group.statistics.edges import known_mean, sample_of
from bidsapp.group.statistics.qcfc import WithinSubjects
from bidsapp.group.survey import Entry, in_order, own_tables
from bidsapp.store.tables import read_header

#: The measures of repeated runs hold two connectomes a subject, and use a seeded sample of edges beyond this many.
REPEAT_EDGES = 80_000
#: Each subject's runs.
Runs = dict[str, list[Entry]]


@dataclass(eq=False)
class Cohort:
    names: GroupNames
    entries: list[Entry]
    nodes: Nodes
    damaged: list[DataError] = field(default_factory=list)

    @property
    def recipes(self) -> list[str]:
        return in_order(entry.recipe for entry in self.entries)

    @property
    def n_edges(self) -> int:
        return len(self.nodes.names) * (len(self.nodes.names) - 1) // 2

    def usable(self, recipe: str) -> Runs:
        """The included runs that have a connectome under a recipe."""
        runs = defaultdict(list)
        for entry in self.entries:
            if entry.recipe == recipe and entry.status == "included" and self.names.atlas in entry.relmats:
                runs[entry.subject].append(entry)
        return dict(runs)

    def compared(self) -> dict[str, Runs]:
        """For each recipe that is compared, the runs that are usable under all of those recipes.

        A recipe that leaves too few subjects for a benchmark is set aside, or it would take the others with it.
        """
        usable = {recipe: self.usable(recipe) for recipe in self.recipes}
        enough = FEWEST_SUBJECTS if max(map(len, usable.values())) >= FEWEST_SUBJECTS else 1
        usable = {recipe: runs for recipe, runs in usable.items() if len(runs) >= enough}
        counts = Counter(_scan(entry) for runs in usable.values() for own in runs.values() for entry in own)
        return {
            recipe: {
                subject: shared
                for subject, own in runs.items()
                if (shared := [entry for entry in own if counts[_scan(entry)] == len(usable)])
            }
            for recipe, runs in usable.items()
        }

    def read(self, runs: Runs, shared: Runs, seed: int) -> "Connectomes | None":
        """Read a recipe's connectomes. None if some turn out to be unusable; those runs are then struck out."""
        repeated = {subject: row for row, subject in enumerate(key for key, own in shared.items() if len(own) > 1)}
        columns = sample_of(self.n_edges, REPEAT_EDGES, seed)
        edges = np.empty((len(runs), self.n_edges), np.float32)
        halves = np.empty((2, len(repeated), len(columns)), np.float32)
        # Once glibc has freed a block this large, it keeps the parser's memory between files, which halves its time.
        np.empty(2**24, np.uint8)
        within, intact = WithinSubjects(len(columns)), True
        for row, (subject, found) in enumerate(zip(runs, spread(self._read_runs, runs.values()), strict=True)):
            if not all([self._accept(entry, values) for entry, values in found.items()]):  # noqa: C419 - all are judged
                intact = False
                continue
            edges[row] = _mean(found, runs[subject])
            if subject in repeated:
                halves[:, repeated[subject]] = [_mean(found, half)[columns] for half in split_runs(shared[subject])]
                each = np.array([_mean(found, [entry])[columns] for entry in shared[subject]])
                within.add(each, np.array([entry.number("mean_fd") for entry in shared[subject]]))
        return Connectomes(edges, halves, within) if intact else None

    def shared_rows(self, edges: np.ndarray, runs: Runs, shared: Runs) -> Iterator[np.ndarray]:
        """The edges of each subject of ``shared``, given the subjects x edges of ``runs``."""
        rows = {subject: row for row, subject in enumerate(runs)}
        for subject, own in shared.items():
            yield edges[rows[subject]] if own == runs[subject] else _mean(self._read_runs(own), own)

    def narrow(self, edges: np.ndarray, runs: Runs, shared: Runs) -> np.ndarray:
        """Turn the subjects x edges of ``runs`` into those of ``shared``, in the same memory."""
        for row, values in enumerate(self.shared_rows(edges, runs, shared)):
            edges[row] = values
        return edges[: len(shared)]

    def to_features(self, edges: np.ndarray, runs: Runs, kind: str) -> None:
        """Turn the mean correlations of ``runs`` into what a prediction is made from, in the same memory."""
        for row, own in zip(edges, runs.values(), strict=True):
            if kind == "ledoitwolf":
                row[:] = known_mean(
                    np.array([read_edges(entry.shrunk[self.names.atlas or ""], self.nodes.names) for entry in own])
                )
                continue
            frames = np.array([entry.number("n_kept") for entry in own])
            if np.ptp(frames) > 0:
                # The correlation of standardised runs joined in time is their mean, weighted by frames.
                found = self._read_runs(own)
                each = np.array([_mean(found, [entry]) for entry in own])
                with np.errstate(invalid="ignore"):
                    row[:] = frames @ np.nan_to_num(each) / (frames @ ~np.isnan(each))
            row[:] = fisher_z(row)

    def _read_runs(self, entries: Sequence[Entry]) -> dict[Entry, np.ndarray | DataError]:
        found: dict[Entry, np.ndarray | DataError] = {}
        for entry in entries:
            try:
                found[entry] = read_edges(entry.relmats[self.names.atlas or ""], self.nodes.names)
            except DataError as error:
                found[entry] = error
        return found

    def _accept(self, entry: Entry, values: np.ndarray | DataError) -> bool:
        if not isinstance(values, DataError) and not np.isnan(values).all():
            return True
        path = entry.relmats.pop(self.names.atlas or "")
        if isinstance(values, DataError):
            self.damaged.append(values)
            entry.add_reason(f"{path.name}: {values.cause}", None if entry.relmats else "failed")
        else:
            entry.add_reason(
                f"its {self.names.atlas} connectome is n/a throughout", None if entry.relmats else "excluded"
            )
        return False


@dataclass(eq=False)
class Connectomes:
    #: Subjects x edges: the mean correlation over each subject's runs.
    edges: np.ndarray
    #: 2 x subjects with repeated runs x edges: the mean of the earlier runs, and of the later.
    halves: np.ndarray
    within: WithinSubjects


def _scan(entry: Entry) -> tuple[str, str]:
    """Recipes are compared on the same image. Within one variant the ledger has seen to that."""
    return entry.run_name, entry.image


def _mean(found: dict[Entry, np.ndarray | DataError], entries: Sequence[Entry]) -> np.ndarray:
    rows = []
    for entry in entries:
        if isinstance(values := found[entry], DataError):
            raise values
        rows.append(values)
    return rows[0] if len(rows) == 1 else known_mean(np.array(rows))


def split_runs(entries: Sequence[Entry]) -> tuple[list[Entry], list[Entry]]:
    """A subject's earlier and later runs. Sessions are kept whole, or else run numbers, as HCP's two days are."""
    for entity in ("ses", "run"):
        labels = in_order(entry.source.get(entity, "") for entry in entries)
        if len(labels) > 1:
            earlier = [entry for entry in entries if entry.source.get(entity, "") in labels[: len(labels) // 2]]
            return earlier, [entry for entry in entries if entry not in earlier]
    return list(entries[: len(entries) // 2]), list(entries[len(entries) // 2 :])


def subject_means(runs: Runs, column: str) -> np.ndarray:
    """Each subject's mean of a QC column, over the runs that have it."""
    return np.array([known_mean(np.array([[entry.number(column)] for entry in own]))[0] for own in runs.values()])


def find_cohorts(names: GroupNames, entries: Sequence[Entry]) -> Iterator[Cohort]:
    """The cohorts among one task's entries."""
    for space in sorted({entry.space for entry in entries}):
        members = [entry for entry in entries if entry.space == space]
        for atlas in in_order(atlas for entry in members for atlas in entry.relmats):
            headers = Counter(read_header(entry.relmats[atlas]) for entry in members if atlas in entry.relmats)
            parcels = max(headers, key=lambda header: ("\t" in header, headers[header])).split("\t")[1:]
            if len(parcels) == 1:
                logging.getLogger("boldwash").warning("%s has one parcel, and so no edges to analyse.", atlas)
                continue
            nodes = read_nodes(names.root, dict(space), atlas, parcels, own_tables(members, space, atlas))
            yield Cohort(GroupNames(names.root, names.task, space, atlas), members, nodes)

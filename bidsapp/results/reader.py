"""``load_results``: the current results of an output folder, as arrays and data frames."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bidsapp.arguments import FilePath, Labels
from bidsapp.connectivity.connectomes import KINDS
from bidsapp.connectivity.measures import fisher_z
from bidsapp.errors import DataError, NothingSelectedError, TemporaryError, UsageError
from bidsapp.group.reading import read_edges, read_nodes
from bidsapp.group.statistics.edges import known_mean, to_matrix
from bidsapp.group.statistics.exclusion import RULES
from bidsapp.group.subjects import breaches, doubt_runs
from bidsapp.group.survey import Entry, Survey, in_order, own_tables, space_text
from bidsapp.results.selection import input_folder, listed, survey_selected
from bidsapp.store.atlases import copied_version
from bidsapp.store.doubts import some
from bidsapp.store.records import differing
from bidsapp.store.stamps import status_of
from bidsapp.store.tables import MISSING, read_columns, read_header, read_matrix

T = TypeVar("T")
_SERIES, _PEARSON = "mean", KINDS["pearson"][0]
_AGAIN = "Run the participant level again with --overwrite."
_IDENTITY = ["participant_id", "session", "task", "run_name", "space", "recipe"]
#: What is not the same for the runs of one row.
_POOLED_OVER = {"subject": ("session", "run_name"), "session": ("run_name",), "run": ()}
_TEXTS = {*_IDENTITY, "reason", "exclusion_reason", "frames_lost", "verdict", "verdict_reason"}


def load_results(
    output_dir: FilePath,
    *,
    subject: Labels = None,
    session: Labels = None,
    task: Labels = None,
    recipe: Labels = None,
    atlas: Labels = None,
    space: Labels = None,
    exclusion: str = "none",
    input_dir: FilePath | None = None,
) -> "Results":
    """The current results in an output folder. What is left out is named in a warning, and in ``left_out``.

    Each filter takes a label or several. ``exclusion`` is a rule of ``--exclusion``. ``input_dir`` says where the input
    is, if it has moved: results are checked against it.
    """
    if not isinstance(exclusion, str) or exclusion not in RULES:
        raise UsageError(f"exclusion cannot be {exclusion!r}", f"Choose from: {listed(RULES)}.")
    root = Path(output_dir).expanduser().absolute()
    source = input_folder(root, None if input_dir is None else Path(input_dir).expanduser().absolute())
    asked = {"subject": subject, "session": session, "task": task, "space": space, "recipe": recipe, "atlas": atlas}
    survey = survey_selected(root, source, asked)
    for entry in survey.entries:
        if entry.status == "included" and (reasons := breaches(entry, RULES[exclusion])):
            entry.add_reason("; ".join(reasons), "excluded")
    for doubt in _doubts(survey, source):
        warnings.warn(doubt, stacklevel=2)
    return Results(root, survey.entries, tasks_were_named=task is not None)


def _doubts(survey: Survey, input_dir: Path) -> Iterator[str]:
    """What is returned on trust."""
    returned = {entry.run_name for entry in survey.entries if entry.status == "included"}
    if names := in_order(returned.intersection(survey.without_input)):
        yield (
            f"{len(names)} run(s) cannot be checked against their input, as some of it is not in {input_dir}: "
            f"{some(names)}. If it has moved, give input_dir."
        )
    if names := in_order(returned.intersection(survey.unchecked)):
        yield (
            f"{len(names)} run(s) are of format 1, which cannot tell whether their input has changed: {some(names)}. "
            "Repeat their participant call once."
        )
    if names := [f"{name} and {other}" for name, other in survey.twins.items() if {name, other} <= returned]:
        yield f"{len(names)} run(s) have the very image of another, and both are returned: {some(names)}."
    if doubt_runs(survey.entries):
        names = in_order(entry.run_name for entry in survey.entries if "pooled although" in entry.reason)
        yield (
            f"{len(names)} run(s) failed QC or are short, and weigh as much as any other: {some(names)}. "
            'The column reason of qc() says why, and exclusion="failed" leaves the failed ones out.'
        )


class Results:
    """What was current when ``load_results`` made this. Tables are read when they are asked for."""

    def __init__(self, root: Path, entries: list[Entry], *, tasks_were_named: bool) -> None:
        self._root, self._entries, self._tasks_were_named = root, entries, tasks_were_named
        self._included = [entry for entry in entries if entry.status == "included"]
        tables = (table.path for entry in self._included for table in entry.tables.values())
        self._seen = {path: status_of(path) for path in (*tables, *(entry.frames for entry in self._included))}
        self._left_out: dict[tuple[Entry, str | None, str], None] = {}
        faults: list[tuple[Entry, str | None, str]] = [
            (entry, None, entry.reason) for entry in entries if entry.status != "included"
        ]
        faults += [
            (entry, atlas, fault)
            for entry in self._included
            for atlas, stat in entry.tables
            if stat == _SERIES and (fault := _fault(entry, atlas, stat))
        ]
        self._leave_out(faults, stacklevel=4)

    def __repr__(self) -> str:
        counts = f"{len({each.run_name for each in self._included})} run(s)"
        counts += f" of {len({each.subject for each in self._included})} subject(s)"
        choices = "".join(f"; {name}: {listed(labels)}" for name, labels in self._choices().items())
        return f"<Results: {counts}{choices}; {len(self._left_out)} left out>"

    @property
    def left_out(self) -> pd.DataFrame:
        """Each run that is not returned, with the ``reason``. ``atlas`` is missing where that holds for all."""
        rows = [{**_identity(entry), "atlas": atlas, "reason": why} for entry, atlas, why in self._left_out]
        return pd.DataFrame(rows, columns=[*_IDENTITY, "atlas", "reason"])

    def qc(self) -> pd.DataFrame:
        """A row for each current run under each recipe. Those that were excluded have ``included`` False."""
        rows = [
            {**entry.qc, **_identity(entry), "included": entry.status == "included", "reason": entry.reason}
            for entry in self._entries
            if entry.qc
        ]
        table = pd.DataFrame(
            rows, columns=list(dict.fromkeys([*_IDENTITY, "included", "reason", *(key for row in rows for key in row)]))
        )
        for name in table.columns.drop([*_IDENTITY, "included"]):
            column = table[name].mask(table[name].isin(["", MISSING]))
            table[name] = column if name in _TEXTS else _numbers(column)
        return table

    def parcels(self) -> pd.DataFrame:
        """``name``, ``network`` and the centre's ``x``, ``y`` and ``z`` in mm, in the order of the arrays."""
        atlas, entries, names = self._cohort(_SERIES)
        space, own = entries[0].space, own_tables(entries, entries[0].space, atlas)
        nodes = read_nodes(self._root, dict(space), atlas, names, own)
        table = pd.DataFrame({"name": [re.sub(r"^'(?=[=+\-@\"])", "", name) for name in names]})
        table["network"] = [network or None for network in nodes.networks]
        table[["x", "y", "z"]] = nodes.centres_mm
        version = entries[0].tables[atlas, _SERIES].method.get(f"atlas {atlas}")
        if not own and copied_version(self._root, dict(space), atlas) != version:
            warnings.warn(
                f"Networks and centres are left out, as the folder's copy of {atlas} is missing or of another version. "
                "Repeat the participant call of one of these subjects, which writes it again.",
                stacklevel=2,
            )
            table["network"], table[["x", "y", "z"]] = None, np.nan
        return table

    def timeseries(self) -> tuple[list[np.ndarray], list[np.ndarray], pd.DataFrame]:
        """Each run's frames x parcels, which of its frames were kept, and a table with a row for each run.

        Every frame after the dummy frames has its row, so ``series[i][kept[i]]`` holds under any recipe.
        """
        atlas, entries, names = self._cohort(_SERIES)

        def read(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
            path, frames = self._unchanged(entry.tables[atlas, _SERIES].path), self._unchanged(entry.frames)
            (header, values), kept = read_matrix(path), read_columns(frames).get("kept", np.empty(0)) > 0
            if header != names or len(values) not in (len(kept), kept.sum()):
                raise DataError("it does not fit the atlas, or the table of frames", _AGAIN, path)
            whole = np.full((len(kept), len(names)), np.nan)
            whole[kept if len(values) < len(kept) else slice(None)] = values
            return whole, kept

        found = {own[0]: pairs[0] for own, pairs in self._read(read, [[entry] for entry in entries], atlas)}
        rows = pd.DataFrame([_row([entry], atlas, "run") for entry in found])
        return [values for values, _ in found.values()], [kept for _, kept in found.values()], rows

    def connectomes(self, kind: str = "pearson", *, per: str = "subject") -> tuple[np.ndarray, pd.DataFrame]:
        """Rows x parcels x parcels, and a table of the rows: one ``per`` subject, session or run.

        A row of several runs is their plain mean, as at the group level. Each edge uses the runs that have it.
        """
        for name, value, choices in (("kind", kind, KINDS), ("per", per, _POOLED_OVER)):
            if not isinstance(value, str) or value not in choices:
                raise UsageError(f"{name} cannot be {value!r}", f"Choose from: {', '.join(choices)}.")
        stat = _PEARSON if kind == "fisherz" else KINDS[kind][0]
        atlas, entries, names = self._cohort(stat, kind)

        def read(entry: Entry) -> np.ndarray:
            path = self._unchanged(entry.tables[atlas, stat].path)
            if kind == "covariance" or len(names) == 1:
                header, matrix = read_matrix(path, named_rows=True)
                if header != names or len(matrix) != len(names):
                    raise DataError("it does not fit the atlas", _AGAIN, path)
            else:
                matrix = to_matrix(read_edges(path, names), 1)
            if np.isnan(matrix).all():
                raise DataError("it is n/a throughout, for the reason in its sidecar's Notes", path=path)
            return (fisher_z(matrix.astype(float)) if kind == "fisherz" else matrix).ravel()

        groups = defaultdict(list)
        for entry in entries:
            groups[tuple(_shared(entry, per).values())].append(entry)
        stack, rows = np.empty((len(groups), len(names), len(names)), np.float32), list[dict[str, Any]]()
        for own, matrices in self._read(read, list(groups.values()), atlas):
            stack[len(rows)] = known_mean(np.array(matrices)).reshape(len(names), -1)
            rows.append(_row(own, atlas, per))
        return stack[: len(rows)], pd.DataFrame(rows)

    def _choices(self) -> dict[str, set[str]]:
        """Results that are left out count too: what a selection means must not change when one is outdated."""
        entries = [entry for entry in self._entries if entry.recipe and entry.status != "missing"]
        return {
            "task": {entry.task for entry in entries},
            "space": {space_text(entry.space) for entry in entries if entry.space or entry.tables},
            "recipe": {entry.recipe for entry in entries},
            "atlas": {atlas for entry in entries for atlas, _ in entry.tables},
        }

    def _cohort(self, stat: str, kind: str = "") -> tuple[str, list[Entry], list[str]]:
        """The one atlas, the runs that have this table on it and were made alike, and their parcels' names."""
        choices = self._choices()
        if self._tasks_were_named:
            del choices["task"]
        if several := {name: labels for name, labels in choices.items() if len(labels) > 1}:
            cause = "; ".join(f"{name}: {listed(labels)}" for name, labels in several.items())
            example = ", ".join(f'{name}="{in_order(labels)[0]}"' for name, labels in several.items())
            raise UsageError(f"These results are of more than one {cause}", f"Choose in load_results, as in {example}.")
        if not (self._included and choices["atlas"]):
            raise self._nothing_left()
        (atlas,) = choices["atlas"]
        if kind and not any((atlas, stat) in entry.tables for entry in self._included):
            stats = {stat for entry in self._included for _, stat in entry.tables}
            held = [name for name, (own, _) in KINDS.items() if (_PEARSON if name == "fisherz" else own) in stats]
            how = f"with --connectivity {kind}" if held else "without --skip connectivity"
            remedy = f"They hold: {listed(held)}. Repeat the participant call {how}."
            raise NothingSelectedError(f"These results hold no {kind} connectome", remedy)
        faults = {entry: _fault(entry, atlas, stat) for entry in self._included}
        self._leave_out([(entry, atlas, fault) for entry, fault in faults.items() if fault], stacklevel=4)
        entries = [entry for entry, fault in faults.items() if not fault]
        if not entries:
            raise self._nothing_left()
        first, headers = entries[0], [read_header(entry.tables[atlas, _SERIES].path) for entry in entries]
        for entry in entries:  # The survey compares within a task, and only what has a connectome.
            if parts := differing(first.tables[atlas, stat].method, entry.tables[atlas, stat].method):
                cause = f"{first.run_name} and {entry.run_name} cannot be stacked, as their {parts[0]} differs"
                raise DataError(cause, "Select results that were made alike.")
        return atlas, entries, max(dict.fromkeys(headers), key=headers.count).split("\t")

    def _read(
        self, read: Callable[[Entry], T], groups: Sequence[Sequence[Entry]], atlas: str
    ) -> Iterator[tuple[list[Entry], list[T]]]:
        """Of each group, the runs that could be read and what they gave. One group is in memory at a time."""
        faults: list[tuple[Entry, str | None, str]] = []
        for group in groups:
            found = {}
            for entry in group:
                try:
                    found[entry] = read(entry)
                except DataError as error:
                    faults.append((entry, atlas, f"{Path(error.path or '').name}: {error.cause}"))
            if found:
                yield list(found), list(found.values())
        self._leave_out(faults, stacklevel=4)
        if len(faults) == sum(map(len, groups)):
            raise self._nothing_left()

    def _unchanged(self, path: Path) -> Path:
        if status_of(path) != self._seen[path]:
            raise TemporaryError("This file has changed since the results were loaded", "Load them again.", path)
        return path

    def _leave_out(self, faults: Sequence[tuple[Entry, str | None, str]], stacklevel: int) -> None:
        if new := [fault for fault in faults if fault not in self._left_out]:
            self._left_out |= dict.fromkeys(new)
            warnings.warn(f"{len(new)} result(s) are left out, which left_out lists: {_told(new)}.", None, stacklevel)

    def _nothing_left(self) -> NothingSelectedError:
        if not self._left_out:
            return NothingSelectedError("These runs were not parcellated", "Repeat the participant call with --atlas.")
        cause = f"All the selected results are left out: {_told(list(self._left_out))}"
        return NothingSelectedError(cause, "Running the participant level again may mend that.")


def _fault(entry: Entry, atlas: str, stat: str) -> str:
    """Why an included run cannot give a table."""
    if (series := entry.tables.get((atlas, _SERIES))) is None:
        return "it was not run with this atlas"
    if series.fault or ((atlas, _PEARSON) in entry.tables and atlas not in entry.relmats):
        return series.fault or entry.reason  # as when its parcels are not those of most subjects
    return entry.tables[atlas, stat].fault if (atlas, stat) in entry.tables else f"it has no {stat} connectome"


def _told(faults: Sequence[tuple[Entry, str | None, str]]) -> str:
    names = (", ".join(filter(None, (entry.run_name, entry.recipe, atlas))) for entry, atlas, _ in faults)
    return some([f"{name} ({why.rstrip('.')})" for name, (*_, why) in zip(names, faults, strict=True)], "; ")


def _numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column


def _identity(entry: Entry) -> dict[str, str | None]:
    session, space = entry.source.get("ses"), space_text(entry.space)
    values = f"sub-{entry.subject}", session, entry.task, entry.run_name, space, entry.recipe
    return dict(zip(_IDENTITY, values, strict=True))


def _shared(entry: Entry, per: str) -> dict[str, str | None]:
    return {name: value for name, value in _identity(entry).items() if name not in _POOLED_OVER[per]}


def _row(runs: Sequence[Entry], atlas: str, per: str) -> dict[str, Any]:
    own = {"tr_s": runs[0].number("tr_s")} if per == "run" else {"runs": tuple(entry.run_name for entry in runs)}
    mean_fd = known_mean(np.array([[entry.number("mean_fd")] for entry in runs]))[0]
    minutes = sum(entry.number("minutes_kept") for entry in runs)
    return {**_shared(runs[0], per), "atlas": atlas, **own, "mean_fd": mean_fd, "minutes_kept": minutes}

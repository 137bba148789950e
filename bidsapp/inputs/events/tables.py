"""Events, and the two kinds of file that hold one run's: BIDS tables and FSL's three columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError, did_you_mean
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.numbers import MISSING, parse_number
from bidsapp.inputs.text.tables import Table, parse_table, read_table

#: The one condition of a table that names none.
UNNAMED = "trial"
#: Times beyond this are not seconds within a scan, and would overflow as sample numbers.
LATEST_S = 1e9
#: A unit of time after a heading, as in onset_ms or "duration (s)".
UNIT = r"(?i)[ _.(\[]+(ms|msecs?|milliseconds|s|secs?|seconds)\b[)\].]?"


@dataclass(frozen=True, eq=False)
class Events:
    """Events in file order. Onsets are seconds from the start of the first input frame, dummy frames included."""

    #: Every kind of event that the files declare, those with no event included.
    conditions: tuple[str, ...]
    #: For each event, its kind.
    kinds: np.ndarray
    onsets_s: np.ndarray
    durations_s: np.ndarray
    amplitudes: np.ndarray
    #: Behavioural values by column, in file order. Text and missing cells are NaN.
    behaviour: Mapping[str, np.ndarray] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    #: Where these are one run's share of a file that spans several: all of that file's events.
    whole: "Events | None" = None
    #: The share of each TR in which the run's scanner samples. Onsets are shifted so that it lies in the middle.
    sampled: float = 1.0
    #: Release 0.1 read the file otherwise, so what it made of it is outdated.
    is_corrected: bool = False

    @property
    def is_unfilled(self) -> bool:
        """A run's own files hold no event, as when a converter's template was never filled in."""
        return not (len(self.kinds) or self.whole)

    def chosen(self, rows: np.ndarray) -> "Events":
        return replace(
            self,
            kinds=self.kinds[rows],
            onsets_s=self.onsets_s[rows],
            durations_s=self.durations_s[rows],
            amplitudes=self.amplitudes[rows],
            behaviour={name: values[rows] for name, values in self.behaviour.items()},
        )

    def noting(self, *notes: str) -> "Events":
        return replace(self, notes=(*self.notes, *notes))


def folded(name: str) -> str:
    """The same for names that differ only in letter case, or in how their letters are encoded."""
    return unicodedata.normalize("NFKC", name).casefold()


def as_code(name: str) -> str:
    """``7`` for ``7.0``, which is how pandas writes the codes of a column that has one n/a."""
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0+", name)) else name


def check_times(onsets_s: np.ndarray, durations_s: np.ndarray, lines: Sequence[int], path: Path) -> None:
    faults = {
        "a negative duration": durations_s < 0,
        "a time that is too large": (np.abs(onsets_s) > LATEST_S) | (durations_s > LATEST_S),
    }
    for fault, rows in faults.items():
        if rows.any():
            remedy = "Give onsets and durations in seconds, counted from the first frame."
            raise DataError(f"Line {lines[int(rows.argmax())]} has {fault}", remedy, path)


def read_events_table(path: Path, condition_column: str = "") -> Events:
    """A BIDS events table."""
    table = read_table(path, expect=("onset", "duration", "trial_type"))
    (onset, onsets_s), (duration, durations_s) = _seconds(table, "onset"), _seconds(table, "duration")
    check_times(onsets_s, durations_s, table.lines, path)
    others = [name for name in table.columns if name not in (onset, duration)]
    column, notes = _condition_column(table, others, condition_column)
    cells = table.text(column) if column else [UNNAMED] * table.n_rows
    kinds = np.array([unicodedata.normalize("NFC", cell) for cell in cells], dtype=object)
    # "NULL" and "none" are real conditions in public datasets, so only BIDS's own mark and a blank mean missing.
    named = np.array([kind.lower() not in ("", "n/a") for kind in kinds], bool)
    usable = named & np.isfinite(onsets_s)
    if not usable.all():
        notes.append(f"{np.sum(~usable)} row(s) of {path.name} have no onset or no condition, and were left out.")
    if untimed := np.sum(usable & np.isnan(durations_s)):
        notes.append(f"{untimed} event(s) of {path.name} have the duration n/a, which was taken as 0.")
    amplitudes = np.ones(table.n_rows)
    if modulation := table.find("modulation"):
        amplitudes = np.nan_to_num(table.numbers(modulation), nan=1.0, posinf=np.inf, neginf=np.inf)
        _check_finite(amplitudes, table)
        notes.append(f"The column '{modulation}' of {path.name} gives each event's height; n/a counts as 1.")
    behaviour = {name: _values(table, name) for name in others if name != column and table.columns.count(name) == 1}
    conditions = tuple(sorted(set(kinds[named])))
    spellings = Counter(folded(kind).rstrip(".") for kind in conditions)
    if alike := [kind for kind in conditions if spellings[folded(kind).rstrip(".")] > 1]:
        notes.append(
            f"In {path.name}, {', '.join(alike[:8])} are separate conditions that differ only in case or a full stop."
        )
    events = Events(conditions, kinds, onsets_s, np.nan_to_num(durations_s), amplitudes, behaviour, (path,))
    is_corrected = any(row[0].startswith("#") for row in table.rows)
    return replace(events, is_corrected=is_corrected).chosen(usable).noting(*notes, *_commented(table))


def _timed(table: Table, name: str) -> str | None:
    """The column of that name, which may carry its unit."""
    return table.find(name) or next(
        (each for each in table.columns if re.fullmatch(UNIT.replace("(?i)", f"(?i){name}"), each)), None
    )


def _seconds(table: Table, name: str) -> tuple[str, np.ndarray]:
    column = _timed(table, name) or name
    return column, table.numbers(column) / (1000 if "m" in column.lower() else 1)


def _commented(table: Table) -> list[str]:
    lines = ", ".join(map(str, table.commented[:8])) + ", ..." * (len(table.commented) > 8)
    return [f"Rows of {table.path.name} that start with # were left out as comments: line {lines}."] if lines else []


def _values(table: Table, column: str) -> np.ndarray:
    try:
        return table.numbers(column)
    except DataError:
        return np.full(table.n_rows, np.nan)


def _condition_column(table: Table, others: list[str], asked: str) -> tuple[str | None, list[str]]:
    if asked and not table.find(asked):
        raise DataError(f"There is no column '{asked}'", did_you_mean(asked, table.columns), table.path)
    if found := table.find(asked) if asked else table.find("trial_type", "trialtype"):
        return found, []
    worded = [
        name
        for name in others
        if any(parse_number(cell) is None and cell.lower() not in MISSING for cell in table.text(name))
    ]
    if len(worded) > 1:
        remedy = f"Name the one that holds the conditions with --condition-column: {', '.join(worded)}."
        raise DataError("There is no column 'trial_type'", remedy, table.path)
    used = f"conditions come from '{worded[0]}'" if worded else f"all its events are the condition '{UNNAMED}'"
    return next(iter(worded), None), [f"{table.path.name} has no column trial_type, so {used}."]


def _check_finite(values: np.ndarray, table: Table) -> None:
    if not np.isfinite(values).all():
        line = table.lines[int(np.argwhere(~np.isfinite(values))[0, 0])]
        raise DataError(f"Line {line} has a missing or infinite number", "Fill it in, or remove the line.", table.path)


def read_three_columns(files: Mapping[str, Path], *, sift: bool = False) -> Events:
    """One file of onset, duration and height for each condition. ``sift`` passes over files of another kind."""
    rows = {name: _three_columns(path, sift) for name, path in files.items()}
    found = {name: values for name, values in rows.items() if values is not None}
    values = np.concatenate([np.empty((0, 3)), *found.values()])
    kinds = np.array([name for name, part in found.items() for _ in part], dtype=object)
    paths = tuple(files[name] for name in found)
    # Events of pooled conditions overwrite each other in order, and separate files have no order but time.
    events = Events(tuple(found), kinds, values[:, 0], values[:, 1], values[:, 2], {"weight": values[:, 2]}, paths)
    return events.chosen(np.argsort(values[:, 0], kind="stable"))


def _three_columns(path: Path, sift: bool) -> np.ndarray | None:
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        return np.empty((0, 3))
    # HCP keeps Sync.txt (one number) and Stats.txt (words) among its EVs. A damaged EV still starts with two numbers.
    if sift and not any(_starts_with_times(line) for line in lines):
        return None
    table = parse_table(text, path, header=None, expect=("onset", "duration"))
    if len(table.columns) != 3:
        cause = f"The file has {len(table.columns)} column(s), not 3"
        raise DataError(cause, "Give each event's onset and duration in seconds, and its height (usually 1).", path)
    columns = {name: table.numbers(name) for name in table.columns}
    if _timed(table, "onset") and _timed(table, "duration"):
        times = dict([_seconds(table, "onset"), _seconds(table, "duration")])
        columns = times | columns | times
    values = np.column_stack(list(columns.values()))
    _check_finite(values, table)
    check_times(values[:, 0], values[:, 1], table.lines, path)
    return values[values.any(axis=1)]  # FEAT's users write 0 0 0 for a condition that never occurred


def _starts_with_times(line: str) -> bool:
    for separator in (None, ";", ","):
        cells = [cell.strip(' "') for cell in line.split(separator)[:2]]
        if len(cells) == 2 and all(cell and parse_number(cell) is not None for cell in cells):
            return True
    return False

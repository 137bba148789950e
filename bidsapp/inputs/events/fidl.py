"""QuNex's event files (.fidl), whose times run on through several runs, and the lists (.conc) that order those runs."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.events.tables import Events, check_times
from bidsapp.inputs.text.numbers import parse_number

#: Added before rounding a time down to a frame, so that an exact multiple of the TR does not land one frame early.
NUDGE = 1e-6
_FORM = "After a first line with the TR and the event names, each line is: onset code duration [values]."


@dataclass(frozen=True, eq=False)
class Fidl:
    tr_s: float
    events: Events

    def of_run(self, first_frame: int, n_frames: int, *, is_last: bool) -> Events:
        """The events that start within a run, timed from its start. The outer runs take those beyond the ends."""
        frames = np.floor(self.events.onsets_s / self.tr_s + NUDGE)
        inside = ((frames >= first_frame) | (first_frame == 0)) & ((frames < first_frame + n_frames) | is_last)
        events = self.events.chosen(inside)
        return replace(events, onsets_s=events.onsets_s - first_frame * self.tr_s, whole=self.events)


def parse_fidl(text: str, path: Path) -> Fidl:
    lines = [(number, line.split()) for number, line in _lines(text)]
    if not lines:
        raise DataError("The file is empty", _FORM, path)
    (first, (tr, *names)), *body = lines
    tr_s = parse_number(tr)
    if tr_s is None or not 1e-3 < tr_s < 1e4 or not names or (len(names) > 1 and _all_numbers(names, body)):
        raise DataError(f"Line {first} does not hold a TR in seconds and then the event names", _FORM, path)
    if len(set(names)) < len(names):
        raise DataError(f"Line {first} names an event twice", "Give each its own name.", path)

    rows: dict[int, list[float]] = {}
    n_ignored = 0
    for number, cells in body:
        row = [_number(cell, number, path) for cell in cells]
        if len(row) > 1 and row[1] < 0:
            n_ignored += 1
            continue
        if len(row) < 3 or not all(map(math.isfinite, row[:3])):
            raise DataError(f"Line {number} lacks an onset, a code or a duration", _FORM, path)
        if row[1] != int(row[1]) or row[1] >= len(names):
            remedy = f"Codes count the names of the first line from 0, so they run to {len(names) - 1}."
            raise DataError(f"Line {number} has the unknown event code {cells[1][:20]}", remedy, path)
        if rows and len(row) != (width := len(next(iter(rows.values())))):
            cause = f"Line {number} has {len(row) - 3} behavioural value(s), and earlier lines have {width - 3}"
            raise DataError(cause, "Write NA for a missing value.", path)
        rows[number] = row
    values = np.array(list(rows.values())) if rows else np.empty((0, 3))
    check_times(values[:, 0], values[:, 2], list(rows), path)
    kinds = np.array(names, dtype=object)[values[:, 1].astype(int)]
    behaviour = {str(index): column for index, column in enumerate(values[:, 3:].T, 1)}
    events = Events(tuple(names), kinds, values[:, 0], values[:, 2], np.ones(len(values)), behaviour, (path,))
    if n_ignored:
        events = events.noting(f"{n_ignored} line(s) of {path.name} mark frames to ignore; as in QuNex, none is.")
    return Fidl(tr_s, events)


def _all_numbers(names: list[str], body: list[tuple[int, list[str]]]) -> bool:
    """Whether the first line is an event like those below it. Names may be numbers, but seldom with a decimal."""
    numeric = all(parse_number(name) is not None for name in names)
    return numeric and (not body or len(body[0][1]) == len(names) + 1) and not all(map(str.isdecimal, names))


def _number(cell: str, line: int, path: Path) -> float:
    value = parse_number(cell)
    if value is None:
        raise DataError(f"Line {line} has '{cell[:40]}', which is not a number", _FORM, path)
    return value


def parse_conc(text: str, path: Path) -> list[Path]:
    """The images of a .conc, in order. A relative path starts from the file's own folder."""
    remedy = "Write 'number_of_files: N', then a line 'file:PATH' for each run."
    stated, files = None, []
    for number, line in _lines(text):
        if found := re.fullmatch(r"number_of_files\s*:\s*(\d{1,9})", line, re.IGNORECASE | re.ASCII):
            stated = int(found[1])
        elif found := re.fullmatch(r"file\s*:\s*(\S.*)", line, re.IGNORECASE):
            files.append(path.parent / found[1].strip("\"'").replace("\\", "/"))
        else:
            raise DataError(f"Line {number} is not part of a .conc file: '{line[:60]}'", remedy, path)
    if not files or stated not in (None, len(files)):
        raise DataError(f"The file lists {len(files)} run(s){f' but says {stated}' if stated else ''}", remedy, path)
    if len(set(files)) < len(files):
        raise DataError("The file lists a run twice", "List each run once.", path)
    return files


def _lines(text: str) -> list[tuple[int, str]]:
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    return [(number, line) for number, line in numbered if line and not line.startswith("#")]

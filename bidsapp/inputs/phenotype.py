"""Tables with a row per subject, such as participants.tsv or scores saved from a spreadsheet."""

import dataclasses
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.labels import ID_COLUMNS
from bidsapp.inputs.text.numbers import MISSING, is_number, parse_number
from bidsapp.inputs.text.tables import Table, read_table

_PREFIX = re.compile(r"^'?sub[-_]", re.IGNORECASE)
_AGE_RANGE = re.compile(r"(\d+) ?[-\u2013] ?(\d+)|(\d+)\+")
_SITE = ("site", "scanner", "center", "centre", "batch")
_SEXES = {"m": "male", "man": "male", "f": "female", "woman": "female"}


@dataclass(frozen=True, eq=False)
class Phenotypes:
    """The rows of a table that belong to known subjects. Values come in the order of ``subjects``."""

    table: Table
    id_column: str
    subjects: Sequence[str]
    #: For each row of ``table``, the position of its subject.
    owners: list[int]
    #: The labels in the file that are no known subject's.
    strangers: list[str]

    def numbers(self, column: str) -> np.ndarray:
        """NaN where a subject has no row, or an empty cell."""
        values = self.table.numbers(column)
        found = self._per_subject(column, [value if np.isfinite(value) else None for value in values])
        return np.array([np.nan if value is None else value for value in found], float)

    def text(self, column: str) -> list[str | None]:
        """In lower case, so that ``Site A`` and ``site a`` are one value."""
        cells = (unicodedata.normalize("NFKC", cell).casefold() for cell in self.table.text(column))
        # "None" is a usual category, as of medication.
        return self._per_subject(column, [None if cell in MISSING - {"none"} else cell for cell in cells])

    def categories(self, column: str) -> list[str | None]:
        """As ``text``, with the codes 1, 01 and 1.0 as one value."""
        return [
            f"{parse_number(cell):.0f}" if cell and re.fullmatch(r"\d{1,15}([.,]0{1,2})?", cell) else cell
            for cell in self.text(column)
        ]

    def is_site(self, column: str) -> bool:
        """Whether a column names sites, scanners or batches. One of fractions, as ``centered_age``, does not."""
        values = (parse_number(cell) for cell in self.table.text(column) if is_number(cell))
        return column.strip().casefold().startswith(_SITE) and not any(value and value % 1 for value in values)

    def is_category(self, column: str) -> bool:
        """Sites and words are categories, and all other numbers quantities."""
        cells = [cell for cell in self.table.text(column) if cell.lower() not in MISSING]
        return 2 * sum(map(is_number, cells)) < len(cells) or self.is_site(column)

    def regressors(self, column: str) -> np.ndarray:
        """Subjects x k: a quantity as it is, categories as indicators. NaN where unknown."""
        if self.is_category(column):
            return indicators(self.categories(column))
        values = self.numbers(column)
        codes = np.unique(values[~np.isnan(values)])
        if 3 <= len(codes) <= 10 and not (codes % 1).any():
            text = "'%s' is fitted as a quantity. If its %d values are codes of categories, write 'C(%s)'."
            logging.getLogger("boldwash").warning(text, column, len(codes), column)
        return values[:, None]

    def ages(self, column: str) -> np.ndarray:
        """As ``numbers``, but a range (``22-25``) counts as its middle, and ``89+`` as 89."""
        self.table.text(column)
        index, rows = self.table.columns.index(self.table.find(column) or column), []
        for row in self.table.rows:
            bounds = _AGE_RANGE.fullmatch(row[index])
            middle = f"{np.mean([int(bound) for bound in bounds.groups() if bound]):g}" if bounds else row[index]
            rows.append([*row[:index], middle, *row[index + 1 :]])
        return dataclasses.replace(self, table=dataclasses.replace(self.table, rows=rows)).numbers(column)

    def sexes(self, column: str) -> list[str | None]:
        """As ``text``, with M and male as one value, and likewise F and female."""
        return [cell and _SEXES.get(cell, cell) for cell in self.text(column)]

    def _per_subject(self, column: str, values: list) -> list:
        found: list = [None] * len(self.subjects)
        for owner, value, line in zip(self.owners, values, self.table.lines, strict=True):
            if value is not None and found[owner] not in (None, value):
                cause = f"Line {line} gives sub-{self.subjects[owner]} a second, different '{column}'"
                raise DataError(cause, "Keep one row for each subject.", self.table.path)
            if value is not None:
                found[owner] = value
        return found


def indicators(values: Sequence[str | None]) -> np.ndarray:
    """Subjects x k: a column for each value but the first, and at least one column. NaN where the value is None."""
    levels = sorted({value for value in values if value is not None})[1:] or [""]
    columns = [[np.nan if value is None else value == level for level in levels] for value in values]
    return np.array(columns, float).reshape(len(values), len(levels))


def _loosely(label: str) -> str:
    """What a spreadsheet leaves of a label: it drops leading zeros, and may add a decimal. BIDS drops punctuation."""
    if whole := re.fullmatch(r"'?0*(\d+)(?:[.,]0+)?", label):
        return whole[1]
    return label if is_number(label) else re.sub(r"[\W_]", "", label.casefold())


def _match(cells: Sequence[str], subjects: Sequence[str]) -> list[int | None]:
    """The subject of each cell: the one with that very label, else the only one that it could stand for."""
    exact = {subject: index for index, subject in enumerate(subjects)}
    labels = [_PREFIX.sub("", cell) for cell in cells]
    alike = Counter(map(_loosely, subjects))
    named = set(labels)
    loose = {
        _loosely(subject): index
        for subject, index in exact.items()
        if alike[_loosely(subject)] == 1 and subject not in named
    }
    return [exact.get(label, loose.get(_loosely(label))) for label in labels]


def read_phenotypes(path: Path, subjects: Sequence[str], expect: Sequence[str] = ()) -> Phenotypes:
    """Match the rows of a table to ``subjects`` (labels without ``sub-``). ``expect`` names likely columns."""
    table = read_table(path, expect=[*ID_COLUMNS, *expect])
    named = [column for name in ID_COLUMNS if (column := table.find(name))]
    prefixed = [name for at, name in enumerate(table.columns) if any(_PREFIX.match(row[at]) for row in table.rows)]
    wanted = {table.find(name) for name in expect}
    candidates = sorted(named, key=lambda column: column not in prefixed)
    if not named or named == [table.find("id")]:
        candidates = [column for column in [*prefixed, *(named or table.columns[:1])] if column not in wanted]
    if not candidates:
        raise DataError("No column identifies the subjects", "Add one called participant_id.", path)
    matches = {column: _match(table.text(column), subjects) for column in candidates}
    # A column of row numbers called "id" can match more labels than the true one, so the order of candidates decides.
    column = next((column for column, owners in matches.items() if set(owners) - {None}), None)
    if column is None:
        shown = ", ".join(f"'{cell[:30]}'" for cell in table.text(candidates[0])[:3]) or "nothing"
        raise DataError(
            f"Column '{candidates[0]}' holds {shown}, and none of it names a subject",
            f"Give the subjects' labels, such as sub-{subjects[0]}, in a column called participant_id.",
            path,
        )
    rows = [(index, owner) for index, owner in enumerate(matches[column]) if owner is not None]
    strangers = [cell for cell, owner in zip(table.text(column), matches[column], strict=True) if owner is None]
    return Phenotypes(
        dataclasses.replace(table, rows=[table.rows[at] for at, _ in rows], lines=[table.lines[at] for at, _ in rows]),
        column,
        subjects,
        [owner for _, owner in rows],
        [_PREFIX.sub("", cell) for cell in strangers if cell],
    )

"""Tables as people type and save them: any common separator, decimal commas, comments, blank rows, a title."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bidsapp.errors import DataError, did_you_mean
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.numbers import MISSING, decimal_mark, is_number, may_be_thousands, parse_number

_SPACES = " "
_UNSPLIT = ""
_SEPARATORS = ("\t", ";", ",", "|", _SPACES)
_SAMPLE_LINES = 40
_SEPARATOR_HINT = re.compile(r'"?sep=([\t;,|])"?[\t;,]*', re.IGNORECASE)
# A spreadsheet's error values (#N/A, #DIV/0!) are cells, not comments.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
#: Nor are the mask of a priming experiment and a colour.
_HASHED_CELL = re.compile(r"#[^\w\s]*|#[0-9A-Fa-f]{6}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, trimmed. Without a header, the columns are called ``column1``, ``column2`` and so on."""

    path: Path
    columns: list[str]
    rows: list[list[str]]
    #: The line of the file on which each row stands, for messages.
    lines: list[int]
    has_header: bool
    separator: str
    #: The lines that are left out as comments, although they could be rows.
    commented: tuple[int, ...] = ()

    @property
    def n_rows(self) -> int:
        return len(self.rows)

    def find(self, *names: str) -> str | None:
        """The first of ``names`` that is a column, as the file spells it. Letter case, spaces, - and _ may differ."""
        for name in names:
            if name in self.columns:
                return name
            if found := [column for column in self.columns if _folded(column) == _folded(name)]:
                return found[0]
        return None

    def text(self, column: str) -> list[str]:
        index = self._index(column)
        return [row[index] for row in self.rows]

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, with NaN for empty and n/a cells."""
        return self.numbers_at(self._index(column))

    def numbers_at(self, position: int, *, text_is_missing: bool = False) -> np.ndarray:
        values = np.full(self.n_rows, np.nan)
        for index, row in enumerate(self.rows):
            cell, column = row[position], self.columns[position]
            value = parse_number(cell)
            if value is None and text_is_missing:
                continue
            if value is None:
                cause = f"Line {self.lines[index]} has '{cell[:40]}' in column '{column}', which is not a number"
                raise DataError(cause, "Write a plain number, or n/a for a missing one.", self.path)
            if may_be_thousands(cell) and not self._is_decimal(cell[-4], position):
                cause = f"'{cell}' on line {self.lines[index]} could be a decimal fraction or a number of thousands"
                raise DataError(cause, "Write numbers with a decimal point and no thousands separator.", self.path)
            values[index] = value
        return values

    def _index(self, column: str) -> int:
        found = self.find(column)
        if found is None:
            raise DataError(f"There is no column '{column}'", did_you_mean(column, self.columns), self.path)
        if self.columns.count(found) > 1:
            raise DataError(f"More than one column is called '{found}'", "Rename or remove one.", self.path)
        return self.columns.index(found)

    def _is_decimal(self, mark: str, position: int) -> bool:
        """Judged by the other numbers of the column, else of the table, else by the separator."""
        proven = self._proven_marks[position] or set().union(*self._proven_marks)
        if mark == ".":
            return proven != {","}
        return proven == {","} or (self.separator == ";" and not proven)

    @cached_property
    def _proven_marks(self) -> list[set[str]]:
        return [{mark for cell in column if (mark := decimal_mark(cell))} for column in zip(*self.rows, strict=True)]


def read_table(path: str | Path, *, header: bool | None = True, expect: Sequence[str] = ()) -> Table:
    """Read a table. ``header=None`` detects whether it has one; ``expect`` lists column names that mark the header."""
    return parse_table(read_text(path), Path(path), header=header, expect=expect)


def read_numbers(path: str | Path) -> np.ndarray:
    """A file of numbers alone, as rows x columns (0 x 0 if it is empty). A title or header is passed over."""
    text = read_text(path)
    if not text.strip():
        return np.empty((0, 0))
    lines = text.strip().split("\n")
    if re.fullmatch(r"[-+.\deE \t\n]+", text):
        try:
            return np.loadtxt(lines, ndmin=2)
        except ValueError:
            pass  # The general reader says which line is at fault.
    table = parse_table(text, Path(path), header=None)
    return np.column_stack([table.numbers_at(position) for position in range(len(table.columns))])


def parse_table(text: str, path: Path, *, header: bool | None = True, expect: Sequence[str] = ()) -> Table:
    """``read_table`` for text that is already read. ``path`` is for messages."""
    expected = {_folded(name) for name in expect}
    lines, comments = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line):
            comments.append((number, line.lstrip().lstrip("#")))
        elif line.strip():
            lines.append((number, line))
    hint = _SEPARATOR_HINT.fullmatch(lines[0][1]) if lines else None
    if hint:
        del lines[0]
    separator = hint[1] if hint else _detect_separator(lines[:_SAMPLE_LINES], expected, path)
    rows = _split(lines, separator)
    if not rows:
        raise DataError("The file is empty", "Restore it, or fill in the table.", path)
    rows = rows[_first_row(rows, expected) :]

    if header is not False and not _hits(rows[0], expected):
        # numpy.savetxt and FreeSurfer write the header as a comment.
        above = _split([comment for comment in comments if comment[0] < rows[0].line][-1:], separator)
        fits = above and len(above[0].cells) == len(rows[0].cells)
        if fits and (_hits(above[0], expected) or (header and _all_numbers(rows[0]))):
            rows = above + rows
    if header is None:
        header = _looks_like_header(rows, expected)
    elif header and _all_numbers(rows[0]):
        raise DataError(f"Line {rows[0].line} holds numbers, not column names", "Add a header row.", path)
    source = text.split("\n") if comments else []
    below = [
        row
        for number, _ in comments
        if number > rows[0].line
        for row in _split([(number, source[number - 1])], separator)
    ]
    alike = [row for row in below if len(row.cells) == len(rows[0].cells) and any(map(is_number, row.cells[1:]))]
    # Among numbers, such a cell is the mark of a comment after all.
    is_worded = header and not any(is_number(row.cells[0]) for row in rows[1:])
    hashed = [row for row in alike if is_worded and _HASHED_CELL.fullmatch(row.cells[0])]
    table = _assemble(path, sorted(rows + hashed) if hashed else rows, header, separator)
    return replace(table, commented=tuple(sorted({row.line for row in alike} - {row.line for row in hashed})))


def has_heading(text: str, names: Sequence[str]) -> bool:
    """Whether one of the first lines holds one of the names, as a cell or a word."""
    top = "\n".join(line for line in text.split("\n")[:_SAMPLE_LINES] if not _COMMENT.match(line))
    cells = [*re.split(r'[\t\n;,|"]', top), *top.split()]
    return not set(map(_folded, names)).isdisjoint(map(_folded, cells))


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _hits(row: _Row, expected: set[str]) -> int:
    return len(expected.intersection(map(_folded, row.cells))) if expected else 0


def _all_numbers(row: _Row) -> bool:
    return all(parse_number(cell) is not None for cell in row.cells)


def _is_name(cell: str) -> bool:
    return cell[:1].isalpha() and all(parse_number(word) is None for word in cell.split())


def _split(lines: list[tuple[int, str]], separator: str) -> list[_Row]:
    """The rows that hold anything."""
    rows = None
    if any('"' in line for _, line in lines):
        rows = _split_quoted(lines, separator)
    if rows is None:
        if separator == _SPACES:
            rows = [_Row(number, re.split(r"[ \t]+", line.strip())) for number, line in lines]
        else:
            rows = [_Row(number, line.split(separator) if separator else [line]) for number, line in lines]
    trimmed = (_Row(row.line, [cell.strip() for cell in row.cells]) for row in rows)
    return [row for row in trimmed if any(row.cells)]


def _split_quoted(lines: list[tuple[int, str]], separator: str) -> list[_Row] | None:
    """None if the quotes do not pair up, in which case they are ordinary characters."""
    texts = (line.strip().replace("\t", " ") if separator == _SPACES else line for _, line in lines)
    delimiter = re.escape(separator or "\x1f")
    # The csv module takes a space after a closing quote for an error.
    texts = (re.sub(rf'" +(?={delimiter}|$)', '"', text) + "\n" for text in texts)
    reader = csv.reader(texts, delimiter=separator or "\x1f", skipinitialspace=True, strict=True)
    try:
        return [_Row(lines[reader.line_num - 1][0], cells) for cells in reader]
    except csv.Error:
        return None


def _usual_width(rows: list[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows[:_SAMPLE_LINES])
    return max(counts, key=lambda width: (counts[width], width))


def _first_row(rows: list[_Row], expected: set[str]) -> int:
    """Where the table starts, below any title. A row of numbers is never taken for a title."""
    width = _usual_width(rows)
    top = rows[:_SAMPLE_LINES]
    for index, row in enumerate(top):
        if any(map(is_number, row.cells)) and len(row.cells) == width and sum(map(bool, row.cells)) > 1:
            top = top[: index + 1]
            break
    hits = [(_hits(row, expected), len(row.cells) == width) for row in top]
    if max(hits)[0]:
        return hits.index(max(hits))
    for index, row in enumerate(top[:-1]):
        below = top[index + 1]
        if _all_numbers(row):
            return index
        if width == 1:
            is_title = _is_name(below.cells[0]) and len(top) > index + 2 and _all_numbers(top[index + 2])
        else:
            padded = not any(row.cells[1:]) and any(any(other.cells[1:]) for other in top)
            is_title = padded or (len(row.cells) != width and not any(map(is_number, below.cells)))
            is_title |= len(row.cells) < width - 1 and not any(map(is_number, row.cells[:1]))
        if not is_title:
            return index
    return len(top) - 1


def _detect_separator(lines: list[tuple[int, str]], expected: set[str], path: Path) -> str:
    """The separator that shows the expected names, and otherwise the one that gives most rows the same width."""
    cells = [line.strip().strip('"') for _, line in lines]
    body = cells[next((index for index, cell in enumerate(cells[:3]) if parse_number(cell) is not None), 0) :]
    if all(parse_number(cell) is not None for cell in body):
        above = cells[: len(cells) - len(body)]
        if not above and body and all("," in line and '"' not in line for _, line in lines):
            cause = f"'{body[0]}' on line {lines[0][0]} could be two columns or one number with a decimal comma"
            raise DataError(cause, "Use decimal points, and tabs between columns.", path)
        if not above or not re.search(r"[\t;,]", above[-1]):
            return _UNSPLIT

    best, best_score = _UNSPLIT, (0, 0.0)
    for separator in _SEPARATORS:
        rows = _split(lines, separator)
        if not rows or (width := _usual_width(rows)) == 1:
            continue
        table = rows[_first_row(rows, expected) :]
        regular = [row for row in table if len(row.cells) == width]
        # Two numbers in one cell show that the real separator is another.
        unsplit = sum(any(_holds_numbers(cell) for cell in row.cells) for row in regular)
        score = (_hits(table[0], expected), len(regular) - 0.9 * unsplit)
        if separator == _SPACES:
            # Spaces also occur within cells, so they separate only where nothing else does as well.
            is_ragged = len(regular) < len(table)
            has_rival = best_score[1] > len(regular) / 2 and (is_ragged or score[0] <= best_score[0])
            has_rival |= is_ragged and best_score[0] >= max(score[0], 1)
            if has_rival or (is_ragged and not any(map(is_number, table[-1].cells))):
                continue
        if score > best_score:
            best, best_score = separator, score
    if not best_score[0] and any(_folded(cell) in expected for cell in cells[:3]):
        return _UNSPLIT
    return best


def _holds_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(is_number, words))


def _looks_like_header(rows: list[_Row], expected: set[str]) -> bool:
    first = rows[0]
    if _hits(first, expected):
        return True
    if any(map(is_number, first.cells)) or all(cell.lower() in MISSING for cell in first.cells):
        return False
    return any(is_number(cell) for row in rows[1:_SAMPLE_LINES] for cell in row.cells)


def _assemble(path: Path, rows: list[_Row], header: bool, separator: str) -> Table:
    names = rows[0].cells if header else [""] * _usual_width(rows)
    body = rows[1:] if header else rows
    if header and body and _is_row_numbers(body):
        # R and pandas write row numbers, under no name.
        if all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in body):
            body = [_Row(row.line, row.cells[1:]) for row in body]
        elif not names[0]:
            names, body = names[1:], [_Row(row.line, row.cells[1:]) for row in body]
    width = len(names)
    while width > 1 and not names[width - 1] and not any(any(row.cells[width - 1 : width]) for row in body):
        width -= 1
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} values, but the table has {width} columns",
                "Give each row a value for every column (n/a if missing), with the same separator throughout.",
                path,
            )
    columns = [name or f"column{index}" for index, name in enumerate(names[:width], 1)]
    return Table(path, columns, [row.cells[:width] for row in body], [row.line for row in body], header, separator)


def _is_row_numbers(body: list[_Row]) -> bool:
    first = [row.cells[0] for row in body]
    return any(first == [str(number) for number in range(start, start + len(body))] for start in (0, 1))

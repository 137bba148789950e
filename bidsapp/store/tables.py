"""TSV and JSON as boldwash writes them, and reading those back."""

import contextlib
import functools
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from bidsapp.errors import DataError
from bidsapp.store.atomic import atomic_file, write_bytes, write_text
from bidsapp.store.names import sidecar

MISSING = "n/a"
_VALUES_AT_ONCE = 2**18
_JSON = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE


@functools.lru_cache(maxsize=8192)
def safe_text(text: str) -> str:
    """``text`` as one TSV cell that no spreadsheet runs as a formula and no reader takes for a quoted field."""
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text).strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@", '"')) else text or MISSING


def _cell(value: object) -> str:
    if value is None:
        return MISSING
    if isinstance(value, bool | np.bool_ | int | np.integer):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if math.isfinite(value) else MISSING
    return safe_text(str(value))


def rows_text(rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> str:
    """A TSV of mixed text and numbers. Without ``columns``, it has every key in order of first appearance."""
    rows = list(rows)
    header = list(columns or dict.fromkeys(key for row in rows for key in row))
    lines = [map(safe_text, header), *([_cell(row.get(key)) for key in header] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def write_rows(path: Path, rows: Iterable[Mapping[str, object]], columns: Sequence[str] | None = None) -> None:
    write_text(path, rows_text(rows, columns))


def number_lines(values: np.ndarray) -> list[bytes]:
    """Each row of a matrix as tab-separated text, with the fewest digits that give back its dtype's value."""
    # orjson formats an array in C, over twenty times as fast as numpy.savetxt, and writes non-finite values as null.
    rows = np.ascontiguousarray(values)
    lines = [orjson.dumps(row, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].replace(b",", b"\t") for row in rows]
    return [line.replace(b"null", MISSING.encode()) if b"n" in line else line for line in lines]


def write_matrix(
    path: Path,
    columns: Sequence[str],
    values: np.ndarray,
    row_names: Sequence[str] | None = None,
    corner: str = "Node",
    about: Mapping[str, Any] | None = None,
) -> None:
    """Write rows x columns of numbers; ``row_names`` become a first column headed ``corner``, ``about`` the sidecar."""
    header = [*([] if row_names is None else [corner]), *columns]
    step = max(_VALUES_AT_ONCE // max(len(columns), 1), 1)
    with atomic_file(path) as file:
        file.write("\t".join(map(safe_text, header)).encode() + b"\n")
        for start in range(0, len(values), step):
            lines = number_lines(values[start : start + step])
            if row_names is not None:
                names = row_names[start : start + step]
                lines = [safe_text(name).encode() + b"\t" + line for name, line in zip(names, lines, strict=True)]
            file.write(b"\n".join(lines) + b"\n")
    if about is not None:
        write_json(sidecar(path), about)


def write_columns(path: Path, columns: Mapping[str, np.ndarray], about: Mapping[str, Any]) -> None:
    """A table of numbers and its sidecar. Columns that are all true or false are written as 1 and 0."""
    values = np.column_stack(list(columns.values()))
    write_matrix(path, list(columns), values.astype(np.uint8 if values.dtype == bool else np.float64), about=about)


def json_bytes(content: object) -> bytes:
    return orjson.dumps(content, option=_JSON, default=str)


def write_json(path: Path, content: object) -> None:
    write_bytes(path, json_bytes(content))


def _damaged(path: Path, error: Exception) -> DataError:
    cause = error.strerror if isinstance(error, OSError) else error
    return DataError(f"this output cannot be read back ({cause})", "Run the participant level again.", path)


def read_json(path: Path) -> Any:
    try:
        return orjson.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from None


def read_header(path: Path) -> str:
    """The first line of a table; empty if there is none to read."""
    with contextlib.suppress(OSError, ValueError), path.open(encoding="utf-8") as file:
        return file.readline().rstrip("\n")
    return ""


def read_rows(path: Path) -> list[dict[str, str]]:
    """The rows of a written TSV, as text."""
    try:
        header, *lines = (line.split("\t") for line in path.read_text(encoding="utf-8").splitlines())
        return [dict(zip(header, line, strict=True)) for line in lines]
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from None


def read_matrix(path: Path, *, named_rows: bool = False) -> tuple[list[str], np.ndarray]:
    """The column names and rows x columns of a written matrix, without its column of row names if it has one."""
    try:
        header, _, body = path.read_text(encoding="utf-8").partition("\n")
        names = header.split("\t")
        first = int(named_rows)
        if not body.strip():
            return names[first:], np.empty((0, len(names) - first))
        text = io.StringIO(body.replace(MISSING, "nan"))
        return names[first:], np.loadtxt(text, delimiter="\t", usecols=range(first, len(names)), ndmin=2, comments=None)
    except (OSError, ValueError) as error:
        raise _damaged(path, error) from None


def read_columns(path: Path) -> dict[str, np.ndarray]:
    names, values = read_matrix(path)
    return dict(zip(names, values.T, strict=True))


def same_numbers(first: Path, second: Path) -> bool:
    """Whether two written matrices agree as closely as two machines' arithmetic does."""
    (names, values), (other_names, others) = read_matrix(first), read_matrix(second)
    if (names, values.shape) != (other_names, others.shape):
        return False
    spread = np.ptp(np.nan_to_num(values, nan=0), axis=0) if len(values) else 0
    return bool(np.isclose(values, others, rtol=1e-7, atol=1e-5 * spread, equal_nan=True).all())

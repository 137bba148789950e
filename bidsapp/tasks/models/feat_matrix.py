"""A finished FEAT design: ``design.mat``, with the ``design.con`` and ``design.fts`` beside it."""

import math
import re
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.inputs.text.decoding import read_text
from bidsapp.tasks.models.schema import LONGEST_LIST, Condition, Model, Weights

_REMEDY = "Give the file as FEAT wrote it."
_AS_IT_IS = (
    "is fitted as it is to every run of the task: no recipe filters it, and any motion columns in it are one run's. "
    "If FEAT high-passed or smoothed its data, give the input that FILM had, or name a recipe that does the same."
)


def read_feat_matrix(path: Path) -> Model:
    _, rows = _read(path, "numpoints")
    names = [f"pe{number}" for number in range(1, len(rows[0]) + 1)]
    notes = [f"{path.name} {_AS_IT_IS}"]
    contrasts = _contrasts(path.with_suffix(".con"), names) if path.with_suffix(".con").exists() else {}
    if not contrasts:
        notes.append(f"There is no {path.stem}.con beside {path.name}, so FEAT's contrasts are not known.")
    return Model(
        description=f"The FEAT design {path.name}",
        recipe="none",
        conditions=tuple(
            Condition(name=name, events=(name,), hrf="unconvolved", series=True, filtered=False) for name in names
        ),
        contrasts=contrasts,
        noise="film",
        mode="fixed",
        trend=False,
        matrix=tuple(zip(*rows, strict=True)),
        notes=tuple(notes),
    )


def _contrasts(path: Path, columns: list[str]) -> dict[str, Weights | tuple[Weights, ...]]:
    header, rows = _read(path, "numcontrasts", len(columns))
    weights = [dict(zip(columns, row, strict=True)) for row in rows]
    contrasts: dict[str, Weights | tuple[Weights, ...]] = {}
    for number, row in enumerate(weights, 1):
        name = header.get(f"contrastname{number}", "").strip('" ') or f"cope{number}"
        if any(row.values()):  # FEAT writes zeros for a contrast of empty EVs
            contrasts[f"{name}_{number}" if name in contrasts else name] = row
    tests = path.with_suffix(".fts")
    for number, chosen in enumerate(_read(tests, "numcontrasts", len(rows))[1] if tests.exists() else (), 1):
        if not set(chosen) <= {0, 1}:
            raise UsageError(f"F test {number} has a value other than 0 and 1", _REMEDY, tests)
        if tested := tuple(row for row, is_in in zip(weights, chosen, strict=True) if is_in and any(row.values())):
            contrasts[f"ftest{number}"] = tested
    return contrasts


def _read(path: Path, rows_key: str, width: int | None = None) -> tuple[dict[str, str], list[list[float]]]:
    """FSL's VEST format: lines of ``/Key value``, then ``/Matrix`` and its rows."""
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    for number, line in enumerate(map(str.strip, read_text(path, "bytes of a model").split("\n")), 1):
        if not line or line[0] in "#%":
            continue
        if "matrix" in header:
            rows.append(_numbers(line, number, path))
        elif found := re.fullmatch(r"/(\w+)\s*(.*)", line):
            header[found[1].lower()] = found[2]
    if not rows:
        remedy = f"{_REMEDY} For a plain table of regressors, use --glm-regressors."
        raise UsageError("this is no FEAT matrix: it has no rows beneath a line /Matrix", remedy, path)
    for key, counts in (("numwaves", set(map(len, rows))), (rows_key, {len(rows)})):
        if {header.get(key)} != set(map(str, counts)):
            found_counts = " or ".join(map(str, sorted(counts)[:4]))
            cause = f"/{key} is {header.get(key, 'missing')[:20]}, but the matrix has {found_counts}"
            raise UsageError(cause, _REMEDY, path)
    if width not in (None, len(rows[0])):
        raise UsageError(f"it has {len(rows[0])} columns where the design needs {width}", _REMEDY, path)
    if max(len(rows[0]), len(rows) if width else 0) > LONGEST_LIST:
        raise UsageError(f"it has more than {LONGEST_LIST} columns or contrasts", "Fit a smaller design.", path)
    return header, rows


def _numbers(line: str, number: int, path: Path) -> list[float]:
    try:
        values = list(map(float, line.split()))
    except ValueError:
        values = [math.nan]
    if "_" in line or not all(abs(value) < 1e30 for value in values):
        raise UsageError(f"line {number} is not a row of finite numbers: '{line[:60]}'", _REMEDY, path)
    return values

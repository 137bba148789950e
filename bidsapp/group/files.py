"""The names of the group level's files, and their writers. Like all output names, they are a contract."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from pathlib import Path

import numpy as np

from bidsapp.group.statistics.edges import to_matrix
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import entities_text, sidecar
from bidsapp.store.tables import number_lines, safe_text, write_json, write_matrix, write_rows
from bidsapp.version import __version__

#: Stands between the two parcels in the name of an edge. R and pandas both leave it as it is.
EDGE_JOINER = "__"
#: Formatting holds the interpreter's lock, and each write hands it to the threads that make the next rows.
_VALUES_AT_ONCE = 2**13


def group_report(root: Path) -> Path:
    return root / "group.html"


@dataclass(frozen=True)
class GroupNames:
    """Files in ``group/``. An entity that is None is left out of the name."""

    root: Path
    task: str | None = None
    space: tuple[tuple[str, str], ...] = ()
    atlas: str | None = None
    recipe: str | None = None
    #: The label of a tested term.
    contrast: str | None = None

    def path(self, suffix: str, stat: str | None = None) -> Path:
        space = dict(self.space)
        entities = {
            "task": self.task,
            "space": space.get("space"),
            "atlas": self.atlas,
            "res": space.get("res"),
            "den": space.get("den"),
            "contrast": self.contrast,
            "stat": stat,
            "desc": self.recipe,
        }
        return self.root / "group" / f"{entities_text(entities)}_{suffix}.tsv"[1:]


def _describe(path: Path, metadata: Mapping[str, object]) -> None:
    write_json(sidecar(path), {**metadata, "Software": {"boldwash": __version__}})


def write_table(
    path: Path,
    rows: Iterable[Mapping[str, object]],
    metadata: Mapping[str, object],
    columns: Sequence[str] | None = None,
) -> None:
    write_rows(path, rows, columns)
    _describe(path, metadata)


def write_relmat(
    path: Path, edges: np.ndarray, parcels: Sequence[str], metadata: Mapping[str, object], diagonal: float = np.nan
) -> None:
    write_matrix(path, parcels, to_matrix(edges.astype(np.float32), diagonal), parcels)
    _describe(path, {**metadata, "Directed": False, "Weighted": True, "ValidDiagonal": False})


def write_statmap(
    path: Path, values: np.ndarray, contrasts: Sequence[str], parcels: Sequence[str], metadata: Mapping[str, object]
) -> None:
    """Contrasts x parcels, laid out as a subject's estimates are."""
    write_matrix(path, parcels, values, contrasts, corner="regressor")
    _describe(path, metadata)


@lru_cache(maxsize=1)
def _edges_header(parcels: tuple[str, ...]) -> bytes:
    header = ["participant_id", *map(EDGE_JOINER.join, combinations(parcels, 2))]
    return "\t".join(map(safe_text, header)).encode() + b"\n"


def write_edges(
    path: Path,
    subjects: Sequence[str],
    rows: Iterable[np.ndarray],
    parcels: Sequence[str],
    metadata: Mapping[str, object],
) -> None:
    """A subjects x edges table, from rows that may be made one at a time."""
    with atomic_file(path) as file:
        file.write(_edges_header(tuple(parcels)))
        for subject, row in zip(subjects, rows, strict=True):
            file.write(f"sub-{subject}".encode())
            for start in range(0, len(row), _VALUES_AT_ONCE):
                file.write(b"\t" + number_lines(row[None, start : start + _VALUES_AT_ONCE])[0])
            file.write(b"\n")
    _describe(path, {**metadata, "EdgeOrder": "The entries above the diagonal, in row order", "Nodes": parcels})


def withdraw(path: Path) -> None:
    """Remove what an earlier call wrote under a name for which this one has no result."""
    for stale in (path, sidecar(path)):
        with contextlib.suppress(OSError):
            stale.unlink()

"""Reading participant outputs for the group level."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.decimals import read_cells
from bidsapp.group.statistics.edges import known_mean, to_edges
from bidsapp.store.names import atlas_file, parse_entities
from bidsapp.store.tables import MISSING, read_matrix, read_rows


def as_number(cell: object) -> float:
    """A cell of a written table; NaN if it is absent or not a finite number."""
    try:
        value = float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan
    return value if np.isfinite(value) else np.nan


def read_edges(path: Path, parcels: Sequence[str]) -> np.ndarray:
    """The edges of a correlation matrix of ``parcels``, in float32."""
    remedy = "Run the participant level again with --overwrite."
    edges = _quick_edges(path, parcels)
    if edges is None:
        names, matrix = read_matrix(path, named_rows=True)
        if names != list(parcels):
            raise DataError("its parcels are not those of the other connectomes of this atlas", remedy, path)
        if len(matrix) != len(names):
            raise DataError(f"it has {len(matrix)} rows for {len(names)} parcels", remedy, path)
        edges = to_edges(matrix).astype(np.float32)
    if (np.abs(edges) > 1.00001).any():
        raise DataError("it holds values that cannot be correlations", remedy, path)
    return edges


def _quick_edges(path: Path, parcels: Sequence[str]) -> np.ndarray | None:
    """Parse the upper triangle alone: several times as fast. None for anything unusual."""
    n = len(parcels)
    try:
        content = path.read_bytes()
        header = content[: content.index(b"\n")].decode()
        characters = np.frombuffer(content, np.uint8)
        ends = np.flatnonzero(characters <= ord("\n")).reshape(n + 1, n + 1)  # The tab or newline after each cell.
        if header.split("\t")[1:] != list(parcels) or (characters[ends[:, -1]] != ord("\n")).any():
            return None
        cells = read_cells(content, to_edges(ends[1:, :-1]) + 1, to_edges(ends[1:, 1:]))
        return cells.astype(np.float32)
    except (OSError, ValueError):
        return None


@dataclass(frozen=True, eq=False)
class Nodes:
    """The parcels of a connectome, with what the atlas's table knows of them: else no network, and NaN."""

    names: list[str]
    networks: list[str]
    centres_mm: np.ndarray


def read_nodes(
    root: Path, space: Mapping[str, str], atlas: str, names: Sequence[str], own: Sequence[Path] = ()
) -> Nodes:
    """``own`` are subjects' tables. A parcel then lies at the mean of its centres, in the network that all give it."""
    if own:
        each = [_nodes_in(path, names) for path in own]
        networks = [set(named) for named in zip(*(nodes.networks for nodes in each), strict=True)]
        centres_mm = known_mean(np.array([nodes.centres_mm.ravel() for nodes in each])).reshape(-1, 3)
        return Nodes(list(names), [named.pop() if len(named) == 1 else "" for named in networks], centres_mm)
    exact = atlas_file(root, space, atlas, ".tsv")
    others = (
        path for path in sorted(exact.parent.glob("*_dseg.tsv")) if parse_entities(path.name).get("atlas") == atlas
    )
    return _nodes_in(exact if exact.exists() else next(others, exact), names)


def _nodes_in(table: Path, names: Sequence[str]) -> Nodes:
    rows: dict[str | None, dict[str, str]] = {}
    with contextlib.suppress(DataError):
        rows = {row.get("name"): row for row in read_rows(table)}
    found = [rows.get(name, {}) for name in names]
    networks = ["" if row.get("network", MISSING) == MISSING else row["network"] for row in found]
    return Nodes(list(names), networks, np.array([[as_number(row.get(axis)) for axis in "xyz"] for row in found]))

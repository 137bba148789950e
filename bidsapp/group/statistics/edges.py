"""Connectomes as vectors of edges: the entries above the diagonal, in row order."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

_VALUES_AT_ONCE = 2**20


@lru_cache(maxsize=2)
def edge_ends(n_parcels: int) -> tuple[np.ndarray, np.ndarray]:
    """The two parcels of each edge."""
    first, second = np.triu_indices(n_parcels, 1)
    return first, second


@lru_cache(maxsize=2)
def _places(n_parcels: int) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's place in the flattened matrix, and each cell's edge. Taking by one index is the fastest way."""
    first, second = edge_ends(n_parcels)
    edge_of = np.full((n_parcels, n_parcels), len(first))
    edge_of[first, second] = edge_of[second, first] = np.arange(len(first))
    return first * n_parcels + second, edge_of


def to_edges(matrix: np.ndarray) -> np.ndarray:
    return matrix.take(_places(len(matrix))[0])


def to_matrix(edges: np.ndarray, diagonal: float = np.nan) -> np.ndarray:
    """The symmetric matrix of a vector of edges. A parcel without any edge has NaN on the diagonal too."""
    n_parcels = round((1 + (1 + 8 * len(edges)) ** 0.5) / 2)
    matrix = np.append(edges, edges.dtype.type(np.nan)).take(_places(n_parcels)[1])
    np.fill_diagonal(matrix, np.where(np.isnan(matrix).all(axis=0), np.nan, diagonal))
    return matrix


def complete_parcels(matrix: np.ndarray) -> np.ndarray:
    """Parcels whose edges with one another are all known. Those with the most gaps are given up first."""
    gaps = np.isnan(matrix)
    np.fill_diagonal(gaps, False)
    keep = gaps.sum(axis=0) < len(matrix) - 1
    while (counts := gaps[keep].sum(axis=0) * keep).any():
        keep[counts.argmax()] = False
    return keep


def edge_blocks(n_edges: int, n_rows: int) -> Iterator[slice]:
    """Ranges of edges such that a block of ``n_rows`` rows stays small."""
    width = max(_VALUES_AT_ONCE // max(n_rows, 1), 16)
    return (slice(start, min(start + width, n_edges)) for start in range(0, n_edges, width))


def known_mean(rows: np.ndarray) -> np.ndarray:
    """The mean of each column over the rows that have it; NaN where none has."""
    means = np.empty(rows.shape[1])
    for block in edge_blocks(rows.shape[1], len(rows)):
        with np.errstate(invalid="ignore"):
            means[block] = np.nansum(rows[:, block], axis=0, dtype=float) / (~np.isnan(rows[:, block])).sum(axis=0)
    return means


def known_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's count, mean and sample variance, without its NaNs."""
    n = (~np.isnan(values)).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / n
        return n, mean, np.where(n > 1, np.nansum((values - mean) ** 2, axis=0) / (n - 1), np.nan)


def edge_lengths(centres_mm: np.ndarray) -> np.ndarray:
    first, second = edge_ends(len(centres_mm))
    return np.linalg.norm(centres_mm[first] - centres_mm[second], axis=1)


def sample_of(n: int, at_most: int, seed: int) -> np.ndarray:
    """All of ``range(n)``, or a seeded sample of it in order."""
    return np.arange(n) if n <= at_most else np.sort(np.random.default_rng(seed).choice(n, at_most, replace=False))


def network_edges(networks: Sequence[str], among: Sequence[str], without: Sequence[str]) -> np.ndarray:
    """Whether each edge has both ends in ``among`` (if any are given) and neither in ``without``."""
    keep = (np.isin(networks, among) if among else True) & ~np.isin(networks, without)
    first, second = edge_ends(len(networks))
    return keep[first] & keep[second]

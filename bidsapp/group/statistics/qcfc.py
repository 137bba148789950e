"""QC-FC: how each edge goes with head motion across subjects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.connectivity.local_measures import centred_ranks
from bidsapp.connectivity.measures import fisher_z
from bidsapp.cores import spread
from bidsapp.group.statistics.edges import edge_blocks

#: A variable whose sum of squares falls under this share once others are taken out is held to depend on them.
_DEPENDENT = 1e-10
#: Edges are held in float32, so a spread this small relative to their size is rounding.
_CONSTANT = 1e-6
ALPHA = 0.05


class _Sums(NamedTuple):
    """Resamples x columns, once the covariates are taken out. ``cross`` is NaN where a correlation is undefined."""

    cross: np.ndarray
    of_motion: np.ndarray
    of_value: np.ndarray
    dof: np.ndarray

    @property
    def r(self) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self.cross / np.sqrt(self.of_motion * self.of_value)).clip(-1, 1)


def partial_correlation(
    values: np.ndarray, motion: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of each column of ``values`` (subjects x n) with ``motion``, given ``covariates`` (subjects x k).

    Each column uses the subjects that have both. Returns r and its degrees of freedom, as n values each, or as
    resamples x n where ``weights`` (resamples x subjects) says how often each subject counts. r is NaN where it is
    undefined.
    """
    shape = (2, 1 if weights is None else len(weights), values.shape[1])
    r, dof = np.empty(shape, float if weights is None else np.float32)
    for columns, sums in _in_blocks(values, motion, covariates, weights):
        r[:, columns], dof[:, columns] = sums.r, sums.dof
    return (r[0], dof[0]) if weights is None else (r, dof)


def motion_effect(
    edges: np.ndarray, motion: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """For each resample, the root mean square over ``edges`` (r) of the change in Fisher z for one SD of ``motion``.

    Its square is the artefact's variance plus the slopes' sampling error, so noise raises it, where it lowers QC-FC.
    An edge that some subjects lack weighs less, or the error of its slope could outweigh all the others.
    """
    explained = total = np.zeros(1 if weights is None else len(weights))
    with np.errstate(invalid="ignore", divide="ignore"):
        for _, sums in _in_blocks(edges, motion, covariates, weights, as_z=True):
            explained = explained + np.nansum(sums.cross**2 / sums.of_motion, axis=1)
            total = total + np.where(np.isnan(sums.cross), 0, sums.of_motion).sum(axis=1)
        known = ~np.isnan(motion)
        counts = np.ones((1, known.sum())) if weights is None else weights[:, known]
        n, centred = counts.sum(axis=1), motion[known] - motion[known].mean()
        variance = (counts @ centred**2 - (counts @ centred) ** 2 / n) / (n - 1)
        return np.asarray(np.sqrt(explained / total * variance))


def _in_blocks(
    values: np.ndarray, motion: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None, *, as_z: bool = False
) -> Iterator[tuple[np.ndarray, _Sums]]:
    counts = np.ones((1, len(values))) if weights is None else weights
    design = np.column_stack([covariates, motion]).astype(float)
    counts = counts * ~np.isnan(design).any(axis=1)
    design = np.column_stack([np.ones(len(values)), _centred(design, ~np.isnan(design))])

    def of_block(columns: np.ndarray) -> tuple[np.ndarray, _Sums]:
        some = values.take(columns, axis=1)
        some = fisher_z(some) if as_z else some
        known = ~np.isnan(some)
        return columns, _swept(_centred(some, known), known, design, counts)

    # Columns with gaps cost far more, the more covariates there are, and so have blocks of their own.
    has_gaps = np.isnan(values.sum(axis=0))
    for alike in (np.flatnonzero(~has_gaps), np.flatnonzero(has_gaps)):
        blocks = edge_blocks(len(alike), max(len(values), len(counts) * design.shape[1]))
        yield from spread(of_block, (alike[block] for block in blocks))


class WithinSubjects:
    """QC-FC with runs as rows and an indicator for each subject, summed up a subject at a time."""

    def __init__(self, n_edges: int) -> None:
        self._sums = np.zeros((4, n_edges))

    def add(self, edges: np.ndarray, motion: np.ndarray) -> None:
        """One subject's runs x edges, and each run's mean FD."""
        known = ~np.isnan(edges + motion[:, None])
        x, y = _centred(np.broadcast_to(motion[:, None], edges.shape), known), _centred(edges, known)
        self._sums += [(x * y).sum(axis=0), (x * x).sum(axis=0), (y * y).sum(axis=0), (known.sum(axis=0) - 1).clip(0)]

    def correlation(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's r, and its degrees of freedom: runs less subjects less 1."""
        return _Sums(*self._sums).r, self._sums[3] - 1


def _centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Columns less their means, with 0 in gaps and throughout a constant column."""
    has_gaps = not known.all()
    centred = (np.where(known, values, 0) if has_gaps else values).astype(float, order="C")
    mean = centred.sum(axis=0) / np.maximum(known.sum(axis=0) if has_gaps else len(known), 1)
    centred -= mean
    if has_gaps:
        centred *= known
    centred[:, np.maximum(centred.max(axis=0), -centred.min(axis=0)) <= _CONSTANT * np.abs(mean)] = 0
    return centred


def _swept(values: np.ndarray, known: np.ndarray, design: np.ndarray, counts: np.ndarray) -> _Sums:
    """Gaussian elimination on the cross products of [1, covariates, motion, value], for every column at once."""
    present = np.ones((len(values), 1)) if known.all() else known.astype(float)
    last = design.shape[1]
    sums = {(last, last): counts @ values**2}
    for i in range(last):
        weighted = counts * design[:, i]
        sums[i, last] = weighted @ values
        sums |= {(i, j): (weighted * design[:, j]) @ present for j in range(i, last)}
    floors = [_DEPENDENT * sums[i, i] for i in range(last + 1)]
    dof = sums[0, 0] - 1
    with np.errstate(invalid="ignore", divide="ignore"):
        for pivot in range(last - 1):
            independent = sums[pivot, pivot] > floors[pivot]
            inverse = np.where(independent, 1 / sums[pivot, pivot], 0)
            dof = dof - independent
            for i in range(pivot + 1, last + 1):
                factor = sums[pivot, i] * inverse
                for j in range(i, last + 1):
                    sums[i, j] = sums[i, j] - factor * sums[pivot, j]
        of_motion, of_value = sums[last - 1, last - 1], sums[last, last]
        defined = (dof >= 1) & (of_motion > floors[-2]) & (of_value > floors[-1])
        return _Sums(np.where(defined, sums[last - 1, last], np.nan), of_motion, of_value, dof)


def critical_r(dof: float, p: float) -> float:
    """The size that a correlation exceeds by chance with probability ``p``."""
    from scipy.special import betaincinv

    return float(np.sqrt(1 - betaincinv(dof / 2, 0.5, p)))


def q_values(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p, over the values that are not NaN. scipy.stats refuses NaN."""
    n = int((~np.isnan(p)).sum())
    falling = np.argsort(p)[:n][::-1]
    q = np.full(p.shape, np.nan)
    q[falling] = np.minimum.accumulate(p[falling] * n / np.arange(n, 0, -1))
    return q


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank. scipy.stats has the same, but takes over a second to import."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.empty(len(values))
    bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    ranks[order] = np.repeat((bounds[:-1] + bounds[1:] + 1) / 2, np.diff(bounds))
    return ranks


def spearman(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The rank correlation of each row with ``other``, over the pairs that are known; NaN if either is constant."""
    found, ranks_of_all = np.full(len(rows), np.nan), _ranks(other)
    at_once = ~np.isnan(rows.sum(axis=1) + other.sum()) & (rows.dtype == np.float32) & (len(other) >= 3)
    if at_once.any():  # as most resamples are
        own, theirs = centred_ranks(rows[at_once].T).T.astype(float), ranks_of_all - (len(other) + 1) / 2
        with np.errstate(invalid="ignore"):
            found[at_once] = own @ theirs / np.sqrt(np.einsum("ij,ij->i", own, own) * (theirs @ theirs))
    for index in np.flatnonzero(~at_once):
        row = rows[index]
        known = ~np.isnan(row + other)
        if known.sum() >= 3 and np.ptp(row[known]) and np.ptp(other[known]):
            ranks = ranks_of_all if known.all() else _ranks(other[known])
            found[index] = np.corrcoef(_ranks(row[known]), ranks)[0, 1]
    return found


def median_abs(r: np.ndarray) -> float:
    sizes = np.sort(np.abs(r[~np.isnan(r)]))  # three times as fast as numpy.median
    return float(sizes[(len(sizes) - 1) // 2] + sizes[len(sizes) // 2]) / 2 if sizes.size else np.nan


@dataclass(frozen=True)
class Significance:
    """``chance`` is the median |r| of edges that have nothing to do with motion."""

    chance: float
    share: float
    share_fdr: float


def significance(r: np.ndarray, dof: np.ndarray) -> Significance:
    """Of edges whose QC-FC is defined, of which there must be one."""
    from scipy.special import betainc

    known = ~np.isnan(r)
    p = betainc(dof[known] / 2, 0.5, 1 - r[known] ** 2)  # two-sided
    chance = critical_r(float(np.median(dof[known])), 0.5)
    return Significance(chance, float(np.mean(p < ALPHA)), float(np.mean(q_values(p) < ALPHA)))

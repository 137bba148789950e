"""QC-FC: how each edge goes with head motion across subjects."""

from dataclasses import dataclass

import numpy as np

from bidsapp.group.statistics.edges import edge_blocks

#: A variable whose sum of squares falls under this share once others are taken out is held to depend on them.
_DEPENDENT = 1e-10
#: Edges are held in float32, so a spread this small relative to their size is rounding.
_CONSTANT = 1e-6
ALPHA = 0.05


def partial_correlation(
    values: np.ndarray, motion: np.ndarray, covariates: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of each column of ``values`` (subjects x n) with ``motion``, given ``covariates`` (subjects x k).

    Each column uses the subjects that have both. Returns r and its degrees of freedom, as n values each, or as
    resamples x n where ``weights`` (resamples x subjects) says how often each subject counts. r is NaN where it is
    undefined.
    """
    counts = np.ones((1, len(values))) if weights is None else weights
    design = np.column_stack([covariates, motion]).astype(float)
    counts = counts * ~np.isnan(design).any(axis=1)
    design = np.column_stack([np.ones(len(values)), _centred(design, ~np.isnan(design))])
    r, dof = np.empty((2, len(counts), values.shape[1]), float if weights is None else np.float32)
    for block in edge_blocks(values.shape[1], max(len(values), len(counts) * design.shape[1])):
        known = ~np.isnan(values[:, block])
        r[:, block], dof[:, block] = _swept(_centred(values[:, block], known), known, design, counts)
    return (r[0], dof[0]) if weights is None else (r, dof)


def _centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Columns less their means, with 0 in gaps and throughout a constant column."""
    filled = np.where(known, values, 0).astype(float)
    mean = filled.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = (filled - mean) * known
    return centred * (np.abs(centred).max(axis=0) > _CONSTANT * np.abs(mean))


def _swept(
    values: np.ndarray, known: np.ndarray, design: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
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
                for j in range(i, last + 1):
                    sums[i, j] = sums[i, j] - sums[pivot, i] * inverse * sums[pivot, j]
        of_motion, of_value = sums[last - 1, last - 1], sums[last, last]
        defined = (dof >= 1) & (of_motion > floors[-2]) & (of_value > floors[-1])
        return np.where(defined, sums[last - 1, last] / np.sqrt(of_motion * of_value), np.nan).clip(-1, 1), dof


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
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts - 1) / 2)[positions])


def spearman(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The rank correlation of each row with ``other``, over the pairs that are known; NaN if either is constant."""
    found, ranks_of_all = np.full(len(rows), np.nan), _ranks(other)
    for index, row in enumerate(rows):
        known = ~np.isnan(row + other)
        if known.sum() >= 3 and np.ptp(row[known]) and np.ptp(other[known]):
            ranks = ranks_of_all if known.all() else _ranks(other[known])
            found[index] = np.corrcoef(_ranks(row[known]), ranks)[0, 1]
    return found


def median_abs(r: np.ndarray) -> float:
    known = r[~np.isnan(r)]
    return float(np.median(np.abs(known))) if known.size else np.nan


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

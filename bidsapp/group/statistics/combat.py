"""ComBat (Johnson et al. 2007): each site's shift and scale of each column, shrunk by parametric empirical Bayes.

The neuroCombat package holds several float64 copies of the data. This works in blocks, and is tested against it.
"""

from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.group.statistics.edges import edge_blocks

FEWEST_AT_A_SITE = 3
_MOST_ROUNDS = 1000


class Harmonized:
    """Subjects x columns after ComBat, made as ``[rows, columns]`` asks for them, so that no copy is held.

    It is fitted to the rows ``train``, keeping the effects of the regressors ``kept``. Columns that are incomplete or
    constant in those rows are NaN, and so are the subjects of a site that has none of them.
    """

    def __init__(
        self, values: np.ndarray, sites: np.ndarray, kept: np.ndarray | None = None, train: np.ndarray | None = None
    ) -> None:
        self.shape, self._values = values.shape, values
        self._kept = np.empty((len(values), 0)) if kept is None else kept
        rows = slice(None) if train is None else train
        labels, self._sites = np.unique(sites, return_inverse=True)
        members = (self._sites[rows, None] == np.arange(len(labels))).astype(float)
        n = members.sum(axis=0)[:, None]
        solver = np.linalg.pinv(np.column_stack([members, self._kept[rows]]))
        betas = np.empty((len(solver), values.shape[1]))
        squares, total = np.empty((len(labels), values.shape[1])), np.empty(values.shape[1])
        for block in edge_blocks(values.shape[1], len(values)):
            part = values[rows, block].astype(float)
            total[block] = np.einsum("ij,ij->j", part, part)
            betas[:, block] = solver @ part
            part -= members @ betas[: len(labels), block] + self._kept[rows] @ betas[len(labels) :, block]
            squares[:, block] = members.T @ part**2
        means, self._slopes = betas[: len(labels)], betas[len(labels) :]
        usable = squares.sum(axis=0) > 1e-12 * total
        self._mean = (n * means).sum(axis=0) / n.sum()
        sd = np.sqrt(squares.sum(axis=0)[usable] / n.sum())
        self._centre, self._scale = np.full((2, *means.shape), np.nan)
        for site in np.flatnonzero(n > 1) if usable.any() else ():
            own_shift = (means[site] - self._mean)[usable] / sd
            shift, variance = _shrunk(own_shift, squares[site, usable] / sd**2 / (n[site] - 1), n[site, 0])
            self._centre[site, usable], self._scale[site, usable] = self._mean[usable] + sd * shift, variance**-0.5
        #: The share of the residuals' variance that is left. ComBat takes about one subject's worth from each site and
        #: nothing from the kept effects, so an F of those is too large by the inverse of this.
        shares = np.nansum(squares * self._scale**2, axis=0)[usable] / squares.sum(axis=0)[usable]
        self.spared = min(1.0, float(shares.mean())) if usable.any() else 1.0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[Any, Any]) -> np.ndarray:
        rows, columns = key
        sites, kept = self._sites[rows], self._kept[rows] @ self._slopes[:, columns]
        left = self._values[rows, columns] - kept - self._centre[:, columns][sites]
        return np.asarray(left * self._scale[:, columns][sites] + self._mean[columns] + kept)


def _shrunk(means: np.ndarray, variances: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior shift and variance of each column, from their estimates at a site of ``n`` subjects."""
    if len(means) < 2 or not np.ptp(variances):
        return means, variances  # there is nothing to make a prior from
    spread, shape = means.var(ddof=1), 2 + variances.mean() ** 2 / variances.var(ddof=1)
    variance = variances
    for _ in range(_MOST_ROUNDS):
        shift = (n * spread * means + variance * means.mean()) / (n * spread + variance)
        squares = (n - 1) * variances + n * (means - shift) ** 2
        before, variance = variance, (variances.mean() * (shape - 1) + squares / 2) / (n / 2 + shape - 1)
        if np.abs(variance - before).max() < 1e-8:
            break
    return shift, variance


def check_folds(sites: np.ndarray, folds: np.ndarray) -> None:
    """A held-out subject can be harmonized only by training subjects of the same site."""
    for site in np.unique(sites):
        own = folds[sites == site]
        if (left := len(own) - np.bincount(own).max()) < FEWEST_AT_A_SITE:
            raise DataError(
                f"The folds hold out all but {left} subject(s) of site '{site}', and ComBat needs {FEWEST_AT_A_SITE}",
                "Use more --folds, and no --family that holds a whole site. Or merge small sites in the table.",
            )

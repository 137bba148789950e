"""One linear model for many columns, such as edges, and the test of one of its terms given the others."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.group.statistics.edges import edge_blocks

#: A regressor with less than this share of its length left is determined by the others.
_DETERMINED = 1e-7
#: Values come in float32, so a smaller share of a column's sum of squares is rounding.
_ROUNDING = 1e-12


def centred(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Rows x k in float64, less the mean of each group of rows. Groups count from 0, and each lies in one piece."""
    if not groups[-1]:
        return values - values.mean(axis=0, dtype=float)
    sizes = np.bincount(groups)
    return values - (np.add.reduceat(values, np.cumsum(sizes) - sizes, dtype=float) / sizes[:, None])[groups]


def extend_basis(basis: np.ndarray, columns: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``columns`` add to an orthonormal basis and the groups' means, one after another, and which of them do."""
    added, start = np.zeros(columns.shape[1], bool), basis.shape[1]
    for index, column in enumerate(centred(columns, groups).T):
        left = column - basis @ (column @ basis)
        left -= basis @ (left @ basis)  # once is not enough where columns are nearly alike
        length = np.linalg.norm(left)
        if length > max(_DETERMINED * np.linalg.norm(column), _ROUNDING * np.linalg.norm(columns[:, index])):
            basis, added[index] = np.column_stack([basis, left / length]), True
    return basis[:, start:], added


@dataclass(frozen=True, eq=False)
class Model:
    """Orthonormal bases of a term, and of all else but the mean of each group, which is fitted too."""

    term: np.ndarray
    others: np.ndarray
    groups: np.ndarray
    #: Of a term of one column: its length once all else is fitted.
    length: float = 1.0

    @property
    def rank(self) -> int:
        return self.term.shape[1]

    @property
    def dof(self) -> int:
        return len(self.groups) - int(self.groups[-1]) - 1 - self.others.shape[1] - self.rank

    def share_at(self, p: float) -> float:
        """The ``Fit.share`` whose two-sided p this is."""
        from scipy.special import betainccinv

        return float(betainccinv(self.rank / 2, self.dof / 2, p))


@dataclass(frozen=True, eq=False)
class Fit:
    """A value for each column; NaN where it is incomplete, constant, or determined by the other terms."""

    #: The sum of squares that the other terms leave, and the share of it that the term explains.
    squares: np.ndarray
    share: np.ndarray
    #: ``effect``, ``t`` and ``p``, or ``F`` and ``p`` for a term of several columns.
    stats: dict[str, np.ndarray]

    def weakened(self, model: Model, factor: float) -> "Fit":
        """With the ``share`` and ``p`` of an F that is ``factor`` times as large."""
        from scipy.special import betaincc

        if factor == 1:
            return self
        share = factor * self.share / (1 - (1 - factor) * self.share)
        p = betaincc(model.rank / 2, model.dof / 2, np.minimum(share, 1))
        return replace(self, share=share, stats=self.stats | {"p": p})


def centre_in_place(values: np.ndarray, groups: np.ndarray) -> None:
    """Ready rows x columns for ``fit`` and for shuffles. A column that is incomplete or constant becomes 0."""
    for block in edge_blocks(values.shape[1], len(values)):
        part = centred(values[:, block], groups)
        varies = (part**2).sum(axis=0) > _ROUNDING * np.square(values[:, block], dtype=float).sum(axis=0)
        values[:, block] = np.where(varies, part, 0)


def fit(model: Model, values: np.ndarray) -> Fit:
    """Least squares on rows x columns that ``centre_in_place`` has seen."""
    from scipy.special import fdtrc

    squares = np.empty(values.shape[1])
    along = np.empty((model.rank, values.shape[1]))
    for block in edge_blocks(values.shape[1], len(values)):
        part = values[:, block].astype(float)
        total = np.einsum("ij,ij->j", part, part)
        part -= model.others @ (model.others.T @ part)
        left = np.einsum("ij,ij->j", part, part)
        squares[block] = np.where(left > _ROUNDING * total, left, np.nan)
        along[:, block] = model.term.T @ part
    along[:, np.isnan(squares)] = np.nan
    explained = (along**2).sum(axis=0)
    unexplained = np.maximum(squares - explained, _ROUNDING * squares)
    f = explained / model.rank / (unexplained / model.dof)
    stats = {"F": f} if model.rank > 1 else {"effect": along[0] / model.length, "t": np.sign(along[0]) * np.sqrt(f)}
    return Fit(squares, explained / squares, stats | {"p": fdtrc(model.rank, model.dof, f)})

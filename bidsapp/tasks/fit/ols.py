"""Ordinary least squares, and what every estimator returns."""

from dataclasses import dataclass

import numpy as np

#: Residuals this much smaller than the series itself are rounding error.
_PERFECT = 1e-12


@dataclass(frozen=True, eq=False)
class Fit:
    """The estimates of a design's last k columns for n series."""

    #: k x n.
    betas: np.ndarray
    #: The variance of the noise; NaN for a series that is constant, perfectly fitted or not finite.
    noise: np.ndarray
    #: n (or 1, if all share it) x k x k. The covariance of a series' betas is noise x root @ root.T.
    roots: np.ndarray
    #: Fitted frames x n. Under FILM they are whitened, and there only if they were asked for.
    residuals: np.ndarray | None = None


class Ols:
    """``design`` is frames x columns, of full rank. Only its last ``n_reported`` columns are reported."""

    def __init__(self, design: np.ndarray, n_reported: int) -> None:
        lengths = np.linalg.norm(design, axis=0)
        self.basis, triangle = np.linalg.qr(design / lengths)
        self.reported = slice(design.shape[1] - n_reported, design.shape[1])
        to_betas = np.linalg.inv(triangle) / lengths[:, None]
        #: As that matrix is a triangle, the last betas depend on the last coefficients of the basis alone.
        self.root = to_betas[self.reported, self.reported]
        self.dof = design.shape[0] - design.shape[1]

    def fit(self, y: np.ndarray) -> Fit:
        y = np.asarray(y, np.float64)
        coefficients = self.basis.T @ y
        left = y - self.basis @ coefficients
        squares = np.einsum("ij,ij->j", left, left)
        explained = np.einsum("ij,ij->j", coefficients, coefficients)
        noise = np.where(squares > _PERFECT**2 * explained, squares / self.dof, np.nan)
        return Fit(self.root @ coefficients[self.reported], noise, self.root[None], left)

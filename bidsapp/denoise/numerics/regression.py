"""Least squares that survives badly scaled and dependent columns, and the bases of drift and frequency."""

import math
from dataclasses import dataclass

import numpy as np

from bidsapp.denoise.numerics.scaling import reciprocal

#: A column, or a combination of unit-length columns, that is smaller than this is rounding error.
NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class Design:
    """Named columns, frames x k."""

    names: tuple[str, ...]
    values: np.ndarray

    @classmethod
    def join(cls, designs: list["Design"], n_frames: int) -> "Design":
        """Side by side. A column that two terms ask for appears once."""
        columns: dict[str, np.ndarray] = {}
        for design in designs:
            for name, column in zip(design.names, design.values.T, strict=True):
                while name in columns and not np.array_equal(columns[name], column):
                    name += "_again"
                columns[name] = column
        return cls(tuple(columns), np.column_stack([np.empty((n_frames, 0)), *columns.values()]))


class LeastSquares:
    """A fit of ``design`` (frames x k), and optionally a constant, to the frames in ``rows``, or to all."""

    def __init__(self, design: np.ndarray, rows: np.ndarray | None = None, *, intercept: bool = True) -> None:
        rows = np.ones(len(design), bool) if rows is None else rows
        self.design = design
        self.rows = slice(None) if rows.all() else rows
        self.intercept = intercept
        fitted = design[rows]
        self._centre = fitted.mean(axis=0) if intercept else np.zeros(design.shape[1])
        # Squared signals and squared radians differ by 1e16; unscaled, a solver takes the small ones for zero.
        scale = reciprocal(np.linalg.norm(fitted - self._centre, axis=0), NEGLIGIBLE * np.linalg.norm(fitted, axis=0))
        fitted = (fitted - self._centre) * scale
        left, singular, right = np.linalg.svd(fitted, full_matrices=False)
        inverse = reciprocal(singular, NEGLIGIBLE * singular.max(initial=0))
        self.rank = int(np.count_nonzero(inverse)) + intercept
        self._solver = scale[:, None] * ((right.T * inverse) @ left.T)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The coefficient of each column for each series: k x n."""
        fitted = x[self.rows]
        return self._solver @ (fitted - fitted.mean(axis=0) if self.intercept else fitted)

    def residuals(self, x: np.ndarray, *, keep_intercept: bool = False) -> np.ndarray:
        """``x`` less the fit, in every frame."""
        if keep_intercept or not self.intercept:
            return x - self.design @ self.slopes(x)
        centred = x - x[self.rows].mean(axis=0)
        centred -= (self.design - self._centre) @ (self._solver @ centred[self.rows])
        return centred


def rank(columns: np.ndarray) -> int:
    """As ``LeastSquares`` counts it, without the several copies that a fit takes."""
    singular = np.linalg.svd(columns * reciprocal(np.linalg.norm(columns, axis=0)), compute_uv=False)
    return int(np.count_nonzero(singular > NEGLIGIBLE * singular.max(initial=0)))


def legendre(n_frames: int, degree: int) -> np.ndarray:
    """Legendre polynomials of degrees 1 to ``degree``. With a constant, they span the powers of time."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, n_frames), degree)[:, 1:]


def cosines(n_frames: int, orders: np.ndarray) -> np.ndarray:
    """Columns of the orthonormal discrete cosine basis. Order k has the frequency k / (2 n TR)."""
    return math.sqrt(2 / n_frames) * np.cos(np.pi * np.outer(np.arange(n_frames) + 0.5, orders) / n_frames)


def cosine_orders(n_frames: int, tr_s: float, low_hz: float, high_hz: float = 0) -> np.ndarray:
    """The orders at or below ``low_hz`` and, if it is given, from ``high_hz`` up."""
    orders = np.arange(1, n_frames)
    low, high = (math.floor(2 * n_frames * tr_s * edge + 1e-9) for edge in (low_hz, high_hz))
    return orders[(orders <= low) | ((orders >= high) & (high_hz > 0))]


def drift_cosines(n_frames: int, tr_s: float) -> Design:
    """fMRIPrep's high-pass: the cosines with a period of 128 s or more."""
    orders = cosine_orders(n_frames, tr_s, 1 / 128)
    return Design(tuple(f"cosine{order - 1:02d}" for order in orders), cosines(n_frames, orders))

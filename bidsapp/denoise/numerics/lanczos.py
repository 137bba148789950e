"""The leading eigenvectors of a matrix that is too large to hold, by block Lanczos with full orthogonalisation.

SciPy's ``eigsh`` multiplies one vector at a time, each a pass over gigabytes here, and cannot stop at a share.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from bidsapp.images.store import ScratchRows

#: A variance under this share of the largest is the rounding of float32 products.
NEGLIGIBLE = 1e-7
#: A vector has settled when its residual is under this share of its eigenvalue.
_SETTLED = 1e-8
#: Vectors multiplied in one pass, when a number is asked for and when a share is, which may take thousands.
_FEW, _MANY = 16, 48


def leading_eigenvectors(
    times: Callable[[np.ndarray], np.ndarray], basis: ScratchRows, most: int | None, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, falling, and vectors as columns: ``most``, or enough to sum to ``total``, or all that are not 0.

    ``times`` multiplies rows by the matrix, which is positive semi-definite. ``basis`` comes empty, and is closed.
    """
    size, width = basis.width, _FEW if most else _MANY
    block = _orthonormal(np.random.default_rng(0).standard_normal((width, size)))
    # The matrix as the basis sees it is block tridiagonal. These are its blocks on the diagonal and under it.
    diagonal, under, next_check = [], [], 4 * width
    with contextlib.closing(basis):
        while True:
            basis.append(block)
            product = times(block)
            diagonal.append(product @ block.T)
            product -= basis.projected(product)
            # What is left may be rounding error alone, so it is made orthogonal again once it has unit length.
            block = _orthonormal(product)[: size - len(basis)]
            block = _orthonormal(block - basis.projected(block))
            under.append(block @ product.T)
            if len(basis) >= next_check or not len(block):
                if found := _settled(diagonal, under, most, total):
                    return found[0], basis.combined(found[1])
                next_check = len(basis) * 9 // 8


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.qr(rows.T)[0].T)


def _settled(
    diagonal: list[np.ndarray], under: list[np.ndarray], most: int | None, total: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The wanted eigenvalues and their vectors in terms of the basis, unless some of them are still moving."""
    from scipy.linalg import eigh

    def matrix() -> np.ndarray:
        lower, at = np.zeros((size, size), order="F"), 0
        for on, below in zip(diagonal, under, strict=True):
            column = lower[at : at + len(on) + len(below), at : at + len(on)]
            column[:] = np.vstack([(on + on.T) / 2, below])[: len(column)]
            at += len(on)
        return lower

    size = sum(map(len, diagonal))
    values = eigh(matrix(), eigvals_only=True, overwrite_a=True)[::-1]
    values = values[values > max(NEGLIGIBLE * values[0], 0)]
    # The margin leaves it to the caller, whose sum is rounded otherwise, to decide a tie.
    count = most or int(np.searchsorted(values.cumsum(), total * (1 + 1e-9))) + 1
    if count > len(values) == size and len(under[-1]):
        return None
    if not (count := min(count, len(values))):
        return values, np.empty((size, 0))
    vectors = eigh(matrix(), subset_by_index=(size - count, size - 1), overwrite_a=True)[1][:, ::-1]
    residuals = np.linalg.norm(under[-1] @ vectors[-len(diagonal[-1]) :], axis=0)
    return (values[:count], vectors) if (residuals <= _SETTLED * values[:count]).all() else None

"""What transforms are made of. Points are n x 3, in RAS millimetres; one that has no image is NaN."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.images.files import damaged

PointMap = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Affine:
    matrix: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (self.matrix[:3, :3] @ points.T + self.matrix[:3, 3:]).T

    @property
    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix))


def check_finite(values: np.ndarray, path: Path) -> None:
    """No head is a kilometre wide, and the bound keeps all later arithmetic finite."""
    if not (values.min(initial=0) > -1e6 and values.max(initial=0) < 1e6):
        raise damaged(path, "the transform holds values that are not finite, or absurdly large")


def checked_affines(matrices: np.ndarray, path: Path) -> np.ndarray:
    check_finite(matrices, path)
    if np.linalg.svd(matrices[..., :3, :3], compute_uv=False).min() < 1e-3:
        raise damaged(path, "a matrix of the transform cannot be inverted")
    return matrices


def vectors_at(field: np.ndarray, ijk: np.ndarray) -> np.ndarray:
    """A C-ordered field (z, y, x, 3) at fractional indices: trilinear, and beyond its grid as at the edge.

    It finds the corners once for all three parts, and so takes half the time of SciPy's ``map_coordinates``.
    """
    sizes, rows = field.shape[2::-1], field.reshape(-1, 3)
    first, steps, shares = np.zeros(len(ijk), np.intp), [], []
    for at, size, step in zip(ijk.T, sizes, (1, sizes[0], sizes[0] * sizes[1]), strict=True):
        at = np.fmin(np.fmax(at, 0), size - 1)
        below = np.minimum(at.astype(np.intp), max(size - 2, 0))
        first += below * step
        steps.append(step * (size > 1))
        shares.append((at - below).astype(np.float32).repeat(3).reshape(-1, 3))

    corners = [
        rows[sum(side) :].take(first, axis=0) for side in itertools.product(*((0, step) for step in steps[::-1]))
    ]
    for share in shares:
        for low, high in zip(corners[::2], corners[1::2], strict=True):
            high -= low
            high *= share
            low += high
        corners = corners[::2]
    return corners[0]

"""What transforms are made of. Points are n x 3, in RAS millimetres; one that has no image is NaN."""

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
        return points @ self.matrix[:3, :3].T + self.matrix[:3, 3]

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
    """A field (x, y, z, 3) at fractional indices: trilinear, and beyond its grid as at the edge."""
    from scipy import ndimage

    at = np.ascontiguousarray(ijk.T)
    parts = [ndimage.map_coordinates(field[..., axis], at, float, 1, "nearest") for axis in range(3)]
    return np.stack(parts).T

"""Where the columns of an image lie: on mesh vertices, in voxels, or both."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

Format = Literal["cifti", "nifti", "gifti"]


@dataclass(frozen=True, eq=False)
class Grid:
    """A voxel grid. ``affine`` (4 x 4) takes voxel indices to world millimetres."""

    shape: tuple[int, int, int]
    affine: np.ndarray
    #: Where the header has no orientation: the image's shape and voxel sizes, from which alone the affine is made.
    guessed_from: tuple[float, ...] = ()

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and bool(np.allclose(self.affine, other.affine, atol=1e-3))

    def has_voxels_of(self, other: "Grid") -> bool:
        """Whether two grids differ only in the direction or order of their axes."""
        corners = np.array(np.meshgrid(*([0, size - 1] for size in self.shape))).reshape(3, -1).T
        there = other.to_voxels(self.to_world(corners))
        at_corner = np.isclose(there, 0, atol=0.01) | np.isclose(there, np.array(other.shape) - 1, atol=0.01)
        return sorted(self.shape) == sorted(other.shape) and bool(at_corner.all())

    def to_world(self, ijk: np.ndarray) -> np.ndarray:
        """World coordinates (n x 3, mm) of voxel indices (n x 3)."""
        return ijk @ self.affine[:3, :3].T + self.affine[:3, 3]

    def to_voxels(self, xyz_mm: np.ndarray) -> np.ndarray:
        """Fractional voxel indices (n x 3) of world coordinates (n x 3)."""
        inverse = np.linalg.inv(self.affine)
        return xyz_mm @ inverse[:3, :3].T + inverse[:3, 3]


@dataclass(frozen=True, eq=False)
class Vertices:
    """Some vertices of a mesh. ``structure`` is CIFTI's name without its prefix, such as ``CORTEX_LEFT``."""

    structure: str
    mesh_size: int
    indices: np.ndarray


@dataclass(frozen=True, eq=False)
class Voxels:
    """Some voxels, as n x 3 indices. ``structure`` is CIFTI's name, or ``OTHER`` in a plain volume."""

    structure: str
    indices: np.ndarray


@dataclass(frozen=True, eq=False)
class Locations:
    """The columns of an image, in order. ``grid`` is set whenever a part is made of voxels."""

    format: Format
    parts: tuple[Vertices | Voxels, ...]
    grid: Grid | None = None

    @classmethod
    def in_mask(cls, mask: np.ndarray, grid: Grid) -> "Locations":
        """The voxels of a 3D mask, in the order in which a NIfTI file stores them."""
        ijk = np.column_stack(np.nonzero(mask.T)[::-1]).astype(np.int32)
        return cls("nifti", (Voxels("OTHER", ijk),), grid)

    def __len__(self) -> int:
        return sum(len(part.indices) for part in self.parts)

    def __iter__(self) -> Iterator[tuple[slice, Vertices | Voxels]]:
        """Each part with the columns that it takes up."""
        start = 0
        for part in self.parts:
            yield slice(start, start + len(part.indices)), part
            start += len(part.indices)

    @cached_property
    def key(self) -> str:
        """Equal for equal locations, so that what is built for one run serves the next."""
        digest = hashlib.sha256(self.format.encode())
        for part in self.parts:
            digest.update(f"{part.structure}{getattr(part, 'mesh_size', '')}".encode())
            digest.update(np.ascontiguousarray(part.indices, np.int32).tobytes())
        if self.grid is not None:
            digest.update(repr((self.grid.shape, (self.grid.affine.round(3) + 0.0).tolist())).encode())
            digest.update(bytes(len(self.grid.guessed_from)))
        return digest.hexdigest()

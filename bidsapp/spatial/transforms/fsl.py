"""FLIRT's matrices and FNIRT's warps. They work in FSL's own millimetres, which only the images' headers explain."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import damaged
from bidsapp.images.nifti import NiftiHeader, read_nifti_header
from bidsapp.images.volumes import stored_frames, volume_header
from bidsapp.inputs.text.decoding import read_text
from bidsapp.limits import check_limit
from bidsapp.spatial.transforms.point_maps import Affine, check_finite, checked_affines, vectors_at

CUBIC_COEFFICIENTS = 2007
_OTHER_COEFFICIENTS = range(2008, 2019)
_SETTLED_MM, _MOST_ROUNDS = 0.02, 30
#: Points along each axis from which a warp's linear part, and its kind, are judged.
_LATTICE = 32


def voxels_to_fsl(image: Path) -> Affine:
    """Index times voxel size, with the first axis reversed in an image that is stored right-handed."""
    header, grid, _ = volume_header(image)
    matrix = checked_affines(np.diag([*np.abs(header.pixdim), 1.0]), image)
    if np.linalg.det(grid.affine) > 0:
        matrix[0] = -matrix[0, 0], 0, 0, matrix[0, 0] * (grid.shape[0] - 1)
    return Affine(matrix)


def world_to_fsl(image: Path) -> Affine:
    return Affine(voxels_to_fsl(image).matrix @ np.linalg.inv(volume_header(image)[1].affine))


def read_matrix(path: Path, source: Path, target: Path) -> Affine:
    """``A2B.mat``, from the world of the image ``source`` (A) to that of ``target`` (B)."""
    rows = [line.split() for line in read_text(path, "bytes of a model").splitlines() if line.strip()]
    try:
        # Some of FSL's programs write hexadecimal numbers.
        matrix = np.array([[float.fromhex(cell) if "x" in cell else float(cell) for cell in row] for row in rows])
    except (ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-4):
        raise damaged(path, "a FLIRT matrix has four rows of four numbers, of which the last is 0 0 0 1")
    matrix[3] = 0, 0, 0, 1
    return Affine(world_to_fsl(target).inverse.matrix @ checked_affines(matrix, path) @ world_to_fsl(source).matrix)


@dataclass(frozen=True, eq=False)
class Warp:
    """``A2B_warp``, which takes points of B to points of A. It holds the affine registration too."""

    path: Path
    #: (x, y, z, 3) on B's grid: where each voxel lies in A, in FSL's millimetres. Stored as ``vectors_at`` wants.
    places: np.ndarray
    to_voxels: Affine
    to_world: Affine

    def __call__(self, points: np.ndarray) -> np.ndarray:
        ijk = self.to_voxels(points)
        return self.to_world(self._linear(ijk) + self._residual(ijk))

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """From A to B by fixed-point iteration. NaN where that does not settle."""
        back, to_b = self._linear.inverse, self.to_voxels.inverse
        wanted = self.to_world.inverse(points)
        ijk, moving = back(wanted), np.flatnonzero(np.isfinite(points).all(axis=1))
        for _ in range(_MOST_ROUNDS):
            before = ijk[moving]
            ijk[moving] = after = back(wanted[moving] - self._residual(before))
            moving = moving[np.linalg.norm((after - before) @ to_b.matrix[:3, :3].T, axis=1) >= _SETTLED_MM]
            if not len(moving):
                break
        ijk[moving] = np.nan
        return to_b(ijk)

    def _residual(self, ijk: np.ndarray) -> np.ndarray:
        """What the linear part leaves. Beyond the grid it stays as at the edge."""
        ijk = np.clip(np.nan_to_num(ijk), 0, np.array(self.places.shape[:3]) - 1)
        return vectors_at(self.places.transpose(2, 1, 0, 3), ijk) - self._linear(ijk)

    @cached_property
    def _linear(self) -> Affine:
        ijk, matrix = _lattice(self.places.shape), np.eye(4)
        matrix[:3] = np.linalg.lstsq(np.c_[ijk, np.ones(len(ijk))], self.places[tuple(ijk.T)], rcond=None)[0].T
        return Affine(checked_affines(matrix, self.path))


def read_warp(path: Path, source: Path, target: Path) -> Warp:
    """A field or cubic coefficients. A field lies on B's grid, so only coefficients need the image ``target``."""
    header = read_nifti_header(path)
    if header.intent in _OTHER_COEFFICIENTS:
        remedy = "Make a field of it with FSL's fnirtfileutils --withaff."
        raise DataError(f"the warp is of an unknown type (NIfTI intent {header.intent})", remedy, path)
    if header.shape[3:] != (3, 1, 1, 1):
        raise DataError("this is no warp of FSL's, which has three volumes", "Restore the file that FSL wrote.", path)
    check_limit("values of a transform", math.prod(header.shape), path)
    header.check_size()
    values = np.empty((*header.shape[2::-1], 3), np.float32).transpose(2, 1, 0, 3)
    for axis, frame in enumerate(frame for chunk in stored_frames(header) for frame in chunk):
        check_finite(real := header.real_values(frame), path)
        values[..., axis] = real.reshape(header.shape[:3], order="F")
    if header.intent == CUBIC_COEFFICIENTS:
        values = _from_coefficients(values, header, target)
    else:
        target, to_fsl, ijk = path, voxels_to_fsl(path), _lattice(values.shape)
        sample = values[tuple(ijk.T)]
        # No header says whether a field holds places or shifts. Places vary far more than their shifts do.
        if sample.std(axis=0).sum() <= (sample - to_fsl(ijk)).std(axis=0).sum():
            _add_affine(values, to_fsl.matrix)
    return Warp(path, values, Affine(volume_header(target)[1].affine).inverse, world_to_fsl(source).inverse)


def _from_coefficients(values: np.ndarray, header: NiftiHeader, target: Path) -> np.ndarray:
    """Its voxel sizes are the knots' spacing in voxels of B, and its sform is the affine that FNIRT began with."""
    if target == header.path:
        cause = "this warp holds coefficients, which mean nothing without the image that was registered to"
        raise DataError(cause, "Put that image beside it, as FEAT's reg/standard.nii.gz.", target)
    shape, to_fsl = volume_header(target)[1].shape, voxels_to_fsl(target).matrix
    check_limit("values of a transform", 3 * math.prod(shape), target)
    spacing = checked_affines(np.diag(header.pixdim), header.path).diagonal()
    if not all(0 <= n - size / step <= 5 for n, size, step in zip(values.shape, shape, spacing, strict=False)):
        raise DataError(f"its knots do not span {target.name}", "Restore the files that FSL wrote.", header.path)
    for axis, size in enumerate(shape):
        index = np.arange(size)[:: -1 if to_fsl[axis, axis] < 0 else 1]
        apart = np.abs(index[:, None] / spacing[axis] + 1 - np.arange(values.shape[axis]))
        spline = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
        values = np.moveaxis(np.tensordot(spline.astype(np.float32), values, (1, axis)), 0, axis)
    values = np.ascontiguousarray(values.transpose(2, 1, 0, 3)).transpose(2, 1, 0, 3)
    _add_affine(values, np.linalg.inv(checked_affines(header.sform, header.path)) @ to_fsl)
    return values


def _add_affine(values: np.ndarray, matrix: np.ndarray) -> None:
    i, j = np.arange(values.shape[0])[:, None, None], np.arange(values.shape[1])[:, None]
    plane = i * matrix[:3, 0] + j * matrix[:3, 1] + matrix[:3, 3]
    for k in range(values.shape[2]):
        values[:, :, k] += plane + k * matrix[:3, 2]


def _lattice(shape: tuple[int, ...]) -> np.ndarray:
    axes = [np.unique(np.linspace(0, size - 1, _LATTICE).round().astype(int)) for size in shape[:3]]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

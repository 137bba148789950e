"""A raw run as a series on its reference's grid: each frame is sampled once, through head motion and the field map."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bidsapp.cores import spread
from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.reading import Frames, Gathered
from bidsapp.images.series import Budget, Series
from bidsapp.images.volumes import read_volume, stored_frames, volume_header
from bidsapp.inputs.run import Bold, Resampling, Run
from bidsapp.spatial.realignment import read_realignment
from bidsapp.spatial.transforms import itk
from bidsapp.spatial.transforms.chains import carry, values_at

#: Each voxel further away weighs this much less in a cubic spline's coefficient.
_POLE = np.sqrt(3) - 2
#: Beyond this many voxels that weight is under float32's precision.
_REACH = 14
PAIRED_RUNS = "Each run lies on its own reference, so voxels were paired with the nearest of {}, through the T1w."


def resampled_series(bold: Bold, budget: Budget, mask: np.ndarray) -> Series:
    """The voxels of ``mask``. The transforms are read now, and the frames once, when they are first asked for."""
    assert bold.resampling
    locations = Locations.in_mask(mask, volume_header(bold.resampling.reference)[1])
    return Gathered(locations, volume_header(bold.paths[0])[2], budget, resampled_frames(bold, locations))


def resampled_frames(bold: Bold, locations: Locations) -> Callable[[], Frames]:
    """Frames are independent of each other, so they go to the spare cores without changing a digit."""
    how, (header, raw, n_frames) = bold.resampling, volume_header(bold.paths[0])
    assert how and locations.grid
    to_voxels = np.linalg.inv(raw.affine) @ read_realignment(bold, n_frames)
    points_mm = locations.grid.to_world(locations.parts[0].indices)
    shift = how.voxels_per_hz * field_hz(how, points_mm) if how.to_field_map else 0.0
    points_mm = np.ascontiguousarray(points_mm.T)

    def sample(item: tuple[int, np.ndarray]) -> np.ndarray:
        frame = header.real_values(item[1]).astype(np.float32).reshape(raw.shape[::-1])
        if not np.isfinite(frame).all():
            cause = f"frame {item[0] + 1} holds values that are not finite, which interpolation would spread"
            raise DataError(cause, "Give the raw run as fMRIPrep read it.", header.path)
        ijk = to_voxels[item[0], :3, :3] @ points_mm + to_voxels[item[0], :3, 3:]
        ijk[how.phase_axis] += shift
        return cubic_values(frame, ijk[::-1])

    def frames() -> Frames:
        with contextlib.closing(stored_frames(header)) as chunks:  # type: ignore[type-var]
            yield from spread(sample, enumerate(frame for chunk in chunks for frame in chunk))

    return frames


def cubic_values(volume: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The cubic spline of a volume that is 0 all around, at fractional indices (3 x n).

    It equals ``map_coordinates(mode="grid-constant")`` in half the time: that pads the whole volume and filters it in
    float64, where three matrix products give just the coefficients that the points need.
    """
    from scipy import ndimage

    at = np.clip(at, -_REACH, np.array(volume.shape)[:, None] + _REACH)
    first, last = np.floor(at.min(axis=1)) - 1, np.floor(at.max(axis=1)) + 2
    filters = []
    for size, low, high in zip(volume.shape, first, last, strict=True):
        apart = np.abs(np.arange(low, high + 1)[:, None] - np.arange(size)).astype(int)
        filters.append(np.append(np.sqrt(3) * _POLE ** np.arange(_REACH), 0).astype("f4").take(apart, mode="clip"))
    planes = (filters[0] @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    at -= first[:, None]
    return ndimage.map_coordinates(filters[1] @ planes @ filters[2].T, at, np.float32, 3, "mirror", prefilter=False)


def field_hz(how: Resampling, points_mm: np.ndarray) -> np.ndarray:
    """The field at points of the reference: the sum of all levels of B-splines, else the field itself interpolated."""
    from scipy import ndimage

    assert how.to_field_map
    there_mm, total = itk.read_affine(how.to_field_map).inverse(points_mm), np.zeros(len(points_mm))
    at = partial(ndimage.map_coordinates, output=float, order=3, mode="grid-constant", prefilter=not how.is_spline)
    for path in how.field_map:
        values, grid = read_volume(path)
        if not np.isfinite(values).all():
            raise DataError("the field map holds values that are not finite", "Copy or download it again.", path)
        ijk = grid.to_voxels(there_mm)
        if not ((ijk > -1) & (ijk < grid.shape)).all(axis=1).any():
            cause = f"the field map lies outside the run's brain, by {how.to_field_map.name}"
            raise DataError(cause, "Use the field map and the transform of one fMRIPrep call.", path)
        total += at(values.astype(float), ijk.T)
    return total


def are_apart(runs: Sequence[Run]) -> bool:
    """Whether the same voxel of these runs may show different places."""
    return len(runs) > 1 and any(run.bold.resampling for run in runs)


def paired_columns(run: Run, locations: Locations, first: Run, wanted: Locations) -> np.ndarray:
    """For each ``wanted`` voxel of the run ``first``, the nearest of another run's ``locations``; -1 if it has none.

    Two runs' references often have one grid, although the head has moved between them.
    """
    assert locations.grid and wanted.grid
    numbers = np.zeros(locations.grid.shape, np.int32)
    numbers[tuple(locations.parts[0].indices.T)] = np.arange(1, len(locations) + 1)
    points_mm = _in_anatomy(first, wanted.grid, first).to_world(wanted.parts[0].indices)
    return values_at(numbers, _in_anatomy(run, locations.grid, first), points_mm) - 1


def _in_anatomy(run: Run, grid: Grid, first: Run) -> Grid:
    """A run's grid where it lies in the T1w. All the steps there are affine."""
    mine, theirs = (each.anatomy.own and each.anatomy.own.t1w for each in (run, first))
    if not run.bold.resampling or mine != theirs:
        cause = f"the voxels of {run.name} cannot be paired with those of the other runs through one anatomy"
        raise DataError(cause, "Select runs that were preprocessed alike, or do without --dense.", run.bold.paths[0])
    chain = run.anatomy.transforms.to(run.bold.resampling.anatomy_space)
    origin, *ends = carry(chain, grid.to_world(np.vstack([np.zeros(3), np.eye(3)])))
    return Grid(grid.shape, np.vstack([np.column_stack([*(ends - origin), origin]), (0, 0, 0, 1)]))

"""Gaussian smoothing of an image, part by part, and the same folded into parcel weights."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import sparse

from bidsapp.cores import spread
from bidsapp.images.geometry import Grid, Locations, Vertices
from bidsapp.images.series import Budget, Series
from bidsapp.images.store import Store, frame_slices
from bidsapp.spatial.mesh import Patch
from bidsapp.spatial.mesh_files import find_mesh
from bidsapp.spatial.smoothing.surface_kernel import MeshKernel, SurfaceKernel
from bidsapp.spatial.smoothing.volume_kernel import TouchingVoxels, VolumeKernel, axis_weights

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
#: Whole frames are smoothed together up to this many values.
_VALUES_AT_ONCE = 2**22
_mesh_kernel = lru_cache(maxsize=4)(MeshKernel)


@dataclass(frozen=True, eq=False)
class _Part:
    """Columns that are smoothed among themselves: result = gain x kernel(usable x values). No kernel is none at all."""

    columns: slice
    kernel: SurfaceKernel | VolumeKernel | None
    usable: np.ndarray
    gain: np.ndarray

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Locations x frames."""
        sent = np.array(x, order="C")
        sent[~self.usable] = 0
        if self.kernel is not None:
            missing = ~np.isfinite(sent)
            if any_missing := missing.any():
                sent[missing] = 0
            sent = self.kernel.spread(sent)
            if any_missing:
                # As in the folded weights, a missing value reaches as far as the kernel and no further.
                frames = np.flatnonzero(missing.any(axis=0))
                reached = self.kernel.spread(missing[:, frames].astype(x.dtype)) > 0
                sent[:, frames] = np.where(reached, np.nan, sent[:, frames])
        sent *= self.gain.astype(x.dtype)[:, None]
        sent[self.gain == 0] = 0
        return sent

    def fold(self, weights: sparse.csr_array) -> sparse.csr_array:
        weights = _scale_columns(weights, self.gain)
        if self.kernel is not None and weights.nnz:
            weights = self.kernel.fold(weights)
        return _scale_columns(weights, self.usable)


@dataclass(frozen=True, eq=False)
class Smoother:
    """A linear map of an image's locations onto themselves. ``notes`` say what was substituted."""

    parts: tuple[_Part, ...]
    notes: tuple[str, ...]

    @property
    def reached(self) -> np.ndarray:
        """The locations that get a result. The others are 0."""
        return np.concatenate([part.gain != 0 for part in self.parts])

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Frames x locations, smoothed: in float64 if they come so, else in float32."""
        x = np.asarray(x, np.float64 if x.dtype == np.float64 else np.float32)
        result = np.empty(x.shape[::-1], x.dtype)
        for part in self.parts:
            step = max(_VALUES_AT_ONCE // max(part.kernel.size if part.kernel else len(part.gain), 1), 1)
            for start in range(0, len(x), step):
                frames = slice(start, start + step)
                result[part.columns, frames] = part.apply(x[frames, part.columns].T)
        return result.T

    def fold(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Rows of weights on the smoothed image, as weights that give the same sums on the unsmoothed one."""
        weights = sparse.csr_array(weights, dtype=np.float64)
        folded = sparse.hstack([part.fold(weights[:, part.columns]) for part in self.parts], format="csr")
        folded.sort_indices()
        return folded


def build_smoother(
    locations: Locations,
    usable: np.ndarray,
    midthickness: Mapping[str, Path],
    *,
    surface_fwhm_mm: float = 0,
    volume_fwhm_mm: float = 0,
    voxel_fwhm: float | None = None,
    normalise: bool = True,
    radius_voxels: int | None = None,
    output: np.ndarray | None = None,
    scratch_dir: Path | None = None,
) -> Smoother:
    """Only ``usable`` locations contribute, and only ``output`` ones (by default the usable ones) get a result.

    ``normalise`` divides by the smoothed ``usable``. It, ``voxel_fwhm`` (in place of ``volume_fwhm_mm``) and
    ``radius_voxels`` concern plain volumes: surfaces and subcortical structures are smoothed as Workbench does it.
    """
    output = usable if output is None else output
    parts, notes = [], []
    for columns, part in locations:
        kernel: SurfaceKernel | VolumeKernel | None = None
        if not len(part.indices):
            pass
        elif isinstance(part, Vertices):
            if surface_fwhm_mm:
                mesh, which = find_mesh(part, midthickness, "smoothing", "pass --smoothing 0")
                senders = part.indices.astype(np.int32).tobytes()
                kernel = SurfaceKernel(_mesh_kernel(mesh, senders, surface_fwhm_mm / FWHM_PER_SIGMA, scratch_dir), part)
                if part.structure not in midthickness:
                    notes.append(f"Surfaces were smoothed along {which}.")
        elif locations.format != "nifti":
            if volume_fwhm_mm and locations.grid:
                kernel = VolumeKernel(part.indices, _structure_axes(locations.grid, volume_fwhm_mm))
        elif (voxel_fwhm or volume_fwhm_mm) and locations.grid:
            fwhm_voxels = np.full(3, voxel_fwhm) if voxel_fwhm else volume_fwhm_mm / locations.grid.voxel_mm
            kernel = VolumeKernel(part.indices, _volume_axes(locations.grid, fwhm_voxels, radius_voxels, normalise))
        received = usable[columns].astype(np.float64)
        if kernel is not None:
            received = kernel.spread(received[:, None])[:, 0]
        reached = output[columns] & (received > 0)
        gain = reached.astype(np.float64)
        if normalise or locations.format != "nifti":
            gain[reached] /= received[reached]
        parts.append(_Part(columns, kernel, usable[columns], gain))
    return Smoother(tuple(parts), tuple(dict.fromkeys(notes)))


def neighbour_sums(locations: Locations, usable: np.ndarray, midthickness: Mapping[str, Path]) -> Smoother:
    """Gives each usable location the sum over itself and those it touches in its part: 26 voxels, or a ring."""
    parts = []
    for columns, part in locations:
        kernel: SurfaceKernel | VolumeKernel | None = None
        if isinstance(part, Vertices):
            mesh, _ = find_mesh(part, midthickness, "ReHo", "leave reho out of the maps (--skip reho)")
            ring = (mesh.neighbours + sparse.eye_array(len(mesh), dtype=bool)).astype(np.float32)
            kernel = SurfaceKernel([Patch(np.arange(len(mesh)), np.arange(len(mesh)), ring)], part)
        elif len(part.indices) and locations.grid:
            kernel = TouchingVoxels(part.indices, locations.grid.shape)
        parts.append(_Part(columns, kernel, usable[columns], usable[columns].astype(np.float64)))
    return Smoother(tuple(parts), ())


def smooth_series(series: Series, smoother: Smoother, budget: Budget) -> Series:
    """A smoothed copy, held within the budget. The caller closes it."""
    store = Store(series.locations, series.n_frames, budget)

    def smooth(frames: slice) -> None:
        store.write_frames(frames, smoother.apply(store.read_frames(frames)))

    try:
        list(series.map_blocks(store.write))
        list(spread(smooth, frame_slices(len(series.locations), series.n_frames)))
    except BaseException:
        store.close()
        raise
    return store


def _structure_axes(grid: Grid, fwhm_mm: float) -> list[np.ndarray]:
    """Workbench's kernel: the whole voxels within 3 SD, and at least one each way."""
    sigmas = fwhm_mm / FWHM_PER_SIGMA / grid.voxel_mm
    return [
        axis_weights(length, sigma, max(int(3 * sigma), 1), repeat_edges=False)
        for length, sigma in zip(grid.shape, sigmas, strict=True)
    ]


def _volume_axes(grid: Grid, fwhm_voxels: np.ndarray, radius_voxels: int | None, normalise: bool) -> list[np.ndarray]:
    """SciPy's kernel, which ends at 4 SD, or QuNex's, which has a fixed radius and repeats the grid's edges."""
    repeat_edges = bool(radius_voxels) or not normalise
    return [
        axis_weights(length, sigma, radius_voxels or max(int(4 * sigma + 0.5), 1), repeat_edges=repeat_edges)
        for length, sigma in zip(grid.shape, fwhm_voxels / FWHM_PER_SIGMA, strict=True)
    ]


def _scale_columns(weights: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    scaled = weights.copy()
    scaled.data *= factors[scaled.indices]
    scaled.eliminate_zeros()
    return scaled

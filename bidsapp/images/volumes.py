"""NIfTI volumes: whole, frame by frame, and on another grid."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import cut_off, damaged, open_image
from bidsapp.images.geometry import Grid
from bidsapp.images.nifti import NiftiHeader, read_nifti_header
from bidsapp.images.quick_gzip import open_quickly
from bidsapp.limits import check_limit

_CHUNK_BYTES = 4 * 2**20


def volume_header(path: Path) -> tuple[NiftiHeader, Grid, int]:
    """The checked header of a volume, its grid and its number of frames."""
    header = read_nifti_header(path)
    if header.is_cifti:
        raise DataError("this is a CIFTI file, where a NIfTI volume is needed", "Check the file's name.", path)
    x, y, z, *further = header.shape
    n_frames = math.prod(further)
    check_limit("locations in a frame", x * y * z, path)
    check_limit("frames", n_frames, path)
    if n_frames != max(further):
        raise DataError("the image has more than four dimensions", "Give a 3D or 4D image.", path)
    header.check_size()
    if not np.isfinite(header.affine).all() or abs(np.linalg.det(header.affine)) < 1e-12:
        raise damaged(path, "its header does not place the voxels in space (the affine cannot be inverted)")
    guessed_from = () if header.oriented else (x, y, z, *np.abs(header.affine.diagonal()[:3]).round(3).tolist())
    return header, Grid((x, y, z), header.affine, guessed_from), n_frames


def check_orientations(grid: Grid | None, run: Grid, path: Path | None) -> None:
    """Refuse to match an image, or coordinates (None), to a run's by a guess. Two that are alike need none."""
    own = grid.guessed_from if grid else ()
    if own == run.guessed_from:
        return
    remedy = "Give it the header of an image on its grid, as with fslcpgeom, and check its left and right in a viewer."
    cause = "has no orientation (its qform and sform codes are 0), so where its voxels lie is unknown"
    if own:
        raise DataError(f"this image {cause}", remedy, path)
    raise DataError(f"the BOLD image {cause}, and {path.name if path else 'a place'} cannot be matched to it", remedy)


def has_fractions(values: np.ndarray) -> bool:
    """SPM stores labels as scaled bytes, which leaves them a few hundredths off: those are no fractions."""
    with np.errstate(invalid="ignore"):
        return values.dtype.kind == "f" and bool((np.abs(values - np.rint(values)) > 0.1).any())


def stored_frames(header: NiftiHeader, *, quickly: bool = False) -> Iterator[np.ndarray]:
    """A few frames x all voxels at a time, unscaled. A second thread inflates the next while the caller works."""
    n_voxels, n_frames = math.prod(header.shape[:3]), math.prod(header.shape[3:])
    frame_bytes = n_voxels * header.dtype.itemsize
    step = max(_CHUNK_BYTES // frame_bytes, 1)
    opened = open_quickly(header) if quickly else open_image(header.path)
    with opened as file, ThreadPoolExecutor(1) as inflater:

        def read(start: int) -> np.ndarray:
            count = min(step, n_frames - start)
            raw = file.read(count * frame_bytes)
            if len(raw) < count * frame_bytes:
                raise cut_off(header.path, f"it holds {start + len(raw) // frame_bytes:,} of {n_frames:,} frames")
            if start + count == n_frames and header.gzipped:
                while file.read(_CHUNK_BYTES):  # the checksum is tested only at the very end
                    pass
            return np.frombuffer(raw, header.dtype).reshape(count, n_voxels)

        file.seek(header.offset)
        chunk = read(0)
        for start in range(step, n_frames, step):
            following = inflater.submit(read, start)
            yield chunk
            chunk = following.result()
        yield chunk


def volume_frames(path: Path) -> Iterator[np.ndarray]:
    """Each 3D frame in turn, in the file's own dtype unless the header scales it."""
    header, grid, _ = volume_header(path)
    for chunk in stored_frames(header):
        for frame in chunk:
            yield np.require(header.real_values(frame), requirements="W").reshape(grid.shape, order="F")


def read_volume(path: Path, run: Grid | None = None) -> tuple[np.ndarray, Grid]:
    """A 3D image, in the file's own dtype unless the header scales it. ``run`` is the grid that it is meant for."""
    _, grid, n_frames = volume_header(path)
    if run is not None:
        check_orientations(grid, run, path)
    if n_frames > 1:
        raise DataError(f"the image has {n_frames:,} volumes, where one is needed", "Give a 3D image.", path)
    (volume,) = volume_frames(path)
    return volume, grid


def nearest(array: np.ndarray, grid: Grid, onto: Grid) -> np.ndarray:
    """``array`` on another grid of the same space, by nearest neighbour; 0 outside its own grid.

    This takes 0.05 s from 1 mm to 2 mm. nilearn's ``resample_img`` would cost every job 1.3 s to import.
    """
    if grid.matches(onto):
        return array
    to_source = np.linalg.inv(grid.affine) @ onto.affine
    result = np.zeros(onto.shape, array.dtype, order="F")
    plane = np.tensordot(to_source[:3, :2], np.indices(onto.shape[:2]), 1)
    limits = np.reshape(grid.shape, (3, 1, 1))
    for k in range(onto.shape[2]):
        position = plane + (to_source[:3, 2] * k + to_source[:3, 3])[:, None, None]
        # The margin makes a point halfway between two voxels go the same way whatever the affines' rounding.
        ijk = np.floor(position + 0.5001).astype(np.intp)
        inside = ((ijk >= 0) & (ijk < limits)).all(axis=0)
        result[:, :, k][inside] = array[tuple(ijk[:, inside])]
    return result

"""Pictures of files that cleaning can do without. One that cannot be read is a line on the page, never a failure."""

import contextlib
import io
import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.volumes import read_volume, volume_frames, volume_header
from bidsapp.inputs.run import Anatomy, Run
from bidsapp.reports.archive import write_archive
from bidsapp.reports.figures import levels
from bidsapp.reports.slices import Slices, slices_through
from bidsapp.spatial.tissue import TISSUES, tissue_mask
from bidsapp.store.names import Names, as_label, subject_logs
from bidsapp.store.records import Product
from bidsapp.store.work import Remarks, Work

logger = logging.getLogger("boldwash")

UNREADABLE = (BoldwashError, OSError, ValueError, MemoryError)
_LONGEST_SIDE = 160
#: Voxels that suffice for a percentile.
_SAMPLE = 200_000
#: Nothing, then grey matter, white matter and CSF, in the colours of the page's outlines.
_PALETTE = bytes.fromhex("000000 e69f00 56b4e9 cc79a7")


def _problem(what: str, error: Exception) -> str:
    if isinstance(error, BoldwashError):
        text = f"{Path(error.path).name}: {error.cause}" if error.path else error.cause
    else:
        text = str(error) or type(error).__name__
    text = f"The {what} could not be drawn ({text.rstrip('.')})."
    logger.warning("%s", text)
    return text


def _has_tissues(anatomy: Anatomy) -> bool:
    return bool(anatomy.segmentations or anatomy.probabilities)


def _tissues(anatomy: Anatomy, grid: Grid) -> tuple[np.ndarray, str] | None:
    """1 in grey matter, 2 in white matter and 3 in CSF, and the name of the file that says so."""
    classes, name = np.zeros(grid.shape, np.uint8, order="F"), ""
    for number, tissue in enumerate(TISSUES, 1):
        if found := tissue_mask(anatomy, tissue, grid):
            np.copyto(classes, number, where=found[0])
            name = name or found[1].name
    return (classes, name) if name else None


def _bright_end(volume: np.ndarray, percent: float) -> float:
    """A percentile of the positive voxels, from a lattice of them; infinite if there are none."""
    step = 1 + int((volume.size / _SAMPLE) ** (1 / 3))
    sample = volume[::step, ::step, ::step]
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.percentile(sample, percent)) if len(sample) else math.inf


def _head(volume: np.ndarray) -> np.ndarray:
    """Where an image is brighter than its background."""
    head = volume > 0.2 * _bright_end(volume, 98)
    if not head.any():
        raise DataError("the image is blank")
    return head


def reference_picture(run: Run, own: tuple[Slices, Grid, np.ndarray] | None = None) -> dict[str, Any] | None:
    """Slices of the BOLD reference and of the tissues. A cleaned volume gives its ``own`` slices, grid and mean."""
    problems: list[str] = []
    slices, grid, picture = own or (None, None, None)
    title = "the mean BOLD image"
    boldref = run.files.get("boldref")
    if path := boldref or (run.volume.paths[0] if run.volume and _has_tissues(run.anatomy) and not own else None):
        try:
            with contextlib.closing(volume_frames(path)) as frames:  # type: ignore[type-var]
                volume, its_grid = next(frames), volume_header(path)[1]
            if slices is None:
                slices, grid = slices_through(np.argwhere(_head(volume)), its_grid), its_grid
            picture = slices.sample(volume, its_grid)
            title = "the BOLD reference" if boldref else "the first BOLD volume"
        except UNREADABLE as error:
            problems.append(_problem("BOLD reference", error))
    if slices is None or grid is None or picture is None:
        return {"problems": problems} if problems else None
    content: dict[str, Any] = {"title": title, "tiles": slices.tiles, "image": levels(picture), "problems": problems}
    content["on_own_slices"] = own is not None
    try:
        if tissues := _tissues(run.anatomy, grid):
            content |= {"tissues": slices.sample(tissues[0], grid), "segmentation": tissues[1]}
    except UNREADABLE as error:
        problems.append(_problem("segmentation", error))
    return content


def _images(run: Run) -> dict[str, tuple[Path, Anatomy]]:
    """The T1w and the T2w: in the run's space, unless only their own space has them, or has a segmentation."""
    unmoved = replace(run.anatomy, space="")  # an image and its tissues lie in one space, whichever that is
    spaces = sorted(filter(None, (unmoved, run.anatomy.own)), key=lambda one: not _has_tissues(one))
    return {
        kind: (path, anatomy)
        for anatomy in reversed(spaces)
        for kind, path in (("T1w", anatomy.t1w), ("T2w", anatomy.t2w))
        if path
    }


def anatomy_works(runs: Sequence[Run], root: Path) -> Iterator[Work[None]]:
    """The three-plane views of one subject's T1w and T2w images."""
    images = {path: (kind, anatomy) for run in reversed(runs) for kind, (path, anatomy) in _images(run).items()}
    for path, (kind, anatomy) in images.items():
        subject, label = runs[0].entities["sub"], as_label(path.name.partition(".")[0])
        inputs = [path, *anatomy.segmentations.values(), *anatomy.probabilities.values()]
        product = Product("anatomy", Names(root, {"sub": subject}), {"image": label}, inputs=inputs)
        archive = subject_logs(root, subject) / f"anatomy-{label}.npz"
        yield Work(product, partial(_write_anatomy, archive, path, kind, anatomy))


def _write_anatomy(archive: Path, path: Path, kind: str, anatomy: Anatomy, _: None) -> Remarks:
    content: dict[str, Any] = {"kind": kind, "file": path.name, "problems": []}
    try:
        volume, grid = _upright(*read_volume(path))
        content |= {"shape": grid.shape, "affine": grid.affine.tolist(), "sprite": _sprite(volume)}
    except UNREADABLE as error:
        content["problems"].append(_problem(f"{kind} image", error))
    else:
        try:
            if tissues := _tissues(anatomy, grid):
                content |= {"overlay": _sprite(tissues[0], _PALETTE), "segmentation": tissues[1]}
        except UNREADABLE as error:
            content["problems"].append(_problem("segmentation", error))
    write_archive(archive, content)
    return Remarks(content["problems"])


def _upright(volume: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The head alone, as uint8 in cubic voxels whose axes point right, forward and up."""
    directions = grid.affine[:3, :3] / grid.voxel_mm
    axes = max(itertools.permutations(range(3)), key=lambda order: np.abs(directions[range(3), order]).sum())
    head = _head(volume)
    plane = np.asarray(head.any(axis=2))
    spans = [np.flatnonzero(line)[[0, -1]] for line in (plane.any(axis=1), plane.any(axis=0), head.any(axis=(0, 1)))]
    extent_mm = max((last - first) * size for (first, last), size in zip(spans, grid.voxel_mm, strict=True))
    step_mm = max(grid.voxel_mm.min(), extent_mm / _LONGEST_SIDE)
    to_old = np.diag([0.0, 0, 0, 1])
    volume = volume.T  # NIfTI's order: whole planes are cheapest to take, and leave less for the other axes
    for axis in (2, 1, 0):
        new = axes.index(axis)
        step = step_mm / grid.voxel_mm[axis]
        at = np.arange(max(spans[axis][0] - 4, 0), min(spans[axis][1] + 4, grid.shape[axis] - 1) + 1e-6, step)
        if directions[new, axis] < 0:
            at, step = at[::-1], -step
        to_old[axis, new], to_old[axis, 3] = step, at[0]
        below = at.astype(np.intp)
        share = (at - below).astype(np.float32).reshape(-1, *[1] * axis)
        low, high = (volume.take(below + side, 2 - axis, mode="clip").astype(np.float32, copy=False) for side in (0, 1))
        low *= 1 - share
        high *= share
        volume = np.add(low, high, out=low)
    volume[~np.isfinite(volume)] = 0
    top = _bright_end(volume, 99.5)
    volume = volume.T.transpose(axes)
    x, y, z = volume.shape
    return np.clip(volume * (255 / top), 0, 255).astype(np.uint8), Grid((x, y, z), grid.affine @ to_old)


def _sprite(volume: np.ndarray, palette: bytes | None = None) -> np.ndarray:
    """All sagittal slices side by side, as BrainSprite reads them: a JPEG, or with a palette a PNG."""
    from PIL import Image

    x, y, z = volume.shape
    across = math.ceil(math.sqrt(x))
    down = math.ceil(x / across)
    tiles = np.zeros((down * across, z, y), np.uint8)
    tiles[:x] = volume.transpose(0, 2, 1)[:, ::-1]
    image = Image.fromarray(tiles.reshape(down, across, z, y).transpose(0, 2, 1, 3).reshape(down * z, across * y))
    file = io.BytesIO()
    if palette:
        image.putpalette(palette)
        image.save(file, "PNG", transparency=0, bits=2, compress_level=3)
    else:
        image.save(file, "JPEG", quality=80)
    return np.frombuffer(file.getvalue(), np.uint8)

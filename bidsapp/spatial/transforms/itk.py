"""ITK's transforms, as ANTs and fMRIPrep write them. ``from-X_to-Y`` takes points of Y to points of X."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import DEFLATE_RATIO, check_file, cut_off, damaged
from bidsapp.inputs.text.decoding import read_text
from bidsapp.limits import check_limit
from bidsapp.spatial.transforms.kept import kept, stamp
from bidsapp.spatial.transforms.point_maps import Affine, PointMap, check_finite, checked_affines, vectors_at

#: ITK's world is LPS.
_FLIP = np.diag([-1.0, -1, 1, 1])
_AFFINE = re.compile(r"(AffineTransform|MatrixOffsetTransformBase)_(float|double)_3_3")
_FIELD = re.compile(r"DisplacementFieldTransform_(float|double)_3_3")
_BLOCK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Displacements:
    #: (z, y, x, 3), in LPS millimetres.
    field: np.ndarray
    to_voxels: Affine

    def __call__(self, points: np.ndarray) -> np.ndarray:
        ijk = self.to_voxels(points)
        # As in ITK, the outer voxels reach half a voxel beyond their centres, and nothing moves further out.
        inside = ((ijk.T >= -0.5) & (np.reshape(self.field.shape[2::-1], (3, 1)) - 0.5 > ijk.T)).all(axis=0)
        shifts = np.multiply(vectors_at(self.field, ijk).T, inside, order="C")
        return (points.T + shifts * _FLIP.diagonal()[:3, None]).T


def read_affines(path: Path) -> np.ndarray:
    """The matrices of a text file, n x 4 x 4 in RAS: one, or one for each frame."""
    blocks: list[dict[str, str]] = []
    text = read_text(path, "bytes of a model")
    for line in text.splitlines():
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            blocks.append({key: value})
        elif key and not key.startswith("#"):
            if not blocks or key not in ("Parameters", "FixedParameters") or key in blocks[-1]:
                raise damaged(path, f"'{line.strip()[:40]}' has no place in an ITK transform")
            blocks[-1][key] = value
    if not blocks:
        raise damaged(path, "it holds no ITK transform")
    check_limit("frames", len(blocks), path)
    matrices = []
    for block in blocks:
        if not _AFFINE.fullmatch(block["Transform"]):
            raise _unknown(block["Transform"], path)
        try:
            numbers = [np.array(block.get(key, "").split(), float) for key in ("Parameters", "FixedParameters")]
        except ValueError:
            raise damaged(path, "a parameter of the transform is not a number") from None
        matrices.append(_matrix(numbers[0], numbers[1], path))
    return checked_affines(np.array(matrices), path)


def read_affine(path: Path) -> Affine:
    matrices = read_affines(path)
    if len(matrices) > 1:
        cause = f"the file holds {len(matrices):,} transforms, where one is needed"
        raise DataError(cause, "Restore the file that preprocessing wrote.", path)
    return Affine(matrices[0])


def read_composite(path: Path, *, keep: bool = False) -> list[PointMap]:
    """The parts of an ``.h5`` file, in the order in which they act. ``keep`` spares the next job inflating it."""
    import h5py

    n_bytes, _ = check_file(path)
    try:
        # Clusters' file systems often have no locks, and nobody writes to an input.
        with h5py.File(path, "r", locking=False) as file:
            groups = _member(file, "TransformGroup")
            parts = [_member(groups, str(number)) for number in range(len(groups))]
            kinds = [_kind(part) for part in parts]
            if kinds[0].startswith("CompositeTransform_"):
                del parts[0], kinds[0]
            elif len(parts) > 1:
                raise _unknown("a list of transforms", path)
            if not parts:
                raise damaged(path, "the composite holds no transform")
            sizes = [_dataset(part, "Parameters").size for part in parts]
            check_limit("values of a transform", sum(sizes), path)
            if 4 * sum(sizes) > DEFLATE_RATIO * n_bytes:
                raise cut_off(path, f"it describes {sum(sizes):,} values and has {n_bytes:,} bytes")
            return [_part(kind, part, path, keep) for kind, part in zip(kinds, parts, strict=True)][::-1]
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        raise damaged(path, f"it cannot be read as an ITK transform in HDF5 ({str(error)[:120]})") from None


def _unknown(kind: str, path: Path) -> DataError:
    remedy = "Affine transforms and displacement fields in three dimensions can be read."
    return DataError(f"the transform is of an unknown type, {kind[:60]!r}", remedy, path)


def _member(group: Any, name: str) -> Any:
    """HDF5 can point into other files, which the ledger would not know of."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"it has no {name}")
    member = group[name]
    if isinstance(member, h5py.Dataset) and (member.ndim != 1 or member.external or member.is_virtual):
        raise ValueError(f"its {name} is no plain list")
    return member


def _dataset(part: Any, name: str) -> Any:
    """Old releases of ITK misspelt the names."""
    return _member(part, f"Tranform{name}" if f"Tranform{name}" in part else f"Transform{name}")


def _kind(part: Any) -> str:
    return str(_dataset(part, "Type")[0].decode(errors="replace"))


def _part(kind: str, part: Any, path: Path, keep: bool) -> PointMap:
    if not (_AFFINE.fullmatch(kind) or _FIELD.fullmatch(kind)):
        raise _unknown(kind, path)
    stored, fixed = _dataset(part, "Parameters"), np.asarray(_dataset(part, "FixedParameters")[:19], float)
    if _AFFINE.fullmatch(kind):
        return Affine(checked_affines(_matrix(np.asarray(stored[:13], float), fixed, path), path))
    check_finite(fixed, path)
    shape = [int(size) for size in fixed[:3]]
    if len(fixed) != 18 or min(shape) < 1 or 3 * math.prod(shape) != stored.size:
        raise damaged(path, f"its field has {stored.size:,} values, which do not fill a grid of {shape}")
    to_world = np.eye(4)
    to_world[:3] = np.column_stack([fixed[9:].reshape(3, 3) * fixed[6:9], fixed[3:6]])
    to_voxels = Affine(checked_affines(_FLIP @ to_world, path)).inverse
    values = kept((path, stamp(path), stored.name), lambda: _values(stored, path)) if keep else _values(stored, path)
    return Displacements(values.reshape(*shape[::-1], 3), to_voxels)


def _values(stored: Any, path: Path) -> np.ndarray:
    """In float32, which halves the memory and moves no point by more than 0.00001 mm."""
    step = stored.chunks[0] if stored.chunks else _BLOCK_VALUES
    # HDF5 gives zeros for what was never written, which would pass for a field that moves nothing.
    if not stored.id.get_storage_size() or (stored.chunks and stored.id.get_num_chunks() < stored.size / step):
        raise cut_off(path, "part of its field was never written")
    values = np.empty(stored.size, np.float32)
    is_plain_deflate = stored.compression == "gzip" and stored.id.get_create_plist().get_nfilters() == 1
    for start in range(0, stored.size, step):
        block = _inflated(stored, start) if is_plain_deflate else stored[start : start + step]
        check_finite(block := block[: stored.size - start], path)
        values[start : start + step] = block
    return values


def _inflated(stored: Any, start: int) -> np.ndarray:
    """One chunk, by ISA-L: inflating is most of the cost of a warp, and HDF5's own zlib takes twice as long."""
    from isal import isal_zlib

    skipped, raw = stored.id.read_direct_chunk((start,))
    if not skipped:
        inflater = isal_zlib.decompressobj()
        try:
            raw = inflater.decompress(raw, min(stored.chunks[0], 2 * stored.size) * stored.dtype.itemsize + 1)
        except isal_zlib.error as error:  # type: ignore[misc]
            raise ValueError(error) from None
        if not inflater.eof:
            raise ValueError("its compressed data do not end where they should")
    return np.frombuffer(raw, stored.dtype).reshape(stored.chunks)


def _matrix(parameters: np.ndarray, centre: np.ndarray, path: Path) -> np.ndarray:
    if (len(parameters), len(centre)) != (12, 3):
        raise damaged(path, f"an affine has {len(parameters)} parameters and {len(centre)} fixed ones, not 12 and 3")
    check_finite(np.r_[parameters, centre], path)
    matrix, linear = np.eye(4), parameters[:9].reshape(3, 3)
    matrix[:3] = np.column_stack([linear, parameters[9:] + centre - linear @ centre])
    return _FLIP @ matrix @ _FLIP

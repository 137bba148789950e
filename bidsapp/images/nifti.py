"""The NIfTI-1 and NIfTI-2 header, which volumes and CIFTI files share.

It is read here because importing nibabel would add about 0.1 s to each job, and because it refuses voxel sizes of 0,
which most real CIFTI files have.
"""

import math
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import DEFLATE_RATIO, check_file, cut_off, damaged, open_image

#: Byte offset and struct format of each field that is used, by the size of the header: NIfTI-1's, then NIfTI-2's.
FIELDS = {
    "magic": {348: (344, "4s"), 540: (4, "8s")},
    "dim": {348: (40, "8h"), 540: (16, "8q")},
    "intent": {348: (68, "h"), 540: (504, "i")},
    "intent_name": {348: (328, "16s"), 540: (508, "16s")},
    "datatype": {348: (70, "2h"), 540: (12, "2h")},
    "pixdim": {348: (76, "8f"), 540: (104, "8d")},
    "offset": {348: (108, "f"), 540: (168, "q")},
    "scaling": {348: (112, "2f"), 540: (176, "2d")},
    "units": {348: (123, "B"), 540: (500, "i")},
    "codes": {348: (252, "2h"), 540: (344, "2i")},
    "quaternion": {348: (256, "6f"), 540: (352, "6d")},
    "rows": {348: (280, "12f"), 540: (400, "12d")},
}
_DTYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8"}
#: Time units in a second, by their code. A header that names no unit is taken to mean seconds.
_PER_SECOND = {0: 1, 8: 1, 16: 1_000, 24: 1_000_000}


@dataclass(frozen=True, eq=False)
class NiftiHeader:
    path: Path
    #: 348 or 540; extensions start four bytes later.
    size: int
    byte_order: str
    #: All seven dimensions, padded with 1.
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    #: Slope and intercept, or None where stored values are the real ones.
    scaling: tuple[float, float] | None
    affine: np.ndarray
    #: Whether it has a qform or an sform.
    oriented: bool
    tr_s: float | None
    intent: int
    file_bytes: int
    gzipped: bool
    #: The first three voxel sizes and the sform as they are stored, which FSL's transforms go by.
    pixdim: tuple[float, ...]
    sform: np.ndarray

    @property
    def is_cifti(self) -> bool:
        return 3000 <= self.intent < 3100

    def check_size(self) -> None:
        """Refuse a header that promises more data than its file can hold."""
        needed = self.offset + math.prod(self.shape) * self.dtype.itemsize
        if needed > self.file_bytes * (DEFLATE_RATIO if self.gzipped else 1):
            held = f"{self.file_bytes:,}{' compressed' if self.gzipped else ''}"
            raise cut_off(self.path, f"the header describes {needed:,} bytes and the file has {held}")

    def real_values(self, stored: np.ndarray) -> np.ndarray:
        """Stored values in this machine's byte order, scaled (to float64) if the header says so."""
        if self.scaling is None:
            return stored.astype(self.dtype.newbyteorder("="), copy=False)
        values = np.multiply(stored, self.scaling[0], dtype=np.float64)
        values += self.scaling[1]
        return values


def read_nifti_header(path: Path) -> NiftiHeader:
    file_bytes, gzipped = check_file(path)
    with open_image(path) as file:
        raw = file.read(540)
    layouts = [(size, order) for size in (348, 540) for order in "<>" if raw[:4] == struct.pack(f"{order}i", size)]
    if not layouts:
        raise DataError("this is not a NIfTI or CIFTI file", "Check that it is the file you meant, and whole.", path)
    size, order = layouts[0]
    if len(raw) < size:
        raise cut_off(path, "it ends inside the header")
    field = {name: struct.unpack_from(order + place[size][1], raw, place[size][0]) for name, place in FIELDS.items()}
    if not field["magic"][0].startswith(b"n+"):
        raise DataError("this is not a single-file NIfTI image", "Convert it to .nii or .nii.gz.", path)
    rank, *dims = field["dim"]
    if not 1 <= rank <= 7 or min(dims[:rank]) < 1:
        raise damaged(path, f"its header gives the dimensions {dims[: max(rank, 1)]}")
    if field["datatype"][0] not in _DTYPES:
        raise DataError(
            f"its values are not real numbers (NIfTI data type {field['datatype'][0]})",
            "Save the image as integers or floating point.",
            path,
        )
    offset = field["offset"][0] or size + 4
    if not (math.isfinite(offset) and offset >= size):
        raise damaged(path, f"its header puts the data at byte {offset}")
    slope, intercept = field["scaling"]
    scaled = math.isfinite(slope) and slope != 0 and (slope, intercept) != (1, 0)
    if scaled and not math.isfinite(intercept):
        raise damaged(path, "its header scales the data by an intercept that is not a number")
    shape = (*dims[:rank], *[1] * (7 - rank))
    return NiftiHeader(
        path=path,
        size=size,
        byte_order=order,
        shape=shape,
        dtype=np.dtype(order + _DTYPES[field["datatype"][0]]),
        offset=int(offset),
        scaling=(slope, intercept) if scaled else None,
        affine=_affine(field, shape),
        oriented=max(field["codes"]) > 0,
        tr_s=seconds(field["pixdim"][4], _PER_SECOND.get(field["units"][0] & 0x38)) if rank > 3 else None,
        intent=field["intent"][0],
        file_bytes=file_bytes,
        gzipped=gzipped,
        pixdim=field["pixdim"][1:4],
        sform=np.reshape([*field["rows"], 0, 0, 0, 1], (4, 4)),
    )


def seconds(step: float, per_second: float | None) -> float | None:
    """A time step in seconds, or None if it is not one. Seven digits undo float32 storage: 0.72, not 0.72000003."""
    if not per_second or not math.isfinite(step) or step <= 0:
        return None
    return float(f"{step / per_second:.7g}")


def _affine(field: dict[str, tuple], shape: tuple[int, ...]) -> np.ndarray:
    """The sform if it is set, else the qform, else voxel sizes about the centre: the order that nibabel follows."""
    affine = np.eye(4)
    qform_code, sform_code = field["codes"]
    voxel_mm = np.array([abs(size) or 1.0 for size in field["pixdim"][1:4]])
    with np.errstate(all="ignore"):  # a damaged affine is refused where a grid is made of it
        if sform_code > 0:
            affine[:3] = np.reshape(field["rows"], (3, 4))
        elif qform_code > 0:
            b, c, d = vector = np.array(field["quaternion"][:3])
            # Near a half turn the real part is the root of a rounding error, so the standard sets it to 0.
            rest = 1 - vector @ vector
            a = math.sqrt(rest) if rest > 3 * np.finfo(np.float32).eps else 0.0
            cross = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
            rotation = np.eye(3) + 2 * (a * cross + cross @ cross) / (a * a + vector @ vector)
            affine[:3, :3] = rotation * voxel_mm * (1, 1, -1 if field["pixdim"][0] < 0 else 1)
            affine[:3, 3] = field["quaternion"][3:]
        else:
            steps = voxel_mm * (-1, 1, 1)
            affine[:3, :3] = np.diag(steps)
            affine[:3, 3] = -steps * (np.array(shape[:3]) - 1) / 2
    return affine

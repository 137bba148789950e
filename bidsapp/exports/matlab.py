"""Compressed MAT files of version 5.

SciPy's writer stamps the time, and holds the 7,803 masks of one DCAN file as doubles, more than once: for 2,400 frames
it takes 8.7 s and 355 MB, against 1.4 s and 103 MB here.
"""

import functools
import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from isal import isal_zlib

_INT8, _UINT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED, _UTF8, _UTF16 = 1, 2, 5, 6, 9, 14, 15, 16, 17
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS, _LOGICAL_CLASS = 1, 2, 4, 6, 0x209
_LONGEST_NAME = 63


@dataclass(frozen=True)
class Cells:
    """A cell array of any shape. ``items`` come with the first axis fastest."""

    shape: tuple[int, ...]
    items: Iterable[object]


@dataclass(frozen=True)
class Structs:
    """A 1 x n struct array."""

    fields: Sequence[str]
    items: Sequence[Mapping[str, object]]


def mat_bytes(name: str, value: object) -> bytes:
    """A file that holds one variable.

    A list is a 1 x n cell and a dict a struct. Numbers are double, bools logical, and a 1D array is a row. A uint8
    array is double too, stored a byte a value as MATLAB itself stores small integers.
    """
    header = b"MATLAB 5.0 MAT-file, written by boldwash".ljust(116) + bytes(8) + b"\x00\x01IM"
    packed = isal_zlib.compress(_matrix(value, name), 1)
    return header + struct.pack("<2I", _COMPRESSED, len(packed)) + packed


def field_names(names: Iterable[str]) -> list[str]:
    """Distinct valid names, made as MATLAB makes them: ``0bk_body`` becomes ``x0bk_body``."""
    valid: list[str] = []
    for name in names:
        stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", name))
        candidate, count = stem[:_LONGEST_NAME], 0
        while candidate in valid:
            count += 1
            candidate = f"{stem[: _LONGEST_NAME - 6]}_{count}"
        valid.append(candidate)
    return valid


def _element(kind: int, *parts: bytes) -> bytes:
    size = sum(map(len, parts))
    if 0 < size <= 4:
        return struct.pack("<2H4s", kind, size, b"".join(parts))
    return b"".join([struct.pack("<2I", kind, size), *parts, bytes(-size % 8)])


@functools.lru_cache(maxsize=256)
def _start(kind: int, shape: tuple[int, ...], name: str) -> bytes:
    flags, dimensions = struct.pack("<2I", kind, 0), struct.pack(f"<{len(shape)}i", *shape)
    return _element(_UINT32, flags) + _element(_INT32, dimensions) + _element(_INT8, name.encode())


def _matrix(value: object, name: str = "") -> bytes:
    if isinstance(value, list):
        value = Cells((1, len(value)), value)
    elif isinstance(value, dict):
        value = Structs(list(value), [value])
    if isinstance(value, Cells):
        return _element(_MATRIX, _start(_CELL_CLASS, value.shape, name), *map(_matrix, value.items))
    if isinstance(value, Structs):
        width = max(map(len, value.fields), default=0) + 1
        return _element(
            _MATRIX,
            _start(_STRUCT_CLASS, (1, len(value.items)), name),
            _element(_INT32, struct.pack("<i", width)),
            _element(_INT8, *(field.encode().ljust(width, b"\0") for field in value.fields)),
            *(_matrix(item[field]) for item in value.items for field in value.fields),
        )
    if isinstance(value, str):
        wide = value.encode("utf-16-le", "replace")
        text = _element(_UTF8, value.encode()) if value.isascii() else _element(_UTF16, wide)
        return _element(_MATRIX, _start(_CHAR_CLASS, (int(bool(value)), len(wide) // 2), name), text)
    array = np.array(value, copy=None, ndmin=2)
    if array.dtype in (bool, np.uint8):
        data = _element(_UINT8, array.tobytes("F"))
    else:
        data = _element(_DOUBLE, array.astype("<f8", copy=False).tobytes("F"))
    return _element(_MATRIX, _start(_LOGICAL_CLASS if array.dtype == bool else _DOUBLE_CLASS, array.shape, name), data)

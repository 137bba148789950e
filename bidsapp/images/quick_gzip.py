"""Inflating a large gzipped image straight into arrays, and with rapidgzip on spare cores.

Whatever is unusual or damaged is left to ``open_image``.
"""

import contextlib
import importlib.util
import math
import os
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

import numpy as np
from isal import igzip, isal_zlib

from bidsapp.cores import job_threads
from bidsapp.images.files import damaged, explained
from bidsapp.images.nifti import NiftiHeader
from bidsapp.images.zips import split_at_zip

_LEAST_BYTES = 2**25
#: About what a thread's piece of the file inflates to. Several are held for each thread.
_PIECE_BYTES = 6 * 2**20
#: A file that is packed tighter would have pieces so small that finding where they start eats the gain.
_MOST_RATIO = 8


def is_plain_gzip(header: NiftiHeader) -> bool:
    """Large, and with the image's size in its last four bytes: so not cut off, padded or made of several streams."""
    if not header.gzipped or header.file_bytes < _LEAST_BYTES or split_at_zip(header.path):
        return False
    return _footer(header)[1] == _inflated_bytes(header) % 2**32


@contextlib.contextmanager
def open_quickly(header: NiftiHeader) -> Iterator[BinaryIO]:
    """As ``open_image``. The checksum is tested at the end here too."""
    ratio, threads = _inflated_bytes(header) / header.file_bytes, job_threads()
    with explained(header.path), header.path.open("rb") as file:
        try:
            if threads > 1 and ratio < _MOST_RATIO and importlib.util.find_spec("rapidgzip"):
                from rapidgzip import RapidgzipFile

                stream = RapidgzipFile(file.fileno(), parallelization=threads, chunk_size=int(_PIECE_BYTES / ratio))
                footer = _footer(header)
            else:
                stream, footer = igzip.open(file), None
            with stream:
                yield cast(BinaryIO, _Uncopied(stream, footer))
        except (ValueError, RuntimeError, IndexError, ArithmeticError) as error:  # what C++'s errors become
            raise damaged(header.path, f"its compressed data are corrupt ({error})") from None


def _footer(header: NiftiHeader) -> tuple[int, ...]:
    """The checksum and the size, modulo 4 GB, that the file states."""
    with explained(header.path), header.path.open("rb") as file:
        return struct.unpack("<2I", os.pread(file.fileno(), 8, header.file_bytes - 8).ljust(8))


def _inflated_bytes(header: NiftiHeader) -> int:
    return header.offset + math.prod(header.shape) * header.dtype.itemsize


class _Uncopied:
    """Tests ``footer`` at the end. rapidgzip does not if damage makes it read past the footer: it just stops."""

    def __init__(self, stream: Any, footer: tuple[int, ...] | None) -> None:
        self._stream, self._footer = stream, footer
        self._checksum = self._n_bytes = 0

    def read(self, size: int) -> memoryview:
        space = np.empty(size, np.uint8).data
        data = space[: self._stream.readinto(space)]
        if self._footer:
            self._checksum, self._n_bytes = isal_zlib.crc32(data, self._checksum), self._n_bytes + len(data)
            if len(data) < size and (self._checksum, self._n_bytes % 2**32) != self._footer:
                raise ValueError("they do not match their checksum")
        return data

    def seek(self, position: int) -> None:
        """From the start, by reading, so that the checksum covers every byte."""
        while position and (count := len(self.read(min(position, _PIECE_BYTES)))):
            position -= count

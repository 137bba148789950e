"""Opening a file, with a message of its own for each way in which one can be absent or damaged."""

import contextlib
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from isal import igzip_lib, isal_zlib

from bidsapp.errors import DataError, MissingInputError

#: Deflate cannot shrink anything by more than this factor.
DEFLATE_RATIO = 1032
_GZIP = b"\x1f\x8b"
_PIECE_BYTES = 2**18
_FETCH_AGAIN = "Copy or download the file again."
_FETCH_ANNEXED = "In a DataLad or git-annex dataset, fetch it with `datalad get`."


def cut_off(path: Path, detail: str) -> DataError:
    return DataError(f"the file is cut off or its header is damaged: {detail}", _FETCH_AGAIN, path)


def damaged(path: Path, detail: str) -> DataError:
    return DataError(f"the file is damaged: {detail}", _FETCH_AGAIN, path)


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the errors of reading and inflating ``path`` into ones that a user can act on."""
    try:
        yield
    except EOFError:
        raise DataError("the file is cut off: its compressed data end too early", _FETCH_AGAIN, path) from None
    except isal_zlib.error as error:  # type: ignore[misc]
        raise damaged(path, f"its compressed data are corrupt ({error})") from None
    except (FileNotFoundError, NotADirectoryError):
        if path.is_symlink():
            raise MissingInputError("the file is a link whose target is missing", _FETCH_ANNEXED, path) from None
        raise MissingInputError("the file does not exist", "Check the path.", path) from None
    except OSError as error:
        raise DataError(
            f"the file cannot be read ({error.strerror or error})", "Check its permissions and its disk.", path
        ) from None


def check_file(path: Path) -> tuple[int, bool]:
    """Refuse what cannot be an image at all. Returns the size in bytes and whether the file is gzipped."""
    with explained(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DataError("this is not a file", "Give the path of an image file.", path)
        with path.open("rb") as file:
            start = file.read(64)
    if not start:
        raise DataError("the file is empty", _FETCH_AGAIN, path)
    check_not_pointer(start, status.st_size, path)
    return status.st_size, start.startswith(_GZIP)


def check_not_pointer(start: bytes, n_bytes: int, path: Path) -> None:
    """Refuse the stand-in that git leaves for a file that was not fetched. ``start`` is its first 64 bytes."""
    if start.startswith(b"version https://git-lfs"):
        raise MissingInputError("this is a Git LFS pointer, not the file itself", "Fetch it with `git lfs pull`.", path)
    if n_bytes < 1024 and re.match(rb"(\.\S*)?/annex/objects/", start):
        raise MissingInputError("this is a git-annex pointer, not the file itself", _FETCH_ANNEXED, path)


@contextlib.contextmanager
def open_image(path: Path) -> Iterator[BinaryIO]:
    """The bytes of an image, inflated if they are gzipped, whatever the file's name says."""
    _, gzipped = check_file(path)
    with explained(path), path.open("rb") as file:
        yield cast(BinaryIO, _Inflated(file) if gzipped else file)


class _Inflated:
    """A gzipped file, read forwards. As for gzip itself, it ends at whatever follows a whole stream and is no other.

    isal's own reader raises an error there, and loses the data that it had inflated in the same call.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._position = file, 0
        self._stream = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)

    def read(self, size: int = -1) -> bytes:
        pieces = []
        while size:
            packed = b""
            if self._stream.eof:
                packed = self._stream.unused_data
                if len(packed) < 2**12:  # the next header must come in one piece
                    packed += self._file.read(_PIECE_BYTES)
                if not (packed := packed.lstrip(b"\0")).startswith(_GZIP):
                    self._file.seek(0, 2)
                    break
                self._stream = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
            elif self._stream.needs_input and not (packed := self._file.read(_PIECE_BYTES)):
                raise EOFError
            pieces.append(self._stream.decompress(packed, size))
            self._position += len(pieces[-1])
            size -= len(pieces[-1]) * (size > 0)
        return b"".join(pieces)

    def seek(self, position: int) -> None:
        while self._position < position and self.read(min(position - self._position, _PIECE_BYTES)):
            pass

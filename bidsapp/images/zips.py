"""Files inside a zip, by paths such as ``a.zip/folder/file`` that answer as other paths do.

A member is read straight from its zip. Its name is only ever looked up, so no file is made under it.
"""

from __future__ import annotations

import errno
import io
import os
import stat
import struct
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PosixPath
from typing import TYPE_CHECKING, Any, BinaryIO

from isal import isal_zlib

from bidsapp.errors import DataError
from bidsapp.images.files import DEFLATE_RATIO, check_file, damaged, explained
from bidsapp.limits import check_limit

if TYPE_CHECKING:
    from zipfile import ZipInfo

_STORED, _DEFLATED = 0, 8
_LOCAL_HEADER = struct.Struct("<4s22xHH")
_PIECE_BYTES = 2**18
_LONGEST_NAME = 1024


@dataclass(frozen=True)
class Directory:
    """What a zip holds. Names have no slash at either end."""

    files: Mapping[str, ZipInfo]
    #: The names in each folder.
    folders: Mapping[str, set[str]]
    #: Links, and members whose names lead out of the zip or are absurdly long.
    passed_over: tuple[str, ...]


def read_directory(archive: Path) -> Directory:
    with explained(archive):
        status = archive.stat()
    return _directory(Path(archive), status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=64)
def _directory(archive: Path, *_version: int) -> Directory:
    import zipfile

    check_file(archive)
    try:
        with zipfile.ZipFile(archive) as opened:
            members = opened.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError, OverflowError, struct.error):
        raise damaged(archive, "it is no whole zip, as after a download that was cut off") from None
    check_limit("members of a zip", len(members), archive)
    files, folders, passed_over = {}, defaultdict(set), []
    for member in members:
        name = member.filename.replace("\\", "/")  # as some Windows programs write it
        parts = [part for part in name.split("/") if part not in ("", ".")]
        is_odd = name.startswith("/") or ".." in parts or len(name) > _LONGEST_NAME
        if is_odd or stat.S_ISLNK(member.external_attr >> 16):
            passed_over.append(member.filename)
        elif not name.endswith("/"):
            files["/".join(parts)] = member
            for depth, part in enumerate(parts):
                folders["/".join(parts[:depth])].add(part)
    return Directory(files, dict(folders), tuple(passed_over))


def split_at_zip(path: Path) -> tuple[Path, str] | None:
    """The zip that a path leads through and the name within it; None for any other path."""
    text, end = str(path), 0
    while (at := text.find(".zip/", end)) >= 0:
        end = at + len(".zip")
        if os.path.isfile(text[:end]):  # noqa: PTH113 (Path.is_file raises where permission is lacking)
            return Path(text[:end]), text[end + 1 :]
    return None


def through_zip(path: Path) -> Path:
    """The same path, able to open its file if that lies in a zip."""
    return _ZipPath(path) if split_at_zip(path) else path


def member_at(path: Path) -> ZipInfo | None:
    inside = split_at_zip(path)
    return read_directory(inside[0]).files.get(inside[1]) if inside else None


def check_member(path: Path) -> None:
    """Refuse a member that does not match its CRC. Any other path passes."""
    if member := member_at(path):
        _check_once(path, member)


@lru_cache(maxsize=256)
def _check_once(path: Path, member: ZipInfo) -> None:
    with explained(path), through_zip(path).open("rb") as file:
        file.seek(member.file_size)


class _ZipPath(PosixPath):
    """A member has its own size and its zip's time of change. Its parents above the zip are as any path."""

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        if not (inside := split_at_zip(self)):
            return super().stat(follow_symlinks=follow_symlinks)
        try:
            member, directory = member_at(self), read_directory(inside[0])
        except DataError as error:
            raise OSError(errno.EBADF, error.cause) from None
        if member is None and inside[1] not in directory.folders:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        mode, size = (stat.S_IFREG, member.file_size) if member else (stat.S_IFDIR, 0)
        return os.stat_result((mode, 0, 0, 1, 0, 0, size, 0, 0, 0), {"st_mtime_ns": inside[0].stat().st_mtime_ns})

    def _mode(self) -> int:
        try:
            return self.stat().st_mode
        except OSError:
            return 0

    # From Python 3.14 on, Path's own three do not ask stat.
    def exists(self, **_: bool) -> bool:
        return bool(self._mode())

    def is_file(self, **_: bool) -> bool:
        return stat.S_ISREG(self._mode())

    def is_dir(self, **_: bool) -> bool:
        return stat.S_ISDIR(self._mode())

    def open(self, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        inside = split_at_zip(self)
        if mode != "rb" or not inside or not (member := member_at(self)):
            return super().open(mode, *args, **kwargs)
        if member.flag_bits & 1 or member.compress_type not in (_STORED, _DEFLATED):
            cause = "the zip is encrypted, or packed by another method than deflate"
            raise DataError(cause, "Unpack it, or use the zip as it was downloaded.", self)
        check_limit("bytes of a zip's member", member.file_size, self)
        if member.file_size > member.compress_size * DEFLATE_RATIO:
            raise damaged(self, f"its zip claims {member.file_size:,} bytes for {member.compress_size:,} packed ones")
        return _Member(self, member, inside[0].open("rb"))


class _Member(io.BufferedIOBase):
    """Read forwards, and checked against the zip's CRC with its last byte. isal inflates it faster than zipfile."""

    def __init__(self, path: Path, member: ZipInfo, archive: BinaryIO) -> None:
        self._path, self._member, self._archive = path, member, archive
        self._position = self._crc = 0
        self._n_packed = member.compress_size
        self._stream = isal_zlib.decompressobj(-15) if member.compress_type == _DEFLATED else None
        archive.seek(min(max(member.header_offset, 0), os.fstat(archive.fileno()).st_size))
        header = archive.read(_LOCAL_HEADER.size).ljust(_LOCAL_HEADER.size)
        signature, *lengths = _LOCAL_HEADER.unpack(header)
        if signature != b"PK\x03\x04":
            archive.close()
            raise damaged(path, "it is not where its zip's directory says")
        archive.seek(sum(lengths), os.SEEK_CUR)

    def read(self, size: int | None = -1) -> bytes:
        total = self._member.file_size
        stop = total if size is None or size < 0 else min(self._position + size, total)
        pieces = []
        while self._position < stop:
            pieces.append(self._piece(min(stop - self._position, 16 * _PIECE_BYTES)))
            self._position += len(pieces[-1])
            self._crc = isal_zlib.crc32(pieces[-1], self._crc)
        if self._position == total and self._crc != self._member.CRC:
            raise damaged(self._path, "it does not match the checksum in its zip")
        return b"".join(pieces)

    def _piece(self, at_most: int) -> bytes:
        if self._stream is None:
            piece = packed = self._packed(at_most)
        else:
            packed = b"" if self._stream.eof else self._stream.unconsumed_tail or self._packed(_PIECE_BYTES)
            try:
                piece = self._stream.decompress(packed, at_most)
            except isal_zlib.error:  # type: ignore[misc]
                raise damaged(self._path, "its data in the zip are corrupt") from None
        if not (piece or packed):
            raise damaged(self._path, "its data in the zip end too early")
        return piece

    def _packed(self, at_most: int) -> bytes:
        packed = self._archive.read(min(at_most, self._n_packed))
        self._n_packed -= len(packed)
        return packed

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        target = offset + (0, self._position, self._member.file_size)[whence]
        if target < self._position:
            raise io.UnsupportedOperation("a zip's member is read forwards")
        while self._position < target and self.read(min(target - self._position, _PIECE_BYTES)):
            pass
        return self._position

    def close(self) -> None:
        self._archive.close()
        super().close()

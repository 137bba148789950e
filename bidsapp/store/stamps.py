"""Knowing an input file again: by size and time where they agree, and else by a hash of its contents."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

import msgspec

from bidsapp.errors import DataError, TemporaryError
from bidsapp.images.zips import member_at, through_zip

_CHUNK = 2**22


class Stamp(msgspec.Struct, frozen=True, omit_defaults=True):
    """Paths are percent-encoded, since they need not be UTF-8."""

    #: The path within the input folder. For a file outside it, its name and a number that tells namesakes apart.
    name: str
    size: int = 0
    mtime_ns: int = 0
    #: Empty where the file's contents are unknown, and taken on trust.
    hash: str = ""
    #: Of a file outside the input folder: its path from the output folder, and its absolute path.
    places: tuple[str, ...] = ()
    watched: bool = False

    @property
    def file_name(self) -> str:
        return unquote_to_bytes(self.name.rpartition("/")[2].partition("#")[0]).decode(errors="backslashreplace")


def encoded(path: str | Path) -> str:
    return quote(os.fsencode(path), safe="/+ ")


def status_of(path: Path) -> tuple[int, int] | None:
    """Size and time of change; None for a file that is out of reach, such as a DataLad link without its content."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=256)
def content_hash(path: Path, status: tuple[int, int]) -> str:
    """XXH3, which is faster than the page cache delivers. Empty if the file cannot be read.

    A zip's member is not unpacked for it: its start is hashed with its CRC, which alone has too few bits for a cohort.
    """
    import xxhash

    hasher, buffer = xxhash.xxh3_128(), memoryview(bytearray(min(status[0] + 1, _CHUNK)))
    try:
        with path.open("rb", buffering=0) as file:
            while count := file.readinto(buffer):
                hasher.update(buffer[:count])
                if status[0] > _CHUNK and (member := member_at(path)):
                    hasher.update(f"{member.CRC} {member.file_size}".encode())
                    break
    except (OSError, DataError):
        return ""
    return hasher.hexdigest()


@dataclass(frozen=True)
class Folders:
    """The two folders from which input files are found again, wherever the study has gone."""

    input: Path
    output: Path

    def named(self, paths: Iterable[Path]) -> dict[str, Path]:
        """Each file once, by its ``Stamp.name``."""
        found, seen = {}, Counter[str]()
        for path in dict.fromkeys(paths):
            if path.is_relative_to(self.input):
                found[encoded(path.relative_to(self.input))] = path
            else:
                seen[path.name] += 1
                found[f"{encoded(path.name)}#{seen[path.name]}"] = path
        return found

    def places(self, path: Path) -> tuple[str, ...]:
        outside = not path.is_relative_to(self.input)
        return (encoded(os.path.relpath(path, self.output)), encoded(path)) if outside else ()

    def locate(self, stamp: Stamp) -> Path | None:
        """Where the file is now, if it is within reach."""
        return next(filter(status_of, self._paths(stamp)), None)

    def is_broken_link(self, stamp: Stamp) -> bool:
        return not self.locate(stamp) and any(map(os.path.islink, self._paths(stamp)))

    def _paths(self, stamp: Stamp) -> Iterable[Path]:
        base, texts = (self.output, stamp.places) if stamp.places else (self.input, (stamp.name,))
        return (through_zip(base / os.fsdecode(unquote_to_bytes(text))) for text in texts)


class InputFiles:
    """The files of one job. They are hashed while the job reads them, and must not change meanwhile."""

    def __init__(self, folders: Folders, known: Mapping[tuple[str, int, int], str]) -> None:
        self._folders, self._known = folders, known
        #: The status of each before it was read.
        self.before: dict[Path, tuple[int, int]] = {}
        self._hashes: dict[Path, Future[str]] = {}
        self._thread = ThreadPoolExecutor(1)

    def watch(self, certain: Iterable[Path], possible: Iterable[Path] = ()) -> None:
        named = self._folders.named(certain)
        for path in (*named.values(), *possible):
            if path not in self.before and (status := status_of(path)):
                self.before[path] = status
        for name, path in named.items():
            if path in self.before and path not in self._hashes:
                self._hashes[path] = self._thread.submit(self._hash, name, path)

    def _hash(self, name: str, path: Path) -> str:
        # Outside the input folder, a name and a status may be those of several files.
        known = "#" not in name and self._known.get((name, *self.before[path]))
        return known or content_hash(path, self.before[path])

    def stamp(self, name: str, path: Path, *, watched: bool) -> Stamp:
        hash = self._hashes[path].result() if path in self._hashes else self._hash(name, path)
        if status_of(path) != self.before[path]:
            raise TemporaryError("this file changed while it was being read", "Run the command again.", path)
        return Stamp(name, *self.before[path], hash, self._folders.places(path), watched)

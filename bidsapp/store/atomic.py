"""Writing a file so that it is either whole or absent, whoever else is writing and whenever we are killed."""

import contextlib
import errno
import fcntl
import os
import secrets
import time
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import BinaryIO

from bidsapp.errors import CannotCreateError, WriteError

_PARTIAL = ".part"
#: Some cluster file systems lock within a node only, so another machine's file is judged by how long it has lain still.
_STILL_S = 3600


@cache
def _machine() -> str:
    """Eight hexadecimal digits for the running kernel, which containers share whatever their host names."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = os.fsencode(os.uname().nodename)
    return f"{zlib.crc32(identity):08x}"


def _open_locked(partial: Path) -> BinaryIO:
    while True:
        file = partial.open("xb")
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        if partial.exists():
            return file
        file.close()  # it was taken for abandoned in the moment before the lock


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden temporary file beside ``path``; it takes that name only if the block ends without error."""
    partial = path.with_name(f".{_machine()}{secrets.token_hex(8)}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _open_locked(partial) as file:
            yield file
            file.flush()
            # NFS reports a full disk only on closing. Closing a copy of the descriptor asks, and keeps the lock.
            os.close(os.dup(file.fileno()))
            partial.replace(path)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
            raise CannotCreateError(
                f"cannot be created ({error.strerror})", "Choose an output folder that you can write to.", path
            ) from None
        raise WriteError(
            f"could not be written ({error.strerror or error})",
            "Free some space or quota and run the same command again; finished work is kept.",
            path,
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_if_changed(path: Path, content: bytes) -> None:
    """For files that every job writes alike: leave an equal one untouched."""
    with contextlib.suppress(OSError):
        if path.read_bytes() == content:
            return
    write_bytes(path, content)


def remove_abandoned(folder: Path, *, recursive: bool = False) -> None:
    """Delete the temporary files of killed writers. A living writer holds a lock on its own."""
    pattern = f".{'[0-9a-f]' * 24}{_PARTIAL}"
    for partial in folder.rglob(pattern) if recursive else folder.glob(pattern):
        with contextlib.suppress(OSError), partial.open("r+b") as file:
            status = os.fstat(file.fileno())
            if partial.name.startswith(f".{_machine()}") or time.time() - status.st_mtime > _STILL_S:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(status, partial.stat()):
                    partial.unlink()

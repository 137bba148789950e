"""Writing a file so that it is either whole or absent, whoever else is writing and whenever we are killed."""

import contextlib
import errno
import fcntl
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from bidsapp.errors import CannotCreateError, WriteError

_PARTIAL = ".part"
#: A writer makes its file and then locks it. A younger unlocked file may be between the two.
_GRACE_S = 0.05


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden temporary file beside ``path``; it takes that name only if the block ends without error."""
    partial = path.with_name(f".{secrets.token_hex(8)}{_PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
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
    pattern = f".{'[0-9a-f]' * 16}{_PARTIAL}"
    for partial in folder.rglob(pattern) if recursive else folder.glob(pattern):
        with contextlib.suppress(OSError), partial.open("r+b") as file:
            if time.time() - os.fstat(file.fileno()).st_mtime < 5:
                time.sleep(_GRACE_S)
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            partial.unlink()

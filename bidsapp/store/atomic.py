"""Writing a file so that it is either whole or absent, whoever else is writing and whenever we are killed."""

import contextlib
import contextvars
import errno
import fcntl
import filecmp
import io
import os
import secrets
import time
import zlib
from collections.abc import Collection, Iterator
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
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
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


class Draft(contextlib.ExitStack):
    """Files that wait under hidden names until ``publish`` gives them their own. Closing removes what is left."""

    def __init__(self, skip: Collection[str] = ()) -> None:
        super().__init__()
        #: The parts that need not be written, and those of them that a writer has asked about.
        self.skip, self.skipped = skip, set[str]()
        #: By file name: the text that goes into the record instead.
        self.held: dict[str, str] = {}
        #: The hidden file of each path; None where the file that is there already holds the same.
        self.files: dict[Path, Path | None] = {}
        self._token = f".{_machine()}{secrets.token_hex(8)}"
        self._folders: set[Path] = set()

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Within the block, every writer of this package writes into the draft."""
        token = _draft.set(self)
        try:
            yield
        finally:
            _draft.reset(token)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        with _explained(path):
            # One locked file speaks for all of a folder's, as there may be more than a process can keep open.
            if path.parent not in self._folders:
                path.parent.mkdir(parents=True, exist_ok=True)
                sign = path.with_name(f"{self._token}{_PARTIAL}")
                self.enter_context(_open_locked(sign))
                self.callback(remove, sign)
                self._folders.add(path.parent)
            partial = path.with_name(f"{self._token}-{secrets.token_hex(4)}{_PARTIAL}")
            self.callback(remove, partial)
            with partial.open("xb") as file:
                yield file
            self.files[path] = partial

    def size(self, path: Path) -> int:
        return (self.files[path] or path).stat().st_size

    def spare_equal(self) -> None:
        """Leave the files untouched that are there already and hold the same."""
        for path, partial in self.files.items():
            with contextlib.suppress(OSError):
                if partial and filecmp.cmp(path, partial, shallow=False):
                    self.files[path] = None

    def publish(self) -> None:
        for path, partial in self.files.items():
            if partial:
                with _explained(path):
                    partial.replace(path)


_draft: contextvars.ContextVar[Draft | None] = contextvars.ContextVar("draft", default=None)
_holding = contextvars.ContextVar("holding", default=False)


def is_skipped(part: str) -> bool:
    """For a product's writer: whether to leave out a part of its files. The record then says that it lacks them."""
    draft = _draft.get()
    if draft is None or part not in draft.skip:
        return False
    draft.skipped.add(part)
    return True


@contextlib.contextmanager
def held_if(condition: bool) -> Iterator[None]:
    """The tables that are written within the block become no files: see ``held_tables.py``."""
    token = _holding.set(condition)
    try:
        yield
    finally:
        _holding.reset(token)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name ``path`` if the block ends without error, or later with its draft."""
    if _holding.get() and (draft := _draft.get()):
        yield (content := io.BytesIO())
        draft.held[path.name] = content.getvalue().decode()
        return
    with Draft() as own:
        with (_draft.get() or own).open(path) as file:
            yield file
        own.publish()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_if_changed(path: Path, content: bytes) -> None:
    """For files that every job writes alike: leave an equal one untouched."""
    with contextlib.suppress(OSError):
        if path.read_bytes() == content:
            if draft := _draft.get():
                draft.files[path] = None
            return
    write_bytes(path, content)


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep out other writers of a folder, where its file system has locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / ".lock").open("ab")), fcntl.LOCK_EX)
        yield


def remove_abandoned(folder: Path, *, recursive: bool = False) -> None:
    """Delete the hidden files of killed writers. A living writer holds a lock on the one that has no number."""
    pattern = f".{'[0-9a-f]' * 24}{_PARTIAL}"
    for sign in list(folder.rglob(pattern) if recursive else folder.glob(pattern)):
        with contextlib.suppress(OSError), sign.open("r+b") as file:
            status, files = os.fstat(file.fileno()), list(sign.parent.glob(f"{sign.stem}-*{_PARTIAL}"))
            latest = max(each.stat().st_mtime for each in (sign, *files))
            if sign.name.startswith(f".{_machine()}") or time.time() - latest > _STILL_S:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(status, sign.stat()):
                    for path in (*files, sign):
                        remove(path)

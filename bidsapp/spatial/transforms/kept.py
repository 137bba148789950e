"""Arrays that one subject's jobs hand to each other, so that a warp is read and applied once for all its runs."""

import contextlib
import fcntl
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

#: A worker runs one job at a time, and a job's threads all look here.
_folders: list[Path] = []


@contextlib.contextmanager
def keeping_in(folder: Path) -> Iterator[None]:
    """Whoever names the folder removes it. It is made only if something is kept."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def kept(key: object, make: Callable[[], np.ndarray]) -> np.ndarray:
    """What ``make`` gives, read-only. A job waits for another that is making it. A disk's fault only costs time."""
    if not _folders:
        return make()
    path = _folders[-1] / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.npy"
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("ab")), fcntl.LOCK_EX)
        except OSError:
            return make()
        with contextlib.suppress(OSError, ValueError, EOFError):
            return np.asarray(np.load(path, mmap_mode="r"))
        values, partial = make(), path.with_suffix(".part.npy")
        try:
            np.save(partial, values)
            partial.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
        return values


def stamp(*paths: Path) -> tuple[tuple[int, ...], ...]:
    """What keeps a cache from answering for files that have changed."""
    return tuple(map(_status, paths))


def _status(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns

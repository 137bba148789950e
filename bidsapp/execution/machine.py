"""The cores and memory that this process is allowed, and the memory that a process holds."""

import contextlib
import math
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

#: How often memory is measured.
WATCH_S = 0.05
_MB = 2**20


def usable_cores(root: Path = Path("/")) -> int:
    """The least of CPU affinity, the cgroup's quota and what a batch system granted."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders(root, "cpu"):
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and (quota := _positive(words[0])) and (period := _positive(words[1])):
            limits.append(math.ceil(quota / period))
    if granted := _granted_cores():
        limits.append(granted)
    return min(limits)


def usable_memory_mb(root: Path = Path("/")) -> float:
    """The least of physical memory, the cgroup's limit and what Slurm granted."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / _MB]
    for folder in _cgroup_folders(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += [size / _MB for size in map(_positive, _words(folder / name)) if size]
    if per_node := _variable("SLURM_MEM_PER_NODE"):
        limits.append(per_node)
    elif per_core := _variable("SLURM_MEM_PER_CPU"):
        limits.append(per_core * (_granted_cores() or 1))
    return min(limits)


def resident_mb(pid: int) -> float:
    """What a process holds that the kernel cannot drop: mapped files do not count. 0 where there is no /proc."""
    words = _words(Path(f"/proc/{pid}/statm"))
    return (int(words[1]) - int(words[2])) * os.sysconf("SC_PAGE_SIZE") / _MB if words else 0


@contextlib.contextmanager
def memory_limit(limit_mb: float) -> Iterator[None]:
    """Raise MemoryError within the block whenever this process is found to hold more than ``limit_mb``.

    An rlimit would count address space that is never touched, and OpenBLAS aborts when it is refused some.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    main, over = threading.get_ident(), threading.Event()

    def watch() -> None:
        while not over.wait(WATCH_S):
            if resident_mb(os.getpid()) > limit_mb:
                signal.pthread_kill(main, signal.SIGUSR2)
                over.wait(1)  # time to unwind and free the arrays

    def interrupt(*_: object) -> None:
        if not over.is_set():
            raise MemoryError

    before = signal.signal(signal.SIGUSR2, interrupt)
    watcher = threading.Thread(target=watch, daemon=True)
    try:
        watcher.start()
        yield
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGUSR2, before)


def _granted_cores() -> int | None:
    names = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
    return next(filter(None, map(_variable, names)), None)


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, whose limits hold too, in both versions of the hierarchy."""
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            inner = Path(group.lstrip("/"))
            yield from (mount / part for part in (inner, *inner.parents))


def _words(path: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        return path.read_text().split()
    return []


def _positive(word: str) -> int | None:
    return int(word) or None if word.isdecimal() else None


def _variable(name: str) -> int | None:
    return _positive(os.environ.get(name, ""))

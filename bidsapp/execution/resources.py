"""What a call may use, and how that is shared between its jobs."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.execution.machine import resident_mb, usable_cores, usable_memory_mb

if TYPE_CHECKING:
    from bidsapp.images.series import Budget

#: What a job needs beside its store: the libraries, the blocks in hand, the pictures.
JOB_MB = 300
#: The most of an image that a job holds in memory. A larger one goes to a scratch file.
STORE_MB = 320
#: A further worker is started only if each can have a store of this size.
LEAST_STORE_MB = 100
#: The process that hands out the jobs, when it does not run them itself.
PARENT_MB = 100
#: The blocks that each further thread of a job has in hand.
THREAD_MB = 60
#: Reading is not shared between threads, so more than this gain nothing.
MOST_THREADS = 4


@dataclass(frozen=True)
class Cluster:
    """How to ask a batch system for workers, or reach a running Dask cluster."""

    queue: str | None = None
    account: str | None = None
    walltime_s: int = 4 * 3600
    #: The most batch jobs at a time.
    max_jobs: int = 20
    #: The words that run boldwash in its image on a node.
    container: tuple[str, ...] = ()
    #: Further options of sbatch, qsub or bsub, word by word.
    options: tuple[str, ...] = ()
    #: The name, address or network interface by which workers reach this machine. None: its host name.
    host: str | None = None
    #: A folder that all nodes see, for the logs of the batch jobs and the credentials of their workers.
    log_dir: Path = Path()


@dataclass(frozen=True)
class Resources:
    """``nprocs`` and ``mem_mb`` hold for the whole call on one machine, and for each batch job on a cluster."""

    nprocs: int = field(default_factory=usable_cores)
    mem_mb: float = field(default_factory=usable_memory_mb)
    #: The most threads of one job. None: the idle cores.
    omp_nthreads: int | None = None
    work_dir: Path | None = None
    #: None for this machine, the name of a batch system, or the address of a Dask scheduler.
    scheduler: str | None = None
    cluster: Cluster = Cluster()

    @property
    def workers(self) -> int:
        """How many jobs run at a time."""
        return max(1, min(self.nprocs, int((self.mem_mb - PARENT_MB) // (JOB_MB + LEAST_STORE_MB))))

    @property
    def budget(self) -> "Budget":
        """The memory of one job."""
        from bidsapp.images.series import Budget

        return Budget(store_mb=self._store_mb, scratch_dir=self.work_dir)

    def threads(self, n_jobs: int) -> int:
        """The threads of each of ``n_jobs`` that run together: the idle cores, as far as memory is left for them."""
        spare_mb = self._share_mb(n_jobs) - JOB_MB - self._store_mb
        return max(1, min(self.nprocs // n_jobs, self.omp_nthreads or MOST_THREADS, 1 + int(spare_mb // THREAD_MB)))

    def own_limit_mb(self) -> float:
        """What this process may grow to. What a program that calls us holds already is not ours to limit."""
        return self.mem_mb + max(0, resident_mb(os.getpid()) - PARENT_MB)

    @property
    def _store_mb(self) -> float:
        return max(0, min(STORE_MB, self._share_mb(self.workers) - JOB_MB))

    def _share_mb(self, n_jobs: int) -> float:
        return (self.mem_mb - (PARENT_MB if self.workers > 1 else 0)) / n_jobs

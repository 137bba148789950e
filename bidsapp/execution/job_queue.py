"""One piece of work, and the queue that every way of running it draws from."""

import contextlib
import logging
import signal
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from bidsapp.cores import repeatable
from bidsapp.errors import BoldwashError, TemporaryError
from bidsapp.execution.interrupts import stop_if_interrupted
from bidsapp.execution.machine import memory_limit

log = logging.getLogger("boldwash")


@dataclass(frozen=True, eq=False)
class Job:
    """``function(*args)``. The function stands at the top of a module; the arguments and the result can be pickled."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()


OnDone = Callable[[Job, Any], Iterable[Job] | None]


def attempt(job: Job, threads: int, limit_mb: float | None = None) -> Any:
    """The job's result, or the BoldwashError that stands for whatever went wrong."""
    try:
        with repeatable(threads), memory_limit(limit_mb) if limit_mb else contextlib.nullcontext():
            return job.function(*job.args)
    except BoldwashError as error:
        # The traceback would keep the job's arrays alive.
        error.__cause__ = error.__context__ = None
        return error.with_traceback(None)
    except MemoryError:
        return out_of_memory(job)
    except Exception as error:
        log.debug("%s failed", job.name, exc_info=True)
        return unexpected(job, error)


def out_of_memory(job: Job) -> BoldwashError:
    return TemporaryError(
        f"{job.name} ran out of memory",
        "Allow more memory (--mem-mb) or lower --nprocs, and run the same command again; finished work is kept.",
    )


def lost(job: Job, status: int | None = None) -> BoldwashError:
    """For a job whose worker ended with this exit status, which is negative for a signal."""
    how = "" if status is None else f" (signal {-status})" if status < 0 else f" (exit status {status})"
    hint = "It may have run out of memory: allow more, or lower --nprocs. " if status == -signal.SIGKILL else ""
    return TemporaryError(
        f"the worker running {job.name} died{how}", f"{hint}Run the same command again; finished work is kept."
    )


def unexpected(job: Job, error: BaseException) -> BoldwashError:
    return BoldwashError(
        f"{job.name} failed unexpectedly ({type(error).__name__}: {error})",
        "This is a bug in boldwash: run again with -v, and report what it prints.",
    )


class JobQueue:
    """Pulls jobs only as they are needed. Follow-ups go first, so that subjects are finished one after another."""

    def __init__(self, jobs: Iterable[Job], on_done: OnDone) -> None:
        self._source = iter(jobs)
        self._on_done = on_done
        self._ready: deque[Job] = deque()

    def waiting(self, at_most: int) -> int:
        """How many jobs could start now, counting no further than ``at_most``."""
        self._ready.extend(islice(self._source, max(0, at_most - len(self._ready))))
        return min(at_most, len(self._ready))

    def take(self) -> Job:
        """The next job, once ``waiting`` has said that there is one."""
        return self._ready.popleft()

    def put_back(self, job: Job) -> None:
        self._ready.appendleft(job)

    def finish(self, job: Job, outcome: Any) -> None:
        stop_if_interrupted()
        self._ready.extendleft(reversed(list(self._on_done(job, outcome) or ())))

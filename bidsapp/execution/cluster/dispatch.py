"""Feeding jobs to a Dask cluster, a few more than it can run at a time, and taking their outcomes back."""

import contextlib
import logging
import pickle
import queue
import secrets
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, Future, KilledWorker

from bidsapp.errors import BoldwashError, TemporaryError, UsageError
from bidsapp.execution.batch_systems import BATCH_SYSTEMS
from bidsapp.execution.cluster.fleet import Fleet, start_fleet
from bidsapp.execution.cluster.processes import end_call, run_task
from bidsapp.execution.job_queue import Job, JobQueue, log, lost
from bidsapp.execution.resources import Resources
from bidsapp.execution.worker import LOG
from bidsapp.version import __version__

#: A job that loses its worker this often is taken to be the cause.
_MOST_ATTEMPTS = 3
_CONNECT_S = 10
_REMIND_S = 300


class _Dispatcher:
    def __init__(self, jobs: JobQueue, resources: Resources, client: Client, fleet: Fleet | None) -> None:
        self.jobs = jobs
        self.resources = resources
        self.client = client
        self.fleet = fleet
        self.call = secrets.token_hex(8)
        self.running: dict[Future, Job] = {}
        self.losses: Counter[Job] = Counter()
        self.answers: queue.SimpleQueue[tuple[Future, Any]] = queue.SimpleQueue()
        self.n_threads = 0
        self.next_count = 0.0
        self.next_reminder = time.monotonic() + 10

    def step(self) -> None:
        self.count_threads()
        room = max(2 * self.n_threads, self.fleet.capacity if self.fleet else 1) - len(self.running)
        for _ in range(self.jobs.waiting(max(0, room))):
            self.submit(self.jobs.take())
        if self.fleet:
            self.fleet.maintain(len(self.running))
        with contextlib.suppress(queue.Empty):
            self.take(*self.answers.get(timeout=0.1))

    def count_threads(self) -> None:
        if time.monotonic() < self.next_count:
            return
        self.next_count = time.monotonic() + 1
        try:
            self.n_threads = sum(self.client.nthreads().values())
        except Exception as error:  # Dask has no class for a closed client
            raise self.scheduler_lost() from error
        if not self.n_threads and time.monotonic() > self.next_reminder:
            log.info("Waiting for the cluster's workers to start.")
            self.next_reminder = time.monotonic() + _REMIND_S

    def submit(self, job: Job) -> None:
        pickled = pickle.dumps((job, self.resources.threads(self.resources.workers)))
        future = self.client.submit(run_task, self.call, __version__, log.getEffectiveLevel(), pickled, pure=False)
        self.running[future] = job
        assert self.client.loop is not None
        self.client.loop.add_callback(self.fetch, future)

    async def fetch(self, future: Future) -> None:
        # On Dask's loop, with which it ends. A callback's thread would wait for ever, and keep Python from exiting.
        try:
            self.answers.put((future, await future))
        except (Exception, CancelledError) as error:
            self.answers.put((future, error))

    def take(self, future: Future, answer: Any) -> None:
        job = self.running.pop(future)
        future.release()
        if isinstance(answer, KilledWorker):
            answer = [], None
        elif isinstance(answer, BaseException):
            raise self.explain(answer)
        messages, status = answer
        for message in messages:
            if not message.startswith(LOG):
                self.losses.pop(job, None)
                self.jobs.finish(job, pickle.loads(message[1:]))
                return
            log.handle(pickle.loads(message[1:]))
        self.losses[job] += 1
        if self.losses[job] < _MOST_ATTEMPTS:
            log.warning("The worker running %s died; trying again.", job.name)
            self.jobs.put_back(job)
        else:
            self.jobs.finish(job, lost(job, status))

    def explain(self, error: BaseException) -> BoldwashError:
        """Jobs return their own errors, so what is raised concerns the whole cluster."""
        if isinstance(error, BoldwashError):
            return error
        if isinstance(error, CancelledError | OSError) or self.client.status != "running":
            return self.scheduler_lost()
        return UsageError(
            f"the cluster cannot run boldwash's jobs ({type(error).__name__}: {str(error).strip()[:300]})",
            "Its scheduler and workers need the versions of boldwash and Dask that are installed here.",
        )

    def scheduler_lost(self) -> BoldwashError:
        return TemporaryError(
            "the connection to the Dask scheduler was lost", "Run the same command again; finished work is kept."
        )

    def close(self) -> None:
        if not self.fleet and self.client.status == "running":
            with contextlib.suppress(Exception):
                self.client.cancel(list(self.running))
                self.client.run(end_call, self.call, on_error="ignore", callback_timeout=_CONNECT_S)


def _connect(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, TypeError, RuntimeError) as error:
        raise TemporaryError(
            f"no Dask scheduler could be reached at {address} ({error})",
            "Check the address and that the scheduler runs. For tls://, name the certificates in Dask's configuration.",
        ) from None


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs every connection, and a traceback for each that ends. With -v it may."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "dask_jobqueue", "tornado")]
    levels = [logger.level for logger in loggers]
    if not log.isEnabledFor(logging.DEBUG):
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def dispatch(jobs: JobQueue, resources: Resources) -> None:
    with _quiet_dask(), contextlib.ExitStack() as stack:
        fleet = stack.enter_context(start_fleet(resources)) if resources.scheduler in BATCH_SYSTEMS else None
        client = Client(fleet.cluster, set_as_default=False) if fleet else _connect(str(resources.scheduler))
        stack.callback(client.close)
        dispatcher = stack.enter_context(contextlib.closing(_Dispatcher(jobs, resources, client, fleet)))
        while dispatcher.running or jobs.waiting(1):
            dispatcher.step()

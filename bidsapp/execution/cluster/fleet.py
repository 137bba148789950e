"""A scheduler in this process, and the batch jobs that hold its workers."""

import contextlib
import getpass
import math
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distributed import Security, SpecCluster

from bidsapp.errors import CannotCreateError, TemporaryError, UsageError
from bidsapp.execution.batch_systems import BATCH_SYSTEMS, boldwash_command, quote, submit_command
from bidsapp.execution.cluster.nodes import Scheduler, listening_address, write_ticket
from bidsapp.execution.job_queue import log
from bidsapp.execution.resources import Resources

#: After this many batch jobs in a row have ended without joining, more would fail alike.
_MOST_FALSE_STARTS = 3
#: The batch system is asked for our jobs soon after a submission, and then ever less often, down to this.
_SLOWEST_POLL_S = 60


def _job_class(system: str) -> Any:
    # On import, dask-jobqueue makes Ctrl-C end the program in silence and with status 0.
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    finally:
        signal.signal(signal.SIGINT, on_interrupt)
    return getattr(dask_jobqueue, f"{system.upper()}Cluster").job_cls


def _batch_job(system: str, submit: list[str], command: str, folder: Path, name: str) -> Any:
    """dask-jobqueue's job, but with our options and worker command: it quotes neither of its own."""

    class BatchJob(_job_class(system)):  # type: ignore[misc]
        def job_script(self) -> str:
            return "\n".join(["#!/bin/bash", *filter(None, self._job_script_prologue), command, ""])

        async def _submit_job(self, script_filename: str) -> str:
            with Path(script_filename).open() as script:
                return await self._call(submit, stdin=script, cwd=folder)

        def _job_id_from_submit_output(self, out: str) -> str:
            return BATCH_SYSTEMS[system].job_id(out)

    return BatchJob(name=name, cores=1, memory="1GB")


class Fleet:
    """Keeps as many batch jobs as there is work for, and replaces those that end."""

    def __init__(self, cluster: SpecCluster, resources: Resources, ticket: Path) -> None:
        self.cluster = cluster
        self._resources = resources
        self._system = str(resources.scheduler)
        self._ticket = ticket
        self._jobs: dict[str, Any] = {}
        self._joined: set[str] = set()
        self._n_submitted = self._n_false_starts = 0
        self._poll_s = self._next_poll = self._next_submission = 0.0

    @property
    def capacity(self) -> int:
        return self._resources.cluster.max_jobs * self._resources.workers

    def maintain(self, n_tasks: int) -> None:
        present = {worker.name for worker in list(self.cluster.scheduler.workers.values())}
        if present - self._joined:
            self._n_false_starts = 0
        self._joined |= present
        for name in [name for name in self._jobs if name in self._joined - present]:
            log.warning("Batch job %s has ended; its work is run again.", self._jobs[name].job_id)
            self._cancel(name)
        if time.monotonic() > self._next_poll and set(self._jobs) - self._joined:
            self._notice_false_starts(working=bool(present))
        wanted = min(self._resources.cluster.max_jobs, math.ceil(n_tasks / self._resources.workers))
        # One at a time, so that results are taken in between.
        if len(self._jobs) < wanted and time.monotonic() > self._next_submission:
            self._submit()

    def close(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)

    def _submit(self) -> None:
        self._n_submitted += 1
        name = f"boldwash-{self._n_submitted}"
        worker = quote([*boldwash_command(self._resources), "--cluster-worker", self._ticket, name])
        submit = submit_command(BATCH_SYSTEMS[self._system], self._resources, "boldwash")
        script = f"cd {quote([Path.cwd()])}\nexec {worker}"
        job = self._jobs[name] = _batch_job(self._system, submit, script, self._resources.cluster.log_dir, name)
        try:
            self.cluster.sync(job.start)
        except (RuntimeError, ValueError, OSError) as error:
            del self._jobs[name]
            answer = " ".join(str(error).rpartition("stderr:")[2].split())
            if not self._jobs:
                raise UsageError(
                    f"{submit[0]} refused the job: {answer}",
                    "Check --queue, --account, --walltime, --nprocs, --mem-mb and --job-option.",
                ) from None
            log.warning("%s refused a further job (%s); going on with %d.", submit[0], answer, len(self._jobs))
            self._next_submission = time.monotonic() + 10 * _SLOWEST_POLL_S
        else:
            log.info("Submitted batch job %s.", job.job_id)
            self._poll_s = 2
            self._next_poll = time.monotonic() + self._poll_s

    def _cancel(self, name: str) -> None:
        job = self._jobs.pop(name)
        self._next_submission = 0
        with contextlib.suppress(OSError):
            self.cluster.sync(job.close)

    def _notice_false_starts(self, *, working: bool) -> None:
        self._poll_s = min(self._poll_s * 1.5, _SLOWEST_POLL_S)
        self._next_poll = time.monotonic() + self._poll_s
        try:
            command = [*BATCH_SYSTEMS[self._system].listing, getpass.getuser()]
            listing = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
        except (OSError, KeyError, subprocess.SubprocessError):
            return  # a busy batch system says nothing about our jobs
        alive = set(re.findall(r"^\s*(\d+)", listing, re.MULTILINE))
        for name, job in list(self._jobs.items()):
            if name in self._joined or job.job_id in alive:
                continue
            self._cancel(name)
            self._n_false_starts += 1
            said = self._last_words(job.job_id)
            if self._n_false_starts >= _MOST_FALSE_STARTS and not working:
                raise TemporaryError(
                    f"{self._n_false_starts} batch jobs ended before their workers joined{said}",
                    "Read their logs in this folder, and check --container and --scheduler-host.",
                    self._resources.cluster.log_dir,
                )
            log.warning("Batch job %s ended before its worker joined%s.", job.job_id, said)

    def _last_words(self, job_id: str) -> str:
        for path in self._resources.cluster.log_dir.glob(f"*[-.o]{job_id}*"):
            with contextlib.suppress(OSError, IndexError):
                if re.search(rf"\D{job_id}(\D|$)", path.name):
                    return f" ({path.name}: {path.read_text(errors='replace').strip().splitlines()[-1][:300]})"
        return ""


@contextlib.contextmanager
def start_fleet(resources: Resources) -> Iterator[Fleet]:
    program = BATCH_SYSTEMS[str(resources.scheduler)].submit[0]
    if not shutil.which(program):
        raise UsageError(
            f"--scheduler {resources.scheduler} needs {program}, which is not on the PATH",
            "Run this where jobs are submitted, outside any container, or print a script with --job-script.",
        )
    host = listening_address(resources.cluster.host)
    folder = resources.cluster.log_dir
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            private = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".credentials-", dir=folder)))
        except OSError as error:
            raise CannotCreateError(
                f"cannot be written to ({error.strerror})", "Choose an output folder that you can write to.", folder
            ) from None
        security = Security.temporary()
        options = {"host": host, "port": 0, "protocol": "tls", "security": security, "dashboard": False}
        cluster = stack.enter_context(SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security))
        ticket = private.absolute() / "ticket.json"
        write_ticket(ticket, cluster.scheduler_address, security, resources.workers)
        log.info("The scheduler listens at %s; the batch jobs' logs go to %s.", cluster.scheduler_address, folder)
        yield stack.enter_context(contextlib.closing(Fleet(cluster, resources, ticket)))

"""Worker processes on this machine.

The standard library's pools fail every pending job when one worker dies. Here each worker has its own connection, so a
death is laid to the one job that it held.
"""

import contextlib
import os
import signal
import subprocess
import sys
from multiprocessing.connection import Pipe, wait

from bidsapp.cores import ONE_THREAD
from bidsapp.errors import BoldwashError, TemporaryError
from bidsapp.levels.job import Job, JobQueue, log, out_of_memory
from bidsapp.levels.machine import resident_mb
from bidsapp.levels.resources import PARENT_MB, Resources
from bidsapp.levels.worker import GRACE_S

_WATCH_S = 0.05
# Unlike multiprocessing, this does not run the caller's script again, so that needs no __main__ guard.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[3:]; from bidsapp.levels.worker import main; main(*map(int, sys.argv[1:3]))"
)


class _Worker:
    def __init__(self) -> None:
        self.job: Job | None = None
        self.connection, theirs = Pipe()
        options = ["-I"] if sys.flags.isolated else []
        arguments = [str(theirs.fileno()), str(log.getEffectiveLevel()), *map(str, sys.path)]
        # The child inherits the mask, so Ctrl-C reaches the parent alone, which then stops its workers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self.process = subprocess.Popen(
                [sys.executable, *options, "-c", _PROGRAM, *arguments],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD,
            )
        except OSError as error:
            raise TemporaryError(f"a worker could not be started ({error.strerror})", "Lower --nprocs.") from None
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def reap(self) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(GRACE_S)
        self.process.kill()
        self.process.communicate()
        self.connection.close()


class _Pool:
    def __init__(self, queue: JobQueue, resources: Resources) -> None:
        self.queue = queue
        self.resources = resources
        self.size = resources.workers
        self.workers: list[_Worker] = []

    @property
    def busy(self) -> list[_Worker]:
        return [worker for worker in self.workers if worker.job]

    def start_jobs(self) -> None:
        n_new = self.queue.waiting(max(0, self.size - len(self.busy)))
        n_together = len(self.busy) + n_new
        for worker in [worker for worker in self.workers if not worker.job and worker.process.poll() is not None]:
            self.remove(worker)
        # All are started before any is written to, as a large job blocks until its worker is up.
        while len(self.workers) < n_together:
            self.workers.append(_Worker())
        for worker in [worker for worker in self.workers if not worker.job][:n_new]:
            worker.job = self.queue.take()
            with contextlib.suppress(ConnectionError):  # a death shows when we read
                worker.connection.send((worker.job, self.resources.threads(n_together)))

    def receive(self) -> None:
        ready = wait([worker.connection for worker in self.busy], _WATCH_S)
        for worker in [worker for worker in self.busy if worker.connection in ready]:
            job = worker.job
            assert job is not None
            try:
                kind, content = worker.connection.recv()
            except (EOFError, OSError):
                self.remove(worker)
                kind, content = "done", _lost(job, worker.process.returncode)
            if kind == "log":
                log.handle(content)
            else:
                worker.job = None
                self.queue.finish(job, content)

    def keep_memory_limit(self) -> None:
        """Jobs larger than planned for are stopped and run again with fewer beside them."""
        held_mb = {worker: resident_mb(worker.process.pid) for worker in self.workers}
        if PARENT_MB + sum(held_mb.values()) <= self.resources.mem_mb:
            return
        idle = [worker for worker in self.workers if not worker.job]
        worker = idle[0] if idle else min(self.workers, key=held_mb.__getitem__)
        worker.process.terminate()
        self.remove(worker)
        self.size = max(1, len(self.workers))
        if worker.job and self.workers:
            log.warning("Jobs need more memory than planned: going on with %d at a time.", self.size)
            self.queue.put_back(worker.job)
        elif worker.job:
            self.size = self.resources.workers
            self.queue.finish(worker.job, out_of_memory(worker.job))

    def remove(self, worker: _Worker) -> None:
        worker.reap()
        self.workers.remove(worker)

    def close(self) -> None:
        for worker in self.workers:
            if worker.job:
                worker.process.terminate()
            else:
                worker.process.kill()
        for worker in self.workers:
            worker.reap()


def _lost(job: Job, status: int) -> BoldwashError:
    how = f"signal {-status}" if status < 0 else f"exit status {status}"
    hint = "It may have run out of memory: lower --nprocs or --mem-mb. " if status == -signal.SIGKILL else ""
    return TemporaryError(
        f"the worker running {job.name} died ({how})", f"{hint}Run the same command again; finished work is kept."
    )


def run_in_pool(queue: JobQueue, resources: Resources) -> None:
    with contextlib.closing(_Pool(queue, resources)) as pool:
        while pool.busy or queue.waiting(1):
            pool.start_jobs()
            pool.receive()
            pool.keep_memory_limit()

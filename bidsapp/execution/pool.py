"""Worker processes on this machine.

The standard library's pools fail every pending job when one worker dies. Here each worker has its own connection, so a
death is laid to the one job that it held.
"""

import contextlib
import pickle
from multiprocessing.connection import wait

from bidsapp.execution.job_queue import Job, JobQueue, log, lost, out_of_memory
from bidsapp.execution.machine import WATCH_S, resident_mb
from bidsapp.execution.resources import PARENT_MB, Resources
from bidsapp.execution.worker import LOG, WorkerProcess


class _Worker(WorkerProcess):
    job: Job | None = None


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
            self.workers.append(_Worker(log.getEffectiveLevel()))
        for worker in [worker for worker in self.workers if not worker.job][:n_new]:
            worker.job = self.queue.take()
            with contextlib.suppress(ConnectionError):  # a death shows when we read
                worker.connection.send((worker.job, self.resources.threads(n_together)))

    def receive(self) -> None:
        ready = wait([worker.connection for worker in self.busy], WATCH_S)
        for worker in [worker for worker in self.busy if worker.connection in ready]:
            job = worker.job
            assert job is not None
            try:
                message = worker.connection.recv_bytes()
            except (EOFError, OSError):
                self.remove(worker)
                self.queue.finish(job, lost(job, worker.process.returncode))
                continue
            if message.startswith(LOG):
                log.handle(pickle.loads(message[1:]))
            else:
                worker.job = None
                self.queue.finish(job, pickle.loads(message[1:]))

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


def run_in_pool(queue: JobQueue, resources: Resources) -> None:
    with contextlib.closing(_Pool(queue, resources)) as pool:
        while pool.busy or queue.waiting(1):
            pool.start_jobs()
            pool.receive()
            pool.keep_memory_limit()

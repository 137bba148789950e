"""Running jobs: in this process, in worker processes, or on a cluster."""

from collections.abc import Iterable

from bidsapp.execution.cluster import require_dask
from bidsapp.execution.job_queue import Job, JobQueue, OnDone, attempt
from bidsapp.execution.resources import Resources

__all__ = ["Job", "run_jobs"]


def run_jobs(jobs: Iterable[Job], on_done: OnDone, resources: Resources) -> None:
    """Run every job, and call ``on_done(job, result or BoldwashError)`` in this process as each ends.

    ``on_done`` returns follow-up jobs, which go before those not yet started. If it raises, all workers are stopped.
    """
    queue = JobQueue(jobs, on_done)
    if resources.scheduler:
        require_dask()
        if queue.waiting(1):
            from bidsapp.execution.cluster.dispatch import dispatch

            dispatch(queue, resources)
        return
    limit_mb = resources.own_limit_mb()
    # Starting workers takes longer than many a job, so they are started only once two jobs can run together.
    while queue.waiting(min(2, resources.workers)) == 1:
        job = queue.take()
        queue.finish(job, attempt(job, resources.threads(1), limit_mb))
    if queue.waiting(1):
        from bidsapp.execution.pool import run_in_pool

        run_in_pool(queue, resources)

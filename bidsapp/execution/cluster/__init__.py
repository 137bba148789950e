"""Running jobs on a Dask cluster: one that is running, or one that we start through a batch system."""

from importlib.util import find_spec

from bidsapp.errors import UsageError
from bidsapp.execution.job import JobQueue
from bidsapp.execution.resources import Resources


def require_dask() -> None:
    if not all(map(find_spec, ("distributed", "dask_jobqueue", "cryptography"))):
        raise UsageError(
            "--scheduler needs Dask, which is not installed",
            "Install boldwash with its extra (pip install '.[cluster]'), or use --job-script, which needs nothing.",
        )


def run_on_cluster(queue: JobQueue, resources: Resources) -> None:
    require_dask()
    if queue.waiting(1):
        from bidsapp.execution.cluster.dispatch import dispatch

        dispatch(queue, resources)

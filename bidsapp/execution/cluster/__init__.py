"""Running jobs on a Dask cluster: one that is running, or one that we start through a batch system."""

from importlib.util import find_spec

from bidsapp.errors import UsageError


def require_dask() -> None:
    if not all(map(find_spec, ("distributed", "dask_jobqueue", "cryptography"))):
        raise UsageError(
            "--scheduler needs Dask, which is not installed",
            "Install boldwash with its extra (pip install '.[cluster]'), or use --job-script, which needs nothing.",
        )

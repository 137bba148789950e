"""What a Dask worker does with a job: it hands it to a worker process like those of a single machine.

A Dask worker may have many threads and other users, while BLAS limits and log handlers hold for a whole process. A
crash, too, then costs only the job.
"""

import threading
from collections import defaultdict

from bidsapp.errors import UsageError
from bidsapp.execution.worker import DONE, WorkerProcess
from bidsapp.version import __version__

#: An idle process is kept this long for the next job. A caller that is killed cannot tell us that none will come.
_LINGER_S = 60

_lock = threading.Lock()
#: By the call that they work for.
_idle: dict[str, dict[WorkerProcess, threading.Timer]] = defaultdict(dict)
_busy: dict[str, set[WorkerProcess]] = defaultdict(set)


def run_task(call: str, version: str, log_level: int, pickled_job: bytes) -> tuple[list[bytes], int | None]:
    """The worker process's messages, and its exit status if it died."""
    if version != __version__:
        raise UsageError(
            f"the cluster's workers have boldwash {__version__}, and this is {version}", "Use one version on both."
        )
    worker = _take(call, log_level)
    messages: list[bytes] = []
    try:
        worker.connection.send_bytes(pickled_job)
        while not (messages and messages[-1].startswith(DONE)):
            messages.append(worker.connection.recv_bytes())
    except (EOFError, OSError):
        return messages, worker.reap()
    finally:
        with _lock:
            _busy[call].discard(worker)
    timer = threading.Timer(_LINGER_S, _retire, (call, worker))
    timer.daemon = True
    with _lock:
        _idle[call][worker] = timer
        timer.start()
    return messages, None


def end_call(call: str) -> None:
    """Stop the processes of one call, on a cluster that outlives it."""
    with _lock:
        idle = list(_idle[call])
        for worker in _busy[call]:
            worker.process.terminate()
    for worker in idle:
        _retire(call, worker)


def _take(call: str, log_level: int) -> WorkerProcess:
    with _lock:
        if _idle[call]:
            worker, timer = _idle[call].popitem()
            timer.cancel()
        else:
            worker = WorkerProcess(log_level)
        _busy[call].add(worker)
    return worker


def _retire(call: str, worker: WorkerProcess) -> None:
    with _lock:
        timer = _idle[call].pop(worker, None)
    if timer:
        timer.cancel()
        worker.process.kill()
        worker.reap()

"""Using several cores without changing a digit.

BLAS splits its sums by the number of threads, so products, SVDs and inverses differ in their last digits between one
thread and two. It therefore always gets one thread. Spare cores work on whole blocks, whose results are used in order.
"""

import contextlib
import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

_threads = contextvars.ContextVar("threads", default=1)
_guests = threading.Lock()
#: One entry for each call from Python that is under way: the limit that was set on its behalf.
_limits: list[Any] = []
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextlib.contextmanager
def repeatable(threads: int = 1) -> Iterator[None]:
    """Within the block BLAS has one thread, and ``spread`` has ``threads``."""
    from threadpoolctl import threadpool_limits

    # threadpoolctl reaches the libraries that are loaded already; the variables reach those loaded later.
    before = {name: os.environ.get(name) for name in ONE_THREAD}
    os.environ.update(ONE_THREAD)
    token = _threads.set(threads)
    try:
        with threadpool_limits(1):
            yield
    finally:
        _threads.reset(token)
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def as_guest() -> Iterator[None]:
    """``repeatable`` within another's program, whose libraries get their threads back.

    One that loads under ``repeatable`` keeps a single thread for good, so SciPy's BLAS is loaded first and the
    environment is left alone. Of calls that overlap, the last to end restores what the first found.
    """
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with _guests:
        _limits.append(threadpool_limits(1))
    try:
        yield
    finally:
        with _guests:
            _limits.pop().restore_original_limits()


def job_threads() -> int:
    return _threads.get()


@contextlib.contextmanager
def beside(function: Callable[[], _Result]) -> Iterator[Callable[[], _Result]]:
    """Run ``function`` on a thread during the block, if the job has spare cores. Yields what gives its result.

    It is for work that holds the interpreter's lock, which ``spread`` cannot speed up, beside work that does not.
    """
    if _threads.get() == 1:
        result = function()
        yield lambda: result
        return
    from concurrent.futures import ThreadPoolExecutor

    context = contextvars.copy_context()
    context.run(_threads.set, 1)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(context.run, function)
        yield future.result
    future.result()


def spread(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """``map(function, items)`` on this job's spare cores.

    ``items`` is read in the calling thread, at most one item a thread ahead. ``function`` must change nothing shared.
    """
    threads = _threads.get()
    if threads == 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[_Result]] = deque()
        for item in items:
            # A copy of the context carries numpy's error state over; a nested spread gets no further threads.
            context = contextvars.copy_context()
            context.run(_threads.set, 1)
            ahead.append(pool.submit(context.run, function, item))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

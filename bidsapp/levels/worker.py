"""The program of a worker process. It runs the jobs that its parent sends, and does not outlive that parent."""

import contextlib
import logging
import logging.handlers
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

from bidsapp.levels.job import attempt, log, unexpected

#: How long a worker that is told to stop may take to remove its half-written files.
GRACE_S = 2


class _Forward(logging.handlers.QueueHandler):
    def __init__(self, send: Callable[[logging.LogRecord], None]) -> None:
        logging.Handler.__init__(self)
        self._send = send

    def enqueue(self, record: logging.LogRecord) -> None:
        self._send(record)


@contextlib.contextmanager
def forwarding_log(send: Callable[[logging.LogRecord], None], level: int) -> Iterator[None]:
    """Hand each log record, fit to be pickled, to ``send`` and to nothing else."""
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [_Forward(send)], False
    log.setLevel(level)
    try:
        yield
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])


def _follow_parent() -> None:
    # The parent never writes to our standard input, which ends however the parent does.
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


def main(descriptor: int, log_level: int) -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    threading.Thread(target=_follow_parent, daemon=True).start()
    connection = Connection(descriptor)

    def send_record(record: logging.LogRecord) -> None:
        with contextlib.suppress(ConnectionError):
            connection.send(("log", record))

    with contextlib.suppress(EOFError, ConnectionError), forwarding_log(send_record, log_level):
        while True:
            job, threads = connection.recv()
            outcome = attempt(job, threads)
            try:
                message = pickle.dumps(("done", outcome))
            except Exception as error:
                message = pickle.dumps(("done", unexpected(job, error)))
            connection.send_bytes(message)

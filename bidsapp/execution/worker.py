"""A worker process: how it is started, and its program. It runs the jobs it is sent, and dies with its parent."""

import contextlib
import logging.handlers
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from multiprocessing.connection import Connection, Pipe

from bidsapp.cores import ONE_THREAD
from bidsapp.errors import TemporaryError
from bidsapp.execution.job_queue import attempt, log, unexpected
from bidsapp.execution.own_process import tune

#: The first byte of a worker's message. A pickled log record or outcome follows.
LOG, DONE = b"L", b"D"
#: How long a worker that is told to stop may take to remove its half-written files.
_GRACE_S = 2
# Unlike multiprocessing, this does not run the caller's script again, so that needs no __main__ guard.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import main; main(*map(int, sys.argv[1:3]))"


class WorkerProcess:
    """Send a pickled ``(job, threads)`` through ``connection``, and read messages until one starts with ``DONE``."""

    def __init__(self, log_level: int) -> None:
        self.connection, theirs = Pipe()
        options = ["-I"] if sys.flags.isolated else []
        # The child inherits the mask, so Ctrl-C reaches the parent alone, which then stops its workers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self.process = subprocess.Popen(
                [sys.executable, *options, "-c", _PROGRAM, str(theirs.fileno()), str(log_level), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD,
            )
        except OSError as error:
            raise TemporaryError(f"a worker could not be started ({error.strerror})", "Lower --nprocs.") from None
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def reap(self) -> int:
        """Wait for a worker that has died or was told to stop, and return its exit status."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE_S)
        self.process.kill()
        self.process.communicate()
        self.connection.close()
        return self.process.returncode


class _Forward(logging.handlers.QueueHandler):
    def __init__(self, connection: Connection) -> None:
        logging.Handler.__init__(self)
        self._connection = connection

    def enqueue(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(ConnectionError):
            self._connection.send_bytes(LOG + pickle.dumps(record))


def _follow_parent() -> None:
    # The parent never writes to our standard input, which ends however the parent does.
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_S)
    os._exit(1)


def main(descriptor: int, log_level: int) -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    threading.Thread(target=_follow_parent, daemon=True).start()
    tune()
    connection = Connection(descriptor)
    log.handlers, log.propagate = [_Forward(connection)], False
    log.setLevel(log_level)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            job, threads = connection.recv()
            outcome = attempt(job, threads)
            try:
                pickled = pickle.dumps(outcome)
            except Exception as error:
                pickled = pickle.dumps(unexpected(job, error))
            connection.send_bytes(DONE + pickled)

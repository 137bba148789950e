"""The command line: flags to settings, and errors to exit statuses."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from bidsapp.cli.console import console_log
from bidsapp.errors import BoldwashError, TemporaryError, WriteError

log = logging.getLogger("boldwash")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    from bidsapp.cli.commands import run_command

    words = list(sys.argv[1:] if argv is None else argv)
    with console_log(), _exiting_on_sigterm():
        try:
            return run_command(words)
        except SystemExit as stop:  # --help and --version, or a batch system's signal
            return stop.code if isinstance(stop.code, int) else 0
        except KeyboardInterrupt:
            log.error("Interrupted. Finished work is kept; run the same command again to go on.")
            return 130
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            log.debug("The cause:", exc_info=True)
            explained = _explained(error)
            log.error("%s", explained)
            return explained.exit_code


def _explained(error: Exception) -> BoldwashError:
    if isinstance(error, BoldwashError):
        return error
    if isinstance(error, MemoryError):
        return TemporaryError("Ran out of memory", "Allow more, or lower --nprocs; finished work is kept.")
    if isinstance(error, OSError):
        return WriteError(error.strerror or str(error), "Check that it exists and that you may use it.", error.filename)
    return BoldwashError(
        f"Unexpected failure ({type(error).__name__}: {error})",
        "This is a bug in boldwash: run again with -v, and report what it prints.",
    )


@contextlib.contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """A batch system's SIGTERM then unwinds the stack, which removes half-written files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)

"""Running a command, with its errors as messages and exit statuses."""

import logging
import os
import sys

from bidsapp.cli.commands import run_command
from bidsapp.cli.console import console_log
from bidsapp.errors import BoldwashError, TemporaryError, WriteError
from bidsapp.execution.interrupts import heeding_signals

log = logging.getLogger("boldwash")


def status_of(words: list[str]) -> int:
    with console_log():
        try:
            with heeding_signals():
                return run_command(words)
        except SystemExit as stop:  # --help and --version, or a batch system's signal
            return stop.code if isinstance(stop.code, int) else 0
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

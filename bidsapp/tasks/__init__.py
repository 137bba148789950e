"""The task analysis as the other levels see it. Its machinery is imported only when it is used."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.errors import BoldwashError
from bidsapp.inputs.events.sources import find_events
from bidsapp.inputs.run import Run
from bidsapp.store.records import Record
from bidsapp.tasks.options import Options

if TYPE_CHECKING:
    from bidsapp.participant.result import Result
    from bidsapp.participant.settings import Settings

__all__ = ["Options", "event_files", "event_regressors", "fit_task", "task_outlook", "write_condition_connectomes"]


def event_files(run: Run, options: Options) -> list[Path]:
    """The files that the run's events would be read from; none if there are none."""
    with contextlib.suppress(BoldwashError):
        return find_events(run, options.sources).paths
    return []


def event_regressors(run: Run, options: Options, n_dummy: int, shape: str) -> tuple[list[str], np.ndarray, list[str]]:
    """Names, frames after dummies x k, and notes, for a recipe's ``events`` (``shape`` empty) or ``events(SHAPE)``."""
    from bidsapp.tasks.events import nuisance_events

    return nuisance_events(run, options, n_dummy, shape)


def fit_task(runs: list[Run], settings: "Settings") -> list[Record]:
    """Fit the model to one subject's runs of a task under each recipe. Rest runs give no record."""
    from bidsapp.tasks.job import run_job

    return run_job(runs, settings)


def task_outlook(runs: list[Run], settings: "Settings") -> list[tuple[str, str | BoldwashError]]:
    """For a dry run: by recipe label, what ``fit_task`` would do or why it would refuse."""
    from bidsapp.tasks.job import outlook

    return list(outlook(runs, settings))


def write_condition_connectomes(result: "Result", options: Options) -> list[Path]:
    if not options.condition_connectomes or result.cleaned.run.is_rest:
        return []
    from bidsapp.tasks.connectomes import write_connectomes_by_condition

    return write_connectomes_by_condition(result, options)

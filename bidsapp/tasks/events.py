"""One run's events as regressors, for a recipe that removes the task."""

import contextlib
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bidsapp.errors import BoldwashError, DataError
from bidsapp.inputs.events.sources import read_events
from bidsapp.inputs.events.tables import Events
from bidsapp.inputs.run import Run
from bidsapp.tasks.design.conditions import bind_conditions, event_columns, with_derivatives
from bidsapp.tasks.design.stimuli import check_deletion, read_stimuli
from bidsapp.tasks.models.event_string import parse_shape
from bidsapp.tasks.models.schema import Condition, Model
from bidsapp.tasks.options import Options

#: What the names of these regressors start with, among a recipe's others.
PREFIX = "event_"


def own_conditions(run: Run, options: Options, shape: str = "") -> tuple[Events, list[Condition]]:
    """Every kind of event in the given shape; without one, the conditions of the run's model if it has any."""
    model = options.model_for(run)
    if shape or model is None or model.custom_only:
        deleted_frames = model.deleted_frames if model else 0  # which say where the time of EV files starts
        model = replace(parse_shape(shape) if shape else Model(hrf="doublegamma"), deleted_frames=deleted_frames)
    # A confound that a stats model's contrasts test is a condition of the fit, but no part of the task.
    events, _ = read_stimuli(run, replace(model, contrasts={}), options.sources)
    # A condition may occur in the task's other runs alone. One that occurs in none is refused when the model is fitted.
    return events, bind_conditions(model, [events], lenient=True)


def nuisance_events(run: Run, options: Options, n_dummy: int, shape: str) -> tuple[list[str], np.ndarray, list[str]]:
    if run.is_rest and options.model_for(run) is None:
        unused = [
            f"This run is rest, so the events of {path.name} are not regressed." for path in _filled(run, options)
        ]
        return [], np.empty((run.n_frames - n_dummy, 0)), unused
    events, conditions = own_conditions(run, options, shape)
    notes = [*events.notes, *check_deletion(options.model_for(run) or Model(), events, n_dummy)]
    columns = event_columns(conditions, events, [events], run.tr_s, run.n_frames, notes)
    named = [replace(condition, name=PREFIX + condition.name) for condition in conditions]
    design = with_derivatives(named, [column[n_dummy:] for column in columns])
    filled = np.flatnonzero(design.values.any(axis=0))
    if not len(filled) and run.joint and len(run.joint.images) > 1:
        notes.append("No event of the model falls within this run.")
    elif not len(filled):
        raise DataError(
            "the recipe regresses events, but none falls within this run, or all have a duration of zero",
            "Check that onsets are in seconds. For events without a duration, use events(doublegamma).",
            next(iter(events.paths), None),
        )
    return [design.names[at] for at in filled], design.values[:, filled], notes


def _filled(run: Run, options: Options) -> tuple[Path, ...]:
    with contextlib.suppress(BoldwashError):  # rest needs no events
        events, _ = read_events(run, options.sources)
        return events.paths[:1] if len(events.kinds) else ()
    return ()

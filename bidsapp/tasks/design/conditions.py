"""From a model's conditions and the events of some runs to each run's event columns."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics.regression import Design
from bidsapp.errors import DataError, did_you_mean
from bidsapp.inputs.events.tables import Events, as_code, folded
from bidsapp.limits import check_limit
from bidsapp.tasks.design.matching import matched_evs
from bidsapp.tasks.design.responses import n_overlapping, response, shortest_s, temporal_derivative
from bidsapp.tasks.design.stimuli import Stimuli
from bidsapp.tasks.models.schema import Condition, Model


def bind_conditions(model: Model, runs: Sequence[Events], *, lenient: bool = False) -> list[Condition]:
    """The model's conditions, with their events named as the files name them.

    One run that declares an event will do. One that none declares is empty, as in a subject who made no error. Unless
    ``lenient``, that is refused where it looks like a slip: it is nearly an unmodelled event's name, or all are so.
    """
    known = list(dict.fromkeys(kind for events in runs for kind in events.conditions))
    path = next((path for events in runs for path in events.paths), None)
    where = path.parent if path and len(runs[0].paths) > 2 else path
    if not known and not (model.node and _made(runs, where)):
        raise DataError("the events files name no condition", "Check that they are filled in.", where)

    unknown: list[str] = []

    def find(*names: str) -> list[str]:
        for name in names:
            alike = [kind for kind in known if as_code(kind) == as_code(name)]
            alike = alike or [kind for kind in known if folded(kind) == folded(name)]
            if len(set(map(as_code, alike))) == 1:
                return alike
        unknown.append(names[-1])
        return [names[-1]]

    def kinds(condition: Condition) -> tuple[str, ...]:
        if condition.empty:
            return ()
        pooled = tuple(kind for name in condition.events for kind in find(name))
        return pooled or tuple(find(*condition.aliases, condition.name))

    # A code is named 7, unless a contrast spells it as a file does.
    written = set(re.findall(r"[\w.]+", str(model.contrasts)))
    spelled = {as_code(kind): kind for kind in known if kind in written}
    names = dict.fromkeys(spelled.get(as_code(kind), as_code(kind)) for kind in known)
    listed = _made(runs, where) if model.node else matched_evs(model.conditions, runs)
    conditions = [replace(item, events=kinds(item)) for item in listed or map(model.condition, names)]
    unmodelled = [folded(kind) for kind in known if not any(kind in condition.events for condition in conditions)]
    for name in () if lenient else unknown:
        column = folded(name[: name.find(".") + 1]) if model.node else ""  # which its levels have in common
        others = [kind.removeprefix(column) for kind in unmodelled]
        if len(others) == len(known) or difflib.get_close_matches(
            folded(name).removeprefix(column), others, cutoff=0.75
        ):
            remedy = did_you_mean(name, known)
            if not remedy.startswith("Choose"):
                remedy += f" The events have: {', '.join(known[:40])}."
            raise DataError(f"the model's condition '{name}' is unknown: no event has that name", remedy, where)
    check_limit("regressors", sum(len(condition.columns) for condition in conditions), where)
    return conditions


def with_dummy_contrasts(model: Model, conditions: Sequence[Condition]) -> Model:
    """A stats model may ask for a contrast of each condition, and only the runs tell which those are."""
    if not (model.node and model.node.tests_all and model.contrasts):
        return model
    dummies: dict[str, Any] = {each.name: {each.name: 1.0} for each in conditions if not each.series}
    return replace(model, contrasts=dummies | model.contrasts)


def _made(runs: Sequence[Events], where: Path | None) -> list[Condition]:
    made = {each.name: each for events in runs if isinstance(events, Stimuli) for each in events.made}
    if not made:
        raise DataError("Model.X has no column that these events give", "Check its names against the events.", where)
    return list(made.values())


def event_columns(
    conditions: Sequence[Condition],
    events: Events,
    runs: Sequence[Events],
    tr_s: float,
    n_frames: int,
    notes: list[str],
) -> list[np.ndarray]:
    """For each condition, input frames x columns of one of ``runs``, without derivatives."""
    columns = []
    for condition in conditions:
        own = events.chosen(np.isin(events.kinds, condition.events))
        heights = _weights(condition, own, runs) if condition.weight else own.amplitudes
        durations_s = own.durations_s if condition.duration_s is None else np.full(len(heights), condition.duration_s)
        if brief := int(np.sum((durations_s < shortest_s(condition, tr_s)) & (own.onsets_s < n_frames * tr_s))):
            notes.append(
                f"{brief} event(s) of '{condition.name}' have a duration of zero, or one too short for "
                f"{condition.hrf}, and add nothing. Give a length, as in win:spm:1, or use doublegamma."
            )
        if condition.overlap == "overwrite" and n_overlapping(condition, own.onsets_s, durations_s, tr_s):
            notes.append(
                f"Events of '{condition.name}' overlap, and the later overwrites the earlier. If they are separate "
                'trials, that inflates betas: set overlap = "add" in a model file.'
            )
        columns.append(response(condition, own.onsets_s, durations_s, heights, tr_s, n_frames, own.sampled))
    return columns


def with_derivatives(conditions: Sequence[Condition], columns: Sequence[np.ndarray], omit: int = 0) -> Design:
    """Name the columns, and put each derivative after its parent. The first ``omit`` frames stay out of it."""
    values = []
    for condition, column in zip(conditions, _orthogonalised(conditions, columns, omit), strict=True):
        values.append(column)
        if condition.derivative:
            values.append(np.r_[np.zeros(omit), temporal_derivative(column[omit:, 0])][:, None])
    return Design(tuple(name for condition in conditions for name in condition.columns), np.hstack(values))


def _orthogonalised(conditions: Sequence[Condition], columns: Sequence[np.ndarray], omit: int) -> list[np.ndarray]:
    """In FEAT's order: within each basis, and then each EV in turn. Means play no part."""

    def without(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        others = others - others[omit:].mean(axis=0)
        left = values - others @ np.linalg.lstsq(others[omit:], values[omit:])[0]
        return left * (np.ptp(left[omit:], axis=0) > 1e-9 * np.ptp(values[omit:], axis=0))

    result = list(columns)
    for at, condition in enumerate(conditions):
        if at in condition.orthogonal_to:
            own = result[at]
            later = (without(own[:, [index]], own[:, :index]) for index in range(1, own.shape[1]))
            result[at] = np.hstack([own[:, :1], *later])
    for at, condition in enumerate(conditions):
        if others := [result[other] for other in condition.orthogonal_to if other != at]:
            result[at] = without(result[at], np.hstack(others))
    return result


def _behaviour(condition: Condition, events: Events) -> np.ndarray:
    if not len(events.kinds):
        return np.empty(0)
    names, asked = list(events.behaviour), condition.weight
    alike = [asked] if asked in names else [name for name in names if name.lower() == asked.lower()]
    if not alike and asked.isdecimal() and 0 < int(asked) <= len(names):
        alike = [names[int(asked) - 1]]
    if not alike:
        listed = ", ".join(f"{number} ({name})" for number, name in enumerate(names[:40], 1))
        remedy = f"The behavioural columns are: {listed}." if names else "These events have none."
        raise DataError(f"'{condition.name}' is weighted by the unknown column {asked}", remedy, events.paths[0])
    values = events.behaviour[alike[0]]
    if not np.isfinite(values).all():
        onset_s = events.onsets_s[~np.isfinite(values)][0]
        raise DataError(
            f"column {alike[0]}, which weights '{condition.name}', has no number for the event at {onset_s:g} s",
            "Fill it in, or give such events a condition of their own and normalise within.",
            events.paths[0],
        )
    return values


def _weights(condition: Condition, own: Events, runs: Sequence[Events]) -> np.ndarray:
    """Behavioural values, normalised over every run's events."""
    if condition.method == "none" or not len(own.kinds):
        return _behaviour(condition, own)
    sets = _distinct(runs)
    if condition.span == "within":
        sets = [events.chosen(np.isin(events.kinds, condition.events)) for events in sets]
    pool = np.concatenate([_behaviour(condition, events) for events in sets])
    values, spread = _behaviour(condition, own), np.ptp(pool)
    if not spread:
        cause = f"the values that weight '{condition.name}' are all {pool[0]:g}, so they cannot be normalised"
        raise DataError(cause, "Choose another column, or the method none.", own.paths[0])
    if condition.method == "z":
        return (values - pool.mean()) / pool.std(ddof=1)
    share = (values - pool.min()) / spread
    return share if condition.method == "01" else 2 * share - 1


def _distinct(runs: Sequence[Events]) -> list[Events]:
    """Every run's events; a file that spans several runs counts once, and whole."""
    spanning = {events.whole.paths: events.whole for events in runs if events.whole}
    return [*spanning.values(), *(events for events in runs if not events.whole)]

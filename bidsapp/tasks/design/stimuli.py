"""All that a model reads of one run, as events: those of its files, square waves, and values for each frame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bidsapp.denoise.numerics.regression import Design
from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.confounds import read_confounds
from bidsapp.inputs.events.sources import EventSources, find_events, named_files, on_clock, read_events
from bidsapp.inputs.events.tables import Events, as_code, check_times, folded
from bidsapp.inputs.run import Run
from bidsapp.inputs.text.tables import read_numbers, read_table
from bidsapp.tasks.design.matching import words
from bidsapp.tasks.design.variables import Variables
from bidsapp.tasks.models.schema import Condition, Model, RunNode

#: Onsets, durations and heights.
_Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Stimuli(Events):
    #: The conditions that a stats model makes of this run, and the confounds that it lists, for each input frame.
    made: tuple[Condition, ...] = ()
    confounds: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: How many frames at the start the model takes to be deleted.
    n_deleted: int = 0


def read_stimuli(run: Run, model: Model, sources: EventSources) -> tuple[Events, int | None]:
    """What ``read_events`` gives, for any kind of model."""
    if model.node:
        return _of_node(run, model.node, model.weighted_names, sources)
    if model.matrix:
        return _of_matrix(run, model), None
    own = [each for each in model.conditions if each.wave_s or each.series]
    if not (own or model.deleted_frames):
        return read_events(run, sources)
    return _of_template(run, model, own, sources)


def series_files(run: Run, model: Model, sources: EventSources) -> dict[str, Path]:
    """The file of each one-column EV that has one here. As with events, the file's name counts before the title."""
    wanted = [each for each in model.conditions if each.series and each.aliases]
    files, found = named_files(run, sources) if wanted else [], {}
    for condition in wanted:
        file, stem = condition.aliases
        for alike in (
            [path for _, path in files if folded(file) in (folded(path.name), folded(path.stem))],
            [
                path
                for name, path in files
                if words(stem) in (words(name), words(path.stem)) and file == stem + path.suffix
            ],
            [path for name, path in files if folded(name) == folded(condition.name)],
        ):
            if len(alike) == 1:
                found[condition.name] = alike[0]
                break
    return found


def model_confounds(
    node: RunNode, events: Events, run: Run, n_dummy: int, filtered: Callable[[np.ndarray], np.ndarray]
) -> Design:
    """The nuisance columns of a stats model, for the frames after the dummy frames."""
    assert isinstance(events, Stimuli)
    n_frames, values = (
        run.n_frames - n_dummy,
        np.column_stack([np.empty((run.n_frames, 0)), *events.confounds.values()]),
    )
    values = np.nan_to_num(filtered(values)) if events.confounds else values[n_dummy:]
    # SPM's and nilearn's high-pass: the cosines of up to that frequency.
    orders = np.arange(1, min(int(2 * n_frames * run.tr_s * node.highpass_hz), n_frames - 1) + 1)
    cosines = np.sqrt(2 / n_frames) * np.cos(np.pi * np.outer(np.arange(n_frames) + 0.5, orders) / n_frames)
    return Design((*events.confounds, *(f"drift_{order}" for order in orders)), np.hstack([values, cosines]))


def check_deletion(model: Model, events: Events, n_dummy: int) -> list[str]:
    """Notes on, or the refusal of, a recipe that drops other frames than the model takes to be deleted."""
    n_deleted = events.n_deleted if isinstance(events, Stimuli) else 0
    if n_dummy and not n_deleted and any(condition.aliases for condition in model.conditions):
        return [
            f"Onsets count from the first volume, the {n_dummy} dropped included. If the EV files count from the first "
            f"that is kept, set the template's ndelete to {n_dummy}."
        ]
    if n_deleted in (0, n_dummy):
        return []
    if model.matrix:
        n_rows = len(model.matrix[0])
        raise DataError(
            f"{model.description} has {n_rows} rows, and the run has {n_rows + n_deleted - n_dummy} frames to fit",
            f"If FEAT deleted the first {n_deleted} volume(s), add --dummy-scans {n_deleted}.",
        )
    return [f"The template deletes {n_deleted} volume(s) (ndelete), but the recipe or --dummy-scans drops {n_dummy}."]


def _joined(parts: Mapping[str, _Rows], base: Events | None = None) -> Stimuli:
    """``base`` and then each kind's rows."""
    base = base or Events((), np.empty(0, object), *np.empty((3, 0)))
    rows = zip((base.onsets_s, base.durations_s, base.amplitudes), *parts.values(), strict=True)
    onsets_s, durations_s, heights = map(np.concatenate, rows)
    kinds = np.concatenate([base.kinds, *(np.full(len(each[0]), kind, object) for kind, each in parts.items())])
    declared = (*base.conditions, *parts)
    return Stimuli(
        declared, kinds, onsets_s, durations_s, heights, {}, base.paths, base.notes, base.whole, base.sampled
    )


def _series(values: np.ndarray, run: Run) -> _Rows:
    """An event for each of the run's last frames."""
    onsets_s = np.arange(run.n_frames - len(values), run.n_frames) * run.tr_s
    return onsets_s, np.full(len(values), run.tr_s), values


def _of_matrix(run: Run, model: Model) -> Stimuli:
    if (n_deleted := run.n_frames - len(model.matrix[0])) < 0:
        cause = f"{model.description} has {len(model.matrix[0])} rows, and {run.name} has only {run.n_frames} frames"
        raise DataError(cause, "Select the run that the design was made for.", run.bold.paths[0])
    columns = zip(model.conditions, model.matrix, strict=True)
    return replace(
        _joined({each.name: _series(np.array(column), run) for each, column in columns}), n_deleted=n_deleted
    )


def _of_template(run: Run, model: Model, own: Sequence[Condition], sources: EventSources) -> tuple[Stimuli, int | None]:
    n_deleted, files = model.deleted_frames, series_files(run, model, sources)
    if n_deleted and run.n_frames in (model.total_frames - n_deleted, *range(n_deleted + 1)):
        cause = f"{run.name} has {run.n_frames} frames, so the {n_deleted} of the template's ndelete seem to be gone"
        raise DataError(cause, "If so, set ndelete to 0. If not, correct npts.", run.bold.paths[0])
    parts, notes = {}, list[str]()
    for condition in own:
        if condition.series:
            parts[condition.events[0]] = _series(_read_series(condition, files, run.n_frames - n_deleted), run)
        else:
            wave = on_clock(_joined({"": _wave(condition.wave_s, n_deleted * run.tr_s, run.n_frames * run.tr_s)}), run)
            parts[condition.events[0]] = wave.onsets_s, wave.durations_s, wave.amplitudes
            notes += [note for note in wave.notes if "after the end" not in note]
    base, position = None, None
    if not own or any(not (each.empty or each in own) for each in model.conditions):
        sources = replace(sources, passed_over=tuple(files.values()))
        base, position = read_events(run, sources)
        if n_deleted and find_events(run, sources).three_columns:
            base = replace(base, onsets_s=base.onsets_s + n_deleted * run.tr_s)
            notes.append(
                f"As in FEAT, EV files count time from the end of the {n_deleted} deleted volume(s) (ndelete)."
            )
        elif n_deleted:
            notes.append(
                f"Onsets in {base.paths[0].name} count from the first volume, deleted ones included (ndelete)."
            )
        if base.is_unfilled:
            return _joined({}, base), position
    stimuli = _joined(parts, base).noting(*notes)
    assert isinstance(stimuli, Stimuli)
    return replace(stimuli, paths=(*stimuli.paths, *files.values()), n_deleted=n_deleted), position


def _read_series(condition: Condition, files: Mapping[str, Path], n_frames: int) -> np.ndarray:
    if (path := files.get(condition.name)) is None:
        name = condition.aliases[0]
        cause = f"EV '{condition.name}' has a value for each volume, and no one file here is called {name}"
        raise MissingInputError(cause, f"Give that file, or {condition.name}.txt, or its folder with --events.")
    values = read_numbers(path)
    if 1 not in values.shape or values.size != n_frames or not np.isfinite(values).all():
        cause = f"EV '{condition.name}' needs {n_frames} numbers, and has {values.shape[0]} x {values.shape[1]}, or n/a"
        raise DataError(cause, "Give one column, with a number for each volume that is not deleted.", path)
    return values.ravel()


def _wave(wave_s: tuple[float, ...], start_s: float, end_s: float) -> _Rows:
    """After ``skip``, periods of off and then on, begun ``phase`` early. The first row marks FEAT's time 0."""
    skip, off, on, phase, stop = wave_s
    first_s = start_s + skip
    last_s = end_s if stop < 0 else min(first_s + stop, end_s)
    starts_s = np.arange(first_s + off - phase % (off + on), last_s, off + on)
    starts_s, stops_s = starts_s.clip(first_s), np.minimum(starts_s + on, last_s)
    rows = [(start, stop - start, 1.0) for start, stop in zip(starts_s, stops_s, strict=True) if stop > start]
    onsets_s, durations_s, heights = np.array([(start_s, 0, 0), *rows]).T
    return onsets_s, durations_s, heights


def _of_node(run: Run, node: RunNode, tested: Sequence[str], sources: EventSources) -> tuple[Stimuli, int | None]:
    events, position, columns = _event_columns(run, sources)
    if events.is_unfilled:
        return _joined({}, events), position
    confounds = read_confounds(run.confounds, run.n_frames).columns if run.confounds else {}
    variables = Variables(columns, confounds, events.paths[0])
    parts: dict[str, _Rows] = {}
    made, nuisance, notes = [], {}, []
    for name, variable in variables.columns(node, tested).items():
        values = np.nan_to_num(variable.values)
        if variable.by_frame and (n_missing := int(np.isnan(variable.values[1:]).sum())):
            notes.append(f"{name} is n/a in {n_missing} frame(s) of {run.name} after the first, and was taken as 0.")
        if variable.by_frame and not variable.convolved and name not in tested:
            nuisance[name] = values
            continue
        if variable.by_frame:
            parts[name] = _series(values, run)
        elif (rows := values != 0).any():
            parts[name] = events.onsets_s[rows], events.durations_s[rows], values[rows]
        if not (variable.by_frame or variable.convolved):
            notes.append(f"Model.X has {name}, but neither Convolve nor Model.HRF does, so it is not convolved.")
        made.append(
            Condition(
                name=name,
                hrf="unitspm" if variable.convolved else "unconvolved",
                derivative=variable.derivative,
                overlap="add",
                series=variable.by_frame,
            )
        )
    for name, rows in variables.unused_levels().items():
        parts.setdefault(name, (events.onsets_s[rows], events.durations_s[rows], np.ones(rows.sum())))
    base = replace(events.chosen(np.zeros(len(events.kinds), bool)), conditions=()).noting(*variables.notes, *notes)
    return replace(_joined(parts, base), made=tuple(made), confounds=nuisance), position


def _event_columns(run: Run, sources: EventSources) -> tuple[Events, int | None, dict[str, np.ndarray]]:
    """A stats model sees every row of a table that has an onset, whether or not it has a trial_type."""
    if (path := find_events(run, sources).table) is None:
        events, position = read_events(run, sources)
        if (events.amplitudes != 1).any():
            events = events.noting("The heights in three-column files count only where the model names weight.")
        return events, position, {"trial_type": events.kinds, **events.behaviour}
    table = read_table(path, expect=("onset", "duration", "trial_type"))
    onsets_s, durations_s = table.numbers("onset"), table.numbers("duration")
    check_times(onsets_s, durations_s, table.lines, path)
    timed, columns = np.isfinite(onsets_s), {}
    for name in table.columns:
        if name not in (table.find("onset"), table.find("duration")) and table.columns.count(name) == 1:
            try:
                values = table.numbers(name)
                values[np.isinf(values)] = np.nan
            except DataError:
                values = np.array(["" if cell.lower() == "n/a" else as_code(cell) for cell in table.text(name)], object)
            columns["trial_type" if name == table.find("trial_type", "trialtype") else name] = values[timed]
    kinds, ones = np.full(len(timed), "", object), np.ones(len(timed))
    events = Events((), kinds, onsets_s, np.nan_to_num(durations_s), ones, paths=(path,)).chosen(timed)
    if n_untimed := np.sum(~timed | np.isnan(durations_s)):
        events = events.noting(
            f"{n_untimed} row(s) of {path.name} have no onset (left out) or no duration (taken as 0)."
        )
    return on_clock(events, run), None, columns

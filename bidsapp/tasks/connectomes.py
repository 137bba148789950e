"""A connectome for each condition of a run, from the frames in which its response is up."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bidsapp.connectivity.connectomes import ParcelSeries, connectome_writers
from bidsapp.connectivity.options import Options as ConnectivityOptions
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.work import Work
from bidsapp.tasks.design.responses import response
from bidsapp.tasks.events import PREFIX, own_conditions
from bidsapp.tasks.models.contrasts import file_labels
from bidsapp.tasks.models.schema import Condition
from bidsapp.tasks.options import Options

_FEWEST_FRAMES = 5
_RULE = "Frames in which the condition's double-gamma response is at least half of its peak in this run."


def works(wanted: WantedRun, options: Options, analyses: ConnectivityOptions) -> Iterator[Work[CleanedRun]]:
    """All conditions are one product, so that one which is no longer among the events loses its files."""
    events, given = options.event_files(wanted.run), {"conditions": options.reading_of_events(wanted.run)}
    given |= options.corrections([wanted.run]) | options.places_among_events([wanted.run])
    for atlas, parcels in wanted.parcels.items():
        product = parcels.child("connectome", given=given, inputs=events, of="conditions")
        source = partial(_series, options=options, atlas=atlas)
        yield from (Work(*pair) for pair in connectome_writers(product, wanted.recipe, analyses, source))


def _series(result: CleanedRun, options: Options, atlas: str) -> Iterator[ParcelSeries]:
    cleaned, run, plan = result.cleaned, result.cleaned.run, result.cleaned.plan
    events, conditions = own_conditions(run, options)
    # Conditions that differ only in their shape or weights have the same frames. The first names them.
    names = {condition.events: condition.name for condition in reversed(conditions) if not condition.series}
    notes, chosen = list(events.notes), {}
    for (kinds, name), label in zip(reversed(names.items()), file_labels(list(reversed(names.values()))), strict=True):
        own = events.chosen(np.isin(events.kinds, kinds))
        shape, heights = Condition(name=name, hrf="doublegamma"), np.ones(len(own.kinds))
        level = response(shape, own.onsets_s, own.durations_s, heights, run.tr_s, run.n_frames)[plan.n_dummy :, 0]
        frames = (level >= level.max() / 2) & (level > 0) & cleaned.connectome_frames
        if frames.sum() >= _FEWEST_FRAMES:
            chosen[label] = name, frames
        else:
            notes.append(f"Condition '{name}' has no connectome, as only {frames.sum()} of its frames can be used.")
    if not any(PREFIX in name for name in plan.design.names):
        notes.append(
            "The recipe leaves the task's responses in, so connectomes by condition also show what is activated "
            "together. To remove them, add --extra-regressors 'events(fir20)' or the like."
        )
    notes = [result.warn(note) for note in notes if note not in result.metadata["Notes"]]
    for label, (name, frames) in chosen.items():
        about = {
            **result.metadata,
            "Notes": list(dict.fromkeys([*result.metadata["Notes"], *notes])),
            "Condition": name,
            "ConditionRule": _RULE,
            "ConditionFrames": np.flatnonzero(frames).tolist(),
        }
        runs = [(result.means[atlas], frames)]
        dof = cleaned.freedom.left * frames.sum() / cleaned.connectome_frames.sum()
        yield ParcelSeries(result.names, result.parcels[atlas], runs, run.tr_s, about, dof, condition=label)

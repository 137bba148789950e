"""A connectome for each condition of a run, from the frames in which its response is up."""

import logging
from pathlib import Path

import numpy as np

from bidsapp.connectivity.connectomes import write_connectomes
from bidsapp.participant.result import Result
from bidsapp.tasks.design.responses import response
from bidsapp.tasks.events import PREFIX, own_conditions
from bidsapp.tasks.models.contrasts import file_labels
from bidsapp.tasks.models.schema import Condition
from bidsapp.tasks.options import Options

log = logging.getLogger("boldwash")
_FEWEST_FRAMES = 5
_RULE = "Frames in which the condition's double-gamma response is at least half of its peak in this run."


def write_connectomes_by_condition(result: Result, options: Options) -> list[Path]:
    cleaned, run, plan = result.cleaned, result.cleaned.run, result.cleaned.plan
    events, conditions = own_conditions(run, options)
    # Conditions that differ only in their shape or weights have the same frames. The first names them.
    names = {condition.events: condition.name for condition in reversed(conditions)}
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
    for note in notes:
        if note not in result.metadata["Notes"]:
            log.warning("%s, %s: %s", run.name, cleaned.recipe.label, note)

    files = []
    for label, (name, frames) in chosen.items():
        about = {
            **result.metadata,
            "Notes": list(dict.fromkeys([*result.metadata["Notes"], *notes])),
            "Condition": name,
            "ConditionRule": _RULE,
            "ConditionFrames": np.flatnonzero(frames).tolist(),
        }
        for parcels in result.parcels:
            runs, kinds = [(result.means[parcels.label], frames)], cleaned.recipe.output.connectivity
            analyses = result.settings.analyses
            files += write_connectomes(
                result.names, parcels, runs, run.tr_s, kinds, analyses, about, None, condition=label
            )
    return files

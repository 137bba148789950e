"""A subject's runs as a call takes them, and warnings on what it finds and cannot use as it was meant."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.denoise import steps
from bidsapp.inputs.dataset import Dataset
from bidsapp.inputs.entities import as_name
from bidsapp.inputs.path_patterns import other_owner
from bidsapp.inputs.run import Run, Unusable
from bidsapp.inputs.run_groups import runs_by_task, task_entities
from bidsapp.inputs.run_selection import unmatched
from bidsapp.participant.settings import Settings
from bidsapp.spatial.atlases.catalogue import cache_folder
from bidsapp.spatial.transforms.templateflow import with_templateflow

log = logging.getLogger("boldwash")


def found_runs(dataset: Dataset, label: str, settings: Settings) -> list[Run | Unusable]:
    problems: list[str] = []
    found, cache = dataset.runs(label, notes=problems), cache_folder(settings.atlas_cache)
    found = [with_templateflow(run, cache) if isinstance(run, Run) else run for run in found]
    if runs := [run for run in found if isinstance(run, Run)]:
        lacking = unmatched(dataset.selection, [(run.entities, run.native_name) for run in runs])
        if lacking and len(runs) == len(found):
            problems.append(f"sub-{label} has no run with {', '.join(lacking)}, which the flags ask for.")
        problems += [*_apart(found, runs, settings), *_shared(dataset, runs, settings), *_borrowed(runs, settings)]
    for problem in dict.fromkeys(problems):
        log.warning("%s", problem)
    note = "The default atlas does not exist in this space, so the image is cleaned and not parcellated."
    note += " Name it with --atlas to have it carried by the run's transforms."
    return [
        replace(run, notes=(*run.notes, note))
        if isinstance(run, Run) and settings.atlases and not settings.for_run(run).atlases
        else run
        for run in found
    ]


def _apart(found: Sequence[Run | Unusable], runs: Sequence[Run], settings: Settings) -> Iterator[str]:
    """The runs that are missing from what is made of a whole task."""
    joins = settings.combine_runs or any(recipe.output.join_runs for recipe in settings.recipes)
    largest = {as_name(task_entities(group[0].entities)): group for group in sorted(runs_by_task(runs), key=len)}
    for run in found:
        group = largest.get(as_name(task_entities(run.entities)))
        if group and run not in group:
            uses = ["joined"] * joins + ["fitted"] * bool(settings.task.model_for(group[0]) and not group[0].joint)
            why = "it is refused" if isinstance(run, Unusable) else "its image has another format or space"
            if uses:
                yield f"{as_name(run.entities)} is not {' or '.join(uses)} with the other runs of its task, as {why}."


def _shared(dataset: Dataset, runs: Sequence[Run], settings: Settings) -> Iterator[str]:
    """Files with a row for each frame that would serve more than one run."""
    for recipe in settings.recipes:
        of_ica = (path for step in recipe.steps if isinstance(step, steps.Ica) for path in (step.mixing, step.labels))
        patterns = (*recipe.tables.values(), *of_ica, recipe.censor.keep_pattern)
        for path in (Path(pattern) for pattern in patterns if pattern and "{" not in pattern):
            served = [run for run in runs if path.is_file() and not other_owner(path, run)]
            is_anyones = f"sub-{runs[0].entities['sub']}" not in str(path)
            if len(served) > 1 or (served and is_anyones and len(dataset.subjects()) > 1):
                yield (
                    f"sub-{runs[0].entities['sub']}: {path.name} is used for several runs. "
                    "If each has its own, give a pattern such as {run_name}_physio.tsv."
                )


def _borrowed(runs: Sequence[Run], settings: Settings) -> Iterator[str]:
    """Another run's mask or another subject's atlas may be meant, so neither is refused."""
    masks = [Path(name) for recipe in settings.recipes for name in (recipe.smoothing.within, recipe.smoothing.limit_to)]
    atlases = [
        path for atlas in settings.atlases for part in atlas.parts for each in part.sources for path in each.paths
    ]
    for run in runs:
        for path in (*filter(Path.is_absolute, masks), *atlases):
            if (other := other_owner(path, run)) and (path in masks or other.startswith("sub-")):
                yield f"{run.name}: {path.name} is used, although it is named for {other}."

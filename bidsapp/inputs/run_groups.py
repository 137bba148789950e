"""The runs of one task, which are joined, fitted and exported together."""

from collections.abc import Mapping, Sequence

from bidsapp.inputs.entities import natural
from bidsapp.inputs.run import Run

_WITHIN_TASK = ("run", "dir")


def runs_by_task(runs: Sequence[Run]) -> list[list[Run]]:
    """Runs that differ only in ``run`` and ``dir``, and are in one space."""
    groups: dict[tuple[object, ...], list[Run]] = {}
    for run in runs:
        key = (*task_entities(run.entities).items(), run.bold.format, *run.bold.space.items())
        groups.setdefault(key, []).append(run)
    return list(groups.values())


def runs_by_model(runs: Sequence[Run]) -> list[list[Run]]:
    """The runs that are fitted together: those that their layout lists as one, and the others by task."""
    listed: dict[object, list[Run]] = {}
    for run in filter(is_listed, runs):
        listed.setdefault(run.joint, []).append(run)
    return [*listed.values(), *runs_by_task([run for run in runs if not is_listed(run)])]


def is_listed(run: Run) -> bool:
    return bool(run.joint and run.joint.images)


def model_entities(runs: Sequence[Run]) -> dict[str, str]:
    """What names a model of these runs."""
    joint = runs[0].joint
    return task_entities(runs[0].entities) | {"task": joint.label} if joint and joint.images else joined_entities(runs)


def run_order(entities: Mapping[str, str]) -> list[list[tuple[str, int]]]:
    """By run number before phase direction: HCP's REST1_LR, REST1_RL, REST2_LR, REST2_RL.

    Exports sort by this too, as their masks are applied to the joined series.
    """
    others = "_".join(task_entities(entities).values())
    return [natural(text) for text in (others, entities.get("run", ""), entities.get("dir", ""))]


def task_entities(entities: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in entities.items() if key not in _WITHIN_TASK}


def joined_entities(runs: Sequence[Run]) -> dict[str, str]:
    """The entities that runs share. If those are all of one of several runs', ``acq-joined`` tells the two apart."""
    shared = task_entities(runs[0].entities)
    if len(runs) == 1 or all(dict(run.entities) != shared for run in runs):
        return shared
    first: dict[str, str] = {key: shared[key] for key in ("sub", "ses", "task") if key in shared}
    rest = {key: value for key, value in shared.items() if key != "acq"}
    return {**first, "acq": shared.get("acq", "") + "joined", **rest}

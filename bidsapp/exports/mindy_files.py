"""MINDy's struct ``X``: all the runs of a subject on one atlas."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bidsapp.exports.matlab import Structs
from bidsapp.exports.parts import Part

REST = "Rest"
_PAIRS = ("ACCUMBENS", "AMYGDALA", "CAUDATE", "HIPPOCAMPUS", "PALLIDUM", "PUTAMEN", "THALAMUS", "CEREBELLUM")
_SIDED = [f"{name}_{side}" for name in (*_PAIRS, "DIENCEPHALON_VENTRAL") for side in ("LEFT", "RIGHT")]
#: The last 19 rows of ``Dat``. CIFTI files have the cerebellum and the diencephalon earlier.
STRUCTURES = (*_SIDED[:4], "BRAIN_STEM", *_SIDED[4:])
REGRESSORS = ("MV", "CompCor", "GSR")
_EMPTY = np.empty((0, 0))

#: What is known of a run, and what of it on one atlas.
RunParts = tuple[Part, Part]


def file_name(subject: str, atlas: str, n_parcels: int) -> Path:
    """The name gives only the hundreds of parcels, so each family of atlases has a folder of its own."""
    family = re.sub(rf"(?<!\d){n_parcels}(?!\d)", "", atlas, count=1) if n_parcels % 100 == 0 else atlas
    return Path(family or atlas, f"sub{subject}Y{n_parcels // 100:02d}_All.mat")


def by_task(runs: Sequence[RunParts]) -> dict[str, list[RunParts]]:
    """Rest first, even if there is none, then the tasks by name."""
    names = dict.fromkeys([REST, *sorted(run.facts["task"] for run, _ in runs)])
    return {name: [parts for parts in runs if parts[0].facts["task"] == name] for name in names}


def struct_x(tasks: Mapping[str, Sequence[RunParts]]) -> dict[str, object]:
    groups = [[run for run, _ in parts] for parts in tasks.values()]
    on_atlas = [[atlas.arrays for _, atlas in parts] for parts in tasks.values()]
    rest_numbers = {run.facts["name"]: number for number, run in enumerate(groups[0], 1)}
    return {
        "TaskName": list(tasks),
        "Dat": [[arrays["Dat"] for arrays in group] for group in on_atlas],
        "regs": Structs(["run"], [{"run": Structs(REGRESSORS, [run.arrays for run in group])} for group in groups]),
        "RegW": [[{key: arrays[key] for key in arrays if key != "Dat"} for arrays in group] for group in on_atlas],
        "switches": [_switches(group) for group in groups],
        "EV": [_EMPTY, *([_events(run) for run in group] for group in groups[1:])],
        "QC": [_quality(group) for group in groups],
        "TaskMatch": [[rest_numbers.get(run.facts["rest_run"], np.nan) for run in group] for group in groups[1:]],
    }


def _switches(runs: Sequence[Part]) -> dict[str, object]:
    """One value for each setting, or one for each run where they differ, as TRs may."""
    listed = {key: [run.facts["switches"][key] for run in runs] for run in runs[:1] for key in run.facts["switches"]}
    return {key: np.array(values if len(set(values)) > 1 else values[0], float) for key, values in listed.items()}


def _events(run: Part) -> dict[str, object]:
    return {name: np.array(rows, float).reshape(-1, 3) for name, rows in run.facts["events"].items()}


def _quality(runs: Sequence[Part]) -> dict[str, object]:
    return {
        "frames": np.array([(~run.arrays["tmask"]).sum() for run in runs], float),
        "excluded": np.array([run.facts["excluded"] for run in runs], bool),
        "run": Structs(("tmask", "FD", "DV", "DVcut"), [run.arrays for run in runs]),
    }

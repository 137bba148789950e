"""Applying the command line's filters to outputs, and listing what the input holds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError, NothingSelectedError, did_you_mean
from bidsapp.group import survey
from bidsapp.group.options import Options
from bidsapp.inputs.acquisition import parse_space
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.entities import DERIVED_KEYS, SPACE_KEYS, is_folder, only_label
from bidsapp.inputs.layouts.detection import subject_folders
from bidsapp.inputs.run import Selection
from bidsapp.inputs.run_selection import Wanted, read_filter_file
from bidsapp.store.names import parse_entities

logger = logging.getLogger("boldwash")

_NOT_IN_OUTPUT_NAMES = (DERIVED_KEYS - set(SPACE_KEYS)) | {"suffix", "extension", "datatype"}


def output_filter(selection: Selection) -> survey.Wanted:
    query = read_filter_file(selection.filter_file) if selection.filter_file else {}
    flags = {**selection.entities, "ses": selection.sessions}
    tests = [(key, wanted) for key, wanted in query.items() if key not in _NOT_IN_OUTPUT_NAMES]
    tests += [(key, Wanted(labels, absent=True)) for key, labels in flags.items() if labels]
    if selection.space:
        tests += [(key, Wanted((label,))) for key, label in parse_space(selection.space).items()]
    tasks = Wanted(selection.tasks, any_label=not selection.tasks)

    def wanted(source: Mapping[str, str], space: Mapping[str, str]) -> bool:
        labels = {**source, **space}
        if "+" in labels.get("space", ""):
            labels["space"], _, labels["cohort"] = labels["space"].partition("+")
        task, run, direction = (source.get(key, "") for key in ("task", "run", "dir"))
        # HCP's users know a run as REST1 or rfMRI_REST1_LR.
        spellings = (task, task + run, *(f"{kind}fMRI_{task}{run}_{direction}" for kind in "rt"))
        return (
            all(test.allows(key, labels.get(key)) for key, test in tests)
            and any(tasks.allows("task", spelling) for spelling in spellings)
            and selection.file_format in ("auto", *_formats(space))
        )

    return wanted


def _formats(space: Mapping[str, str]) -> tuple[str, ...]:
    """The formats of image that a table of this space may have come from."""
    if not space:
        return ("cifti", "gifti", "nifti")
    if space.get("den") in ("91k", "170k"):
        return ("cifti",)
    return ("cifti", "gifti") if space.get("space", "").startswith("fs") else ("nifti",)


def input_runs(input_dir: Path, selection: Selection) -> dict[str, list[Mapping[str, str]]]:
    """The entities of each subject's selected runs, from file names alone. The images need not be there any more."""
    if not is_folder(input_dir):
        raise MissingInputError(
            "The input folder does not exist", "Check the path, and a container's mounts.", input_dir
        )
    try:
        dataset = open_dataset(input_dir, replace(selection, participants=()))
        subjects = chosen_subjects(dataset.subjects(), selection)
        return {only_label(key): [run.entities for run in dataset.runs(key, read_headers=False)] for key in subjects}
    except BoldwashError as error:
        logger.debug("The runs of the input cannot be listed: %s", error)
    names = (folder.name for folder in subject_folders(input_dir))
    return {only_label(name[4:]): [] for name in names if name.startswith("sub-")}


def _label(text: str) -> str:
    return only_label(text.strip().removeprefix("sub-"))


def chosen_subjects(subjects: Sequence[str], selection: Selection) -> list[str]:
    labels = {_label(label) for label in selection.participants}
    return [subject for subject in subjects if not labels or _label(subject) in labels]


def check_participants(subjects: Sequence[str], selection: Selection) -> None:
    if unknown := sorted({_label(label) for label in selection.participants} - set(subjects)):
        raise NothingSelectedError(f"There is no participant {', '.join(unknown)}", did_you_mean(unknown[0], subjects))


def _labels_of(specs: Sequence[str], present: set[str], what: str) -> set[str]:
    """The labels in the output that names or files on the command line stand for."""
    by_lower, labels = {label.lower(): label for label in sorted(present)}, set()
    for spec in specs:
        label = spec if spec in present else by_lower.get(only_label(spec).lower()) or _resolve(spec, what)
        if label not in present:
            cause = f"The output holds nothing of {what} '{spec}' for the selected runs"
            raise NothingSelectedError(cause, did_you_mean(spec, sorted(present)) if present else "")
        labels.add(label)
    return labels or present


def _resolve(spec: str, what: str) -> str:
    from bidsapp.recipes.loading import load_recipe
    from bidsapp.spatial.atlases.atlas import find_atlas

    try:
        return find_atlas(spec, None).label if what == "atlas" else load_recipe(spec).label
    except BoldwashError:
        return ""


def _check_settings(found: survey.Survey, recipes: set[str]) -> None:
    for (recipe, task, _), subjects in found.settings.items():
        if recipe in recipes and len(subjects) > 1:
            examples = " and ".join(f"sub-{subject}" for subject in dict.fromkeys(subjects.values()))
            raise DataError(
                f"The task-{task} results of recipe {recipe} were made with different settings, as in {examples}",
                "Run the participant level again for all subjects, or choose other recipes with --recipe.",
            )


def keep_asked(found: survey.Survey, options: Options) -> None:
    """Narrow a survey to the recipes and atlases that were asked for, each of which must mean one thing."""
    maps = {path: parse_entities(path.name) for path in found.statmaps}
    recipes = {entry.recipe for entry in found.entries} | {entities["desc"] for entities in maps.values()}
    recipes = _labels_of(options.recipes, recipes, "recipe") | {""}
    _check_settings(found, recipes)
    found.entries = [entry for entry in found.entries if entry.recipe in recipes]
    maps = {path: entities for path, entities in maps.items() if entities["desc"] in recipes}
    atlases = {atlas for entry in found.entries for atlas in entry.relmats} | {
        names["atlas"] for names in maps.values()
    }
    atlases = _labels_of(options.atlases, atlases, "atlas")
    found.statmaps = [path for path, entities in maps.items() if entities["atlas"] in atlases]
    for entry in found.entries:
        entry.relmats = {atlas: path for atlas, path in entry.relmats.items() if atlas in atlases}
    if options.recipes:
        # A space in which none of these recipes was run has nothing missing from it.
        run = {(entry.task, entry.space) for entry in found.entries if entry.status != "missing"}
        found.entries = [entry for entry in found.entries if (entry.task, entry.space) in run]
        found.refused_models = [record for record in found.refused_models if record.recipe in recipes]

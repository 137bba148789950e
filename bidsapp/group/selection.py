"""Applying the command line's filters to outputs, and listing what the input holds."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError, NothingSelectedError, did_you_mean
from bidsapp.group import survey
from bidsapp.group.options import Options
from bidsapp.group.own_parcels import keep_usual_parcels
from bidsapp.inputs.acquisition import parse_space
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.entities import DERIVED_KEYS, SPACE_KEYS, is_folder, only_label
from bidsapp.inputs.layouts.detection import subject_folders
from bidsapp.inputs.run import Selection
from bidsapp.inputs.run_selection import Wanted, read_filter_file
from bidsapp.store.atlases import copied_version
from bidsapp.store.names import atlas_file

logger = logging.getLogger("boldwash")

#: Parts of a method in which those that differ from most are left out: here, and where task maps are pooled.
_SETTLED_ELSEWHERE = {"image", "model", "list of contrasts"}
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


def labels_of(specs: Sequence[str], present: set[str], what: str) -> set[str]:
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


def _keep_usual_images(found: survey.Survey) -> None:
    """A download often lacks a variant for a few subjects. Those are left out, rather than stop the whole call."""
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for entry in (entry for entry in found.entries if entry.image):
        counts[entry.task, entry.recipe][entry.image] += 1
    of_runs = set(counts)
    for fit in found.fits:  # a model of listed runs may be named for no run's task
        if (key := (fit.names.source.get("task", "none"), fit.names.recipe)) not in of_runs:
            counts[key][fit.method.get("image", "")] += 1
    usual = {key: count.most_common(1)[0][0] for key, count in counts.items()}
    reason = "it is of another image variant ({}) than most ({})".format
    for entry in found.entries:
        if entry.image not in ("", usual.get((entry.task, entry.recipe))):
            found.leave_out(entry, reason(entry.image, usual[entry.task, entry.recipe]))
    for fit in list(found.fits):
        own = fit.method.get("image")
        if own and own != (most := usual.get((fit.names.source.get("task", "none"), fit.names.recipe), own)):
            found.left_out.append((f"{fit.names.run_name}, {fit.names.recipe}, glm", reason(own, most)))
            found.fits.remove(fit)


def _check_methods(found: survey.Survey) -> None:
    """Results are pooled under a recipe only if they were made alike, and an atlas is one for all recipes."""
    methods = [(each.source, each.space, each.recipe, one) for each in found.entries for one in each.methods.values()]
    methods += [(fit.names.source, tuple(fit.names.space.items()), fit.names.recipe, fit.method) for fit in found.fits]
    first: dict[object, tuple[str, str]] = {}
    for source, space, recipe, method in methods:
        task, where = source.get("task", "none"), f"sub-{source['sub']} under {recipe}"
        for part in sorted(method.keys() - _SETTLED_ELSEWHERE):
            among = (task, space, part, "" if part.startswith("atlas ") else recipe)
            value, other = first.setdefault(among, (method[part], where))
            if value != method[part]:
                raise DataError(
                    f"The task-{task} results were made with different settings: "
                    f"{part} differs between {other} and {where}",
                    "Run the participant level again for all subjects, or choose others with --recipe or --atlas.",
                )


def check_atlas_copies(found: survey.Survey, root: Path) -> None:
    """Networks and centres are read from an atlas's copy, which is that of the latest participant call."""
    methods = ((entry.space, *pair) for entry in found.entries for pair in entry.methods.items())
    used = {(space, atlas, method.get(f"atlas {atlas}")) for space, atlas, method in methods}
    for space, atlas, version in used:
        if version and copied_version(root, dict(space), atlas) not in (None, version):
            logger.warning(
                "%s, which gives networks and distances, is of another version of the atlas than these results. "
                "Repeat the participant call of one of these subjects, which writes it again, and then this one.",
                atlas_file(root, dict(space), atlas, ".tsv").name,
            )


def keep_asked(found: survey.Survey, options: Options) -> None:
    """Narrow a survey to the recipes and atlases that were asked for, each of which must mean one thing."""
    recipes = {entry.recipe for entry in found.entries} | {fit.names.recipe for fit in found.fits}
    recipes = labels_of(options.recipes, recipes, "recipe") | {""}
    found.entries = [entry for entry in found.entries if entry.recipe in recipes]
    found.fits = [fit for fit in found.fits if fit.names.recipe in recipes]
    atlases = {atlas for entry in found.entries for atlas in entry.relmats} | {fit.atlas for fit in found.fits}
    atlases = labels_of(options.atlases, atlases, "atlas")
    found.fits = [fit for fit in found.fits if fit.atlas in atlases]
    for entry in found.entries:
        entry.relmats = {atlas: path for atlas, path in entry.relmats.items() if atlas in atlases}
        entry.methods = {atlas: method for atlas, method in entry.methods.items() if atlas in ("", *atlases)}
    _keep_usual_images(found)
    _check_methods(found)
    keep_usual_parcels(found)
    if options.recipes:
        # A space in which none of these recipes was run has nothing missing from it.
        run = {(entry.task, entry.space) for entry in found.entries if entry.status != "missing"}
        found.entries = [entry for entry in found.entries if (entry.task, entry.space) in run]
        found.refused_models = [record for record in found.refused_models if record.recipe in recipes]

"""Which layout a folder has, where its subjects are, and what to say of a folder that is neither."""

from collections.abc import Iterable
from pathlib import Path

from bidsapp.errors import InvalidDatasetError
from bidsapp.inputs.entities import is_folder, list_folder
from bidsapp.inputs.layouts.fmriprep import FmriprepReader
from bidsapp.inputs.layouts.hcp import results_folders
from bidsapp.inputs.layouts.hcp_names import subject_entities

LAYOUTS = {"fmriprep": "fMRIPrep", "hcp": "HCP"}
_NOT_SUBJECTS = ("sourcedata", "derivatives", "code", "logs")
_MOST_VISITS = 9
_MOST_FOLDERS_SEARCHED = 200
_NEEDED = (
    "Give the folder that holds fMRIPrep's sub-* folders (with func/*_desc-preproc_bold.nii.gz, "
    "*_bold.dtseries.nii or *_bold.func.gii), or HCP's subject folders (with MNINonLinear/Results)."
)


def named_folders(root: Path, label: str) -> list[Path]:
    """The folders that a participant label can mean, found without listing ``root``."""
    label = label.removeprefix("sub-")
    if not label or "/" in label or label.startswith(".") or "\0" in label:
        return []
    names = [f"sub-{label}", label, *(f"{label}_V{visit}_MR" for visit in range(1, _MOST_VISITS + 1))]
    return [root / name for name in names if is_folder(root / name)]


def subject_folders(root: Path, layout: str | None = None) -> Iterable[Path]:
    """Every subject's folder, lazily."""
    for name in list_folder(root):
        folder = root / name
        if name.startswith("sub-"):
            if is_folder(folder):
                yield folder
        elif layout != "fmriprep" and name not in _NOT_SUBJECTS and any(results_folders(folder)):
            yield folder


def subject_label(folder: Path, layout: str) -> str:
    return subject_entities(folder.name)["sub"] if layout == "hcp" else folder.name.removeprefix("sub-")


def detect_layout(root: Path, folders: Iterable[Path], wanted: str | None) -> str:
    """The layout of the first of ``folders`` that has runs."""
    first = other = None
    for folder in folders:
        first = first or folder
        for layout in LAYOUTS:
            if _has_runs(folder, layout):
                if wanted in (None, layout):
                    return layout
                other = layout
    if other and wanted:
        cause = f"This folder has {LAYOUTS[other]}'s layout, not {LAYOUTS[wanted]}'s"
        raise InvalidDatasetError(cause, "Leave out --input-type.", root)
    raise _diagnosis(root, first)


def _has_runs(folder: Path, layout: str) -> bool:
    if layout == "hcp":
        return any(results_folders(folder))
    if not folder.name.startswith("sub-"):
        return False
    return bool(FmriprepReader(folder.parent, folder.name.removeprefix("sub-")).acquisitions())


def _diagnosis(root: Path, subject: Path | None) -> InvalidDatasetError:
    nested = _nested_datasets(root)
    remedy = f"Give {' or '.join(map(str, nested))} instead." if nested else _NEEDED
    if subject is not None:
        files = FmriprepReader(root, subject.name.removeprefix("sub-")).func
        if any(file.suffix == "bold" and file.is_volume for file in files):
            cause = "This is a raw BIDS dataset, and preprocessed images are needed"
            remedy = remedy if nested else "Run fMRIPrep on it first, and give fMRIPrep's output folder."
        elif any(file.suffix in ("boldref", "xfm") or file.desc == "confounds" for file in files):
            cause = f"{subject.name} has fMRIPrep's transforms or confounds but no preprocessed BOLD image"
            remedy = "That is what --level minimal or resampling writes. Run fMRIPrep with --level full."
        else:
            cause = f"{subject.name} holds no preprocessed BOLD image"
        return InvalidDatasetError(cause, remedy, root)
    for folder in (root, *root.parents[:4]):
        if any(_has_runs(folder, layout) for layout in LAYOUTS) and (folder == root or not nested):
            remedy = f"Give {folder.parent}, with --participant-label {folder.name.removeprefix('sub-')}."
            return InvalidDatasetError("This is one subject's folder, or part of it", remedy, root)
    names = list_folder(root)
    held = f"it holds {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}" if names else "it is empty"
    return InvalidDatasetError(f"There are no fMRIPrep or HCP subjects directly in this folder; {held}", remedy, root)


def _nested_datasets(root: Path) -> list[Path]:
    """Derivatives one or two levels down, such as ``derivatives/fmriprep``."""
    parents = [root / name for name in list_folder(root) if not name.startswith("sub-")]
    parents += [root / "derivatives" / name for name in list_folder(root / "derivatives")]
    found = []
    for parent in parents[:_MOST_FOLDERS_SEARCHED]:
        subject = next(iter(subject_folders(parent)), None)
        if subject is not None and any(_has_runs(subject, layout) for layout in LAYOUTS):
            found.append(parent)
    return found

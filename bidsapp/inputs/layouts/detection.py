"""Which layout a folder has, where its subjects are, and what to say of a folder that has none."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from bidsapp.errors import DataError, InvalidDatasetError
from bidsapp.inputs.entities import is_folder, list_folder
from bidsapp.inputs.layouts.loaded import READERS
from bidsapp.inputs.layouts.registry import OR_ELSE
from bidsapp.inputs.packages import packaged_folder, packages_of
from bidsapp.inputs.sidecars import read_sidecar

#: Each layout's title, by its name.
LAYOUTS = {name: reader.title for name, reader in READERS.items()}
_NOT_SUBJECTS = ("sourcedata", "derivatives", "code", "logs")
_MOST_FOLDERS_SEARCHED = 200
#: Other programs whose folders are read as fMRIPrep's are, by the letters of their names.
_LIKE_FMRIPREP = {"xcpd": "XCP-D", "nibabies": "NiBabies", "boldwash": "boldwash"}


def layout_title(root: Path, layout: str) -> str:
    """What the folder's owner would call it."""
    with contextlib.suppress(DataError, LookupError, TypeError, AttributeError):
        if LAYOUTS[layout] == LAYOUTS["fmriprep"]:
            program = read_sidecar(root / "dataset_description.json")["GeneratedBy"][0]["Name"]
            return _LIKE_FMRIPREP["".join(filter(str.isalpha, program.lower()))]
    return LAYOUTS[layout]


def named_folders(root: Path, label: str) -> list[Path]:
    """The folders that a participant label can mean, found without listing ``root`` unless they are in zips."""
    label = label.removeprefix("sub-")
    if not label or "/" in label or label.startswith(".") or "\0" in label:
        return []
    names = dict.fromkeys(name for reader in READERS.values() for name in reader.folder_names(label))
    folders = [root / name for name in names]
    return list(filter(is_folder, folders)) or list(filter(packages_of, folders))


def subject_folders(root: Path, layout: str | None = None) -> Iterable[Path]:
    """Every subject's folder, lazily."""
    holds_runs = READERS[layout].has_runs if layout else has_runs
    for name in dict.fromkeys(packaged_folder(name) or name for name in list_folder(root)):
        if name.startswith("sub-"):
            if is_folder(root / name):
                yield root / name
        elif name not in _NOT_SUBJECTS and holds_runs(root / name):
            yield root / name


def detect_layout(root: Path, folders: Iterable[Path], wanted: str | None) -> str:
    """The layout of the first of ``folders`` that has runs."""
    first = other = None
    for folder in folders:
        first = first or folder
        for layout, reader in READERS.items():
            if reader.has_runs(folder):
                if wanted in (None, layout):
                    return layout
                other = other or layout
    if other and other == OR_ELSE.get(wanted or ""):
        return other
    if other and wanted:
        cause = f"This folder has {LAYOUTS[other]}'s layout, not {LAYOUTS[wanted]}'s"
        raise InvalidDatasetError(cause, "Leave out --input-type.", root)
    raise _diagnosis(root, first)


def has_runs(folder: Path) -> bool:
    """Whether this is the folder of a subject with runs, in any layout."""
    return any(reader.has_runs(folder) for reader in READERS.values())


def _diagnosis(root: Path, subject: Path | None) -> InvalidDatasetError:
    nested = _nested_datasets(root)
    instead = f"Give {' or '.join(map(str, nested))} instead." if nested else ""
    remedy = instead or f"Give the folder that holds {', or '.join(each.looks_like for each in READERS.values())}."
    if subject is not None:
        known = filter(None, (reader.why_no_runs(subject, instead) for reader in READERS.values()))
        cause, remedy = next(known, (f"{subject.name} holds no preprocessed BOLD image", remedy))
        return InvalidDatasetError(cause, remedy, root)
    for folder in (root, *root.parents[:4]):
        is_above = folder != root and not nested and any(each.is_subject_above(folder) for each in READERS.values())
        if is_above or (folder == root and has_runs(root)):
            remedy = f"Give {folder.parent}, with --participant-label {folder.name.removeprefix('sub-')}."
            return InvalidDatasetError("This is one subject's folder, or part of it", remedy, root)
    names = list_folder(root)
    held = f"it holds {', '.join(names[:8])}{', ...' if len(names) > 8 else ''}" if names else "it is empty"
    cause = f"There are no {' or '.join(LAYOUTS.values())} subjects directly in this folder; {held}"
    return InvalidDatasetError(cause, remedy, root)


def _nested_datasets(root: Path) -> list[Path]:
    """Derivatives one or two levels down, such as ``derivatives/fmriprep``."""
    parents = [root / name for name in list_folder(root) if not name.startswith("sub-")]
    parents += [root / "derivatives" / name for name in list_folder(root / "derivatives")]
    found = []
    for parent in parents[:_MOST_FOLDERS_SEARCHED]:
        subject = next(iter(subject_folders(parent)), None)
        if subject is not None and has_runs(subject):
            found.append(parent)
    return found

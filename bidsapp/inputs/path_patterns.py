"""Path patterns, by which each run finds its own file, and the one rule for whose a file is."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean
from bidsapp.inputs.entities import is_folder, list_folder, only_label, parse_name, run_key, split_entities
from bidsapp.inputs.packages import packages_of, unzipped
from bidsapp.inputs.run import Run
from bidsapp.inputs.table_queries import QUERY, queried_table

#: Entities that name an acquisition, whether or not a given run has them.
RUN_KEYS = ("sub", "ses", "task", "acq", "dir", "run")
CONDITION = "{condition}"
_FIELD = re.compile(r"\{(\w+)\}")


def _fields(run: Run) -> dict[str, str]:
    names = {"run_name": run.name, "native_name": run.native_name, "name": run.native_name or run.name}
    long = {long: run.entities[key] for long, key in (("subject", "sub"), ("session", "ses")) if key in run.entities}
    subject, above = run.entities.get("sub", ""), run.bold.paths[0].parent.parts
    folders = (name for name in reversed(above) if only_label(name.removeprefix("sub-")) == subject)
    names["subject_folder"] = next(folders, f"sub-{subject}")
    names["run_id"] = run.native_name or re.sub(r"^sub-[^_]+_(ses-[^_]+_)?", "", run.name)
    return {**run.entities, **long, "input": str(run.root), **names}


def fill_pattern(pattern: str, run: Run) -> Path:
    """``{name}`` is the run's name in its own layout, such as ``tfMRI_WM_LR``. ``{condition}`` is left as it is."""
    fields = _fields(run) | {"condition": CONDITION}
    if unknown := next((name for name in _FIELD.findall(pattern) if name not in fields), None):
        raise UsageError(f"{run.name} has no {{{unknown}}} to put in this path", did_you_mean(unknown, fields), pattern)
    return Path(_FIELD.sub(lambda found: fields[found[1]], pattern))


def path_for(pattern: str, run: Run) -> Path:
    """A recipe's file for a run. A folder is searched for the one table whose entities are exactly the run's."""
    fields = _fields(run)
    path = Path(_FIELD.sub(lambda match: fields.get(match[1], match[0]), pattern))
    if path.name.startswith(QUERY):
        path = queried_table(path, run)
    elif path.is_dir():
        subject = f"sub-{run.entities['sub']}"
        nearby = [*path.glob(f"{subject}_*.tsv"), *(path / subject).rglob(f"{subject}_*.tsv")]
        found = sorted(file for file in nearby if _is_named_for(file, run))
        if len(found) > 1:
            raise DataError(f"{found[0].name} and {found[1].name} both fit {run.name}", "Give a path pattern.", path)
        if not found:
            raise MissingInputError(f"no table here is named {run.name}_*.tsv", "Add one, or leave the run out.", path)
        path = found[0]
    elif not path.exists():
        remedy = f"Supply it, or correct the pattern, whose fields may be {', '.join(f'{{{key}}}' for key in fields)}."
        raise MissingInputError(f"the recipe needs this file for {run.name}, and it does not exist", remedy, path)
    return own_file(path, run)


def own_file(path: Path, run: Run) -> Path:
    """``path``, unless it is another run's."""
    if other := other_owner(path, run):
        remedy = (
            "Give a pattern such as {run_name}_physio.tsv, select that run alone, or rename the file or its folder."
        )
        raise DataError(f"this file is named for {other}, and the run is {run.name}", remedy, path)
    return path


def other_owner(path: Path, run: Run) -> str:
    """What in a file's name or folders says that it is not this run's, such as ``sub-02``. Empty if nothing does.

    An entity that the run lacks counts in the name, and not in a folder. One that the path lacks never does.
    """
    if is_folder(path):
        path /= "any"
    named = split_entities(path.name.partition(".")[0])[0].items()
    folders = _own_folders(path, run)
    claims = [*_claims(folders, run), *((key, label) for key, label in named if key in (*RUN_KEYS, *run.entities))]
    for key, label in claims:
        is_asked = key in run.entities or (key, label) in named
        if is_asked and "{" not in label and not _is_own(key, label, run):
            return f"{key}-{label}"
    return next(_native_others([*folders, path.name], run), "")


def _own_folders(path: Path, run: Run) -> list[str]:
    """The folders above a file that are not above the dataset too."""
    folder = Path(os.path.normpath(unzipped(path.absolute()))).parent
    return list(folder.parts[len(Path(os.path.commonpath([folder, run.root.absolute()])).parts) :])


def _claims(folders: list[str], run: Run) -> Iterator[tuple[str, str]]:
    """A folder may be called task-fmri, run-2024 or sub-study and mean no run, so its label must look like one's."""
    within_subject = False
    for name in folders:
        entities = split_entities(name.partition(".")[0])[0]
        subject = entities.get("sub", "")
        within_subject |= bool(re.search(r"\d", subject)) or is_folder(run.root / f"sub-{subject}")
        for key, label in entities.items():
            if key in RUN_KEYS and label.isalnum():
                is_used = (f"_{key}-{label}_" in other for other in list_folder(run.bold.paths[0].parent))
                if within_subject or re.fullmatch(r"\d{1,3}", label) or any(is_used):
                    yield key, label


def _is_own(key: str, label: str, run: Run) -> bool:
    """fMRIPrep 20.2 writes run-1 for the raw dataset's run-01. But sub-1 may be another person than sub-01."""
    own = run.entities.get(key)
    if label == own or own is None:
        return label == own
    if key == "sub" and is_folder(run.root / f"sub-{label}"):
        return False
    return label.lower() == own.lower() or (label.isdecimal() and own.isdecimal() and int(label) == int(own))


def _native_others(parts: list[str], run: Run) -> Iterator[str]:
    """Where a layout has names of its own: the parts that name another subject's folder, or another run's."""
    image = run.bold.paths[0]
    if not (run.native_name and image.parent.name == run.native_name and image.is_relative_to(run.root)):
        return
    _, below, *_ = unzipped(image).relative_to(run.root).parts
    runs = sorted(list_folder(image.parent.parent), key=len, reverse=True)
    for part in parts:
        word = part if is_folder(run.root / part) else re.split(r"[_.]", part)[0]
        is_own = word in image.parts or only_label(word.removeprefix("sub-")) == run.entities["sub"]
        if not is_own and (is_folder(run.root / word / below) or packages_of(run.root / word)):
            yield word
        named = next((name for name in runs if re.search(rf"(^|_){re.escape(name)}([_.]|$)", part)), run.native_name)
        if not run.native_name.startswith(named):
            yield named


def _is_named_for(file: Path, run: Run) -> bool:
    named = parse_name(file)
    return run_key(named.entities, ("desc",)) == run_key(run.entities) and "_" not in named.suffix

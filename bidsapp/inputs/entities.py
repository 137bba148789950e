"""BIDS file names: their entities, and how labels are compared and sorted."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.inputs.packages import is_packaged, packaged_names

SPACE_KEYS = ("space", "cohort", "res", "den")
#: Entities that tell the derivatives of one acquisition apart. Every other entity names the acquisition.
DERIVED_KEYS = frozenset({*SPACE_KEYS, "hemi", "desc", "label", "volspace"})
_NUMBERED_KEYS = frozenset({"run", "echo", "res", "cohort", "chunk", "flip", "inv"})

#: fMRIPrep up to 1.1: the last word of a name, and today's suffix and ``desc``.
_OLD_SUFFIXES = {
    "brainmask": ("mask", "brain"),
    "confounds": ("regressors", "confounds"),
    "MELODICmix": ("mixing", "MELODIC"),
    "probtissue": ("probseg", None),
}

RunKey = frozenset[tuple[str, str]]


@dataclass(frozen=True)
class BidsFile:
    path: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    @property
    def source(self) -> dict[str, str]:
        return {key: value for key, value in self.entities.items() if key not in DERIVED_KEYS}

    @property
    def space(self) -> dict[str, str]:
        return {key: self.entities[key] for key in SPACE_KEYS if key in self.entities}

    @property
    def desc(self) -> str | None:
        return self.entities.get("desc")

    @property
    def is_volume(self) -> bool:
        return self.extension in (".nii", ".nii.gz")


def parse_name(path: Path) -> BidsFile:
    """What a file's own name says (never a link's target), with the names of old fMRIPrep put in today's terms."""
    stem, dot, extension = path.name.partition(".")
    entities, words = split_entities(stem)
    if hemisphere := re.match(r"([LR])\.(?=func|surf)", extension):
        entities["hemi"], extension = hemisphere[1], extension[2:]
    if not words and extension == "func.gii":
        words = ["bold"]
    suffix = "_".join(words)
    if len(words) == 2 and words[0] in ("bold", "T1w"):
        if words[1] == "preproc":
            variant = entities.pop("variant", "")
            suffix, entities["desc"] = words[0], variant if "AROMA" in variant else "preproc"
        elif words[1] == "roi":
            suffix, entities["desc"] = "dseg", entities.pop("label", "")
        elif words[1] in _OLD_SUFFIXES:
            suffix, desc = _OLD_SUFFIXES[words[1]]
            entities.update({"desc": desc} if desc else {"label": entities.pop("class", "")})
        elif words[1] == "AROMAnoiseICs":
            suffix = words[1]
    if entities.get("space") == "cifti":
        del entities["space"]
    return BidsFile(path, entities, suffix, dot + extension)


def split_entities(stem: str) -> tuple[dict[str, str], list[str]]:
    """The ``key-value`` parts of a name in order, and its other words."""
    entities, words = {}, []
    for part in stem.split("_"):
        key, dash, value = part.partition("-")
        if dash:
            entities[key] = value
        else:
            words.append(part)
    return entities, words


def comparable(key: str, label: str) -> str:
    """A label in the form in which it is compared: run-01 is run-1."""
    return label.lstrip("0") or "0" if key in _NUMBERED_KEYS and label.isdigit() else label


def run_key(entities: Mapping[str, str], without: Collection[str] = ()) -> RunKey:
    """Equal only where the same entities are present, with the same labels."""
    return frozenset((key, comparable(key, label)) for key, label in entities.items() if key not in without)


def as_name(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{label}" for key, label in entities.items())


def only_label(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9+]", "", text)


def natural(text: str) -> list[tuple[str, int]]:
    """A sort key under which 2 comes before 10."""
    return [(letters, int(digits or -1)) for letters, digits in re.findall(r"([^0-9]*)([0-9]{0,18})", text)]


def list_folder(folder: Path) -> list[str]:
    """The names in a folder, naturally sorted, without dot-names. None of them is opened or examined."""
    try:
        names = packaged_names(folder) or os.listdir(folder)  # noqa: PTH208 (a Path for each name is slow)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise DataError(f"The folder cannot be read: {error.strerror}", "Check its permissions.", folder) from None
    return sorted((name for name in names if not name.startswith(".")), key=lambda name: (natural(name), name))


def is_there(path: Path) -> bool:
    """True also for a link whose target has not been fetched: it is reported when it is needed."""
    return os.path.lexists(path) or is_packaged(path)


def is_fetched(path: Path) -> bool:
    return os.path.exists(path) or is_packaged(path)  # noqa: PTH110 (Path.exists raises where permission is lacking)


def is_folder(path: Path) -> bool:
    return os.path.isdir(path) or is_packaged(path, as_folder=True)  # noqa: PTH112

"""The images that a layout offers for one acquisition, and the rule that picks one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError, NothingSelectedError, UsageError
from bidsapp.inputs.entities import SPACE_KEYS, as_name, comparable, is_fetched, natural
from bidsapp.inputs.run import Bold, Selection

FORMAT_NAMES = {"cifti": "CIFTI", "nifti": "NIfTI", "gifti": "GIFTI"}
ATLAS_VOLUME_SPACES = ("MNI152NLin6Asym", "MNI152NLin2009cAsym")
_ATLAS_SURFACE_SPACES = ("fsaverage5", "fsLR")
_OWN_SPACES = ("T1w", "T2w", "anat", "fsnative", "boldref", "func", "run", "sbref", "session", "subject", "")
_SCANNER_SPACE_NAMES = ("func", "run", "boldref", "sbref", "native", "orig")


@dataclass(frozen=True)
class Image:
    bold: Bold
    #: What a filter file can ask of the image besides its space: ``desc``, ``suffix`` and ``extension``.
    labels: Mapping[str, str] = field(default_factory=dict)
    #: HCP's variant, or fMRIPrep's ``desc`` where that is not the usual one.
    variant: str = ""
    #: 0 for an image that is only preprocessed; higher for each further cleaning.
    cleaning: int = 0
    #: Whether it is a finished result that is taken unasked, as its run has no other image.
    is_result: bool = False
    #: Of images that are cleaned alike, a layout may prefer some: lower is better.
    rank: int = 0

    def __str__(self) -> str:
        space = as_name(self.bold.space) or "no named space"
        return f"{FORMAT_NAMES[self.bold.format]} in {space}{f' ({self.variant})' if self.variant else ''}"


@dataclass(frozen=True)
class Acquisition:
    entities: Mapping[str, str]
    images: tuple[Image, ...]
    #: The folder that holds the images.
    folder: Path
    native_name: str = ""
    #: Why it is found and not processed, as in "it has no image". Empty for one that is processed.
    left_out: str = ""
    #: How to get a kind of image that it lacks.
    remedy: str = ""


def parse_space(text: str) -> dict[str, str]:
    """``MNI152NLin6Asym:res-2`` as fMRIPrep spells it, or ``space-MNI152NLin6Asym_res-2`` as its files do."""
    name, *modifiers = re.split(r"[:_]", text.strip().removeprefix("space-"))
    name, _, cohort = name.partition("+")
    wanted = {"space": name, **({"cohort": cohort} if cohort else {})}
    for modifier in modifiers:
        key, _, label = modifier.partition("-")
        key = {"resolution": "res", "density": "den"}.get(key, key)
        if key not in SPACE_KEYS[1:] or not label:
            raise UsageError(f"'{text}' is not a space", "Write it as in fMRIPrep, such as MNI152NLin6Asym:res-2.")
        wanted[key] = label
    if (wanted["space"], wanted.get("den")) == ("fsaverage", "10k"):
        return {"space": "fsaverage5"}
    return wanted


def choose_image(acquisition: Acquisition, selection: Selection) -> tuple[Image, str]:
    """The image to clean, and a sentence that says so."""
    images = [image for image in acquisition.images if _is_wanted(image, selection)]
    if not images:
        flags = {"--file-format": selection.file_format, "--space": selection.space}
        flags["--hcp-variant"] = selection.hcp_variant
        asked = " ".join(f"{flag} {value}" for flag, value in flags.items() if value not in (None, "auto"))
        remedy = "Ask for one of those, or leave the run out with --task-id or --bids-filter-file."
        raise NothingSelectedError(
            f"{as_name(acquisition.entities)} has no image for {asked}; it has {_listed(acquisition.images)}",
            f"{remedy} {acquisition.remedy}".strip(),
            acquisition.folder,
        )
    best, *rest = sorted(images, key=lambda image: (preference(image), not is_fetched(image.bold.paths[0])))
    if len(results := sorted({image.variant for image in images if image.is_result}, key=natural)) > 1:
        raise UsageError(
            f"{as_name(acquisition.entities)} was denoised in {len(results)} ways: {', '.join(results)}",
            f'Choose one with a --bids-filter-file that holds {{"bold": {{"desc": "{results[0]}"}}}}.',
            acquisition.folder,
        )
    for other in rest:
        names = [image.bold.paths[0].name.removesuffix(".gz") for image in (best, other)]
        if preference(other) == preference(best) and names[0] != names[1]:
            raise DataError(
                f"This and {other.bold.paths[0].name} both claim to be the same image",
                "Move the outdated one out of the dataset.",
                best.bold.paths[0],
            )
    others = [image for image in acquisition.images if str(image) != str(best)]
    return best, f"Image used: {best}." + (f" Also there: {_listed(others)}." if others else "")


def preference(image: Image) -> tuple[Any, ...]:
    """Lower is better: the least cleaned image, then one that the bundled atlases fit, then a standard space."""
    bold, name = image.bold, image.bold.space.get("space", "")
    if bold.format == "cifti":
        kind = 0 if name == "fsLR" and bold.space.get("den", "91k") in ("91k", "32k") else 2 if name == "fsLR" else 5
    elif name in _OWN_SPACES:
        kind = 7 if bold.format == "gifti" else 6 if name else 8
    elif bold.format == "nifti":
        kind = 1 if name in ATLAS_VOLUME_SPACES else 3
    else:
        kind = 4
    favourites = (*ATLAS_VOLUME_SPACES, *_ATLAS_SURFACE_SPACES)
    place = favourites.index(name) if name in favourites else len(favourites)
    res = comparable("res", bold.space.get("res", ""))
    # Without res-, a volume has the voxels that were acquired; 1 mm costs eight times the memory and adds nothing.
    return (
        image.cleaning,
        image.rank,
        kind,
        place,
        {"2": 0, "": 1, "1": 3}.get(res, 2),
        bold.space.get("den") not in ("91k", "32k"),
        natural(as_name(bold.space)),
        not image.variant.startswith("minimal"),
        image.variant.startswith("msmall"),
        natural(image.variant),
        "_hppd" in bold.paths[0].name,
    )


def _is_wanted(image: Image, selection: Selection) -> bool:
    if selection.file_format not in ("auto", image.bold.format):
        return False
    if selection.hcp_variant is not None:
        variant = selection.hcp_variant
        if selection.file_format == "nifti":  # MSMAll registers surfaces, so the volume is the same with it.
            variant = variant.removeprefix("msmall") or "minimal"
        if image.variant != variant:
            return False
    return selection.space is None or _in_space(image.bold, parse_space(selection.space))


def _in_space(bold: Bold, wanted: Mapping[str, str]) -> bool:
    name, _, cohort = bold.space.get("space", "").partition("+")
    if not name:
        return bold.format == "nifti" and wanted["space"] in _SCANNER_SPACE_NAMES
    found = {"res": "native", **bold.space, "space": name, **({"cohort": cohort} if cohort else {})}
    if wanted["space"] == "anat" and name in ("T1w", "T2w"):
        found["space"] = "anat"
    return all(
        comparable(key, found.get(key, "")).lower() == comparable(key, label).lower() for key, label in wanted.items()
    )


def _listed(images: Sequence[Image]) -> str:
    return ", ".join(dict.fromkeys(str(image) for image in sorted(images, key=preference)))

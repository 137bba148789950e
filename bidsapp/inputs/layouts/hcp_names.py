"""HCP's names for subjects, runs and images, in BIDS's terms."""

import re
from typing import NamedTuple

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.inputs.entities import DERIVED_KEYS, only_label, split_entities

_CLEANINGS = ("", "fix", "rclean", "tclean")
VARIANTS = ("minimal", "msmall", "fix", "msmallfix", "rclean", "msmallrclean", "tclean", "msmalltclean")
DIRECTIONS = ("LR", "RL", "AP", "PA")

_VISIT = re.compile(r"(.+)_(V\d+)_MR")
_IMAGE = re.compile(
    r"(?P<atlas>_Atlas(?:_MSMAll|_MSMSulc|_1\.6mm)*(?:_s(?P<smoothed>\d+))?)?"
    r"(?P<fix>(?:_hp\d+)?_clean(?P<rclean>_rclean)?(?P<tclean>_tclean)?)?"
    r"(?P<extension>\.dtseries\.nii|\.nii\.gz|\.nii)"
)


class ImageName(NamedTuple):
    extension: str
    variant: str
    cleaning: int
    fine_mesh: bool


def subject_entities(folder_name: str) -> dict[str, str]:
    """``HCD0001305_V1_MR`` is a visit of one person, so it becomes a session."""
    name = folder_name.removeprefix("sub-")
    if visit := _VISIT.fullmatch(name):
        return {"sub": only_label(visit[1]), "ses": visit[2]}
    return {"sub": only_label(name)}


def run_entities(name: str, *, numbered_tasks: bool = True) -> dict[str, str]:
    """``numbered_tasks``: the ABCD pipeline's ``task-rest01`` is run 01 of ``rest``."""
    entities, _ = split_entities(name)
    if "task" in entities:
        numbered = re.fullmatch(r"(.*\D)(\d\d)", entities["task"])
        if numbered and numbered_tasks and "run" not in entities:
            entities.update(task=numbered[1], run=numbered[2])
        return {key: label for key, label in entities.items() if key not in DERIVED_KEYS and key != "sub"}

    words = [word for word in re.split(r"[_\W]+", name) if word]
    if len(words) > 1 and words[0].lower() in ("rfmri", "tfmri", "fmri"):
        del words[0]
    directions = [word for word in words[1:] if word in DIRECTIONS]
    field = "7T" if "7T" in words[1:] else ""
    direction = directions[0] if len(directions) == 1 else ""
    task = only_label("".join(word for word in words if word not in (field, direction))).lower()
    numbered = re.fullmatch(r"(.*[a-z])(\d+)([a-z]?)", task)
    task, run, part = numbered.groups() if numbered else (task, "", "")
    found = {"task": task, "acq": field + part, "dir": direction, "run": run}
    return {key: label for key, label in found.items() if label}


def parse_image_name(run: str, name: str) -> ImageName | None:
    """None for what is not a BOLD series, such as a variance map (``_vn``) or a reference image."""
    match = _IMAGE.fullmatch(name, len(run)) if name.startswith(run) else None
    if match is None or bool(match["atlas"]) != (match["extension"] == ".dtseries.nii"):
        return None
    cleaning = 3 if match["tclean"] else 2 if match["rclean"] else 1 if match["fix"] else 0
    surface = match["atlas"] or ""
    variant = ("msmall" if "MSMAll" in surface else "") + _CLEANINGS[cleaning]
    if int(match["smoothed"] or 0):  # ciftify's _s0 is not smoothed.
        variant += f"s{int(match['smoothed'])}"
    return ImageName(match["extension"], variant or "minimal", cleaning, "1.6mm" in surface)


def parse_variant(text: str) -> str:
    """A variant's name, from that or from the way that HCP's file names spell it."""
    word = re.sub(r"[^a-z0-9]|atlas|hp\d+", "", text.lower())
    registration, cleaning = ("msmall" if "msmall" in word else ""), word.replace("msmall", "")
    spellings = {"clean": "fix", "icafix": "fix", "cleanrclean": "rclean", "cleanrcleantclean": "tclean"}
    spellings |= {"cleantclean": "tclean", "minimal": "", "s0": ""}
    variant = registration + spellings.get(cleaning, cleaning) or "minimal"
    if variant not in VARIANTS and not re.fullmatch(r"s\d+", variant):
        raise UsageError(f"'{text}' is not an HCP variant", did_you_mean(text, VARIANTS))
    return variant

"""An ICA's time courses and which of them are noise, as AROMA, FIX and tedana write them."""

import logging
import re
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.tables import parse_table, read_numbers
from bidsapp.limits import check_limit

log = logging.getLogger("boldwash")

_LIST = re.compile(r"\[?[0-9,;\s]*\]?")
_IS_NOISE = {"rejected": True, "noise": True, "accepted": False, "ignored": False, "signal": False}
_FORMS = "Give a list of noise components counted from 1 (AROMA, FIX), or tedana's table with a classification column."


def read_components(mixing: Path, labels: Path, n_frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The mixing matrix (frames x components), and for each component whether it is noise."""
    courses = read_numbers(mixing)
    check_limit("regressors", courses.shape[1], mixing)
    if len(courses) != n_frames:
        cause = f"The mixing matrix has {len(courses)} rows, but the image has {n_frames} frames"
        raise DataError(cause, "Use the matrix that was computed from this run, with a row for every frame.", mixing)
    if not np.isfinite(courses).all():
        raise DataError("The mixing matrix has missing values", "Restore the file.", mixing)
    return courses, _read_noise(labels, courses.shape[1])


def _read_noise(path: Path, n_components: int) -> np.ndarray:
    text = read_text(path).strip(" \n")  # a last tab stands for a blank cell
    # FIX's and Melview's files describe each component, then list the noise in brackets.
    last_line = text.rstrip().rpartition("\n")[2].strip()
    listed = last_line if last_line.startswith("[") else text
    if _LIST.fullmatch(listed):
        numbers = [int(digits[:18]) for digits in re.findall(r"[0-9]+", listed)]
        if wrong := [number for number in numbers if not 1 <= number <= n_components]:
            cause = f"Component {wrong[0]} is listed, but the mixing matrix has components 1 to {n_components}"
            raise DataError(cause, "Components count from 1. Check that both files come from one ICA.", path)
        if not numbers:  # AROMA writes an empty file when it finds no noise, and so does a failed copy.
            log.warning("%s lists no noise component, so none is removed.", path)
        return np.isin(np.arange(1, n_components + 1), numbers)

    table = parse_table(text, path, header=None, expect=("classification",))
    if table.find("classification") is None:
        raise DataError("The file does not say which components are noise", _FORMS, path)
    classes = [word.lower() for word in table.text("classification")]
    if len(classes) != n_components:
        cause = f"The table classifies {len(classes)} components, but the mixing matrix has {n_components}"
        raise DataError(cause, "Check that both files come from one ICA.", path)
    if unknown := sorted(set(classes) - _IS_NOISE.keys()):
        raise DataError(f"'{unknown[0]}' is not a classification", f"Use one of: {', '.join(_IS_NOISE)}.", path)
    noise = np.array([_IS_NOISE[word] for word in classes])
    if table.find("component") is None:
        return noise
    # The rows may have been sorted in a spreadsheet.
    order = [int("".join(re.findall(r"[0-9]", name))[:18] or -1) for name in table.text("component")]
    if sorted(order) not in (list(range(n_components)), list(range(1, n_components + 1))):
        raise DataError("The Component column does not number each component once", "Restore the file.", path)
    return noise[np.argsort(order)]

"""fMRIPrep's confounds table, of any version, under today's column names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from bidsapp.errors import DataError
from bidsapp.inputs.entities import is_there
from bidsapp.inputs.sidecars import read_sidecar
from bidsapp.inputs.text.decoding import read_text
from bidsapp.inputs.text.tables import parse_table
from bidsapp.limits import check_limit

_OLD_NAMES = {
    "x": "trans_x",
    "y": "trans_y",
    "z": "trans_z",
    "rotx": "rot_x",
    "roty": "rot_y",
    "rotz": "rot_z",
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "framewisedisplacement": "framewise_displacement",
    "stddvars": "std_dvars",
    "non-stddvars": "dvars",
    "vx-wisestddvars": "vx_wise_std_dvars",
}
_OLD_NUMBERED = {
    "acompcor": "a_comp_cor_",
    "tcompcor": "t_comp_cor_",
    "cosine_": "cosine",
    "nonsteadystateoutlier": "non_steady_state_outlier",
    "non_steady_state_outlier_": "non_steady_state_outlier",
    "motion_outlier_": "motion_outlier",
    "aromaaggrcomp": "aroma_motion_",
}
_MODERN = re.compile(
    r"((trans|rot)_[xyz]|csf|csf_wm|white_matter|global_signal|framewise_displacement|(std_)?dvars|rmsd)"
    r"(_derivative1)?(_power2)?|([acwt]_comp_cor_|edge_comp_|cosine|non_steady_state_outlier|motion_outlier)\d+"
)
_MASK_OF_PREFIX = {"a": "combined", "c": "csf", "w": "wm"}
#: Versions that gave no sidecar wrote this many components, all of the combined mask.
_COMPONENTS_BEFORE_SIDECARS = 6


@dataclass(frozen=True, eq=False)
class Confounds:
    path: Path
    #: In file order, with NaN for n/a. A cell that is not a number is NaN too, and matters only if it is used.
    columns: dict[str, np.ndarray]

    @cached_property
    def n_dummy(self) -> int:
        """How many frames at the start fMRIPrep marked as not yet in a steady state."""
        marks = [values > 0 for name, values in self.columns.items() if name.startswith("non_steady_state_outlier")]
        if not marks:
            return 0
        return int(np.argmin(np.append(np.any(marks, axis=0), False)))

    def compcor(self, mask: str) -> list[tuple[str, float | None]]:
        """The retained aCompCor columns of ``wm``, ``csf`` or ``combined`` in order, with the variance explained."""
        numbered = [
            (int(match[2]), name, _MASK_OF_PREFIX[match[1]])
            for name in self.columns
            if (match := re.fullmatch(r"([acw])_comp_cor_(\d+)", name))
        ]
        masks = [by_name for _, _, by_name in numbered]
        # From 1.4 to 20.2, a_comp_cor runs through three masks, and the sidecar alone tells them apart.
        is_mixed = set(masks) == {"combined"} and len(masks) > _COMPONENTS_BEFORE_SIDECARS
        found = []
        for _, name, by_name in sorted(numbered):
            entry = self._sidecar.get(name, {})
            if is_mixed and "Mask" not in entry:
                cause = f"Only the JSON sidecar can tell which mask {name} comes from, and it is missing or does not"
                raise DataError(cause, f"Restore {self.path.with_suffix('.json').name}.", self.path)
            if str(entry.get("Mask", by_name)).lower() == mask and entry.get("Retained", True):
                variance = entry.get("VarianceExplained")
                found.append((name, float(variance) if isinstance(variance, int | float) else None))
        return found

    @cached_property
    def _sidecar(self) -> Mapping[str, Mapping[str, Any]]:
        path = self.path.with_suffix(".json")
        content = read_sidecar(path) if is_there(path) else {}
        return {modern_name(name): entry for name, entry in content.items() if isinstance(entry, dict)}


def read_confounds(path: Path, n_frames: int) -> Confounds:
    text = read_text(path)
    names, values = _parse_as_written(text) or _parse_as_saved(text, path)
    check_limit("regressors", len(names), path)
    if values.shape[1] != n_frames:
        raise DataError(
            f"The confounds table has {values.shape[1]} rows, but the image has {n_frames} frames",
            "Use the table and the image from one fMRIPrep run, with no frames removed from either.",
            path,
        )
    values[np.isinf(values)] = np.nan
    columns: dict[str, np.ndarray] = {}
    for name, column in zip(map(modern_name, names), values, strict=True):
        if name in columns and not np.array_equal(columns[name], column, equal_nan=True):
            raise DataError(f"Two different columns are called '{name}'", "Rename or remove one.", path)
        columns[name] = column
    return Confounds(path, columns)


def modern_name(name: str) -> str:
    """Today's name for one of fMRIPrep's columns. Any other name is kept as it is."""
    lower = name.lower().replace(" ", "_")
    stem = lower.rstrip("0123456789")
    if stem != lower and stem in _OLD_NUMBERED:
        return _OLD_NUMBERED[stem] + lower[len(stem) :]
    return _OLD_NAMES.get(lower) or (lower if _MODERN.fullmatch(lower) else name)


def _parse_as_written(text: str) -> tuple[list[str], np.ndarray] | None:
    """The names and columns x rows of an untouched table, or None. As JSON it parses several times faster."""
    header, *lines = text.rstrip("\n").split("\n")
    names = header.split("\t")
    if not all(re.fullmatch(r"[A-Za-z][\w-]*", name) for name in names) or len(names) * len(lines) > len(text):
        return None
    values = np.empty((len(lines), len(names)))
    for index, line in enumerate(lines):
        data = line.encode()
        if b"/" in data:
            data = data.replace(b"n/a", b"null")
        if data.translate(None, b"0123456789.eE+-nul\t"):
            return None
        try:
            row = orjson.loads(b"[" + data.replace(b"\t", b",") + b"]")
        except orjson.JSONDecodeError:
            return None
        if len(row) != len(names):
            return None
        values[index] = row
    return names, np.ascontiguousarray(values.T)


def _parse_as_saved(text: str, path: Path) -> tuple[list[str], np.ndarray]:
    table = parse_table(text, path, expect=("trans_x", "rot_x", "RotX", "global_signal", "framewise_displacement"))
    check_limit("regressors", len(table.columns), path)
    return table.columns, np.array(
        [table.numbers_at(index, text_is_missing=True) for index in range(len(table.columns))]
    )

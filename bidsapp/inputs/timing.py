"""Which repetition time to believe."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.inputs.text.numbers import parse_number

#: Outside this range a TR is taken to be unset, or in the wrong units.
PLAUSIBLE_TR_S = (0.02, 20.0)
_GIVE_TR = "Give the TR in seconds with --tr, or as RepetitionTime in the image's JSON sidecar."


def is_plausible(tr_s: float | None) -> bool:
    return tr_s is not None and PLAUSIBLE_TR_S[0] <= tr_s <= PLAUSIBLE_TR_S[1]


def choose_tr(
    metadata: Mapping[str, Any], header_tr_s: float | None, flag_tr_s: float | None, path: Path
) -> tuple[float, list[str]]:
    """The TR from the sidecar, else from ``--tr``, else from the header; and notes on any that disagree."""
    if metadata.get("VolumeTiming") and "RepetitionTime" not in metadata:
        raise DataError("The frames are not evenly spaced in time (VolumeTiming)", "Leave this run out.", path)
    in_header = "no TR" if header_tr_s is None else f"{header_tr_s:g} s"
    sidecar_tr_s = sidecar_seconds(metadata, "RepetitionTime", path)
    if sidecar_tr_s is not None and is_plausible(sidecar_tr_s):
        if flag_tr_s is not None and differ(flag_tr_s, sidecar_tr_s):
            cause = f"--tr says {flag_tr_s:g} s, but the sidecar says {sidecar_tr_s:g} s"
            raise DataError(cause, "Drop --tr for this run, or correct the sidecar.", path)
        tr_s, source = sidecar_tr_s, "the sidecar"
    elif flag_tr_s is not None:
        tr_s, source = flag_tr_s, "--tr"
    elif sidecar_tr_s is not None:
        raise DataError(f"The sidecar's RepetitionTime of {sidecar_tr_s:g} is not a TR in seconds", _GIVE_TR, path)
    elif header_tr_s is not None and is_plausible(header_tr_s):
        return header_tr_s, []
    else:
        raise DataError(f"No sidecar gives the TR, and the header has {in_header}", _GIVE_TR, path)
    if header_tr_s is None and path.suffix == ".gii":
        return tr_s, []
    if header_tr_s is None or differ(header_tr_s, tr_s):
        return tr_s, [f"The TR of {tr_s:g} s from {source} was used; the header has {in_header}."]
    return tr_s, []


def differ(one_s: float, other_s: float) -> bool:
    return not math.isclose(one_s, other_s, rel_tol=1e-4)


def sidecar_seconds(metadata: Mapping[str, Any], key: str, path: Path) -> float | None:
    if metadata.get(key) is None:
        return None
    value = parse_number(str(metadata[key]))
    if value is None or not math.isfinite(value):
        raise DataError(f"The sidecar's {key} is {metadata[key]!r:.40}", "Write a number of seconds there.", path)
    return value

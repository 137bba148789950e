"""Which repetition time to believe, and when within it a frame was sampled."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.inputs.text.numbers import parse_number

#: Outside this range a TR is taken to be unset, or in the wrong units.
PLAUSIBLE_TR_S = (0.02, 20.0)
#: For multiband runs fMRIPrep writes one slice's time as DelayTime. That is no pause.
_SHORTEST_PAUSE_S = 0.15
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


def start_time(metadata: Mapping[str, Any], tr_s: float, path: Path) -> float | None:
    start_s = sidecar_seconds(metadata, "StartTime", path)
    if start_s is not None and abs(start_s) > max(20 * tr_s, 60):
        raise DataError(f"The sidecar's StartTime is {start_s:g}, for a TR of {tr_s:g} s", "Give it in seconds.", path)
    return start_s


def delay_time(metadata: Mapping[str, Any], tr_s: float, path: Path) -> float:
    """The pause of sparse sampling, in any of the ways in which BIDS states it; 0 if there is none."""
    delay_s = sidecar_seconds(metadata, "DelayTime", path)
    if delay_s is None:
        listed = metadata.get("SliceTiming")
        slices = sorted({time for time in listed if isinstance(time, int | float)}) if isinstance(listed, list) else []
        lengths = [metadata.get("FrameAcquisitionDuration"), metadata.get("AcquisitionDuration")]
        lengths += [slices[-1] + slices[1] - slices[0]] if len(slices) > 1 else []
        # Converters also write the length of the whole scan as AcquisitionDuration.
        delay_s = tr_s - next((s for s in lengths if isinstance(s, int | float) and 0 < s <= tr_s), tr_s)
    elif not -_SHORTEST_PAUSE_S < delay_s < tr_s:
        remedy = "Give the pause in seconds. RepetitionTime includes it."
        raise DataError(f"The sidecar's DelayTime of {delay_s:g} does not fit into a TR of {tr_s:g} s", remedy, path)
    return round(delay_s, 6) if delay_s > _SHORTEST_PAUSE_S else 0.0


def differ(one_s: float, other_s: float) -> bool:
    return not math.isclose(one_s, other_s, rel_tol=1e-4)


def sidecar_seconds(metadata: Mapping[str, Any], key: str, path: Path) -> float | None:
    if metadata.get(key) is None:
        return None
    value = parse_number(str(metadata[key]))
    if value is None or not math.isfinite(value):
        raise DataError(f"The sidecar's {key} is {metadata[key]!r:.40}", "Write a number of seconds there.", path)
    return value

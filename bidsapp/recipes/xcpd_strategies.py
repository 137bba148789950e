"""Those of XCP-D's strategies whose presets here do something else. Under one of its modes they are XCP-D's."""

import re
from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import UsageError
from bidsapp.recipes.loading import changed, load_recipe
from bidsapp.recipes.xcpd import Strategy

_AROMA = ["csf", "wm", "aroma.^aroma_orth_motion_.*$"]
#: By name without punctuation: the label that the preset has, the regressors, and those in words.
_OWN = {
    "gsronly": ("gsr", ["global"], "The global signal"),
    "none": ("none", [], "No regressors"),
    "aroma": ("aroma", _AROMA, "fMRIPost-AROMA's noise components, white matter, CSF"),
    "aromagsr": ("aromagsr", [*_AROMA, "global"], "fMRIPost-AROMA's noise components, white matter, CSF, global"),
}


def strategy(name: str, datasets: Mapping[str, Path]) -> Recipe | None:
    """None for any other name, and for one of ours that came by --recipe."""
    plain = re.sub(r"[_+-]", "", name.lower())
    if plain not in _OWN or not (isinstance(name, Strategy) or plain == "gsronly"):
        return None
    label, regressors, words = _OWN[plain]
    changes: dict[str, object] = {"description": f"{words}, FD censoring and a band-pass, as XCP-D"}
    changes["change"] = {"regress": {"regressors": regressors, "one_table": True}}
    if not regressors:
        changes["change"] = {"detrend": {"skip": True}, "regress": {"skip": True}}
    elif "aroma" in plain:
        if "aroma" not in datasets:
            raise UsageError(
                f"XCP-D's strategy {name} fits the regressors of fMRIPost-AROMA, whose folder is not given",
                f"Add --datasets aroma=PATH, or take boldwash's own removal of components with --recipe {label}.",
            )
        changes["tables"] = {"aroma": f"{datasets['aroma']}/*_desc-aroma_space-_timeseries.tsv"}
    return replace(changed(load_recipe("36P"), changes, f"strategy {name}"), label=label)

"""The flags that say what the participant level writes, and how it goes about it."""

import argparse
from pathlib import Path
from typing import Any

from bidsapp.exports.registry import FORMATS
from bidsapp.flag_values import LIST, amount, yes_or_no

#: What a batch file says of --export qunex. The limits are those of the .scrub flags that the recipe does not use.
_QUNEX_EXPORT: dict[str, dict[str, Any]] = {
    "glm_results": {"nargs": "+", "choices": ("c", "r", "z", "p", "se", "none")},
    "glm_matrix": {"nargs": 1, "choices": ("none", "text", "image", "both")},
    "scrub_limits": {"nargs": 3, "type": amount},
}
#: What ``--skip extras`` stands for: all but time series and connectomes of what is written unasked.
_EXTRAS = ("confounds", "design", "outliers", "coverage", "qc", "workbench", "report")
_SKIPPABLE = ("extras", *_EXTRAS, "connectivity", "parcellation", "alff", "reho")


def skipped(args: argparse.Namespace) -> set[str]:
    return {part for typed in args.skip or () for part in (_EXTRAS if typed == "extras" else [typed])}


def export_settings(args: argparse.Namespace) -> dict[str, str]:
    return {key: " ".join(map(str, values)) for key in _QUNEX_EXPORT if (values := getattr(args, key))}


def add_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--dense", action="store_true", help="also write the cleaned image")
    add(
        "--skip",
        **LIST,
        choices=_SKIPPABLE,
        type=str.lower,
        metavar="PART",
        help=f"write less: extras (all of {', '.join(_EXTRAS)}), {', '.join(_SKIPPABLE[len(_EXTRAS) + 1 :])}",
    )
    exports = f"also write another tool's files: {', '.join(FORMATS)}"
    add("--export", **LIST, type=str.lower, choices=FORMATS, metavar="FORMAT", help=exports)
    add(
        "-m",
        "--combine-runs",
        nargs="?",
        const=True,
        default=False,
        type=yes_or_no,
        metavar="y|n",
        help="also join each task's cleaned runs",
    )
    for key, form in _QUNEX_EXPORT.items():
        add(f"--{key.replace('_', '-')}", **form, help=argparse.SUPPRESS)
    add("--plugin", **LIST, type=Path, metavar="FILE.py", help="Python functions for recipes")
    add("--dry-run", action="store_true", help="show what would be used or refused, and write nothing")
    add("--stop-on-first-crash", action="store_true", help="stop at the first refusal")

"""The flags that say what the participant level writes, and how it goes about it."""

import argparse
from pathlib import Path

from bidsapp.exports.registry import FORMATS
from bidsapp.flag_values import LIST, yes_or_no


def add_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--dense", action="store_true", help="also write the cleaned image")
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
    add("--plugin", **LIST, type=Path, metavar="FILE.py", help="Python functions for recipes")
    add("--dry-run", action="store_true", help="show what would be used or refused, and write nothing")
    add("--stop-on-first-crash", action="store_true", help="stop at the first refusal")

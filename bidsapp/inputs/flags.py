"""The flags that say which runs to take, and which image of each."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.flag_values import LIST, distinct
from bidsapp.inputs.layouts.registry import INPUT_TYPES, READERS
from bidsapp.inputs.run import Selection
from bidsapp.inputs.text.decoding import read_text

#: The BIDS Apps specification's entity filters. Help shows the first and mentions the rest.
_ENTITY_FLAGS = {
    "run": ("--run-index", "--run-label", "--run-id"),
    "acq": ("--acquisition-label", "--acq-label"),
    "dir": ("--direction-label", "--dir-label"),
    "rec": ("--reconstruction-label", "--rec-label"),
    "ce": ("--ceagent-label", "--ce-label"),
    "echo": ("--echo-index", "--echo-idx"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing runs").add_argument

    def labels(*flags: str, dest: str, help: str, metavar: str = "LABEL") -> None:
        add(flags[0], dest=dest, **LIST, metavar=metavar, help=help)
        add(*flags[1:], dest=dest, **LIST, help=argparse.SUPPRESS)

    labels(
        *("--participant-label", "--participant-labels", "--subject-label"),
        dest="participant_label",
        help="subjects, with or without sub-, or a file with one on each line (default: all)",
    )
    labels("--session-label", "--session-id", dest="session_label", help="sessions (default: all)")
    labels("--task-id", "-t", "--task-label", dest="task_id", help="tasks, in any letter case (default: all)")
    for key, flags in _ENTITY_FLAGS.items():
        likewise = "runs; likewise --acq-label, --dir-label, --rec-label, --ce-label and --echo-index"
        labels(*flags, dest=f"{key}_filter", metavar="N", help=likewise if key == "run" else argparse.SUPPRESS)
    add("--bids-filter-file", type=Path, metavar="FILE", help="JSON of pybids filters, as in fMRIPrep")
    add(
        "--file-format",
        type=str.lower,
        choices=("auto", "cifti", "nifti", "gifti"),
        default="auto",
        metavar="FORMAT",
        help="auto (the default), cifti, nifti or gifti",
    )
    add("--space", dest="space", action="append", help="the image's space, such as MNI152NLin6Asym:res-2")
    add("--output-spaces", dest="space", **LIST, help=argparse.SUPPRESS)
    add(
        "--input-type",
        type=str.lower,
        choices=("auto", *INPUT_TYPES),
        metavar="TYPE",
        help=f"{' or '.join(READERS)} (default: detected)",
    )
    add(
        "--hcp-variant",
        metavar="NAME",
        help="minimal, msmall, fix, msmallfix, [msmall]rclean or [msmall]tclean (default: the least cleaned)",
    )
    add("--tr", type=float, metavar="SECONDS", help="repetition time of runs whose sidecar has none")


def selection(args: argparse.Namespace) -> Selection:
    spaces = distinct(args.space)
    if len(spaces) > 1:
        raise UsageError(
            f"One space is cleaned at a time, and {len(spaces)} were given",
            "Run the command once for each. The outputs can share a folder.",
        )
    entities = {key: _labels(getattr(args, f"{key}_filter"), key) for key in _ENTITY_FLAGS}
    return Selection(
        participants=_labels(args.participant_label, "sub"),
        sessions=_labels(args.session_label, "ses"),
        tasks=_labels(args.task_id, "task"),
        entities={key: labels for key, labels in entities.items() if labels},
        filter_file=args.bids_filter_file,
        file_format=args.file_format,
        space=spaces[0] if spaces else None,
        hcp_variant=args.hcp_variant,
        input_type=INPUT_TYPES.get(args.input_type),
        tr_s=args.tr,
    )


def _labels(values: Sequence[str] | None, key: str) -> tuple[str, ...]:
    """Labels without their prefix, from the command line and from files of lines."""
    words: list[str] = []
    for value in values or ():
        # A label has no dot or slash, so a file that merely shares its name with one is never read.
        is_file = re.search(r"[./]", value.rstrip("/")) and not os.path.isdir(value)  # noqa: PTH112
        words += _listed_in(Path(value)) if is_file else re.split(r"[,\s]+", Path(value).name)
    labels = distinct(word.removeprefix(f"{key}-") for word in words if word)
    if values and not (labels and all(labels)):
        # An unset shell variable must not select everything.
        raise UsageError(f"An empty {key}- label was given", "Give a label, or leave the flag out to take all.")
    return labels


def _listed_in(path: Path) -> list[str]:
    """The words of a list, or the first column of a table such as participants.tsv."""
    lines = (line.partition("#")[0] for line in read_text(path).split("\n"))
    rows = [row for line in lines if (row := re.findall(r"""[^\s,;"']+""", line))]
    if rows and re.fullmatch(r"(participant|subject|session|task|run)s?(_?id)?", rows[0][0], re.IGNORECASE):
        return [row[0] for row in rows[1:]]
    return [word for row in rows for word in row]

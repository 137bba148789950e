"""The flags that say which runs to take, and which image of each."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import UsageError
from bidsapp.flag_values import LIST, distinct
from bidsapp.inputs.layouts.registry import INPUT_TYPES

if TYPE_CHECKING:
    from bidsapp.inputs.run import Selection

#: The BIDS Apps specification's entity filters. Help shows the first and mentions the rest.
_ENTITY_FLAGS = {
    "run": ("--run-index", "--run-label", "--run-id"),
    "acq": ("--acquisition-label", "--acq-label"),
    "dir": ("--direction-label", "--dir-label"),
    "rec": ("--reconstruction-label", "--rec-label"),
    "ce": ("--ceagent-label", "--ce-label"),
    "echo": ("--echo-index", "--echo-idx"),
}
#: What a batch file says of a QuNex study's files, under its keys' names. Other layouts have no use for most.
_QUNEX_FLAGS = (
    *("bolds", "boldname", "cifti_tail", "nifti_tail", "bold_variant", "img_suffix"),
    *("event_file", "batchfile", "needs_nuisance"),
)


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
        help=f"{' or '.join(dict.fromkeys(INPUT_TYPES.values()))} (default: detected)",
    )
    add(
        "--hcp-variant",
        metavar="NAME",
        help="minimal, msmall, fix, msmallfix, [msmall]rclean or [msmall]tclean (default: the least cleaned)",
    )
    add("--tr", type=float, metavar="SECONDS", help="repetition time of runs whose sidecar has none")
    add("--check-tr", action="store_true", help=argparse.SUPPRESS)
    for key in _QUNEX_FLAGS:
        add(f"--{key.replace('_', '-')}", help=argparse.SUPPRESS)


def selection(args: argparse.Namespace) -> "Selection":
    from bidsapp.inputs.labels import read_labels
    from bidsapp.inputs.run import Selection

    spaces = distinct(args.space)
    if len(spaces) > 1:
        raise UsageError(
            f"One space is cleaned at a time, and {len(spaces)} were given",
            "Run the command once for each. The outputs can share a folder.",
        )
    entities = {key: read_labels(getattr(args, f"{key}_filter"), key) for key in _ENTITY_FLAGS}
    own = {key: text for key in (*_QUNEX_FLAGS, "conc") if (text := getattr(args, key, None)) is not None}
    own |= [("fidl", text) for text in args.events or () if text.lower().endswith(".fidl")]
    own |= {key: str(Path(own[key]).expanduser().absolute()) for key in ("batchfile", "conc", "fidl") if own.get(key)}
    return Selection(
        participants=read_labels(args.participant_label, "sub"),
        sessions=read_labels(args.session_label, "ses"),
        tasks=read_labels(args.task_id, "task"),
        entities={key: labels for key, labels in entities.items() if labels},
        filter_file=args.bids_filter_file,
        file_format=args.file_format,
        space=spaces[0] if spaces else None,
        hcp_variant=args.hcp_variant,
        input_type=INPUT_TYPES.get(args.input_type),
        tr_s=args.tr,
        checks_tr=args.check_tr,
        own=own,
        raw_dir=args.raw_dir and args.raw_dir.expanduser().absolute(),
    )

"""--job-script: the command line that was typed, turned into those of the array's tasks and of the group job."""

import argparse
from collections.abc import Sequence

from bidsapp.cli.parser import build_parser, flags_in, with_files
from bidsapp.execution.flags import BATCH_FLAGS
from bidsapp.recipes.foreign.registry import on_one_line

#: Flags whose work the script does, or which it writes anew.
_CONSUMED = {
    *BATCH_FLAGS,
    *("job_script", "scheduler", "nprocs", "mem_mb", "config_file", "invocation"),
    *("input_dataset", "output_location", "level_flag"),
}


def array_arguments(args: argparse.Namespace, words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The arguments of the participant level, without its subjects, and those of the group level."""
    parser = build_parser()
    flags = list(flags_in(parser, with_files(parser, words)[1]))

    def arguments(level: str, without: set[str]) -> list[str]:
        kept = [
            [on_one_line(word) for word in typed] if action.dest == "recipe" else typed
            for action, typed in flags
            if action.dest not in without and parser.only_at.get(action, level) == level
        ]
        return [str(args.input_dir), str(args.output_dir), level, *(word for typed in kept for word in typed)]

    participant = arguments("participant", _CONSUMED | {"participant_label"})
    group = arguments("group", _CONSUMED | {"recipe", "atlas", "overwrite", "reports_only"})
    return participant, group

"""--job-script: the command line that was typed, turned into those of the array's tasks and of the group job."""

import argparse
from collections.abc import Iterator, Sequence

from bidsapp.cli.parser import Parser, build_parser, words_in
from bidsapp.execution.flags import BATCH_FLAGS

#: Flags whose work the script does, or which it writes anew.
_CONSUMED = {
    *BATCH_FLAGS,
    *("job_script", "scheduler", "nprocs", "mem_mb", "config_file", "invocation"),
    *("input_dataset", "output_location", "level_flag"),
}


def array_arguments(args: argparse.Namespace, words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The arguments of the participant level, without its subjects, and those of the group level."""
    parser = build_parser()
    flags = list(_flags(parser, words))
    if settings_file := args.invocation or args.config_file:
        flags += _flags(parser, words_in(settings_file, parser, [action.dest for action, _ in flags]))

    def arguments(level: str, without: set[str]) -> list[str]:
        kept = [
            typed
            for action, typed in flags
            if action.dest not in without and parser.only_at.get(action, level) == level
        ]
        return [str(args.input_dir), str(args.output_dir), level, *(word for typed in kept for word in typed)]

    participant = arguments("participant", _CONSUMED | {"participant_label"})
    group = arguments("group", _CONSUMED | {"recipe", "atlas", "overwrite", "reports_only"})
    return participant, group


def _flags(parser: Parser, words: Sequence[str]) -> Iterator[tuple[argparse.Action, list[str]]]:
    """Each flag of a command line that has been parsed without error, with its words."""

    def action_of(word: str) -> argparse.Action | None:
        name = word.partition("=")[0].replace("_", "-") if word.startswith("--") else word[:2]
        return parser._option_string_actions.get(name)

    for position, word in enumerate(words):
        if action := action_of(word):
            has_value = "=" in word if word.startswith("--") else len(word) > 2
            most = 0 if has_value else 1 if action.nargs in (None, "?") else action.nargs
            values = list(words[position + 1 :][: most if isinstance(most, int) else None])
            end = next((index for index, value in enumerate(values) if value == "--" or action_of(value)), None)
            yield action, [word, *values[:end]]

"""The flags of the command, and reading them as people type them."""

import argparse
import contextlib
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from bidsapp.cli import foreign_flags, xcpd_flags
from bidsapp.connectivity import flags as analysis_flags
from bidsapp.errors import TwoSourcesError, UnknownLevelError, UsageError, did_you_mean
from bidsapp.execution import flags as resource_flags
from bidsapp.flag_values import whole, yes_or_no
from bidsapp.group import flags as group_flags
from bidsapp.inputs import flags as selection_flags
from bidsapp.participant import flags as participant_flags
from bidsapp.quality import flags as report_flags
from bidsapp.recipes import flags as recipe_flags
from bidsapp.recipes.foreign.registry import as_values
from bidsapp.spatial.atlases import flags as atlas_flags
from bidsapp.tasks import flags as task_flags
from bidsapp.version import __version__

log = logging.getLogger("boldwash")

LEVELS = {"participant": "participant", "subject": "participant", "group": "group", "dataset": "group"}
#: The flags that plain ``--help`` shows.
_EVERYDAY = {
    *("input_dir", "output_dir", "analysis_level", "help", "help_all", "version"),
    *("demo", "list_recipes", "show_recipe"),
    *("recipe", "dense", "export", "combine_runs", "overwrite", "dry_run", "participant_label", "session_label"),
    *("task_id", "bids_filter_file", "space", "file_format", "hcp_variant", "atlas", "min_coverage", "list_atlases"),
    *("fetch_atlases", "dummy_scans", "fd_thresh", "censored_frames", "smoothing", "connectivity", "event_string"),
    *(
        "dvars_thresh",
        "glm",
        "raw_dir",
        "reports_only",
        "phenotype",
        "predict",
        "test",
        "nprocs",
        "mem_mb",
        "scheduler",
    ),
}
_WITH_DEMO = ("demo", "verbose", "nprocs", "mem_mb")
_USAGE = """boldwash INPUT OUTPUT {participant,group} [options]
       boldwash --demo DIR | --list-recipes | --list-atlases"""
_ABOUT = """Denoise and parcellate the derivatives of fMRIPrep, HCP and other pipelines.
The defaults are the recipe scrubgsr and the atlas Schaefer200N7. CIFTI is
preferred to a standard-space volume, and that to GIFTI."""
_EXAMPLE = """example:
  boldwash fmriprep out participant --participant-label 01 --recipe 36P gsr"""


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """Shows the first long spelling of a flag, and not the others that are accepted."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=33)

    def _format_action_invocation(self, action: argparse.Action) -> str:
        if not action.option_strings:
            return super()._format_action_invocation(action)
        values = self._format_args(action, action.dest.upper()) if action.nargs != 0 else ""
        return " ".join([long_name(action), re.sub(r"^(.+) \[\1 \.\.\.\]$", r"\1 ...", values)]).strip()


class Parser(argparse.ArgumentParser):
    #: The level to which a flag belongs, where the other level has no use for it.
    only_at: dict[argparse.Action, str]

    @contextlib.contextmanager
    def for_level(self, level: str) -> Iterator[None]:
        """The flags that are added within the block belong to this level."""
        n_before = len(self._actions)
        yield
        self.only_at.update(dict.fromkeys(self._actions[n_before:], level))

    def error(self, message: str) -> NoReturn:
        raise UsageError(message, "See boldwash --help.")


class _Help(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        if self.dest == "help":
            for action in parser._actions:
                if action.dest not in _EVERYDAY:
                    action.help = argparse.SUPPRESS
        parser.print_help()
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        "boldwash", _USAGE, _ABOUT, _EXAMPLE, formatter_class=_Formatter, add_help=False, allow_abbrev=False
    )
    parser.only_at = {}
    add, hidden = parser.add_argument, argparse.SUPPRESS
    add("input_dir", nargs="?", type=_folder, metavar="INPUT", help="preprocessed data; never written to")
    add("output_dir", nargs="?", type=_folder, metavar="OUTPUT", help="the folder for results")
    add("analysis_level", nargs="?", metavar="LEVEL", help="participant, and then group to compare and pool")
    add("-h", "--help", action=_Help, nargs=0, default=hidden, help="show the everyday flags")
    add("--help-all", action=_Help, nargs=0, default=hidden, help="show all flags")
    add("--version", action="version", version=f"boldwash {__version__}", help="show the version")
    add("--demo", type=_folder, metavar="DIR", help="simulate a small cohort in DIR and process it")
    add("-v", "--verbose", action="count", default=0, help="say more, and show where a failure arose")
    add(
        "--random-seed",
        type=whole(0, 2**32 - 1),
        default=0,
        metavar="N",
        help="seed of all that is random (default: 0)",
    )
    add("--config-file", type=Path, metavar="FILE", help="a TOML or JSON file of flags; typed flags win")
    add("--invocation", type=Path, metavar="FILE", help=hidden)
    add("--input-dataset", type=_folder, help=hidden)
    add("--output-location", type=_folder, help=hidden)
    add("--analysis-level", dest="level_flag", help=hidden)

    group = parser.add_argument_group("recipes and outputs")
    recipe_flags.add_choice_flags(group)
    group.add_argument(
        "--overwrite", action="store_true", help="redo finished work, also under a label whose settings changed"
    )
    with parser.for_level("participant"):
        participant_flags.add_flags(group)
    selection_flags.add_flags(parser)
    atlas_flags.add_flags(parser)
    with parser.for_level("participant"):
        recipe_flags.add_flags(parser)
        analysis_flags.add_flags(parser)
        task_flags.add_flags(parser)
        xcpd_flags.add_flags(parser)
    report_flags.add_flags(parser)
    with parser.for_level("group"):
        group_flags.add_flags(parser)
    group = parser.add_argument_group("cores, memory and clusters")
    resource_flags.add_flags(group)
    group.add_argument("--boutiques", action="store_true", help="print the Boutiques descriptor, and stop")
    foreign_flags.add_flags(parser)
    return parser


def _folder(text: str) -> Path:
    if not text:  # an unset shell variable must not mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))  # noqa: PTH111 (Path.expanduser raises where ~name is no user)


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = build_parser()
    args, words = with_files(parser, words)
    _check_repeats(parser, words)

    # Where flags give the first of the three, the plain words are the rest.
    plain = [word for word in (args.input_dir, args.output_dir, args.analysis_level) if word is not None]
    three = [
        given or (plain.pop(0) if plain else None)
        for given in (args.input_dataset, args.output_location, args.level_flag)
    ]
    if plain:
        raise UsageError("INPUT, OUTPUT or the level is given twice", "Give each as a word or as a flag.")
    args.input_dir, args.output_dir = (path and Path(path).absolute() for path in three[:2])
    args.analysis_level = three[2] and _level(str(three[2]))
    _check_effect(parser, args)
    xcpd_flags.resolve(args, {action.dest for action, _ in flags_in(parser, words)})
    return args


def with_files(parser: Parser, words: Sequence[str]) -> tuple[argparse.Namespace, Sequence[str]]:
    """The arguments and their words, with those of --invocation and --config-file."""
    args = parse_words(parser, words)
    if args.invocation:
        if len(words) > 2:
            raise TwoSourcesError("--invocation cannot be given with other arguments", "Put them all in the file.")
        args = parse_words(parser, words := words_in(args.invocation, parser, ()))
    if path := args.config_file:
        typed = {action.dest for action, _ in flags_in(parser, words)}
        typed |= {action.dest for action in parser._actions if _is_given(action, args)}
        if args.analysis_level:
            typed |= {"input_dataset", "output_location", "level_flag"}
        more = words_in(path, parser, typed - {"config_file"})
        if any(action.dest in ("config_file", "invocation") for action, _ in flags_in(parser, more)):
            raise UsageError("one file of flags cannot name another", "Put them all in one.", path)
        args = parse_words(parser, words := [*words, *more])
    return args, words


def flags_in(parser: Parser, words: Sequence[str]) -> Iterator[tuple[argparse.Action, list[str]]]:
    """Each flag of a command line that has been parsed without error, with its words."""

    def action_of(word: str) -> argparse.Action | None:
        name = word.partition("=")[0].replace("_", "-") if word.startswith("--") else word[:2]
        return parser._option_string_actions.get(name)

    words = as_values(words)
    for position, word in enumerate(words):
        if action := action_of(word):
            has_value = "=" in word if word.startswith("--") else len(word) > 2
            most = 0 if has_value else 1 if action.nargs in (None, "?") else action.nargs
            values = list(words[position + 1 :][: most if isinstance(most, int) else None])
            end = next((index for index, value in enumerate(values) if value == "--" or action_of(value)), None)
            yield action, [word, *values[:end]]


def _check_repeats(parser: Parser, words: Sequence[str]) -> None:
    latest: dict[str, str] = {}
    for action, typed in flags_in(parser, words):
        text = " ".join(typed)
        if isinstance(action, argparse._StoreAction) and latest.get(action.dest, text) != text:
            log.warning("'%s' is not used, as '%s' follows it.", latest[action.dest], text)
        latest[action.dest] = text


def _check_effect(parser: Parser, args: argparse.Namespace) -> None:
    """No flag is passed over in silence. People give one set of flags to both levels, so there a warning is enough."""
    if args.dry_run and (args.analysis_level == "group" or args.reports_only):
        raise UsageError("--dry-run is for processing runs at the participant level", "Leave it out.")
    if args.demo and args.input_dir:
        raise UsageError("--demo makes its own input", "Give --demo DIR alone, or INPUT, OUTPUT and the level.")
    for action in parser._actions:
        if not (action.option_strings and _is_given(action, args)) or args.job_script:
            continue
        flag, level = long_name(action), parser.only_at.get(action)
        if args.demo and action.dest not in _WITH_DEMO:
            remedy = "Run the demo without it, then repeat one of the commands that it prints with the flag."
            raise UsageError(f"--demo does not take {flag}", remedy)
        if level and args.analysis_level not in (None, level):
            log.warning("%s acts at the %s level only; it changes nothing here.", flag, level)
        elif level == "participant" and args.reports_only:
            log.warning("%s changes nothing under --reports-only, which draws what is there.", flag)


def long_name(action: argparse.Action) -> str:
    """The first long spelling of a flag; empty for a plain word."""
    return next((name for name in action.option_strings if name.startswith("--")), "")


def parse_words(parser: Parser, words: Sequence[str]) -> argparse.Namespace:
    dashed = [re.sub(r"^--[^=]+", lambda flag: flag[0].replace("_", "-"), word) for word in as_values(words)]
    args, unknown = parser.parse_known_intermixed_args(dashed)
    if unknown:
        flag = next((word.partition("=")[0] for word in unknown if word.startswith("-")), None)
        if flag is None:
            raise UsageError(f"'{unknown[0]}' is one word too many", "Give INPUT, OUTPUT and the level; quote spaces.")
        near = did_you_mean(flag, parser._option_string_actions)
        raise UsageError(f"there is no flag {flag}", near if near.startswith("Did") else "See boldwash --help-all.")
    return args


def _is_given(action: argparse.Action, args: argparse.Namespace) -> bool:
    return bool(getattr(args, action.dest, action.default) != action.default)


def _level(word: str) -> str:
    if word.lower() not in LEVELS:
        raise UnknownLevelError(f"there is no analysis level '{word}'", "Choose participant or group.")
    return LEVELS[word.lower()]


def words_in(path: Path, parser: Parser, typed: Iterable[str]) -> list[str]:
    """The flags that a file of settings stands for. Keys are flags without their dashes, or Boutiques' identifiers."""
    from bidsapp.inputs.text.decoding import read_json, read_toml

    content = read_json(path) if path.suffix.lower() == ".json" else read_toml(path)
    if not isinstance(content, dict):
        raise UsageError("this file does not hold flags", 'Write it as recipe = ["36P"].', path)
    if {"execution", "workflow"} & content.keys():
        remedy = "Type its settings as flags, as in --mode linc, or put those flags in a file of boldwash's own."
        raise UsageError("XCP-D's or fMRIPrep's --config-file is not read", remedy, path)
    flags = {flag.replace("-", ""): flag for flag in parser._option_string_actions if flag.startswith("--")}
    flags["toolversion"] = "--version"
    words: list[str] = []
    for key, value in content.items():
        flag = flags.get(re.sub(r"[-_]", "", key.lower()))
        if flag is None or isinstance(value, dict):
            remedy = "Its keys must be boldwash's flags; other programs' configuration files are not read."
            raise UsageError(f"there is no flag '{key}'", remedy, path)
        action = parser._option_string_actions[flag]
        if value is None or action.dest in typed:
            continue
        try:
            own = _words_of(flag, action, value)
            if parse_words(parser, own).input_dir:
                raise UsageError("it has too many values")
        except (UsageError, argparse.ArgumentTypeError) as error:
            cause = f"{key} cannot be {value!r:.80}: {getattr(error, 'cause', error)}"
            raise UsageError(cause, "See boldwash --help-all.", path) from None
        if value is False and action.nargs not in (0, "?"):
            log.warning("%s: '%s' is not used, as it takes a value and not false.", path, key)
        words += own
    return words


def _words_of(flag: str, action: argparse.Action, value: Any) -> list[str]:
    if action.nargs == 0:
        is_count = isinstance(action, argparse._CountAction) and isinstance(value, int)
        return [flag] * (min(value, 9) if is_count else yes_or_no(str(value).strip()))
    if isinstance(value, bool):
        return [flag] if value else [flag, "n"] * (action.nargs == "?")  # as `--despike n` switches a recipe's off
    # No shell has seen these, so a path's ~ is expanded here.
    items = [os.path.expanduser(str(item)) for item in (value if isinstance(value, list) else [value])]  # noqa: PTH111
    if action.nargs is None and len(items) > 1 and isinstance(action, argparse._StoreAction):
        raise UsageError("it takes one value")
    return [f"{flag}={item}" for item in items] if action.nargs is None and items else [flag, *items]

"""What each form of the command does. Numerical libraries are imported only once a command needs them."""

import argparse
import contextlib
import functools
import io
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bidsapp.cli import foreign_flags, xcpd_flags
from bidsapp.cli.console import progress_bar
from bidsapp.cli.parser import parse
from bidsapp.connectivity import flags as analysis_flags
from bidsapp.cores import repeatable
from bidsapp.errors import NothingSelectedError, UsageError
from bidsapp.execution import flags as resource_flags
from bidsapp.group import flags as group_flags
from bidsapp.inputs import flags as selection_flags
from bidsapp.participant.flags import export_settings
from bidsapp.quality import flags as report_flags
from bidsapp.recipes import flags as recipe_flags
from bidsapp.spatial.atlases import flags as atlas_flags
from bidsapp.tasks import flags as task_flags

if TYPE_CHECKING:
    from bidsapp.participant.settings import Settings

log = logging.getLogger("boldwash")


def run_command(words: Sequence[str]) -> int:
    args = parse(words)
    if args.verbose:
        log.setLevel(logging.DEBUG)
    foreign_flags.check(args)
    with repeatable():
        from bidsapp.cli.recipe_arguments import take_implied_flags

        take_implied_flags(args, words)
        if recipe_flags.run_action(args):
            return 0
        if args.demo:
            return _demo(args)
        if atlas_flags.run_action(args) or _printed_for_machines(args, words) or resource_flags.run_action(args):
            return 0
        if not (args.input_dir and args.output_dir and args.analysis_level):
            raise UsageError(
                "Give INPUT, OUTPUT and the level (participant or group), before any flag that takes a list",
                "See boldwash --help, or try boldwash --demo DIR.",
            )
        _check_folders(args)
        return _group(args) if args.analysis_level == "group" else _participant(args, words)


def _check_folders(args: argparse.Namespace) -> None:
    from bidsapp.store.dataset import check_format, check_output_folder, check_outside_input

    if args.analysis_level == "group" or args.reports_only:
        check_format(args.output_dir)  # these write only beside earlier outputs, so INPUT may be anything
    else:
        check_output_folder(args.output_dir, args.input_dir)
    if args.work_dir:
        check_outside_input(args.work_dir, args.input_dir, "--work-dir")


def _printed_for_machines(args: argparse.Namespace, words: Sequence[str]) -> bool:
    """Print the Boutiques descriptor or a job script if asked to; say whether that was done."""
    if args.boutiques:
        from bidsapp.cli.boutiques import descriptor

        print(descriptor())
    elif args.job_script:
        print(_job_script(args, words), end="")
    return bool(args.boutiques or args.job_script)


def _job_script(args: argparse.Namespace, words: Sequence[str]) -> str:
    from bidsapp.cli.array_arguments import array_arguments
    from bidsapp.execution.array_script import job_script
    from bidsapp.inputs.dataset import open_dataset
    from bidsapp.store.dataset import check_output_folder

    resources = resource_flags.resources(args)
    if not (args.input_dir and args.output_dir and args.analysis_level == "participant"):
        raise UsageError(
            "--job-script needs INPUT, OUTPUT and the level participant", "The script runs the group level as well."
        )
    if args.dry_run:
        raise UsageError("--dry-run and --job-script do not go together", "A script is only printed, never submitted.")
    if not args.container and "BOLDWASH_IN_IMAGE" in os.environ:
        raise UsageError("the jobs must be told how to run this image", "Add --container 'apptainer run IMAGE.sif'.")
    log.setLevel(logging.WARNING)  # lesser lines go to standard output, like the script
    # A misspelt recipe or atlas is found now, and not by every task after its wait in the queue.
    settings_of(args, words)
    dataset = open_dataset(args.input_dir, selection_flags.selection(args))
    check_output_folder(args.output_dir, dataset.root)
    subjects = dataset.subjects()
    if not subjects:
        raise NothingSelectedError("there is no subject to submit", "Check the input folder.", args.input_dir)
    return job_script(args.job_script, resources, subjects, *array_arguments(args, words))


def _demo(args: argparse.Namespace) -> int:
    from bidsapp.demo import closing_message, demo_commands

    limits = [f"--{flag}={int(value)}" for flag, value in (("nprocs", args.nprocs), ("mem-mb", args.mem_mb)) if value]
    for words in ([*command, *limits] for command in demo_commands(args.demo)):
        log.info("\n$ %s", shlex.join(["boldwash", *words]))
        if status := run_command(words):
            return status
    print(closing_message(args.demo))
    return 0


def _group(args: argparse.Namespace) -> int:
    from bidsapp.group.stages import run_group

    selection, options = selection_flags.selection(args), group_flags.options(args)
    with resource_flags.limited(args), contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress_bar()))  # it appears with the first shuffles
        return run_group(args.input_dir, args.output_dir, selection, options, lambda *state: bar()(*state))


def _participant(args: argparse.Namespace, words: Sequence[str]) -> int:
    from bidsapp.participant.call import redraw_reports, run_participant

    if args.reports_only:
        return redraw_reports(
            args.input_dir, args.output_dir, selection_flags.selection(args), report_flags.thresholds(args)
        )
    settings = settings_of(args, words)
    if args.dry_run:
        from bidsapp.participant.dry_run import dry_run

        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # paths need not fit the terminal's encoding
        return dry_run(settings)
    with progress_bar() as progress:
        return run_participant(settings, progress)


def settings_of(args: argparse.Namespace, words: Sequence[str]) -> "Settings":
    from bidsapp.denoise.plugins import check_plugins
    from bidsapp.exports.registry import check_exports, implied_recipes
    from bidsapp.participant.settings import Settings

    xcpd_flags.tell(args)
    task, exports = task_flags.options(args), tuple(dict.fromkeys(args.export or ()))
    implied = dict.fromkeys(task.default_recipes, {} if args.recipe else task.recipe_changes)
    implied |= {name: {} for name in implied_recipes(exports)}
    recipes = recipe_flags.recipes(args, {} if args.recipe else implied)
    check_exports(exports, recipes)
    plugins = tuple(path.absolute() for path in args.plugin or ())
    check_plugins(recipes, plugins)
    return Settings(
        input_dir=args.input_dir,
        output_dir=args.output_dir,
        recipes=recipes,
        atlases=() if "parcellation" in args.skip else atlas_flags.atlases(args),
        atlas_is_default=not args.atlas,
        selection=selection_flags.selection(args),
        atlas_cache=args.atlas_cache and args.atlas_cache.expanduser().absolute(),
        min_coverage=args.min_coverage,
        dense=args.dense,
        exports=exports,
        export_settings=export_settings(args),
        combine_runs=args.combine_runs,
        plugins=plugins,
        overwrite=args.overwrite,
        stop_on_first_crash=args.stop_on_first_crash,
        seed=args.random_seed,
        analyses=analysis_flags.options(args),
        task=task,
        thresholds=report_flags.thresholds(args),
        resources=resource_flags.resources(args),
        command=shlex.join(["boldwash", *words]),
    )

"""Flags that people type from other BIDS Apps. Those that could change a number are refused; the rest get a note."""

import argparse
import logging

log = logging.getLogger("boldwash")

#: Each flag, and whether it takes a value.
_HARMLESS = {
    "--skip-bids-validation": False,
    "--notrack": False,
    "--fs-license-file": True,
    "--bids-database-dir": True,
    "--reindex-bids": False,
    "--low-mem": False,
    "--clean-workdir": False,
    "--resource-monitor": False,
    "--write-graph": False,
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    for flag, takes_value in _HARMLESS.items():
        parser.add_argument(flag, action="store" if takes_value else "store_true", help=argparse.SUPPRESS)


def check(args: argparse.Namespace) -> None:
    if args.job_script or args.show_recipe:  # standard output is then the script or the recipe
        return
    for flag in _HARMLESS:
        if getattr(args, flag[2:].replace("-", "_")):
            log.info("%s is not needed here, and is ignored.", flag)

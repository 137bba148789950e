"""The Boutiques descriptor of the command, drawn from its parser."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from bidsapp import errors
from bidsapp.cli.parser import LEVELS, build_parser, long_name
from bidsapp.version import __version__

#: The inputs that the BIDS Apps execution specification names. Help shows the first three as plain words.
_SPECIFIED: dict[str, dict[str, Any]] = {
    "--input-dataset": {
        "description": "preprocessed data; never written to",
        "optional": False,
        "list": True,
        "max-list-entries": 1,
    },
    "--output-location": {"description": "the folder for results", "optional": False},
    "--analysis-level": {
        "description": "participant (or subject), and then group (or dataset)",
        "optional": False,
        "value-choices": list(LEVELS),
    },
    "--version": {"id": "ToolVersion"},
}
#: Flags whose value begins with a dash, and would be taken for a flag if it stood apart.
_JOINED = {"--job-option"}
#: Folders that the command makes. To Boutiques, a File must exist beforehand.
_MADE = {"output_location", "work_dir", "demo", "atlas_cache"}


def descriptor() -> str:
    inputs = [_input(action) for action in build_parser()._actions if _is_listed(action)]
    inputs.sort(key=lambda entry: entry["optional"])
    failures = [kind for kind in vars(errors).values() if isinstance(kind, type) and hasattr(kind, "exit_code")]
    content = {
        "name": "boldwash",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": "Denoise and parcellate HCP and fMRIPrep derivatives with many published recipes from one read.",
        "command-line": " ".join(["boldwash", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "Derivatives", "name": "Derivatives", "path-template": "[OutputLocation]"}],
        "error-codes": [{"code": kind.exit_code, "description": kind.__doc__} for kind in failures],
        "tags": {"domain": ["neuroinformatics", "fmri"], "application-type": "bids"},
    }
    return json.dumps(content, indent=2)


def _is_listed(action: argparse.Action) -> bool:
    return long_name(action) in _SPECIFIED or (bool(long_name(action)) and action.help != argparse.SUPPRESS)


def _input(action: argparse.Action) -> dict[str, Any]:
    flag = long_name(action)
    entry: dict[str, Any] = {
        "id": flag.title().replace("-", ""),
        "name": flag[2:].replace("-", " "),
        "description": str(action.help) % vars(action),
        "type": _kind(action),
        "optional": True,
        "command-line-flag": flag,
    }
    if action.nargs in ("+", "*") or (isinstance(action.nargs, int) and action.nargs > 1):
        entry["list"] = True
    if action.choices and entry["type"] != "Flag":
        entry["value-choices"] = list(action.choices)
    if flag in _JOINED:
        entry["command-line-flag-separator"] = "="
    entry |= _SPECIFIED.get(flag, {})
    return entry | {"value-key": f"[{entry['id']}]"}


def _kind(action: argparse.Action) -> str:
    if action.nargs == 0 or (action.nargs == "?" and action.const is True):
        return "Flag"
    if action.type is Path:
        return "String" if action.dest in _MADE else "File"
    # A converter is known by what it makes of a number. A metavar such as auto|N says that words are taken too.
    if callable(action.type) and "|" not in str(action.metavar):
        for sample in ("1", "1000"):
            with contextlib.suppress(ValueError, argparse.ArgumentTypeError, errors.BoldwashError):
                return "Number" if type(action.type(sample)) in (int, float) else "String"
    return "String"

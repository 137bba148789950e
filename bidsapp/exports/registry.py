"""Which exports there are, which recipes can give each, and when they are written."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import DataError, UsageError

if TYPE_CHECKING:
    from bidsapp.denoise.recipe import Recipe
    from bidsapp.exports.format import Format
    from bidsapp.inputs.run import Run
    from bidsapp.participant.result import Result
    from bidsapp.participant.settings import Settings

#: Each is a module of this package, imported only when it is asked for.
FORMATS = ("mindy", "dcan", "micapipe", "xml")


def find_format(name: str) -> "Format":
    return importlib.import_module(f"bidsapp.exports.{name}").FORMAT


def implied_recipes(formats: Sequence[str]) -> list[str]:
    return [recipe for name in formats if (recipe := find_format(name).implied_recipe)]


def check_exports(formats: Sequence[str], recipes: Sequence["Recipe"]) -> None:
    """Refuse a format that none of the recipes can give."""
    for name in formats:
        format = find_format(name)
        if not any(map(format.accepts, recipes)):
            labels = ", ".join(recipe.label for recipe in recipes)
            raise UsageError(
                f"--export {name} cannot be made from {labels}: it needs a recipe with {format.needs}",
                f"Add {format.implied_recipe}, or a recipe that extends it, to --recipe.",
            )


def export_run(result: "Result", formats: Sequence[str]) -> list[Path]:
    """Write a run's own files, and its parts of those that span runs."""
    written = []
    for format in map(find_format, formats):
        if format.accepts(result.cleaned.recipe):
            written += format.export_run(result)
    return written


def export_subject(runs: Sequence["Run"], recipes: Sequence["Recipe"], settings: "Settings") -> None:
    """Put together the files that span a subject's runs. One that cannot be made does not stop the others."""
    from bidsapp.exports.gathering import finished_runs

    errors = []
    for name in settings.exports if runs else ():
        format = find_format(name)
        if format.export_together is None:
            continue
        for recipe in filter(format.accepts, recipes):
            for together in finished_runs(settings.output_dir, runs, recipe.label, name, format.spans):
                try:
                    format.export_together(together)
                except DataError as error:
                    errors.append(error)
    if errors:
        raise errors[0]

"""Which exports there are, which recipes can give each, and when they are written."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import DataError, UsageError

if TYPE_CHECKING:
    from bidsapp.inputs.run import Run
    from bidsapp.participant.result import Result
    from bidsapp.participant.settings import Settings
    from bidsapp.recipes.schema import Recipe

#: Each is a module of this package, imported only when it is asked for.
FORMATS = ("mindy", "dcan", "micapipe", "xml")
#: The recipe that an export implies when none is given.
DEFAULT_RECIPES = {"mindy": "mindy", "dcan": "dcan", "micapipe": "micapipe"}
_NEEDS = {
    "mindy": 'one regress step and dvars_kind = "relative"',
    "dcan": "threshold_masks = true",
    "micapipe": "a fourier step or fd_boxplot = true",
}


def can_export(recipe: "Recipe", format: str) -> bool:
    """Whether the recipe computes what the format's files stand for."""
    kinds = [step.kind for step in recipe.steps]
    return {
        "mindy": kinds.count("regress") == 1 and recipe.censor.dvars_kind == "relative",
        "dcan": recipe.output.threshold_masks,
        "micapipe": "fourier" in kinds or recipe.censor.fd_boxplot,
    }.get(format, True)


def check_exports(formats: Sequence[str], recipes: Sequence["Recipe"]) -> None:
    """Refuse a format that none of the recipes can give."""
    for format in formats:
        if not any(can_export(recipe, format) for recipe in recipes):
            labels = ", ".join(recipe.label for recipe in recipes)
            raise UsageError(
                f"--export {format} cannot be made from {labels}: it needs a recipe with {_NEEDS[format]}",
                f"Add {DEFAULT_RECIPES[format]}, or a recipe that extends it, to --recipe.",
            )


def export_run(result: "Result", formats: Sequence[str]) -> list[Path]:
    """Write a run's own files, and its parts of those that span runs."""
    written = []
    for format in formats:
        if can_export(result.cleaned.recipe, format):
            written += importlib.import_module(f"bidsapp.exports.{format}").export_run(result)
    return written


def export_subject(runs: Sequence["Run"], recipes: Sequence["Recipe"], settings: "Settings") -> None:
    """Put together the files that span a subject's runs. One that cannot be made does not stop the others."""
    errors = []
    for format in ("mindy", "dcan"):
        for recipe in recipes if runs and format in settings.exports else ():
            if can_export(recipe, format):
                from bidsapp.exports.gathering import finished_runs

                module = importlib.import_module(f"bidsapp.exports.{format}")
                for together in finished_runs(settings.output_dir, runs, recipe.label, format, module.spans):
                    try:
                        module.export_together(together)
                    except DataError as error:
                        errors.append(error)
    if errors:
        raise errors[0]

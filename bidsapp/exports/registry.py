"""Which exports there are, and which recipes can give each."""

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bidsapp.errors import UsageError

if TYPE_CHECKING:
    from bidsapp.denoise.recipe import Recipe
    from bidsapp.exports.format import Format

#: Each is a module of this package, imported only when it is asked for.
FORMATS = ("mindy", "dcan", "micapipe", "qunex", "xml")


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

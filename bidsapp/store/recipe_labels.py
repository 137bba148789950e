"""What a recipe's label stands for in an output folder."""

import tomllib
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError
from bidsapp.inputs.text.decoding import read_toml
from bidsapp.recipes.loading import load_recipe, recipe_table, recipe_text
from bidsapp.store.names import saved_recipe
from bidsapp.store.records import digest

_INCIDENTAL = ("description", "references", "format_version")


def recipe_digest(recipe: Recipe) -> str:
    """Defaults are left out, so that a key which a later release adds does not make it another recipe."""
    return _digest_of(recipe_text(_labelled(recipe), defaults=False))


def _labelled(recipe: Recipe) -> Recipe:
    """Less two keys that XCP-D's flags set. One changes no result, and the other only runs whose method says so."""
    motion, tissue = replace(recipe.motion, fd_from="confounds"), replace(recipe.tissue, compcor_fewer=False)
    return replace(recipe, motion=motion, tissue=tissue)


@lru_cache(maxsize=64)
def _digest_of(text: str) -> str:
    return digest(_settings(tomllib.loads(text)))


def changed_keys(root: Path, recipe: Recipe) -> Iterator[str]:
    """The keys in which a recipe differs from the one that the folder holds under its label."""
    saved = saved_recipe(root, recipe.label)
    try:
        old, new = (
            _settings(recipe_table(_labelled(each)))
            for each in (load_recipe(saved) if saved.exists() else recipe, recipe)
        )
    except BoldwashError:
        yield "the saved recipe cannot be read"
        return
    for key in sorted(new):
        if isinstance(new[key], dict):
            yield from (f"{key}.{name}" for name in old[key] | new[key] if old[key].get(name) != new[key].get(name))
        elif old[key] != new[key]:
            yield key


def is_corrected(root: Path, recipe: Recipe) -> bool:
    """Whether the saved recipe differs only in that its release could not keep smoothing from parcels."""
    if list(changed_keys(root, recipe)) != ["smoothing.parcels"]:
        return False
    return "parcels" not in read_toml(saved_recipe(root, recipe.label)).get("smoothing", {})


def _settings(table: dict[str, Any]) -> dict[str, Any]:
    return {key: _without_folders(value) for key, value in table.items() if key not in _INCIDENTAL}


def _without_folders(value: Any) -> Any:
    """A study may move. The files that a recipe names count by their contents, among the inputs."""
    if isinstance(value, dict):
        return {key: item if key == "options" else _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    return Path(value).name if isinstance(value, str) and value.startswith("/") else value

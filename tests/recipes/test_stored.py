"""Recipe files that users have saved must load, and mean the same, in every later release."""

import tomllib
from pathlib import Path

import pytest

from bidsapp.recipes.loading import load_recipe, recipe_table

FORMAT_1 = Path(__file__).parent / "format1"
RELEASED = """24P 27P 36P abcdtask acompcor acompcorgsr aroma aromagsr dcan dcanlegacy finn gsr micapipe micapipegsr
micapipewmcsf mindy mindy0 mindy1 mindy2 myconnectome none qunex qunex32 satterthwaite scrub scrubgsr siegel simple
simplegsr"""


def only_keys_of(stored, loaded):
    """A later release may add keys."""
    if isinstance(stored, dict):
        return {key: only_keys_of(stored[key], loaded[key]) for key in stored}
    return [only_keys_of(*pair) for pair in zip(stored, loaded, strict=True)] if isinstance(stored, list) else loaded


@pytest.mark.parametrize("name", ["brief", "spelled_out"])
def test_keys_and_defaults_are_those_of_format_1(name):
    stored = tomllib.loads((FORMAT_1 / "spelled_out.toml").read_text())
    assert only_keys_of(stored, recipe_table(load_recipe(FORMAT_1 / f"{name}.toml"))) == stored


def test_a_stored_variant():
    recipe = load_recipe(FORMAT_1 / "variant.toml")
    hipass, regress = recipe.steps
    assert (hipass.censored, hipass.cutoff_hz, recipe.censor.fd, recipe.censor.dvars_ratio) == (
        "linear",
        0.009,
        0.3,
        1.5,
    )
    assert (regress.regressors[0], regress.regressors[-1], len(regress.regressors)) == ("trend", "physio.*+lag2", 10)
    assert recipe.mask["csf"].labels == {"aparc+aseg": (4, "43-44")}
    assert recipe.tables == {"physio": "{input}/physio/{run_name}.tsv"}


def test_every_released_preset_loads():
    assert [load_recipe(name).label for name in RELEASED.split()] == RELEASED.split()

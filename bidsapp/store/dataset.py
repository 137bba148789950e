"""The files at the top of an output folder. Every job that shares the folder writes them alike."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, CannotCreateError, UsageError
from bidsapp.inputs.layouts.detection import has_runs
from bidsapp.inputs.text.decoding import read_json, read_toml
from bidsapp.recipes.loading import recipe_text
from bidsapp.store.atomic import remove_abandoned, write_if_changed
from bidsapp.store.names import SMOOTHED, saved_recipe, saved_recipes
from bidsapp.store.tables import json_bytes, rows_text
from bidsapp.version import FORMAT_VERSION, __version__

log = logging.getLogger("boldwash")

#: What BIDS does not specify yet. The validator does not take shorter or narrower forms of these patterns.
BIDSIGNORE = (
    "*.html",
    "/group",
    "*_timeseries.*",
    "*_design.*",
    "*_outliers.*",
    "*_qc.*",
    "*_stat-*",
    "*_space-fsLR_*",
    "*_space-fsaverage*",
    "*_hemi-*",
)
_README = """Denoised time series, connectomes and quality control, written by boldwash.

Start with sub-*.html, and with group.html if the group level was run.
In file names, desc- is the recipe (see descriptions.tsv and code/) and atlas- is the atlas.
logs/CITATION.md has a methods paragraph with references.
"""


def check_outside_input(folder: Path, input_root: Path, what: str) -> None:
    """``folder`` may lie in the input, as ``derivatives/`` does, but not in a subject, be it by name or by a link."""
    as_typed = (Path(os.path.normpath(folder.absolute())), Path(os.path.normpath(input_root.absolute())))
    for inner, outer in (as_typed, (Path(os.path.realpath(folder)), Path(os.path.realpath(input_root)))):
        if inner.is_relative_to(outer):
            top = inner.relative_to(outer).parts[:1]
            if not top or top[0].startswith("sub-") or has_runs(outer / top[0]):
                raise UsageError(f"{what} is the input or lies in one of its subjects", "Choose another.", folder)


def check_output_folder(root: Path, input_root: Path) -> None:
    check_outside_input(root, input_root, "the output folder")
    check_format(root)


def check_format(root: Path) -> None:
    """Refuse a folder that holds another program's dataset, or a later release's."""
    if root.exists() and not root.is_dir():
        raise CannotCreateError("this is a file, not a folder", "Choose another output folder.", root)
    path = root / "dataset_description.json"
    if not path.exists():
        return
    try:
        description = read_json(path)
        ours = any(tool["Name"] == "boldwash" for tool in description["GeneratedBy"])
    except BoldwashError as error:
        remedy = "Choose another output folder or, if this one is boldwash's, delete the file: it is written again."
        raise CannotCreateError(error.cause, remedy, path) from None
    except (KeyError, TypeError):
        ours = False
    if not ours:
        raise CannotCreateError(
            "this folder holds a dataset that is not boldwash's", "Choose another output folder.", root
        )
    version = description.get("FormatVersion", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise CannotCreateError(
            f"this folder has format version {version!r}, and boldwash {__version__} reads up to {FORMAT_VERSION}",
            "Upgrade boldwash, or choose another output folder.",
            root,
        )


def write_dataset(root: Path, input_root: Path, recipes: Sequence[Recipe]) -> None:
    source = input_root.absolute().as_uri()
    description: dict[str, object] = {
        "Name": "boldwash: denoised time series and connectomes",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "boldwash", "Version": __version__}],
        "SourceDatasets": [{"URL": source}],
        "DatasetLinks": {"preprocessed": source},
        "FormatVersion": FORMAT_VERSION,
    }
    path = root / "dataset_description.json"
    if path.exists():  # users add Authors and License, and name the dataset, before they share it
        earlier = read_json(path)
        description = earlier | description | {"Name": earlier.get("Name", description["Name"])}
    write_if_changed(path, json_bytes(description))
    if not (root / "README").exists():
        write_if_changed(root / "README", _README.encode())
    path = root / ".bidsignore"
    patterns = dict.fromkeys([*(path.read_bytes().splitlines() if path.exists() else ()), *map(str.encode, BIDSIGNORE)])
    write_if_changed(path, b"".join(pattern + b"\n" for pattern in patterns))
    for recipe in recipes:
        write_if_changed(saved_recipe(root, recipe.label), recipe_text(recipe).encode())
    write_descriptions(root)
    for folder in (root, root / "code", root / "logs", *root.glob("tpl-*/**/anat")):
        remove_abandoned(folder)


def write_descriptions(root: Path) -> None:
    """List every recipe in the folder, those of other calls too."""
    rows = [{"desc_id": "desc-confounds", "description": "Confounds, as supplied or computed as fMRIPrep would"}]
    for label, path in saved_recipes(root).items():
        recipe = read_toml(path)
        rows.append({"desc_id": f"desc-{label}", "description": recipe.get("description") or f"Recipe {label}"})
        if recipe.get("smoothing", {}).get("parcels") is False:
            rows.append({"desc_id": f"desc-{label}{SMOOTHED}", "description": f"Results of recipe {label}, smoothed"})
    write_if_changed(root / "descriptions.tsv", rows_text(rows).encode())

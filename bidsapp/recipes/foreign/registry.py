"""The formats, and how a recipe is known to be in one. ``--help`` loads this; a format is loaded once it is met."""

import importlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from bidsapp.recipes.foreign.translation import Source, Translation


class Format(NamedTuple):
    #: Beside this one. It has ``translate(source: Source) -> Translation``.
    module: str
    suffixes: tuple[str, ...]
    #: A regular expression that is found in pasted text of this format, and that text's label.
    pasted: str = ""
    label: str = ""


FORMATS = (
    Format("rsdenoise", (".py",), r"\A\s*\[|\bOperations\s*=\s*\[", "operations"),
    Format(
        "qunex", (".txt",), r"\b(bold[_-](actions|nuisance)|bpp[an]|doIt|rgss)=|--bold[_-](actions|nuisance)\s", "batch"
    ),
    Format("xcpd", (".yml", ".yaml")),
)
_FLAGS = ("--recipe", "--recipes", "--denoise-strategy", "--show-recipe")


def pasted_format(spec: str) -> Format | None:
    found = next((each for each in FORMATS if each.pasted and re.search(each.pasted, spec)), None)
    return found if found and not os.path.isfile(spec) else None  # noqa: PTH113 (Path's raises on a long name)


def _file_format(spec: str) -> Format | None:
    return next((each for each in FORMATS if Path(spec).suffix.lower() in each.suffixes), None)


def is_foreign(spec: str) -> bool:
    """By its looks alone. A file may still prove to be a TOML recipe."""
    return bool(pasted_format(spec) or _file_format(spec))


def as_values(words: Sequence[str]) -> list[str]:
    """The command line, with a blank before pasted text that would be taken for a flag."""

    def is_pasted(before: str, word: str) -> bool:
        follows_flag, is_flag = (text.replace("_", "-") in _FLAGS for text in (before, word.partition("=")[0]))
        return not is_flag and (follows_flag or len(word.split()) > 1) and bool(pasted_format(word))

    pairs = pairwise(["", *words])
    return [f" {word}" if word.startswith("-") and is_pasted(before, word) else word for before, word in pairs]


def on_one_line(spec: str) -> str:
    """Pasted text as a job script can hold it. ``translated`` undoes this."""
    return re.sub(r"\r\n?|\n", r"\\n", spec) if pasted_format(spec) else spec


def translated(spec: str, datasets: Mapping[str, Path]) -> "tuple[Source, Translation] | None":
    """None for a preset or a TOML file. The translation of pasted text always has its label."""
    from bidsapp.recipes.foreign.translation import Source

    if found := pasted_format(spec):
        source = Source(re.sub(r"\r\n?|\\n", "\n", spec), None, datasets)
    else:
        path = Path(os.path.expanduser(spec))  # noqa: PTH111 (Path.expanduser raises where ~name is no user)
        if not (found := _file_format(spec)) or (text := _unless_toml(path)) is None:
            return None
        source = Source(text, path, datasets)
    translation: Translation = importlib.import_module(f"{__package__}.{found.module}").translate(source)
    if source.path is None and not translation.label:
        translation = replace(translation, label=found.label)
    return source, translation


def _unless_toml(path: Path) -> str | None:
    """The file's text. A short Python script can be TOML too, so it is the keys that make a file a recipe."""
    import tomllib

    from bidsapp.denoise.recipe import Recipe
    from bidsapp.inputs.text.decoding import read_text

    text = read_text(path, "bytes of a model")
    try:
        content = {key.strip().lower().replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except (ValueError, RecursionError):
        return text
    ours = content.keys() & {*Recipe.__struct_fields__, "extends", "change", "extra_regressors"}
    is_recipe = ours == content.keys() or any(key == "extends" or isinstance(content[key], dict | list) for key in ours)
    return None if ours and is_recipe else text

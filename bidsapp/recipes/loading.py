"""Reading presets and recipe files, changing them, and writing them back."""

import logging
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, get_args

import msgspec

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema.options import STORED
from bidsapp.denoise.steps import Step
from bidsapp.errors import BoldwashError, UsageError, did_you_mean
from bidsapp.inputs.text.decoding import read_toml
from bidsapp.recipes.consistency import check_recipe
from bidsapp.recipes.conversion import convert, normalised
from bidsapp.recipes.foreign.registry import translated
from bidsapp.recipes.foreign.translation import Source, Translation, as_typed
from bidsapp.recipes.xcpd import tell_of_name
from bidsapp.version import FORMAT_VERSION

log = logging.getLogger("boldwash")

PRESETS = Path(__file__).parent / "presets"
_RESERVED = ("confounds", "preproc")
_MASK_WORDS = ("brain", "nonzero", "bright", "none", "same")
_PATH_KEYS = {kind.__struct_config__.tag: kind.path_keys for kind in get_args(Step)}
#: Other tools' names for our presets, without their punctuation.
_ALIASES = {"mindy3": "mindy", "scrubbing": "scrub", "scrubbinggsr": "scrubgsr", "gsronly": "gsr"}


def preset_names() -> list[str]:
    return sorted((path.stem for path in PRESETS.glob("*.toml")), key=str.lower)


def load_recipe(recipe: str | PathLike[str]) -> Recipe:
    """A preset by name, in any letter case, a TOML file, or another tool's settings as a file or as text."""
    return load_translated(recipe if isinstance(recipe, str) else str(recipe), {})[0]


def load_translated(spec: str, datasets: Mapping[str, Path]) -> tuple[Recipe, Translation]:
    """The recipe, and what else another tool's settings hold. Its messages are for the caller to show."""
    if found := translated(spec, datasets):
        source, translation = found
        label, table = label_of(source.origin, translation.label), _resolve_foreign(source, translation)
        return _build({**table, "label": label}, source.origin), translation
    path = _locate(spec)
    label = label_of(path)
    return _build({**_resolve(path, ()), "label": label}, path), Translation({})


def label_of(origin: Path | str, name: str = "") -> str:
    """The letters and digits of ``name``, or else of the file's name."""
    name = name or Path(origin).stem
    described = re.search(r"(?:^|_)desc-([A-Za-z0-9+]+)", name)
    label = described[1] if described else re.sub(r"[^A-Za-z0-9+]", "", name)
    if not label or label.lower() in _RESERVED:
        remedy = "Rename the file." if name == Path(origin).stem else f"Change the name '{name}' in it."
        raise UsageError(f"'{label}' cannot label a recipe's outputs", remedy, origin)
    return label


def changed(recipe: Recipe, changes: Mapping[str, Any], origin: str) -> Recipe:
    """``recipe`` as a file that extends it with ``changes`` would make it, under the same label."""
    return _build({**_extend(recipe_table(recipe), dict(changes), origin, Path()), "label": recipe.label}, origin)


def recipe_table(recipe: Recipe) -> dict[str, Any]:
    """Every setting of a recipe, defaults included, so that it means the same to any later release."""
    table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(recipe))
    del table["label"]
    return table


def recipe_text(recipe: Recipe, *, defaults: bool = True) -> str:
    """A recipe as a TOML file that extends no other. Without ``defaults``, only the keys that differ from them."""
    import tomli_w

    table = recipe_table(recipe)
    if not defaults:
        table = {"format_version": recipe.format_version, **_without_defaults(recipe, table)}
    steps = table.pop("step", [])
    # Each step is written by itself, so that short ones do not become inline tables that are hard to edit.
    text = tomli_w.dumps(table) + "".join(
        "\n[[step]]\n" + re.sub(r"(?m)^\[(?=options[\].])", "[step.", tomli_w.dumps(step)) for step in steps
    )
    return re.sub(
        r"= \[\n((?:    [^\n\[{]*,\n)+)\]",
        lambda items: f"= [{items[1].replace(chr(10) + '   ', '').strip()[:-1]}]",
        text,
    )


def _without_defaults(value: Any, plain: Any) -> Any:
    """``plain`` is ``value`` as JSON holds it."""
    if isinstance(value, msgspec.Struct):
        result = {"do": plain["do"]} if "do" in plain else {}
        for field in msgspec.structs.fields(value):
            default = field.default_factory() if callable(field.default_factory) else field.default
            if field.name in plain and getattr(value, field.name) != default:
                result[field.name] = _without_defaults(getattr(value, field.name), plain[field.name])
        return result
    if isinstance(value, dict):
        return {key: _without_defaults(item, plain[key]) for key, item in value.items()}
    return [_without_defaults(*pair) for pair in zip(value, plain, strict=True)] if isinstance(value, tuple) else plain


def _locate(name: str, named_in: Path | None = None) -> Path:
    plain = re.sub(r"[_+-]", "", name.lower())
    for preset in preset_names():
        if preset.lower() == _ALIASES.get(plain, plain):
            tell_of_name(name)
            return PRESETS / f"{preset}.toml"
    path = (named_in.parent if named_in else Path()) / Path(name).expanduser()
    if path.suffix[1:].isalpha() or len(Path(name).parts) > 1 or path.is_file():
        return path
    remedy = f"{did_you_mean(name, preset_names())} See --list-recipes."
    raise UsageError(f"there is no recipe '{name}'", remedy, named_in)


def _resolve(path: Path, extending: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in extending or len(extending) > 20:
        raise UsageError("this recipe extends itself", "Extend a preset or another file.", path)
    if extending and (found := translated(str(path), {})):
        for text in left_behind(found[1]):
            log.warning("%s: %s", path, text)
        return _resolve_foreign(*found)
    typed = read_toml(path)
    content = {key.strip().lower().replace("-", "_"): value for key, value in typed.items()}
    if not content:
        raise UsageError("this recipe is empty", 'Write its steps, or extends = "none" for no denoising.', path)
    if len(content) < len(typed):
        raise UsageError("a key is given twice, in different spellings", "Remove one.", path)
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UsageError(f"this recipe has format version {version}", "Upgrade boldwash to read it.", path)
    base: dict[str, Any] = {}
    if "extends" in content:
        parent = content.pop("extends")
        if not isinstance(parent, str):
            raise UsageError("extends must name one preset or file", 'Write it as extends = "dcan".', path)
        base = _resolve(_locate(parent.strip(), path), (*extending, path.resolve()))
        if base["step"] and "step" in content and path.parent != PRESETS:
            log.info("%s lists its own steps, so those of %s do not run.", path, parent)
        content.setdefault("description", f"A variant of {Path(parent).stem}")
    return _extend(base, content, path, path.parent)


def _resolve_foreign(source: Source, translation: Translation) -> dict[str, Any]:
    content = dict(translation.table)
    base = _resolve(PRESETS / f"{content.pop('extends')}.toml", ()) if "extends" in content else {}
    return _extend(base, content, source.origin, source.folder)


def left_behind(translation: Translation) -> list[str]:
    """The warnings for one who takes the recipe alone from another tool's settings."""
    flags = " ".join([*(as_typed(*pair) for pair in translation.flags.items()), *translation.undecided])
    return [*translation.warnings, *[f"Only the recipe is taken, and not what stands for {flags}."] * bool(flags)]


def _extend(base: dict[str, Any], content: dict[str, Any], origin: Path | str, folder: Path) -> dict[str, Any]:
    changes, extra = content.pop("change", {}), content.pop("extra_regressors", [])
    if not isinstance(changes, dict) or not all(isinstance(change, dict) for change in changes.values()):
        raise UsageError("change must hold a table for each step", "Write it as [change.butterworth].", origin)
    if not isinstance(extra, list):
        raise UsageError("extra_regressors must be a list", 'Write it as extra_regressors = ["csf"].', origin)
    if "label" in content:
        raise UsageError("unknown key 'label'", "A recipe takes its label from the file's name.", origin)
    for key in content:
        if key not in Recipe.__struct_fields__:
            keys = [*Recipe.__struct_fields__[1:], "extends", "change", "extra_regressors"]
            raise UsageError(f"unknown key '{key}'", did_you_mean(key, keys), origin)

    table = _merge(base, _anchor_paths(normalised(content, Recipe, origin), folder))
    if convert(table, Recipe, origin).motion.band_bpm and "filter" not in table["motion"]:
        log.warning('%s: motion.band_bpm is not used without a filter. Add motion.filter = "notch".', origin)
    steps = table["step"] = list(table.get("step", []))
    for name, change in changes.items():
        found = [i for i, step in enumerate(steps) if name.lower() in (step["do"], step.get("name", "").lower())]
        if not found:
            names = {label for step in steps for label in (step["do"], step.get("name")) if label}
            raise UsageError(f"there is no step '{name}' to change", did_you_mean(name, sorted(names)), origin)
        for i in found:
            checked = normalised({"step": [{"do": steps[i]["do"], **change}]}, Recipe, origin)
            steps[i] = {**steps[i], **_anchor_paths(checked, folder)["step"][0]}
    if extra:
        fits = [i for i, step in enumerate(steps) if step["do"] == "regress" and not step.get("skip")]
        if fits:
            steps[fits[-1]] = {**steps[fits[-1]], "regressors": [*steps[fits[-1]].get("regressors", []), *extra]}
        else:
            steps.append({"do": "regress", "regressors": extra})
    return table


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else, and a mask's labels, is replaced whole."""
    merged = dict(base)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_tables and key != "labels" else value
    return merged


def _anchor_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A path in a recipe is relative to the file that gives it."""
    tables, smoothing, steps = table.get("tables"), table.get("smoothing"), table.get("step")
    places = [(tables, key) for key in tables] if isinstance(tables, dict) else []
    for step in steps if isinstance(steps, list) else []:
        if isinstance(step, dict):
            places += [(step, key) for key in _PATH_KEYS[step["do"]] if key in step]
    masks = table["mask"].values() if isinstance(table.get("mask"), dict) else ()
    for holder, key in ((table.get("censor"), "keep"), *((mask, "file") for mask in masks)):
        if isinstance(holder, dict) and key in holder and (key, holder[key]) != ("keep", STORED):
            places.append((holder, key))
    if isinstance(smoothing, dict):
        for key in {"within", "limit_to"} & set(smoothing):
            if str(smoothing[key]).lower() in _MASK_WORDS:
                smoothing[key] = smoothing[key].lower()
            else:
                places.append((smoothing, key))
    for holder, key in places:
        if isinstance(holder[key], str) and holder[key] and not holder[key].startswith("{input}"):
            holder[key] = str(folder.absolute() / Path(holder[key]).expanduser())
    return table


def _build(table: dict[str, Any], origin: Path | str) -> Recipe:
    recipe = convert(table, Recipe, origin)
    try:
        check_recipe(recipe)
    except BoldwashError as error:
        raise UsageError(error.cause, error.remedy, origin) from None
    # Going through JSON makes 50 and 50.0 one value, so that equal recipes have equal digests.
    return msgspec.json.decode(msgspec.json.encode(recipe), type=Recipe)

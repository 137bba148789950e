"""Finding and reading task models: presets, TOML files, FEAT designs and BIDS Stats Models."""

from collections import Counter
from pathlib import Path
from typing import Any

import msgspec

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.inputs.text.decoding import read_json, read_text, read_toml
from bidsapp.limits import check_limit
from bidsapp.recipes.conversion import convert
from bidsapp.tasks.models.contrasts import bind_contrasts
from bidsapp.tasks.models.feat import parse_fsf
from bidsapp.tasks.models.feat_matrix import read_feat_matrix
from bidsapp.tasks.models.schema import INTERNAL_KEYS, OPTIONAL_KEYS, Condition, Model
from bidsapp.tasks.models.stats_model import parse_stats_model
from bidsapp.version import FORMAT_VERSION

PRESETS = Path(__file__).parent / "presets"
_LIMIT = "bytes of a model"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def preset_of(name: str) -> str | None:
    plain = name.lower().replace("-", "").replace("_", "")
    return plain if plain in preset_names() else None


def load_model(name: str) -> Model:
    """A preset by name, a FEAT template (.fsf) or design (.mat), a BIDS Stats Model (.json) or a TOML file."""
    path = PRESETS / f"{preset}.toml" if (preset := preset_of(name)) else Path(name).expanduser()
    if not path.suffix and len(path.parts) < 2 and not path.is_file():
        raise UsageError(f"there is no model '{name}'", f"{did_you_mean(name, preset_names())} Or give a file.")
    match path.suffix.lower():
        case ".fsf":
            model = parse_fsf(read_text(path, _LIMIT), path)
        case ".mat":
            model = read_feat_matrix(path)
        case ".json":
            model = parse_stats_model(read_json(path, _LIMIT), path)
        case ".con" | ".fts" | ".feat":
            raise UsageError("this is not the design itself", "Give its design.fsf or design.mat.", path)
        case _:
            return _from_table(read_toml(path, _LIMIT), path)
    columns = [column for condition in model.conditions for column in condition.columns]
    try:
        bind_contrasts(model, columns or model.weighted_names, {})
    except UsageError as error:
        raise UsageError(error.cause, error.remedy, path) from None
    return model


def model_table(model: Model) -> dict[str, Any]:
    """Every setting that bears on the numbers, for sidecars and for telling two models apart."""
    table, usual = (
        _plain(msgspec.structs.replace(model, matrix=(), total_frames=0)),
        _plain(Model()) | _plain(Condition(name="-")),
    )
    for each in (table, *table["conditions"]):
        for key in OPTIONAL_KEYS:
            if key in each and each[key] == usual[key]:
                del each[key]
    kept = {key: value for key, value in table.items() if key not in ("description", "notes", "recipe", "tasks")}
    return kept | {"mode": model.run_mode}


def model_settings(model: Model) -> dict[str, Any]:
    """Those that differ from the defaults, so that a key which a later release adds does not make it another model.

    Contrasts are left out: they may change from call to call, as they leave the fit as it is. And reml counts as film,
    which it replaced as the default: a model file is the same model under both.
    """

    def own(table: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if key == "noise" or value != usual.get(key)}

    table, usual = model_table(model), _plain(Condition(name="-"))
    table["noise"] = table["noise"].replace("reml", "film")
    conditions = [own(condition, usual) for condition in table["conditions"]]
    return own(table, model_table(Model())) | {"conditions": conditions, "mode": table["mode"], "contrasts": None}


def _plain(value: Model | Condition) -> dict[str, Any]:
    table: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(value))
    return table


def _from_table(content: dict[str, Any], path: Path) -> Model:
    table = {key.lower(): value for key, value in content.items()}
    version = table.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UsageError(f"this model has format version {version}", "Upgrade boldwash to read it.", path)
    if not table:
        raise UsageError("this model file is empty", 'Give it at least one setting, such as hrf = "spm".', path)
    _check_keys(table, Model, path)
    listed = table.pop("conditions", [])
    if not isinstance(listed, list) or not all(isinstance(item, str | dict) for item in listed):
        raise UsageError("conditions must be a list", 'Write it as conditions = ["win", "loss"].', path)
    if isinstance(table.get("tasks"), str):
        table["tasks"] = [table["tasks"]]
    if isinstance(table.get("mode"), str):
        table["mode"] = table["mode"].lower()
    model = convert(table, Model, path)
    conditions = tuple(_condition(item, model, path) for item in listed)
    columns = [column for condition in conditions for column in condition.columns]
    check_limit("regressors", len(columns), path)
    if twice := [column for column, count in Counter(columns).items() if count > 1]:
        raise UsageError(f"two regressors are called '{twice[0]}'", "Give each condition its own name.", path)
    recipe = model.recipe
    if Path(recipe).suffix:
        recipe = str(path.parent.absolute() / Path(recipe).expanduser())
    return msgspec.structs.replace(model, conditions=conditions, recipe=recipe)


def _condition(item: str | dict[str, Any], model: Model, path: Path) -> Condition:
    table = {"name": item} if isinstance(item, str) else item
    given: dict[str, Any] = {key.lower(): value for key, value in table.items()}
    _check_keys(given, Condition, path)
    if isinstance(given.get("events"), str):
        given["events"] = [given["events"]]
    if type(given.get("weight")) is int:
        given["weight"] = str(given["weight"])
    hrf = given.get("hrf", model.hrf)
    inherited = {"frames": model.frames} if str(hrf).lower() == "fir" else {"derivative": model.derivatives}
    return convert({"hrf": hrf, "overlap": model.overlap, **inherited, **given}, Condition, path)


def _check_keys(table: dict[str, Any], kind: type[msgspec.Struct], path: Path) -> None:
    keys = [key for key in kind.__struct_fields__ if key not in INTERNAL_KEYS]
    for key in table:
        if key.replace("-", "_") not in keys:
            raise UsageError(f"unknown key '{key}'", did_you_mean(key, keys), path)

"""XCP-D's confound config: a YAML file that stands for 36P with other regressors."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from bidsapp.denoise.schema.options import BASES, STANDARD_MASKS
from bidsapp.errors import UsageError, did_you_mean
from bidsapp.inputs.confounds import modern_name
from bidsapp.inputs.named_folders import INPUT_NAME
from bidsapp.inputs.run_selection import SHORT_NAMES
from bidsapp.inputs.table_queries import QUERY
from bidsapp.inputs.text.yaml_files import parse_yaml
from bidsapp.limits import check_limit
from bidsapp.recipes.foreign.translation import Source, Translation

_ENTITIES = (*SHORT_NAMES, *SHORT_NAMES.values(), "task", "run", "echo", "part", "chunk", "space", "cohort", "label")
#: A column of such a name would be taken for a word of our own regressors.
_OUR_WORDS = {"motion", "global", "acompcor", "compcor", "events", "spikes", "cosine", "cosines", *BASES}
_OUR_WORDS |= set(STANDARD_MASKS) - {"csf"}


def translate(source: Source) -> Translation:
    config = _table(parse_yaml(source.text, source.origin), "the file", ("name", "description", "confounds"), source)
    entries = config.get("confounds")
    if not (isinstance(entries, dict) and entries):
        remedy = "Under confounds, give each table a name of any kind, and below it dataset, query and columns."
        raise UsageError("confounds must hold at least one named entry", remedy, source.origin)
    name, description = (_text(config.get(key) or "", key, source) for key in ("name", "description"))
    return _translation(entries, source, name, " ".join(description.split()))


def _translation(entries: Mapping[Any, Any], source: Source, label: str, description: str) -> Translation:
    tables: dict[str, str] = {}
    regressors: list[str] = []
    for name, given in entries.items():
        at = f"confound '{name}'"
        entry = _table(given, at, ("dataset", "query", "columns"), source)
        if "columns" not in entry:
            raise UsageError(
                f"{at} has no columns, which makes it a voxelwise regressor, and those are not supported",
                "If it is a table, list its columns. Else remove it, and regress the image out beforehand.",
                source.origin,
            )
        if not (isinstance(entry["columns"], list) and entry["columns"]):
            raise UsageError(f"the columns of {at} are not a list", "Write columns: [trans_x, csf].", source.origin)
        table = ""
        if pattern := _pattern(entry, at, source):
            table = re.sub(r"^(?=\d)|[^a-z0-9]", "_", str(name).lower())[:60] + "_table"
            table += str(len(tables)) * (table in tables)
            tables[table] = pattern
        regressors += [_regressor(_text(column, f"a column of {at}", source), table) for column in entry["columns"]]
        check_limit("regressors", len(regressors), source.origin)
    change = {"regress": {"regressors": regressors, "one_table": True}}
    description = description or "The regressors of an XCP-D confound config, FD censoring and a band-pass"
    return Translation({"extends": "36P", "description": description, "tables": tables, "change": change}, label)


def _table(value: Any, at: str, keys: Collection[str], source: Source) -> dict[str, Any]:
    if not isinstance(value, dict):
        remedy = f"Write it as XCP-D's confound configs are, with lines such as '{next(iter(keys))}: ...'."
        raise UsageError(f"{at} does not hold keys with values", remedy, source.origin)
    for key in value:
        if key not in keys:
            raise UsageError(f"unknown key '{key}' in {at}", did_you_mean(str(key), keys), source.origin)
    return value


def _text(value: Any, at: str, source: Source) -> str:
    if not isinstance(value, str):
        raise UsageError(f"{at} must be one piece of text", "Give one value, in quotes if need be.", source.origin)
    return value.strip()


def _pattern(entry: dict[str, Any], at: str, source: Source) -> str:
    """Where the entry's table is. Empty for the run's own confounds, which every layout has or gets computed."""
    dataset = _text(entry.get("dataset"), f"the dataset of {at}", source)
    if dataset != INPUT_NAME and dataset not in source.datasets:
        known = ", ".join([INPUT_NAME, *source.datasets])
        remedy = f"Add --datasets {dataset}=PATH. The known ones are: {known}."
        raise UsageError(f"{at} needs the dataset '{dataset}', which is not given", remedy, source.origin)
    query = {}
    keys = ("suffix", "extension", "datatype", *_ENTITIES)
    for key, given in _table(entry.get("query"), f"the query of {at}", keys, source).items():
        value = given[0] if isinstance(given, list) and len(given) == 1 else given
        label = "" if value is None else _text(value, f"{key} in the query of {at}", source)
        if not re.fullmatch(r"[A-Za-z0-9+.]*" if key == "extension" else r"[A-Za-z0-9+]*", label):
            raise UsageError(f"{key} in the query of {at} is '{label}'", "Give letters and digits.", source.origin)
        query[SHORT_NAMES.get(key, key)] = label
    query.pop("datatype", None)
    suffix, extension = query.pop("suffix", "") or "*", "." + (query.pop("extension", "").lstrip(".") or "tsv")
    if re.search(r"\.(nii|gii)\b", extension):
        remedy = "Voxelwise regressors are not supported. Give a table, or regress the image out beforehand."
        raise UsageError(f"{at} is an image ({extension}), and has columns", remedy, source.origin)
    present = {key: label for key, label in query.items() if label}
    is_own = present == {"desc": "confounds"} and suffix in ("*", "timeseries", "regressors") and extension == ".tsv"
    if dataset == INPUT_NAME and is_own:
        return ""
    name = "_".join([*(f"{key}-{label}" for key, label in sorted(query.items())), suffix])
    return f"{source.datasets.get(dataset, '{input}')}/{QUERY}{name}{extension}"


def _regressor(column: str, table: str) -> str:
    if column.startswith("^"):  # XCP-D anchors it at the start alone
        text = column if column.endswith("$") else f"{column}.*$"
    elif not re.fullmatch(r"[\w-]+", column) or (not table and column.lower() in _OUR_WORDS):
        text = f"^{re.escape(column)}$"
    else:
        text = column if table else modern_name(column)
    return f"{table}.{text}" if table else text

"""From the tables of a file to a typed value, with errors that name the key and the nearest right one."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from bidsapp.errors import UsageError, did_you_mean

T = TypeVar("T")
type_info = cache(inspect.type_info)


def convert(content: Mapping[str, Any], kind: type[T], origin: Path | str) -> T:
    """``content`` as a ``kind`` of msgspec Struct. Keys and fixed choices may be in any letter case."""
    try:
        return msgspec.convert(normalised(content, kind, origin), kind)
    except msgspec.ValidationError as error:
        cause = str(error).replace("`$.", "`").replace(" - at `$`", "")
        raise UsageError(cause, "Correct that value; lists count from 0 here.", origin) from None


def normalised(content: Mapping[str, Any], kind: type, origin: Path | str) -> dict[str, Any]:
    """``content`` with its keys and choices spelled as the schema spells them. Unknown ones are errors."""
    result: dict[str, Any] = _walk(content, type_info(kind), "", origin)
    return result


def _choose(word: str, choices: list[str], what: str, at: str, origin: Path | str) -> str:
    for choice in choices:
        if choice.lower() == word.strip().lower() or choice == word.strip().lower().replace("-", "_"):
            return choice
    raise UsageError(f"unknown {what} {word!r}{f' in {at}' if at else ''}", did_you_mean(word, choices), origin)


def _walk(value: Any, info: inspect.Type, at: str, origin: Path | str) -> Any:
    match info, value:
        case inspect.Metadata(), _:
            return _walk(value, info.type, at, origin)
        case inspect.LiteralType(), str():
            return _choose(value, [str(choice) for choice in info.values], "value", at, origin)
        case inspect.FloatType(), float() if not math.isfinite(value):
            raise UsageError(f"{at} is {value}", "Give a finite number; 0 turns a limit off.", origin)
        case inspect.VarTupleType() | inspect.ListType(), list() | tuple():
            return [_walk(item, info.item_type, f"{at}[{i}]", origin) for i, item in enumerate(value)]
        case inspect.DictType(), dict():
            return {
                _walk(key, info.key_type, at, origin): _walk(item, info.value_type, f"{at}.{key}", origin)
                for key, item in value.items()
            }
        case inspect.StructType(), dict():
            return _walk_table(value, info, at, origin)
        case inspect.UnionType(), dict():
            tagged = {str(t.tag): t for t in info.types if isinstance(t, inspect.StructType)}
            if not tagged:
                return value
            field = next(iter(tagged.values())).tag_field or ""
            tag = next((str(item) for key, item in value.items() if key.lower() == field), "")
            return _walk_table(value, tagged[_choose(tag, list(tagged), f"{field} =", at, origin)], at, origin)
        case inspect.UnionType(), str() if not any(isinstance(t, inspect.StrType) for t in info.types):
            if value.strip().isdecimal():
                raise UsageError(f"{at} is the text {value!r}", "Write a number without quotes.", origin)
            return next((_walk(value, t, at, origin) for t in info.types if isinstance(t, inspect.LiteralType)), value)
    return value


def _walk_table(value: dict[str, Any], info: inspect.StructType, at: str, origin: Path | str) -> dict[str, Any]:
    fields = {field.encode_name: field.type for field in info.fields}
    table: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() == info.tag_field:
            table[info.tag_field] = info.tag
            continue
        name = _choose(key, list(fields), "key", at, origin)
        if name in table:
            raise UsageError(f"{at}.{name} is given twice".lstrip("."), "Remove one.", origin)
        table[name] = _walk(item, fields[name], f"{at}.{name}".lstrip("."), origin)
    return table

"""Write docs/recipe-reference.md from the typed schema: ``python scripts/recipe_reference.py``."""

import json
from pathlib import Path
from typing import Any, get_args

import msgspec
from msgspec import inspect

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema import options
from bidsapp.denoise.steps import Step

PAGE = Path(__file__).parents[1] / "docs" / "recipe-reference.md"
HEAD = """\
# Recipe reference

Every key of a recipe file. [Recipes](recipes.md) explains how they fit together, and has the grammar of regressors.
`python scripts/recipe_reference.py` generates this page from `bidsapp/denoise/schema/` and `steps/`.

## Top level
"""
#: Keys that loading resolves, so that the schema does not have them.
LOADING_KEYS = [
    ("extends", "text", "", "A preset or another file to start from."),
    ("change.NAME", "table", "", "New options for each inherited step with this `name` or `do`."),
    ("extra_regressors", "list of text", "`[]`", "Added to the last `regress` step, or to a new last step."),
]
TABLES = {
    "motion": options.MotionOptions,
    "censor": options.CensorOptions,
    "tissue": options.TissueOptions,
    "mask.NAME": options.Mask,
    "smoothing": options.Smoothing,
    "output": options.OutputOptions,
}
Row = tuple[str, str, str, str]


def values_of(info: inspect.Type) -> str:
    match info:
        case inspect.Metadata():
            return values_of(info.type)
        case inspect.LiteralType():
            return ", ".join(f"`{value}`" for value in info.values)
        case inspect.UnionType():
            return " or ".join(map(values_of, info.types))
        case inspect.IntType() | inspect.FloatType():
            limits = {">": info.gt, "≥": info.ge, "≤": info.le}
            bounds = ", ".join(f"{sign} {limit:,.0f}" for sign, limit in limits.items() if limit is not None)
            return f"{'integer' if isinstance(info, inspect.IntType) else 'number'} {bounds}".strip()
        case inspect.TupleType():
            return f"list of {len(info.item_types)} numbers"
        case inspect.VarTupleType():
            return f"list of {values_of(info.item_type)}"
        case inspect.DictType():
            keys = values_of(info.key_type)
            return "table" if keys == "text" else f"table with keys {keys}"
    return {inspect.BoolType: "`true`, `false`", inspect.StrType: "text"}[type(info)]


def rows_of(table: type) -> list[Row]:
    """The documented keys of a table."""
    info = inspect.type_info(table)
    assert isinstance(info, inspect.StructType)
    rows = []
    for field in info.fields:
        if isinstance(field.type, inspect.Metadata) and field.type.extra_json_schema:
            make: Any = field.default_factory
            default = field.default if make is msgspec.NODEFAULT else make()
            shown = "required" if field.required else f"`{json.dumps(default)}`"
            rows.append((field.name, values_of(field.type), shown, field.type.extra_json_schema["description"]))
    return rows


def markdown(rows: list[Row]) -> str:
    lines = [f"| `{key}` | {values} | {default} | {meaning} |\n" for key, values, default, meaning in rows]
    return "| Key | Values | Default | Meaning |\n| --- | --- | --- | --- |\n" + "".join(lines)


def section(title: str, table: type, rows: list[Row]) -> list[str]:
    return [f"{title}\n", f"{table.__doc__}\n", markdown(rows)]


def page() -> str:
    parts = [HEAD, markdown([*LOADING_KEYS, *rows_of(Recipe)])]
    for name, table in TABLES.items():
        parts += section(f"## `[{name}]`", table, rows_of(table))
    common = rows_of(options.StepOptions)
    parts += ["## `[[step]]`\n", "Steps run in the order of the file. `do` names the kind, and all take these keys:\n"]
    parts.append(markdown(common))
    for step in get_args(Step):
        own = [row for row in rows_of(step) if row not in common]
        parts += section(f'### `do = "{step.__struct_config__.tag}"`', step, own)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

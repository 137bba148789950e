"""Write docs/reference/ from the parser, the schemas and the catalogue: ``python scripts/reference.py``."""

import argparse
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from inspect import getsource
from pathlib import Path
from typing import Any, get_args

import msgspec
from msgspec import inspect

from bidsapp import errors
from bidsapp.cli.parser import LEVELS, build_parser, long_name
from bidsapp.cli.xcpd_flags import _NOTED
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema import options
from bidsapp.denoise.steps import Step
from bidsapp.limits import LIMITS
from bidsapp.quality.summary import Quality
from bidsapp.recipes.loading import load_recipe, preset_names
from bidsapp.spatial.atlases.catalogue import bundle_dir
from bidsapp.store.dataset import BIDSIGNORE
from bidsapp.store.names import OUTPUTS
from bidsapp.tasks.models.schema import Condition, Model

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by scripts/reference.py. Change the source, and run that again. -->\n"
#: Keys that loading resolves, so that the schema does not have them.
LOADING_KEYS = [
    ("extends", "text", "", "A preset or another file to start from."),
    ("change.NAME", "table", "", "New options for each inherited step with this `name` or `do`."),
    ("extra_regressors", "list of text", "`[]`", "Added to the last `regress` step, or to a new last step."),
]
#: Other tools' flags, which ``--help-all`` leaves out to stay short.
BORROWED = {
    "--nuisance-regressors": "XCP-D's strategy or confound config; like --recipe",
    "--glm-results": "what --export qunex writes: c (coefficients), r (residuals), z, p, se or none (default: c r)",
    "--glm-matrix": "--export qunex also writes the design's fitted rows to glm/: text, image or both",
    "--scrub-limits": "FD, dvarsm and dvarsme limits in the exported .scrub, if the recipe has none (0.5 3 1.5)",
    "--check-tr": "refuse a run whose header disagrees with --tr",
    "--bolds": "QuNex's .conc names joined by |, or else bolds' numbers, names or tags; on other layouts, tasks",
    "--boldname": "what QuNex's images are called before their number (default: bold)",
    "--cifti-tail": "what follows that number in a dtseries (default: _Atlas, or the only tail there)",
    "--nifti-tail": "the same for volumes and stored tables (default: none, or the only tail there)",
    "--bold-variant": "what follows the name of QuNex's folder functional",
    "--img-suffix": "what follows the name of QuNex's folder images",
    "--event-file": "the name of each .conc's .fidl, joined by |",
    "--batchfile": "a QuNex batch file whose session blocks give the bolds' tags",
    "--needs-nuisance": "refuse a run without QuNex's stored .nuisance; set by nroi, wbmask and sessionroi",
    "--censor-between": "also censor kept stretches of at most this many frames",
    "--bpf-order": "the order of the Butterworth band-pass",
    "--disable-bandpass-filter": "skip the Butterworth band-pass",
    "--motion-filter-order": "the motion filter's order, as XCP-D counts it",
    "--output-type": "censored or interpolated: --censored-frames drop or interpolate",
    "--skip-parcellation": "--skip parcellation",
    "--create-matrices": "--exact-time, with other random frames than XCP-D's; all is always written",
    "--boilerplate-only": "refused; process one subject, whose page has the methods text",
    **{flag: f"changes no number: {instead}".replace("*", "\\*") for flag, (_, instead) in _NOTED.items()},
}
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
            return " or ".join(values_of(each) for each in info.types if not isinstance(each, inspect.NoneType))
        case inspect.StructType():
            return "table"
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


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def quoted(words: Iterable[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def keys(rows: list[Row]) -> str:
    shown = ((f"`{key}`", values, default.replace("`null`", ""), meaning) for key, values, default, meaning in rows)
    return markdown(("Key", "Values", "Default", "Meaning"), shown)


def section(title: str, table: type, rows: list[Row]) -> list[str]:
    return [f"{title}\n", f"{table.__doc__}\n", keys(rows)]


def flags() -> list[str]:
    parser = build_parser()
    formatter = parser._get_formatter()

    def spellings(action: argparse.Action) -> list[str]:
        return [flag for flag in action.option_strings if "_" not in flag]

    def row(action: argparse.Action) -> list[str]:
        others = [flag for flag in spellings(action) if flag != long_name(action)]
        level = parser.only_at.get(action, "")
        if action.help == argparse.SUPPRESS:
            return [f"`{long_name(action)}`", BORROWED[long_name(action)], quoted(others), level]
        return [f"`{formatter._format_action_invocation(action)}`", action.help or "", quoted(others), level]

    parts = ["# Flags\n", f"```text\n{parser.usage}\n```\n", "A flag with a level has no use at the other level.\n"]
    parts += [f"The level `{word}` means `{level}`.\n" for word, level in LEVELS.items() if word != level]
    for group in parser._action_groups:
        title = {"positional arguments": "folders and level", "options": "general"}.get(group.title, group.title)
        shown = [action for action in group._group_actions if action.help != argparse.SUPPRESS]
        shown += [action for action in group._group_actions if long_name(action) in BORROWED]
        parts += [
            f"## {title[0].upper()}{title[1:]}\n",
            markdown(("Flag", "Meaning", "Also", "Level"), map(row, shown)),
        ]
        if hidden := [flag for action in group._group_actions if action not in shown for flag in spellings(action)]:
            parts.append(f"These are taken too, mostly for those who come from another tool: {quoted(hidden)}.\n")
    failures = [kind for kind in vars(errors).values() if isinstance(kind, type) and hasattr(kind, "exit_code")]
    statuses = [(0, "All went well."), *((kind.exit_code, kind.__doc__) for kind in failures), (130, "Interrupted.")]
    parts += ["## Exit statuses\n", markdown(("Status", "Meaning"), ((str(n), why) for n, why in sorted(statuses)))]
    parts += ["## Limits of size\n", "An input over one of these is refused before it is read.\n"]
    return [*parts, markdown(("What", "At most"), ((what, f"{most:,}") for what, most in LIMITS.items()))]


def recipes() -> list[str]:
    presets = ((f"`{name}`", load_recipe(name).description) for name in preset_names())
    parts = ["# Presets and recipe keys\n", "[Recipes](../recipes.md) explains how the keys fit together.\n"]
    parts += ["## Presets\n", markdown(("Name", "What it does"), presets)]
    parts += ["## Top level\n", keys([*LOADING_KEYS, *rows_of(Recipe)])]
    for name, table in TABLES.items():
        parts += section(f"## `[{name}]`", table, rows_of(table))
    common = rows_of(options.StepOptions)
    parts += ["## `[[step]]`\n", "Steps run in the order of the file. `do` names the kind, and all take these keys:\n"]
    parts.append(keys(common))
    for step in get_args(Step):
        own = [row for row in rows_of(step) if row not in common]
        parts += section(f'### `do = "{step.__struct_config__.tag}"`', step, own)
    return parts


def models() -> list[str]:
    parts = ["# Model keys\n", "The keys of a TOML file for `--glm`. [Tasks](../tasks.md) has an example.\n"]
    return [*parts, "## Top level\n", keys(rows_of(Model)), *section("## A condition", Condition, rows_of(Condition))]


def atlases() -> list[str]:
    def place(source: dict[str, Any]) -> str:
        annotation = f" (`{source['files'][0]}.annot`)" if source["kind"] == "native" else ""
        return source.get("space", "the subject's aseg") + annotation

    def spaces(entry: dict[str, Any], *, downloaded: bool) -> str:
        sources = [source for source in entry["sources"] if ('"url"' in json.dumps(source)) == downloaded]
        return ", ".join(dict.fromkeys(map(place, sources)))

    families = defaultdict(list)
    for entry in json.loads((bundle_dir() / "catalogue.json").read_text(encoding="utf-8")):
        families[entry["license"], *entry["references"]].append(entry)
    parts = ["# Atlases by name\n", "[Atlases](../atlases.md) explains how to choose, fetch and join them.\n"]
    parts.append(
        "fsLR is the 32k mesh, as CIFTI or GIFTI. An atlas in MNI152NLin6Asym can also serve CIFTI's voxels.\n"
    )
    for (licence, *references), entries in families.items():
        rows = [
            (
                quoted([entry["name"], *entry["aliases"]]),
                entry["description"],
                spaces(entry, downloaded=False),
                spaces(entry, downloaded=True),
            )
            for entry in entries
        ]
        parts.append(f"## {entries[0]['name']}{' and related atlases' * (len(entries) > 1)}\n")
        parts.append(f"Licence: {licence.rstrip('.')}. Cite: {' '.join(references)}\n")
        parts.append(markdown(("Name", "Is", "Needs no download in", "Needs `--fetch-atlases` in"), rows))
    return parts


def quality_columns() -> list[tuple[str, str]]:
    rows = [(quoted(("participant_id", "run_name", "space", "recipe")), "What the row is of")]
    for comment, fields in re.findall(r"((?: +#: .*\n)+)((?: +\w+: .*\n)+)", getsource(Quality)):
        rows.append((quoted(re.findall(r"(\w+): ", fields)), " ".join(comment.replace("#:", "").split())))
    return rows


def names() -> list[str]:
    fields = {
        "{S}": "the run, as in `sub-01_task-rest_run-1`",
        "{G}": "the space, as in `_space-fsLR_den-91k`. A cohort joins its label: `_space-MNIInfant+1`.",
        "{A}": "the space with the atlas, as in `_space-fsLR_atlas-Schaefer200N7_den-91k`",
        "{R}": "the recipe, as in `scrubgsr`",
        "{stat}": "the statistic, as in `pearsoncorrelation` or `alff`",
        "{ext}": "the ending of the input's format",
        "{hemi}, {seed}, {contrast}, {condition}": "that entity, as in `_hemi-L`, where there is one",
    }
    return [
        "# Names of files\n",
        "A run's files lie in `sub-X/[ses-Y/]func/`. [Outputs](../outputs.md) explains their columns.\n",
        markdown(("Part", "Stands for"), ((quoted(part.split(", ")), what) for part, what in fields.items())),
        markdown(("File", "Contents"), ((f"`{pattern}`", contents) for pattern, contents in OUTPUTS.values())),
        markdown(("In `.bidsignore`, and so hidden from the BIDS validator",), [(quoted(BIDSIGNORE),)]),
        "## Quality columns\n",
        markdown(("Column of `*_qc.tsv`", "Meaning"), quality_columns()),
    ]


def pages() -> dict[Path, str]:
    return {
        FOLDER / f"{page.__name__}.md": "\n".join([NOTICE, *page()])
        for page in (flags, recipes, models, atlases, names)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")

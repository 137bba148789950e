"""Flags for events and task models."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsapp.errors import MissingInputError, UsageError
from bidsapp.flag_values import LIST

if TYPE_CHECKING:
    from bidsapp.tasks.models.schema import Model
    from bidsapp.tasks.options import Options


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("task fMRI").add_argument
    add("--event-string", "--eventstring", metavar="S", help="fit a QuNex model, such as 'win:boynton|loss:boynton'")
    add(
        "--glm",
        metavar="[TASK=]FILE",
        help="fit a TOML model, a BIDS Stats Model, FEAT's design.fsf or design.mat, or abcdtask",
        **LIST,
    )
    add("--contrast", metavar="NAME=SUM", help="add a t contrast, such as 'reward=win-loss'", **LIST)
    add(
        "--noise-model",
        type=str.lower,
        choices=("reml", "ols", "film"),
        help="replace the model's noise model; only reml gives p values that hold",
    )
    add(
        "--glm-mode",
        type=str.lower,
        choices=("r0", "r1", "r2", "fixed"),
        help="r0: events shared by runs; r1: nothing shared; r2: motion and tissue shared too; fixed: fixed effects",
    )
    add("--glm-regressors", metavar="FILE", help="a table of your own regressors, a row for each joined frame")
    add("--glm-residuals", action="store_true", help="also write the model's residuals")
    add("--raw-dir", type=Path, metavar="DIR", help="the raw BIDS dataset: events, and runs of --level minimal")
    add(
        "--events",
        "--fidl",
        metavar="PATH",
        help="events.tsv, .fidl or three-column files, or a folder; {sub}, {ses}, {task} and {run} are filled in",
        **LIST,
    )
    add("--conc", metavar="FILE", help="the order of the runs on a .fidl file's time line")
    add("--condition-column", metavar="NAME", help="the column of events.tsv that names conditions (trial_type)")
    add("--condition-connectomes", action="store_true", help="also write a connectome for each condition")


def options(args: argparse.Namespace) -> "Options":
    from bidsapp.inputs.events.sources import EventSources
    from bidsapp.tasks.options import Options

    if args.raw_dir is not None and not args.raw_dir.expanduser().is_dir():
        raise MissingInputError("--raw-dir is not a folder", "Give the top folder of the raw dataset.", args.raw_dir)
    if args.conc and not (args.events or args.event_file):
        raise UsageError("--conc orders the runs of a .fidl file, and none is given", "Add --events FILE.fidl.")
    models, implied_by = _models(args)
    for flag in ("contrast", "noise_model", "glm_mode", "glm_residuals"):
        if getattr(args, flag) and not models:
            raise UsageError(f"--{flag.replace('_', '-')} needs a model", "Add --event-string or --glm.")
    return Options(
        models=tuple(_changed(model, args) for model in models),
        implied_by=implied_by,
        sources=EventSources(
            raw_dir=args.raw_dir and args.raw_dir.expanduser().absolute(),
            patterns=tuple(map(_pattern, args.events or ())),
            conc=_pattern(args.conc),
            condition_column=args.condition_column or "",
        ),
        regressors=_pattern(args.glm_regressors),
        residuals=args.glm_residuals,
        condition_connectomes=args.condition_connectomes,
    )


def _pattern(text: str | None) -> str:
    if not text:
        return ""
    path = Path(text).expanduser()
    if "{" not in text and not path.exists():
        raise MissingInputError("The file does not exist", "Check the path.", path)
    return str(path.absolute())


def _models(args: argparse.Namespace) -> tuple[list["Model"], tuple[str, ...]]:
    """The models, and the recipes that brought them along if no flag named one."""
    if args.event_string is not None and args.glm:
        raise UsageError("--event-string and --glm each give a whole model", "Give one of them.")
    if args.event_string is not None:
        from bidsapp.tasks.models.event_string import parse_event_string

        return [parse_event_string(args.event_string)], ()

    from msgspec.structs import replace

    from bidsapp.tasks.models.files import load_model, preset_of
    from bidsapp.tasks.models.schema import Model

    if not args.glm:
        implied = [preset for name in getattr(args, "recipe", None) or () if (preset := preset_of(name))][:1]
        if args.glm_regressors and not implied:
            return [Model(noise="ols", classic=True, custom_only=True)], ()
        return [load_model(name) for name in implied], tuple(implied)
    models = []
    for text in args.glm:
        paired = None if Path(text).exists() else re.fullmatch(r"(?:task-)?([A-Za-z0-9+]+)=(.+)", text)
        models.append(replace(load_model(paired[2]), tasks=(paired[1],)) if paired else load_model(text))
    tasks = [task.lower() for model in models for task in model.tasks or ("",)]
    if twice := [task for task in tasks if tasks.count(task) > 1]:
        raise UsageError(
            f"two models are for {f'the task {twice[0]}' if twice[0] else 'every task'}",
            "Say which is for which, as in --glm mid=mid.fsf sst=sst.fsf.",
        )
    return models, ()


def _changed(model: "Model", args: argparse.Namespace) -> "Model":
    from msgspec.structs import asdict

    contrasts = dict(model.contrasts)
    for text in args.contrast or ():
        name, _, weights = (part.strip() for part in text.partition("="))
        if name in contrasts:
            raise UsageError(f"two contrasts are called '{name}'", "Rename one.")
        contrasts[name] = weights if "=" in text else name
    changes = {"contrasts": contrasts, "noise": args.noise_model or model.noise, "mode": args.glm_mode or model.mode}
    notes = model.notes
    depends_on_filter = not model.matrix and any(each.orthogonal_to or not each.filtered for each in model.conditions)
    if args.noise_model == "reml" and model.highpass_s != 0 and depends_on_filter:
        notes += ("Under reml the high-pass acts on every EV, whatever its tempfilt_yn, and after any ortho.",)
    try:
        fields: dict[str, Any] = asdict(model) | changes | {"notes": notes}
        return type(model)(**fields)
    except ValueError as error:
        raise UsageError(str(error), "Use --noise-model ols, or --glm-mode fixed.") from None

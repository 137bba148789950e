"""Flags that choose recipes or change them, XCP-D's among them."""

import argparse
import io
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsapp.errors import UsageError
from bidsapp.flag_values import LIST, amount, whole, yes_or_no
from bidsapp.recipes import xcpd
from bidsapp.recipes.foreign.registry import pasted_format

if TYPE_CHECKING:
    from bidsapp.denoise.recipe import Recipe

log = logging.getLogger("boldwash")

DEFAULT_RECIPE = "scrubgsr"
_OUTPUT_TYPES = {"censored": "drop", "interpolated": "interpolate", "auto": None}
_MOTION_FILTERS = {"notch": "notch", "lp": "butterworth_lowpass", "none": "none"}


def _dummies(text: str) -> int | str:
    if text.lower() != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"'{text}' is neither auto nor a whole number")
    return int(text) if text.isdecimal() else "auto"


def _radius(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else amount(text)


def add_choice_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    names = ("--recipe", "--recipes", "--denoise-strategy")
    add(*names, **LIST, metavar="NAME|FILE", help="presets, TOML files or other tools' settings (default: scrubgsr)")
    add("-p", "--nuisance-regressors", dest="recipe", **LIST, type=xcpd.Strategy, help=argparse.SUPPRESS)
    add("--list-recipes", action="store_true", help="list the presets")
    add("--show-recipe", metavar="NAME", help="print a recipe as TOML, to save and change")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("changes to every recipe in the call").add_argument
    add("--dummy-scans", "--dummy-frames", type=_dummies, metavar="auto|N", help="frames to drop at the start")
    add("-f", "--fd-thresh", type=amount, metavar="MM", help="censor frames with more FD than this; 0 is off")
    add("--dvars-thresh", type=amount, metavar="RATIO", help="the same for standardised DVARS (scrubgsr: 1.5)")
    add("--min-time", type=amount, metavar="S", help="exclude runs with less time kept than this")
    add("--censored-frames", choices=("interpolate", "nan", "drop"), type=str.lower, help="what censored rows hold")
    add("--smoothing", "--smoothing-fwhm", type=amount, metavar="FWHM", help="Gaussian smoothing in mm; 0 is off")
    add("--despike", nargs="?", const=True, type=yes_or_no, metavar="y|n", help="despike before all other steps")
    add("--extra-regressors", **LIST, metavar="NAME", help="confounds columns or patterns to add")
    add("--custom-confounds", type=Path, metavar="PATH", help="your own regressors: a TSV, a path pattern or a folder")
    add("--lower-bpf", "--high-pass", type=amount, metavar="HZ", help="the band-pass's lower edge; 0 is open")
    add("--upper-bpf", "--low-pass", type=amount, metavar="HZ", help="its upper edge; 0 is open")
    add("--motion-filter-type", choices=_MOTION_FILTERS, type=str.lower, help="filter motion against breathing")
    add("--band-stop-min", type=amount, metavar="BPM", help="that filter's lower edge, in breaths a minute")
    add("--band-stop-max", type=amount, metavar="BPM", help="its upper edge")
    add(
        "-r",
        "--head-radius",
        type=_radius,
        metavar="MM",
        help="for rotations in mm (default: 50; infants: 35); or auto",
    )
    hidden = argparse.SUPPRESS
    add("--censor-between", type=whole(0, 10_000), help=hidden)
    add("--bpf-order", type=int, help=hidden)
    add("--disable-bandpass-filter", action="store_true", help=hidden)
    add("--motion-filter-order", type=int, help=hidden)
    add("--output-type", choices=_OUTPUT_TYPES, type=str.lower, help=hidden)


def run_action(args: argparse.Namespace) -> bool:
    """Show or list recipes if asked to; say whether that was done."""
    if not (args.list_recipes or args.show_recipe):
        return False
    from bidsapp.recipes.foreign.translation import as_typed
    from bidsapp.recipes.loading import load_recipe, preset_names, recipe_text

    if args.show_recipe:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 in any locale
        args.recipe = [args.show_recipe]  # so that flags such as --fd-thresh change it, as they would in a call
        log.setLevel(logging.WARNING)  # lesser lines go to standard output, like the recipe
        (recipe,), notes = _chosen(args, {})
        if args.implied:
            notes.append("These settings are no recipe keys. Give them beside this file:")
        for text in (*notes, *(as_typed(flag, implied.values) for flag, implied in args.implied.items())):
            print("#", "".join(letter if letter.isprintable() else " " for letter in text))
        print(recipe_text(recipe, defaults=False), end="")
        return True
    for name in preset_names():
        print(f"{name:<14} {load_recipe(name).description}{' (the default)' * (name == DEFAULT_RECIPE)}")
    return True


def recipes(args: argparse.Namespace, defaults: dict[str, dict[str, Any]]) -> tuple["Recipe", ...]:
    """``defaults`` are the recipes that other flags imply, each with the changes that those ask for."""
    from bidsapp.recipes.consistency import idle_settings
    from bidsapp.recipes.foreign.translation import as_typed

    chosen, notes = _chosen(args, defaults)
    for text in notes:
        log.info("%s", text)
    for flag, implied in getattr(args, "implied", {}).items():
        log.info("Recipe %s sets %s for the whole call.", implied.labels[0], as_typed(flag, implied.values))
    for recipe in chosen:
        for text in idle_settings(recipe):
            log.warning("Recipe %s: %s", recipe.label, text)
    xcpd.tell_of_flags(args, chosen)
    return chosen


def _chosen(args: argparse.Namespace, defaults: dict[str, dict[str, Any]]) -> tuple[tuple["Recipe", ...], list[str]]:
    """The recipes, and notes on how other tools' settings were read."""
    from bidsapp.inputs.named_folders import named_folders
    from bidsapp.recipes.foreign.translation import Translation
    from bidsapp.recipes.loading import changed, load_translated
    from bidsapp.recipes.xcpd_strategies import strategy

    by_label: dict[str, Recipe] = {}
    notes: list[str] = []
    datasets = named_folders(args.datasets)
    for name in args.recipe or defaults or (DEFAULT_RECIPE,):
        theirs = strategy(name, datasets) if args.of_mode else None
        recipe, translation = (theirs, Translation({})) if theirs else load_translated(name, datasets)
        notes += (f"Recipe {recipe.label}: {text}" for text in translation.notes)
        for text in translation.warnings:
            log.warning("Recipe %s: %s", recipe.label, text)
        if defaults.get(name):
            recipe = changed(recipe, defaults[name], f"recipe {recipe.label}, as the model changes it")
        changes = _changes(args, recipe)
        if isinstance(name, xcpd.Strategy) and any("compcor" in t.source for s in recipe.steps for t in s.terms):
            changes["tissue"] = {"compcor_fewer": True}
        if changes:
            recipe = changed(recipe, changes, f"recipe {recipe.label}, as the flags change it")
        if by_label.setdefault(recipe.label.lower(), recipe) != recipe:
            cause = f"two different recipes would both be labelled {recipe.label}"
            if pasted_format(name):
                raise UsageError(cause, "Put each pasted recipe in one pair of quotes, and any second one in a file.")
            raise UsageError(cause, "Rename one file.", name)
    for label, recipe in by_label.items():
        if recipe.smoothing.makes_copies and (other := by_label.get(f"{label}+smoothed")):
            raise UsageError(f"the label {other.label} is that of {recipe.label}'s smoothed copies", "Rename its file.")
    return tuple(by_label.values()), notes


def _changes(args: argparse.Namespace, recipe: "Recipe") -> dict[str, Any]:
    """The flags, as a recipe file that extends this one would put them."""
    from_xcpd = _OUTPUT_TYPES[args.output_type or "auto"]
    if args.censored_frames and from_xcpd not in (None, args.censored_frames):
        raise UsageError("--output-type and --censored-frames disagree", "Give one of them.")
    if args.dvars_thresh and (recipe.censor.dvars or recipe.censor.dvars_ratio):
        log.warning("--dvars-thresh is a limit on standardised DVARS, and replaces %s's own DVARS rule.", recipe.label)
    width = args.smoothing
    tables = {
        "censor": {
            "dummy_frames": args.dummy_scans,
            "fd": args.fd_thresh,
            "fd_task": None if args.fd_thresh is None else 0,
            "fd_boxplot": None if args.fd_thresh is None else False,
            **({} if args.dvars_thresh is None else {"std_dvars": args.dvars_thresh, "dvars": 0, "dvars_ratio": 0}),
            "min_time_s": args.min_time,
            # A typed limit wins over a stored list, which would take its place.
            "keep": None if (args.fd_thresh, args.dvars_thresh) == (None, None) else recipe.censor.keep_pattern,
            "shortest_segment": args.censor_between and args.censor_between + 1,
        },
        "motion": {
            "radius_mm": args.head_radius,
            "fd_from": "parameters" if args.head_radius else None,
            **_motion_filter(args, recipe),
        },
        "output": {"censored_frames": args.censored_frames or from_xcpd},
        "smoothing": {
            "surface_fwhm_mm": width,
            "volume_fwhm_mm": width,
            "nifti_fwhm_voxels": None if width is None else 0,
        },
        "tables": {"custom": args.custom_confounds and str(args.custom_confounds)},
    }
    if args.mode and (width or (width is None and recipe.smoothing.is_on)):
        tables["smoothing"]["parcels"] = False
    if width:
        # A kernel cut for the recipe's own width may be too short for this one.
        tables["smoothing"]["radius_voxels"] = 0
    changes: dict[str, Any] = {
        name: given for name, table in tables.items() if (given := {k: v for k, v in table.items() if v is not None})
    }
    if extra := [*(args.extra_regressors or ()), *(["custom"] if args.custom_confounds else ())]:
        changes["extra_regressors"] = extra
    if (steps := _steps(args, recipe)) is not None:
        changes["step"] = steps
    return changes


def _motion_filter(args: argparse.Namespace, recipe: "Recipe") -> dict[str, Any]:
    kind = _MOTION_FILTERS[args.motion_filter_type] if args.motion_filter_type else recipe.motion.filter
    given = [args.band_stop_min, args.band_stop_max]
    order = args.motion_filter_order
    if kind == "none":
        if args.mode and any(given):
            log.warning("--band-stop-min and --band-stop-max are not used, as motion is not filtered.")
        elif not args.mode and any(value is not None for value in (*given, order)):
            raise UsageError(
                f"recipe {recipe.label} does not filter motion",
                "Add --motion-filter-type notch or lp, or leave out the band and the order, which XCP-D ignores then.",
            )
        return {"filter": kind if args.motion_filter_type else None}
    if not args.motion_filter_type and given == [None, None] and order is None:
        return {}
    own = [*recipe.motion.band_bpm, None, None]
    band = [own[i] if edge is None else edge for i, edge in enumerate(given)][: 1 if kind.endswith("lowpass") else 2]
    if None in band:
        raise UsageError("the motion filter needs its band", "Give --band-stop-min, and for a notch --band-stop-max.")
    if kind.endswith("lowpass") and args.band_stop_max is not None:
        log.warning("--band-stop-max is not used: a low-pass has one edge, --band-stop-min.")
    table: dict[str, Any] = {"filter": kind, "band_bpm": band}
    if args.of_mode and args.motion_filter_type:
        table["filter_pad"] = "constant"
    # XCP-D and DCAN count the order over both directions, and over a notch's two edges.
    if kind == "notch" and order is not None:
        table["filter_passes"] = max(order // 4, 1)
    elif args.motion_filter_type == "lp":
        table |= {"filter_order": max((order or 4) // 2, 1), "filter_passes": 1}
    elif order is not None:
        table["filter_order"] = order
    return table


def _steps(args: argparse.Namespace, recipe: "Recipe") -> list[dict[str, Any]] | None:
    from bidsapp.recipes.loading import recipe_table

    own = recipe_table(recipe)["step"]
    steps = [dict(step) for step in own]
    band_passes = [step for step in steps if step["do"] == "butterworth" and not step["skip"]]
    reshaped = any(value is not None for value in (args.lower_bpf, args.upper_bpf, args.bpf_order))
    other_filters = any(step.removes_frequencies and step.kind != "butterworth" for step in recipe.steps)
    if (reshaped and not band_passes) or (args.disable_bandpass_filter and other_filters):
        raise UsageError(
            f"recipe {recipe.label} has no Butterworth filter for the band-pass flags to change",
            "Choose one that has, such as 36P, or change its steps in a recipe file.",
        )
    if reshaped and args.disable_bandpass_filter:
        log.warning("The band-pass's edges and order are not used under --disable-bandpass-filter.")
    for step in band_passes:
        band = [
            old if new is None else new for old, new in zip(step["band"], (args.lower_bpf, args.upper_bpf), strict=True)
        ]
        step["order"] = step["order"] if args.bpf_order is None else args.bpf_order
        step.update({"skip": True} if args.disable_bandpass_filter or not any(band) else {"band": band})
    if args.despike is False:
        steps = [step for step in steps if step["do"] != "despike"]
    elif args.despike and not any(step.kind == "despike" for step in recipe.steps):
        steps.insert(0, {"do": "despike"})
    return None if steps == own else steps

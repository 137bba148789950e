"""XCP-D's ``--mode``, and those of its flags that stand for ours or change no number.

They are turned into the values of our own flags as the command is read, so that no feature knows of them.
"""

import argparse
import contextlib
import logging
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.flag_values import LIST, positive, yes_or_no
from bidsapp.participant.flags import skipped
from bidsapp.recipes.xcpd import Strategy

log = logging.getLogger("boldwash")

_LINC = {
    "despike": True,
    "fd_thresh": 0,
    "dummy_scans": 0,
    "head_radius": 50,
    "smoothing": 6,
    "min_coverage": 0.5,
    "file_format": "cifti",
    "output_type": "censored",
    "combine_runs": False,
}
_ABCD = _LINC | {"fd_thresh": 0.3, "output_type": "interpolated", "combine_runs": True}
_MODES: dict[str, dict[str, Any]] = {
    "linc": _LINC,
    "abcd": _ABCD,
    "hbcd": _ABCD | {"input_type": "nibabies"},
    "nichart": _LINC | {"smoothing": 0, "min_coverage": 0.4, "file_format": "nifti"},
    "none": {},
}
#: Flags that XCP-D lets be ``auto`` for the mode's value, and those that it lets be negative for off.
_MAY_BE_AUTO = ("fd_thresh", "smoothing", "min_coverage")
_MAY_BE_NEGATIVE = ("fd_thresh", "min_time", "lower_bpf", "upper_bpf")
_SWITCH: dict[str, Any] = {"nargs": "?", "const": True, "type": yes_or_no}
_ONE_PAGE = "each subject has one page, at the top of OUTPUT"
#: Flags that change no number: how each is read, and what happens instead.
_NOTED: dict[str, tuple[dict[str, Any], str]] = {
    "--linc-qc": (_SWITCH, "XCP-D's linc_qc table is not written, and every run gets boldwash's *_qc.tsv"),
    "--abcc-qc": (
        _SWITCH,
        "no executive summary and no HDF5 file is written. See the subject's page, and output.threshold_masks",
    ),
    "--warp-surfaces-native2std": (_SWITCH, "no surface is warped or written. Take fMRIPrep's fsLR surfaces"),
    "--output-run-wise-correlations": (_SWITCH, "each run's connectome is written unless --skip connectivity is given"),
    "--report-output-level": ({"choices": ("root", "subject", "session")}, _ONE_PAGE),
    "--aggregate-session-reports": ({}, _ONE_PAGE),
    "--output-layout": (
        {"choices": ("bids", "multiverse")},
        "names hold no hash, and have the recipe's label after desc-, so write desc-* in a glob",
    ),
    "--use-plugin": ({}, "Nipype is not used. See --nprocs and --scheduler"),
    "--nipype-plugin-file": ({}, "Nipype is not used. See --nprocs and --scheduler"),
    "--debug": ({"nargs": "+", "choices": ("pdb", "all")}, "no debugger starts, and -v shows where a failure arose"),
    "--md-only-boilerplate": ({"action": "store_true", "default": None}, "the methods text is on the subject's page"),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Call this after the flags of recipes and atlases are added."""
    add, hidden = parser.add_argument_group("XCP-D's flags").add_argument, argparse.SUPPRESS
    add("--mode", type=str.lower, help=f"start from XCP-D's defaults ({', '.join(_MODES)}); typed flags win")
    add("--skip-parcellation", action="store_true", help=hidden)
    add("--create-matrices", **LIST, type=_seconds_or_all, help=hidden)
    add("--boilerplate-only", action="store_true", help=hidden)
    for flag, (how, _) in _NOTED.items():
        add(flag, **how, help=hidden)
    for action in parser._actions:
        if action.dest in (*_MAY_BE_AUTO, *_MAY_BE_NEGATIVE) and callable(action.type):
            action.type = _lenient(action.type, action.dest)


def _seconds_or_all(text: str) -> float | None:
    return None if text.lower() in ("all", "none") else positive(text)


def _lenient(convert: Callable[[str], Any], dest: str) -> Callable[[str], Any]:
    """What only a mode gives a meaning stays text until the mode is known."""

    def read(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if dest in _MAY_BE_NEGATIVE and -math.inf < float(text) < 0:
                return text
        return "auto" if dest in _MAY_BE_AUTO and text.lower() == "auto" else convert(text)

    return read


def resolve(args: argparse.Namespace, typed: Collection[str]) -> None:
    """Give our flags the values that XCP-D's stand for. ``typed`` are the flags of the command and its files."""
    if args.mode not in (None, *_MODES):  # not by the parser, as a wrong level comes first and has its own status
        raise UsageError(f"--mode {args.mode} is unknown", did_you_mean(args.mode, _MODES))
    if args.boilerplate_only:
        raise UsageError(
            "--boilerplate-only is not carried out, as the methods text says what was done to the runs",
            "Leave it out and process one subject, whose page has the text. --show-recipe prints the settings.",
        )
    defaults = _MODES.get(args.mode, {})
    for dest in dict.fromkeys((*_MAY_BE_AUTO, *_MAY_BE_NEGATIVE)):
        text = getattr(args, dest)
        if text == "auto" and not defaults and args.analysis_level != "group":
            raise UsageError(f"{_flag(dest)} auto is a mode's value", "Give a number, or a --mode other than none.")
        if isinstance(text, str) and text != "auto":
            if not args.mode:
                raise UsageError(f"{_flag(dest)}: '{text}' is not a number of 0 or more", "For off, give 0.")
            setattr(args, dest, 0.0)
    args.skip = {*skipped(args), *["parcellation"] * args.skip_parcellation}
    args.exact_time = [*(args.exact_time or ()), *filter(None, args.create_matrices or ())] or None
    #: What the mode has set, as flags.
    args.of_mode = []
    if defaults and args.analysis_level != "group" and not args.reports_only:
        _check_mode(args)
        for dest, value in _open_defaults(args, defaults, typed):
            setattr(args, dest, value)
            args.of_mode.append(_as_typed(dest, value))
    args.dense |= "parcellation" in args.skip


def _check_mode(args: argparse.Namespace) -> None:
    if args.mode in ("abcd", "hbcd") and not args.motion_filter_type:
        raise UsageError(
            f"--mode {args.mode} needs --motion-filter-type, as in XCP-D",
            "Give none, or notch or lp with --band-stop-min (and for a notch --band-stop-max).",
        )
    own = _MODES[args.mode]["output_type"]
    if args.mode != "nichart" and args.output_type not in (None, "auto", own):
        raise UsageError(
            f"--output-type {args.output_type} does not go with --mode {args.mode}, whose outputs are always {own}",
            "Leave it out. To depart from XCP-D, give --censored-frames.",
        )


def _open_defaults(args: argparse.Namespace, mode: dict[str, Any], typed: Collection[str]) -> Iterator[tuple[str, Any]]:
    """The later ones depend on the earlier, which the caller has set by then."""
    if args.recipe in (None, ["auto"]):
        yield "recipe", [Strategy("36P")]
    for dest, value in mode.items():
        is_open = dest not in typed or (getattr(args, dest) == "auto" and dest not in ("dummy_scans", "head_radius"))
        if is_open and not (dest == "output_type" and args.censored_frames):
            yield dest, value
    if args.min_time is None and args.fd_thresh:
        yield "min_time", 240
    if not args.dense:
        yield "dense", True
    # XCP-D's ALFF is of the band that it has filtered to.
    band = [0.01 if args.lower_bpf is None else args.lower_bpf, 0.08 if args.upper_bpf is None else args.upper_bpf]
    has_alff = any(band) and not args.disable_bandpass_filter and "alff" not in args.skip
    if maps := ["alff"] * has_alff + ["reho"] * ("reho" not in args.skip):
        yield "maps", list(dict.fromkeys([*(args.maps or ()), *maps]))
    if has_alff and not args.alff_band and band != [0.01, 0.08] and band[0] < (band[1] or math.inf):
        yield "alff_band", [band[0] or 1e-6, band[1] or 100]  # an open edge lies beyond any run's frequencies


def _flag(dest: str) -> str:
    return "-p" if dest == "recipe" else "--" + dest.replace("_", "-")


def _as_typed(dest: str, value: Any) -> str:
    words = value if isinstance(value, list) else ["ny"[value]] if isinstance(value, bool) else [value]
    return "--dense" if dest == "dense" else " ".join([_flag(dest), *map(str, words)])


def tell(args: argparse.Namespace) -> None:
    """Say what the mode has set, and what is not written."""
    if args.of_mode:
        log.info("--mode %s sets: %s.", args.mode, " ".join(args.of_mode))
        if not args.atlas and "parcellation" not in args.skip:
            log.info("The atlas is boldwash's default, where XCP-D uses all 16 of its own. Name others with --atlases.")
    if args.mode and args.smoothing:
        log.info("Smoothing makes copies of the image and of ALFF (desc-*+smoothed), and reaches nothing else.")
    for flag, (_, instead) in _NOTED.items():
        given = getattr(args, flag[2:].replace("-", "_"))
        is_implied = given is None and args.of_mode and args.mode in ("abcd", "hbcd") and flag[2:6] in ("abcc", "warp")
        if is_implied or given or (given is False and "run-wise" in flag):
            log.info("%s%s changes no number: %s.", flag, " (on in this mode)" * bool(is_implied), instead)
    if "parcellation" in args.skip and args.atlas:
        log.warning("--atlas is not used, as parcellation is skipped.")
    if "parcellation" in args.skip and args.export:
        log.warning("--export writes no file of parcels, as parcellation is skipped.")
    if args.skip & {"parcellation", "connectivity"}:
        for dest in ("connectivity", "exact_time", "condition_connectomes"):
            if getattr(args, dest):
                flag = "--create-matrices" if dest == "exact_time" and args.create_matrices else _flag(dest)
                log.warning("%s is not used, as connectomes are skipped.", flag)

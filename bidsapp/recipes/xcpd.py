"""Where a flag or a name that is borrowed from XCP-D does not give XCP-D's result."""

import argparse
import logging
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bidsapp.denoise.recipe import Recipe

log = logging.getLogger("boldwash")

_FOR_THAT = 'For that, give -p with a --mode such as linc, or write a recipe with extends = "36P" and'
_AROMA = (
    "In XCP-D it fits fMRIPost-AROMA's regressors, with FD censoring and a 0.01-0.08 Hz band-pass. "
    "Here listed or newly found components are removed first, and there is no censoring and no band-pass."
)
#: XCP-D's strategies whose presets do something else, by their names without punctuation.
_STRATEGIES = {
    "gsronly": "In XCP-D it has FD censoring and a 0.01-0.08 Hz band-pass; here it is gsr, which has cosines alone. "
    f'{_FOR_THAT} change.regress.regressors = ["global"].',
    "none": "In XCP-D it still has FD censoring and a 0.01-0.08 Hz band-pass; here nothing is done. "
    f"{_FOR_THAT} skip = true under [change.detrend] and [change.regress].",
    "aroma": _AROMA,
    "aromagsr": _AROMA,
}


class Strategy(str):
    """A recipe's name, given by XCP-D's own flag."""


def tell_of_name(name: str) -> None:
    """A name is XCP-D's if it has that spelling, or came by its flag."""
    is_theirs = isinstance(name, Strategy) or name.lower().replace("-", "_") in ("gsr_only", "aroma_gsr")
    if is_theirs and (text := _STRATEGIES.get(re.sub(r"[_+-]", "", name.lower()))):
        log.warning("Recipe %s is not XCP-D's. %s", name, text)


def _is_theirs_in_a_mode(name: str) -> bool:
    plain = re.sub(r"[_+-]", "", name.lower())
    is_ours_too = re.fullmatch(r"(24|27|36)p|acompcor(gsr)?|gsronly|.*\.ya?ml", plain)
    return bool(is_ours_too) or (isinstance(name, Strategy) and plain in _STRATEGIES)


def tell_of_flags(args: argparse.Namespace, recipes: Sequence["Recipe"]) -> None:
    """Warnings in a call that was written for XCP-D, and plain lines in any other."""
    is_theirs = args.mode or any(isinstance(name, Strategy) for name in args.recipe or ())
    texts = [*_of_call(args), *(text for recipe in recipes for text in _of_recipe(args, recipe))]
    if is_theirs and not args.of_mode and (defaults := list(_defaults(args, recipes))):
        log.info("XCP-D's defaults are not taken. For them, add %s.", " ".join(defaults))
    for text in dict.fromkeys(texts):
        log.log(logging.WARNING if is_theirs else logging.INFO, text)


def _defaults(args: argparse.Namespace, recipes: Sequence["Recipe"]) -> Iterator[str]:
    if args.dummy_scans is None and any(recipe.censor.dummy_frames for recipe in recipes):
        yield "--dummy-scans 0"
    if args.min_time is None and any(recipe.censor.fd for recipe in recipes):
        yield "--min-time 240"


def _of_call(args: argparse.Namespace) -> Iterator[str]:
    if args.despike:
        yield (
            "--despike squashes toward a running median. XCP-D runs AFNI's 3dDespike, which gives other numbers."
            + " A mode's numbers are XCP-D's only with --despike n, there and here." * bool(args.mode)
        )
    if args.of_mode and (own := [name for name in args.recipe if not _is_theirs_in_a_mode(name)]):
        yield (
            f"The mode's flags replace the settings of {', '.join(own):.200}, as typed flags would; type a flag to "
            "keep its value. A recipe's band-pass is its own, and not XCP-D's."
        )
    if args.smoothing and not args.mode:
        yield (
            "--smoothing reaches the parcels' time series and connectomes. XCP-D takes them from unsmoothed data; "
            "for that, add --mode none."
        )
    if args.smoothing and args.mode:
        yield (
            "The smoothed copies are smoothed within the brain mask and along the midthickness. "
            "XCP-D smooths a volume without a mask, and the cortex along a sphere."
        )
    if args.mode and "alff" in (args.maps or ()) and "alff" not in args.skip:
        yield "ALFF is an amplitude density. XCP-D's is about 2 / sqrt(the run's seconds) times as large."
    if args.combine_runs:
        yield "--combine-runs scales each run to unit variance for the joined connectome. XCP-D joins them unscaled."
    if args.head_radius not in (None, 50) or args.motion_filter_type not in (None, "none"):
        yield (
            "mean_fd, and the report's and the group's limits on it, stay those of the input's FD. "
            "XCP-D's follows the head radius and the motion filter, as mean_fd_recipe does here."
        )


def _of_recipe(args: argparse.Namespace, recipe: "Recipe") -> Iterator[str]:
    censor, motion, label = recipe.censor, recipe.motion, recipe.label
    others = {
        "DVARS (--dvars-thresh)": censor.std_dvars or censor.dvars or censor.dvars_ratio,
        "RMS motion (censor.rms)": censor.rms,
    }
    if args.fd_thresh is not None and args.dvars_thresh is None and any(others.values()):
        rules = " and ".join(name for name, limit in others.items() if limit)
        yield f"Beside --fd-thresh, recipe {label} censors by {rules}. XCP-D censors by FD alone."
    if args.min_time and not censor.fd:
        yield "--min-time excludes short runs although FD has no limit. XCP-D ignores it then; for that, leave it out."
    if args.motion_filter_type not in (None, "none") and motion.filter_pad != "constant":
        yield (
            "The motion filter pads the run's ends by reflection, and XCP-D's with their values, so FD differs there. "
            'For XCP-D\'s, set motion.filter_pad = "constant" in a recipe file.'
        )
    if args.motion_filter_type == "notch" and args.motion_filter_order in (1, 2, 3):
        yield "The notch is applied once. XCP-D does not apply it at all if --motion-filter-order is under 4."
    if args.output_type == "interpolated" and not any(step.kind == "interpolate" for step in recipe.steps):
        yield f"Recipe {label} fills censored frames linearly after cleaning. XCP-D fills them by spline before it."
    if args.disable_bandpass_filter and not any(step.kind == "butterworth" for step in recipe.step):
        yield f"--disable-bandpass-filter changes nothing: recipe {label} lacks XCP-D's band-pass. Any cosines stay."

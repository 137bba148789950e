"""Flags for connectomes, seeds and maps."""

import argparse
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.flag_values import LIST, positive

if TYPE_CHECKING:
    from bidsapp.connectivity.options import Options

_KINDS = ("pearson", "fisherz", "partial", "covariance", "ledoitwolf")
_DENSE = ("dense", "dconn", "dconnnii", "denseconnectome")
_MAPS = ("alff", "falff", "reho", "tsnr")
#: The labels in file names, and nilearn's names.
_OTHER_SPELLINGS = {"pearsoncorrelation": "pearson", "correlation": "pearson", "partialcorrelation": "partial"}


def _one_of(choices: tuple[str, ...], spellings: Mapping[str, str] | None = None) -> Callable[[str], str]:
    def parse(text: str) -> str:
        word = "".join(filter(str.isalnum, text.lower()))
        word = (spellings or {}).get(word, word)
        if word in _DENSE and choices == _KINDS:
            raise argparse.ArgumentTypeError(
                f"'{text}': dense connectomes, at 33 GB a run, are not written. "
                "Use --seed-map, or --dense and then Workbench's -cifti-correlation"
            )
        if word not in choices:
            raise argparse.ArgumentTypeError(f"'{text}' is unknown. {did_you_mean(text, choices)}")
        return word

    return parse


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("connectivity and maps").add_argument
    add(
        "--connectivity",
        **LIST,
        type=_one_of(_KINDS, _OTHER_SPELLINGS),
        metavar="KIND",
        help=f"connectomes to write beside Pearson's: {', '.join(_KINDS[1:])}",
    )
    add(
        "--exact-time",
        **LIST,
        type=positive,
        metavar="SECONDS",
        help="also make connectomes from exactly this much kept data",
    )
    add(
        "--exact-time-frames",
        choices=("random", "first"),
        default="random",
        help="draw those frames by --random-seed (default), or take the first",
    )
    add(
        "--seed-map",
        **LIST,
        metavar="SEED",
        help="correlate a seed: [LABEL=] then a mask file, a parcel's name, or X,Y,Z[,RADIUS] in mm",
    )
    add(
        "--seed-to",
        choices=("parcels", "locations", "both"),
        default="both",
        help="what seeds are correlated with (default: both)",
    )
    add(
        "--maps",
        **LIST,
        type=_one_of(_MAPS),
        metavar="MAP",
        help=f"maps to write, with their parcel means: {', '.join(_MAPS)}",
    )
    add(
        "--alff-band",
        nargs=2,
        type=positive,
        metavar=("LOW", "HIGH"),
        help="the band of ALFF and fALFF in Hz (default: 0.01 0.08)",
    )


def options(args: argparse.Namespace) -> "Options":
    from bidsapp.connectivity.options import Options
    from bidsapp.spatial.seeds import parse_seeds

    low_hz, high_hz = args.alff_band or Options.alff_band_hz
    if low_hz >= high_hz:
        raise UsageError(f"--alff-band {low_hz:g} {high_hz:g} is empty", "Give the lower edge first, in Hz.")
    exact_times_s = tuple(sorted(set(args.exact_time or ())))
    if exact_times_s and exact_times_s[0] < 1:
        raise UsageError(f"--exact-time {exact_times_s[0]:g} is too short", "Give at least a second.")
    return Options(
        kinds=tuple(kind for kind in _KINDS if kind in (args.connectivity or ())),
        exact_times_s=exact_times_s,
        exact_time_frames=args.exact_time_frames,
        random_seed=args.random_seed if exact_times_s else 0,
        seeds=parse_seeds(args.seed_map or ()),
        seed_targets=Options.seed_targets if args.seed_to == "both" else (args.seed_to,),
        maps=tuple(name for name in _MAPS if name in (args.maps or ())),
        alff_band_hz=(low_hz, high_hz),
        skipped=frozenset(args.skip),
        mesh_is_optional=bool(args.of_mode),
    )

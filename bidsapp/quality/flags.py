"""The flags of the subject report."""

import argparse

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.flag_values import amount
from bidsapp.quality.verdict import MEASURES, Thresholds


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reports").add_argument
    add("--reports-only", action="store_true", help="draw the reports again from OUTPUT; no BOLD file is read")
    add(
        "--qc-threshold",
        nargs=3,
        action="append",
        metavar=("MEASURE", "WARN", "FAIL"),
        help=f"where the report warns and fails, or 'off'; repeatable. Measures: {', '.join(MEASURES)}",
    )


def thresholds(args: argparse.Namespace) -> Thresholds:
    chosen = {}
    for typed, *texts in args.qc_threshold or ():
        name = typed.lower().replace("-", "_")
        if name not in MEASURES:
            raise UsageError(f"--qc-threshold knows no measure '{typed}'", did_you_mean(name, MEASURES))
        warn, fail = (_limit(name, text) for text in texts)
        if warn is not None and fail is not None and (warn > fail if MEASURES[name].high_is_bad else warn < fail):
            raise UsageError(
                f"--qc-threshold {name} would fail a run before it warns",
                f"Give the milder limit first: --qc-threshold {name} {fail:g} {warn:g}",
            )
        chosen[name] = (warn, fail)
    return Thresholds(**chosen)


def _limit(name: str, text: str) -> float | None:
    if text.lower() in ("off", "none"):
        return None
    try:
        return amount(text.removesuffix("%") if name.startswith("percent") else text)
    except argparse.ArgumentTypeError:
        cause = f"--qc-threshold {name}: '{text}' is no limit"
        raise UsageError(cause, "Give a number of 0 or more, or 'off'.") from None

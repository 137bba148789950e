"""Whether a run can be used: its QC row held against thresholds, with the reasons in words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Level = Literal["pass", "warn", "fail"]
#: The values beyond which a run warns and fails. None is off.
Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class Thresholds:
    """The limits of each measure in ``MEASURES``. A value equal to a limit is within it."""

    mean_fd: Limits = (0.25, 0.55)
    max_fd: Limits = (5, None)
    percent_censored: Limits = (20, 50)
    minutes_kept: Limits = (4, 1)
    dof_left: Limits = (15, 1)
    percent_parcels_lost: Limits = (0, 20)


class Measure(NamedTuple):
    title: str
    unit: str
    high_is_bad: bool
    digits: int
    wording: str


MEASURES = {
    "mean_fd": Measure("Mean FD", " mm", True, 2, "mean FD is {}"),
    "max_fd": Measure("Largest FD", " mm", True, 1, "the largest FD is {}"),
    "percent_censored": Measure("Frames censored", "%", True, 0, "{} of frames are censored"),
    "minutes_kept": Measure("Time kept", " min", False, 1, "only {} are kept"),
    "dof_left": Measure("Degrees of freedom left", "", False, 0, "degrees of freedom left: {}"),
    "percent_parcels_lost": Measure("Parcels lost", "%", True, 0, "{} of parcels lack coverage"),
}


@dataclass(frozen=True)
class Verdict:
    level: Level
    #: The gravest first.
    reasons: tuple[str, ...] = ()
    #: The level of each measure that is beyond a limit.
    flagged: Mapping[str, Level] = field(default_factory=dict)


def judge(quality: Mapping[str, object], thresholds: Thresholds, n_parcels: int = 0) -> Verdict:
    """The verdict on a row of ``*_qc.tsv``, as text or numbers. ``n_parcels`` counts the parcels of all its atlases."""

    def number(column: str) -> float:
        try:
            return float(quality[column])  # type: ignore[arg-type]
        except (KeyError, TypeError, ValueError):
            return math.nan

    values = {name: number(name) for name in MEASURES}
    values["percent_censored"] = 100 * number("n_censored") / (number("n_censored") + number("n_kept") or math.nan)
    values["percent_parcels_lost"] = 100 * number("parcels_lost") / (n_parcels or math.nan)

    reasons: dict[Level, list[str]] = {"fail": [], "warn": []}
    flagged: dict[str, Level] = {}
    if number("excluded") > 0:
        reasons["fail"].append(f"excluded by the recipe: {str(quality.get('exclusion_reason')).rstrip('.')}")
    for name, measure in MEASURES.items():
        warn, fail = getattr(thresholds, name)
        limits: dict[Level, float | None] = {"fail": fail, "warn": warn}
        for level, limit in limits.items():
            if limit is not None and (values[name] > limit if measure.high_is_bad else values[name] < limit):
                reasons[level].append(_reason(measure, values[name], limit))
                flagged[name] = level
                break
    if math.isnan(values["mean_fd"]) and any(limit is not None for limit in thresholds.mean_fd):
        reasons["warn"].append("head motion is unknown")
    worst: Level = "fail" if reasons["fail"] else "warn" if reasons["warn"] else "pass"
    return Verdict(worst, (*reasons["fail"], *reasons["warn"]), flagged)


def _reason(measure: Measure, value: float, limit: float) -> str:
    # Rounding must not give "0.25 mm (over 0.25)".
    digits = measure.digits
    while digits < 6 and (round(value, digits) - limit) * (value - limit) <= 0:
        digits += 1
    text = measure.wording.format(f"{value:.{digits}f}{measure.unit}")
    return f"{text} ({'over' if measure.high_is_bad else 'under'} {limit:g})" if limit else text

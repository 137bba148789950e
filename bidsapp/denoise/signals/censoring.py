"""From frame-wise measures to the frames that are kept, and the rules that took the others."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsapp.denoise.schema.options import CensorOptions
from bidsapp.errors import DataError

#: The kinds of rule that measure a frame. The others go by its place.
_MEASURING = ("fd", "rms", "dvars")


class TooFewFramesError(DataError):
    """A step needs more frames than are left."""

    #: What took most of the others, as ``Censoring.chief`` puts it.
    chief = ""


class Rule(NamedTuple):
    #: ``fd``, ``rms``, ``dvars``, ``neighbours``, ``start``, ``short`` or ``listed``.
    kind: str
    #: Reads after "for", and names the flag or recipe key that changes the rule.
    words: str
    #: Those that it censors. Measuring rules may share a frame; the others have only what no earlier rule took.
    frames: np.ndarray


@dataclass(frozen=True, eq=False)
class Censoring:
    #: For each frame after the dummy frames.
    kept: np.ndarray
    n_dummy: int
    #: Those that censor any frame, the most costly first.
    rules: list[Rule]

    def count(self, kind: str) -> int:
        return int(np.any([rule.frames for rule in self.rules if rule.kind == kind], axis=0).sum())

    def within(self, kept: np.ndarray, words: str) -> "Censoring":
        """After one more rule, which lets only these of the input frames stay."""
        lost = self.kept & ~kept[self.n_dummy :]
        rules = [*self.rules, *[Rule("listed", words, lost)] * bool(lost.any())]
        return Censoring(self.kept & ~lost, self.n_dummy, sorted(rules, key=lambda rule: -rule.frames.sum()))

    @property
    def chief(self) -> str:
        """The rule to change first. Neighbours and short stretches are lost only in the wake of a limit."""
        causes = (rule for rule in self.rules if rule.kind in (*_MEASURING, "start", "listed"))
        return next((rule.words for rule in (*causes, *self.rules)), "")

    @property
    def losses(self) -> str:
        """Where the frames went, with what changes each count. Empty if all are kept."""
        parts = [f"{rule.frames.sum()} for {rule.words}" for rule in self.rules]
        if self.n_dummy:
            parts.append(f"{self.n_dummy} as dummy frames (--dummy-scans)")
        shared = int((np.sum([rule.frames for rule in self.rules], axis=0) > 1).sum())
        return ", ".join(parts) + f"; {shared} counted under more than one limit" * bool(shared)

    def explaining(self, text: str) -> str:
        return f"{text}. Frames lost: {self.losses}" if self.losses else text


def fd_limit(options: CensorOptions, *, is_rest: bool) -> float:
    return options.fd if is_rest else options.fd_task or options.fd


def censor(
    options: CensorOptions,
    trace: Callable[[str], np.ndarray],
    n_frames: int,
    tr_s: float,
    *,
    is_rest: bool,
    n_dummy: int = 0,
) -> Censoring:
    """``trace`` gives ``fd``, ``rms``, ``std_dvars`` or ``dvars``, and is asked only for those that have a limit."""
    rules = list(_limits(options, trace, is_rest=is_rest))
    combine = np.any if options.combine == "any" else np.all
    flagged = combine([rule.frames for rule in rules], axis=0) if rules else np.zeros(n_frames, bool)
    rules = [rule._replace(frames=rule.frames & flagged) for rule in rules]

    widened = spread(flagged, options.before, options.after)
    first = {
        "first_frames": options.first_frames,
        "first_s": math.floor(options.first_s / tr_s + 1e-9),
        "omit": options.omit,
    }
    key = max(first, key=first.__getitem__)
    at_start = np.arange(n_frames) < first[key]
    left = ~(widened | at_start)
    kept, shortest = without_short_segments(left, options.shortest_segment), options.shortest_segment
    rules += [
        Rule("neighbours", "lying beside a flagged frame (censor.before, censor.after)", widened & ~flagged),
        Rule("start", f"lying at the start (censor.{key})", at_start & ~widened),
        Rule("short", f"lying in a stretch under {shortest} frames (censor.shortest_segment)", left & ~kept),
    ]
    return Censoring(kept, n_dummy, sorted((r for r in rules if r.frames.any()), key=lambda r: -r.frames.sum()))


def _limits(options: CensorOptions, trace: Callable[[str], np.ndarray], *, is_rest: bool) -> Iterator[Rule]:
    over, word = (operator.ge, "of at least") if options.inclusive else (operator.gt, "over")
    if limit := fd_limit(options, is_rest=is_rest):
        yield Rule("fd", f"FD {word} {limit:g} mm (--fd-thresh)", over(trace("fd"), limit))
    if options.fd_boxplot:
        yield Rule("fd", "FD beyond its box plot's whisker (--fd-thresh)", boxplot_outliers(trace("fd")))
    if limit := options.rms:
        yield Rule("rms", f"RMS motion {word} {limit:g} mm (censor.rms)", over(trace("rms"), limit))
    if limit := options.std_dvars:
        yield Rule("dvars", f"standardised DVARS {word} {limit:g} (--dvars-thresh)", over(trace("std_dvars"), limit))
    if limit := options.dvars:
        yield Rule("dvars", f"DVARS {word} {limit:g} (censor.dvars, or --dvars-thresh)", over(trace("dvars"), limit))
    if ratio := options.dvars_ratio:
        # Each kind keeps its authors' median: only the relative one leaves out the first frame's 0.
        limit = ratio * np.median(trace("dvars")[int(options.dvars_kind == "relative") :])
        words = f"DVARS {word} {ratio:g} times its median (censor.dvars_ratio, or --dvars-thresh)"
        yield Rule("dvars", words, over(trace("dvars"), limit))


def boxplot_outliers(fd_mm: np.ndarray) -> np.ndarray:
    """FSL's rule, with quartiles of the real values (all but the first) that are not interpolated."""
    ordered = np.sort(fd_mm[1:])
    lower, upper = ordered[len(ordered) // 4], ordered[3 * len(ordered) // 4]
    return fd_mm >= upper + 1.5 * (upper - lower)


def spread(flagged: np.ndarray, before: int, after: int) -> np.ndarray:
    """Also flag the frames just before and after each flagged one."""
    return np.convolve(flagged, np.ones(before + after + 1))[before : before + len(flagged)] > 0


def without_short_segments(kept: np.ndarray, shortest: int) -> np.ndarray:
    result = kept.copy()
    for start, stop in np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2):
        if stop - start < shortest:
            result[start:stop] = False
    return result


def shortfall(options: CensorOptions, kept: np.ndarray, tr_s: float, *, is_rest: bool) -> str:
    """How too little is left, or an empty string."""
    n_kept = int(kept.sum())
    fewest = options.min_frames if is_rest else options.min_frames_task or options.min_frames
    if not n_kept:
        return f"all {len(kept)} frames are censored"
    if n_kept < fewest:
        key = "min_frames" if is_rest or not options.min_frames_task else "min_frames_task"
        return f"{n_kept} frames are kept, and the recipe asks for {fewest} (censor.{key})"
    if n_kept * tr_s < options.min_time_s:
        return f"{n_kept * tr_s:.0f} s are kept, and the recipe asks for {options.min_time_s:g} s (--min-time)"
    return ""

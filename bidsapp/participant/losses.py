"""The table that ends a dry run: how many runs each recipe would lose, and why."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from bidsapp.denoise.plan import Plan
from bidsapp.denoise.signals.censoring import TooFewFramesError
from bidsapp.errors import BoldwashError

#: A whole number that is no part of a name or a decimal.
_COUNT = re.compile(r"(?<![\w.-])(\d+)(?![\w-]|\.\d)")
_MOST_REASONS = 6


class Losses:
    def __init__(self, labels: Sequence[str]) -> None:
        self._reasons: dict[str, list[str]] = {label: [] for label in labels}
        self._unknown = dict.fromkeys(labels, 0)

    def refused(self, error: BoldwashError, label: str = "") -> None:
        """Without a label, under every recipe."""
        reason = _too_few(error.chief) if isinstance(error, TooFewFramesError) and error.chief else error.cause
        for each in [label] if label else self._reasons:
            self._reasons[each].append(reason.rstrip("."))

    def planned(self, plan: Plan, label: str) -> None:
        chief = plan.censoring.chief
        if not plan.kept.any():
            self._reasons[label].append(_too_few(chief))
        elif plan.shortfall:
            self._reasons[label].append(plan.shortfall + f"; frames go chiefly for {chief}" * bool(chief))

    def excluded_earlier(self, label: str) -> None:
        self._reasons[label].append("an earlier call marked them excluded; their *_qc.tsv says why")

    def unknown(self, label: str) -> None:
        self._unknown[label] += 1

    def lines(self, n_runs: int) -> Iterator[str]:
        rows = [("Recipe", "Runs lost", "Why")]
        for label, reasons in self._reasons.items():
            merged = _merged(reasons)
            why = [f"{count}: {text}" for count, text in merged[:_MOST_REASONS]]
            if others := sum(count for count, _ in merged[_MOST_REASONS:]):
                why.append(f"{others}: other causes, listed above")
            if self._unknown[label]:
                why.append(f"not known for {self._unknown[label]} run(s) until their images are read")
            lost = f"{'at least ' * bool(self._unknown[label])}{len(reasons)} of {n_runs}"
            rows += [(label, lost, why[0] if why else ""), *(("", "", text) for text in why[1:])]
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        return (f"{label:<{first}}  {lost:<{second}}  {text}".rstrip() for label, lost, text in rows)


def _too_few(chief: str) -> str:
    return f"too few frames are left; they go chiefly for {chief}"


def _merged(reasons: list[str]) -> list[tuple[int, str]]:
    """The commonest first. Reasons that differ in their counts alone are one, with the range of each count."""
    alike = defaultdict(list)
    for parts in map(_COUNT.split, reasons):
        alike[tuple(parts[::2])].append(list(map(int, parts[1::2])))
    merged = []
    for words, counts in alike.items():
        spans = [" to ".join(map(str, sorted({min(each), max(each)}))) for each in zip(*counts, strict=True)]
        merged.append((len(counts), "".join(word + span for word, span in zip(words, [*spans, ""], strict=True))))
    return sorted(merged, key=lambda pair: -pair[0])

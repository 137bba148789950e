"""The flags that other tools' settings stand for, beside their recipes."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from bidsapp.errors import UsageError
from bidsapp.recipes.foreign.registry import translated
from bidsapp.recipes.foreign.translation import as_typed


class Implied(NamedTuple):
    values: tuple[str, ...]
    #: The recipes that ask for it, by label, and what an error names of the first.
    labels: tuple[str, ...]
    origin: Path | str


def implied_flags(
    specs: Iterable[str], datasets: Mapping[str, Path], is_typed: Callable[[str], bool]
) -> dict[str, Implied]:
    """Those that no typed flag replaces. A flag holds for the whole call, so the recipes must agree on it."""
    implied: dict[str, Implied] = {}
    for source, translation in filter(None, (translated(spec, datasets) for spec in specs)):
        from bidsapp.recipes.loading import label_of

        label = label_of(source.origin, translation.label)
        for flag, cause in translation.undecided.items():
            if not is_typed(flag):
                raise UsageError(cause, f"Write out its value, or type {flag}.", source.origin)
        for flag, values in translation.flags.items():
            if any(map(is_typed, (flag, *translation.rivals.get(flag, ())))):
                continue
            first = implied.setdefault(flag, Implied(tuple(values), (), source.origin))
            if first.values != tuple(values):
                raise UsageError(
                    f"recipe {first.labels[0]} asks for {as_typed(flag, first.values)}, "
                    f"and recipe {label} for {as_typed(flag, values)}",
                    f"Run them in separate calls, or type {flag} to choose for both.",
                )
            implied[flag] = first._replace(labels=(*first.labels, label))
    return implied

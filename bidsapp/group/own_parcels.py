"""Atlases that differ between subjects: only those subjects are pooled whose parcels have the same names."""

import itertools
from collections import defaultdict
from collections.abc import Mapping

from bidsapp.group.survey import Entry, Fit, Space, Survey
from bidsapp.spatial.atlases.atlas import OWN
from bidsapp.store.tables import read_header

_Parcels = tuple[str, ...]


def keep_usual_parcels(found: Survey) -> None:
    """Of each such atlas, leave out and name the results whose parcels are not those of most subjects."""
    held: dict[tuple[str, Space, str], dict[_Parcels, list[tuple[str, Entry | Fit]]]]
    held = defaultdict(lambda: defaultdict(list))
    for entry in found.entries:
        for atlas, path in entry.relmats.items():
            # An unreadable table stays, to be reported as damaged.
            if _is_own(entry.methods[atlas], atlas) and (names := tuple(read_header(path).split("\t")[1:])):
                held[entry.task, entry.space, atlas][names].append((entry.subject, entry))
    for fit in found.fits:
        if (
            fit.effects
            and _is_own(fit.method, fit.atlas)
            and (names := tuple(read_header(fit.effects).split("\t")[1:]))
        ):
            key = (fit.names.source.get("task", "none"), tuple(fit.names.space.items()), fit.atlas)
            held[key][names].append((fit.names.source["sub"], fit))
    for (_, _, atlas), by_names in held.items():
        usual = max(by_names, key=lambda names: len(dict(by_names[names])))
        for names in (names for names in by_names if names != usual):
            reason = f"its parcel names in {atlas} differ from sub-{by_names[usual][0][0]}'s: {_how(names, usual)}"
            for _, result in by_names[names]:
                _leave_out(found, result, atlas, reason)


def _is_own(method: Mapping[str, str], atlas: str) -> bool:
    return method.get(f"atlas {atlas}", "").startswith(OWN)


def _how(names: _Parcels, usual: _Parcels) -> str:
    pairs = enumerate(itertools.zip_longest(names, usual, fillvalue="absent"), 1)
    return next((f"column {at} is {own}, not {other}" for at, (own, other) in pairs if own != other), "in number")


def _leave_out(found: Survey, result: Entry | Fit, atlas: str, reason: str) -> None:
    if isinstance(result, Fit):
        found.left_out.append((f"{result.names.run_name}, {result.names.recipe}, glm", reason))
        found.fits.remove(result)
        return
    found.left_out.append((f"{result.run_name}, {result.recipe}", reason))
    for by_atlas in (result.relmats, result.shrunk, result.methods, result.own_parcels):
        by_atlas.pop(atlas, None)
    result.add_reason(reason, None if result.relmats else "excluded")

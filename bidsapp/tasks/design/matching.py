"""Which kind of event each EV of a FEAT template means. FEAT reads the file, so its name counts before the title."""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from bidsapp.errors import DataError
from bidsapp.inputs.events.tables import Events, folded
from bidsapp.tasks.models.schema import Condition

_ENTITY = re.compile(r"(?<![^\W_])(?:(?:sub|ses|task|acq|dir|run)-[^\W_]+|(?:sub|ses|run)_?\d+)(?![^\W_])")


def matched_evs(conditions: Sequence[Condition], runs: Sequence[Events]) -> list[Condition]:
    """An EV whose kind of event is not simply its file's name or its title gets that kind as its ``events``."""
    if not any(condition.aliases for condition in conditions):
        return list(conditions)
    known = list(dict.fromkeys(kind for events in runs for kind in events.conditions))
    by_file = {
        path.stem: kind
        for events in runs
        for kind, path in zip(events.conditions, events.paths, strict=False)  # three-column files come in this order
        if folded(kind) in folded(path.name) or words(kind) == words(path.stem)
    }
    plain = {folded(kind) for kind in known}
    by_name = _unique([(words(kind), kind) for kind in known])
    sure: dict[int, str] = {}
    endings: dict[int, str] = {}
    claimed = set()
    for at, condition in enumerate(conditions):
        if not condition.aliases or condition.empty or condition.events:
            continue
        file, parts = condition.aliases[0], words(condition.aliases[0])
        if folded(file) in plain:
            claimed.add(folded(file))
            _check_one_for_each_run(file, runs)
        elif kind := by_file.get(file) or (None if _is_of_a_run(by_name.get(parts, "")) else by_name.get(parts)):
            sure[at] = kind
            claimed.add(folded(kind))
        elif folded(condition.name) in plain:
            claimed.add(folded(condition.name))
        elif ending := next((parts[cut:] for cut in range(1, len(parts)) if parts[cut:] in by_name), None):
            endings[at] = by_name[ending]
    # The file no_go.txt ends in go. A run without such events must not be given another EV's.
    sure |= {
        at: kind
        for at, kind in endings.items()
        if folded(kind) not in claimed and list(endings.values()).count(kind) == 1 and not _is_of_a_run(kind)
    }
    return [replace(each, events=(sure[at],)) if at in sure else each for at, each in enumerate(conditions)]


def matching_notes(conditions: Sequence[Condition], runs: Sequence[Events]) -> list[str]:
    pairs = zip(conditions, matched_evs(conditions, runs), strict=True)
    found = [f"'{new.name}' is {new.events[0]}" for old, new in pairs if new != old and new.events != (new.name,)]
    return [f"By the names of their files, EV {', '.join(found[:40])}."] if found else []


def overruled_titles(conditions: Sequence[Condition], runs: Sequence[Events]) -> list[str]:
    """The EVs whose title names one kind of event, and whose file another."""
    plain = {folded(kind) for events in runs for kind in events.conditions}
    return [
        new.name
        for old, new in zip(conditions, matched_evs(conditions, runs), strict=True)
        if new != old and folded(new.name) in plain - {folded(new.events[0])}
    ]


def words(name: str) -> tuple[str, ...]:
    """Without what says whose file it is, such as ``sub-01`` or ``run2``."""
    return tuple(re.findall(r"[^\W_]+", _ENTITY.sub(" ", folded(name))))


def _is_of_a_run(kind: str) -> bool:
    return bool(_ENTITY.search(folded(kind)))


def _unique(pairs: list[tuple[tuple[str, ...], str]]) -> dict[tuple[str, ...], str]:
    found: dict[tuple[str, ...], str | None] = {}
    for parts, kind in pairs:
        found[parts] = None if parts in found else kind
    return {parts: kind for parts, kind in found.items() if parts and kind}


def _check_one_for_each_run(file: str, runs: Sequence[Events]) -> None:
    paths = [path for events in runs for path in events.paths if path.stem == file]
    if re.search(r"run_?\d", folded(file)) and len(set(paths)) < len(paths):
        remedy = "Give --events a pattern that tells runs apart, such as 'ev/{condition}_run{run}.txt'."
        raise DataError("this file is named for one run, and would be fitted to several", remedy, paths[0])

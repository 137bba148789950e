"""Naming the results that stay in a folder, although a fresh one would not get the same."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from bidsapp.inputs.entities import as_name
from bidsapp.inputs.run_groups import task_entities
from bidsapp.store.ledger import Ledger
from bidsapp.store.records import Record, versions
from bidsapp.store.work import Account

log = logging.getLogger("boldwash")

_MOST_NAMED = 10
#: The part of ``given`` of a product whose runs a list chose, so that others of their task are not missed in it.
LISTED = "list of runs"
#: How the parts of a method start that hold a label, which means one thing whatever the task.
_LABELLED = ("recipe ", "atlas ", "seed ", "plug-in ")


def some(names: Sequence[str], between: str = ", ") -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return between.join(names[:_MOST_NAMED]) + more


def file_list(ledger: Ledger, names: Iterable[str]) -> str:
    """Files for a warning, if they are there. Sidecars go without saying."""
    there = (name for name in names if not name.endswith((".json", ".npz")) and (ledger.root / name).exists())
    return ", ".join(dict.fromkeys(Path(name).name for name in there))


def name_doubts(ledger: Ledger, owner: str, reasons: Mapping[str, str]) -> None:
    """Warn of the files that are outdated, of those with another of the ``reasons``, and of inputs that are gone."""
    current = [record for record in ledger.current(owner) if record.runs]
    doubts = [(each, f"outdated, as {ledger.fault(each).rstrip('.')}. Do not use") for each in ledger.outdated(owner)]
    doubts += [(each, f"{why}. So are") for each in current if (why := _inherited(ledger, each, reasons))]
    good = {name for record in current if not _inherited(ledger, record, reasons) for name in record.files}
    files: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for record, why in doubts:
        if record.runs:
            files[record.names(ledger.root).run_name, record.recipe, why] += (n for n in record.files if n not in good)
    for (name, recipe, why), names in files.items():
        if listed := file_list(ledger, names):
            log.warning("%s, %s: %s %s.", name, recipe, why, listed)
    if gone := [f"{name} ({some(inputs)})" for name, inputs in ledger.without_input(current).items()]:
        log.warning("%s: some results stay although their input is gone: %s.", owner, some(gone, "; "))


def _inherited(ledger: Ledger, record: Record, reasons: Mapping[str, str]) -> str:
    """A product's own reason, or that of the product of the same runs which it is a part of."""
    parent = ledger.get(next(iter(record.parents))) if record.parents else None
    is_part = parent and parent.source == record.source
    return reasons.get(record.id) or (_inherited(ledger, parent, reasons) if parent and is_part else "")


def made_otherwise(current: Sequence[Record], wanted: Sequence[Record]) -> dict[str, str]:
    """By id: the products that a call did not ask for, and would make by another method if it did."""

    def key(record: Record, part: str) -> tuple[str, ...]:
        task = "" if part.startswith(_LABELLED) else record.source.get("task", "")
        # A flag holds for every recipe. The rest may differ on purpose, as two models under two recipes do.
        recipe = "" if part.startswith((*_LABELLED, "--")) else record.recipe
        return part, task, recipe, "" if part.startswith(("recipe ", "plug-in ")) else repr(record.space)

    asked: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for record in wanted:
        for part, value in record.method.items():
            asked[key(record, part)] |= versions(value)
    return {
        record.id: f"made with another {part} than this call's"
        for record in current
        for part, value in record.method.items()
        if key(record, part) in asked and asked[key(record, part)].isdisjoint(versions(value))
    }


def made_without(current: Sequence[Record], kinds: Collection[str]) -> dict[str, str]:
    """By id: the products of these kinds that lack a finished run of their task, or session if they span tasks.

    A run that only another recipe has cleaned counts too, unless ``current`` shows it refused or excluded under theirs.
    """
    runs = [each for each in current if each.kind == "run"]
    done = [each for each in runs if each.status == "done"]
    tried = {(as_name(run.source), run.recipe) for run in runs if run.status != "done"}
    recipes = defaultdict(set)
    for run in done:
        recipes[repr((task_entities(run.source), run.space))].add(run.recipe)
    # Each set of runs that belong together, once by task and once by session, is there under each of its runs.
    sets: dict[str, list[str]] = defaultdict(list)
    beside: dict[str, list[str]] = {}
    for run in done:
        for recipe in recipes[repr((task_entities(run.source), run.space))]:
            if recipe != run.recipe and (as_name(run.source), recipe) in tried:
                continue
            for by_task, shared in ((True, task_entities(run.source)), (False, run.source.get("ses"))):
                together = sets[repr((shared, recipe, run.space))]
                together += run.runs
                beside[repr((run.runs[0], recipe, run.space, by_task))] = together
    found, by_id = {}, {each.id: each for each in current}
    for record in (each for each in current if each.kind in kinds and LISTED not in each.given):
        keys = (repr((name, record.recipe, record.space, "task" in record.source)) for name in record.runs)
        together = next((beside[key] for key in keys if key in beside), [])
        # A part of such a product, as its file on one atlas, holds only the runs that had something to give it.
        givers = [by_id[id] for id in record.parents if id in by_id and by_id[id].kind != record.kind]
        is_part = any(_kind_of(id) == record.kind for id in record.parents)
        held = [name for giver in givers for name in giver.runs] if is_part else record.runs
        if later := sorted(set(together) - set(held)):
            found[record.id] = f"made without {some(later)}"
    return found


class PooledResults:
    """The group's products, and which of them the jobs of a participant call leave behind."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._behind = ledger, list[Record]()
        self._kinds = [(record, {"run", *map(_kind_of, record.parents)}) for record in ledger.records("group")]

    def note(self, account: Account) -> None:
        # What was found current counts too, as a call that was killed may have made it.
        found = {record.id: record.digest for record in account.records}
        for pooled, kinds in list(self._kinds):
            digests = {**(found if pooled.parents else {}), **account.changed}
            if any(_kind_of(id) in kinds and pooled.parents.get(id, "") != digest for id, digest in digests.items()):
                self._kinds.remove((pooled, kinds))
                self._behind.append(pooled)

    def warn(self) -> None:
        if files := file_list(self._ledger, (name for record in self._behind for name in record.files)):
            log.warning("The group's results do not hold all of this call's. Run the group level again for %s.", files)


def _kind_of(id: str) -> str:
    return id.rpartition("_")[2]

"""What becomes of a subject's outdated products: those that have a successor are removed, and the others named."""

import logging
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import msgspec

from bidsapp.store.ledger import Ledger
from bidsapp.store.records import Record, differing
from bidsapp.store.work import remove_files

log = logging.getLogger("boldwash")


def sweep(ledger: Ledger, owner: str, wanted: Sequence[Record]) -> list[str]:
    """``wanted`` are the records of what this call found current or made. Returns the ids of what was removed."""
    with ledger.lock(owner):
        doomed = superseded(ledger, owner, wanted)
        for record, why in doomed:
            # A kill must not leave a record that vouches for some of its files.
            ledger.write(msgspec.structs.replace(record, status="unfinished"))
            remove_files(ledger, record, record.files)
            ledger.delete(record.id)
            if record.files:
                log.warning("%s: removed, as %s.", record.title, why)
    good = {name for record in ledger.current(owner) for name in record.files}
    for record in ledger.outdated(owner):
        if record.runs and (files := file_list(ledger, record, good)):
            log.warning("%s: outdated, as %s. Do not use %s.", record.title, ledger.fault(record).rstrip("."), files)
    ledger.keep_new_times()
    return [record.id for record, _ in doomed]


def outdates(changed: Mapping[str, str], pooled: Record) -> bool:
    """Whether products with these new digests, empty for those removed, would change one that pools subjects."""
    if not changed:
        return False
    kinds = {id.rpartition("_")[2] for id in pooled.parents} or {"run"}
    return any(id.rpartition("_")[2] in kinds and pooled.parents.get(id, "") != new for id, new in changed.items())


def file_list(ledger: Ledger, record: Record, but: set[str] | None = None) -> str:
    """A product's files for a warning. Sidecars go without saying."""
    names = (name for name in record.files if name not in (but or ()) and (ledger.root / name).exists())
    return ", ".join(Path(name).name for name in names if not name.endswith((".json", ".npz")))


def superseded(ledger: Ledger, owner: str, wanted: Sequence[Record]) -> list[tuple[Record, str]]:
    """The products whose place is taken by something whole, each with the reason; children before their parents."""
    digests = {record.id: record.digest for record in wanted}
    fresh = [record for record in ledger.current(owner) if digests.get(record.id) == record.digest]
    fresh_ids = {record.id for record in fresh}
    read = {stamp.name for record in fresh for stamp in record.inputs if not stamp.watched}
    of_run: dict[str, list[Record]] = {}
    for record in fresh:
        for run in record.runs:
            of_run.setdefault(run, []).append(record)
    found: list[tuple[Record, str]] = []

    @cache
    def why(id: str) -> str:
        record = ledger.get(id)
        if record is None or id in fresh_ids or not record.runs or ledger.get(f"{id}refusal"):
            return ""
        reasons = [why(parent) for parent in record.parents]
        beside = [each for run in record.runs for each in of_run.get(run, ()) if each.space == record.space]
        for other in beside:
            # An atlas's label stands for one atlas in a run's space, and all else for one thing under a recipe.
            is_kin = other.recipe == record.recipe
            parts = (part for part in differing(record.method, other.method) if is_kin or part.startswith("atlas "))
            reasons += [f"its {part} has changed" for part in parts]
        if (
            any(stamp.name in read for stamp in ledger.changed_inputs(record))
            or ((twin := ledger.renamed(record)) and twin.recipe == record.recipe)
            or any(
                _is_replaced(ledger, *parent) if ledger.get(parent[0]) else beside for parent in record.parents.items()
            )
        ):
            reasons.append(ledger.change(record))
        if reason := next(filter(None, reasons), ""):
            found.append((record, reason))
        return reason

    for record in ledger.records(owner):
        if record.status != "refused":
            why(record.id)
    return found[::-1]


def _is_replaced(ledger: Ledger, id: str, digest: str) -> bool:
    record = ledger.get(id)
    return record is not None and record.digest != digest and not ledger.fault(record)

"""Removing those of a subject's products whose place is taken by something whole."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence

from bidsapp.store.doubts import some
from bidsapp.store.ledger import Ledger
from bidsapp.store.records import Record, versions
from bidsapp.store.work import remove_products

log = logging.getLogger("boldwash")


def sweep(ledger: Ledger, owner: str, wanted: Sequence[Record]) -> list[str]:
    """``wanted`` are the records of what this call found current, made or refused. Returns the ids of what went."""
    with ledger.lock(owner):
        successors = _Successors(ledger, owner, wanted)
        for record in ledger.records(owner):
            successors.why_superseded(record.id)
        # Children first, so that a kill leaves none without its parent.
        doomed = {id: why for id, why in reversed(successors.reasons.items()) if why}
        records = list(filter(None, map(ledger.get, doomed)))
        tops = [each for each in records if doomed.keys().isdisjoint(each.parents) and not ledger.is_withdrawn(each)]
        remove_products(ledger, records)
        _forget_refusals(ledger, owner, wanted)
    if told := [f"{each.title} ({doomed[each.id].rstrip('.')})" for each in reversed(tops) if each.files or each.held]:
        log.warning("%s: removed as outdated, with all that was made from them: %s.", owner, some(told, "; "))
    return list(doomed)


def _forget_refusals(ledger: Ledger, owner: str, wanted: Sequence[Record]) -> None:
    """Those of a whole subject, and of runs that have left the input, unless they say that a result is outdated."""
    repeated = {record.id for record in wanted}
    for refusal in ledger.refusals(owner):
        has_left = any(not ledger.folders.is_broken_link(stamp) for stamp in ledger.gone(refusal))
        if (has_left or refusal.source.keys() == {"sub"}) and refusal.id not in repeated and not refusal.outdates:
            ledger.delete(refusal.id)


class _Successors:
    """The products that a call wants and that are current, as far as they take the place of others."""

    def __init__(self, ledger: Ledger, owner: str, wanted: Sequence[Record]) -> None:
        digests = {record.id: record.digest for record in wanted}
        fresh = {record.id: record for record in ledger.current(owner) if digests.get(record.id) == record.digest}
        self._ledger, self._fresh = ledger, fresh
        self._read = {stamp.name for record in fresh.values() for stamp in record.inputs if not stamp.watched}
        self._ids_of_run: dict[str, list[str]] = defaultdict(list)
        for id, record in fresh.items():
            for run in record.runs:
                self._ids_of_run[run].append(id)
        #: What ``why_superseded`` has found, parents before their children.
        self.reasons: dict[str, str] = {}

    def why_superseded(self, id: str) -> str:
        """Empty if the product stays, as it does while its successor is refused."""
        if id not in self.reasons:
            record = self._ledger.get(id)
            if record is None or id in self._fresh or not record.runs or record.status == "refused":
                return ""
            is_refused = self._ledger.get(f"{id}refusal")
            self.reasons[id] = "" if is_refused else next(filter(None, self._each_reason(record)), "")
        return self.reasons[id]

    def _each_reason(self, record: Record) -> Iterator[str]:
        ledger = self._ledger
        yield from list(map(self.why_superseded, record.parents))
        ids = dict.fromkeys(id for run in record.runs for id in self._ids_of_run.get(run, ()))
        for id in ids:
            yield self._clash(record, self._fresh[id])
        if ledger.is_withdrawn(record):
            yield f"{record.runs[0]} has been deleted"
        if (twin := ledger.renamed(record)) and twin.recipe == record.recipe:
            yield ledger.change(record)
        if any(stamp.name in self._read for stamp in ledger.changed_inputs(record)):
            yield ledger.change(record)
        for id, digest in record.parents.items():
            parent = ledger.get(id)
            is_replaced = parent and parent.digest != digest and not ledger.fault(parent)
            if is_replaced or (ids and not parent):
                yield ledger.change(record)

    def _clash(self, old: Record, new: Record) -> str:
        """Why two products that hold the same run cannot stand side by side."""
        if old.space != new.space:
            return ""
        is_kin = old.recipe == new.recipe
        for part, value in old.method.items():
            # An atlas's label stands for one atlas in a run's space, and all else for one thing under a recipe.
            is_bound = part in new.method and (is_kin or part.startswith("atlas "))
            if is_bound and versions(value).isdisjoint(versions(new.method[part])):
                return f"its {part} has changed"
        if is_kin and (old.kind, old.labels) == (new.kind, new.labels) and old.parents.keys() & new.parents.keys():
            return f"its runs are now those of {new.title}"
        return ""

"""Making what is wanted and not current, so that a kill, a refusal or another call leaves nothing unaccounted for."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import msgspec

from bidsapp.cores import spread
from bidsapp.errors import BoldwashError, MissingInputError, UsageError
from bidsapp.store.atomic import Draft, remove, remove_abandoned
from bidsapp.store.ledger import Ledger, owner_of
from bidsapp.store.records import Product, Record, digest
from bidsapp.store.stamps import InputFiles, Stamp
from bidsapp.store.tables import same_numbers

log = logging.getLogger("boldwash")
T = TypeVar("T")


@dataclass(frozen=True)
class Remarks:
    """What a writer has to add to its product's record."""

    notes: Sequence[str] = ()
    status: Literal["done", "excluded"] = "done"
    reason: str = ""
    exit_code: int = 0
    #: The optional inputs that were read.
    read: Collection[Path] = ()


@dataclass(frozen=True)
class Work(Generic[T]):
    """A product, and a function that writes it from a ``T``. Every file that the function writes is the product's."""

    product: Product
    write: Callable[[T], Remarks | None]
    #: Neighbours that have a lane run at once: each lane on a core, and in order within it.
    lane: str = ""


@dataclass(frozen=True)
class Bundle(Generic[T]):
    """Products that are made together or not at all. The ``root`` is made again with any of them, and is refused."""

    root: Product
    works: Sequence[Work[T]]
    #: How the names of the root's tables end whose numbers would show any change in what it rests on.
    witness: str = ""

    @property
    def products(self) -> list[Product]:
        """Parents before their children."""
        return list(dict.fromkeys([self.root, *sorted((work.product for work in self.works), key=_depth)]))


@dataclass
class Account:
    """What a job reports back."""

    #: Of each product that it found current or made, and each refusal.
    records: list[Record] = field(default_factory=list)
    #: The new digest of each product that it made, and an empty one for each that it removed.
    changed: dict[str, str] = field(default_factory=dict)


class Maker:
    """The one place where work is skipped, replaced and refused."""

    def __init__(self, ledger: Ledger, *, overwrite: bool = False) -> None:
        self.ledger, self.overwrite, self.account = ledger, overwrite, Account()
        self.inputs = InputFiles(ledger.folders, ledger.hashes)

    def watch(self, bundles: Iterable[Bundle[Any]]) -> None:
        """Call this before any of their inputs is read."""
        for product in (product for bundle in bundles for product in bundle.products):
            self.inputs.watch(product.inputs, [*product.optional, *product.watched])

    def obstacle(self, root: Product) -> UsageError | None:
        old = None if self.overwrite else self.ledger.get(root.id)
        for part in root.guarded:
            if old and old.method.get(part, root.method[part]) != root.method[part]:
                return UsageError(
                    f"this folder holds the results of another {part} under recipe {root.names.recipe}",
                    "Add --overwrite to replace them, or use another output folder or a recipe file of another name.",
                    root.names.folder,
                )
        return None

    def due(self, bundle: Bundle[T], if_skipped: str = "") -> Bundle[T] | None:
        """What is left of a bundle once the current products are skipped; None if there is nothing to make."""
        ledger, root = self.ledger, bundle.root
        if error := self.obstacle(root):
            self.account.records.append(_refusal(root, error))  # not stored, as the results that are there stay good
            return None
        wanted = [product for product in bundle.products if self.overwrite or ledger.outlook(product)]
        skipped = [product for product in bundle.products if product not in (wanted and [root, *wanted])]
        self.account.records += filter(None, (ledger.get(product.id) for product in skipped))
        ledger.keep_new_times()
        if not wanted:
            self.forget_refusal(root)
            if if_skipped:
                log.info("%s, %s: %s.", root.names.run_name, root.names.recipe, if_skipped)
            return None
        return replace(bundle, works=[work for work in bundle.works if work.product not in skipped])

    def make(self, bundle: Bundle[T], source: contextlib.AbstractContextManager[T]) -> Record | None:
        """Write a bundle from what ``source`` opens, and return its root's record.

        A refusal is recorded and gives None. It leaves earlier results as they were.
        """
        products = bundle.products
        try:
            with contextlib.ExitStack() as stack:
                self.watch([bundle])
                parents = {parent.id: self._digest(parent) for each in products for parent in each.parents}
                drafts = {product: stack.enter_context(Draft()) for product in products}
                with source as opened:
                    self._check_gone(bundle, opened)
                    remarks = dict(_run(bundle.works, drafts, opened))
                read = {path for each in remarks.values() for path in each.read}
                stamps = {product: self.stamps(product, read) for product in products}
                for folder in {path.parent for draft in drafts.values() for path in draft.files} - {self.ledger.root}:
                    remove_abandoned(folder)
                with self.ledger.lock(owner_of(bundle.root.id)):
                    records = []
                    for product in products:
                        records.append(self._record(product, *stamps[product], parents, remarks.get(product)))
                        parents[product.id] = records[-1].digest
                    for record, draft in zip(records, drafts.values(), strict=True):
                        publish(self.ledger, record, draft)
                    self.forget_refusal(bundle.root)
        except BoldwashError as error:
            self.refuse(bundle.root, error)
            return None
        self.account.records += records
        self.account.changed |= {record.id: record.digest for record in records}
        return records[0]

    def reproduces(self, bundle: Bundle[T], opened: T) -> bool:
        """Whether the root's witnesses come out as they are stored. Nothing is kept."""
        with Draft() as draft, contextlib.suppress(BoldwashError):
            list(_run([work for work in bundle.works if work.product is bundle.root], {bundle.root: draft}, opened))
            pairs = [(path, new) for path, new in draft.files.items() if new and path.name.endswith(bundle.witness)]
            return bool(bundle.witness and pairs) and all(same_numbers(*pair) for pair in pairs)
        return False

    def _check_gone(self, bundle: Bundle[T], opened: T) -> None:
        """What is added without an input that the earlier results had must agree with them."""
        ledger = self.ledger
        old = None if self.overwrite else ledger.get(bundle.root.id)
        if old is None or ledger.difference(bundle.root, old):
            return
        gone = [stamp for each in (old, *filter(None, map(ledger.get, old.parents))) for stamp in ledger.gone(each)]
        if gone and bundle.witness and not self.reproduces(bundle, opened):
            cause = f"the results that are there were made with {gone[0].file_name}, which is gone"
            raise MissingInputError(cause, "Restore it, or pass --overwrite to make them all without it.")

    def stamps(self, product: Product, read: Collection[Path]) -> tuple[list[Stamp], list[str]]:
        """Those of the files that were read, and the names of the optional ones that were not."""
        stamps, unread = [], []
        for name, path in self.ledger.folders.named([*product.inputs, *product.optional, *product.watched]).items():
            if path not in self.inputs.before:
                continue
            if path in product.optional and path not in read and path not in product.inputs:
                unread.append(name)
            else:
                stamps.append(self.inputs.stamp(name, path, watched=path in product.watched))
        return stamps, sorted(unread)

    def refuse(self, product: Product, error: BoldwashError) -> None:
        record = _refusal(product, error)
        if old := self.ledger.get(product.id):
            record.digest, record.outdates = old.digest, self.ledger.difference(product, old)
        with contextlib.suppress(BoldwashError):  # the disk may be what is at fault
            self.ledger.write(record)
        self.account.records.append(record)

    def forget_refusal(self, product: Product) -> None:
        self.ledger.delete(f"{product.id}refusal")

    def _digest(self, parent: Product | Record) -> str:
        record = parent if isinstance(parent, Record) else self.ledger.get(parent.id)
        return record.digest if record else ""

    def _record(
        self, product: Product, stamps: list[Stamp], unread: list[str], parents: dict[str, str], remarks: Remarks | None
    ) -> Record:
        record, old, remarks = product.record(), self.ledger.get(product.id), remarks or Remarks()
        record.status, record.reason, record.exit_code = remarks.status, remarks.reason, remarks.exit_code
        record.notes, record.inputs, record.unread = [*map(str, remarks.notes)], stamps, unread
        record.parents = {parent.id: parents[parent.id] for parent in product.parents}
        hashes = [stamp.hash for stamp in stamps if not stamp.watched]
        record.digest = digest(record.revision, record.method, record.given, hashes, record.parents)
        is_same = old and old.parents == record.parents and not self.ledger.difference(product, old)
        if old and is_same and not (self.overwrite and self.ledger.gone(old)):
            # Only written again: it keeps its children, and the inputs that an earlier call read for it.
            record.digest = old.digest
            record.inputs = list({stamp.name: stamp for stamp in (*old.inputs, *stamps)}.values())
            record.unread = sorted({*old.unread, *unread} - {stamp.name for stamp in record.inputs})
        return record


def publish(ledger: Ledger, record: Record, draft: Draft) -> None:
    """The record says ``unfinished`` while files of two calls lie side by side, and lists them all."""
    old = ledger.get(record.id)
    for path in sorted(draft.files):
        name = path.relative_to(ledger.root).as_posix()
        is_own = f"_desc-{record.recipe}_" in name or f"/{record.recipe}/" in name
        record.files[name] = draft.size(path) if is_own else None
    both = {**(old.files if old else {}), **record.files}
    ledger.write(msgspec.structs.replace(record, status="unfinished", files=both))
    draft.publish()
    remove_files(ledger, record, both.keys() - record.files.keys())
    ledger.write(record)


def remove_files(ledger: Ledger, record: Record, names: Collection[str]) -> None:
    """Remove files of a record, but for those that another one lists too."""
    if names:
        others = {name for each in ledger.records(owner_of(record.id)) if each.id != record.id for name in each.files}
        for name in set(names) - others:
            if not Path(name).is_absolute() and ".." not in Path(name).parts:
                remove(ledger.root / name)


def _depth(product: Product | Record) -> int:
    return 1 + max(map(_depth, product.parents), default=0) if isinstance(product, Product) else 0


def _refusal(product: Product, error: BoldwashError) -> Record:
    record = product.record()
    record.status, record.reason, record.exit_code = "refused", str(error), error.exit_code
    return record


def _run(works: Sequence[Work[T]], drafts: dict[Product, Draft], opened: T) -> Iterable[tuple[Product, Remarks]]:
    def in_order(some: Iterable[Work[T]]) -> list[tuple[Product, Remarks]]:
        found = []
        for work in some:
            with drafts[work.product].collecting():
                if remarks := work.write(opened):
                    found.append((work.product, remarks))
        return found

    for at_once, group in itertools.groupby(works, key=lambda work: bool(work.lane)):
        lanes: dict[str, list[Work[T]]] = {}
        for work in group:
            lanes.setdefault(work.lane, []).append(work)
        for found in spread(in_order, lanes.values()) if at_once else map(in_order, lanes.values()):
            yield from found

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
from bidsapp.store.held_tables import readable
from bidsapp.store.ledger import UNWRITTEN, Ledger
from bidsapp.store.record_files import owner_of
from bidsapp.store.records import Product, Record, common_method, digest
from bidsapp.store.stamps import InputFiles, Stamp, status_of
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
    #: The new digest of each product that it made, and an empty one for each that it removed or found outdated.
    changed: dict[str, str] = field(default_factory=dict)


class Maker:
    """The one place where work is skipped, replaced and refused."""

    def __init__(self, ledger: Ledger, *, overwrite: bool = False, skip: Collection[str] = ()) -> None:
        """``skip`` names the parts of products' files that this call does not ask for."""
        self.ledger, self.overwrite, self.skip, self.account = ledger, overwrite, skip, Account()
        self.inputs = InputFiles(ledger.folders, {} if overwrite else ledger.hashes)

    def watch(self, bundles: Iterable[Bundle[Any]]) -> None:
        """Call this before any of their inputs is read."""
        for product in (product for bundle in bundles for product in bundle.products):
            self.inputs.watch(product.inputs, [*product.optional, *product.watched])

    def obstacle(self, root: Product) -> BoldwashError | None:
        """Why the results that are there may be replaced only under ``--overwrite``."""
        ledger = self.ledger
        if self.overwrite or (old := ledger.get(root.id)) is None:
            return None
        for part in root.guarded:
            if old.method.get(part, root.method[part]) != root.method[part]:
                return UsageError(
                    f"this folder holds the results of another {part} under recipe {root.names.recipe}",
                    "Add --overwrite to replace them, or use another output folder or a recipe file of another name.",
                    root.names.folder,
                )
        # A run that was deleted is meant to go. One whose image is a link without content, as DataLad leaves, is not.
        for parent in filter(None, map(ledger.get, sorted(old.parents.keys() - {each.id for each in root.parents}))):
            if root.runs and parent.scan and ledger.folders.is_broken_link(parent.inputs[0]) and not ledger.fault(old):
                return MissingInputError(
                    f"the {root.kind} results that are there hold {parent.runs[0]}, whose image is out of reach",
                    "They are kept. Fetch the image, or add --overwrite to make them without it.",
                )
        return None

    def lacking(self, product: Product) -> list[str]:
        """The parts that an earlier call skipped and this one wants."""
        record = self.ledger.get(product.id)
        return [part for part in record.skipped if part not in self.skip] if record else []

    def _draft(self, product: Product) -> Draft:
        """A product that is only written again keeps the parts that it has."""
        old = None if self.overwrite or not self.skip else self.ledger.get(product.id)
        is_alike = old and not self.ledger.difference(product, old)
        return Draft({*self.skip} & {*old.skipped} if old and is_alike else self.skip)

    def due(self, bundle: Bundle[T], if_skipped: str = "") -> Bundle[T] | None:
        """What is left of a bundle once the current products are skipped; None if there is nothing to make."""
        ledger, root = self.ledger, bundle.root
        if error := self.obstacle(root):
            self.account.records.append(_refusal(root, error))  # not stored, as the results that are there stay good
            return None
        wanted = [each for each in bundle.products if self.overwrite or ledger.outlook(each) or self.lacking(each)]
        skipped = [product for product in bundle.products if not wanted or product not in (root, *wanted)]
        self.account.records += filter(None, (ledger.get(product.id) for product in skipped))
        ledger.restamp()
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
                drafts = {product: stack.enter_context(self._draft(product)) for product in products}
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
            self.refuse(bundle.root, error, products)
            return None
        self.account.records += records
        self.account.changed |= {record.id: record.digest for record in records}
        return records[0]

    def foresee(self, bundle: Bundle[T], remarks: Remarks) -> None:
        """Enter a bundle in a dry ledger as if it had been made, so that what rests on it can be judged."""
        for product in bundle.products:
            named = self.ledger.folders.named([*product.inputs, *product.watched])
            stamps = [Stamp(name, watched=path in product.watched) for name, path in named.items() if status_of(path)]
            unread = list(self.ledger.folders.named(product.optional))
            parents = {parent.id: self._digest(parent) for parent in product.parents}
            record = self._record(product, stamps, unread, parents, remarks if product is bundle.root else None)
            record.files = {UNWRITTEN: None}
            self.ledger.write(record)
        self.forget_refusal(bundle.root)

    def reproduces(self, bundle: Bundle[T], opened: T) -> bool:
        """Whether the root's witnesses come out as they are stored. Nothing is kept."""
        with Draft() as draft, contextlib.suppress(BoldwashError):
            list(_run([work for work in bundle.works if work.product is bundle.root], {bundle.root: draft}, opened))
            pairs = [(path, new) for path, new in draft.files.items() if new and path.name.endswith(bundle.witness)]
            if bundle.witness and pairs and (old := self.ledger.get(bundle.root.id)):
                return all(same_numbers(readable(self.ledger, old, path), new) for path, new in pairs)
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

    def refuse(self, product: Product, error: BoldwashError, beside: Sequence[Product] = ()) -> None:
        """``beside`` are the products that were to be made with it."""
        record, folders = _refusal(product, error), self.ledger.folders
        record.method = common_method([product, *beside])
        if not product.parents:  # the refusal stands for as long as the scan is in the input
            record.inputs = [
                Stamp(name, places=folders.places(path)) for name, path in folders.named(product.inputs[:1]).items()
            ]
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
        if old and self._rests_alike(product, record, old):
            # Only written again: it keeps its children, and the inputs that an earlier call read for it.
            earlier = (stamp for stamp in old.inputs if not stamp.watched)
            record.digest = old.digest
            record.inputs = list({stamp.name: stamp for stamp in (*earlier, *stamps)}.values())
            record.unread = sorted({*old.unread, *unread} - {stamp.name for stamp in record.inputs})
        elif old and record.digest == old.digest:  # what changed is an input that was read for a child alone
            record.digest = digest(record.digest, old.inputs)
        return record

    def _rests_alike(self, product: Product, new: Record, old: Record) -> bool:
        """Whether all that bears on the numbers is as it was. Files that were only watched, or not read, do not."""
        hashes = {stamp.name: stamp.hash for stamp in old.inputs if stamp.hash and not stamp.watched}
        if old.parents != new.parents or (self.overwrite and self.ledger.gone(old)):
            return False
        if any(stamp.hash not in ("", hashes.get(stamp.name, stamp.hash)) for stamp in new.inputs):
            return False
        read = [stamp for stamp in old.inputs if not stamp.watched]
        own = msgspec.structs.replace(old, inputs=read, unread=[*old.unread, *new.unread], parents={})
        return not self.ledger.difference(replace(product, watched=(), parents=()), own)


def publish(ledger: Ledger, record: Record, draft: Draft) -> None:
    """The record says ``unfinished`` while files of two calls lie side by side, and lists them all."""
    old = ledger.get(record.id)
    record.skipped, record.held = sorted(draft.skipped), dict(sorted(draft.held.items()))
    if old and old.skipped:
        draft.spare_equal()
    for path in sorted(draft.files):
        name = path.relative_to(ledger.root).as_posix()
        is_own = f"_desc-{record.recipe}_" in name or f"/{record.recipe}/" in name or "copy" in record.labels
        record.files[name] = draft.size(path) if is_own else None
    both = {**(old.files if old else {}), **record.files}
    ledger.write(msgspec.structs.replace(record, status="unfinished", files=both))
    draft.publish()
    remove_files(ledger, both.keys() - record.files.keys(), {record.id})
    ledger.write(record)


def remove_files(ledger: Ledger, names: Iterable[str], ids: set[str]) -> None:
    """Remove files of some records of one owner, but for those that another record lists too."""
    owner = owner_of(next(iter(ids), ""))
    for name in names:
        is_inside = not Path(name).is_absolute() and ".." not in Path(name).parts
        if is_inside and all(record.id in ids for record in ledger.listing(owner, name)):
            remove(ledger.root / name)


def remove_products(ledger: Ledger, records: Sequence[Record]) -> None:
    """Of one owner. A kill must not leave a record that vouches for some of its files, or files without a record."""
    for record in records:
        ledger.write(msgspec.structs.replace(record, status="unfinished"))
    remove_files(ledger, [name for record in records for name in record.files], {record.id for record in records})
    for record in records:
        ledger.delete(record.id)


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

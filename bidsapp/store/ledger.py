"""The ledger: the one rule for which products are current. It knows no feature."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import replace

from bidsapp.errors import BoldwashError
from bidsapp.spatial.atlases.revisions import is_withdrawn
from bidsapp.store.record_files import RecordFiles, owner_of
from bidsapp.store.records import Product, Record, differing
from bidsapp.store.stamps import Stamp, content_hash, status_of
from bidsapp.version import FORMAT_VERSION, REVISIONS

TO_DO = "still to do"
#: What a dry ledger lists as the files of a product that is taken to have been made.
UNWRITTEN = "files that are still to be written"


class Ledger(RecordFiles):
    def __init__(self, root: Path, input_root: Path, *, dry: bool = False) -> None:
        super().__init__(root, input_root, dry=dry)
        #: By a record's id: its inputs that were found unchanged, but with another time or in another place.
        self._restamped: dict[str, dict[Stamp, Stamp]] = {}

    def _forget(self) -> None:
        super()._forget()
        self._changes: dict[str, str] = {}
        self._damages: dict[str, str] = {}

    # Which are current

    def current(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status != "refused" and not self.fault(record)]

    def outdated(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status != "refused" and self.fault(record)]

    def fault(self, record: Record) -> str:
        """Why a product is not current; empty if it is."""
        return self.change(record) or self.damage(record)

    def change(self, record: Record) -> str:
        """What has changed of all that a product rests on. An input that is out of reach has not."""
        if record.id not in self._changes:
            self._changes[record.id] = ""  # records that were edited into a circle must not recurse for ever
            self._changes[record.id] = next(filter(None, self._each_change(record)), "")
        return self._changes[record.id]

    def _each_change(self, record: Record) -> Iterable[str]:
        if record.revision != REVISIONS.get(record.kind, 1):
            yield "this release computes it differently"
        if (atlas := record.labels.get("atlas")) and is_withdrawn(atlas, record.method.get(f"atlas {atlas}")):
            yield f"this release has corrected the names of {atlas}"
        yield record.outdates
        if (refusal := self.get(f"{record.id}refusal")) and refusal.outdates and refusal.digest == record.digest:
            yield f"{refusal.outdates}, and it was refused at its latest attempt: {refusal.reason}"
        yield from (f"its input {stamp.file_name} has changed" for stamp in self.changed_inputs(record))
        if twin := self.renamed(record):
            yield f"its scan is now called {twin.runs[0]}"
        for id, then in record.parents.items():
            parent = self.get(id)
            if parent is None or parent.digest != then:
                yield f"it was made from an earlier {parent.title if parent else id}"
            else:
                yield self.change(parent)

    def changed_inputs(self, record: Record) -> list[Stamp]:
        def has_changed(stamp: Stamp) -> bool:
            if path := self.folders.locate(stamp):
                return self._differs(record, stamp, path, stamp.name, stamp.places)
            # Out of reach now, it may have been seen with other contents since.
            return not stamp.places and self._index(owner_of(record.id)).latest[stamp.name].hash != stamp.hash

        return [stamp for stamp in record.inputs if stamp.hash and has_changed(stamp)]

    def _differs(self, record: Record, stamp: Stamp, path: Path, name: str, places: tuple[str, ...]) -> bool:
        """Whether the file at ``path``, whose stamp would have that name and those places, has other contents."""
        if not stamp.hash or (status := status_of(path)) is None:
            return False
        now = replace(stamp, name=name, places=places, size=status[0], mtime_ns=status[1])
        if now == stamp or now.size != stamp.size:
            return now != stamp
        hash = (not places and self.hashes.get((name, *status))) or content_hash(path, status)
        if hash == stamp.hash:
            self.hashes[name, *status] = hash
            self._restamped.setdefault(record.id, {})[stamp] = now
        return hash not in (stamp.hash, "")

    def renamed(self, record: Record) -> Record | None:
        """The run that holds the same scan under another name, where this one's image is gone."""
        if not record.scan or self.folders.locate(record.inputs[0]):
            return None
        twins = self._index(owner_of(record.id)).by_scan.get(record.scan, ())
        likest = sorted(twins, key=lambda each: each.recipe != record.recipe)
        return next((each for each in likest if each.runs != record.runs and not self.changed_inputs(each)), None)

    def is_withdrawn(self, record: Record) -> bool:
        """Whether a run has been deleted from the input and from the output, so that only its record is left."""
        if not record.scan or self.folders.locate(record.inputs[0]):
            return False
        files = list(record.files)
        if record.held:  # a run may have no file of its own
            own = (each for each in self.records(owner_of(record.id)) if record.id in each.parents)
            files += (name for each in own if each.runs == record.runs for name in each.files)
        return bool(files) and not any(status_of(self.root / name) for name in files)

    def damage(self, record: Record) -> str:
        """What is amiss with its files, or with those of its parents."""
        if record.id not in self._damages:
            self._damages[record.id] = ""
            parents = filter(None, map(self.get, record.parents))
            found = self._own_damage(record, lenient=True) or next(filter(None, map(self.damage, parents)), "")
            self._damages[record.id] = found
        return self._damages[record.id]

    def _own_damage(self, record: Record, *, lenient: bool) -> str:
        """Some names hold no space. ``lenient`` lets such a file be that of the same product in another space."""
        if record.status == "unfinished":
            return "the call that wrote it was cut short"
        for name, size in record.files.items() if UNWRITTEN not in record.files else ():
            if (status := status_of(self.root / name)) is None:
                return f"{Path(name).name} is missing"
            if size not in (None, status[0]):
                others = self.listing(owner_of(record.id), name) if lenient else ()
                alike = (each for each in others if (each.kind, each.source) == (record.kind, record.source))
                if not any(each.files.get(name) == status[0] for each in alike):
                    return f"{Path(name).name} is not as it was written"
        return ""

    def gone(self, record: Record) -> list[Stamp]:
        """Its own inputs that are out of reach."""
        return [stamp for stamp in record.inputs if not stamp.watched and not self.folders.locate(stamp)]

    def without_input(self, records: Iterable[Record]) -> dict[str, list[str]]:
        """By the name of a run or task: the inputs of these records that are out of reach."""
        found: dict[str, dict[str, None]] = {}
        for record in records:
            for stamp in self.gone(record) if record.runs else ():
                found.setdefault(record.names(self.root).run_name, {})[stamp.file_name] = None
        return {name: list(files) for name, files in found.items()}

    # What a call wants

    def outlook(self, product: Product) -> str:
        """Why a wanted product must be made: ``TO_DO``, or what outdates the one that is there. Empty if nothing."""
        record = self.get(product.id)
        return TO_DO if record is None else self.difference(product, record) or self._own_damage(record, lenient=False)

    def difference(self, product: Product, record: Record) -> str:
        """How the product that is wanted would rest on something else than the recorded one does."""
        return next(filter(None, self._each_difference(product, record)), "")

    def _each_difference(self, product: Product, record: Record) -> Iterable[str]:
        if record.revision != product.revision:
            yield "this release computes it differently"
        wanted, held = {**product.method, **product.given}, {**record.method, **record.given}
        yield from (f"its {part} has changed" for part in differing(wanted, held))
        if record.format_version < FORMAT_VERSION:
            yield "an earlier release made it, and what from cannot be told"
        yield from (f"its {part} has changed" for part in sorted(wanted.keys() ^ held.keys()))
        yield from self._other_inputs(product, record)
        if record.parents.keys() != {parent.id for parent in product.parents}:
            yield "it was made from other runs or results"
        for parent in product.parents:
            now = self.get(parent.id)
            if now is None or now.digest != record.parents[parent.id]:
                yield f"it was made from an earlier {now.title if now else parent.id}"
            else:
                yield self.difference(parent, now) if isinstance(parent, Product) else self.change(now)

    def _other_inputs(self, product: Product, record: Record) -> Iterable[str]:
        """A file that has moved to another folder is known again by its name and contents."""
        stamps = {stamp.name: stamp for stamp in record.inputs}
        paths = self.folders.named([*product.inputs, *product.optional, *product.watched])
        unmatched = {stamp.file_name: stamp for name, stamp in stamps.items() if name not in paths}
        unread = {Stamp(name).file_name for name in record.unread}
        for name, path in paths.items():
            if stamp := stamps.get(name) or unmatched.pop(Stamp(name).file_name, None):
                if self._differs(record, stamp, path, name, self.folders.places(path)):
                    yield f"its input {stamp.file_name} has changed"
            elif not (path in product.optional and Stamp(name).file_name in unread) and status_of(path):
                yield f"{Stamp(name).file_name} is new among its inputs"
        for stamp in unmatched.values():
            if self.folders.locate(stamp):
                yield f"{stamp.file_name} is no longer among its inputs"

    def restamp(self) -> None:
        """Note the times and places of inputs that were hashed and found unchanged, so that none is read again."""
        while self._restamped:
            id, stamps = self._restamped.popitem()
            with self.lock(owner_of(id)), contextlib.suppress(BoldwashError):  # the folder may be read-only
                if record := self.get(id):
                    self.write(replace(record, inputs=[stamps.get(stamp, stamp) for stamp in record.inputs]))

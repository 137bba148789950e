"""The ledger: one record for each product, and the one rule for which are current. It knows no feature."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
from msgspec.structs import replace

from bidsapp.errors import BoldwashError
from bidsapp.inputs.entities import natural
from bidsapp.store import format1
from bidsapp.store.atomic import locked, remove, write_if_changed
from bidsapp.store.names import as_label
from bidsapp.store.records import Product, Record, differing, digest
from bidsapp.store.stamps import Folders, Stamp, content_hash, status_of
from bidsapp.version import FORMAT_VERSION, REVISIONS

TO_DO = "still to do"
_LABELS = re.compile(r"(_desc-[^_]+_)((?:[^_]+-[^_]+_)+)")


def owner_of(id: str) -> str:
    """``sub-01`` or ``group``."""
    return id.partition("_")[0]


class Ledger:
    """Reads records as they are needed, and remembers them and their faults until ``refresh``."""

    def __init__(self, root: Path, input_root: Path, *, dry: bool = False) -> None:
        """A ``dry`` one keeps its changes in memory."""
        self.dry = dry
        self.root, self.folders = root, Folders(input_root, root)
        #: The hashes that need no reading, by a stamp's name, size and time.
        self.hashes: dict[tuple[str, int, int], str] = {}
        self._new_times: dict[str, dict[Stamp, Stamp]] = {}
        self._locked: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        self._records: dict[str, Record | None] = {}
        self._lists: dict[str, list[Record]] = {}
        self._earlier: dict[str, dict[str, Record]] = {}
        self._changes: dict[str, str] = {}
        self._damages: dict[str, str] = {}

    # The records

    def folder(self, owner: str) -> Path:
        return self.root / "logs" / owner / "ledger"

    def subjects(self) -> list[str]:
        """The labels of those that have outputs or records, without ``sub-``."""
        labels = {path.name[4:] for folder in (self.root, self.root / "logs") for path in folder.glob("sub-*/")}
        return sorted((label for label in labels if label and label == as_label(label)), key=natural)

    def holds_recipe(self, label: str) -> bool:
        """Whether any run has results under this label, in a record of either format."""
        patterns = (f"logs/sub-*/{folder}*_desc-{label}_run.json" for folder in ("ledger/", ""))
        return any(next(self.root.glob(pattern), None) for pattern in patterns)

    def get(self, id: str) -> Record | None:
        """None where there is no usable record, which means that the work is still to do."""
        if id not in self._records:
            self._records[id] = self._read(self._path(id)) or self._of_format1(owner_of(id)).get(id)
        return self._records[id]

    def records(self, owner: str) -> list[Record]:
        """All of an owner's, current or not, and its refusals."""
        if owner not in self._lists:
            known = {self._path(id) for id in self._records if owner_of(id) == owner}
            for path in set(self.folder(owner).glob(f"{owner}_*.json")) - known:
                if record := self._read(path):
                    self._records[record.id] = record
            ids = {id for id in self._records if owner_of(id) == owner} | self._of_format1(owner).keys()
            self._lists[owner] = [record for id in sorted(ids) if (record := self.get(id))]
        return self._lists[owner]

    def _path(self, id: str) -> Path:
        """Labels are hashed, so that a search for outputs by their entities never finds a record."""
        name = _LABELS.sub(lambda found: f"{found[1]}{digest(found[2])[:12]}_", id)
        return self.folder(owner_of(id)) / f"{name}.json"

    def _read(self, path: Path) -> Record | None:
        with contextlib.suppress(OSError, msgspec.DecodeError, BoldwashError):
            record = msgspec.json.decode(path.read_bytes(), type=Record)
            if self._path(record.id) == path:
                self.hashes |= {(each.name, each.size, each.mtime_ns): each.hash for each in record.inputs}
                return record
        return None

    def starting_with(self, start: str, kind: str) -> list[Record]:
        """The records of a kind whose ids start so. No other is read."""
        stored = {path.stem for path in self.folder(owner_of(start)).glob(f"{start}*_{kind}.json")}
        earlier = (id for id in self._of_format1(owner_of(start)) if id.startswith(start) and id.endswith(f"_{kind}"))
        return [record for id in sorted({*stored, *earlier}) if (record := self.get(id))]

    def current(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status != "refused" and not self.fault(record)]

    def outdated(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status != "refused" and self.fault(record)]

    def refusals(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status == "refused"]

    def _of_format1(self, owner: str) -> dict[str, Record]:
        if owner not in self._earlier:
            self._earlier[owner] = {record.id: record for record in format1.read_records(self.root, owner)}
        return self._earlier[owner]

    # Which are current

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
        return [stamp for stamp in record.inputs if self._has_changed(record, stamp, self.folders.locate(stamp))]

    def _has_changed(self, record: Record, stamp: Stamp, path: Path | None) -> bool:
        if not stamp.hash:
            return False
        if path is None or (status := status_of(path)) is None:
            # Out of reach now, it may have been seen with other contents since.
            others = (each for other in self.records(owner_of(record.id)) for each in other.inputs)
            later = (each for each in others if each.name == stamp.name and each.mtime_ns > stamp.mtime_ns)
            return not stamp.places and any(each.hash != stamp.hash for each in later)
        if status == (stamp.size, stamp.mtime_ns):
            return False
        if status[0] != stamp.size:
            return True
        hash = (not stamp.places and self.hashes.get((stamp.name, *status))) or content_hash(path, status)
        if hash == stamp.hash:
            self.hashes[stamp.name, *status] = hash
            self._new_times.setdefault(record.id, {})[stamp] = replace(stamp, mtime_ns=status[1])
        return hash not in (stamp.hash, "")

    def renamed(self, record: Record) -> Record | None:
        """The run that holds the same scan under another name, where this one's image is gone."""
        if not record.scan or self.folders.locate(record.inputs[0]):
            return None
        twins = (each for each in self.records(owner_of(record.id)) if each.scan == record.scan)
        there = {each.id: each for each in twins if self.folders.locate(each.inputs[0])}
        likest = sorted(there.values(), key=lambda each: each.recipe != record.recipe)
        return next((each for each in likest if each.runs != record.runs and not self.changed_inputs(each)), None)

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
        for name, size in record.files.items():
            if (status := status_of(self.root / name)) is None:
                return f"{Path(name).name} is missing"
            if size not in (None, status[0]):
                others = self.records(owner_of(record.id)) if lenient else ()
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
        stamps = {stamp.name: stamp for stamp in record.inputs}
        paths = self.folders.named([*product.inputs, *product.optional, *product.watched])
        if record.format_version < FORMAT_VERSION:
            yield "an earlier release made it, and what from cannot be told"
        yield from (f"its {part} has changed" for part in sorted(wanted.keys() ^ held.keys()))
        for name, path in paths.items():
            if name in stamps and self._has_changed(record, stamps[name], path):
                yield f"its input {stamps[name].file_name} has changed"
            elif name not in stamps and name not in record.unread and status_of(path):
                yield f"{Stamp(name).file_name} is new among its inputs"
        for name in sorted(stamps.keys() - paths.keys()):
            if self.folders.locate(stamps[name]):
                yield f"{stamps[name].file_name} is no longer among its inputs"
        if record.parents.keys() != {parent.id for parent in product.parents}:
            yield "it was made from other runs or results"
        for parent in product.parents:
            now = self.get(parent.id)
            if now is None or now.digest != record.parents[parent.id]:
                yield f"it was made from an earlier {now.title if now else parent.id}"
            else:
                yield self.difference(parent, now) if isinstance(parent, Product) else self.change(now)

    # Changing the records

    @contextlib.contextmanager
    def lock(self, owner: str) -> Iterator[None]:
        """Held while one owner's files and records change, or must not. Other subjects' jobs never wait."""
        if self.dry or owner in self._locked:
            yield
            return
        with locked(self.folder(owner)):
            self._locked.add(owner)
            self.refresh()
            try:
                yield
            finally:
                self._locked.remove(owner)

    def write(self, record: Record) -> None:
        content = msgspec.json.format(msgspec.json.encode(record)) + b"\n"
        if not self.dry:
            write_if_changed(self._path(record.id), content)
        self._changed(record.id, record)

    def delete(self, id: str) -> None:
        if self.get(id):
            remove(self._path(id))
            self._changed(id, None)

    def _changed(self, id: str, record: Record | None) -> None:
        self._records[id], self._lists, self._changes, self._damages = record, {}, {}, {}

    def migrate(self, owner: str) -> None:
        """Store records of format 1 in today's, so that they can be changed one by one."""
        if format1.record_files(self.root, owner):
            with self.lock(owner):
                for record in self.records(owner):
                    self.write(record)
                for path in format1.record_files(self.root, owner):
                    remove(path)
            self.refresh()

    def keep_new_times(self) -> None:
        """Note the times of inputs that were hashed and found unchanged, so that they are not read again."""
        while self._new_times:
            id, stamps = self._new_times.popitem()
            with self.lock(owner_of(id)), contextlib.suppress(BoldwashError):  # the folder may be read-only
                if record := self.get(id):
                    self.write(replace(record, inputs=[stamps.get(stamp, stamp) for stamp in record.inputs]))

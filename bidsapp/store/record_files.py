"""The ledger's records on disk: one small file for each product, in the folder of its subject or of the group."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import msgspec

from bidsapp.errors import BoldwashError
from bidsapp.inputs.entities import natural
from bidsapp.store import format1
from bidsapp.store.atomic import locked, remove, write_if_changed
from bidsapp.store.names import Names, as_label, saved_recipes
from bidsapp.store.records import Product, Record, digest
from bidsapp.store.stamps import Folders, Stamp

_LABELS = re.compile(r"(_desc-[^_]+_)((?:[^_]+-[^_]+_)+)")


def owner_of(id: str) -> str:
    """``sub-01`` or ``group``."""
    return id.partition("_")[0]


class _Index:
    """All the records of one owner, and look-ups among them that spare a search for each record."""

    def __init__(self, records: list[Record], folders: Folders) -> None:
        self.records, self._folders = records, folders

    @cached_property
    def by_file(self) -> dict[str, list[Record]]:
        found = defaultdict(list)
        for record in self.records:
            for name in record.files:
                found[name].append(record)
        return found

    @cached_property
    def by_scan(self) -> dict[str, list[Record]]:
        """The runs whose image is within reach, by its hash."""
        found = defaultdict(list)
        for record in self.records:
            if record.scan and self._folders.locate(record.inputs[0]):
                found[record.scan].append(record)
        return found

    @cached_property
    def latest(self) -> dict[str, Stamp]:
        """The newest state in which each input was seen."""
        stamps = (stamp for record in self.records for stamp in record.inputs if stamp.hash)
        return {stamp.name: stamp for stamp in sorted(stamps, key=lambda stamp: stamp.mtime_ns)}


class RecordFiles:
    """Reads records as they are needed, and remembers them until ``refresh``."""

    def __init__(self, root: Path, input_root: Path, *, dry: bool = False) -> None:
        """A ``dry`` one keeps its changes in memory."""
        self.dry = dry
        self.root, self.folders = root, Folders(input_root, root)
        #: The hashes that need no reading, by a stamp's name, size and time.
        self.hashes: dict[tuple[str, int, int], str] = {}
        self._locked: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        self._records: dict[str, dict[str, Record | None]] = defaultdict(dict)
        self._earlier: dict[str, dict[str, Record]] = {}
        self._forget()

    def _forget(self) -> None:
        """Drop all that was worked out from the records."""
        self._indices: dict[str, _Index] = {}

    def folder(self, owner: str) -> Path:
        return self.root / "logs" / owner / "ledger"

    def subjects(self) -> list[str]:
        """The labels of those that have outputs or were refused, without ``sub-``."""
        labels = {path.name[4:] for path in self.root.glob("sub-*/")}
        logged = {path.name[4:] for path in (self.root / "logs").glob("sub-*/")}
        labels |= {label for label in logged - labels if self.refusals(f"sub-{label}")}
        return sorted((label for label in labels if label and label == as_label(label)), key=natural)

    def runs_under(self, recipe: str) -> Iterator[Record]:
        """Of every subject. They are read one subject at a time."""
        for subject in self.subjects():
            records = RecordFiles(self.root, self.folders.input).records(f"sub-{subject}")
            runs = (each for each in records if (each.kind, each.recipe) == ("run", recipe))
            yield from (each for each in runs if each.files or each.held)

    def get(self, id: str) -> Record | None:
        """None where there is no usable record, which means that the work is still to do."""
        known = self._records[owner := owner_of(id)]
        if id not in known:
            known[id] = self._read(self.path(id)) or self._of_format1(owner).get(id)
        return known[id]

    def records(self, owner: str) -> list[Record]:
        """All of an owner's, current or not, and its refusals."""
        return self._index(owner).records

    def _index(self, owner: str) -> _Index:
        if owner not in self._indices:
            known = self._records[owner]
            unread = set(self.folder(owner).glob(f"{owner}_*.json")) - set(map(self.path, known))
            known |= {record.id: record for record in map(self._read, unread) if record}
            ids = sorted({*known, *self._of_format1(owner)})
            self._indices[owner] = _Index(list(filter(None, map(self.get, ids))), self.folders)
        return self._indices[owner]

    def path(self, id: str) -> Path:
        """Labels are hashed, so that a search for outputs by their entities never finds a record."""
        name = _LABELS.sub(lambda found: f"{found[1]}{digest(found[2])[:12]}_", id)
        return self.folder(owner_of(id)) / f"{name}.json"

    def _read(self, path: Path) -> Record | None:
        with contextlib.suppress(OSError, msgspec.DecodeError, BoldwashError):
            record = msgspec.json.decode(path.read_bytes(), type=Record)
            if self.path(record.id) == path:
                self.hashes |= {(each.name, each.size, each.mtime_ns): each.hash for each in record.inputs}
                return record
        return None

    def under_each_recipe(self, kind: str, names: Names) -> list[Record]:
        """One run's records of a kind. The subject's others are neither read nor listed."""
        every = (Names(self.root, names.source, names.space, recipe) for recipe in saved_recipes(self.root))
        return [record for each in every if (record := self.get(Product(kind, each).id))]

    def listing(self, owner: str, file: str) -> list[Record]:
        """The records that have a file among theirs."""
        return self._index(owner).by_file.get(file, [])

    def refusals(self, owner: str) -> list[Record]:
        return [record for record in self.records(owner) if record.status == "refused"]

    def _of_format1(self, owner: str) -> dict[str, Record]:
        if owner not in self._earlier:
            self._earlier[owner] = {record.id: record for record in format1.read_records(self.root, owner)}
        return self._earlier[owner]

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
            write_if_changed(self.path(record.id), content)
        self._changed(record.id, record)

    def delete(self, id: str) -> None:
        if self.get(id):
            if not self.dry:
                remove(self.path(id))
            self._changed(id, None)

    def _changed(self, id: str, record: Record | None) -> None:
        self._records[owner_of(id)][id] = record
        self._forget()

    def migrate(self, owner: str) -> None:
        """Store records of format 1 in today's, so that they can be changed one by one."""
        if format1.record_files(self.root, owner):
            with self.lock(owner):
                for record in self.records(owner):
                    self.write(record)
                for path in format1.record_files(self.root, owner):
                    remove(path)
            self.refresh()

"""Products, as a call wants them and as the ledger records them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal

import msgspec

from bidsapp.store.names import Names, entities_text
from bidsapp.store.stamps import Stamp
from bidsapp.version import FORMAT_VERSION, REVISIONS, __version__

_Entities = tuple[tuple[str, str], ...]


def digest(*parts: object) -> str:
    """A short digest of anything that JSON can hold."""
    return hashlib.sha256(msgspec.json.encode(parts, enc_hook=str, order="deterministic")).hexdigest()[:20]


class Record(msgspec.Struct, kw_only=True):
    """What a product is, what it rests on and what it wrote. See ``Product`` for the fields that they share."""

    #: 1 where the record comes from a folder of that version, and what it rests on has not been checked since.
    format_version: int = FORMAT_VERSION
    version: str = __version__
    kind: str
    source: dict[str, str]
    space: dict[str, str] = {}
    #: Empty where a run was refused before any recipe was tried.
    recipe: str = ""
    labels: dict[str, str] = {}
    #: ``excluded``: too little data was left. ``unfinished``: its files were being renamed, and may be of two calls.
    status: Literal["done", "excluded", "refused", "unfinished"] = "done"
    reason: str = ""
    exit_code: int = 0
    #: Substitutions and warnings.
    notes: list[str] = []
    #: Of a refusal: why the product that it failed to replace is outdated, if it is. Of format 1: why it is itself.
    outdates: str = ""
    #: Stands for all that the product rests on. Its children are current only while it stays the same.
    digest: str = ""
    revision: int = 1
    method: dict[str, str] = {}
    given: dict[str, str] = {}
    inputs: list[Stamp] = []
    #: The optional inputs that were there and were not read.
    unread: list[str] = []
    #: The digest of each parent, by its id.
    parents: dict[str, str] = {}
    runs: list[str] = []
    #: Size in bytes of each file, by its path within the output folder. None for files that recipes share.
    files: dict[str, int | None] = {}
    #: The parts of its files that ``--skip`` left out. They shape no number, and are added when a call wants them.
    skipped: list[str] = []
    #: By file name: the text of those of them that other results need.
    held: dict[str, str] = {}
    #: What a record of format 1 said of its inputs and options, by which a later call can tell that they still hold.
    earlier: dict[str, str] = {}

    def names(self, root: Path) -> Names:
        return Names(root, self.source, self.space, self.recipe)

    @property
    def id(self) -> str:
        return _id(self, self.labels, self.kind + "refusal" * (self.status == "refused"))

    @property
    def title(self) -> str:
        return ", ".join(filter(None, (self.names(Path()).run_name, self.recipe, kind_text(self))))

    @property
    def scan(self) -> str:
        """The hash of the image that a run was cleaned from; empty for other products."""
        return self.inputs[0].hash if self.runs and self.inputs and not self.parents else ""


@dataclass(frozen=True, eq=False)
class Product:
    """A result that a call wants. All of it is known before any image is read."""

    #: ``run``, and from it ``parcels``, ``dense``, ``connectome``, ``map`` and ``export``; ``joined``; ``glm``, with
    #: ``estimates`` and ``residuals``; ``gathered``, an export that spans runs; ``anatomy`` and ``page`` of a report;
    #: ``tables`` of a group call.
    kind: str
    names: Names
    #: What tells it from its siblings, such as ``atlas`` and ``stat``.
    labels: Mapping[str, str] = field(default_factory=dict)
    #: What shapes its numbers and must be equal for pooling. A key reads after "its", as ``atlas Gordon`` does.
    method: Mapping[str, str] = field(default_factory=dict)
    #: What shapes its numbers and may differ between runs that are pooled, such as the TR.
    given: Mapping[str, str] = field(default_factory=dict)
    #: Parts of the method that only ``--overwrite`` may change, since no file name shows them.
    guarded: Sequence[str] = ()
    #: The files that are read. Of a product without parents, the first is the scan.
    inputs: Sequence[Path] = ()
    #: Files that count as inputs only if they come to be read.
    optional: Sequence[Path] = ()
    #: Files that bear on it through ``given`` alone. A change to one has it made again, and spares its children.
    watched: Sequence[Path] = ()
    parents: Sequence["Product | Record"] = ()
    #: The names of the runs whose data it holds.
    runs: Sequence[str] = ()

    @cached_property
    def id(self) -> str:
        return _id(self.names, self.labels, self.kind)

    @property
    def revision(self) -> int:
        return REVISIONS.get(self.kind, 1)

    def child(
        self,
        kind: str,
        *others: "Product | Record",
        method: Mapping[str, str] | None = None,
        given: Mapping[str, str] | None = None,
        inputs: Sequence[Path] = (),
        **labels: str,
    ) -> "Product":
        """A product of the same names that is made from this one and ``others``, and inherits their method."""
        parents = (self, *others)
        labels = {**self.labels, **labels}
        method = {**common_method(parents), **(method or {})}
        return Product(kind, self.names, labels, method, given or {}, (), inputs, parents=parents, runs=self.runs)

    def record(self) -> Record:
        """Its record, as far as that is known before it is made."""
        return Record(
            kind=self.kind,
            source=dict(self.names.source),
            space=dict(self.names.space),
            recipe=self.names.recipe,
            labels=dict(self.labels),
            revision=self.revision,
            method=dict(self.method),
            given=dict(self.given),
            runs=list(self.runs),
        )


def common_method(parents: Sequence[Product | Record]) -> dict[str, str]:
    """Where parents differ in a part, all their values stand in it, so that it equals no unmixed method."""
    values: dict[str, set[str]] = {}
    for parent in parents:
        for part, value in parent.method.items():
            values.setdefault(part, set()).update(versions(value))
    return {part: " and ".join(sorted(each)) for part, each in values.items()}


def versions(value: str) -> set[str]:
    """Those that a part of a method stands for: one, unless parents differed in it."""
    return set(value.split(" and "))


def differing(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    """The parts that two methods both have, with other values."""
    return [part for part, value in first.items() if second.get(part, value) != value]


def kind_text(product: Product | Record) -> str:
    return " ".join([product.kind, *(f"{key}-{value}" for key, value in sorted(product.labels.items()))])


def _id(of: Names | Record, labels: Mapping[str, str], kind: str) -> str:
    """It starts with whose product it is: a subject's, or the group's."""
    return _spelt(tuple(of.source.items()), tuple(of.space.items()), of.recipe, tuple(labels.items())) + f"_{kind}"


@lru_cache(maxsize=2**14)  # every look at a record asks for its id
def _spelt(source: _Entities, space: _Entities, recipe: str, labels: _Entities) -> str:
    names = Names(Path(), dict(source), dict(space))
    rest = entities_text({"desc": recipe or None, **dict(sorted(labels))})
    return f"{names.run_name or 'group'}{names.space_text()}{rest}"

"""Tables that other results need although ``--skip`` leaves out their files. Their product's record holds the text."""

import errno
import io
import os
from pathlib import Path, PosixPath
from typing import Any

import orjson

from bidsapp.store.names import Names
from bidsapp.store.record_files import RecordFiles
from bidsapp.store.records import Product, Record


class _HeldPath(PosixPath):
    """A path through a record's file. It is read when it is opened, so a large study's are never all in memory."""

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return Path(self.parent).stat()

    def open(self, mode: str = "r", *_: Any, **__: Any) -> Any:
        try:
            text = orjson.loads(Path(self.parent).read_bytes())["held"][self.name]
        except (LookupError, TypeError):
            raise FileNotFoundError(errno.ENOENT, "its record no longer holds it") from None
        return io.BytesIO(text.encode()) if "b" in mode else io.StringIO(text)


def readable(records: RecordFiles, record: Record, path: Path) -> Path:
    """Where one of a product's tables is read from. ``sidecar`` of that path is its sidecar."""
    return _HeldPath(records.path(record.id), path.name) if path.name in record.held else path


def run_table(names: Names, kind: str, atlas: str | None = None) -> Path:
    """The same for a table of a run, or of its parcels, whose record is not at hand."""
    product = Product("parcels", names, {"atlas": atlas}) if atlas else Product("run", names)
    records, path = RecordFiles(names.root, names.root), names.path(kind, atlas=atlas)
    return readable(records, record, path) if (record := records.get(product.id)) else path

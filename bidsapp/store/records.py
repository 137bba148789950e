"""What each job did: the basis of skipping finished work, and of listing refusals in reports."""

import contextlib
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import msgspec

from bidsapp.store.atomic import write_if_changed
from bidsapp.store.names import subject_logs
from bidsapp.version import FORMAT_VERSION, __version__


class Record(msgspec.Struct, kw_only=True):
    """Written last by a job, so its presence means that ``files`` are whole."""

    format_version: int = FORMAT_VERSION
    version: str = __version__
    #: ``run``, ``joined`` or ``glm``.
    job: str
    source: dict[str, str]
    space: dict[str, str] = {}
    #: Empty where a run was refused before any recipe was tried.
    recipe: str = ""
    #: ``excluded``: too little data was left, so only QC was written.
    status: Literal["done", "excluded", "refused"] = "done"
    reason: str = ""
    exit_code: int = 0
    #: Substitutions and warnings.
    notes: list[str] = []
    #: Digest of the inputs and the recipe. While it holds, earlier files stay valid. A refusal has it only where
    #: earlier results are known to rest on it still, as when a further atlas is all that was refused.
    basis: str = ""
    #: The requests (an atlas, dense output, ...) that were met on that basis, each with a digest of its settings.
    requests: dict[str, str] = {}
    #: Size in bytes of each file written, by its path within the output folder. None for files that recipes share.
    files: dict[str, int | None] = {}

    def is_intact(self, root: Path) -> bool:
        try:
            return all(size in ((root / name).stat().st_size, None) for name, size in self.files.items())
        except OSError:
            return False


def digest(*parts: object) -> str:
    """A short digest of anything that JSON can hold."""
    return hashlib.sha256(msgspec.json.encode(parts, enc_hook=str, order="deterministic")).hexdigest()[:20]


def stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    """Name, size and time of change of each file. Folders are left out of it, as they differ between mounts."""
    found = []
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((path.name, status.st_size, status.st_mtime_ns))
    return sorted(set(found))


def write_record(path: Path, record: Record) -> None:
    write_if_changed(path, msgspec.json.format(msgspec.json.encode(record)) + b"\n")


def read_record(path: Path) -> Record | None:
    """None where there is no usable record, which means that the work is still to do."""
    try:
        return msgspec.json.decode(path.read_bytes(), type=Record)
    except (OSError, msgspec.DecodeError):
        return None


def subject_records(root: Path, subject: str) -> list[Record]:
    records = (read_record(path) for path in sorted(subject_logs(root, subject).glob("sub-*.json")))
    return [record for record in records if record is not None]

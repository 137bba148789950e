"""A run's share of an export that spans runs. It is kept, so that a later call can add runs without redoing it."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from bidsapp.errors import DataError
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import Names, entities_text
from bidsapp.store.tables import json_bytes


@dataclass(frozen=True, eq=False)
class Part:
    #: Anything that JSON can hold.
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]


def part_path(names: Names, format: str, atlas: str | None = None) -> Path:
    """Beside the run's record: one part for the run, and one for each atlas."""
    record = names.record(format)
    return record.with_name(f"{record.stem}{entities_text({'atlas': atlas})}.npz")


def write_part(path: Path, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> Path:
    with atomic_file(path) as file:
        np.savez(file, facts=np.frombuffer(json_bytes(facts), np.uint8), **arrays)
    return path


def read_part(path: Path) -> Part:
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        return Part(orjson.loads(arrays.pop("facts").tobytes()), arrays)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"this cannot be read back ({error})", "Delete it and run the command again.", path) from None

"""A run's share of an export that spans runs. It is kept, so that a later call can add runs without redoing it."""

import logging
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from bidsapp.errors import DataError
from bidsapp.store.atlases import check_same_parcels
from bidsapp.store.atomic import atomic_file, write_if_changed
from bidsapp.store.names import Names, entities_text, sidecar, subject_logs
from bidsapp.store.records import Record
from bidsapp.store.tables import json_bytes
from bidsapp.version import __version__

logger = logging.getLogger("boldwash")


@dataclass(frozen=True, eq=False)
class Part:
    #: Anything that JSON can hold.
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]


def part_path(names: Names, format: str, atlas: str | None = None) -> Path:
    """One part for the run, and one for each atlas."""
    name = f"{names.run_name}{names.space_text()}_desc-{names.recipe}_{format}{entities_text({'atlas': atlas})}.npz"
    return subject_logs(names.root, names.source["sub"]) / name


def write_part(path: Path, facts: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    with atomic_file(path) as file:
        np.savez(file, facts=np.frombuffer(json_bytes(facts), np.uint8), **arrays)


def read_part(path: Path) -> Part:
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        return Part(orjson.loads(arrays.pop("facts").tobytes()), arrays)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"this cannot be read back ({error})", "Delete it and run the command again.", path) from None


@dataclass(frozen=True)
class Together:
    """The runs that go into one set of files, in order. ``names`` has the entities that they share."""

    names: Names
    format: str
    runs: list[str]
    #: The current exports of single runs that hold a part.
    records: list[Record]

    def of(self, atlas: str | None = None) -> list[Record]:
        return [record for record in self.records if record.labels.get("atlas") == atlas]

    def parts(self, atlas: str | None = None) -> dict[str, Part]:
        """By run name, for the runs that have one."""
        names = [record.names(self.names.root) for record in self.of(atlas)]
        if atlas:
            check_same_parcels(names, atlas)
        return {each.run_name: read_part(part_path(each, self.format, atlas)) for each in names}

    def write(self, path: Path, content: bytes, runs: Sequence[Part], facts: Mapping[str, Any]) -> None:
        """Write a file and its sidecar, unless they are there already."""
        write_if_changed(path, content)
        self.describe(path, runs, facts)

    def describe(self, path: Path, runs: Sequence[Part], facts: Mapping[str, Any]) -> None:
        names = [run.facts["name"] for run in runs]
        left_out = [name for name in self.runs if name not in names]
        if left_out:
            logger.warning("%s is without %s, which gave no such export.", path.name, ", ".join(left_out))
        described = {
            "Software": f"boldwash {__version__}",
            "Recipe": self.names.recipe,
            "Runs": names,
            "RunsLeftOut": left_out,
            "Sources": [source for run in runs for source in run.facts["sources"]],
            **facts,
        }
        write_if_changed(sidecar(path), json_bytes(described))

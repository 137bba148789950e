"""Finding the parts that a subject's runs have left, in this call or an earlier one."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.connectivity.joined import run_order
from bidsapp.exports.parts import Part, part_path, read_part
from bidsapp.inputs.run import Run
from bidsapp.store.atomic import write_if_changed
from bidsapp.store.names import Names, sidecar
from bidsapp.store.records import Record, subject_records
from bidsapp.store.tables import json_bytes
from bidsapp.version import __version__

logger = logging.getLogger("boldwash")


@dataclass(frozen=True)
class Together:
    """The runs that go into one set of files, in order. ``names`` has the entities that they share."""

    names: Names
    format: str
    records: list[Record]

    def parts(self, atlas: str | None = None) -> dict[str, Part]:
        """By run name, for the runs that have one. A record vouches for a part, so a stale one is never taken."""
        found = {}
        for record in self.records:
            names = Names(self.names.root, record.source, record.space, record.recipe)
            path = part_path(names, self.format, atlas)
            if record.status != "refused" and path.relative_to(names.root).as_posix() in record.files:
                found[names.run_name] = read_part(path)
        return found

    def atlases(self) -> list[str]:
        """Those that any of the runs has a part for."""
        found = (re.search(rf"_{self.format}_atlas-(.+)\.npz$", name) for one in self.records for name in one.files)
        return sorted({match[1] for match in found if match})

    def write(self, path: Path, content: bytes, runs: Sequence[Part], facts: Mapping[str, Any]) -> None:
        """Write a file and its sidecar, unless they are there already."""
        names = [run.facts["name"] for run in runs]
        left_out = [name for record in self.records if (name := Names(path, record.source).run_name) not in names]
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
        write_if_changed(path, content)
        write_if_changed(sidecar(path), json_bytes(described))


def finished_runs(
    root: Path, runs: Sequence[Run], recipe: str, format: str, spans: Callable[[str], bool]
) -> Iterator[Together]:
    """The sets that ``runs`` belong to. Within a set, only the entities that the format ``spans`` differ."""

    def shared(entities: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
        return tuple((key, value) for key, value in entities.items() if not spans(key))

    records = [
        one for one in subject_records(root, runs[0].entities["sub"]) if (one.job, one.recipe) == ("run", recipe)
    ]
    for entities in dict.fromkeys(shared(run.entities) for run in runs):
        spaces = [dict(run.bold.space) for run in runs if shared(run.entities) == entities]
        space = max(spaces, key=spaces.count)
        # A run that was cleaned in two spaces counts once, and one that lacks this space is listed as left out.
        # A refusal is newer than any result beside it.
        by_run: dict[str, Record] = {}
        for record in sorted(records, key=lambda r: (run_order(r.source), r.space == space, r.status == "refused")):
            if shared(record.source) == entities:
                usable = record if record.space == space else Record(job="run", source=record.source, status="refused")
                by_run[repr(record.source)] = usable
        yield Together(Names(root, dict(entities), space, recipe), format, list(by_run.values()))

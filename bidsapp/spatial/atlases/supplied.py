"""Atlases of the catalogue of which a layout holds each run's own labels. Their parcels' names are everyone's."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import BoldwashError, MissingInputError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.layouts.loaded import READERS
from bidsapp.inputs.run import Run
from bidsapp.spatial.atlases.catalogue import Part, named_part
from bidsapp.spatial.atlases.parcellation import Source


def supplied_part(labels: Collection[str], name: str) -> Part | None:
    """The atlas of that name, if it is among ``labels``, with no sources to download until a run gives its own."""
    part = named_part(name) if labels else None
    return replace(part, sources=()) if part and part.label in labels else None


def part_in_dataset(root: Path | None, name: str) -> Part | None:
    """As ``supplied_part``. The dataset is opened only for an atlas that some layout supplies."""
    if root and supplied_part([label for reader in READERS.values() for label in reader.own_atlases], name):
        with contextlib.suppress(BoldwashError):  # it is raised again when the runs are looked for
            return supplied_part(READERS[open_dataset(root).layout].own_atlases, name)
    return None


def with_own_labels(part: Part, run: Run) -> Part:
    """The part as it is, unless the run has labels for it. A user's file of the same name stays what it is."""
    path = run.anatomy.atlases.get(part.label)
    listed = named_part(part.label) if path else None
    if path is None or listed is None or listed.fingerprint != part.fingerprint:
        return part
    if not (path.exists() and run.volume):
        cause = f"{part.label} needs the run's own labels and its volume, and {'this' if run.volume else 'the volume'}"
        remedy = "Supply both, or use an atlas of the cortex alone."
        return replace(part, fault=MissingInputError(f"{cause} is missing", remedy, path))
    # Labels in FreeSurfer's numbers have a table in the catalogue. SUIT's own table would have to be downloaded.
    numbered = next((source for source in listed.sources if source.kind == "aseg"), None)
    table, column = (numbered.table, numbered.column) if numbered else (Path(__file__).with_name("SUIT34.tsv"), "index")
    status, note = path.stat(), f"The parcels of {part.label} are the run's own, from {path.name}."
    stamp = f"{status.st_size} {status.st_mtime_ns}"
    source = Source("nifti", run.volume.space["space"], (path,), table, column, volume=True, note=note, digest=stamp)
    return replace(part, sources=(source,), supplied=path)

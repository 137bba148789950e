"""The copy of each atlas that goes with the outputs: its description, its table of parcels, and its image."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.writing import extension, pieces, write_labels
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.parcels import SUBJECT_SPACES, Parcels, Target, parcels_on
from bidsapp.spatial.atlases.spaces import space_name
from bidsapp.store.atomic import atomic_file, remove, write_if_changed
from bidsapp.store.held_tables import run_table
from bidsapp.store.names import Names, atlas_description, atlas_file, sidecar, space_label
from bidsapp.store.stamps import status_of
from bidsapp.store.tables import MISSING, json_bytes, read_json, read_rows, write_json, write_rows

log = logging.getLogger("boldwash")

_CARRIED = "Centres are in the coordinates of the atlas's own template."
_COLUMNS = {
    "network": {"Description": "The network that the atlas assigns the parcel to"},
    **{axis: {"Description": f"{axis} of the parcel's centre of mass", "Units": "mm"} for axis in "xyz"},
}


def copied_version(root: Path, space: Mapping[str, str], label: str) -> str | None:
    """The fingerprint of the atlas whose copy is there; None if there is no whole one."""
    table = atlas_file(root, space, label, ".tsv")
    with contextlib.suppress(DataError):
        return read_json(sidecar(table)).get("Fingerprint") if table.exists() else None
    return None


def is_copied(root: Path, space: Mapping[str, str], atlas: Atlas) -> bool:
    if atlas.is_own:
        return atlas_description(root, atlas.label).exists()
    return copied_version(root, space, atlas.label) == atlas.fingerprint


def write_atlas(root: Path, atlas: Atlas, parcels: Parcels, target: Target) -> None:
    """Write what is not there yet. Parcels that are one subject's get a table alone.

    Where their names too are the subject's, the table is among each run's files: see ``write_own_table``.
    """
    description = {
        "Name": atlas.label,
        "AtlasName": atlas.label,
        "Description": atlas.description[:1].upper() + atlas.description[1:] + ".",
        "License": atlas.license,
        "ReferencesAndLinks": list(atlas.references),
        "Fingerprint": atlas.fingerprint,
    }
    write_if_changed(atlas_description(root, atlas.label), json_bytes(description))
    if atlas.is_own:
        return
    for in_cohort in (False, True) if "+" in (space_label(target.space) or "") else (False,):
        _write_copy(partial(atlas_file, root, target.space, atlas.label, in_cohort=in_cohort), atlas, parcels, target)


def _write_copy(path_of: Callable[..., Path], atlas: Atlas, parcels: Parcels, target: Target) -> None:
    space, locations = target.space, target.locations
    table = path_of(".tsv")
    hemispheres = [] if parcels.individual else pieces(locations)
    images = {hemi: path_of(extension(locations, "labels"), hemi) for hemi in hemispheres}
    with contextlib.suppress(DataError):
        if read_json(sidecar(table)).get("Fingerprint") != atlas.fingerprint:
            log.warning("The atlas %s has changed. Run every subject again that was run with the old one.", atlas.label)
        elif all(path.exists() for path in (table, *images.values())) and _has_networks(table, parcels):
            return

    remove(sidecar(table))  # a kill must not leave it to vouch for another atlas's image
    metadata = _metadata(atlas, target)
    if parcels.carried:
        metadata["Description"] = f"The parcels of {atlas.label}, which is carried to each subject. {_CARRIED}"
    if images:
        if locations.format == "nifti" and locations.grid is not None:
            # The whole grid, so that the image does not depend on whose brain mask came first.
            locations = Locations.in_mask(np.ones(locations.grid.shape, bool), locations.grid)
            labels = _strongest(parcels_on(atlas, [Target(space, locations)]))
        else:
            labels = _strongest(parcels)
        names = dict(zip(parcels.indices.tolist(), parcels.names, strict=True))
        for hemi, path in images.items():
            with atomic_file(path) as file:
                write_labels(file, labels, names, locations, hemi, space.get("space"))
            if hemi:
                write_json(sidecar(path), metadata)
    _write_table(table, parcels, with_centres=bool(parcels.carried) or not parcels.individual)
    write_json(sidecar(table), metadata)  # last, as it marks the rest as written


def write_own_table(names: Names, parcels: Parcels) -> None:
    """Centres in a subject's own space are left out, as those of two subjects cannot be averaged."""
    table = names.path("parcels", atlas=parcels.label)
    _write_table(table, parcels, with_centres=bool(parcels.carried) or space_name(names.space) not in SUBJECT_SPACES)
    description = f"The subject's own parcels of {parcels.label}." + f" {_CARRIED}" * bool(parcels.carried)
    write_json(sidecar(table), {"Description": description, **_COLUMNS})


def check_same_parcels(runs: Iterable[Names], atlas: str) -> None:
    """Runs are put together column by column, and a pattern with ``{ses}`` or ``{run}`` may give each other parcels."""
    tables = {each.run_name: run_table(each, "parcels", atlas) for each in runs}
    kinds = {tuple(row.get("name") for row in read_rows(path)): run for run, path in tables.items() if status_of(path)}
    if len(kinds) > 1:
        raise DataError(
            f"{' and '.join(kinds.values())} cannot be put together, as their parcels in {atlas} have other names",
            "Each was written by itself. Give their atlases one table of names, or select one of them.",
        )


def _write_table(path: Path, parcels: Parcels, *, with_centres: bool) -> None:
    centres_mm = parcels.centres_mm.round(2) + 0.0 if with_centres else np.full_like(parcels.centres_mm, np.nan)
    rows = zip(parcels.indices, parcels.names, parcels.networks, *centres_mm.T, strict=True)
    write_rows(path, (dict(zip(("index", "name", "network", "x", "y", "z"), row, strict=True)) for row in rows))


def _has_networks(table: Path, parcels: Parcels) -> bool:
    """Networks shape no result of a run, so a release may add them without a new fingerprint."""
    return not any(parcels.networks) or any(row.get("network", MISSING) != MISSING for row in read_rows(table))


def _metadata(atlas: Atlas, target: Target) -> dict[str, Any]:
    metadata: dict[str, Any] = {
        "Description": f"{atlas.label} on the data's grid or mesh. Where parcels overlap, the heaviest is shown.",
        "Fingerprint": atlas.fingerprint,
        **_COLUMNS,
    }
    if "res" in target.space and target.locations.grid is not None:
        metadata["Resolution"] = " x ".join(f"{size:.4g}" for size in target.locations.grid.voxel_mm) + " mm"
    if "den" in target.space:
        metadata["Density"] = f"{len(target.locations):,} locations in all"
    return metadata


def _strongest(parcels: Parcels) -> np.ndarray:
    """For each location, the index of the parcel that weighs it most; of equals, the first."""
    assert parcels.weights[0] is not None
    entries = parcels.weights[0].tocoo()
    # Entries come by row, and the last that is assigned to a location stays.
    order = np.argsort(-entries.data, kind="stable")[::-1]
    labels = np.zeros(entries.shape[1], np.int64)
    labels[entries.col[order]] = parcels.indices[entries.row[order]]
    return labels

"""The copy of each atlas that goes with the outputs: its description, its table of parcels, and its image."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.writing import extension, pieces, write_labels
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.parcels import Parcels, Target, parcels_on
from bidsapp.store.atomic import atomic_file, remove, write_if_changed
from bidsapp.store.names import atlas_description, atlas_file, sidecar, space_label
from bidsapp.store.tables import MISSING, json_bytes, read_json, read_rows, write_json, write_rows

log = logging.getLogger("boldwash")


def copied_version(root: Path, space: Mapping[str, str], label: str) -> str | None:
    """The fingerprint of the atlas whose copy is there; None if there is no whole one."""
    table = atlas_file(root, space, label, ".tsv")
    with contextlib.suppress(DataError):
        return read_json(sidecar(table)).get("Fingerprint") if table.exists() else None
    return None


def write_atlas(root: Path, atlas: Atlas, parcels: Parcels, target: Target) -> None:
    """Write what is not there yet. Parcels that are one subject's get a table alone, without centres."""
    description = {
        "Name": atlas.label,
        "AtlasName": atlas.label,
        "Description": atlas.description[:1].upper() + atlas.description[1:] + ".",
        "License": atlas.license,
        "ReferencesAndLinks": list(atlas.references),
        "Fingerprint": atlas.fingerprint,
    }
    write_if_changed(atlas_description(root, atlas.label), json_bytes(description))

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
    centres_mm = np.full_like(parcels.centres_mm, np.nan) if parcels.individual else parcels.centres_mm.round(2) + 0.0
    rows = zip(parcels.indices, parcels.names, parcels.networks, *centres_mm.T, strict=True)
    write_rows(table, (dict(zip(("index", "name", "network", "x", "y", "z"), row, strict=True)) for row in rows))
    write_json(sidecar(table), metadata)  # last, as it marks the rest as written


def _has_networks(table: Path, parcels: Parcels) -> bool:
    """Networks shape no result of a run, so a release may add them without a new fingerprint."""
    return not any(parcels.networks) or any(row.get("network", MISSING) != MISSING for row in read_rows(table))


def _metadata(atlas: Atlas, target: Target) -> dict[str, Any]:
    metadata: dict[str, Any] = {
        "Description": f"{atlas.label} on the data's grid or mesh. Where parcels overlap, the heaviest is shown.",
        "Fingerprint": atlas.fingerprint,
        "network": {"Description": "The network that the atlas assigns the parcel to"},
        **{axis: {"Description": f"{axis} of the parcel's centre of mass", "Units": "mm"} for axis in "xyz"},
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

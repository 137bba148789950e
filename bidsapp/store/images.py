"""Saving images under their names: one file, or one for each hemisphere, each with a sidecar."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidsapp.images.geometry import Locations
from bidsapp.images.series import Budget, Series
from bidsapp.images.writing import extension, pieces, write_maps, write_series
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import Names, sidecar
from bidsapp.store.tables import write_json

#: Spaces that BIDS knows by name. Any other needs a ``SpatialReference``.
_STANDARD_SPACES = {
    *(f"MNI152NLin2009{version}{kind}" for version in "abc" for kind in ("Sym", "Asym")),
    *("MNI152Lin", "MNI152NLin6Sym", "MNI152NLin6Asym", "MNI305", "MNIColin27", "NIHPD", "Talairach", "UNCInfant"),
    *("ICBM452AirSpace", "ICBM452Warp5Space", "IXI549Space", "OASIS30AntsOASISAnts", "OASIS30Atropos"),
    *("fsLR", "fsaverage", "fsaverageSym", "fsaverage3", "fsaverage4", "fsaverage5", "fsaverage6"),
}


def save_series(
    names: Names, series: Series, tr_s: float, budget: Budget, metadata: Mapping[str, Any], kind: str = "bold"
) -> None:
    """Write a cleaned image."""
    locations = series.locations
    described = {"SkullStripped": True, **_spatial_fields(names, locations), **metadata, "RepetitionTime": tr_s}
    for hemi in pieces(locations):
        path = names.path(kind, ext=extension(locations, "series"), hemi=hemi)
        with atomic_file(path) as file:
            write_series(file, series, tr_s, budget, hemi, names.space.get("space", "scanner"))
        write_json(sidecar(path), described)


def save_maps(
    names: Names,
    kind: str,
    values: np.ndarray,
    map_names: Sequence[str],
    locations: Locations,
    metadata: Mapping[str, Any],
    *,
    background: float = 0,
    **name_parts: Any,
) -> None:
    """Write maps x locations as ``names.path(kind, **name_parts)``."""
    described = {**_spatial_fields(names, locations), "MapNames": list(map_names), **metadata}
    for hemi in pieces(locations):
        path = names.path(kind, ext=extension(locations, "maps"), hemi=hemi, **name_parts)
        with atomic_file(path) as file:
            write_maps(file, values, map_names, locations, hemi, names.space.get("space", "scanner"), background)
        write_json(sidecar(path), described)


def _spatial_fields(names: Names, locations: Locations) -> dict[str, str]:
    """What BIDS asks of a sidecar, given the entities in its name."""
    fields = {}
    space = names.space.get("space")
    if "res" in names.space and locations.grid is not None:
        fields["Resolution"] = " x ".join(f"{size:.4g}" for size in locations.grid.voxel_mm) + " mm"
    if "den" in names.space:
        fields["Density"] = f"{len(locations):,} locations in all"
    if space not in _STANDARD_SPACES or "cohort" in names.space:
        fields["SpatialReference"] = "orig" if space is None else f"The {space} space of the image under Sources"
    return fields

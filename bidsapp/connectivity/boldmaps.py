"""Saving one statistic of a run: an image of it, and a table of it by parcel."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.images.geometry import Locations
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.images import save_maps
from bidsapp.store.names import Names, sidecar
from bidsapp.store.tables import write_json, write_matrix


def save_boldmap(
    names: Names,
    stat: str,
    values: np.ndarray,
    locations: Locations,
    metadata: Mapping[str, Any],
    seed: str | None = None,
) -> list[Path]:
    """Locations without a value become 0, as those outside a volume's mask are."""
    values = np.where(np.isfinite(values), values, 0).astype(np.float32)
    return save_maps(names, "boldmap", values[None], [seed or stat], locations, metadata, stat=stat, seed=seed)


def save_parcel_boldmap(
    names: Names, stat: str, values: np.ndarray, parcels: Parcels, metadata: Mapping[str, Any], seed: str | None = None
) -> list[Path]:
    path = names.path("parcel_boldmap", atlas=parcels.label, stat=stat, seed=seed)
    write_matrix(path, [stat], values.astype(np.float32)[:, None], parcels.names)
    write_json(sidecar(path), {**metadata, "Atlas": parcels.label})
    return [path, sidecar(path)]

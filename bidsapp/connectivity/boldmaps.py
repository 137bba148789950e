"""Saving one statistic of a run: an image of it, or a table of it by parcel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.images import save_maps
from bidsapp.store.tables import write_matrix


def save_boldmap(
    result: CleanedRun,
    stat: str,
    values: np.ndarray,
    about: Mapping[str, Any],
    atlas: str | None = None,
    seed: str | None = None,
) -> None:
    """In an image, locations without a value become 0, as those outside a volume's mask are."""
    names, about, values = result.names, {**result.metadata, **about}, values.astype(np.float32)
    if atlas:
        path = names.path("parcel_boldmap", atlas=atlas, stat=stat, seed=seed)
        write_matrix(path, [stat], values[:, None], result.parcels[atlas].names, about={**about, "Atlas": atlas})
    else:
        values, locations = np.where(np.isfinite(values), values, 0), result.cleaned.locations
        save_maps(names, "boldmap", values[None], [seed or stat], locations, about, stat=stat, seed=seed)

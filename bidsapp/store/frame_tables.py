"""The tables of censored frames, which single and joined runs both have."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.signals import threshold_masks as masks
from bidsapp.store.atomic import is_skipped
from bidsapp.store.names import Names
from bidsapp.store.tables import write_columns


def write_outliers(names: Names, censored: np.ndarray, metadata: Mapping[str, Any]) -> None:
    if is_skipped("outliers"):
        return
    about = {"censored": {"Description": "1 for a censored or dummy frame. There is a row for each input frame."}}
    write_columns(names.path("outliers"), {"censored": censored}, {**about, **metadata})


def write_masks(
    names: Names, runs: Sequence[Mapping[str, np.ndarray]], recipe: Recipe, tr_s: float, metadata: Mapping[str, Any]
) -> None:
    """The ladder of FD masks, from the frames tables of one or more runs. Outliers are judged over them all."""
    if is_skipped("outliers"):
        return
    skip = masks.skipped_frames(recipe.censor.first_s, tr_s)
    fd_mm = [np.nan_to_num(run.get("fd_censoring", run["framewise_displacement"])) for run in runs]
    by_fd = np.vstack([masks.threshold_masks(fd, skip, recipe.output.mask_shortest_segment) for fd in fd_mm])
    combined = by_fd & ~masks.outlier_flags(np.concatenate([run["spatial_sd"] for run in runs]), by_fd)
    for stat, kept in (("fd", by_fd), ("combined", combined)):
        columns = {f"fd_{limit:.2f}": column for limit, column in zip(masks.THRESHOLDS_MM, kept.T, strict=True)}
        about = {"Description": "1 for a frame that is kept at each FD limit in mm.", "OutlierDetection": stat != "fd"}
        write_columns(names.path("masks", stat=stat), columns, {**about, **metadata})

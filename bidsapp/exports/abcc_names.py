"""The dcan export's files again, under the names of the ABCC release, for runs that came from it."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.denoise.dense import Transformed
from bidsapp.errors import DataError
from bidsapp.exports import entity_folders, export_folder
from bidsapp.exports.parts import Part, Together
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget
from bidsapp.images.writing import write_series
from bidsapp.store.atomic import atomic_file
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.names import Names

#: By the end of the working folder's name.
MAT_FILES = {
    "power_2014_FD_only": "desc-filtered_motion_mask.mat",
    "outliers_power_2014_FD_only": "desc-filteredwithoutliers_motion_mask.mat",
}
_DENSE = "bold_desc-filtered_timeseries.dtseries.nii"
_ATLASES = {
    "DcanGordon333+Subcortex19": "Gordon2014FreeSurferSubcortical",
    "DcanHCPMMP360+Subcortex19": "HCP2016FreeSurferSubcortical",
    "Markov186+Subcortex19": "Markov2012FreeSurferSubcortical",
    "Power77+Subcortex19": "Power2011FreeSurferSubcortical",
    "Yeo118+Subcortex19": "Yeo2011FreeSurferSubcortical",
}
_OUTER, _INNER = ("CEREBELLUM", "THALAMUS", "CAUDATE", "PUTAMEN", "PALLIDUM"), ("HIPPOCAMPUS", "AMYGDALA", "ACCUMBENS")
_LEFT, _RIGHT = (
    [f"{name}_{side}" for name in (*_OUTER, *_INNER, "DIENCEPHALON_VENTRAL")] for side in ("LEFT", "RIGHT")
)
#: By FreeSurfer's numbers, as in DCAN's atlases.
_SUBCORTEX = (*_LEFT[: len(_OUTER)], "BRAIN_STEM", *_LEFT[len(_OUTER) :], *_RIGHT)


def release_path(names: Names, ending: str) -> Path:
    folder = export_folder(names.root, "dcan", names.recipe) / entity_folders(names.source, "sub", "ses") / "func"
    return folder / f"{names.run_name}_{ending}"


def ptseries_path(names: Names, atlas: str) -> Path:
    return release_path(names, f"bold_atlas-{_ATLASES.get(atlas, atlas)}_desc-filtered_timeseries.ptseries.nii")


def parcel_order(atlas: str, names: Sequence[str]) -> np.ndarray:
    """Scripts take parcels by position, so a file with the release's name has the release's order."""
    if atlas not in _ATLASES:
        return np.arange(len(names))
    return np.r_[np.arange(len(names) - len(_SUBCORTEX)), [names.index(name) for name in _SUBCORTEX]]


def write_run_image(result: CleanedRun) -> None:
    """With every frame that the masks have. It stays, so that a later call can join further runs to it."""
    cleaned = result.cleaned
    with atomic_file(release_path(result.names, _DENSE)) as file:
        write_series(file, cleaned.dense.series(), cleaned.run.tr_s, cleaned.data.context.budget)


def write_joined_image(together: Together, runs: Sequence[Part], facts: Mapping[str, Any]) -> None:
    paths = [release_path(record.names(together.names.root), _DENSE) for record in together.of()]
    with contextlib.ExitStack() as stack:
        first, *others = (
            stack.enter_context(contextlib.closing(open_series((path,), "cifti", Budget()))) for path in paths
        )
        if any(other.locations.key != first.locations.key for other in others):
            raise DataError(
                "these runs cannot be joined, as their grayordinates differ", "Export them apart.", paths[0]
            )
        joined = Transformed(
            first,
            first.n_frames + sum(other.n_frames for other in others),
            lambda values, columns: np.vstack([values, *(other.read(columns) for other in others)]),
        )
        path = release_path(together.names, _DENSE)
        with atomic_file(path) as file:
            write_series(file, joined, facts["RepetitionTime"], Budget())
    together.describe(path, runs, facts)

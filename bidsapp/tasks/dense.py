"""Fitting a model at every location that all its runs cover."""

from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path

import numpy as np

from bidsapp.cores import spread
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations, Vertices, Voxels
from bidsapp.images.series import Series
from bidsapp.tasks.fit.estimates import Estimates, Sink, estimate, pieces, sample
from bidsapp.tasks.fit.glm import BoundModel


class Common:
    """The locations of the maps, which of them are ``fitted``, and each run's series at those."""

    def __init__(
        self, series: Sequence[Series], covered: Sequence[np.ndarray], path: Path, paired: Sequence[np.ndarray] = ()
    ) -> None:
        """``paired`` gives each run's column for each of the first's, or -1, where their voxels do not correspond."""
        self._series = series
        first = series[0].locations
        if alike := bool(paired):
            assert first.grid is not None
            in_all = np.all([mask[own] & (own >= 0) for own, mask in zip(paired, covered, strict=True)], axis=0)
            self._picks = [own[in_all] for own in paired]
            self.locations = Locations("nifti", (Voxels("OTHER", first.parts[0].indices[in_all]),), first.grid)
            self.fitted = np.arange(in_all.sum())
        elif first.format == "nifti":
            # Each run has a mask of its own.
            assert first.grid is not None
            alike = all(each.locations.grid and first.grid.matches(each.locations.grid) for each in series)
            voxels = [_voxel_numbers(each.locations) for each in series]
            shared = reduce(np.intersect1d, (own[mask] for own, mask in zip(voxels, covered, strict=True)))
            self._picks = [np.flatnonzero(np.isin(own, shared)) for own in voxels]
            mask = np.zeros(first.grid.shape, bool)
            mask[tuple(first.parts[0].indices[self._picks[0]].T)] = True
            self.locations, self.fitted = Locations.in_mask(mask, first.grid), np.arange(len(shared))
        elif alike := len({each.locations.key for each in series}) == 1:
            self.locations, self.fitted = first, np.flatnonzero(np.all(covered, axis=0))
            self._picks = [self.fitted] * len(series)
        if not alike or not len(self.fitted):
            cause = "these runs have no location in common" if alike else "the grids of these runs differ"
            raise DataError(f"{cause}, so no dense model can be fitted", "Run without --dense.", path)

    def read(self, columns: slice) -> list[np.ndarray]:
        return [self.read_run(run, columns) for run in range(len(self._series))]

    def read_run(self, run: int, columns: slice) -> np.ndarray:
        wanted = self.in_run(run, columns)
        block = self._series[run].read(slice(int(wanted.min()), int(wanted.max()) + 1))
        return block if (np.diff(wanted) == 1).all() else block[:, wanted - wanted.min()]

    def in_run(self, run: int, columns: slice) -> np.ndarray:
        """Which of a run's own locations some of the fitted ones are."""
        return self._picks[run][columns]

    def of_run(self, run: int, values: np.ndarray) -> np.ndarray:
        """From a value for each of a run's own locations, those that are fitted."""
        return values[self._picks[run]]

    def everywhere(self, values: np.ndarray) -> np.ndarray:
        """From values along the fitted locations, to values along all of them. The others are NaN."""
        result = np.full((*values.shape[:-1], len(self.locations)), np.nan, np.float32)
        result[..., self.fitted] = values
        return result


def _voxel_numbers(locations: Locations) -> np.ndarray:
    assert locations.grid is not None
    return np.ravel_multi_index(tuple(locations.parts[0].indices.T), locations.grid.shape, order="F")


def fit_dense(
    analysis: BoundModel,
    common: Common,
    means: Sequence[np.ndarray],
    midthickness: Mapping[str, Path],
    notes: list[str],
    residuals: Sink | None = None,
) -> list[Estimates]:
    """``means`` are each run's mean image before cleaning, along its own locations."""
    lags = _pooled_lags(analysis, common, means, midthickness, notes) if analysis.model.noise == "film" else []
    if analysis.model.noise == "reml":
        notes += analysis.cautions(sample(common.read, len(common.fitted)))
    roles = dict(zip(analysis.designs[0].names, analysis.designs[0].roles, strict=True))
    # QuNex maps its nuisance regressors too. A spike's map would only repeat its frame.
    mapped = ("event", "custom", *(("baseline", "nuisance") if analysis.model.classic else ()))
    rows = [row for row, name in enumerate(analysis.regressors) if roles[name] in mapped]
    rows += range(len(analysis.regressors), len(analysis.regressors) + len(analysis.contrasts))
    return estimate(analysis, common.read, len(common.fitted), rows, np.float32, lags, residuals)


def _pooled_lags(
    analysis: BoundModel,
    common: Common,
    means: Sequence[np.ndarray],
    midthickness: Mapping[str, Path],
    notes: list[str],
) -> list[np.ndarray]:
    """Each run's fitted locations x lags of autocorrelation, smoothed over space."""
    from bidsapp.spatial.mesh_files import find_mesh
    from bidsapp.tasks.fit.neighbourhoods import pool_in_volume, pool_on_surface

    def measure(piece: tuple[slice, list[np.ndarray]]) -> list[np.ndarray]:
        """Beside the lags, the middle frame less the mean."""
        found = []
        for run, y in enumerate(piece[1]):
            kept = analysis.runs[run].fitted
            middle = np.nan_to_num(y[len(y) // 2 - 1] - (y if kept.all() else y[kept]).mean(axis=0))
            found.append(np.column_stack([analysis.autocorrelation(run, y), middle]))
        return found

    measured = zip(*spread(measure, pieces(analysis, common.read, len(common.fitted))), strict=True)
    runs = [np.ascontiguousarray(common.everywhere(np.vstack(blocks).T).T) for blocks in measured]
    lags, locations = [run[:, :-1] for run in runs], common.locations
    in_volume = np.ones(len(locations), bool)
    for columns, part in locations:
        if not isinstance(part, Vertices):
            continue
        in_volume[columns] = False
        try:
            mesh, which = find_mesh(part, midthickness, "Smoothing FILM's autocorrelation", "do without")
        except DataError as error:
            if error.path:
                raise DataError(error.cause, "Supply the midthickness on the image's mesh.", error.path) from None
            notes.append(f"{error.cause}. Each vertex there keeps its own estimate.")
            continue
        if part.structure not in midthickness:
            notes.append(f"FILM's autocorrelation was smoothed along {which}.")
        for own, pooled in zip(lags, pool_on_surface([each[columns] for each in lags], part, mesh), strict=True):
            own[columns] = pooled
    if in_volume.any():
        assert locations.grid is not None
        ijk = np.vstack([part.indices for part in locations.parts if not isinstance(part, Vertices)])
        for index, own in enumerate(lags):
            brightness = runs[index][:, -1] + common.everywhere(common.of_run(index, means[index]))
            own[in_volume] = pool_in_volume(own[in_volume], ijk, locations.grid.voxel_mm, brightness[in_volume])
    return [own[common.fitted] for own in lags]

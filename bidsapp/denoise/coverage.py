"""Which locations of a run hold usable data, and how much of each parcel they make up."""

from functools import cached_property

import numpy as np

from bidsapp.denoise.numerics.scaling import reciprocal
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.image import Image, Volume
from bidsapp.denoise.scan.sums import Levels, LocationLevels
from bidsapp.errors import DataError
from bidsapp.spatial.atlases.parcels import Parcels


class Coverage:
    def __init__(self, data: RunData, recipe: Recipe, plan: Plan) -> None:
        self._data, self._image, self._recipe, self._plan = data, data.image, recipe, plan

    @cached_property
    def raw(self) -> Levels:
        """Each location's mean and SD before cleaning."""
        return self._image.scanner.ask(LocationLevels(self._plan.n_dummy))()

    @cached_property
    def covered(self) -> np.ndarray:
        """The locations that are in the recipe's mask, finite and not constant."""
        covered = self.raw.covered & self._plan.inside
        if not covered.any():
            cause = "no location in this image is finite and varies over time"
            raise DataError(cause, "Check this run's preprocessing.", self._data.run.bold.paths[0])
        if self._recipe.smoothing.reaches_all and isinstance(self._image, Volume):
            covered &= self._image.at_locations(self._image.smoothing_voxels(self._recipe.smoothing)[1])
        return covered

    @cached_property
    def in_parcels(self) -> np.ndarray:
        """The locations that parcels may average, covered or not."""
        name = self._recipe.tissue.parcel_mask
        if name and isinstance(self._image, Volume):
            return self._plan.inside & self._image.mask(self._recipe, name, self._plan.notes)
        return self._plan.inside

    def volume_beside(self, parcels: Parcels) -> Image | None:
        """The run's volume, if the atlas has parts that its surface data lack."""
        return self._data.volume() if len(parcels.weights) > 1 and parcels.weights[1] is not None else None

    def weight(self, parcels: Parcels, covered: np.ndarray | None = None) -> np.ndarray:
        """Each parcel's weight on the locations that it averages, or on ``covered``."""
        total = np.zeros(len(parcels.names))
        if parcels.weights[0] is not None:
            total += parcels.weights[0] @ (self.covered & self.in_parcels if covered is None else covered)
        if beside := self.volume_beside(parcels):
            levels = beside.scanner.ask(LocationLevels(self._plan.n_dummy))()
            total += parcels.weights[1] @ (beside.brain & levels.covered)
        return total

    def share(self, parcels: Parcels, *, whole_brain: bool = False) -> np.ndarray:
        """The share of each parcel that is covered: within the recipe's own masks, or within the brain mask."""
        covered = self.raw.covered & self._image.brain if whole_brain else None
        return np.minimum(self.weight(parcels, covered) * reciprocal(parcels.full_weight), 1).round(9)

"""Cleaned parcel time series. Parcels are averaged first, and every step that commutes with that acts on the means."""

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.denoise.coverage import Coverage
from bidsapp.denoise.operations import Rescale
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.sums import WeightedSums
from bidsapp.denoise.smoothing import RunSmoothing
from bidsapp.errors import DataError
from bidsapp.spatial.atlases.parcels import Parcels

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ParcelMeans:
    def __init__(self, data: RunData, plan: Plan, coverage: Coverage, smoothing: RunSmoothing | None) -> None:
        self._data, self._image, self._plan = data, data.image, plan
        self._coverage, self._smoothing = coverage, smoothing
        self._folded: dict[object, csr_array] = {}

    def ask_means(self, parcels: Parcels, stop: int | None = None) -> Callable[[], np.ndarray]:
        """Queue the sums for ``means``, so that many recipes and atlases share a pass."""
        coverage, skip = self._coverage, self._plan.n_dummy
        each, shared = self._plan.chain(0, stop).split()
        asked = []
        if (weights := parcels.weights[0]) is not None:
            name: object = parcels.label
            mask = coverage.in_parcels
            if smoothing := self._smoothing:
                averaged = coverage.covered & mask
                name = (parcels.label, smoothing.options, np.packbits(averaged).tobytes())
                if name not in self._folded:
                    self._folded[name] = smoothing.smoother.fold(weights.multiply(averaged).tocsr())
                weights, mask = self._folded[name], smoothing.sources
            asked.append(self._image.scanner.ask(WeightedSums(name, weights, mask, skip, each)))
        if beside := coverage.volume_beside(parcels):
            if any(isinstance(operation, Rescale) for operation in each.operations):
                cause = f"atlas {parcels.label} takes parcels from a second image, which cannot be scaled by a rest run"
                remedy = "Use CIFTI input, or an atlas of the cortex alone."
                raise DataError(cause, remedy, self._data.run.bold.paths[0])
            asked.append(beside.scanner.ask(WeightedSums(parcels.label, parcels.weights[1], beside.brain, skip, each)))

        def means() -> np.ndarray:
            total = coverage.weight(parcels)
            enough = (coverage.share(parcels) >= self._data.context.min_coverage) & (total > 0)
            sums = reduce(np.add, (answer() for answer in asked))
            if enough.all():
                return shared(sums / total)
            result = np.full((len(self._plan.kept), len(total)), np.nan)
            result[:, enough] = shared(sums[:, enough] / total[enough])
            return result

        return means

    def means(self, parcels: Parcels, stop: int | None = None) -> np.ndarray:
        """Frames x parcels. A parcel with too little coverage is NaN."""
        return self.ask_means(parcels, stop)()

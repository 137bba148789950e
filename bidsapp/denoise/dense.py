"""The cleaned series of every location, made block by block as it is read."""

from collections.abc import Callable

import numpy as np

from bidsapp.denoise.coverage import Coverage
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.smoothing import RunSmoothing
from bidsapp.images.series import Series


class Transformed(Series):
    """A series of ``n_frames`` made from another's blocks as they are read."""

    def __init__(self, source: Series, n_frames: int, function: Callable[[np.ndarray, slice], np.ndarray]) -> None:
        self.locations, self.n_frames = source.locations, n_frames
        self._source, self._function = source, function

    def read(self, columns: slice) -> np.ndarray:
        return self._function(self._source.read(columns), columns).astype(np.float32, copy=False)


def after_chain(source: Series, chain: Chain, usable: np.ndarray, skip: int) -> Series:
    """The ``usable`` locations after ``chain``, without the first ``skip`` frames. The others are 0."""

    def clean(values: np.ndarray, columns: slice) -> np.ndarray:
        chosen, x = usable[columns], values[skip:]
        indices = np.arange(*columns.indices(len(usable)))
        if chosen.all():
            return chain.on_block(x, indices)
        result = np.zeros(x.shape, np.float32, order="F")
        result[:, chosen] = chain.on_block(x[:, chosen], indices[chosen])
        return result

    return Transformed(source, source.n_frames - skip, clean)


class DenseSeries:
    def __init__(
        self, data: RunData, recipe: Recipe, plan: Plan, coverage: Coverage, smoothing: RunSmoothing | None
    ) -> None:
        self._raw, self._budget, self._plan = data.image.series, data.context.budget, plan
        self._censored_frames = recipe.output.censored_frames
        self._coverage, self._smoothing = coverage, smoothing
        self._smoothed: dict[int | None, Series] = {}

    def series(self, stop: int | None = None) -> Series:
        """Every location. Those that are not covered are 0."""
        chain, skip = self._plan.chain(0, stop), self._plan.n_dummy
        if self._smoothing is None:
            return after_chain(self._raw, chain, self._coverage.covered, skip)
        if stop not in self._smoothed:
            from bidsapp.spatial.smoothing.smoother import smooth_series

            series = after_chain(self._raw, chain, self._smoothing.sources, skip)
            self._smoothed[stop] = smooth_series(series, self._smoothing.smoother, self._budget)
        return self._smoothed[stop]

    def finished(self) -> Series:
        """The cleaned image with its censored frames as the recipe writes them."""
        plan, mode = self._plan, self._censored_frames
        n_frames = int(plan.kept.sum()) if mode == "drop" else len(plan.kept)

        def finish(values: np.ndarray, columns: slice) -> np.ndarray:
            finished = plan.finish(values, mode)
            if mode != "nan":
                return finished
            # What lies outside the brain stays 0 in a frame that is n/a.
            return np.where(self._coverage.covered[columns], finished, np.nan_to_num(finished))

        return Transformed(self.series(), n_frames, finish)

    def close(self) -> None:
        """Release the smoothed images."""
        while self._smoothed:
            self._smoothed.popitem()[1].close()

"""What quality control is shown of a cleaning: measures of each frame, and a sample of locations for the carpet."""

from functools import cached_property

import numpy as np

from bidsapp.denoise.plan import Plan
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.image import Volume
from bidsapp.denoise.scan.scanner import squared_changes
from bidsapp.denoise.scan.sums import FrameMoments, Sample
from bidsapp.denoise.steps import Regress
from bidsapp.spatial.tissue import TISSUES, tissue_mask


class QcTraces:
    def __init__(self, data: RunData, recipe: Recipe, plan: Plan) -> None:
        self._data, self._image, self._recipe, self._plan = data, data.image, recipe, plan
        #: The locations as ``ask_basics`` knew them before there was a plan, so that its sums serve.
        self._inside = data.cleaned_locations(recipe, [])

    @cached_property
    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A fixed sample of locations, and their series before and after the steps (not smoothed)."""
        plan = self._plan
        columns, before = self._image.scanner.ask(Sample(self._inside, plan.n_dummy, self._data.run.n_frames))()
        columns, before = columns[plan.inside[columns]], before[:, plan.inside[columns]]
        return columns, before, plan.chain()(before, columns) if plan.cleans else None

    def tissue_classes(self) -> np.ndarray | None:
        """For each location of a volume 1 (grey matter), 2 (white matter), 3 (CSF) or 0, if there is a segmentation."""
        if not isinstance(self._image, Volume):
            return None
        classes = np.zeros(len(self._image.locations), np.uint8)
        for number, name in enumerate(TISSUES, 1):
            if found := tissue_mask(self._data.run.anatomy, name, self._image.grid):
                classes[self._image.at_locations(found[0])] = number
        return classes if classes.any() else None

    @cached_property
    def traces(self) -> dict[str, np.ndarray]:
        """The columns of the frames table. Those that look back are NaN in a frame that has no predecessor."""
        plan, ask, skip = self._plan, self._image.scanner.ask, self._plan.n_dummy
        raw = ask(FrameMoments(self._inside, skip, spread=True))
        exact = {}
        if plan.cleans and self._recipe.output.threshold_masks:
            fits = [i + 1 for i, stage in enumerate(plan.stages) if isinstance(stage.step, Regress)]
            chains = {"dvars_after_regression": plan.chain(0, max(fits, default=0)), "dvars_after": plan.chain()}
            exact = {name: ask(FrameMoments(plan.inside, skip, chain, spread=True)) for name, chain in chains.items()}
        after = self.sample[2]
        sampled = np.full(len(plan.kept), np.nan)
        if after is not None and after.size:
            sampled[1:] = np.sqrt(squared_changes(after) / after.shape[1])
        traces = {
            "kept": plan.kept,
            "framewise_displacement": self._data.plain_fd_mm[skip:],
            "dvars_before": np.r_[np.nan, raw().dvars[1:]],
            "dvars_after": sampled,
            "global_signal": raw().mean,
            **plan.traces,
            **{name: np.r_[np.nan, moments().dvars[1:]] for name, moments in exact.items()},
        }
        if exact:
            traces["spatial_sd"] = exact["dvars_after"]().sd
        return traces

"""A run's residuals under a model, finished as the recipe would have finished those of its own regression."""

import numpy as np

from bidsapp.denoise import steps
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.images.series import Series
from bidsapp.tasks.binding import Bound
from bidsapp.tasks.dense import Common


class FinishedResiduals(Series):
    """Frames that were not fitted are filled as the regression says, and the steps after it follow."""

    def __init__(self, bound: Bound, common: Common, run: int, residuals: Series) -> None:
        self.locations, self.n_frames = residuals.locations, residuals.n_frames
        self._common, self._run, self._residuals = common, run, residuals
        plan = bound.cleaned[run].plan
        self._fitted, self._later = bound.analysis.runs[run].fitted, plan.chain(bound.stop + 1)
        regression = (stage.step for stage in plan.stages[bound.stop :][:1] if isinstance(stage.step, steps.Regress))
        self._step = next(regression, steps.Regress(unfitted="nan"))
        self._is_omitted = np.arange(self.n_frames) < plan.omit

    def read(self, columns: slice) -> np.ndarray:
        common, values = self._common, self._residuals.read(columns)
        start, stop, _ = columns.indices(len(self.locations))
        among = slice(*map(int, np.searchsorted(common.fitted, (start, stop))))
        result, at = np.zeros(values.shape, np.float32), common.fitted[among] - start
        if not len(at):
            return result
        x, fitted, unfitted = values[:, at], self._fitted, self._step.unfitted
        # A joined fit predicts no frame that it left out, so under "subtract" a censored one stays n/a.
        as_input = {"input": ~fitted, "subtract": self._is_omitted}.get(unfitted)
        if as_input is not None and as_input.any():
            x = np.where(as_input[:, None], common.read_run(self._run, among), x)
        if unfitted == "linear" or unfitted == "spline":
            x = interpolate(np.nan_to_num(x).astype(np.float64), fitted, unfitted, "extrapolate")
        own = common.in_run(self._run, among)
        # The faster route through a matrix would spread n/a to every frame.
        result[:, at] = self._later(x, own) if np.isnan(x).any() else self._later.on_block(x, own)
        return result

"""The step that squashes spikes."""

import math
from typing import Annotated

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.operations import Nonlinear
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import BaseStep, Targets


class Despike(BaseStep, frozen=True, kw_only=True, tag="despike"):
    """Pull outlying values toward a running median. Not linear."""

    window_frames: Annotated[int, doc("The length of the running median.", ge=3, le=1001)] = 9
    threshold: Annotated[float, doc("Values further than this many robust SDs are squashed.", gt=0)] = 2.5
    ceiling: Annotated[float, doc("No value stays further than this many.", gt=0)] = 4.0
    to: Targets = ("data",)

    def __post_init__(self) -> None:
        if self.ceiling <= self.threshold or self.window_frames % 2 == 0:
            raise ValueError("ceiling must be above threshold, and window_frames must be odd")

    def bind(self, draft: Draft) -> Stage:
        return Stage(self, Nonlinear(draft.on_all_frames(self, self._squash)))

    def done(self) -> str:
        return f"despiked (values over {self.threshold:g} robust SDs from a {self.window_frames}-frame running median)"

    def _squash(self, x: np.ndarray) -> np.ndarray:
        """Squash distances from a running median: those over ``threshold`` robust SDs end up under ``ceiling``."""
        from scipy.ndimage import median_filter

        reach, threshold, ceiling = self.window_frames // 2, self.threshold, self.ceiling
        # One long 1D series takes SciPy's fast rank filter; the padding keeps neighbouring columns apart.
        padded = np.pad(x.T, ((0, 0), (reach, reach)), mode="reflect")
        curve = median_filter(padded.ravel(), self.window_frames).reshape(padded.shape)[:, reach:-reach].T
        distance = x - curve
        sd = math.sqrt(math.pi / 2) * np.abs(distance).mean(axis=0)
        score = np.abs(distance) / np.where(sd > 0, sd, 1)
        squashed = threshold + (ceiling - threshold) * np.tanh((score - threshold) / (ceiling - threshold))
        return np.where(score > threshold, curve + np.sign(distance) * squashed * sd, x)

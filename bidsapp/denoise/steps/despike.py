"""The step that squashes spikes."""

import math
from typing import Annotated

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.operations import Nonlinear
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import BaseStep, Targets

#: Series are taken this many values at a time, which stay in the cache. With fewer, threads wait for each other.
_VALUES_AT_ONCE = 2**17


class Despike(BaseStep, frozen=True, kw_only=True, tag="despike"):
    """Pull outlying values toward a running median. Not linear."""

    window_frames: Annotated[int, doc("The length of the running median.", ge=3, le=1001)] = 9
    threshold: Annotated[
        float,
        doc("Values further than this many robust SDs (√(π/2) times the mean absolute distance) are squashed.", gt=0),
    ] = 2.5
    ceiling: Annotated[
        float,
        doc(
            "No value stays further than this many. With threshold t and ceiling c, a distance s becomes t + (c - "
            "t) tanh((s - t) / (c - t)).",
            gt=0,
        ),
    ] = 4.0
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
        reach, threshold, room = self.window_frames // 2, self.threshold, self.ceiling - self.threshold
        result, (n_frames, n_series) = np.array(x.T, order="C"), x.shape
        mirrored, step = np.pad(np.arange(n_frames), reach, mode="reflect"), max(_VALUES_AT_ONCE // n_frames, 1)
        for start in range(0, n_series, step):
            rows = result[start : start + step]
            # An image's values are float32, in which the median is twice as fast and no less exact.
            exact = single if np.array_equal(single := rows.astype(np.float32), rows) else rows
            padded = np.hstack([exact[:, mirrored[:reach]], exact, exact[:, mirrored[-reach:]]])
            curve = _running_median(padded, self.window_frames)
            distance = rows - curve
            np.abs(distance, out=distance)
            sd = math.sqrt(math.pi / 2) * distance.mean(axis=1)
            spikes = np.flatnonzero(distance > threshold * sd[:, None])
            series, frames = np.divmod(spikes, n_frames)
            level, sd = curve[series, frames], sd[series]
            squashed = threshold + room * np.tanh((distance.take(spikes) / sd - threshold) / room)
            rows.put(spikes, level + np.copysign(squashed * sd, rows.take(spikes) - level))
        return result.T


def _running_median(rows: np.ndarray, window: int) -> np.ndarray:
    """The median of each whole window of each row. The rows are taken as one long series, which is faster."""
    flat, n_windows = rows.ravel(), rows.shape[1] - window + 1
    if window != 9:
        from scipy.ndimage import median_filter

        return median_filter(flat, window).reshape(rows.shape)[:, window // 2 :][:, :n_windows]
    # The median of three sorted triples is that of their largest low, middle middle and smallest high. Neighbouring
    # windows share their triples, which makes this six times as fast as SciPy's filter.
    low, high = np.minimum(flat[:-2], flat[1:-1]), np.maximum(flat[:-2], flat[1:-1])
    middle = np.maximum(low, np.minimum(high, flat[2:]))
    np.minimum(low, flat[2:], out=low)
    np.maximum(high, flat[2:], out=high)
    low = np.maximum(np.maximum(low[:-6], low[3:-3]), low[6:])
    high = np.minimum(np.minimum(high[:-6], high[3:-3]), high[6:])
    medians = np.empty_like(flat)
    medians[:-8] = _middle(low, _middle(middle[:-6], middle[3:-3], middle[6:]), high)
    return medians.reshape(rows.shape)[:, :n_windows]


def _middle(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    upper = np.maximum(a, b)
    return np.maximum(np.minimum(a, b), np.minimum(upper, c, out=upper), out=upper)

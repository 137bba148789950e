"""The steps that filter with Gaussian weights: a low-pass, and a high-pass by a running line."""

import math
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics.fir import correlate
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.filter import Designed, Filter, over_nyquist, too_short

#: A Gaussian of SD one frame halves this frequency, in cycles a frame.
_HALF_GAIN = math.sqrt(2 * math.log(2)) / (2 * math.pi)


class Gaussian(Filter, frozen=True, kw_only=True, tag="gaussian"):
    """A Gaussian low-pass. Give one of `sigma_frames` and `cutoff_hz`."""

    sigma_frames: Annotated[float, doc("The kernel's SD in frames.", ge=0, le=10_000)] = 0
    cutoff_hz: Annotated[float, doc("A nominal cutoff f: the SD is 1/(2 TR f). Half gain is at 0.375 f.", ge=0)] = 0
    window: Annotated[
        Literal["narrow", "wide"], doc("The kernel reaches round(4 SD) frames each way, or ceil(5 SD) + 2.")
    ] = "narrow"
    edges: Annotated[Literal["mirror", "nearest"], doc("Mirror the series at its ends, or repeat the end value.")] = (
        "mirror"
    )

    def __post_init__(self) -> None:
        if bool(self.sigma_frames) == bool(self.cutoff_hz):
            raise ValueError("give exactly one of sigma_frames and cutoff_hz")

    def design(self, n_frames: int, tr_s: float, notes: list[str]) -> Designed:
        from scipy.ndimage import gaussian_filter1d

        sigma = self.sigma_frames or 1 / (2 * tr_s * self.cutoff_hz)
        if sigma > n_frames:
            raise too_short(n_frames, math.ceil(min(sigma, 1e9)))
        sigma = max(sigma, 0.01)  # any narrower kernel is the identity too
        reach = math.floor(4 * sigma + 0.5) if self.window == "narrow" else math.ceil(5 * sigma) + 2
        mode = "reflect" if self.edges == "mirror" else "nearest"
        band = (0.0, min(_HALF_GAIN / (sigma * tr_s), 0.5 / tr_s))
        return partial(gaussian_filter1d, sigma=sigma, axis=0, radius=reach, mode=mode), band

    def without_low_pass(self) -> Self:
        return replace(self, skip=True)

    def done(self) -> str:
        width = f"SD {self.sigma_frames:g} frames" if self.sigma_frames else f"nominal cutoff {self.cutoff_hz:g} Hz"
        return f"low-pass filtered with a Gaussian kernel ({width})"


class RunningLine(Filter, frozen=True, kw_only=True, tag="running_line"):
    """A high-pass that subtracts a Gaussian-weighted local line. Give one of `cutoff_hz` and `cutoff_s`."""

    cutoff_hz: Annotated[float, doc("A nominal cutoff f: the weights' SD is 1/(2 TR f) frames.", ge=0)] = 0
    cutoff_s: Annotated[float, doc("The same, as a period.", ge=0)] = 0
    reach: Annotated[Literal["down", "up"], doc("The window reaches 3 SD each way, rounded down or up.")] = "down"
    level: Annotated[
        Literal["zero", "mean", "first"],
        doc("The result has mean 0, has the input's mean, or gets back the line's value at the first frame."),
    ] = "zero"

    def __post_init__(self) -> None:
        if bool(self.cutoff_hz) == bool(self.cutoff_s):
            raise ValueError("give exactly one of cutoff_hz and cutoff_s")

    def design(self, n_frames: int, tr_s: float, notes: list[str]) -> Designed:
        cutoff_hz, nyquist = self.cutoff_hz or 1 / self.cutoff_s, 0.5 / tr_s
        sigma = self.cutoff_s / (2 * tr_s) if self.cutoff_s else 1 / (2 * tr_s * self.cutoff_hz)
        if cutoff_hz >= nyquist:
            raise over_nyquist(cutoff_hz, tr_s)
        if n_frames < 3:
            raise too_short(n_frames, 2)
        reach = math.ceil(3 * sigma) if self.reach == "up" else math.floor(3 * sigma)
        band = (_HALF_GAIN / (sigma * tr_s), nyquist)
        return partial(running_line, sigma_frames=sigma, reach=reach, level=self.level), band

    def without_low_pass(self) -> Self:
        return self

    def done(self) -> str:
        cutoff = f"{self.cutoff_s:g} s" if self.cutoff_s else f"{self.cutoff_hz:g} Hz"
        return f"high-pass filtered by subtracting a Gaussian-weighted running line (nominal cutoff {cutoff})"


def running_line(x: np.ndarray, sigma_frames: float, reach: int, level: Literal["zero", "mean", "first"]) -> np.ndarray:
    """Subtract at each frame the value of a line fitted, with Gaussian weights, to the frames within ``reach``."""
    reach = min(reach, len(x) - 1)
    lags = np.arange(-reach, reach + 1.0)
    weights = np.exp(-0.5 * (lags / sigma_frames) ** 2)
    s0, s1, s2 = (correlate(np.ones((len(x), 1)), weights * lags**power) for power in range(3))
    mean = x.mean(axis=0)
    centred = x - mean
    line = (s2 * correlate(centred, weights) - s1 * correlate(centred, weights * lags)) / (s0 * s2 - s1**2)
    result = centred - line
    if level == "first":
        return result + line[0] + mean
    return result - result.mean(axis=0) + (mean if level == "mean" else 0)

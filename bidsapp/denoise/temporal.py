"""The operations of the filter steps, bound to a run's length and TR."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bidsapp.denoise import filters, iir
from bidsapp.denoise.notes import Departure
from bidsapp.errors import DataError
from bidsapp.recipes.steps import Butterworth, Filter, Gaussian, RunningLine

Function = Callable[[np.ndarray], np.ndarray]
#: A Gaussian of SD one frame halves this frequency, in cycles a frame.
_GAUSSIAN_HALF_GAIN = math.sqrt(2 * math.log(2)) / (2 * math.pi)


def bind_filter(step: Filter, n_frames: int, tr_s: float, notes: list[str]) -> tuple[Function, tuple[float, float]]:
    """The filter as a function of ``n_frames`` x n, and the band in Hz that it leaves."""
    nyquist = 0.5 / tr_s
    if isinstance(step, Butterworth):
        return _butterworth(step, n_frames, tr_s, notes)
    if isinstance(step, Gaussian):
        sigma = step.sigma_frames or 1 / (2 * tr_s * step.cutoff_hz)
        if sigma > n_frames:
            raise _too_short(n_frames, math.ceil(min(sigma, 1e9)))
        sigma = max(sigma, 0.01)  # any narrower kernel is the identity too
        reach = math.floor(4 * sigma + 0.5) if step.window == "narrow" else math.ceil(5 * sigma) + 2
        band = (0.0, min(_GAUSSIAN_HALF_GAIN / (sigma * tr_s), nyquist))
        return partial(filters.gaussian, sigma_frames=sigma, reach=reach, edges=step.edges), band
    assert isinstance(step, RunningLine)
    cutoff_hz = step.cutoff_hz or 1 / step.cutoff_s
    sigma = step.cutoff_s / (2 * tr_s) if step.cutoff_s else 1 / (2 * tr_s * step.cutoff_hz)
    if cutoff_hz >= nyquist:
        raise _over_nyquist(cutoff_hz, tr_s)
    if n_frames < 3:
        raise _too_short(n_frames, 2)
    reach = math.ceil(3 * sigma) if step.reach == "up" else math.floor(3 * sigma)
    band = (_GAUSSIAN_HALF_GAIN / (sigma * tr_s), nyquist)
    return partial(filters.running_line, sigma_frames=sigma, reach=reach, level=step.level), band


def _butterworth(
    step: Butterworth, n_frames: int, tr_s: float, notes: list[str]
) -> tuple[Function, tuple[float, float]]:
    nyquist = 0.5 / tr_s
    low, high = step.band
    if low >= nyquist:
        raise _over_nyquist(low, tr_s)
    if high >= nyquist:
        notes.append(
            Departure(
                f"The low-pass at {high:g} Hz was skipped: at TR {tr_s:g} s it is not below Nyquist ({nyquist:.3g} Hz)."
            )
        )
        high = 0
    if not (low or high):
        return np.copy, (0, nyquist)
    sections = iir.butterworth_sections(step.order, low, high, tr_s)
    length = n_frames + 2 * filters.extension_frames(n_frames, step.extend)
    shortest = iir.default_padding(sections)
    pad_frames = (
        step.pad_frames if isinstance(step.pad_frames, int) else {"auto": shortest, "run": length - 1}[step.pad_frames]
    )
    if n_frames <= shortest or length <= pad_frames:
        raise _too_short(n_frames, max(shortest, pad_frames if length <= pad_frames else 0))
    function = partial(filters.zero_phase, sections=sections, pad=step.pad, pad_frames=pad_frames, extend=step.extend)
    return function, (low, high or nyquist)


def on_span(function: Function, span: slice, kept: np.ndarray, censored: str) -> Function:
    """``function`` on some frames alone, after interpolating their censored ones unless those are to ``keep``."""

    def apply(x: np.ndarray) -> np.ndarray:
        part = x[span]
        if censored != "keep":
            part = filters.interpolate(part, kept[span], "spline" if censored == "spline" else "linear")
        if len(part) == len(x):
            return function(part)
        result = x.copy()
        result[span] = function(part)
        return result

    return apply


def _too_short(n_frames: int, needed: int) -> DataError:
    return DataError(
        f"{n_frames} frames are too few for the recipe's filter, which needs more than {needed}",
        "Choose a recipe without a filter, such as gsr or none.",
    )


def _over_nyquist(cutoff_hz: float, tr_s: float) -> DataError:
    return DataError(
        f"a high-pass at {cutoff_hz:g} Hz leaves nothing at TR {tr_s:g} s, where Nyquist is {0.5 / tr_s:.3g} Hz",
        "Lower the cutoff, and check that it is in Hz.",
    )

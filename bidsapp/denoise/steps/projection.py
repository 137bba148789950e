"""The steps that project slow functions of time out of each series."""

import math
from typing import Annotated, Literal

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.regression import legendre
from bidsapp.denoise.operations import Linear, leaving
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import DATA_AND_REGRESSORS, LinearStep, Targets


class Detrend(LinearStep, frozen=True, kw_only=True, tag="detrend"):
    """Remove a polynomial, the mean included."""

    degree: Annotated[int, doc("The highest degree removed.", ge=0, le=50)] = 1
    fit: Annotated[Literal["all", "kept"], doc("The frames that the fit uses.")] = "all"
    to: Targets = DATA_AND_REGRESSORS

    def bind(self, draft: Draft) -> Stage:
        return _project(self, draft, legendre(draft.n_frames, self.degree), self.fit)

    def done(self) -> str:
        return f"detrended (degree {self.degree}, fitted on {self.fit} frames)"


class Fourier(LinearStep, frozen=True, kw_only=True, tag="fourier"):
    """A high-pass that projects out polynomials and the sines and cosines below a frequency, as AFNI's 3dTproject."""

    cutoff_hz: Annotated[float, doc("The high-pass cutoff.", gt=0, le=1000)] = 0.01
    degree: Annotated[int, doc("The highest polynomial degree removed.", ge=0, le=50)] = 2
    top_bin: Annotated[bool, doc("Also remove the highest frequency.")] = False
    to: Targets = DATA_AND_REGRESSORS

    removes_frequencies = True

    def bind(self, draft: Draft) -> Stage:
        waves = fourier(draft.n_frames, draft.tr_s, self.cutoff_hz, top_bin=self.top_bin)
        return _project(self, draft, np.hstack([legendre(draft.n_frames, self.degree), waves]), "all")

    def done(self) -> str:
        return f"high-pass filtered at {self.cutoff_hz:g} Hz by projection (polynomial degree {self.degree})"


def _project(step: LinearStep, draft: Draft, basis: np.ndarray, frames: str) -> Stage:
    fit = draft.fit(step, basis, frames)
    return Stage(step, Linear(leaving(fit.residuals, ~draft.in_steps)), fit=fit)


def fourier(n_frames: int, tr_s: float, cutoff_hz: float, *, top_bin: bool) -> np.ndarray:
    """The sines and cosines under a cutoff. AFNI stops 0.0001 Hz short of it and rounds a sixth of a bin down."""
    highest = min(math.floor((cutoff_hz - 0.0001) * n_frames * tr_s - 1 / 6 + 0.5), n_frames // 2)
    bins = np.array(sorted({*range(1, highest + 1), *([n_frames // 2] if top_bin else [])}))
    angles = 2 * np.pi * np.outer(np.arange(n_frames), bins) / n_frames
    return np.column_stack([np.cos(angles), np.sin(angles)[:, 2 * bins < n_frames]])

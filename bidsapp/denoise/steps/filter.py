"""What the steps that filter over time share: how they treat censored frames, and their refusals."""

from typing import Annotated, Literal, Self

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.operations import Function, Linear, on_span
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.signals.censoring import TooFewFramesError
from bidsapp.denoise.steps.base import DATA_AND_REGRESSORS, LinearStep, Targets
from bidsapp.errors import DataError

#: A filter as a function of frames x n, and the band in Hz that it leaves.
Designed = tuple[Function, tuple[float, float]]


class Filter(LinearStep, frozen=True, kw_only=True):
    censored: Annotated[
        Literal["keep", "linear", "spline"],
        doc("Filter censored frames as they are, or interpolate them and filter from first to last kept frame only."),
    ] = "keep"
    to: Targets = DATA_AND_REGRESSORS

    removes_frequencies = True

    def design(self, n_frames: int, tr_s: float, notes: list[str]) -> Designed:
        raise NotImplementedError

    def without_low_pass(self) -> Self:
        raise NotImplementedError

    def bind(self, draft: Draft) -> Stage:
        censored, kept = self.censored, draft.kept
        span = draft.in_steps if censored == "keep" else draft.kept_span
        draft.reads(self, span if censored == "keep" else kept)
        if censored != "keep":
            draft.writes(self, span & ~kept, filled=True)
        first, length = int(span.argmax()), int(span.sum())
        function, band = self.design(length, draft.tr_s, draft.notes)

        def filtered(x: np.ndarray) -> np.ndarray:
            return function(x if censored == "keep" else interpolate(x, kept[span], censored))

        return Stage(self, Linear(on_span(filtered, slice(first, first + length)), slow=True), passband_hz=band)

    def sentence(self, subject: str) -> str:
        before = f"after {self.censored} interpolation of censored frames " if self.censored != "keep" else ""
        return before + super().sentence(subject)


def too_short(n_frames: int, needed: int) -> DataError:
    return TooFewFramesError(
        f"{n_frames} frames are too few for the recipe's filter, which needs more than {needed}",
        "Choose a recipe without a filter, such as gsr or none.",
    )


def over_nyquist(cutoff_hz: float, tr_s: float) -> DataError:
    return DataError(
        f"a high-pass at {cutoff_hz:g} Hz leaves nothing at TR {tr_s:g} s, where Nyquist is {0.5 / tr_s:.3g} Hz",
        "Lower the cutoff, and check that it is in Hz.",
    )

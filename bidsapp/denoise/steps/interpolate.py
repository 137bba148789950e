"""The step that fills censored frames."""

from functools import partial
from typing import Annotated, Literal

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.operations import Linear
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import DATA_AND_REGRESSORS, LinearStep, Targets


class Interpolate(LinearStep, frozen=True, kw_only=True, tag="interpolate"):
    """Replace censored frames from the kept ones."""

    method: Annotated[Literal["linear", "spline"], doc("Straight lines, or a not-a-knot cubic spline.")] = "linear"
    ends: Annotated[
        Literal["nearest", "mean", "nan"],
        doc("Censored frames at either end take the nearest kept frame, the mean of the kept frames, or n/a."),
    ] = "nearest"
    to: Targets = DATA_AND_REGRESSORS

    def bind(self, draft: Draft) -> Stage:
        draft.reads(self, draft.kept)
        draft.writes(self, ~draft.kept, filled=True)
        if self.ends == "nan":
            draft.writes(self, ~draft.kept_span, unusable=True)
        function = partial(interpolate, kept=draft.kept, method=self.method, ends=self.ends)
        return Stage(self, Linear(function, slow=self.method == "spline"))

    def done(self) -> str:
        return f"interpolated across censored frames ({'cubic spline' if self.method == 'spline' else 'linear'})"

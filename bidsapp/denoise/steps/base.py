"""What a step must do, and the keys that several steps share."""

from typing import Annotated

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.schema.options import StepOptions, Target

Targets = Annotated[
    tuple[Target, ...],
    doc("What the step acts on: the data, and groups of regressors that a later step fits."),
]
#: Filtering regressors as the data keeps a later regression from putting removed frequencies back.
DATA_AND_REGRESSORS: tuple[Target, ...] = ("data", "motion", "tissue", "confounds", "events")


class BaseStep(StepOptions, frozen=True, kw_only=True):
    def bind(self, draft: Draft) -> Stage:
        """What the step does to this run, after the stages drafted so far."""
        raise NotImplementedError

    def done(self) -> str:
        """How the methods paragraph ends "The data were ..."."""
        raise NotImplementedError

    def sentence(self, subject: str) -> str:
        return f"{subject} were {self.done()}."


class LinearStep(BaseStep, frozen=True, kw_only=True):
    @property
    def is_linear(self) -> bool:
        return True

"""The step that calls a user's own function."""

from typing import Annotated, Any

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.operations import Nonlinear
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.plugins import call_plugin, find_plugin
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import BaseStep, Targets


class Plugin(BaseStep, frozen=True, kw_only=True, tag="plugin"):
    """Call a Python function that is installed as an entry point or given by `--plugin`. Not linear."""

    function: Annotated[str, doc("The function's name.")]
    options: Annotated[dict[str, Any], doc("Keyword arguments for it.")] = {}  # noqa: RUF012 - msgspec copies it
    to: Targets = ("data",)

    @property
    def plugins(self) -> list[str]:
        return [self.function]

    def bind(self, draft: Draft) -> Stage:
        function, context = find_plugin(self.function, draft.data.context.plugins), draft.step_context()
        draft.reads(self, draft.in_steps)
        return Stage(self, Nonlinear(lambda x: call_plugin(function, x.shape, x.copy(), context, **self.options)))

    def done(self) -> str:
        return f"passed through the custom function {self.function}"

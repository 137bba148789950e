"""The step that scales each series, by its own mean and SD or by those of the subject's rest run."""

from functools import cache, partial
from typing import Annotated, Literal

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.scaling import reciprocal, rescale
from bidsapp.denoise.operations import Linear, Nonlinear, Rescale
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.image import Volume
from bidsapp.denoise.scan.sums import Levels, LocationLevels
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.schema.options import RecipeOptions
from bidsapp.denoise.steps.base import BaseStep, Targets
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.inputs.run import Run
from bidsapp.spatial.resampling import PAIRED_RUNS, paired_columns
from bidsapp.spatial.transforms.chains import stamp

#: Two rest runs, one for each phase direction, serve all the task runs of a subject.
_REMEMBERED = 2
_recent: dict[object, tuple[Locations, Levels]] = {}


class Scale(BaseStep, frozen=True, kw_only=True, tag="scale"):
    """Centre and scale each location's series, before any averaging."""

    method: Annotated[
        Literal["demean", "zscore", "percent"],
        doc("Remove the mean; also divide by the SD (n - 1); or give percent of the mean."),
    ] = "zscore"
    reference: Annotated[
        Literal["self", "rest"],
        doc("Take mean and SD from the series itself, or from the subject's matching raw rest run."),
    ] = "self"
    to: Targets = ("data",)

    @property
    def is_linear(self) -> bool:
        return self.method == "demean"

    def bind(self, draft: Draft) -> Stage:
        if self.reference == "self" or draft.data.run.is_rest:
            operation = rescaling(self.method)
            function = draft.on_all_frames(self, operation)
            return Stage(self, type(operation)(function) if draft.omit else operation)
        if self.to != ("data",):
            raise DataError("only the data can be scaled by a rest run", 'Set to = ["data"] in the scale step.')
        by_rest, draft.at_rest, draft.rest_run = _scaling_by_rest(draft.data, draft.recipe, self.method)
        if draft.rest_run.bold.resampling:
            draft.notes.append(PAIRED_RUNS.format(draft.rest_run.name))
        return Stage(self, by_rest)

    def done(self) -> str:
        how = {"demean": "centred", "zscore": "z-scored", "percent": "converted to percent signal change"}
        rest = ", by the mean and SD of the matching rest run" if self.reference == "rest" else ""
        return f"{how[self.method]} at each location{rest}"


@cache
def rescaling(method: str) -> Linear | Nonlinear:
    """One object for each method, so that recipes that start alike share their sums."""
    function = partial(rescale, method=method)
    return Linear(function) if method == "demean" else Nonlinear(function)


def _scaling_by_rest(data: RunData, recipe: RecipeOptions, method: str) -> tuple[Rescale, np.ndarray, Run]:
    """The operation, the locations that the rest run covers, and that run."""
    if data.context.rest_run is None:
        raise DataError(
            "the recipe scales by a rest run, and none was given", 'Set reference = "self" in its scale step.'
        )
    rest = data.context.rest_run(data.run)
    key = (
        repr(rest.bold),
        stamp(rest.bold.paths[0], *rest.resampling_files),
        recipe.censor.dummy_frames,
        repr(recipe.mask),
    )
    if key not in _recent:
        with RunData(rest, [recipe], data.context) as other:
            found = other.image.locations, other.image.scanner.ask(LocationLevels(other.n_dummy(recipe)))()
        while len(_recent) >= _REMEMBERED:
            del _recent[next(iter(_recent))]
        _recent[key] = found
    locations, levels = _recent[key]

    image, arrays = data.image, [levels.covered, levels.mean, levels.sd]
    if rest.bold.resampling:
        paired = paired_columns(rest, locations, data.run, image.locations)
        arrays = [levels.covered[paired] & (paired >= 0), levels.mean[paired], levels.sd[paired]]
    elif isinstance(image, Volume) and locations.grid is not None and locations.grid.matches(image.grid):
        for i, values in enumerate(arrays):  # the two runs have masks of their own
            grid = np.zeros(image.grid.shape, values.dtype)
            grid[tuple(locations.parts[0].indices.T)] = values
            arrays[i] = image.at_locations(grid)
    elif locations.key != image.locations.key:
        raise DataError(
            f"this rest run does not have the locations of {data.run.bold.paths[0].name}, so cannot scale it",
            "Supply both runs in the same space and resolution.",
            rest.bold.paths[0],
        )
    covered, mean, sd = arrays
    factor = {"demean": np.ones(len(sd)), "zscore": reciprocal(sd), "percent": 100 * reciprocal(mean)}[method]
    return Rescale(mean, factor), covered & (factor > 0), rest

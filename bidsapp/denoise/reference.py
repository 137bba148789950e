"""Scaling a run by the mean and SD of the subject's rest run."""

import numpy as np

from bidsapp.denoise.filters import reciprocal
from bidsapp.denoise.image import Volume
from bidsapp.denoise.measures import Levels, LocationLevels
from bidsapp.denoise.operations import Rescale
from bidsapp.denoise.run_data import RunData
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.inputs.run import Run
from bidsapp.recipes.schema import Recipe

#: Two rest runs, one for each phase direction, serve all the task runs of a subject.
_REMEMBERED = 2
_recent: dict[object, tuple[Locations, Levels]] = {}


def scaling_by_rest(data: RunData, recipe: Recipe, method: str) -> tuple[Rescale, np.ndarray, Run]:
    """The operation, the locations that the rest run covers, and that run."""
    if data.context.rest_run is None:
        raise DataError(
            "the recipe scales by a rest run, and none was given", 'Set reference = "self" in its scale step.'
        )
    rest = data.context.rest_run(data.run)
    key = (rest.bold.paths, rest.bold.paths[0].stat().st_mtime_ns, recipe.censor.dummy_frames, repr(recipe.mask))
    if key not in _recent:
        with RunData(rest, [recipe], data.context) as other:
            found = other.image.locations, other.image.scanner.ask(LocationLevels(other.n_dummy(recipe)))()
        while len(_recent) >= _REMEMBERED:
            del _recent[next(iter(_recent))]
        _recent[key] = found
    locations, levels = _recent[key]

    image, arrays = data.image, [levels.covered, levels.mean, levels.sd]
    if isinstance(image, Volume) and locations.grid is not None and locations.grid.matches(image.grid):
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

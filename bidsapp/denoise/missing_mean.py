"""What cannot be done with an image whose mean was removed before it came to us."""

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.steps import Scale
from bidsapp.errors import DataError

#: The kinds of DVARS that are scaled by the image's intensity.
_SCALED_DVARS = ("percent", "intensity", "confounds")


def check_needs_no_mean(recipe: Recipe, *, is_volume: bool) -> None:
    """What is left of a mean is rounding error, and dividing by that would give numbers that look like any others."""
    censor, smoothing = recipe.censor, recipe.smoothing
    if any(isinstance(step, Scale) and step.method == "percent" for step in recipe.steps):
        what, remedy = "percent signal change", 'Set method = "zscore" or "demean" in the scale step.'
    elif censor.dvars_kind in _SCALED_DVARS and (censor.dvars or censor.dvars_ratio):
        what = f'DVARS of the kind "{censor.dvars_kind}"'
        remedy = 'Pass --dvars-thresh 0, or set censor.dvars_kind to "raw" or "relative".'
    elif is_volume and smoothing.is_on and {smoothing.within, smoothing.limit_to} & {"nonzero", "bright"}:
        what, remedy = "a smoothing mask by brightness", 'Set smoothing.within and limit_to to "brain".'
    else:
        return
    raise DataError(f"{what} needs the image's mean, which was removed when it was high-passed", remedy)

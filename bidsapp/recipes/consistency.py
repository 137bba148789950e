"""What the types cannot say of a recipe: names that must exist, and orders of steps that put noise back."""

from collections.abc import Iterator

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema.options import BASES, STANDARD_MASKS, CensorOptions, StepOptions, regressor_group
from bidsapp.denoise.steps import Butterworth, Filter, Interpolate, Regress
from bidsapp.errors import UsageError, did_you_mean


def fits_events(step: StepOptions) -> bool:
    return any(term.source.lower() == "events" for term in step.terms)


def check_recipe(recipe: Recipe) -> None:
    for name in [*recipe.mask, *recipe.tables]:
        if not (name.isidentifier() and name.islower()) or name in ("brain", "motion", "spikes", "events", *BASES):
            raise UsageError(f"'{name}' cannot name a mask or table", "Choose another word in lower case.")
    used = [recipe.tissue.data_mask, *filter(None, [recipe.tissue.parcel_mask]), *recipe.mask]
    for step in recipe.steps:
        used += [*step.where, *(term.compcor_mask for term in step.terms if term.compcor_mask)]
        if not step.is_linear and not set(step.to) <= {"data", "tissue"}:
            raise UsageError(f"a {step.kind} step acts on images only", 'Limit its `to` to "data" and "tissue".')
    for name in used:
        _check_mask(recipe, name, ())
    if recipe.smoothing.within == "same":
        raise UsageError("smoothing.within cannot be 'same'", "That is a choice for limit_to.")


def _check_mask(recipe: Recipe, name: str, within: tuple[str, ...]) -> None:
    if name in within:
        raise UsageError(f"mask '{name}' is made from itself", "Break the circle of plus, within and minus.")
    if name in recipe.mask:
        mask = recipe.mask[name]
        for part in (*mask.plus, *mask.within, *mask.minus):
            _check_mask(recipe, part, (*within, name))
    elif name not in STANDARD_MASKS:
        raise UsageError(f"there is no mask '{name}'", did_you_mean(name, [*recipe.mask, *STANDARD_MASKS]))


def idle_settings(recipe: Recipe) -> Iterator[str]:
    """Settings that were evidently meant to act, and do not."""
    limits = recipe.censor
    fitted = {term.source.partition(".")[0].lower() for step in recipe.steps for term in step.terms}
    for name in sorted(recipe.tables.keys() - fitted):
        yield f'table {name} is not used, as no regressor names it. Add extra_regressors = ["{name}"].'
    if (limits.before or limits.after) and not _has_limits(limits):
        yield "censor.before and censor.after are not used, as no limit flags a frame."


def _has_limits(limits: CensorOptions) -> bool:
    by_dvars = (limits.std_dvars, limits.dvars, limits.dvars_ratio)
    return any((limits.fd, limits.fd_task, limits.fd_boxplot, limits.rms, *by_dvars))


def order_cautions(recipe: Recipe) -> list[str]:
    """Where the order of steps lets a later one put back what an earlier one removed."""
    cautions = []
    steps = [step for step in recipe.steps if "data" in step.to]
    censors = _has_limits(recipe.censor) or recipe.censor.keep
    for position, step in enumerate(steps):
        earlier = steps[:position]
        filters = [other for other in earlier if other.removes_frequencies]
        if isinstance(step, Regress) and filters:
            groups = {regressor_group(term, recipe) for term in step.terms} - {"basis", "spikes"}
            if recipe.tissue.global_signal == "cleaned" and all(text.startswith("global") for text in step.regressors):
                groups = set()
            for group in sorted(groups):
                filtered = {other.kind for other in recipe.steps if group in other.to}
                if any(other.kind not in filtered for other in filters):
                    cautions.append(
                        f"Unfiltered {group} regressors are fitted to filtered data, "
                        "which puts filtered frequencies back (Hallquist et al. 2013)."
                    )
        if isinstance(step, Filter) and any(isinstance(other, Regress) for other in earlier):
            cautions.append("A filter follows a regression, and can put nuisance signal back (Lindquist et al. 2019).")
        interpolated = any(isinstance(other, Interpolate) for other in earlier)
        if isinstance(step, Butterworth) and censors and step.censored == "keep" and not interpolated:
            cautions.append("Censored frames are filtered as they are, which spreads them into kept frames.")
    return list(dict.fromkeys(cautions))

"""What the types cannot say of a recipe: names that must exist, and orders of steps that put noise back."""

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.recipes.schema import Recipe
from bidsapp.recipes.steps import Butterworth, Despike, Filter, Fourier, Interpolate, Plugin, Regress, Scale, Step
from bidsapp.recipes.terms import Term, parse_term

#: Masks that exist without being defined.
STANDARD_MASKS = ("brain", "gm", "wm", "csf")
MOTION_AXES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_TISSUE_SOURCES = ("global", "global_signal", "white_matter", "acompcor", "compcor", *STANDARD_MASKS)
_BASES = ("poly", "legendre", "dct", "trend")


def fits_events(step: Step) -> bool:
    return isinstance(step, Regress) and any(parse_term(text).source.lower() == "events" for text in step.regressors)


def regressor_group(term: Term, recipe: Recipe) -> str:
    """The group by which steps name a term in their ``to``. No step acts on ``basis``."""
    source = term.source.lower()
    if source in ("motion", *MOTION_AXES):
        return "motion"
    if source in _TISSUE_SOURCES or source in recipe.mask:
        return "tissue"
    if source in ("events", "spikes"):
        return source
    return "basis" if source in _BASES else "confounds"


def check_recipe(recipe: Recipe) -> None:
    for name in [*recipe.mask, *recipe.tables]:
        if not (name.isidentifier() and name.islower()) or name in ("brain", "motion", "spikes", "events", *_BASES):
            raise UsageError(f"'{name}' cannot name a mask or table", "Choose another word in lower case.")
    used = [recipe.tissue.data_mask, *filter(None, [recipe.tissue.parcel_mask]), *recipe.mask]
    for step in recipe.steps:
        used += step.where
        if isinstance(step, Regress):
            terms = [parse_term(text) for text in step.regressors]
            used += [term.arguments[0] for term in terms if term.source == "compcor" and term.arguments]
        per_location = isinstance(step, Despike | Plugin) or (isinstance(step, Scale) and step.method != "demean")
        if per_location and not set(step.to) <= {"data", "tissue"}:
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


def order_cautions(recipe: Recipe) -> list[str]:
    """Where the order of steps lets a later one put back what an earlier one removed."""
    cautions = []
    steps = [step for step in recipe.steps if "data" in step.to]
    limits = recipe.censor
    censors = any((limits.fd, limits.rms, limits.std_dvars, limits.dvars, limits.dvars_ratio, limits.fd_boxplot))
    for position, step in enumerate(steps):
        earlier = steps[:position]
        filters = [other for other in earlier if isinstance(other, Filter | Fourier)]
        if isinstance(step, Regress) and filters:
            groups = {regressor_group(parse_term(text), recipe) for text in step.regressors} - {"basis", "spikes"}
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

"""What every sidecar of a fitted model says, its methods paragraph included."""

import dataclasses
from typing import Any

from bidsapp.denoise.wording import listed
from bidsapp.recipes.loading import recipe_table
from bidsapp.recipes.references import reference
from bidsapp.store.cleaned_run import sources
from bidsapp.tasks.binding import Bound, TaskInputs, pass_band_hz
from bidsapp.tasks.models.files import model_table
from bidsapp.tasks.models.schema import Condition
from bidsapp.version import FORMAT_VERSION, __version__

_FILM = "Woolrich et al. (2001), the paper that describes FSL's FILM."
_KENWARD_ROGER = "Kenward and Roger (1997), Biometrics 53:983."
_CITED = {"film": [_FILM], "reml": [_KENWARD_ROGER]}
_RESPONSES = {
    "spm": "SPM's canonical response",
    "boynton": "Boynton's response",
    "gamma": "a gamma response",
    "doublegamma": "FEAT's double-gamma response",
    "singlegamma": "FEAT's gamma response",
    "boxcar": "an unconvolved boxcar",
    "unitspm": "SPM's canonical response",
    "gaussian": "FEAT's Gaussian response",
    "unconvolved": "no convolution",
    "firbasis": "FEAT's FIR basis",
    "gammabasis": "FEAT's gamma basis",
}
_MODES = {
    "r0": "Runs were joined, with event regressors in common and nuisance regressors for each.",
    "r1": "Runs were joined, each with its own event and nuisance regressors.",
    "r2": "Runs were joined, with event, motion and tissue regressors in common.",
    "fixed": "Runs were fitted one by one and combined as fixed effects, weighted by their precision.",
}
_MEAN_OF_RUNS = "Runs were fitted one by one and their effects averaged, with Satterthwaite's degrees of freedom."


def describe(inputs: TaskInputs, bound: Bound, *, dense: bool) -> dict[str, Any]:
    analysis, model, recipe = bound.analysis, inputs.model, bound.recipe
    runs, design = [cleaned.run for cleaned in bound.cleaned], analysis.designs[0]
    read = [path for run in runs for path in (*run.bold.paths, *run.frame_files)]
    inside = [path for path in inputs.paths if path.is_relative_to(runs[0].root)]
    estimator = model.noise.upper() + " without spatial smoothing" * (model.noise == "film" and not dense)
    of_runs = (note for cleaned in bound.cleaned for note in (*cleaned.run.notes, *cleaned.notes))
    return {
        "Estimator": estimator,
        "Runs": [run.name for run in runs],
        "Conditions": [name for name, wanted in zip(design.names, design.of_interest, strict=True) if wanted],
        "Contrasts": {
            each.name: each.rows if each.is_f else each.rows[0] for each in analysis.contrasts + analysis.tests
        },
        "Methods": _paragraph(inputs, bound),
        "References": [dataclasses.asdict(reference(cited)) for cited in _CITED.get(model.noise, ())],
        "Notes": list(dict.fromkeys([*bound.notes, *of_runs])),
        "Sources": sources(runs[0], [*read, *inside]),
        "EventFiles": list(dict.fromkeys(path.name for path in inputs.paths)),
        "Model": model_table(model),
        "RecipeName": recipe.label,
        "Recipe": recipe_table(recipe),
        "FormatVersion": FORMAT_VERSION,
    }


def _response(condition: Condition) -> str:
    if condition.hrf == "fir":
        return f"an unassumed response of {condition.frames} frames"
    return _RESPONSES[condition.hrf] + " and its temporal derivative" * condition.derivative


def _paragraph(inputs: TaskInputs, bound: Bound) -> str:
    model, first = inputs.model, bound.cleaned[0]
    by_response: dict[str, list[str]] = {}
    for condition in inputs.conditions:
        weighted = f" (weighted by column {condition.weight})" if condition.weight else ""
        by_response.setdefault(_response(condition), []).append(condition.name + weighted)
    parts = [f"{listed(names)} with {response}" for response, names in by_response.items()]
    if customs := inputs.customs[0].names:
        parts.append(f"the supplied regressors {listed(list(customs))}")
    nuisance = ["each run's mean", *(["linear trend"] if model.trend else [])]
    low, high = pass_band_hz(first, bound.stop)
    if edges := [f"below {low:.3g} Hz"] * (low > 0) + [f"above {high:.3g} Hz"] * (high < 0.5 / first.run.tr_s):
        nuisance.append(f"the discrete cosines {' and '.join(edges)} instead of temporal filtering")
    if model.node:
        nuisance.append("the confounds that the stats model lists")
        nuisance += [f"cosines of up to {model.node.highpass_hz:g} Hz"] * bool(model.node.highpass_hz)
    if bound.stop < len(first.plan.stages):
        nuisance.append(f"the regressors of recipe {bound.recipe.label}")
        place = "in place of that recipe's last regression"
    else:
        place = f"after recipe {bound.recipe.label}"
    noise = "It was fitted by ordinary least squares, with no allowance for autocorrelation."
    if model.noise == "film":
        noise = (
            f"Data and design were prewhitened by boldwash's implementation of FILM ({reference(_FILM).short}), "
            "with estimates smoothed over space for maps, and not smoothed for parcel means."
        )
    elif model.noise == "reml":
        noise = (
            "Censored frames were deleted. Each series' noise was modelled as ARMA(1,1) and estimated by restricted "
            "maximum likelihood, and tests were corrected for that estimate's uncertainty (Kenward and Roger, 1997)."
        )
    runs = _MEAN_OF_RUNS if model.noise == "reml" else _MODES[model.run_mode]
    sentences = [
        f"A general linear model was fitted with boldwash {__version__}. It modelled {'; '.join(parts)}.",
        f"It also held {listed(nuisance)}, and was fitted {place}.",
        noise,
        runs if len(bound.cleaned) > 1 else "",
    ]
    return " ".join(filter(None, sentences))

"""The step that regresses nuisance signals out."""

import re
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.interpolation import interpolate
from bidsapp.denoise.operations import Linear, leaving
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.schema.terms import Term, parse_term
from bidsapp.denoise.signals.regressors import Regressors
from bidsapp.denoise.steps.base import LinearStep, Targets
from bidsapp.denoise.wording import TISSUE_ADJECTIVES, listed

_SOURCES = {
    "motion": "the six motion parameters",
    "global": "the global signal",
    "cosine": "discrete cosines (128 s high-pass)",
    "spikes": "one column for each censored frame",
    "trend": "a linear trend",
    "events": "the task's events",
    **{name: f"the mean {words} signal" for name, words in TISSUE_ADJECTIVES.items()},
}
_EXPANSIONS = {"d": "backward differences", "sq": "squares", "lag": "one-frame lags", "lag2": "one- and two-frame lags"}
#: From this many regressors on, a fit to every location costs more than its matrix.
_WIDE = 16


class Regress(LinearStep, frozen=True, kw_only=True, tag="regress"):
    """One joint least-squares fit, which is subtracted."""

    regressors: Annotated[
        tuple[str, ...],
        doc(
            "Regressor expressions. Where fMRIPrep's table has an expanded column that equals the computed one "
            "but for rounding, its values are fitted, as nilearn and XCP-D fit them."
        ),
    ] = ()
    fit: Annotated[
        Literal["all", "kept"], doc("The frames that the fit uses. With `spikes` among the regressors, all.")
    ] = "kept"
    intercept: Annotated[
        Literal["remove", "keep", "none"], doc("Fit a constant and subtract it, fit it but leave it in, or fit none.")
    ] = "remove"
    unfitted: Annotated[
        Literal["subtract", "input", "nan", "linear", "spline"],
        doc(
            "Frames left out of the fit have it subtracted too, keep their input, become n/a, "
            "or are interpolated (and at the ends extrapolated) from the residuals."
        ),
    ] = "subtract"
    first_difference: Annotated[
        Literal["zero", "next"], doc("The undefined first value of a difference is 0, or a copy of the second.")
    ] = "zero"
    one_table: Annotated[
        bool,
        doc(
            "Take the columns as XCP-D's confound configs do: n/a is 0, one that is chosen twice is an error, and a "
            "motion filter reaches those of motion in any table."
        ),
    ] = False
    to: Targets = ("data",)

    fitted_name = "regressors"

    @property
    def terms(self) -> list[Term]:
        return [parse_term(text) for text in self.regressors]

    def bind(self, draft: Draft) -> Stage:
        regressors = Regressors(draft, copy_second=self.first_difference == "next", one_table=self.one_table)
        design = regressors.design(self.terms)
        has_spikes = any(term.source.lower() == "spikes" for term in self.terms)
        frames = "all" if has_spikes else self.fit
        fit = draft.fit(self, design.values, frames, intercept=self.intercept != "none")
        fitted = draft.kept if frames == "kept" else draft.in_steps
        if has_spikes:
            draft.writes(self, ~draft.kept & draft.in_steps)

        residuals, unfitted = partial(fit.residuals, keep_intercept=self.intercept == "keep"), self.unfitted
        slow = len(design.names) >= _WIDE
        if unfitted == "subtract" or unfitted == "input":
            untouched = ~fitted if unfitted == "input" else ~draft.in_steps
            draft.writes(self, untouched, unusable=True)
            operation = Linear(leaving(residuals, untouched), slow)
        elif unfitted == "nan":
            draft.writes(self, ~fitted, unusable=True)
            operation = Linear(lambda x: np.where(fitted[:, None], residuals(x), np.nan), slow)
        else:
            draft.writes(self, ~fitted, filled=True)
            operation = Linear(lambda x: interpolate(residuals(x), fitted, unfitted, "extrapolate"), slow)
        return Stage(self, operation, design=design, fit=fit)

    def without_low_pass(self) -> Self:
        terms = (re.sub(r"(?i)\b(dct\s*\([^,)]*),[^)]*", r"\1", text) for text in self.regressors)
        return replace(self, regressors=tuple(terms))

    def done(self) -> str:
        is_spared = re.compile(r"(\w+\.)?\^?signal__").match
        spared = [text for text in self.regressors if is_spared(text) and (self.one_table or "^" in text)]
        terms = [_in_words(text) for text in self.regressors if text not in spared] or ["a constant"]
        ending = f", each made orthogonal to {listed(spared)}" if spared else ""
        frames = "all" if any(text.lower() == "spikes" for text in self.regressors) else self.fit
        return f"regressed, in one fit to {frames} frames, on {listed(terms)}{ending}"


def _in_words(text: str) -> str:
    term = parse_term(text)
    words = _SOURCES.get(term.source.lower(), term.source if term.wrappers else text.split("+")[0].strip())
    if "^" in term.source and not term.arguments:
        words = f"the columns that match {term.source}"
    if term.arguments and term.source in ("compcor", "acompcor"):
        mask, count = term.arguments
        amount = (
            f"the components explaining {count} of"
            if "%" in count
            else f"{count.replace('upto', 'up to ')} CompCor components of"
        )
        words = f"{amount} the {TISSUE_ADJECTIVES.get(mask, mask)} mask"
    elif term.arguments and term.source in ("poly", "legendre"):
        words = f"polynomials up to degree {term.arguments[0]}"
    elif term.arguments and term.source == "dct":
        words = f"discrete cosines below {' Hz and above '.join(term.arguments)} Hz"
    for wrapper in term.wrappers:
        words = f"the {_EXPANSIONS[wrapper]} of {words}"
    added = [_EXPANSIONS[each] + (" of all these" if i else "") for i, each in enumerate(term.expansions)]
    return f"{words} (with {' and '.join(added)})" if added else words

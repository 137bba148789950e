"""Regressor expressions: whatever is typed is fitted as it reads, or refused with a remedy."""

import random

import numpy as np
import pytest

import bidsapp
from bidsapp.denoise.schema.terms import Term, parse_term
from bidsapp.denoise.signals.tissue import component_count
from tests.subject import CASES, difference, grayordinates, residuals
from tests.written import only, table

CONFOUNDS = table(only(CASES / "fmriprep", "*confounds_timeseries.tsv"))
SOURCES = "motion csf wm gm global spikes trend cosine events poly legendre dct compcor acompcor plugin rot_? *"
ARGUMENTS = ["", "", "", "(wm,2)", "(csf, up to 3)", "(combined,50%)", "(2)", "(0.01)", "(0.3, 0.01)", "(0)", "()"]
SLIPS = [*"()+,*[.% \n\0٣İ5", "d(", "+sq"]


def fit(expression):
    recipe = bidsapp.load_recipe("none", extra_regressors=[expression])
    return bidsapp.denoise_array(grayordinates()[:, :2], recipe, tr_s=0.72, confounds=CONFOUNDS).timeseries


def test_terms():
    assert parse_term(" SQ(d(motion)) + Lag2 ") == Term("motion", (), ("d", "sq"), ("lag2",))
    assert parse_term("aCompCor(WM, up to 5)") == Term("acompcor", ("wm", "upto5"))
    shares = [0.3, 0.15, 0.1]
    assert [component_count(n, shares) for n in ("2", "5", "upto5", "50%", "90%")] == [2, None, 3, 3, None]


def test_any_expression_is_fitted_or_refused_cleanly():
    draw, fitted, refused = random.Random(0), 0, 0
    for _ in range(400):
        text = draw.choice(["{}", "{}", "d({})", "sq(lag({}))"]).format(
            draw.choice(SOURCES.split()) + draw.choice(ARGUMENTS)
        )
        text += draw.choice(["", "", "+d", "+sq+lag2", "+d+d"])
        if draw.random() < 0.3:
            at = draw.randint(0, len(text))
            text = text[:at] + draw.choice(SLIPS) + text[at:]
        try:
            assert np.isfinite(fit(text)).all(), text
            fitted += 1
        except bidsapp.BoldwashError as error:
            assert error.remedy, text
            refused += 1
    assert min(fitted, refused) > 30


@pytest.mark.parametrize("seed", range(20))
def test_a_random_expression_means_what_it_says(seed):
    def lag(x):
        return np.vstack([np.zeros_like(x[:1]), x[:-1]])

    draw, operations = random.Random(seed), {"d": difference, "sq": np.square, "lag": lag}
    text, x = "trans_?", CONFOUNDS[["trans_x", "trans_y", "trans_z"]].to_numpy()
    for name in draw.choices(list(operations), k=draw.randint(0, 2)):
        text, x = f"{name}({text})", operations[name](x)
    for name in draw.sample(list(operations), draw.randint(0, 3)):
        text, x = f"{text} + {name}", np.hstack([x, operations[name](x)])
    np.testing.assert_allclose(fit(text), residuals(grayordinates()[:, :2], x), atol=1e-4, err_msg=text)

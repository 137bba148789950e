"""Models from TOML files and FEAT templates."""

import contextlib
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import DataError, UsageError
from bidsapp.tasks.models.feat import parse_fsf
from bidsapp.tasks.models.files import load_model, model_table
from bidsapp.tasks.models.schema import Condition
from tests.tasks.feat_template import template

EVS, CONTRASTS = ("win", "loss"), {"win": (1, 0), "win-loss": (1, -1)}


@pytest.fixture
def load(tmp_path):
    def from_text(text, name="model.toml"):
        (tmp_path / name).write_text(text)
        return load_model(str(tmp_path / name))

    return from_text


def fsf(**changes):
    return parse_fsf(template(EVS, CONTRASTS, **changes), Path("a.fsf"))


def test_conditions_inherit_the_models_response(load, tmp_path):
    model = load(
        'hrf = "boynton"\nderivatives = true\nrecipe = "mine.toml"\n'
        'conditions = ["a", {name = "rt", events = "a", weight = 2}, {name = "b", hrf = "fir", frames = 3}]'
    )
    assert model.conditions == (
        Condition(name="a", hrf="boynton", derivative=True),
        Condition(name="rt", events=("a",), hrf="boynton", derivative=True, weight="2"),
        Condition(name="b", hrf="fir", frames=3),
    )
    assert (model.noise, model.run_mode, model.recipe) == ("reml", "fixed", str(tmp_path / "mine.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("derivative = true", "Did you mean 'derivatives'"),
        ("classic = true", "unknown key 'classic'"),
        ('hrf = "glover"', "glover"),
        ('hrf = "fir"', "go together"),
        ('mode = "r1"', "reml fits each run by itself"),
        ('conditions = ["a", "a"]', "two regressors are called 'a'"),
        ('conditions = "a"', "must be a list"),
        ("format_version = 99", "Upgrade"),
    ],
)
def test_faulty_models(load, text, message):
    with pytest.raises(UsageError, match=message):
        load(text)


def test_a_template_gives_conditions_contrasts_and_preprocessing():
    model = fsf(convolve2=2, gammasigma2=2, gammadelay2=5, deriv_yn2=0, smooth=4, prewhiten_yn=0)
    assert model.conditions == (
        Condition(name="win", hrf="doublegamma", derivative=True, aliases=("win",)),
        Condition(name="loss", hrf="singlegamma", gamma_s=(5, 2), aliases=("loss",)),
    )
    rows = {"win": {"win": 1, "loss": 0}, "win-loss": {"win": 1, "loss": -1}}
    assert model.contrasts == {**rows, "ftest1": tuple(rows.values())}
    assert (model.noise, model.highpass_s, model.fwhm_mm) == ("ols", 100, 4)
    assert fsf(temphp_yn=0).highpass_s == 0


def test_real_contrasts_reach_derivatives():
    model = fsf(**{"con_mode": "real", "ncon_real": 1, "con_real1.2": 1, "con_real1.3": -1})
    assert model.contrasts == {"cope1": {"win": 0, "win_derivative": 1, "loss": -1, "loss_derivative": 0}}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *((key, 1) for key in ("ortho2.1", "norm_yn", "templp_yn", "evs_vox", "unheard_of")),
        *(("level", 2), ("ndelete", -8), ("shape1", 4), ("convolve1", 7), ("convolve_phase1", 1), ("tempfilt_yn1", 2)),
        *(("con_orig1.3", 1), ("con_orig1.1", "x"), ("evtitle3", "c"), ("smooth", -1), ("prewhiten_yn", 2)),
    ],
)
def test_an_unsupported_setting_is_refused_by_line(key, value):
    with pytest.raises(UsageError, match=rf"line \d+ sets {key} to '{value}'.* is not supported"):
        fsf(**{key: value})


@pytest.mark.parametrize(
    ("key", "value"),
    [("conmask1_2", 1), ("st", 1), ("motionevs", 0), ("motionevs", 1), ("smooth", "FWHM"), ("con_real1.3", 1)],
)
def test_a_setting_that_is_not_carried_out_is_named(key, value):
    assert any(re.search(rf"\b{key}\b", note) for note in fsf(**{key: value}).notes)


def test_a_model_file_has_a_limit_of_size(tmp_path):
    for name in ("a.toml", "a.fsf", "a.mat", "a.json"):
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**25 + 1)
        with pytest.raises(DataError, match="bytes of a model is over the limit"):
            load_model(str(tmp_path / name))


def test_fields_that_a_model_does_not_use_are_not_in_its_table():
    """Stored fits are known by the digest of this table."""
    table = model_table(fsf())
    assert " ".join(table) == (
        "format_version hrf frames derivatives conditions contrasts noise mode trend classic custom_only highpass_s"
        " fwhm_mm"
    )
    assert " ".join(table["conditions"][0]) == (
        "name events hrf derivative duration_s scaling frames offsets gamma_s weight span method aliases empty"
    )


@given(st.lists(st.tuples(*[st.integers(-3, 3)] * 3), max_size=4), st.randoms())
def test_weights_survive_any_order_of_lines(rows, random):
    lines = template("abc", {f"c{at}": row for at, row in enumerate(rows)}).split("\n")
    random.shuffle(lines)
    contrasts = parse_fsf("\n".join(lines), Path("a.fsf")).contrasts
    assert [tuple(contrasts[f"c{at}"].values()) for at in range(len(rows))] == rows


KEYS = [line.partition("# ")[2] for line in template(EVS, CONTRASTS).split("\n") if line.startswith("#")]
VALUES = ["", '""', "0", "1", "2", "10", "-1", "0.5", "1e9", "nan", "x", "{", '"win"', "[exec x]", "1\nset", "\u0663"]


@settings(max_examples=300)
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), max_size=3))
def test_any_template_is_read_or_refused(changes):
    with contextlib.suppress(UsageError):
        columns = [name for condition in fsf(**changes).conditions for name in condition.columns]
        assert all(columns) and len(set(columns)) == len(columns) > 0

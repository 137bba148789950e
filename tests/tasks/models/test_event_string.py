"""Event strings and contrasts."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import UsageError
from bidsapp.tasks.models.contrasts import bind_contrasts, file_labels
from bidsapp.tasks.models.event_string import parse_event_string
from bidsapp.tasks.models.schema import Condition, Model

SHAPES = {
    "9": {"hrf": "fir", "frames": 9},
    "u:12": {"hrf": "fir", "frames": 12},
    "block": {"hrf": "boxcar"},
    "block:2": {"hrf": "boxcar", "offsets": (2, 0)},
    "block:-1:3": {"hrf": "boxcar", "offsets": (-1, 3)},
    "Boynton": {"hrf": "boynton"},
    "SPM-run:6": {"hrf": "spm", "scaling": "run", "duration_s": 6},
    "spm-u": {"hrf": "spm"},
    "gamma-r:.5": {"hrf": "gamma", "scaling": "run", "duration_s": 0.5},
}
ENDINGS = {
    "": {},
    ":2": {"weight": "2"},
    ":rt:across": {"weight": "rt", "span": "across"},
    ":1:within:-11": {"weight": "1", "method": "-11"},
    ":1:across:01": {"weight": "1", "span": "across", "method": "01"},
    ":1:within:none": {"weight": "1", "method": "none"},
}
NAMES = st.lists(st.text("ab0_-.é", min_size=1, max_size=4), min_size=1, max_size=3, unique=True)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(NAMES, st.sampled_from(list(SHAPES)), st.sampled_from(list(ENDINGS))), min_size=1, max_size=3)
)
def test_the_whole_grammar(parts):
    text = " | ".join(f"{','.join(names)}:{shape}>n{at}{end}" for at, (names, shape, end) in enumerate(parts))
    assert parse_event_string(text).conditions == tuple(
        Condition(name=f"n{at}", events=tuple(names), **SHAPES[shape], **ENDINGS[end])
        for at, (names, shape, end) in enumerate(parts)
    )


def test_default_names_never_clash():
    conditions = parse_event_string("a,b:spm|a:2|a:spm|a:gamma").conditions
    assert [condition.columns for condition in conditions] == [("a|b",), ("a.1", "a.2"), ("a",), ("a_2",)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a:spm|", "part 2 .* is empty"),
        (":spm", "lacks the name of an event"),
        ("a:boyton", "unknown shape 'boyton'. Did you mean 'boynton'"),
        ("a:spm-all", "unknown scaling 'all'"),
        ("a:spm:0", "positive number of seconds"),
        ("a:spm:1:2", "not one number of seconds"),
        ("a:2.5", "length '2.5'"),
        ("a:u", "exactly one length"),
        ("a:block:x", "offsets"),
        ("a:spm>", "one name after >"),
        ("a:spm>w:0", "counted from 1"),
        ("a:spm>w:1:inside", "unknown span"),
        ("a:spm>w:1:within:log", "unknown method"),
    ],
)
def test_a_malformed_string_names_its_part_and_fault(text, message):
    with pytest.raises(UsageError, match=message):
        parse_event_string(text)


def soup(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=10).map("".join)


@settings(max_examples=400)
@given(st.sampled_from(["", "a:", "a:spm>"]), soup(*"a:::|,>-.01u '\u0663\u00b2", "spm", "block", "run", "9" * 5000))
def test_any_string_is_read_or_refused(start, rest):
    with contextlib.suppress(UsageError):
        columns = [name for condition in parse_event_string(start + rest).conditions for name in condition.columns]
        assert all(columns) and len(set(columns)) == len(columns) > 0


COLUMNS = ["a", "b", "0bk", "go-left", "a.1", "2", "big win"]


def weights(text):
    return bind_contrasts(Model(contrasts={"c": text}), COLUMNS, {})[0].rows[0]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("(a + B)/2.0 - 0bk", {"a": 0.5, "b": 0.5, "0bk": -1}),
        ("go-left-a.1", {"go-left": 1, "a.1": -1}),
        ("3*big win \u2212 1e-1*a", {"big win": 3, "a": -0.1}),
        ("2 - a", {"2": 1, "a": -1}),
    ],
)
def test_contrasts(text, wanted):
    assert weights(text) == wanted


@pytest.mark.parametrize(
    "text", ["a*b", "a+1", "a-a", "a/0", "a b", "a>b", "c", "", "a # - b", "a(b)", "-" * 4000 + "a"]
)
def test_what_is_no_contrast_is_refused(text):
    with pytest.raises(UsageError, match="contrast"):
        weights(text)


@settings(max_examples=400)
@given(soup(*"ab+-*/() .012_'\\\x00", "0bk", "1e999", "**"))
def test_any_contrast_is_read_or_refused(text):
    with contextlib.suppress(UsageError):
        assert set() < set(weights(text)) <= set(COLUMNS)


def test_file_labels_are_safe_and_distinct():
    assert file_labels(["a-b", "../a", "A", "é"]) == ["aMinusB", "a", "Ac3", "c4"]

"""QuNex's .fidl and .conc files."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import DataError
from bidsapp.inputs.events.fidl import parse_conc, parse_fidl
from bidsapp.inputs.events.sources import EventSources, read_events
from bidsapp.inputs.events.timeline import NotListedError
from tests.inputs.trees import found

PATH = Path("/data/a.fidl")


def test_runs_share_out_the_events():
    fidl = parse_fidl("0.7 a b\n1 0 2 NA\n2.1 1 1 0.5\n5 -3\n99 0 1 7\n", PATH)
    first, second = fidl.of_run(0, 3, is_last=False), fidl.of_run(3, 10, is_last=True)
    assert list(first.kinds) == ["a"] and np.isnan(first.behaviour["1"]).all()
    np.testing.assert_allclose(second.onsets_s, [0, 96.9], atol=1e-9)
    assert "1 line(s) of a.fidl mark frames to ignore" in first.notes[0]


def test_long_durations_stay_seconds():
    assert parse_fidl("2 a\n0 0 800\n900 0 20", PATH).events.durations_s.tolist() == [800, 20]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a b\n1 0 1", "Line 1 does not hold a TR"),
        ("7.5 0 1.5\n9.5 0 1.5", "Line 1 does not hold a TR"),
        ("2 a a", "names an event twice"),
        ("2 a\n1 1 1", "Line 2 has the unknown event code 1"),
        ("2 a\n1 0", "Line 2 lacks"),
        ("2 a\n1 0 1 5\n3 0 1", "Line 3 has 0 behavioural"),
        ("2 a\n1 a 1", "Line 2 has 'a'"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(DataError, match=message):
        parse_fidl(text, PATH)


def test_conc():
    text = "number_of_files: 2\n  file:/x/one.nii\nfile: two b.nii\n"
    assert parse_conc(text, PATH) == [Path("/x/one.nii"), Path("/data/two b.nii")]
    with pytest.raises(DataError, match=r"lists 2 run\(s\) but says 3"):
        parse_conc(text.replace("2", "3"), PATH)


def test_a_fidl_must_fit_the_run(cases, tmp_path):
    first, second = found(cases / "hcp", read_headers=True, tasks=("gambling",))
    sources = EventSources(patterns=(str(tmp_path / "a.fidl"),))
    (tmp_path / "a.fidl").write_text("2 a\n1 0 1")
    with pytest.raises(DataError, match="TR is 2 s"):
        read_events(first, sources)
    (tmp_path / "a.fidl").write_text("0.72 a\n1 0 1")
    (tmp_path / "a.conc").write_text(f"file:/elsewhere/{second.bold.paths[0].name}")
    assert read_events(second, sources)[0].onsets_s.tolist() == [1]
    with pytest.raises(NotListedError):
        read_events(first, sources)


@given(
    st.lists(st.tuples(st.floats(0, 400), st.integers(0, 2), st.floats(0, 30), st.floats(-9, 9)), max_size=12),
    st.lists(st.integers(1, 200), min_size=1, max_size=4),
    st.sampled_from([" ", "\t", "   "]),
)
def test_every_event_lands_in_exactly_one_run(rows, lengths, gap):
    fidl = parse_fidl("\n".join(["0.72 x y z", *(gap.join(map(repr, row)) for row in rows)]), PATH)
    back = []
    for start, length in zip(np.cumsum([0, *lengths]), lengths, strict=False):
        part = fidl.of_run(start, length, is_last=start + length == sum(lengths))
        assert (part.onsets_s > -1e-5).all()
        back += zip((part.onsets_s + start * 0.72).round(6), part.kinds, part.durations_s, strict=True)
    assert sorted(back) == sorted((np.round(row[0], 6), "xyz"[row[1]], row[2]) for row in rows)


CELLS = ["0", "1", "2", "-1", "0.72", "1e400", "-inf", "NA", "a", "1,5", "9" * 30, "#", "\u0663", "\x00", "file:", ":"]


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=5).map(" ".join), max_size=4).map("\n".join), st.booleans())
def test_any_text_is_read_or_refused(text, with_header):
    with contextlib.suppress(DataError):
        events = parse_fidl("2 a b\n" * with_header + text, PATH).events
        assert np.isfinite(events.onsets_s).all() and (events.durations_s >= 0).all()
        assert set(events.kinds) <= set(events.conditions)
    with contextlib.suppress(DataError):
        assert parse_conc(text, PATH)

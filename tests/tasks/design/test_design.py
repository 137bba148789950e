"""Event columns against their definitions, and what a design drops or refuses."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import gamma

from bidsapp.denoise.numerics.regression import Design
from bidsapp.errors import DataError
from bidsapp.tasks.design.conditions import bind_conditions, event_columns, with_derivatives
from bidsapp.tasks.design.matrix import RunColumns, build_design
from bidsapp.tasks.models.event_string import parse_event_string
from bidsapp.tasks.models.schema import Condition, Model
from tests.tasks.simulation import events_of


def columns(model, events, others=(), tr_s=2.0, n_frames=40, notes=None):
    model = parse_event_string(model) if isinstance(model, str) else Model(conditions=(model,))
    runs = [dataclasses.replace(each, paths=(Path("events"),)) for each in (events, *others)]
    conditions = bind_conditions(model, runs)
    found = event_columns(conditions, runs[0], runs, tr_s, n_frames, [] if notes is None else notes)
    return with_derivatives(conditions, found).values


@pytest.mark.parametrize(
    ("shape", "frames"),
    [("block", [5, 6, 7]), ("block:1", [6, 7]), ("block:2:2", [7, 8, 9]), ("block:-9:-2", range(6))],
)
def test_block_offsets_count_from_the_start_and_from_the_end(shape, frames):
    assert list(np.flatnonzero(columns(f"a:{shape}", events_of((11, 7, "a"))))) == list(frames)


def test_an_exact_multiple_of_the_tr_lands_on_its_own_frame():
    assert np.floor(0.7 * 3 / 0.7) == 2
    assert columns("a:1", events_of((0.7 * 3, 0, "a")), tr_s=0.7).argmax() == 3


def test_an_unassumed_response_is_cut_at_both_ends_of_the_run():
    found = columns("a:u:3", events_of((-2, 9, "a"), (77, 9, "a")))
    assert np.argwhere(found).tolist() == [[0, 1], [1, 2], [38, 0], [39, 1]]


@pytest.mark.parametrize(("shape", "level"), [("boynton", 1), ("gamma", 1), ("SPM-uni", 0.874)])
def test_a_long_block_levels_off(shape, level):
    assert columns(f"a:{shape}", events_of((0, 80, "a")))[-1, 0] == pytest.approx(level, abs=0.002)


def test_gamma_and_a_given_length_and_run_scaling():
    middles_s = np.arange(40) * 0.5 + 0.25
    wanted = gamma.cdf(middles_s - 2, 6.3, scale=0.9) - gamma.cdf(middles_s - 5, 6.3, scale=0.9)
    found = columns("a:gamma:3|a:gamma-r:3", events_of((2, 60, "a")), tr_s=0.5)
    np.testing.assert_allclose(found, np.c_[wanted, wanted / wanted.max()], atol=2e-3)


def test_overlapping_events_overwrite():
    np.testing.assert_allclose(
        columns("a,b:spm", events_of((4, 10, "a"), (8, 10, "b"))), columns("a:spm", events_of((4, 14, "a")))
    )


@pytest.mark.parametrize(
    ("how", "wanted"),
    [
        ("rt", [-1, 0]),
        ("1:within:z", [-1, 0]),
        ("1:within:01", [0, 0.5]),
        ("1:within:-11", [-1, 0]),
        ("1:within:none", [1, 2]),
        ("1:across:z", (np.array([1, 2]) - 3.75) / np.std([1, 9, 2, 3], ddof=1)),
        ("1:across:01", [0, 1 / 8]),
        ("1:across:-11", [-1, -0.75]),
        ("1:across:none", [1, 2]),
    ],
)
def test_weights_are_normalised_over_all_runs(how, wanted):
    first = events_of((0, 2, "a"), (4, 2, "b"), (8, 2, "a"), rt=[1, 9, 2])
    np.testing.assert_allclose(columns(f"a:1>w:{how}", first, [events_of((0, 2, "a"), rt=[3])])[[0, 4], 0], wanted)


def test_a_missing_weight_is_refused_only_where_it_counts():
    events = events_of((0, 2, "a"), (4, 2, "b"), (8, 2, "a"), rt=[1, np.nan, 2])
    assert columns("a:1>w:1", events).any()
    with pytest.raises(DataError, match="no number for the event at 4 s"):
        columns("a:1>w:1:across", events)
    with pytest.raises(DataError, match="are all 5, so they cannot be normalised"):
        columns("a:1>w:1", events_of((0, 2, "a"), (8, 2, "a"), rt=[5, 5]))


def test_a_duration_of_zero_is_warned_of():
    notes = []
    assert not columns("a:spm", events_of((4, 0, "a")), notes=notes).any()
    assert "1 event(s) of 'a' have a duration of zero" in notes[0]


def test_feats_regressor_and_derivative_follow_the_definition():
    rows, n_frames, tr_s = [(-4, 3, "a"), (7.03, 0, "a"), (20.5, 12, "a")], 80, 0.8
    grid = np.zeros(int(20 * (30 + (n_frames + 10) * tr_s)))
    for onset, duration, _ in rows:
        start = int(20 * (onset + 30))
        grid[start : max(int(20 * (onset + 30 + duration)), start + 1)] = 1
    u = np.arange(720) / 20
    hrf = gamma.pdf(u, 36 / 2.449**2, scale=2.449**2 / 6) - gamma.pdf(u, 16) / 6
    convolved = np.convolve(grid - grid.mean(), hrf)[: len(grid)]
    at = np.floor(20 * (np.arange(n_frames) + 0.5) * tr_s + 1e-9).astype(int) + 600
    wanted = convolved[at] / np.cumsum(hrf)[at.clip(max=719)]
    wanted -= wanted.mean()
    change = np.gradient(wanted)
    change -= wanted * (wanted @ change) / (wanted @ wanted)
    condition = Condition(name="a", hrf="doublegamma", derivative=True)
    found = columns(condition, events_of(*rows), tr_s=tr_s, n_frames=n_frames)
    np.testing.assert_allclose(found - found.mean(axis=0), np.c_[wanted, change - change.mean()], atol=1e-9)


def design(nuisance, events, fitted=None, **model):
    def named(columns):
        return Design(tuple(columns), np.column_stack([np.empty((30, 0)), *columns.values()]))

    fitted = np.ones(30, bool) if fitted is None else fitted
    run = RunColumns(fitted, 0, 0, named(nuisance), named(events), named({}))
    return build_design([run], replace(Model(noise="ols", mode="fixed"), **model))


NOISE = np.random.default_rng(0).standard_normal((40, 30))
HALF = 1.0 * (np.arange(30) % 10 < 5)


def test_repeated_nuisance_and_empty_or_censored_events_are_dropped_and_noted():
    events = {"a": HALF, "never": np.zeros(30), "censored": np.eye(30)[4]}
    for noise in ("ols", "film"):
        found = design({"x": NOISE[0] * 1e-9, "y": NOISE[0] * 1e7}, events, np.arange(30) != 4, noise=noise)
        assert {*found.names} - {found.names[at] for at in found.retained} == {"y", "never", "censored"}
        assert "No fitted frame holds 'never', 'censored'" in found.notes[0] and "'y'" in found.notes[1]


@pytest.mark.parametrize(("noise", "constant"), [("ols", "'baseline', 'on'"), ("film", "'on', 'the mean'")])
def test_conditions_that_cover_every_frame_are_refused(noise, constant):
    with pytest.raises(DataError, match=f"'off' is a linear combination of {constant}"):
        design({"x": NOISE[0]}, {"on": HALF, "off": 1 - HALF}, noise=noise)


def test_nearly_dependent_events_are_noted_and_too_many_columns_refused():
    assert "nearly add up to 'a', 'b'" in design({}, {"a": HALF, "b": HALF + NOISE[0] / 1000}).notes[0]
    assert len(design({f"x{n}": NOISE[n] for n in range(26)}, {"a": HALF}).retained) == 29
    with pytest.raises(DataError, match="30 columns for 30 frames, which leaves nothing"):
        design({f"x{n}": NOISE[n] for n in range(27)}, {"a": HALF})


@pytest.mark.parametrize("hrf", ["spm", "doublegamma", "boxcar", "fir"])
def test_overlapping_events_can_add_up_and_are_named_if_they_do_not(hrf):
    rows, notes = [(4, 10, "a"), (5, 10, "a"), (15, 4, "a")], []
    condition = Condition(name="a", hrf=hrf, frames=3 * (hrf == "fir"))
    added = columns(replace(condition, overlap="add"), events_of(*rows), notes=notes)
    np.testing.assert_allclose(added, sum(columns(condition, events_of(row)) for row in rows), atol=1e-9)
    columns(condition, events_of(*rows[1:]), notes=notes)
    assert not notes
    columns(condition, events_of(*rows), notes=notes)
    assert "overlap" in notes[0]


@pytest.mark.parametrize(("contrasts", "name"), [({}, "7"), ({"x": "7.0 - 8"}, "7.0")])
def test_a_code_is_one_condition_however_it_is_written(contrasts, name):
    runs = [events_of((4, 1, "7"), (8, 1, "8")), events_of((4, 1, "7.0"))]
    found = bind_conditions(Model(contrasts=contrasts), runs)
    assert [(each.name, each.events) for each in found] == [(name, ("7", "7.0")), ("8", ("8",))]


def test_a_condition_that_a_subject_lacks_is_empty_unless_it_looks_mistyped():
    events = events_of((4, 6, "correct"), (20, 6, "stop"))
    assert columns("correct:spm|incorrect:spm", events).any(axis=0).tolist() == [True, False]
    for slip in ("correct:spm|stpo:spm", "win:spm|loss:spm"):
        with pytest.raises(DataError, match="is unknown"):
            columns(slip, events)

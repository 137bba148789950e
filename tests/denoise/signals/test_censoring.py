"""Spreading flags, dropping short stretches, and which rule took which frames."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

import bidsapp
from bidsapp.denoise.schema.options import CensorOptions
from bidsapp.denoise.signals import censoring
from bidsapp.recipes.loading import load_recipe
from tests.written import table


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(0, 6), st.integers(0, 3), st.integers(0, 3))
def test_segments_and_spreading(flags, shortest, before, after):
    text = "".join("+" if flag else "x" for flag in flags)
    expected = "x".join(run if len(run) >= shortest else "x" * len(run) for run in text.split("x"))
    assert censoring.without_short_segments(np.array(flags), shortest).tolist() == [mark == "+" for mark in expected]
    spread = [any(flags[max(t - after, 0) : t + before + 1]) for t in range(len(flags))]
    assert censoring.spread(np.array(flags), before, after).tolist() == spread


def censored(**options):
    traces = {"fd": np.isin(np.arange(30), [10, 20]) * 1.0, "std_dvars": np.isin(np.arange(30), [10, 14, 15]) * 2.0}
    limits = CensorOptions(fd=0.5, std_dvars=1.5, **options)
    return censoring.censor(limits, traces.__getitem__, 30, 2.0, is_rest=True, n_dummy=3)


def test_each_rule_has_its_count_and_its_flag():
    found = censored(after=1, first_s=4, shortest_segment=4)
    counts = {kind: found.count(kind) for kind in ("fd", "rms", "dvars", "neighbours", "start", "short")}
    assert counts == {"fd": 2, "rms": 0, "dvars": 3, "neighbours": 3, "start": 2, "short": 5}
    assert (~found.kept).sum() == sum(counts.values()) - 1
    for part in ("3 for standardised DVARS over 1.5 (--dvars-thresh)", "2 for FD over 0.5 mm (--fd-thresh)"):
        assert part in found.losses
    assert "(censor.first_s)" in found.losses
    assert found.losses.endswith("3 as dummy frames (--dummy-scans); 1 counted under more than one limit")
    assert "--dvars-thresh" in found.chief


def test_where_all_limits_must_be_passed_only_censored_frames_count():
    found = censored(combine="all")
    assert (found.count("fd"), found.count("dvars"), (~found.kept).sum()) == (1, 1, 1)


def test_the_default_recipe_loses_a_quarter_of_a_real_study_to_dvars(shared):
    frames = table(shared / "real/srndna/all_runs_fd_dvars.tsv.gz").fillna(0)
    runs = [
        {"fd": run.framewise_displacement.values, "std_dvars": run.std_dvars.values} for _, run in frames.groupby("run")
    ]

    def n_lost(options):
        """Each of these runs is fitted with 39 columns."""
        found = (censoring.censor(options, run.get, len(run["fd"]), 2.02, is_rest=False) for run in runs)
        return sum(each.kept.sum() <= 39 for each in found)

    default = load_recipe("scrubgsr").censor
    assert (len(runs), n_lost(default), n_lost(replace(default, std_dvars=0))) == (420, 102, 14)


@pytest.mark.parametrize(("dummies", "count", "remedy"), [(0, 2, "4"), ("auto", 1, "4"), (4, 0, "")])
def test_a_marked_frame_that_does_not_start_the_run_is_named(dummies, count, remedy):
    marks = {f"non_steady_state_outlier0{k}": np.arange(40) == frame for k, frame in enumerate((0, 3))}
    recipe, values = bidsapp.load_recipe("none", censor={"dummy_frames": dummies}), np.arange(40.0)[:, None]
    notes = bidsapp.denoise_array(values, recipe, tr_s=2, confounds=marks).notes
    assert [note.startswith(f"{count} frame") and f"scans {remedy}," in note for note in notes] == [True] * bool(count)

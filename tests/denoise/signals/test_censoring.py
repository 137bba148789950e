"""Spreading flags and dropping short stretches."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.denoise.signals import censoring


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(0, 6), st.integers(0, 3), st.integers(0, 3))
def test_segments_and_spreading(flags, shortest, before, after):
    text = "".join("+" if flag else "x" for flag in flags)
    expected = "x".join(run if len(run) >= shortest else "x" * len(run) for run in text.split("x"))
    assert censoring.without_short_segments(np.array(flags), shortest).tolist() == [mark == "+" for mark in expected]
    spread = [any(flags[max(t - after, 0) : t + before + 1]) for t in range(len(flags))]
    assert censoring.spread(np.array(flags), before, after).tolist() == spread

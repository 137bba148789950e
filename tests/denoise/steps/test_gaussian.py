"""The running line against a fit at each frame."""

import numpy as np

from bidsapp.denoise.steps.gaussian import running_line


def test_running_line_is_a_weighted_fit_at_each_frame():
    x = np.random.default_rng(4).normal(size=(60, 2)).cumsum(axis=0)
    line = np.empty_like(x)
    for t in range(60):
        near = np.arange(max(t - 13, 0), min(t + 14, 60))
        line[t] = np.polyfit(near - t, x[near], 1, w=np.exp(-((near - t) ** 2) / (4 * 4.5**2)))[1]
    np.testing.assert_allclose(running_line(x, 4.5, 13, "zero"), x - line - (x - line).mean(axis=0), atol=1e-10)

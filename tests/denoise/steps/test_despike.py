import numpy as np
import pytest

from bidsapp.denoise.steps import despike


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("window", [3, 9, 11])
@pytest.mark.parametrize("n_frames", [1, 3, 9, 101])
def test_each_series_is_squashed_toward_its_own_running_median(n_frames, window, order, monkeypatch):
    monkeypatch.setattr(despike, "_VALUES_AT_ONCE", 350)
    x = np.asarray(np.random.default_rng(0).standard_t(2, (n_frames, 8)), order=order)
    x[:, 1], x[:, 2], x[:, 4] = 3, x[:, 2].round(), x[:, 4] + 1e6
    padded = np.pad(x, ((window // 2,) * 2, (0, 0)), "reflect")
    curve = np.median(np.lib.stride_tricks.sliding_window_view(padded, window, axis=0), axis=-1)
    sd = np.sqrt(np.pi / 2) * np.abs(x - curve).mean(axis=0)
    score = (x - curve) / np.where(sd > 0, sd, 1)
    squashed = np.where(np.abs(score) > 2.5, np.sign(score) * (2.5 + 1.5 * np.tanh((np.abs(score) - 2.5) / 1.5)), score)
    before = x.copy()
    found = despike.Despike(window_frames=window)._squash(x)
    np.testing.assert_allclose(found, curve + squashed * sd, rtol=0, atol=1e-9)
    assert np.array_equal(x, before)

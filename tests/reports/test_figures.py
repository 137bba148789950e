import numpy as np
import pytest
from scipy import signal, stats

from bidsapp.reports import figures


@pytest.mark.parametrize(("n_frames", "tr_s", "length"), [(1200, 0.72, 139), (300, 2.0, 50), (20, 2.0, 20)])
def test_motion_spectrum_is_welchs(n_frames, tr_s, length):
    motion = np.random.default_rng(0).normal(size=(n_frames, 6)).cumsum(axis=0)
    hz, power = signal.welch(motion.T, 1 / tr_s, nperseg=length, detrend="linear")
    found = figures.motion_spectrum(motion, tr_s)
    np.testing.assert_allclose(found["hz"], hz[1:])
    np.testing.assert_allclose(found["power"], power[:, 1:], rtol=1e-6)


def test_a_carpet_holds_z_scores_in_halves():
    series = 1000 + np.random.default_rng(1).normal(size=(80, 40)) + np.arange(80)[:, None]
    found = figures.carpet(series, ["a"] * 40, np.ones(80, bool), detrend=True)
    expected = np.clip(stats.zscore(signal.detrend(series, axis=0)), -2.5, 2.5).T
    assert np.abs(found["values"] / 2 - expected).max() <= 0.25 + 1e-9


def test_carpet_rows_never_mix_groups_and_gaps_stay_gaps():
    time = np.arange(5001)
    series = np.column_stack([np.sin(time / 50)] * 301 + [-np.sin(time / 50)] * 299)
    series[:9] = np.nan
    found = figures.carpet(series, ["a"] * 301 + ["b"] * 299, time >= 9, detrend=False)
    values, first_b = found["values"], found["groups"].index("b")
    assert values.shape == (151, 1667)
    assert (values[:, :3] == figures.MISSING).all()
    np.testing.assert_array_equal(values[first_b - 1, 3:], -values[first_b, 3:])
    assert values[first_b, 3:].max() == 3


def test_a_design_leaves_out_spikes_and_correlates_kept_frames():
    values = np.column_stack([np.random.default_rng(2).normal(size=(50, 3)), np.eye(50)[:, 7], np.ones(50)])
    values[7, :2] = 100
    kept = np.arange(50) != 7
    found = figures.design_picture(["a", "b", "c", "spike", "intercept"], values, kept)
    assert (found["names"], found["n_spikes"]) == (["a", "b", "c", "intercept"], 1)
    np.testing.assert_allclose(found["correlations"][:3, :3] / 100, np.corrcoef(values[kept, :3].T), atol=0.005)
    assert (found["correlations"][3] == figures.MISSING).all()


def test_edge_histogram_skips_lost_parcels():
    means = np.random.default_rng(3).normal(size=(30, 12))
    expected = np.corrcoef(means[:, 1:].T)[np.triu_indices(11, 1)]
    means[:, 0] = np.nan
    found = figures.edge_histogram(figures.edges_of(means))
    np.testing.assert_allclose(found["percent"], np.histogram(expected, 50, (-1, 1))[0] * 100 / 55)
    assert found["median"] == pytest.approx(np.median(expected))
    assert figures.edge_histogram(figures.edges_of(means[:, :2])) is None


def test_parcels_are_gathered_by_network_and_thinned_when_many():
    assert figures.network_order(["vis", "dmn", "vis", "", "dmn"]).tolist() == [0, 2, 1, 4, 3]
    assert len(figures.network_order([""] * 5000)) == 1000

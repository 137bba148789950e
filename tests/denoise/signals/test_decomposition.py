import numpy as np
import pytest
from scipy import signal

from bidsapp.denoise.signals import aroma
from bidsapp.denoise.signals.decomposition import decompose, find_noise
from bidsapp.denoise.signals.field_of_view import outer_shell
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.series import Budget
from bidsapp.images.store import Store
from bidsapp.inputs.run import Anatomy
from tests.denoise.signals.planted_components import TR_S, planted_head


def classify(head, *, first_frame=0, seed=0, store_mb=100, csf=True, **options):
    series = Store(Locations.in_mask(head.brain, head.grid), len(head.motion), Budget())
    series.write(slice(None), head.data.T[:, head.brain.T])
    ventricle = head.ventricle.T[head.brain.T] if csf else None
    rim = outer_shell(head.brain, head.grid, Anatomy())[0].T[head.brain.T]
    return find_noise(series, rim, ventricle, head.motion, TR_S, first_frame, seed, Budget(store_mb), **options)


def matches(planted, mixing):
    """The component most like each planted time course, and how alike they are."""
    r = np.abs(np.corrcoef(planted.T, mixing.T)[: planted.shape[1], planted.shape[1] :])
    return r.argmax(axis=1), r.max(axis=1)


@pytest.mark.parametrize("seed", range(3))
def test_finds_the_artefacts_and_keeps_the_networks(seed):
    head = planted_head(seed)
    mixing, noise, features = classify(head, seed=seed)
    found, r = matches(head.courses, mixing)
    assert 9 <= mixing.shape[1] <= 12
    assert r.min() > 0.95
    assert noise[found].tolist() == head.noise.tolist()
    assert features["motion_correlation"][found[5:7]].min() > 0.95
    assert features["edge_fraction"][found[5:7]].min() > 0.7
    assert features["csf_fraction"][found[7]] > 0.3
    assert features["high_frequency_content"][found[8]] == pytest.approx(0.18 / 0.24, abs=0.02)


def test_dummy_frames_dead_voxels_and_no_csf_mask():
    head = planted_head()
    head.data[..., :4] *= 3
    head.data[16, 18, 8], head.data[16, 19, 8, 50] = 0, np.nan
    mixing, noise, features = classify(head, first_frame=4, csf=False)
    found, r = matches(head.courses[4:], mixing)
    assert r.min() > 0.95
    assert np.isnan(features["csf_fraction"]).all()
    assert noise[found].tolist() == [False] * 5 + [True, True, False, True]


def test_the_seed_alone_decides():
    head = planted_head(n_frames=60)
    first, second = (classify(head, store_mb=store_mb, n_components=14) for store_mb in (0, 100))
    assert first[0].shape == (60, 14)
    np.testing.assert_array_equal(first[0], second[0])
    np.testing.assert_equal(first[2], second[2])


def test_refusals():
    with pytest.raises(DataError, match="too few for ICA"):
        classify(planted_head(n_frames=12))
    with pytest.raises(DataError, match="50 ICA components"):
        classify(planted_head(n_frames=30), n_components=50)


def test_more_frames_than_voxels():
    random = np.random.default_rng(0)
    courses = random.normal(size=(900, 3))
    values = courses @ random.laplace(size=(3, 600)) + 0.3 * random.normal(size=(900, 600))
    mixing = decompose((values - values.mean(axis=0)).astype(np.float32), 600, random)
    assert matches(courses, mixing)[1].min() > 0.98


def test_motion_correlation_sees_differences_shifts_and_squares():
    random = np.random.default_rng(0)
    motion = random.normal(size=(400, 6))
    motion[:, 5] = 0.1
    shifted_difference = np.r_[0, 0, np.diff(motion[:, 1])[:-1]]
    same_square = motion[:, 2] * random.choice([-1, 1], 400)
    courses = np.column_stack([shifted_difference, np.r_[motion[1:, 0], 0], same_square, random.normal(size=400)])
    r = aroma.motion_correlation(courses, motion, random)
    np.testing.assert_allclose(r[:3], 1)
    assert r[3] < 0.25


def test_high_frequency_content_is_the_median_of_the_periodogram():
    courses = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(301, 4)), axis=0)
    hz, power = signal.periodogram(courses, 1 / 0.8, axis=0)
    hz, power = hz[hz > 0.01], power[hz > 0.01]
    expected = [(hz[np.abs(one.cumsum() / one.sum() - 0.5).argmin()] - 0.01) / 0.615 for one in power.T]
    np.testing.assert_allclose(aroma.high_frequency_content(courses, 0.8), expected)


def test_the_rule_on_each_side_of_its_three_lines():
    rows = [(0, 0.34, 0.09, 0), (0, 0.36, 0, 0), (0, 0, 0.11, 0), (0.5, 0, 0, 0.60), (0.5, 0, 0, 0.61)]
    assert aroma.is_noise(*np.array(rows).T).tolist() == [False, True, True, False, True]

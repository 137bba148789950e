import time

import numpy as np
import pytest
from scipy import signal, stats

from bidsapp.connectivity.local_measures import (
    amplitude_spectrum,
    centred_ranks,
    in_band,
    low_frequency_amplitudes,
    regional_homogeneity,
)
from bidsapp.cores import repeatable
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.series import Budget
from bidsapp.images.store import Store
from bidsapp.spatial.smoothing.smoother import neighbour_sums
from tests.meshes import bumpy_ball, save_surface

GRID = Grid((6, 5, 4), np.eye(4))


def as_series(x, locations=None):
    locations = locations or Locations("gifti", (Vertices("CORTEX_LEFT", x.shape[1], np.arange(x.shape[1])),))
    store = Store(locations, len(x), Budget())
    store.write(slice(0, x.shape[1]), x)
    return store


@pytest.mark.parametrize("n_frames", [100, 101])
def test_the_uncensored_spectrum_is_the_periodogram(n_frames):
    x = np.random.default_rng(0).standard_normal((n_frames, 3)) + 500
    _, density = signal.periodogram(x, fs=1 / 0.8, axis=0)
    np.testing.assert_allclose(amplitude_spectrum(x, np.ones(n_frames, bool), 0.8), np.sqrt(density[1:]), rtol=1e-8)


def test_the_censored_spectrum_is_lomb_and_scargle_s():
    rng = np.random.default_rng(0)
    x, kept = rng.standard_normal(101), rng.random(101) > 0.3
    power = signal.lombscargle(2.0 * np.flatnonzero(kept), x[kept] - x[kept].mean(), np.arange(1, 51) * np.pi / 101)
    x[~kept] = np.nan
    np.testing.assert_allclose(amplitude_spectrum(x[:, None], kept, 2.0)[:, 0], np.sqrt(2 * 2.0 * power), rtol=1e-8)


@pytest.mark.parametrize("order", "CF")
def test_the_spectrum_of_float32_survives_a_large_mean_and_censored_nan(order):
    rng = np.random.default_rng(0)
    x, kept = np.asarray(rng.standard_normal((211, 5)) + 1e5, np.float32, order=order), rng.random(211) > 0.3
    x[:, 0], x[~kept] = 12345.678, np.nan
    found, y = amplitude_spectrum(x, kept, 2.0), x[kept, 1].astype(float)
    power = signal.lombscargle(2.0 * np.flatnonzero(kept), y - y.mean(), np.arange(1, 106) * np.pi / 211)
    np.testing.assert_allclose(found[:, 1], np.sqrt(2 * 2.0 * power), atol=5e-6)
    assert not found[:, 0].any()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n_frames", [1, 2, 77])
def test_ranks_are_scipy_s_whatever_the_signs_and_ties(n_frames, order):
    rng = np.random.default_rng(0)
    x = np.asarray(rng.standard_normal((n_frames, 6)), np.float32, order=order)
    x[:, 0], x[:, 1], x[:, 2] = 7, x[:, 1].round(), x[:, 2] + 1e6  # rounding leaves both 0 and -0
    x[:, 3] = rng.choice([-np.inf, -1e-44, -0.0, 0.0, 1e-44, 3e38], n_frames)
    assert np.array_equal(centred_ranks(x), stats.rankdata(x, axis=0) - (n_frames + 1) / 2)


def test_band_edges_count():
    assert (np.flatnonzero(in_band(100, 2.0, (0.01, 0.08))) + 1).tolist() == list(range(2, 17))


@pytest.mark.parametrize("n_frames", [200, 600])
@pytest.mark.parametrize("share_censored", [0, 0.4])
def test_alff_of_white_noise_depends_on_neither_length_nor_censoring(n_frames, share_censored):
    rng = np.random.default_rng(0)
    x, kept = 3 * rng.standard_normal((n_frames, 500)), rng.random(n_frames) >= share_censored
    x[~kept] = 1e6
    band = in_band(n_frames, 2.0, (0.01, 0.08))
    alff, falff = low_frequency_amplitudes(as_series(x), kept, 2.0, band).mean(axis=1)
    rayleigh_mean = np.sqrt(np.pi / 4 * 2 * 2.0 * 3**2)
    assert alff == pytest.approx(rayleigh_mean, rel=0.02)
    assert falff == pytest.approx(band.mean(), rel=0.02)


@pytest.mark.parametrize(("gap_frames", "expected"), [(1, (0.92, 0.89)), (20, (0.99, 0.98))])
def test_gaps_lower_both_by_as_much_as_the_manual_says(gap_frames, expected):
    rng = np.random.default_rng(0)
    sections = signal.butter(2, [0.01, 0.08], "bandpass", fs=1 / 0.8, output="sos")
    slow = signal.sosfiltfilt(sections, rng.standard_normal((1800, 500)), axis=0)[600:1200]
    series, band = as_series(slow / slow.std() + rng.standard_normal(slow.shape)), in_band(600, 0.8, (0.01, 0.08))
    kept = np.repeat(rng.permutation(600 // gap_frames) >= 120 // gap_frames, gap_frames)
    censored, whole = (low_frequency_amplitudes(series, use, 0.8, band).mean(axis=1) for use in (kept, kept | True))
    assert censored / whole == pytest.approx(expected, abs=0.005)


def test_reho_is_friedman_s_statistic_in_each_structure(tmp_path):
    rng = np.random.default_rng(0)
    mesh, ijk = bumpy_ball(), np.argwhere(rng.random(GRID.shape) > 0.2)
    parts = (
        Vertices("CORTEX_LEFT", 162, np.arange(12, 162)),
        Voxels("THALAMUS_LEFT", ijk[ijk[:, 0] < 3]),
        Voxels("THALAMUS_RIGHT", ijk[ijk[:, 0] >= 3]),
        Voxels("BRAIN_STEM", np.array([[0, 0, 0]])),
    )
    locations = Locations("cifti", parts, GRID)
    usable, kept = rng.random(len(locations)) > 0.1, rng.random(40) > 0.2
    usable[-1] = True
    x = (rng.standard_normal((40, len(locations))) + rng.standard_normal((40, 1))).round(1)  # with ties
    sums = neighbour_sums(locations, usable, {"CORTEX_LEFT": save_surface(tmp_path / "L.surf.gii", mesh)})
    reho = regional_homogeneity(as_series(x, locations), kept, sums, Budget(0, tmp_path))

    checked = 0
    for columns, part in locations:
        for column, where in enumerate(part.indices, columns.start):
            if isinstance(part, Vertices):
                near = np.isin(part.indices, mesh.triangles[(mesh.triangles == where).any(axis=1)])
            else:
                near = np.abs(part.indices - where).max(axis=1) <= 1
            block = x[kept, columns][:, near & usable[columns]]
            if usable[column] and block.shape[1] > 1:
                expected = stats.friedmanchisquare(*block).statistic / (block.shape[1] * (len(block) - 1))
                assert reho[column] == pytest.approx(expected, rel=1e-6)
                checked += 1
            else:
                assert np.isnan(reho[column])
    assert checked > 200


def test_reho_is_the_same_on_many_cores_when_frames_are_censored(monkeypatch):
    """The ranks are then fewer than the frames, so the store's panels are not the image's blocks."""
    monkeypatch.setattr("bidsapp.images.series.BLOCK_VALUES", 64 * 60)
    rng, grid = np.random.default_rng(0), Grid((9, 9, 9), np.eye(4))
    locations, kept = Locations.in_mask(np.ones(grid.shape, bool), grid), rng.random(60) > 0.4
    series = as_series(rng.standard_normal((60, len(locations))), locations)
    sums, put = neighbour_sums(locations, np.ones(len(locations), bool), {}), Store._put
    alone = regional_homogeneity(series, kept, sums, Budget())
    monkeypatch.setattr(Store, "_put", lambda *arguments: (time.sleep(0.002), put(*arguments)))  # lets writers collide
    with repeatable(4):
        assert np.array_equal(regional_homogeneity(series, kept, sums, Budget()), alone)

"""FILM against a literal reading of its definition, a series at a time."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import dijkstra

from bidsapp.images.geometry import Vertices
from bidsapp.spatial.mesh import Mesh
from bidsapp.spatial.templates import template_surface
from bidsapp.tasks.fit.film import Film
from bidsapp.tasks.fit.inference import f_to_z, t_to_z
from bidsapp.tasks.fit.neighbourhoods import pool_in_volume, pool_on_surface
from tests.tasks.simulation import analysis_of, ar1, by_definition


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-3)])
@pytest.mark.parametrize("n_frames", [140, 256, 400, 505])
def test_both_routes_follow_the_definition(n_frames, dtype, tolerance):
    x = analysis_of("film", n_frames).designs[0].matrix
    noise = np.hstack([ar1(coefficient, n_frames, 4, seed) for seed, coefficient in enumerate((-0.3, 0, 0.4, 0.9))])
    y = (10_000 + 100 * noise + 200 * x[:, -2:-1]).astype(dtype)
    fit = Film(x, 8).fit(y, residuals=True)
    variances = np.square(fit.roots).sum(axis=2).T * fit.noise
    for index, series in enumerate(y.T.astype(np.float64)):
        beta, variance, left = by_definition(x, series)
        assert np.abs((fit.betas[:, index] - beta[-8:]) / np.sqrt(variance[-8:])).max() < tolerance
        np.testing.assert_allclose(variances[:, index], variance[-8:], rtol=tolerance)
        assert np.abs(fit.residuals[:, index] - left).max() < tolerance * left.std()


@pytest.mark.parametrize("noise", ["ols", "film"])
def test_a_constant_series_has_no_test_and_spoils_no_other(noise):
    analysis, y = analysis_of(noise), ar1(0.3, 400, 3)
    alone = analysis.fit([y[:, :1]]).answers[0]
    y[:, 1], y[:, 2] = 7, 0
    found = analysis.fit([y]).answers[0]
    assert np.isnan(found.variances[:, 1:]).all() and np.isnan(found.f[:, 1:]).all()
    np.testing.assert_allclose(found.variances[:, :1], alone.variances)


def test_z_keeps_the_tail_probability_and_stays_finite_where_that_underflows():
    t = np.array([-30, -2, 0, 0.5, 8])
    np.testing.assert_allclose(t_to_z(t, 90), np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), 90)), atol=1e-9)
    np.testing.assert_allclose(f_to_z(t[3:], 3, 90), stats.norm.isf(stats.f.sf(t[3:], 3, 90)))
    steps = np.diff(t_to_z(np.geomspace(30, 3000, 2000), 400))
    assert (steps > 0).all() and np.abs(np.diff(steps)).max() < 1e-4


@pytest.mark.parametrize(("size", "tolerance"), [(10_242, 1e-5), (32_492, 0.003)])
def test_pooling_on_a_surface_is_a_geodesic_gaussian(size, tolerance):
    """The values scatter as autocorrelations of 400 frames do, and a hole stands for the medial wall."""
    mesh = Mesh(*template_surface("CORTEX_LEFT", size))
    rng, from_hole = np.random.default_rng(0), dijkstra(mesh.graph, indices=0)
    present = np.flatnonzero(from_hole > 10)
    values = (rng.normal(0, 0.05, (size, 2)) + 0.3 * np.sin(mesh.coordinates[:, 1:] / 30)).astype(np.float32)
    (pooled,) = pool_on_surface([values[present]], Vertices("CORTEX_LEFT", size, present), mesh)
    nearest = dijkstra(mesh.graph, indices=present, return_predecessors=True, min_only=True)[2]
    at = np.r_[rng.choice(len(present), 300), np.argsort(from_hole[present])[:20]]
    weights = np.exp(-(dijkstra(mesh.graph, indices=present[at], limit=15) ** 2) / 50)
    np.testing.assert_allclose(pooled[at], weights @ values[nearest] / weights.sum(axis=1)[:, None], atol=tolerance)


def test_pooling_in_a_volume_weights_by_distance_and_brightness():
    rng = np.random.default_rng(0)
    ijk, voxel_mm = np.argwhere(rng.random((14, 12, 9)) < 0.6), np.array([2.0, 2, 3])
    values, brightness = rng.standard_normal((len(ijk), 3)), rng.normal(1000, 100, len(ijk))
    values[5] = np.nan
    pooled = pool_in_volume(values, ijk, voxel_mm, brightness)
    assert np.isnan(pooled[5]).all()
    ijk, values, brightness, pooled = (np.delete(each, 5, axis=0) for each in (ijk, values, brightness, pooled))
    counts, edges = np.histogram(brightness, len(ijk) // 200)
    mode = (edges[:-1] + edges[1:])[counts.argmax()] / 2
    scale = np.sqrt(np.sum((brightness - mode).clip(0) ** 2) / len(ijk)) / 3
    apart_mm = np.abs(ijk[:, None] - ijk) * voxel_mm
    weights = np.exp(-(apart_mm**2).sum(axis=2) / 32 - ((brightness[:, None] - brightness) / scale) ** 2)
    weights *= (apart_mm <= 8).all(axis=2)
    np.testing.assert_allclose(pooled, weights @ values / weights.sum(axis=1)[:, None], atol=1e-4)

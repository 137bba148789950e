"""The scan's quicker routes against the plain computation."""

import numpy as np
import pytest

from bidsapp.cores import repeatable
from bidsapp.denoise.numerics.regression import legendre
from bidsapp.denoise.operations import Chain, Nonlinear
from bidsapp.denoise.scan import components
from bidsapp.denoise.scan.components import Gram, leading_components
from bidsapp.denoise.scan.scanner import Block, Scanner
from bidsapp.denoise.signals.dvars import RelativeDvars, StandardDvars
from bidsapp.denoise.signals.tissue import component_count
from bidsapp.errors import WriteError
from bidsapp.images import series
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.series import Budget
from bidsapp.images.store import Store


def scanner_of(values):
    n_frames, n = values.shape
    store = Store(Locations("gifti", (Vertices("CORTEX_LEFT", n, np.arange(n)),)), n_frames, Budget())
    store.write(slice(0, n), values)
    return Scanner(store)


def tissue(n_frames, n_series):
    """Three sources, noise and a steep drift on a large mean. The first series is constant and the second has a gap."""
    rng = np.random.default_rng(n_series)
    values = rng.normal(size=(n_frames, 3)) @ rng.normal(size=(3, n_series)) + 3 * rng.normal(size=(n_frames, n_series))
    values += 10_000 + np.outer(np.linspace(-50, 50, n_frames), rng.normal(size=n_series))
    values[:, 0], values[4, 1] = 7, np.nan
    return values.astype(np.float32)


def found(values, count, masks=None, chain=Chain(), folder=None, **options):  # noqa: B008
    scanner, drift = scanner_of(values), legendre(len(values) - 2, 2)
    masks = masks or [np.ones(values.shape[1], bool)]
    grams = [scanner.ask(Gram(mask, 2, chain, drift, folder, **options)) for mask in masks]
    return leading_components([gram() for gram in grams], count)


def by_svd(values, scale, center_frames=False):
    x, trend = values[2:, 2:].astype(float), np.vander(np.linspace(0, 1, len(values) - 2), 3)
    x -= trend @ np.linalg.lstsq(trend, x)[0]
    x /= x.std(axis=0) if scale else 1
    x -= x.mean(axis=1, keepdims=True) * center_frames
    left, singular, _ = np.linalg.svd(x, full_matrices=False)
    real = singular > 1e-8 * singular[0]
    left *= np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(singular))])
    return left[:, real], singular[real] ** 2 / np.sum(singular**2)


@pytest.fixture(params=["matrix", "scratch file"])
def route(request, monkeypatch):
    monkeypatch.setattr(series, "BLOCK_VALUES", 20_000)
    monkeypatch.setattr(components, "_MATRIX_FRAMES", 10**6 if request.param == "matrix" else 0)


@pytest.mark.parametrize(
    ("n_frames", "n_series", "count", "options"),
    [
        (603, 900, "5", {"scale": True}),
        (603, 150, "upto5", {"scale": False, "center_frames": True}),
        (603, 400, "50%", {"scale": True}),
        (101, 300, "50%", {"scale": False, "center_frames": True}),
        (301, 5, "upto10", {"scale": True}),
        (301, 90, "upto200", {"scale": True}),
        (11, 300, "upto10", {"scale": True}),
    ],
)
def test_components_are_those_of_an_svd(route, n_frames, n_series, count, options):
    values = tissue(n_frames, n_series)
    (vectors, shares), (expected, expected_shares) = found(values, count, **options), by_svd(values, **options)
    taken = component_count(count, shares)
    assert taken == component_count(count, list(expected_shares))
    np.testing.assert_allclose(shares[:taken], expected_shares[:taken], rtol=1e-5)
    np.testing.assert_allclose(vectors[:, :taken], expected[:, :taken], atol=1e-3 / np.sqrt(n_frames))


def test_masks_combine_after_earlier_steps_on_any_number_of_cores(route):
    values, first, results = tissue(300, 400), np.arange(400) % 3 == 0, []
    for threads in (1, 3):
        with repeatable(threads):
            results.append(found(values, "5", [first, ~first], Chain((Nonlinear(np.square),)), scale=True)[0])
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], by_svd(values.astype(float) ** 2, True)[0][:, :5], atol=1e-5)


@pytest.mark.parametrize("count", ["5", "50%"])
def test_a_mask_in_which_nothing_varies_has_no_components(route, count):
    vectors, shares = found(tissue(200, 9), count, [np.arange(9) < 2], scale=True, center_frames=True)
    assert (vectors.shape, shares) == ((198, 0), [])


def test_a_long_run_s_components_take_no_frames_by_frames_matrix(tmp_path):
    import tracemalloc

    values = tissue(6000, 40)
    found(values[:50], "5", scale=True)  # which imports SciPy
    tracemalloc.start()
    found(values, "50%", scale=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2
    (tmp_path / "file").touch()
    with pytest.raises(WriteError, match="scratch file for CompCor"):
        found(values, "5", folder=tmp_path / "file", scale=True)


@pytest.mark.parametrize("n_frames", [*range(3, 9), 283, *range(499, 505)])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_robust_dvars_is_that_of_numpy_s_quantiles(n_frames, whole_numbers):
    values = np.random.default_rng(n_frames).normal(10_000, 4, (n_frames, 30))
    block = Block.of((values.round() if whole_numbers else values).astype(np.float32), slice(0, 30))
    x, mask = block.centred.astype(float), np.ones(30, bool)

    def robust_sd(method):
        return np.subtract(*np.quantile(x, [0.75, 0.25], axis=0, method=method)) / 1.349

    plus, minus = (np.median(np.abs(y - np.median(y, axis=0)), axis=0) ** 2 for y in (x[1:] + x[:-1], x[1:] - x[:-1]))
    expected = np.sum(4 * minus / np.maximum(plus + minus, 1e-30) * robust_sd("hazen") ** 2)
    assert RelativeDvars(mask, 0).share(block)[2] == pytest.approx(expected, rel=1e-6)
    expected = np.sum(np.sqrt(2 * (1 - (x[1:] * x[:-1]).sum(axis=0) / (x * x).sum(axis=0))) * robust_sd("lower"))
    assert StandardDvars(mask, 0).share(block)[2] == pytest.approx(expected, rel=1e-6)

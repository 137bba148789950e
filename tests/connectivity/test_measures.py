import numpy as np
import pytest

from bidsapp.connectivity.measures import choose_frames, connectome, correlate, join_runs

KINDS = ("pearson", "fisherz", "partial", "covariance", "ledoitwolf")


@pytest.fixture
def x():
    rng = np.random.default_rng(0)
    return rng.standard_normal((80, 6)) @ rng.standard_normal((6, 6)) + 10_000


@pytest.mark.parametrize("pipeline", ["finn", "siegel", "satterthwaite"])
def test_ledoit_wolf_equals_the_original_program(cases, pipeline):
    def table(name):
        return np.genfromtxt(cases / "expected" / pipeline / f"{name}_rfMRI_REST1_LR.tsv", delimiter="\t", names=True)

    expected = np.array(table("fc").tolist())[:, 1:]
    series = np.array(table("parcels").tolist())[table("frames")["keep"] == 1]
    np.testing.assert_allclose(connectome(series, "ledoitwolf").matrix, expected, atol=2e-6)


def test_pearson_fisher_and_covariance_equal_numpy(x):
    r, off_diagonal = np.corrcoef(x.T), ~np.eye(6, dtype=bool)
    np.testing.assert_allclose(connectome(x).matrix, r, atol=1e-12)
    np.testing.assert_allclose(connectome(x, "covariance").matrix, np.cov(x.T), atol=1e-10)
    np.testing.assert_allclose(correlate(x[:, :2], x), r[:2], atol=1e-12)
    z = connectome(x, "fisherz").matrix
    np.testing.assert_allclose(z[off_diagonal], np.arctanh(r[off_diagonal]), atol=1e-10)
    assert np.isnan(np.diag(z)).all()


def test_partial_correlation_is_that_of_residuals(x):
    x = x - x.mean(axis=0)
    residuals = x[:, :2] - x[:, 2:] @ np.linalg.lstsq(x[:, 2:], x[:, :2])[0]
    matrix = connectome(x, "partial").matrix
    assert matrix[0, 1] == matrix[1, 0] == pytest.approx(np.corrcoef(residuals.T)[0, 1])
    assert (np.diag(matrix) == 1).all()


def test_a_singular_matrix_has_no_partial_correlation(x):
    for series in (x[:6], np.column_stack([x, x[:, 0] + x[:, 1]])):
        result = connectome(series, "partial")
        assert np.isnan(result.matrix).all()
        assert "singular" in result.undefined


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_empty_and_constant_parcels_are_missing_and_change_no_other(x, kind):
    useless = np.tile([np.nan, 0, 0.1, np.inf], (len(x), 1))
    matrix = connectome(np.hstack([useless, x]), kind).matrix
    assert np.isnan(matrix[:4]).all()
    assert np.isnan(matrix[:, :4]).all()
    np.testing.assert_allclose(matrix[4:, 4:], connectome(x, kind).matrix, atol=1e-9)
    for nothing in (useless, x[:2], x[:0]):
        assert connectome(nothing, kind).undefined
    assert not connectome(x[:, :1], kind).undefined


def test_joined_runs_of_equal_length_give_the_mean_r_whatever_their_scale(x):
    joined = join_runs([x[:40], 50 * x[40:] - 3, x[:1]])
    np.testing.assert_allclose(connectome(joined).matrix, (np.corrcoef(x[:40].T) + np.corrcoef(x[40:].T)) / 2)


def test_chosen_frames_are_distinct_and_repeatable():
    assert choose_frames(50, 3, None).tolist() == [0, 1, 2]
    drawn = choose_frames(50, 30, 1)
    assert len(set(drawn)) == 30
    assert np.array_equal(drawn, choose_frames(50, 30, 1))
    assert not np.array_equal(drawn, choose_frames(50, 30, 2))


def test_the_remedy_for_a_singular_matrix_fits_its_cause():
    x = np.random.default_rng(0).standard_normal((50, 10))
    assert "global mean" in connectome(x - x.mean(axis=1, keepdims=True), "partial").remedy
    assert "fewer parcels" in connectome(x[:10], "partial").remedy


def test_partial_correlations_of_narrowly_filtered_series_are_doubted():
    x = np.random.default_rng(0).standard_normal((200, 30))
    spectrum = np.fft.rfft(x, axis=0)
    spectrum[10:] *= 1e-4
    assert not connectome(x, "partial").doubt
    assert "nearly singular" in connectome(np.fft.irfft(spectrum, axis=0), "partial").doubt

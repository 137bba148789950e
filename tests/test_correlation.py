import numpy as np

from bidsapp.correlation import pearson


def test_pearson_is_numpys_but_for_series_that_have_no_r():
    x = np.random.default_rng(0).normal(size=(30, 6))
    x[:, 0], x[3, 1] = 0.1, np.nan
    r = pearson(x)
    np.testing.assert_allclose(r[2:, 2:], np.corrcoef(x[:, 2:].T), atol=1e-14)
    assert np.isnan(r[:2]).all() and np.isnan(r[:, :2]).all()
    assert np.isnan(pearson(x[:2])).all()

"""Prediction against the published procedure, written out with scipy and scikit-learn; and that nothing leaks."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import ElasticNet, LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.preprocessing import RobustScaler

from bidsapp.group.statistics import prediction
from bidsapp.group.statistics.prediction import assign_folds, cross_validate

N = 48
FOLDS = np.arange(N) % 4
NONE = np.empty((N, 0))


@pytest.fixture
def study():
    """Edges, score and confounds."""
    rng = np.random.default_rng(1)
    trait, confounds = rng.standard_normal(N), rng.standard_normal((N, 2)) * [1, 1e4]
    edges = rng.standard_normal((N, 90)) + np.outer(trait, np.repeat([0.8, -0.8, 0], [8, 6, 76]))
    return edges, 100 + 10 * (trait + 0.5 * rng.standard_normal(N) + confounds[:, 0]), confounds


def finn(name):
    def fit(x, y, r, unseen):
        def sums(rows):
            plus, minus = rows[:, r > 0].sum(axis=1), rows[:, r < 0].sum(axis=1)
            chosen = {"positive": [plus], "negative": [minus], "both": [plus, minus], "difference": [plus - minus]}
            return np.column_stack(chosen[name])

        return LinearRegression().fit(sums(x), y).predict(sums(unseen))

    return fit


def elnet(x, y, _, unseen):
    scaler = RobustScaler().fit(x)
    x = scaler.transform(x)
    largest = abs((x - x.mean(axis=0)).T @ (y - y.mean())).max() / (len(y) * 0.01)
    bins = np.minimum((4 * (y - y.min()) / np.ptp(y)).astype(int), 3)
    search = GridSearchCV(
        ElasticNet(l1_ratio=0.01, tol=1e-10, max_iter=100_000),
        {"alpha": largest * np.logspace(0, -3, 50)},
        scoring="neg_mean_squared_error",
        cv=list(StratifiedKFold(3).split(x, bins)),
    )
    return search.fit(x, y).predict(scaler.transform(unseen))


def by_the_book(fit, edges, score, confounds, order=slice(None)):
    observed, predicted = np.empty((2, N))
    explained = LinearRegression().fit(confounds, score).predict(confounds)
    score = explained + (score - explained)[order]
    for fold in range(4):
        train = fold != FOLDS
        left = score - LinearRegression().fit(confounds[train], score[train]).predict(confounds)
        r, p = stats.pearsonr(edges[train], left[train, None], axis=0)
        x = edges[:, p < 0.01]
        observed[~train] = left[~train]
        predicted[~train] = fit(x[train], left[train], r[p < 0.01], x[~train]) if x.size else left[train].mean()
    return observed, predicted


@pytest.mark.parametrize("variant", ["positive", "negative", "both", "difference"])
def test_the_finn_model(study, variant):
    ours = cross_validate(*study, FOLDS, "finn")[f"finn_{variant}"]
    observed, predicted = by_the_book(finn(variant), *study)
    np.testing.assert_allclose([ours.observed, ours.predicted], [observed, predicted], atol=1e-8)
    assert (ours.r, ours.r2) == pytest.approx((np.corrcoef(observed, predicted)[0, 1], r2_score(observed, predicted)))
    assert ours.r > 0.5


@pytest.mark.filterwarnings("ignore:The least populated class")
def test_the_elastic_net(study):
    ours = cross_validate(*study, FOLDS, "elnet")["elnet"]
    observed, predicted = by_the_book(elnet, *study)
    # The published method stops its descent at a tolerance of 0.001; the reference runs to the optimum.
    np.testing.assert_allclose(ours.predicted, predicted, atol=5e-3 * observed.std())


def test_permutations_shuffle_the_residuals_and_deconfound_them_in_each_fold(study, monkeypatch):
    monkeypatch.setattr(prediction, "_ORDERS_AT_ONCE", 7)
    edges, score, confounds = study
    edges = edges[:, 20:]
    ours = cross_validate(edges, score, confounds, FOLDS, "finn", 19, seed=5)["finn_difference"]
    rng = np.random.default_rng(5)
    null = [by_the_book(finn("difference"), edges, score, confounds, rng.permutation(N)) for _ in range(19)]
    r = [np.corrcoef(*pair)[0, 1] if pair[1].std() > 1e-9 else 0 for pair in null]
    assert 0 in r
    assert ours.p_r == (1 + sum(np.array(r) >= ours.r)) / 20
    assert ours.p_r2 == (1 + sum(r2_score(*pair) >= ours.r2 for pair in null)) / 20
    assert ours.p_r > 0.05
    assert cross_validate(*study, FOLDS, "finn", 19)["finn_difference"].p_r == 0.05


@pytest.mark.parametrize("model", ["finn", "elnet"])
def test_nothing_is_learned_from_a_test_fold(study, model):
    """Subject 0's prediction stays as it is whatever its score, and whatever is known of the rest of its fold."""
    before = cross_validate(*study, FOLDS, model)
    edges, score, confounds = (values.copy() for values in study)
    mates = np.flatnonzero(FOLDS == 0)[1:]
    score[FOLDS == 0] *= -30
    edges[mates], confounds[mates] = 50 * edges[mates] + 7, -9 * confounds[mates]
    edges[mates[0], :5] = np.nan
    for name, after in cross_validate(edges, score, confounds, FOLDS, model).items():
        assert after.predicted[0] == pytest.approx(before[name].predicted[0], abs=1e-9)
        assert after.predicted[1] != pytest.approx(before[name].predicted[1], abs=1e-3)


@pytest.mark.parametrize("model", ["finn", "elnet"])
def test_noise_of_many_edges_predicts_nothing(model):
    """Filtering edges on all subjects would give r over 0.9 here."""
    rng = np.random.default_rng(2)
    results = cross_validate(rng.standard_normal((N, 5000)), rng.standard_normal(N), NONE, FOLDS, model)
    assert all(result.r < 0.3 and result.r2 < 0.05 for result in results.values())


@pytest.mark.parametrize("model", ["finn", "elnet"])
def test_without_edges_the_training_mean_is_predicted(study, model):
    edges = np.column_stack([np.full(N, 0.3), np.full(N, np.nan)])
    for result in cross_validate(edges, study[1], NONE, FOLDS, model).values():
        assert result.predicted == pytest.approx([study[1][fold != FOLDS].mean() for fold in FOLDS])
        assert not result.n_edges.any()


@pytest.mark.parametrize(("n_folds", "expected"), [(5, 5), (None, 17), (99, 17)])
def test_families_stay_in_one_fold(n_folds, expected):
    families = np.random.default_rng(0).permutation(np.arange(40) % 17).tolist()
    folds = assign_folds(families, n_folds, 3)
    assert len(set(zip(families, folds, strict=True))) == 17
    assert len(set(folds)) == expected
    assert np.ptp(np.bincount(folds)) <= 2


def test_the_seed_decides_the_folds():
    first, again, other = (assign_folds(range(30), 5, seed).tolist() for seed in (1, 1, 2))
    assert first == again != other

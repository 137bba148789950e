"""The statistics of the group level against scipy, nilearn, scikit-learn and plain loops."""

import itertools

import numpy as np
import pytest
from scipy import stats

from bidsapp.group.statistics import benchmark, edges, modularity, qcfc, repeats, tangent
from bidsapp.group.statistics.exclusion import RULES
from bidsapp.group.statistics.one_sample import one_sample
from tests.group.outputs import connectome, network_of, partial_r, upper


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_edges_and_matrices_are_each_other_s_inverse(rng):
    matrix = connectome(rng, 7)
    matrix[2] = matrix[:, 2] = np.nan
    np.testing.assert_array_equal(edges.to_edges(matrix)[:7], [*matrix[0, 1:], matrix[1, 2]])
    np.testing.assert_allclose(edges.to_matrix(edges.to_edges(matrix), 1), matrix)
    matrix[4, :2] = matrix[:2, 4] = np.nan
    assert np.flatnonzero(~edges.complete_parcels(matrix)).tolist() == [2, 4]


def test_networks_choose_edges():
    networks = ["A", "A", "B", "C"]
    assert edges.network_edges(networks, ["A", "B"], []).tolist() == [1, 1, 0, 1, 0, 0]
    assert edges.network_edges(networks, [], ["A"]).tolist() == [0, 0, 0, 0, 0, 1]


def test_partial_correlation_uses_the_subjects_that_have_each_edge(rng, monkeypatch):
    monkeypatch.setattr(edges, "_VALUES_AT_ONCE", 1)
    covariates = np.column_stack([rng.uniform(200, 900, 30), np.arange(30) % 2])
    motion = rng.gamma(2, 0.1, 30) + covariates[:, 0] / 3000
    values = rng.standard_normal((30, 40)) + 3 * motion[:, None]
    values[rng.random(values.shape) < 0.15] = motion[3] = np.nan
    r, dof = qcfc.partial_correlation(values, motion, covariates)
    for column, ours, freedom in zip(values.T, r, dof, strict=True):
        has = ~np.isnan(column + motion)
        assert ours == pytest.approx(partial_r(column[has], motion[has], covariates[has]), abs=1e-10)
        assert freedom == has.sum() - 4


def test_a_repeated_covariate_costs_nothing_and_a_constant_edge_is_undefined(rng):
    age, motion = rng.standard_normal((2, 12))
    values = np.column_stack([rng.standard_normal(12), np.full(12, 0.3), 2 * age, [1, 2, 4, *[np.nan] * 9]])
    r, dof = qcfc.partial_correlation(values, motion, np.column_stack([age, 3 * age + 1, np.ones(12)]))
    assert (r[0], dof[0]) == pytest.approx((partial_r(values[:, 0], motion, age), 9))
    assert np.isnan(r[1:]).all()


def test_weights_give_what_the_resampled_subjects_give(rng):
    values, motion, age = rng.standard_normal((20, 5)), rng.random(20), rng.random((20, 1))
    weights = rng.multinomial(20, np.full(20, 0.05), 4)
    for ours, counts in zip(qcfc.partial_correlation(values, motion, age, weights)[0], weights, strict=True):
        drawn = np.repeat(np.arange(20), counts)
        assert ours == pytest.approx([partial_r(edge[drawn], motion[drawn], age[drawn]) for edge in values.T], abs=1e-6)


def test_significance_agrees_with_scipy_and_the_floor_with_noise(rng):
    motion, noise = rng.random(25), rng.standard_normal((25, 40_000))
    values = noise[:, :2000] + np.outer(motion, np.linspace(0, 3, 2000))
    found = qcfc.significance(*qcfc.partial_correlation(values, motion, np.empty((25, 0))))
    p = stats.pearsonr(values, motion[:, None], axis=0).pvalue
    assert found.share == np.mean(p < 0.05)
    assert 0 < found.share_fdr == np.mean(stats.false_discovery_control(p) < 0.05) < found.share
    assert found.chance == pytest.approx(np.median(abs(stats.pearsonr(noise, motion[:, None]).statistic)), abs=0.003)


def test_q_values_and_rank_correlations_agree_with_scipy_despite_ties_and_gaps(rng):
    p, other = (rng.random(200) ** 3).round(2), rng.integers(0, 9, 200).astype(float)
    p[::7] = other[::11] = np.nan
    q = qcfc.q_values(p)
    assert np.isnan(q[::7]).all()
    np.testing.assert_allclose(q[~np.isnan(p)], stats.false_discovery_control(p[~np.isnan(p)]))
    ours = qcfc.spearman(np.array([p, np.ones(200)]), other)
    assert ours[0] == pytest.approx(stats.spearmanr(p, other, nan_policy="omit").statistic)
    assert np.isnan(ours[1])


def measured(values, motion, bootstraps=200):
    found = benchmark.Measures()
    edges = np.tanh(values / 20)
    benchmark.measure_qcfc(found, edges, benchmark.Sample(motion, np.empty((len(motion), 0)), bootstraps, 0), None)
    return found


def test_intervals_are_about_as_wide_as_the_scatter_between_cohorts(rng):
    def cohort():
        motion = rng.standard_normal(60)
        return measured(0.5 * motion[:, None] + rng.standard_normal((60, 1)) + rng.standard_normal((60, 30)), motion)

    rows = [cohort().values for _ in range(100)]
    covered = [row["qcfc_median_abs_low"] < 0.5 / 1.5 < row["qcfc_median_abs_high"] for row in rows]
    assert 0.87 <= np.mean(covered) < 1
    width = np.mean([row["qcfc_median_abs_high"] - row["qcfc_median_abs_low"] for row in rows])
    assert width == pytest.approx(3.92 * np.std([row["qcfc_median_abs"] for row in rows]), rel=0.2)


def test_a_winner_needs_a_sure_lead_over_all_others(rng):
    motion = rng.standard_normal(40)
    clean, also_clean, dirty = (rng.standard_normal((40, 200)) + size * motion[:, None] for size in (0, 0.05, 1))
    clean, also_clean, dirty = (measured(values, motion) for values in (clean, also_clean, dirty))
    assert benchmark.standings([dirty, clean, benchmark.Measures()]) == [(2, False), (1, True), (None, False)]
    assert not any(wins for _, wins in benchmark.standings([dirty, clean, also_clean]))
    assert benchmark.standings([clean]) == [(1, False)]
    unsure = [measured(rng.standard_normal((40, 9)) + size * motion[:, None], motion, 0) for size in (0, 9)]
    assert benchmark.standings(unsure) == [(1, False), (2, False)]


def signed_q(matrix, labels):
    """Rubinov and Sporns 2011, equation for Q*, term by term."""
    weights = matrix - np.diag(np.diag(matrix))
    plus, minus, same = weights.clip(0), (-weights).clip(0), np.equal.outer(labels, labels)
    within = [((w - np.outer(w.sum(0), w.sum(0)) / w.sum()) * same).sum() if w.any() else 0 for w in (plus, minus)]
    return within[0] / plus.sum() - within[1] / (plus.sum() + minus.sum())


def partitions(n):
    labels = itertools.product(*(range(position + 1) for position in range(n)))
    return [row for row in labels if all(row[at] <= max(row[:at]) + 1 for at in range(1, n))]


def test_modularity_is_that_of_the_best_of_all_partitions(rng):
    matrices = [connectome(rng, 7, n_frames=40, n_networks=n) for n in (2, 2, 3, 3)]
    best = [max(signed_q(matrix, labels) for labels in partitions(7)) for matrix in matrices]
    assert modularity.modularity(upper(matrices), 3, 0) == pytest.approx(best)


def test_modularity_finds_planted_networks_whatever_shares_the_batch(rng):
    matrices = [connectome(rng, 60, n_frames=300, n_networks=n) for n in (5, 3)] + [connectome(rng, 60, 1, 20)]
    q = modularity.modularity(upper(matrices), 2, 0)
    assert q[:2] == pytest.approx([signed_q(matrices[0], network_of(60, 5)), signed_q(matrices[1], network_of(60))])
    assert q[2] == pytest.approx(modularity.modularity(upper(matrices[2:]), 2, 0)[0])
    assert np.isnan(modularity.modularity(np.full((1, 6), -0.2), 1, 0)[0])


def test_fingerprinting_counts_both_directions(rng):
    own = rng.standard_normal((30, 50))
    first, second = own + 1.7 * rng.standard_normal((2, 30, 50))
    first[4, 0] = np.nan
    r = np.corrcoef(first[:, 1:], second[:, 1:])[:30, 30:]
    hits = [np.mean(r.argmax(axis=axis) == np.arange(30)) for axis in (0, 1)]
    assert 0.2 < hits[0] != hits[1] < 1
    assert repeats.fingerprint_accuracy(first, second) == pytest.approx(np.mean(hits))
    assert repeats.fingerprint_accuracy(own[[0, 0, 0]], own[[0, 0, 0]]) == 0


def test_reliability_is_the_icc_of_a_two_way_analysis_of_variance(rng):
    pair = rng.standard_normal((15, 4)) + rng.standard_normal((2, 15, 4)) + [[[0]], [[0.7]]]
    pair[0, 2, 1], pair[:, :, 3] = np.nan, 0.5
    ours = repeats.intraclass_correlation(*pair)
    for edge in range(3):
        x = pair[:, ~np.isnan(pair[0, :, edge]), edge].T
        n, rows, columns = len(x), x.mean(axis=1, keepdims=True), x.mean(axis=0)
        subjects, occasions = 2 * rows.var(ddof=1), n * columns.var(ddof=1)
        error = ((x - rows - columns + x.mean()) ** 2).sum() / (n - 1)
        assert ours[edge] == pytest.approx((subjects - error) / (subjects + error + 2 * (occasions - error) / n))
    assert np.isnan(ours[3])


def nilearn_tangent(series):
    from nilearn.connectome import ConnectivityMeasure
    from sklearn.covariance import OAS

    measure = ConnectivityMeasure(OAS(), kind="tangent", standardize=False)
    return upper(measure.fit_transform([stats.zscore(each) for each in series]))


def our_tangent(series):
    values = upper([np.corrcoef(each.T) for each in series]).astype(np.float32)
    space = tangent.tangent_space(values, np.array([len(each) for each in series]), 0)
    return np.array([space.project(row, len(each)) for row, each in zip(values, series, strict=True)])


def test_tangent_space_is_nilearn_s(rng):
    mixing = rng.standard_normal((10, 10))
    series = [rng.standard_normal((n, 10)) @ (mixing + rng.standard_normal((10, 10))) for n in (8, 40, 90, 200, 60)]
    np.testing.assert_allclose(our_tangent(series), nilearn_tangent(series), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
def test_tangent_space_is_nilearn_s_on_real_series(shared):
    series = [np.loadtxt(path, delimiter=",")[::3].T for path in sorted(shared.glob("real/group/cni/*.csv"))]
    np.testing.assert_allclose(our_tangent(series), nilearn_tangent(series), atol=1e-4)


def test_one_sample_test_agrees_with_scipy(rng):
    effects = rng.standard_normal((9, 30)) + np.linspace(-2, 2, 30)
    effects[:3, 5], effects[1:, -2], effects[:, -1] = np.nan, np.nan, 0.1
    ours, theirs = one_sample(effects), stats.ttest_1samp(effects[:, :-2], 0, nan_policy="omit")
    np.testing.assert_allclose(ours["t"][:-2], theirs.statistic)
    np.testing.assert_allclose(ours["p"][:-2], theirs.pvalue)
    np.testing.assert_allclose(ours["z"][:-2], stats.norm.ppf(stats.t.cdf(theirs.statistic, theirs.df)), atol=1e-8)
    np.testing.assert_allclose(ours["q"][:-2], stats.false_discovery_control(theirs.pvalue))
    assert ours["n"][[0, 5, -2]].tolist() == [9, 6, 1]
    assert np.isnan([ours[stat][-2:] for stat in "tzpq"]).all()


@pytest.mark.parametrize(
    ("rule", "column", "passes", "fails"),
    [
        ("lenient", "mean_fd", 0.55, 0.56),
        ("stringent", "mean_fd", 0.25, 0.26),
        ("stringent", "max_fd", 5, 5.1),
        ("stringent", "share_high_fd", 0.2, 0.21),
        ("stringent", "minutes_kept", 4, 3.9),
    ],
)
def test_rules_have_the_published_limits(rule, column, passes, fails):
    assert RULES[rule].reasons({column: passes}) == RULES["none"].reasons({column: fails}) == []
    assert len(RULES[rule].reasons({column: fails})) == 1

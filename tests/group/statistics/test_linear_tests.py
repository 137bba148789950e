"""The fit, the shuffles and ComBat, against statsmodels, nilearn, neuroCombat and the plain definitions."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components

from bidsapp import cores
from bidsapp.group.statistics import permutation
from bidsapp.group.statistics.combat import Harmonized
from bidsapp.group.statistics.edges import to_matrix
from bidsapp.group.statistics.linear_model import Model, centre_in_place, extend_basis, fit
from bidsapp.group.statistics.permutation import shuffle
from bidsapp.group.statistics.shuffles import shuffles


def fitted(values, term, others, groups=None):
    groups = np.zeros(len(values), int) if groups is None else groups
    basis = extend_basis(np.empty((len(values), 0)), others, groups)[0]
    model, values = Model(extend_basis(basis, term, groups)[0], basis, groups), values.astype(np.float32)
    centre_in_place(values, groups)
    return model, values, fit(model, values)


def residuals(values, design):
    return values - design @ np.linalg.lstsq(design, values)[0]


def plain_test(values, term, others):
    """Each column's p and sign, from two fits."""
    from scipy import stats

    full = np.column_stack([term, others])
    small, large = ((residuals(values, design) ** 2).sum(axis=0) for design in (others, full))
    q, dof = term.shape[1], len(values) - np.linalg.matrix_rank(full)
    signs = np.sign(np.linalg.lstsq(full, values)[0][0]) if q == 1 else np.ones(values.shape[1])
    return stats.f.sf((small - large) / q / (large / dof), q, dof), signs


def component_sizes(p, signs, threshold):
    sizes = []
    for sign in (1, -1):
        links = to_matrix(((p < threshold) & (signs == sign)).astype(float), 0)
        labels = connected_components(links)[1]
        sizes += [int(links[labels == label].sum() / 2) for label in set(labels)]
    return sorted(filter(None, sizes), reverse=True)


@pytest.mark.parametrize(("q", "paired"), [(1, False), (2, False), (1, True)])
def test_shuffles_equal_refitting_shuffled_residuals(q, paired, monkeypatch):
    monkeypatch.setattr(permutation, "_ROWS", 50)
    monkeypatch.setattr(permutation, "_COLUMNS", 20)
    rng, groups = np.random.default_rng(q), np.arange(24) // 2 * paired
    others = rng.normal(size=(24, 2))
    term = rng.normal(size=(24, q)) + others[:, :1]
    values = rng.normal(size=(24, 45)) + 3 * others @ rng.normal(size=(2, 45)) + rng.normal(size=(12, 45))[groups]
    values[:, :6] += np.outer(term[:, 0], [1, 1, 1, 1, -1, -1])
    orders = list(islice(shuffles(groups if paired else range(24), 0), 59))
    model, centred, found = fitted(values, term, others, groups)
    ours = shuffle(model, centred, found, iter(orders), 59, 10, 0.1)
    with cores.repeatable(3):
        np.testing.assert_array_equal(shuffle(model, centred, found, iter(orders), 59, 10, 0.1).p, ours.p)

    others = np.column_stack([others, np.eye(groups[-1] + 1)[groups]])
    p, signs = plain_test(values, term, others)
    null = [plain_test(residuals(values, others)[np.argsort(order)], term, others) for order in orders]
    null_p, largest = np.array([each[0] for each in null]), [max(component_sizes(*each, 0.1) or [0]) for each in null]
    np.testing.assert_allclose(found.stats["p"], p, rtol=1e-3)
    np.testing.assert_allclose(ours.p, (1 + (null_p <= p).sum(axis=0)) / 60)
    np.testing.assert_allclose(ours.pfwe, (1 + (null_p.min(axis=1)[:, None] <= p).sum(axis=0)) / 60)
    want = [(size, (1 + sum(each >= size for each in largest)) / 60) for size in component_sizes(p, signs, 0.1)]
    assert [(len(one.edges), one.p) for one in ours.components] == want


def test_a_shuffle_that_gives_the_same_groups_ties_with_the_true_order():
    term = np.repeat([0.0, 1], 3)[:, None]
    model, values, found = fitted(np.random.default_rng(0).normal(size=(6, 50)) + 30 * term, term, np.empty((6, 0)))
    orders = list(islice(shuffles(range(6), 0), 199))
    same = sum(not np.ptp(term[order[:3]]) for order in orders)
    np.testing.assert_allclose(shuffle(model, values, found, iter(orders), 199).p, (1 + same) / 200)


def test_family_wise_p_is_that_of_nilearn():
    from nilearn.mass_univariate import permuted_ols

    rng = np.random.default_rng(0)
    term, others = rng.normal(size=(40, 1)), rng.normal(size=(40, 2))
    values = rng.normal(size=(40, 30)) + term * np.linspace(0, 0.8, 30) + others[:, :1]
    model, centred, found = fitted(values, term, others)
    theirs = permuted_ols(term, values, others, n_perm=3000, random_state=0, verbose=0, output_type="dict")
    np.testing.assert_allclose(found.stats["t"], theirs["t"][0], atol=1e-5)
    ours = shuffle(model, centred, found, shuffles(range(40), 0), 20_000).pfwe
    assert ((ours > 0.01) & (ours < 0.9)).sum() > 8
    np.testing.assert_allclose(ours, 10 ** -theirs["logp_max_t"][0], atol=0.03)


def test_columns_that_cannot_be_tested_count_in_no_correction():
    rng = np.random.default_rng(0)
    term, others, values = rng.normal(size=(20, 1)), rng.integers(0, 9, (20, 1)) / 1, rng.normal(size=(20, 8))
    values[0, 0], values[:, 1], values[:, 2] = np.nan, 0.3, others[:, 0]
    whole, part = (shuffle(*fitted(each, term, others), shuffles(range(20), 0), 99) for each in (values, values[:, 3:]))
    np.testing.assert_array_equal(whole.pfwe, [np.nan] * 3 + list(part.pfwe))


def sites_data(n=45):
    rng, site = np.random.default_rng(0), np.arange(n) % 4 % 3
    age = rng.normal(size=n) + site
    values = rng.normal(size=(n, 60)) * rng.uniform(0.5, 2, (3, 60))[site] + rng.normal(size=(3, 60))[site]
    return values + np.outer(age, rng.normal(size=60)), site, age


def neurocombat(values, site, **kept):
    from neuroCombat import neuroCombat

    return neuroCombat(values.T, pd.DataFrame({"site": site, **kept}), "site", continuous_cols=list(kept))["data"].T


def test_combat_is_neurocombat():
    values, site, age = sites_data()
    spoilt = np.column_stack([values, np.ones(45), np.r_[np.nan, age[1:]]])
    ours = Harmonized(spoilt, site, age[:, None])[:, :]
    np.testing.assert_allclose(ours[:, :-2], neurocombat(values, site, age=age), atol=1e-5)
    assert np.isnan(ours[:, -2:]).all()


def test_combat_sees_the_training_subjects_alone():
    values, site, _ = sites_data()
    train = np.arange(45) >= 4
    values[:4] = values[4:8]
    ours = Harmonized(values, site, train=train)
    np.testing.assert_allclose(ours[train, :], neurocombat(values[train], site[train]), atol=1e-4)  # where it stops
    np.testing.assert_allclose(ours[~train, 10:20], ours[4:8, 10:20])

"""Cross-validated prediction of a score from connectomes."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import cast

import numpy as np

from bidsapp.cores import spread
from bidsapp.correlation import standardise
from bidsapp.group.statistics.combat import Harmonized
from bidsapp.group.statistics.predictors import MODELS, VARIANTS, fit_linear
from bidsapp.group.statistics.shuffles import shuffles

FEWEST_TO_TRAIN = 6
_ORDERS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Prediction:
    """One model's held-out predictions. ``observed`` is the score less its fold's fit on the confounds."""

    observed: np.ndarray
    predicted: np.ndarray
    r: float
    r2: float
    #: NaN without permutations.
    p_r: float
    p_r2: float
    #: The edges that passed the filter in each fold.
    n_edges: np.ndarray


def assign_folds(families: Sequence[object], n_folds: int | None, seed: int) -> np.ndarray:
    """Each subject's fold, such that a family is never split. None, or too many folds, gives one a family."""
    numbers: dict[object, int] = {}
    family = np.array([numbers.setdefault(name, len(numbers)) for name in families], int)
    if n_folds is None or n_folds >= len(numbers):
        return family
    sizes, filled, fold_of = np.bincount(family), np.zeros(n_folds), np.empty(len(numbers), int)
    for index in sorted(np.random.default_rng(seed).permutation(len(sizes)), key=lambda index: -sizes[index]):
        fold_of[index] = filled.argmin()
        filled[fold_of[index]] += sizes[index]
    return fold_of[family]


def obstacle(score: np.ndarray, confounds: np.ndarray, folds: np.ndarray) -> str:
    """Why the score cannot be predicted, if that is so."""
    n_train = len(folds) - np.bincount(folds, minlength=1).max()
    needed = FEWEST_TO_TRAIN + confounds.shape[1]
    if n_train < needed:
        return f"of {len(folds)} subjects, {n_train} are left to train on, and {needed} are needed"
    if not np.ptp(score):
        return "every subject has the same score"
    if (score - _explained(score, confounds)).std() < 1e-8 * score.std():
        return "the confounds account for the whole score"
    return ""


def _explained(score: np.ndarray, confounds: np.ndarray) -> np.ndarray:
    return fit_linear(confounds, np.ones(len(score), bool), score[:, None])[:, 0]


def cross_validate(
    edges: np.ndarray,
    score: np.ndarray,
    confounds: np.ndarray,
    folds: np.ndarray,
    model: str,
    permutations: int = 0,
    seed: int = 0,
    families: Sequence[Hashable] | None = None,
    sites: np.ndarray | None = None,
) -> dict[str, Prediction]:
    """Predict each fold of subjects x edges from the others, by each variant of ``model``.

    A shuffle reorders what the confounds leave of the score, by ``families``. It is then deconfounded in each fold,
    as the true score is: else only that one would have nothing to do with the training subjects' confounds.
    """
    n = len(score)
    orders = np.column_stack([np.arange(n), *islice(shuffles(families or range(n), seed), permutations)])
    explained = _explained(score, confounds) if confounds.size else np.zeros(n)

    def one_fold(task: tuple[int, slice]) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
        train = folds != task[0]
        scores = explained[:, None] + (score - explained)[orders[:, task[1]]]
        residuals = scores - fit_linear(confounds, train, scores[train]) if confounds.size else scores
        features = edges if sites is None else cast(np.ndarray, Harmonized(edges, sites, train=train))
        return residuals[~train], *MODELS[model](features, train, residuals[train])

    observed = np.empty(orders.shape)
    predicted = {name: np.empty(orders.shape) for name in VARIANTS[model]}
    n_edges = []
    batches = [slice(start, start + _ORDERS_AT_ONCE) for start in range(0, permutations + 1, _ORDERS_AT_ONCE)]
    tasks = [(fold, batch) for fold in np.unique(folds) for batch in batches]
    with warnings.catch_warnings():
        # The published method has a fixed number of iterations, and bins of the score that may be nearly empty.
        warnings.filterwarnings("ignore", "Objective did not converge|The least populated class|The number of unique")
        for (fold, batch), (truth, guesses, count) in zip(tasks, spread(one_fold, tasks), strict=True):
            observed[folds == fold, batch] = truth
            for name, values in guesses.items():
                predicted[name][folds == fold, batch] = values
            if not batch.start:
                n_edges.append(count)
    return {name: _evaluate(observed, values, np.array(n_edges)) for name, values in predicted.items()}


def _evaluate(observed: np.ndarray, predicted: np.ndarray, n_edges: np.ndarray) -> Prediction:
    """The first column is the true order of subjects, and the others are permutations."""
    r = (standardise(observed) * standardise(predicted)).mean(axis=0)
    # Where no edge passes in any fold, a deconfounded score is predicted as 0, and r would be that of rounding.
    r[predicted.std(axis=0) < 1e-9 * observed.std(axis=0)] = 0
    r2 = 1 - ((observed - predicted) ** 2).mean(axis=0) / observed.var(axis=0)

    def p_value(found: np.ndarray) -> float:
        return float(np.mean(found >= found[0] - 1e-9)) if len(found) > 1 and not np.isnan(found[0]) else np.nan

    return Prediction(observed[:, 0], predicted[:, 0], float(r[0]), float(r2[0]), p_value(r), p_value(r2), n_edges)

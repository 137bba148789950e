"""Models that predict a score from edges. Each sees the scores of the training subjects only.

All take subjects x edges, which subjects to train on, and the training subjects' scores (n_train x k, a column for
each permutation). They return the predictions for the other subjects by variant (n_test x k), and the number of edges
that passed the filter for the first column.
"""

from collections.abc import Iterator

import numpy as np

from bidsapp.correlation import standardise
from bidsapp.group.statistics.edges import edge_blocks
from bidsapp.group.statistics.qcfc import critical_r

FILTER_P = 0.01
L1_RATIO = 0.01
_INNER_FOLDS = 3


def _filtered(edges: np.ndarray, train: np.ndarray, scores: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Block by block, edges x k: the sign of the correlation with the score where it is significant, else 0.

    An edge that is constant, or that a training subject lacks, never passes.
    """
    least = critical_r(len(scores) - 2, FILTER_P)
    unit_scores = standardise(scores) / len(scores)
    for block in edge_blocks(edges.shape[1], max(len(edges), scores.shape[1])):
        r = standardise(edges[train, block]).T @ unit_scores
        yield block, (r > least).astype(np.int8) - (r < -least)


def _completed(values: np.ndarray, train: np.ndarray) -> np.ndarray:
    """A float64 copy in which a test subject's missing edge has the training mean."""
    values = values.astype(float)
    gaps = np.isnan(values)
    return np.where(gaps, np.nan_to_num(values[train].mean(axis=0)), values) if gaps.any() else values


def fit_linear(features: np.ndarray, train: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Every subject's values of least-squares fits, with an intercept, to the training subjects' scores.

    ``features`` are subjects x k and ``scores`` n_train x m, or each a stack of those.
    """
    known, level = features[..., train, :], scores.mean(axis=-2, keepdims=True)
    mean, sd = known.mean(axis=-2, keepdims=True), known.std(axis=-2, keepdims=True)
    scaled = (features - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)
    return np.asarray(level + scaled @ (np.linalg.pinv(scaled[..., train, :], 1e-10) @ (scores - level)))


def finn(edges: np.ndarray, train: np.ndarray, scores: np.ndarray) -> tuple[dict[str, np.ndarray], int]:
    """Finn et al. 2015: lines through the sums of the edges that rise, and that fall, with the score."""
    rising, falling = np.zeros((2, len(edges), scores.shape[1]))
    n_edges = 0
    for block, signs in _filtered(edges, train, scores):
        used = signs.any(axis=1)
        values = _completed(edges[:, block][:, used], train)
        rising += values @ (signs[used] > 0).astype(float)
        falling += values @ (signs[used] < 0).astype(float)
        n_edges += int(np.count_nonzero(signs[:, 0]))
    variants = {
        "finn_positive": rising[:, :, None],
        "finn_negative": falling[:, :, None],
        "finn_both": np.stack([rising, falling], axis=2),
        "finn_difference": (rising - falling)[:, :, None],
    }
    return {
        name: fit_linear(sums.swapaxes(0, 1), train, scores.T[:, :, None])[:, ~train, 0].T
        for name, sums in variants.items()
    }, n_edges


def elnet(edges: np.ndarray, train: np.ndarray, scores: np.ndarray) -> tuple[dict[str, np.ndarray], int]:
    """Dubois et al. 2018: an elastic net, nearly ridge, whose penalty is chosen within the training subjects."""
    passed = np.vstack([signs != 0 for _, signs in _filtered(edges, train, scores)])
    columns = [
        _elastic_net(_completed(edges[:, passed[:, k]], train), train, score) for k, score in enumerate(scores.T)
    ]
    return {"elnet": np.column_stack(columns)}, int(passed[:, 0].sum())


def _elastic_net(features: np.ndarray, train: np.ndarray, score: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import ElasticNetCV

    if not features.shape[1]:
        return np.full((~train).sum(), score.mean())
    low, median, high = np.percentile(features[train], [25, 50, 75], axis=0)
    features -= median
    features /= np.where(high > low, high - low, 1)
    known = features[train]
    largest = np.abs((score - score.mean()) @ known).max() / (len(score) * L1_RATIO)
    model = ElasticNetCV(
        l1_ratio=L1_RATIO,
        alphas=np.geomspace(largest, largest / 1000, 50),
        cv=_inner_folds(score),
        max_iter=1500,
        tol=1e-3,
    )
    return np.asarray(model.fit(known, score).predict(features[~train]))


def _inner_folds(score: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Folds stratified on four bins of equal width; plain ones where no bin has a subject for each fold."""
    from sklearn.model_selection import KFold, StratifiedKFold

    bins = np.digitize(score, np.histogram_bin_edges(score, 4)[:-1])
    splitter = StratifiedKFold if np.bincount(bins).max() >= _INNER_FOLDS else KFold
    return list(splitter(_INNER_FOLDS).split(score, bins))


MODELS = {"finn": finn, "elnet": elnet}
VARIANTS = {"finn": ("finn_positive", "finn_negative", "finn_both", "finn_difference"), "elnet": ("elnet",)}

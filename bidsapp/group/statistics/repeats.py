"""What repeated runs show: whether a connectome picks out its owner, and how reliable its edges are.

Both take each subject's first and second connectome, as two arrays of subjects x edges.
"""

import numpy as np

from bidsapp.group.statistics.edges import edge_blocks, known_moments


def fingerprint_accuracy(first: np.ndarray, second: np.ndarray) -> float:
    """The share of connectomes that correlate best with their owner's other one, over both directions.

    Uses the edges that every connectome has. A tie is a miss.
    """
    n = len(first)
    products, sums, squares, count = np.zeros((n, n)), np.zeros((2, n)), np.zeros((2, n)), 0
    for block in edge_blocks(first.shape[1], n):
        pair = np.stack([first[:, block], second[:, block]]).astype(float)
        pair = pair[:, :, ~np.isnan(pair).any(axis=(0, 1))]
        products += pair[0] @ pair[1].T
        sums += pair.sum(axis=2)
        squares += (pair**2).sum(axis=2)
        count += pair.shape[2]
    if count < 3:
        return np.nan
    spreads = squares - sums**2 / count
    if (spreads <= 1e-12 * squares).any():
        return np.nan
    similarity = (products - np.outer(*sums) / count) / np.sqrt(np.outer(*spreads))
    own = similarity.diagonal().copy() - 1e-12
    np.fill_diagonal(similarity, -np.inf)
    return float(np.mean([own > similarity.max(axis=0), own > similarity.max(axis=1)]))


def intraclass_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each edge's ICC(2,1) of Shrout and Fleiss, over the subjects that have it twice; NaN for fewer than 3."""
    icc = np.empty(first.shape[1])
    for block in edge_blocks(first.shape[1], len(first)):
        a, b = first[:, block].astype(float), second[:, block].astype(float)
        n, _, of_sums = known_moments(a + b)
        _, shift, of_differences = known_moments(a - b)
        subjects, error, occasions = of_sums / 2, of_differences / 2, n * shift**2 / 2
        with np.errstate(invalid="ignore", divide="ignore"):
            total = subjects + error + 2 * (occasions - error) / n
            icc[block] = np.where((n >= 3) & (subjects + error > 1e-14), (subjects - error) / total, np.nan)
    return icc

"""Signed modularity by the Louvain method, for many networks at once.

Q is Rubinov and Sporns's (2011) asymmetric measure, the Brain Connectivity Toolbox's ``negative_asym``. Louvain moves
one node at a time, which is slow in Python, so each move is made in a whole batch of networks by one array operation.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from bidsapp.group.statistics.edges import to_matrix

#: Networks in a batch hold about this many values in all.
_BATCH_VALUES = 2**22
_LEAST_GAIN = 1e-10


def modularity(edges: Iterable[np.ndarray], repeats: int, seed: int) -> np.ndarray:
    """Each subject's mean Q over ``repeats`` runs, from each subject's edges. A missing edge has no weight."""
    rows, found = iter(edges), [np.empty(0)]
    for first in rows if repeats else ():
        others = islice(rows, max(_BATCH_VALUES // (2 * len(first)) - 1, 0))
        found.append(_of_batch(np.array([first, *others]), repeats, seed))
    return np.concatenate(found)


def _of_batch(edges: np.ndarray, repeats: int, seed: int) -> np.ndarray:
    # In memory a node's rows of all the networks lie together, as each move reads them.
    gains = np.stack([_modularity_matrix(row) for row in edges], axis=1).transpose(1, 0, 2)
    total = np.zeros(len(edges))
    for repeat in range(repeats):
        total += louvain(gains, (seed, repeat))[0]
    return np.where((edges > 0).any(axis=1), total / repeats, np.nan)


def _modularity_matrix(edges: np.ndarray) -> np.ndarray:
    """Q is the sum of this matrix over the pairs of nodes that share a community."""
    weights = to_matrix(np.where(np.isnan(edges), 0, edges).astype(float), 0)
    gains, total = np.zeros_like(weights), 0.0
    for sign in (1, -1):
        part = np.maximum(sign * weights, 0)
        strengths = part.sum(axis=0)
        total += strengths.sum()  # Positive weights count over their own sum, negative ones over the sum of both.
        if strengths.any():
            part -= np.outer(strengths, strengths / strengths.sum())
            part *= sign / total
            gains += part
    return gains


def louvain(gains: np.ndarray, seed: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Q and the community of each node, from networks x nodes x nodes modularity matrices."""
    n_networks, n_nodes, _ = gains.shape
    # One ranking serves every level, so a network's result does not depend on which others share its batch.
    turns = np.random.default_rng(seed).random((n_nodes,))
    communities = np.tile(np.arange(n_nodes), (n_networks, 1))
    while True:
        labels, ties, moved = _settle(gains, np.argsort(turns[: gains.shape[1]]))
        if not moved:
            return np.trace(gains, axis1=1, axis2=2), communities
        communities = np.take_along_axis(labels, communities, axis=1)
        gains = _members(labels).transpose(0, 2, 1) @ ties[:, :, :-1]


def _members(labels: np.ndarray, spare: int = 0) -> np.ndarray:
    """Networks x nodes x communities: 1 where the node belongs."""
    return (labels[:, :, None] == np.arange(labels.max() + 1 + spare)).astype(float)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    """Each row's labels as 0, 1, 2 and so on."""
    used = np.zeros((len(labels), labels.max() + 1), bool)
    np.put_along_axis(used, labels, True, axis=1)
    return np.take_along_axis(used.cumsum(axis=1) - 1, labels, axis=1)


def _settle(gains: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """From one community a node, move nodes in turn until no move raises Q.

    Returns the labels, each node's summed gains with each community and with an empty one, and whether any moved.
    """
    n_networks, n_nodes, _ = gains.shape
    networks, nodes = np.arange(n_networks), np.arange(n_nodes)
    labels = np.tile(nodes, (n_networks, 1))
    visit, moved = order, False
    while visit.size:
        width = labels.max() + 2  # One community more than is in use, so that a node can leave for none.
        starts = networks * width
        bins = labels + starts[:, None]
        for node in visit:
            pull = np.bincount(bins.ravel(), gains[:, node].ravel(), n_networks * width)
            own = bins[:, node]
            pull[own] -= gains[:, node, node]
            best = pull.reshape(n_networks, width).argmax(axis=1) + starts
            better = pull[best] - pull[own] > _LEAST_GAIN
            own[better] = best[better]
            moved = moved or bool(better.any())
        labels = _renumbered(bins - starts[:, None])
        ties = gains @ _members(labels, spare=1)
        visit = order[_restless(ties, np.diagonal(gains, axis1=1, axis2=2), labels)[:, order].any(axis=0)]
    return labels, ties, moved


def _restless(ties: np.ndarray, with_itself: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Networks x nodes: whether moving the node would raise Q."""
    pull = ties - _members(labels, spare=1) * with_itself[:, :, None]
    return np.asarray(
        pull.max(axis=2) - np.take_along_axis(pull, labels[:, :, None], axis=2)[:, :, 0] > 2 * _LEAST_GAIN
    )

"""Freedman and Lane's shuffles, and what they give: family-wise p, and the network-based statistic.

The data never move. A shuffle reorders the rows of the model instead, so many shuffles of many columns are one matrix
product. Shuffles are compared by the share of variance that the term explains, which rises with |t| and F.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from bidsapp.cores import spread
from bidsapp.group.statistics.edges import edge_ends
from bidsapp.group.statistics.linear_model import Fit, Model

#: The rows and the columns of one product. They are fixed, so that no digit depends on cores or memory.
_ROWS, _COLUMNS = 768, 1024
#: The most shuffles x columns of one batch, which bounds the edges that it collects for components.
_BATCH = 2**24
#: A shuffle this near to the true order ties with it. The products are in float32.
_TIE = 1e-5


@dataclass(frozen=True)
class Component:
    edges: np.ndarray
    sign: int
    n_parcels: int
    p: float


@dataclass(frozen=True, eq=False)
class Shuffled:
    """Each column's own p and its family-wise p, and the components, largest first."""

    p: np.ndarray
    pfwe: np.ndarray
    components: list[Component]

    @property
    def pnbs(self) -> np.ndarray:
        p = np.where(np.isnan(self.p), np.nan, 1)
        for component in self.components:
            p[component.edges] = component.p
        return p


def _component_of(graph: np.ndarray, edges: np.ndarray, n_parcels: int) -> np.ndarray:
    """A label for the connected component of each of ``edges``, which lie in separate graphs."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, second = (graph * n_parcels + end[edges] for end in edge_ends(n_parcels))
    n_nodes = (graph.max(initial=0) + 1) * n_parcels
    links = coo_array((np.ones(len(edges), bool), (first, second)), (n_nodes, n_nodes))
    return np.asarray(connected_components(links, directed=False)[1][first])


def _p(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    return (1 + len(null) - np.searchsorted(np.sort(null), observed)) / (1 + len(null))


def shuffle(
    model: Model,
    values: np.ndarray,
    found: Fit,
    orders: Iterator[np.ndarray],
    n_shuffles: int,
    n_parcels: int = 0,
    threshold_p: float = 0.001,
    progress: Callable[[float], None] = lambda share: None,
) -> Shuffled:
    """Test the rows x columns (float32) behind ``found``. With ``n_parcels`` they are edges, and form components.

    ``orders`` must map the model's groups onto one another, as the groups' means are not fitted anew.
    """
    n_columns, is_known = values.shape[1], ~np.isnan(found.share)
    basis = np.column_stack([model.term, model.others])
    squares = np.where(is_known, found.squares, np.inf).astype(np.float32)
    observed = (found.share * (1 - _TIE)).astype(np.float32)
    threshold = model.share_at(threshold_p)

    def one_batch(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Taking the other terms out of the shuffled model gives the same products as taking them out of the data.
        rows = basis.T[:, batch].reshape(-1, len(values))
        rows = (rows - rows @ model.others @ model.others.T).astype(np.float32)
        largest, as_extreme, over = np.zeros(len(batch), np.float32), np.empty(n_columns, int), []
        for start in range(0, n_columns, _COLUMNS):
            block = slice(start, start + _COLUMNS)
            products = (rows @ values[:, block]).reshape(basis.shape[1], len(batch), -1)
            term, others = products[: model.rank], products[model.rank :]
            left = np.maximum(squares[block] - np.einsum("kij,kij->ij", others, others), 1e-6 * squares[block])
            share = np.einsum("kij,kij->ij", term, term) / left
            np.maximum(largest, share.max(axis=1), out=largest)
            as_extreme[block] = (share >= observed[block]).sum(axis=0, dtype=np.int16)
            if n_parcels:
                which, edges = np.divmod(np.flatnonzero(share > threshold), share.shape[1])
                is_negative = (term[0, which, edges] < 0) & (model.rank == 1)
                over.append(np.array([2 * which + is_negative, start + edges], np.int32))
        sizes = np.zeros(len(batch), int)
        if n_parcels:
            graph, edges = np.hstack(over)
            labels = _component_of(graph, edges, n_parcels)
            np.maximum.at(sizes, graph // 2, np.bincount(labels)[labels])
        return largest, sizes, as_extreme

    step = max(1, min(_ROWS // basis.shape[1], int(_BATCH * min(1, 0.02 / threshold_p)) // n_columns))
    starts = range(0, n_shuffles, step)
    batches = (np.array(list(islice(orders, min(step, n_shuffles - start)))) for start in starts)
    largest, sizes, as_extreme = np.empty(n_shuffles), np.empty(n_shuffles), np.ones(n_columns)
    for start, (shares, counts, each) in zip(starts, spread(one_batch, batches), strict=True):
        largest[start : start + step], sizes[start : start + step] = shares, counts
        as_extreme += each
        progress(min(1, (start + step) / n_shuffles))
    return Shuffled(
        np.where(is_known, as_extreme / (1 + n_shuffles), np.nan),
        np.where(is_known, _p(observed, largest), np.nan),
        _components(found, threshold, n_parcels, sizes) if n_parcels else [],
    )


def _components(found: Fit, threshold: float, n_parcels: int, null: np.ndarray) -> list[Component]:
    edges = np.flatnonzero(found.share > threshold)
    is_negative = found.stats.get("t", found.share)[edges] < 0
    labels = _component_of(is_negative.astype(int), edges, n_parcels)
    components = []
    for own in (labels == label for label in np.unique(labels)):
        parcels = np.unique([end[edges[own]] for end in edge_ends(n_parcels)])
        sign = -1 if is_negative[own][0] else 1
        components.append(Component(edges[own], sign, len(parcels), float(_p(own.sum(), null))))
    return sorted(components, key=lambda component: -len(component.edges))

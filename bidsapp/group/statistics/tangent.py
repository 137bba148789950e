"""Tangent-space connectivity (Varoquaux et al. 2010): each connectome as its departure from the group's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp.cores import spread
from bidsapp.group.statistics.edges import complete_parcels, edge_blocks, sample_of, to_edges, to_matrix
from bidsapp.group.statistics.eigenvalues import single_eigh

#: Used where the number of frames behind a connectome is not known.
DEFAULT_SHRINKAGE = 0.1
#: The mean is reached when the root mean square of the mean tangent matrix is under this.
_TOLERANCE = 1e-4
_MOST_STEPS = 30
#: With more parcels than this, and eigenvalues within this ratio, float32 is faster and errs by about 2e-5 at most.
_FEW_PARCELS, _MOST_CONDITION = 64, 300


def shrunk(correlation: np.ndarray, n_frames: float) -> np.ndarray:
    """The oracle approximating shrinkage estimate (Chen et al. 2010), which needs the matrix and no time series."""
    size, squares = len(correlation), float(np.vdot(correlation, correlation))
    weight = DEFAULT_SHRINKAGE
    if n_frames > 0:
        weight = min((squares + size**2) / max((n_frames + 1) * (squares - size), 1e-300), 1)
    estimate = (1 - weight) * correlation
    estimate[np.diag_indices(size)] += weight
    return estimate


def _of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)


def _whitening(matrix: np.ndarray) -> np.ndarray:
    return _of_eigenvalues(lambda values: values**-0.5, matrix)


def _suits_single(whitening: np.ndarray, matrix: np.ndarray) -> bool:
    """One subject tells whether float32 is worth trying for the others. With few degrees of freedom it is not."""
    if len(matrix) <= _FEW_PARCELS:
        return False
    values = np.linalg.eigvalsh(whitening @ matrix @ whitening)
    return bool(values[-1] < values[0] * _MOST_CONDITION * 0.8)


def _departure(whitening: np.ndarray, matrix: np.ndarray, *, single: bool) -> np.ndarray:
    """NaN throughout unless ``matrix`` is positive definite. With ``single``, in float32 if that is exact enough."""
    if single:
        rounded = whitening.astype(np.float32)
        values, vectors = single_eigh(rounded @ matrix.astype(np.float32) @ rounded)
        if 0 < values[-1] < values[0] * _MOST_CONDITION:
            # Less the least of them, the logarithms have roots, and a product with its own transpose costs half.
            vectors *= np.sqrt(np.log(values / values[0]))
            departure = (vectors @ vectors.T).astype(float)
            departure[np.diag_indices(len(values))] += np.log(values[0], dtype=float)
            return departure
    return _of_eigenvalues(lambda values: np.log(np.where(values > 0, values, np.nan)), whitening @ matrix @ whitening)


def geometric_mean(matrices: Callable[[], Iterator[np.ndarray]], n: int) -> np.ndarray:
    """The Riemannian mean of the ``n`` positive definite matrices that each call of ``matrices`` yields."""
    mean = np.asarray(sum(matrices())) / n
    step, before = 1.0, None
    for _ in range(_MOST_STEPS):
        whitening = _whitening(mean)
        departure = partial(_departure, whitening, single=_suits_single(whitening, next(matrices())))
        gradient = np.asarray(sum(spread(departure, matrices()))) / n
        if before is not None:
            # Barzilai and Borwein's step. A fixed step of 1 overshoots when connectomes lie far apart.
            change = before - gradient
            step = float(np.clip(step * np.vdot(before, change) / max(np.vdot(change, change), 1e-300), 0.05, 1))
        root = np.linalg.inv(whitening)
        mean = root @ _of_eigenvalues(np.exp, step * gradient) @ root
        if np.sqrt(np.mean(gradient**2)) < _TOLERANCE:
            break
        before = gradient
    return mean


def reference_size(n_parcels: int) -> int:
    """The most subjects behind the reference. Each costs an eigendecomposition in every step towards the mean."""
    return max(40, int(2e9 / n_parcels**3))


@dataclass(frozen=True, eq=False)
class TangentSpace:
    #: The parcels that every subject has.
    parcels: np.ndarray
    whitening: np.ndarray
    n_reference: int
    single: bool

    def project(self, edges: np.ndarray, n_frames: float) -> np.ndarray:
        """A subject's edges in tangent space; NaN for parcels that some subject lacks."""
        departure = _departure(self.whitening, _estimate(edges, n_frames, self.parcels), single=self.single)
        if self.parcels.all():
            return to_edges(departure).astype(np.float32)
        matrix = np.full((len(self.parcels),) * 2, np.nan, np.float32)
        matrix[np.ix_(self.parcels, self.parcels)] = departure
        return to_edges(matrix)


def _estimate(edges: np.ndarray, n_frames: float, parcels: np.ndarray) -> np.ndarray:
    matrix = to_matrix(edges, 1)
    return shrunk((matrix if parcels.all() else matrix[np.ix_(parcels, parcels)]).astype(float), n_frames)


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix - 1e-8 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def tangent_space(edges: np.ndarray, n_frames: np.ndarray, seed: int) -> TangentSpace | str:
    """The space of subjects x edges correlations, or why there is none."""
    if len(edges) < 2:
        return "a reference needs at least 2 subjects"
    sums = np.concatenate([edges[:, block].sum(axis=0) for block in edge_blocks(edges.shape[1], len(edges))])
    parcels = complete_parcels(to_matrix(sums))
    if parcels.sum() < 2:
        return "no two parcels are present in every subject"
    sample = sample_of(len(edges), reference_size(int(parcels.sum())), seed)
    rows = sample[list(spread(lambda row: _is_definite(_estimate(edges[row], n_frames[row], parcels)), sample))]
    if len(rows) < 2:
        return "the connectomes are not positive definite"
    mean = geometric_mean(lambda: (_estimate(edges[row], n_frames[row], parcels) for row in rows), len(rows))
    whitening, first = _whitening(mean), _estimate(edges[rows[0]], n_frames[rows[0]], parcels)
    return TangentSpace(parcels, whitening, len(rows), _suits_single(whitening, first))

"""Connectivity between series. Arrays are frames x series; a series that is constant or not finite gives NaN."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.correlation import FEWEST_FRAMES, standardise
from bidsapp.denoise.freedom import LOW_DOF

#: Beyond this ratio of eigenvalues, the inverse of a correlation matrix is mostly rounding error.
_LARGEST_CONDITION = 1e10
#: Beyond this one, it mostly amplifies what a filter has all but removed.
_DOUBTFUL_CONDITION = 1e6
_MORE_FREEDOM = "Use an atlas of fewer parcels, a wider band, or --combine-runs."


@dataclass(frozen=True, eq=False)
class Connectome:
    """``undefined`` says why the whole matrix is NaN, or ``doubt`` why to distrust it; ``remedy`` what may help."""

    matrix: np.ndarray
    undefined: str = ""
    remedy: str = ""
    doubt: str = ""
    shrinkage: float | None = None


def join_runs(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Runs end to end, each standardised so that neither its level nor its scale counts. One run is left as it is."""
    if len(runs) == 1:
        return runs[0]
    return np.concatenate([standardise(run) for run in runs if len(run) >= FEWEST_FRAMES] or [runs[0][:0]])


def choose_frames(n_available: int, n_wanted: int, seed: int | None) -> np.ndarray:
    """Rising positions of ``n_wanted`` frames: drawn without replacement, or without a seed the first ones."""
    if seed is None:
        return np.arange(n_wanted)
    return np.sort(np.random.default_rng(seed).permutation(n_available)[:n_wanted])


def connectome(x: np.ndarray, kind: str = "pearson", dof: float = np.inf) -> Connectome:
    """The series x series matrix of a kind: pearson, fisherz, partial, covariance or ledoitwolf.

    ``dof`` is what cleaning has left of the frames' degrees of freedom. A filter leaks, so the matrix does not show it.
    """
    n_frames, n_series = x.shape
    matrix = np.full((n_series, n_series), np.nan)
    if n_frames < FEWEST_FRAMES:
        return Connectome(matrix, f"only {n_frames} frame(s) can be used")
    z = standardise(x)
    valid = np.isfinite(z[0])
    if not valid.any():
        return Connectome(matrix, "no parcel has a series that varies")
    z = z if valid.all() else z[:, valid]
    r = np.clip(z.T @ z / n_frames, -1, 1)
    np.fill_diagonal(r, 1)
    shrinkage, doubt = None, ""
    if kind == "fisherz":
        r = fisher_z(r)
    elif kind == "covariance":
        sd = x[:, valid].std(axis=0, ddof=1, dtype=np.float64)
        r *= np.outer(sd, sd)
    elif kind == "ledoitwolf":
        shrinkage = _ledoit_wolf_shrinkage(z, r)
        r *= 1 - shrinkage
        np.fill_diagonal(r, 1)
    elif kind == "partial":
        counts = f"{len(r)} parcels, and {dof:.0f} degrees of freedom"
        if len(r) > dof:
            return Connectome(matrix, f"there are {counts}, so it is singular but for noise", _MORE_FREEDOM)
        if dof - len(r) < LOW_DOF:
            doubt = f"there are {counts}, which leaves it mostly noise"
        values, vectors = np.linalg.eigh(r)
        rank = int((values > values[-1] / _LARGEST_CONDITION).sum())
        if rank < len(r):
            cause = f"the correlation matrix of {len(r)} parcels over {n_frames} frames is singular (rank {rank})"
            if rank == len(r) - 1 < n_frames - 1:
                remedy = "One parcel follows from the others, as after regressing out the global mean of the same data."
                return Connectome(matrix, cause, f"{remedy} Use a recipe that does not.")
            return Connectome(matrix, cause, _MORE_FREEDOM)
        if (condition := values[-1] / values[0]) > _DOUBTFUL_CONDITION:
            doubt = f"the correlation matrix is nearly singular (condition number {condition:.0e})"
        root = vectors / np.sqrt(values)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        r = -(root @ root.T)
        np.fill_diagonal(r, 1)
    elif kind != "pearson":
        raise ValueError(f"unknown kind of connectivity: {kind}")
    matrix[... if valid.all() else np.ix_(valid, valid)] = r
    return Connectome(matrix, remedy=_MORE_FREEDOM if doubt else "", doubt=doubt, shrinkage=shrinkage)


def fisher_z(r: np.ndarray) -> np.ndarray:
    """atanh(r), and NaN where that is infinite but for rounding."""
    return np.arctanh(np.where(np.abs(r) < 1 - 1e-12, r, np.nan))


def correlate(seeds: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Pearson's r (seeds x series) between the columns of two arrays."""
    if len(x) < FEWEST_FRAMES:
        return np.full((seeds.shape[1], x.shape[1]), np.nan)
    return np.clip(standardise(seeds).T @ standardise(x) / len(x), -1, 1)


def _ledoit_wolf_shrinkage(z: np.ndarray, r: np.ndarray) -> float:
    """The weight of the identity in Ledoit and Wolf's (2004) estimate, from standardised series and their r."""
    n_frames = len(z)
    squares = float(np.vdot(r, r))
    from_identity = squares - len(r)
    # The sum over frames of |z z' - r|^2, expanded so that no frame's outer product is formed.
    sampling_error = (float((np.einsum("ij,ij->i", z, z) ** 2).sum()) / n_frames - squares) / n_frames
    return float(np.clip(sampling_error / from_identity, 0, 1)) if from_identity > 0 else 0.0

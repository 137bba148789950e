"""Centring and scaling the columns of a frames x n array."""

import numpy as np


def rescale(x: np.ndarray, method: str) -> np.ndarray:
    """Each series less its mean, and in units of its SD (``zscore``) or in ``percent`` of its mean."""
    mean = x.mean(axis=0)
    centred = x - mean
    if method == "demean":
        return centred
    if method == "zscore":
        sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / max(len(x) - 1, 1))
        centred *= reciprocal(sd, floor=1e-12 * np.abs(mean))
        return centred
    # A series that is already centred has no mean to be a percentage of; its largest value stands in.
    centred_already = mean < 2.2e-11
    if centred_already.any():
        return 100 * np.where(centred_already, x * reciprocal(np.abs(x).max(axis=0)), centred * reciprocal(mean))
    return centred * (100 / mean)


def reciprocal(values: np.ndarray, floor: float | np.ndarray = 0.0) -> np.ndarray:
    """1 / values, and 0 where a value is not above ``floor``."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > floor)

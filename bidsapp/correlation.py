"""Standardised series and Pearson's r. Arrays are frames x series; one that is constant or not finite gives NaN."""

import numpy as np

#: With two frames every correlation is 1 or -1.
FEWEST_FRAMES = 3


def standardise(x: np.ndarray) -> np.ndarray:
    """Each series less its mean, over its SD (divisor n), in float64."""
    if not len(x):
        return np.empty(x.shape)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = x.mean(axis=0, dtype=np.float64)
        centred = x - mean
        sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(x))
        # The mean of a constant is itself rounded, which leaves an SD just above 0.
        centred /= np.where(sd > 1e-12 * np.abs(mean), sd, np.nan)
    return centred


def pearson(x: np.ndarray) -> np.ndarray:
    """The series x series matrix of r."""
    matrix = np.full((x.shape[1],) * 2, np.nan)
    if len(x) >= FEWEST_FRAMES:
        z = standardise(x)
        valid = np.isfinite(z[0])
        z, at = (z, ...) if valid.all() else (z[:, valid], np.ix_(valid, valid))
        matrix[at] = np.clip(z.T @ z / len(x), -1, 1)
        matrix[valid, valid] = 1
    return matrix

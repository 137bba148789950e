"""The one-sample test of a task contrast across subjects."""

import numpy as np

from bidsapp.group.statistics.edges import known_moments
from bidsapp.group.statistics.qcfc import q_values


def one_sample(effects: np.ndarray) -> dict[str, np.ndarray]:
    """Each parcel's n, mean effect, t, z, two-sided p and FDR q, from subjects x parcels with NaN for missing."""
    from scipy.special import ndtri, stdtr

    n, mean, variance = known_moments(effects)
    t = mean / np.sqrt(np.where(variance > (1e-7 * mean) ** 2, variance, np.nan) / n)
    tail = stdtr(n - 1, -np.abs(t))
    z = -np.sign(t) * ndtri(np.maximum(tail, np.finfo(float).tiny))
    return {"n": n, "effect": mean, "t": t, "z": z, "p": 2 * tail, "q": q_values(2 * tail)}

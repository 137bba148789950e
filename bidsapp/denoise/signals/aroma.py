"""ICA-AROMA's features of a component's time course, and its rule (Pruim et al. 2015)."""

import numpy as np

#: The depth of the brain's outer shell. The mask that the rule was trained with, though said to be 10 mm deep, ends
#: between 6 and 8 mm. A deeper one takes in most of the cortex, and the rule then flags networks.
SHELL_MM = 8.0
_DRAWS = 1000
_SLOWEST_HZ = 0.01


def motion_correlation(courses: np.ndarray, motion: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each time course's largest |r| with 36 motion terms or, squared, with their squares; a mean over subsets."""
    terms = np.hstack([motion, np.diff(motion, axis=0, prepend=motion[:1])])
    padded = np.pad(terms, ((1, 1), (0, 0)))
    terms = np.hstack([terms, padded[:-2], padded[2:]])
    pairs = (courses, terms), (courses**2, terms**2)
    total = np.zeros(courses.shape[1])
    for _ in range(_DRAWS):
        frames = random.permutation(len(courses))[: round(0.9 * len(courses))]
        total += np.abs(np.hstack([_unit(a[frames]).T @ _unit(b[frames]) for a, b in pairs])).max(axis=1)
    return total / _DRAWS


def high_frequency_content(courses: np.ndarray, tr_s: float) -> np.ndarray:
    """Where the power above 0.01 Hz is halved, from 0 at that frequency to 1 at Nyquist."""
    frequencies_hz = np.fft.rfftfreq(len(courses), tr_s)
    counted = frequencies_hz > _SLOWEST_HZ
    if not counted.any():
        return np.zeros(courses.shape[1])
    cumulative = np.cumsum(np.abs(np.fft.rfft(courses, axis=0)[counted]) ** 2, axis=0)
    middle_hz = frequencies_hz[counted][np.abs(share(cumulative, cumulative[-1]) - 0.5).argmin(axis=0)]
    return (middle_hz - _SLOWEST_HZ) / (0.5 / tr_s - _SLOWEST_HZ)


def is_noise(
    motion_correlation: np.ndarray,
    high_frequency_content: np.ndarray,
    csf_fraction: np.ndarray,
    edge_fraction: np.ndarray,
) -> np.ndarray:
    """The published classifier. A CSF fraction of NaN, where there is no mask, flags nothing."""
    moving = -19.9751070082159 + 9.95127547670627 * motion_correlation + 24.8333160239175 * edge_fraction > 0
    return moving | (csf_fraction > 0.10) | (high_frequency_content > 0.35)


def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """``part / whole``, and 0 of nothing."""
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)


def _unit(columns: np.ndarray) -> np.ndarray:
    """Centred columns of length 1. A constant one becomes 0, and so correlates with nothing."""
    centred = columns - columns[0]
    centred -= centred.mean(axis=0)
    return share(centred, np.linalg.norm(centred, axis=0))

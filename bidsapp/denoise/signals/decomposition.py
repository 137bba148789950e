"""Spatial ICA of a volume, and which of its components are noise."""

import warnings
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from bidsapp.denoise.signals import aroma
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.series import Budget, Series
from bidsapp.spatial.smoothing.smoother import build_smoother, smooth_series

FWHM_MM = 6.0
#: Maps are cut at this many robust SDs from their median, about where a mixture model would put the line.
Z_THRESHOLD = 3.0
MOST_COMPONENTS = 200
_FEWEST_FRAMES = 20
#: Neighbours in a smoothed image say much the same, so a sample of the voxels gives the same time courses.
_SAMPLE_VALUES = 2**25
_SAMPLE_VOXELS = (5_000, 40_000)


def find_noise(
    series: Series,
    rim: np.ndarray,
    csf: np.ndarray | None,
    motion: np.ndarray,
    tr_s: float,
    first_frame: int,
    seed: int,
    budget: Budget,
    n_components: int | None = None,
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Decompose a volume from ``first_frame`` on, and classify its components by ICA-AROMA's rule.

    ``rim`` (the outer shell) and ``csf`` are bools by location; ``motion`` is frames x 6, ending with the series.
    Returns the time courses (frames x components, strongest first), a noise flag for each, and the four features.
    """
    n_frames = series.n_frames - first_frame
    usable = np.concatenate([_varies(block[first_frame:]) & np.isfinite(block).all(0) for _, block in series.blocks()])
    if n_frames < _FEWEST_FRAMES or usable.sum() < _FEWEST_FRAMES:
        raise DataError(
            f"{n_frames} frames of {usable.sum():,} voxels with signal are too few for ICA",
            "Use a recipe without ICA for this run.",
        )
    smoother = build_smoother(series.locations, usable, {}, volume_fwhm_mm=FWHM_MM)
    # The rule was trained on a mask of the ventricles. CSF around the cortex would make every network fail it.
    deep_csf = None if csf is None else csf & ~rim
    random = np.random.default_rng(seed)
    with closing(smooth_series(series, smoother, budget)) as smoothed:
        sample = _sample(smoothed, usable, first_frame, random)
        n_independent = min(sample.shape[1], _independent_voxels(series.locations, int(usable.sum())))
        mixing = decompose(sample, n_independent, random, n_components)
        regions = np.array([np.ones_like(rim), rim, np.zeros_like(rim) if deep_csf is None else deep_csf])
        everywhere, in_rim, in_csf = _map_sums(smoothed, usable, first_frame, sample, mixing, regions)
        features = {
            "motion_correlation": aroma.motion_correlation(mixing, motion[-n_frames:], random),
            "high_frequency_content": aroma.high_frequency_content(mixing, tr_s),
            "csf_fraction": aroma.share(in_csf, everywhere) if csf is not None else np.full(len(in_csf), np.nan),
            "edge_fraction": aroma.share(in_rim, everywhere - in_csf),
        }
    return mixing, aroma.is_noise(**features), features


def decompose(
    values: np.ndarray, n_independent: float, random: np.random.Generator, n_components: int | None = None
) -> np.ndarray:
    """Standardised time courses (frames x components) of the spatial ICA of standardised frames x voxels."""
    from scipy.linalg import eigh
    from sklearn.decomposition import fastica
    from sklearn.exceptions import ConvergenceWarning

    n_frames, n_voxels = values.shape
    centred = values - values.mean(axis=1, keepdims=True)
    wide = n_frames <= n_voxels
    gram = (centred @ centred.T if wide else centred.T @ centred).astype(float) / n_voxels
    total = float(np.trace(gram))
    most = min(n_components or MOST_COMPONENTS, len(gram) - 2)
    variances, vectors = eigh(gram, subset_by_index=(len(gram) - most, len(gram) - 1), overwrite_a=True)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    rank = int((variances > 1e-6 * total).sum())
    if (n_components or 1) > rank:
        raise DataError(
            f"{n_components or 1} ICA components are wanted and the run can give {rank}",
            "Ask for fewer, or let the number be estimated.",
        )
    count = n_components or min(_dimension(variances, total, n_frames - 1, n_independent), rank)
    axes = vectors[:, :count] if wide else centred @ vectors[:, :count].astype(np.float32)
    axes, scales = axes / np.linalg.norm(axes, axis=0), np.sqrt(variances[:count])
    white = (axes / scales).T.astype(np.float32) @ centred
    with warnings.catch_warnings():
        # Components of pure noise have no preferred rotation and never settle. The others do, long before the end.
        warnings.simplefilter("ignore", ConvergenceWarning)
        _, unmixing, maps = fastica(white.T, whiten=False, w_init=random.normal(size=(count, count)), max_iter=300)
    mixing = (axes * scales) @ unmixing.T * np.where((maps**3).sum(axis=0) < 0, -1, 1)
    mixing -= mixing.mean(axis=0)
    strengths = mixing.std(axis=0)
    return (mixing / strengths)[:, np.argsort(-strengths, kind="stable")]


def _dimension(variances: np.ndarray, total: float, n_frames: int, n_independent: float) -> int:
    """How many leading variances exceed the most that white noise of the remaining variance would reach.

    That is the upper edge of the Marchenko-Pastur law. Real noise is not white, hence the cap at a third of the frames.
    """
    taken = np.arange(len(variances))
    noise = (total - np.cumsum(variances) + variances) / (n_frames - taken)
    above = variances > noise * (1 + np.sqrt((n_frames - taken) / n_independent)) ** 2
    count = len(above) if above.all() else int(above.argmin())
    return max(min(count, n_frames // 3), 2)


def _independent_voxels(locations: Locations, n_voxels: int) -> float:
    """What smoothed voxels are worth in a covariance: their number over the sum of one's squared correlations."""
    assert locations.grid is not None
    return n_voxels / float(np.prod(np.maximum(1.0645 * FWHM_MM / locations.grid.voxel_mm, 1)))


def _varies(block: np.ndarray) -> np.ndarray:
    return block.max(axis=0, initial=-np.inf) > block.min(axis=0, initial=np.inf)


def _standardised(series: Series, use: np.ndarray, first_frame: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The columns in ``use`` of each block, and their series with mean 0 and SD 1."""
    for columns, block in series.blocks():
        values = np.ascontiguousarray(block[first_frame:, use[columns]], float)
        values -= values.mean(axis=0)
        values /= np.maximum(values.std(axis=0), np.finfo(float).tiny)
        yield np.flatnonzero(use[columns]) + columns.start, values.astype(np.float32)


def _sample(series: Series, usable: np.ndarray, first_frame: int, random: np.random.Generator) -> np.ndarray:
    size = np.clip(_SAMPLE_VALUES // series.n_frames, *_SAMPLE_VOXELS)
    chosen = np.zeros_like(usable)
    chosen[random.permutation(np.flatnonzero(usable))[:size]] = True
    return np.hstack([values for _, values in _standardised(series, chosen, first_frame)])


def _map_sums(
    series: Series, usable: np.ndarray, first_frame: int, sample: np.ndarray, mixing: np.ndarray, regions: np.ndarray
) -> np.ndarray:
    """Regions x components: the sum of |z| of each thresholded map in each region. No whole map is ever held."""
    courses, unmixing = mixing.astype(np.float32), np.linalg.pinv(mixing).astype(np.float32)
    frame_means = sample.mean(axis=1, keepdims=True)

    def statistic(values: np.ndarray) -> np.ndarray:
        values = values - frame_means  # as in the decomposition
        slopes = unmixing @ values
        return slopes / np.maximum((values - courses @ slopes).std(axis=0), 1e-3)

    sampled = np.hstack([statistic(part) for part in np.array_split(sample, 16, axis=1)])
    centre = np.median(sampled, axis=1, keepdims=True)
    spread = np.maximum(1.4826 * np.median(np.abs(sampled - centre), axis=1, keepdims=True), 1e-12)
    sums = np.zeros((len(regions), mixing.shape[1]))
    for columns, values in _standardised(series, usable, first_frame):
        z = np.abs(statistic(values) - centre) / spread
        sums += regions[:, columns] @ np.where(z > Z_THRESHOLD, z, 0).T.astype(float)
    return sums

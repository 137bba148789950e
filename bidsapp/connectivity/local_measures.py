"""Statistics of each location's series: low-frequency amplitude, regional homogeneity and temporal SNR."""

import numpy as np

from bidsapp.cores import spread
from bidsapp.images.series import Budget, Series
from bidsapp.images.store import Store, frame_slices
from bidsapp.spatial.smoothing.smoother import Smoother


def in_band(n_frames: int, tr_s: float, band_hz: tuple[float, float]) -> np.ndarray:
    """Which rows of ``amplitude_spectrum`` lie in a band, both edges included."""
    frequencies_hz = np.fft.rfftfreq(n_frames, tr_s)[1:]
    return (frequencies_hz >= band_hz[0] * (1 - 1e-6)) & (frequencies_hz <= band_hz[1] * (1 + 1e-6))


def amplitude_spectrum(x: np.ndarray, kept: np.ndarray, tr_s: float) -> np.ndarray:
    """Frequencies x series: the root of the one-sided power density, at the run's Fourier frequencies above 0.

    This is the Lomb-Scargle periodogram of the kept frames, which is the plain one where all are kept. As a density
    it does not grow or shrink with the amount of data.
    """
    n_frames, n_kept = len(kept), int(kept.sum())
    centred = np.array(x.T, np.result_type(x, np.float32), order="C")
    centred[:, ~kept] = 0
    centred -= centred.sum(axis=1, dtype=np.float64, keepdims=True) / n_kept
    centred[:, ~kept] = 0
    # The mask's transform at twice a frequency gives the phase at which that sine and cosine are orthogonal on the
    # kept frames, and their sums of squares there. Two FFTs then stand in for a fit at each frequency.
    doubled = np.fft.fft(kept)[2 * np.arange(1, n_frames // 2 + 1) % n_frames]
    cosines, sines = (n_kept + np.abs(doubled)) / 2, (n_kept - np.abs(doubled)) / 2
    scales = np.sqrt(tr_s / np.column_stack([cosines, np.where(sines > 1e-9 * n_kept, sines, np.inf)]))
    products = np.fft.rfft(centred)[:, 1:]
    products = np.multiply(products, np.exp(-0.5j * np.angle(doubled)), dtype=products.dtype, order="C")
    products.view(centred.dtype)[:] *= scales.ravel().astype(centred.dtype)
    return np.abs(products).T


def block_amplitudes(block: np.ndarray, kept: np.ndarray, tr_s: float, band: np.ndarray) -> np.ndarray:
    """2 x series: ALFF, the mean amplitude in ``band``; and fALFF, the band's share of the summed amplitudes."""
    with np.errstate(invalid="ignore", divide="ignore"):
        amplitudes = amplitude_spectrum(block, kept, tr_s)
        within = amplitudes[band].sum(axis=0, dtype=np.float64)
        return np.array([within / band.sum(), within / amplitudes.sum(axis=0, dtype=np.float64)])


def low_frequency_amplitudes(series: Series, kept: np.ndarray, tr_s: float, band: np.ndarray) -> np.ndarray:
    return np.hstack(list(series.map_blocks(lambda _, block: block_amplitudes(block, kept, tr_s, band))))


def centred_ranks(x: np.ndarray) -> np.ndarray:
    """The rank of each frame in its series, less the mean rank. Ties share their mean rank."""
    rows = np.add(x.T, 0, dtype=np.float32, order="C")  # adding 0 makes -0 into 0
    n_series, n_frames = rows.shape
    # Sorting is three times as fast as argsort. So each value, as an integer of the same order, carries its place.
    bits = rows.view(np.int32)
    pairs = np.empty((n_series, n_frames, 2), "<i4")
    pairs[..., 0], pairs[..., 1] = np.arange(n_frames), bits ^ ((bits >> 31) & 0x7FFFFFFF)
    pairs.view("<i8")[..., 0].sort(axis=1)
    ranks, places = np.empty(rows.shape, np.float32), pairs[..., 0] + np.arange(n_series)[:, None] * n_frames
    ranks.ravel()[places] = np.arange(n_frames, dtype=np.float32) - (n_frames - 1) / 2
    for row in np.flatnonzero((pairs[:, 1:, 1] == pairs[:, :-1, 1]).any(axis=1)):
        ordered = rows.take(places[row])
        first, last = (np.searchsorted(ordered, ordered, side) for side in ("left", "right"))
        ranks.put(places[row], (first + last - n_frames) / 2)
    return ranks.T


def regional_homogeneity(series: Series, kept: np.ndarray, neighbours: Smoother, budget: Budget) -> np.ndarray:
    """Kendall's W of each neighbourhood over the kept frames, corrected for ties. NaN where a location is alone."""
    n_locations, n_kept = len(series.locations), int(kept.sum())
    own_squares = np.zeros(n_locations)
    # Ranking needs whole series and summing over neighbours needs whole frames, so the ranks go through a store.
    store = Store(series.locations, n_kept, budget)

    def rank(columns: slice, block: np.ndarray) -> tuple[slice, np.ndarray, np.ndarray]:
        ranks = centred_ranks(block.T.compress(kept, axis=1).T)
        return columns, ranks, _squares(ranks)

    try:
        for columns, ranks, squares in series.map_blocks(rank):
            store.write(columns, ranks)  # in this thread, as two blocks share a panel where frames are censored
            own_squares[columns] = squares
        batches = frame_slices(n_locations, n_kept)
        joint_squares = sum(spread(lambda frames: _squares(neighbours.apply(store.read_frames(frames))), batches))
    finally:
        store.close()
    count, total_squares = neighbours.apply(np.array([own_squares > 0, own_squares]))
    return joint_squares / np.where((count > 1) & (own_squares > 0), count * total_squares, np.nan)


def _squares(x: np.ndarray) -> np.ndarray:
    return np.square(x).sum(axis=0, dtype=np.float64)


def temporal_snr(mean: np.ndarray, sd: np.ndarray, n_frames: int) -> np.ndarray:
    """Mean over SD with divisor n, as micapipe has it, from an SD with divisor n - 1."""
    return mean / np.where(sd > 0, sd * np.sqrt((n_frames - 1) / n_frames), np.nan)

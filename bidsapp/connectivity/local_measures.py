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
    centred = np.zeros(x.shape[::-1])
    centred[:, kept] = (x[kept] - x[kept].mean(axis=0, dtype=np.float64)).T
    # The mask's transform at twice a frequency gives the phase at which that sine and cosine are orthogonal on the
    # kept frames, and their sums of squares there. Two FFTs then stand in for a fit at each frequency.
    doubled = np.fft.fft(kept)[2 * np.arange(1, n_frames // 2 + 1) % n_frames]
    products = np.fft.rfft(centred)[:, 1:] * np.exp(-0.5j * np.angle(doubled))
    cosines, sines = (n_kept + np.abs(doubled)) / 2, (n_kept - np.abs(doubled)) / 2
    explained = products.real**2 / cosines + products.imag**2 / np.where(sines > 1e-9 * n_kept, sines, np.inf)
    return np.sqrt(explained * tr_s).T


def low_frequency_amplitudes(series: Series, kept: np.ndarray, tr_s: float, band: np.ndarray) -> np.ndarray:
    """2 x locations: ALFF, the mean amplitude in ``band``; and fALFF, the band's share of the summed amplitudes."""

    def of_block(block: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            amplitudes = amplitude_spectrum(block, kept, tr_s)
            within = amplitudes[band].sum(axis=0)
            return np.array([within / band.sum(), within / amplitudes.sum(axis=0)])

    return np.hstack(list(spread(of_block, (block for _, block in series.blocks()))))


def centred_ranks(x: np.ndarray) -> np.ndarray:
    """The rank of each frame in its series, less the mean rank. Ties share their mean rank."""
    rows = np.ascontiguousarray(x.T)
    order = np.argsort(rows, axis=1)
    ranks = np.empty(rows.shape, np.float32)
    np.put_along_axis(ranks, order, np.arange(len(x), dtype=np.float32), axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    for row in np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(axis=1)):
        first, last = (np.searchsorted(ordered[row], rows[row], side) for side in ("left", "right"))
        ranks[row] = (first + last - 1) / 2
    return ranks.T - np.float32((len(x) - 1) / 2)


def regional_homogeneity(series: Series, kept: np.ndarray, neighbours: Smoother, budget: Budget) -> np.ndarray:
    """Kendall's W of each neighbourhood over the kept frames, corrected for ties. NaN where a location is alone."""
    n_locations, n_kept = len(series.locations), int(kept.sum())
    own_squares, joint_squares = np.zeros((2, n_locations))
    # Ranking needs whole series and summing over neighbours needs whole frames, so the ranks go through a store.
    store = Store(series.locations, n_kept, budget)
    try:
        for columns, ranks in spread(lambda block: (block[0], centred_ranks(block[1][kept])), series.blocks()):
            store.write(columns, ranks)
            own_squares[columns] = np.square(ranks).sum(axis=0, dtype=np.float64)
        for sums in spread(neighbours.apply, map(store.read_frames, frame_slices(n_locations, n_kept))):
            joint_squares += np.square(sums).sum(axis=0, dtype=np.float64)
    finally:
        store.close()
    count, total_squares = neighbours.apply(np.array([own_squares > 0, own_squares]))
    return joint_squares / np.where((count > 1) & (own_squares > 0), count * total_squares, np.nan)


def temporal_snr(mean: np.ndarray, sd: np.ndarray, n_frames: int) -> np.ndarray:
    """Mean over SD with divisor n, as micapipe has it, from an SD with divisor n - 1."""
    return mean / np.where(sd > 0, sd * np.sqrt((n_frames - 1) / n_frames), np.nan)

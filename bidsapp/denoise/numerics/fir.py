"""Filters with a finite kernel, over the frames of a frames x n array."""

import numpy as np

from bidsapp.denoise.numerics.iir import reflect_odd


def correlate(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The sum over k of kernel[k] x[t + k], for k centred on 0 and with zeros beyond the ends."""
    from scipy import fft

    reach = len(kernel) // 2
    size = fft.next_fast_len(len(x) + len(kernel), real=True)
    product = fft.rfft(x, size, axis=0) * fft.rfft(kernel[::-1], size)[:, None]
    return fft.irfft(product, size, axis=0)[reach : reach + len(x)]


def fir_bandstop(x: np.ndarray, low_hz: float, high_hz: float, tr_s: float, order: int) -> np.ndarray:
    """A Hamming-window band-stop, forward and backward after odd reflection. The series must be over 3 x order long."""
    lags = np.arange(-(order // 2), order // 2 + 1)
    low, high = 2 * low_hz * tr_s, 2 * high_hz * tr_s
    taps = ((lags == 0) - high * np.sinc(high * lags) + low * np.sinc(low * lags)) * np.hamming(order + 1)
    taps /= taps.sum()
    return correlate(reflect_odd(x, order), np.convolve(taps, taps))[order:-order]

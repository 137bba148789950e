"""FILM's prewhitening (Woolrich et al. 2001), written from its definition.

Each series has a filter of its own, so the plain route transforms every column of the design once for each series.
Most filters die away within a few dozen frames. For those, the whitened design's products are a weighted sum of the
design's lagged products, less the little that spills into the zero padding, and a block takes two matrix products.
"""

import math

import numpy as np
from scipy import fft

from bidsapp.tasks.fit.ols import Fit, Ols

#: The short route is taken where the taps that it leaves out bound the relative error of a variance below this.
_TOLERANCE = 3e-4
_TABLE_VALUES = 2**24
_PLAIN_VALUES = 2**21
#: Residuals this much smaller than the series are float32's rounding error.
_PERFECT = 1e-6


class Film:
    """``design`` is frames x columns, of full rank and mean 0. Its last ``n_reported`` columns are reported."""

    def __init__(self, design: np.ndarray, n_reported: int) -> None:
        self._ols = Ols(design, n_reported)
        self.dof = self._ols.dof
        self.n_frames = len(design)
        self.n_lags = math.isqrt(self.n_frames)
        self._size = 1 << (self.n_frames - 1).bit_length()
        lags, bins = np.arange(self.n_lags), np.arange(self._size // 2 + 1)
        self._cosines = np.cos(2 * np.pi * np.outer(lags, bins) / self._size)
        #: How often each bin of a half spectrum occurs in the whole one, over the length.
        self._shares = np.where((bins == 0) | (2 * bins == self._size), 1, 2) / self._size
        self._taper = (1 + np.cos(np.pi * (lags + 1) / self.n_lags)) / 2 * np.where(lags, 2, 1)
        self._spectra = fft.rfft(self._ols.basis.T, self._size)
        self._tables: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def autocorrelation(self, y: np.ndarray) -> np.ndarray:
        """Series x lags, of the residuals of least squares; NaN for a series that leaves none."""
        _, residuals, lengths = self._split(y)
        spectra = fft.rfft(residuals, self._size)
        power = np.square(spectra.real) + np.square(spectra.imag)
        sums = power @ (self._cosines * self._shares).T.astype(power.dtype)
        result = sums * ((self.n_frames - 1) / (self.n_frames - 1 - np.arange(self.n_lags))).astype(power.dtype)
        result[lengths == 0] = np.nan
        return result

    def fit(self, y: np.ndarray, autocorrelation: np.ndarray | None = None, *, residuals: bool = False) -> Fit:
        """Fit frames x n. Series in float32 take the short route where they can; those in float64 never do."""
        coefficients, left, lengths = self._split(y)
        gains = self._gains(self.autocorrelation(y) if autocorrelation is None else autocorrelation, left.dtype)
        spectra = fft.rfft(left, self._size)
        # Whitening is linear, so what is fitted here is the correction to least squares, which needs fewer digits.
        products = self._products(gains, spectra)
        n_columns, reported = products.shape[1] - 1, self._ols.reported
        products[:, -1, -1] += 1  # keeps the factor real where nothing is left
        factor = np.linalg.cholesky(products)
        inverse = np.linalg.inv(factor[:, reported, reported]).transpose(0, 2, 1)
        correction = (inverse @ factor[:, -1, reported, None])[..., 0] * lengths[:, None]
        betas = self._ols.root @ (coefficients[:, reported] + correction).T
        noise = (factor[:, -1, -1] ** 2 - 1) * lengths**2 / self.dof
        whitened = None
        if residuals:
            whole = np.linalg.solve(products[:, :n_columns, :n_columns], products[:, -1, :n_columns, None])[..., 0]
            whitened = fft.irfft((spectra - whole @ self._spectra) * gains, self._size)[:, : self.n_frames].T * lengths
        return Fit(betas, np.where(noise > 0, noise, np.nan), self._ols.root @ inverse, whitened)

    def _split(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each series, in rows: its least-squares coefficients, its residuals at length 1, and their length."""
        basis = self._ols.basis.astype(y.dtype)
        left = np.subtract(y.T, y.mean(axis=0, dtype=np.float64).astype(y.dtype)[:, None], order="C")
        left -= left.mean(axis=1, keepdims=True)  # float32 holds a mean of 10,000 to three decimals only
        coefficients = left @ basis
        left -= coefficients @ basis.T
        lengths = np.sqrt(np.einsum("ij,ij->i", left, left))
        dead = ~(lengths > _PERFECT * np.linalg.norm(coefficients, axis=1))
        left[dead], lengths[dead] = 0, 0
        left /= np.where(dead, 1, lengths)[:, None]
        return coefficients, left, lengths.astype(np.float64)

    def _gains(self, autocorrelation: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Series x frequencies. FILM's gain at 0 Hz is 0; series have no mean, so a smooth value does the same."""
        lags = np.nan_to_num(autocorrelation).astype(dtype)
        lags[:, 0] = 1
        power = np.abs(lags @ (self._taper[:, None] * self._cosines).astype(dtype))
        inverse = 1 / np.maximum(power, 1e-8, out=power)
        inverse /= (inverse[:, 1:] @ self._shares[1:].astype(dtype))[:, None]
        return np.sqrt(inverse, out=inverse)

    def _products(self, gains: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """For each series, the products of the whitened basis and, last, the whitened residuals (lower triangle)."""
        width = len(self._spectra) + 1
        products = np.empty((len(gains), width, width))
        pending = np.ones(len(gains), bool)
        if gains.dtype == np.float32:
            squared, half = np.square(gains), self._size // 2
            taps, squared_taps = (fft.irfft(part, self._size)[:, : half + 1] for part in (gains, squared))
            allowed = _TOLERANCE * squared.min(axis=1)
            for reach in (self.n_lags * times // 2 for times in (2, 3, 4, 6)):
                if 2 * reach >= half or 2 * reach * width**2 > _TABLE_VALUES or not pending.any():
                    break
                error = np.abs(squared_taps[:, 2 * reach + 1 :]).sum(axis=1) * 2
                error += np.square(taps[:, reach + 1 :]).sum(axis=1) * reach
                chosen = np.flatnonzero(pending & (error < allowed))
                parts = (
                    gains[chosen],
                    spectra[chosen],
                    taps[chosen, 1 : reach + 1],
                    squared_taps[chosen, : 2 * reach + 1],
                )
                if len(chosen):
                    products[chosen], pending[chosen] = self._short(*parts), False
        rest, step = np.flatnonzero(pending), max(_PLAIN_VALUES // (width * self._size), 1)
        for start in range(0, len(rest), step):
            chosen = rest[start : start + step]
            products[chosen] = self._plain(gains[chosen], spectra[chosen])
        return products

    def _plain(self, gains: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        columns = np.empty((len(gains), len(self._spectra) + 1, gains.shape[1]), np.complex128)
        columns[:, :-1], columns[:, -1] = self._spectra, spectra
        columns[..., 0] = 0
        whitened = fft.irfft(columns * gains[:, None], self._size)[..., : self.n_frames]
        return whitened @ whitened.transpose(0, 2, 1)

    def _short(self, gains: np.ndarray, spectra: np.ndarray, taps: np.ndarray, squared_taps: np.ndarray) -> np.ndarray:
        n_series, n_columns = len(gains), len(self._spectra)
        lagged, reaching, padding = self._table(taps.shape[1])
        whitened_spectra = spectra * gains
        whitened = fft.irfft(whitened_spectra, self._size)
        products = np.zeros((n_series, n_columns + 1, n_columns + 1), np.float32)
        spilled = (taps @ reaching).reshape(n_series, len(padding), n_columns)
        # With a copy, NumPy multiplies these small matrices by the general routine, which is the faster one.
        transposed = np.ascontiguousarray(spilled.transpose(0, 2, 1))
        products[:, :-1, :-1] = (squared_taps @ lagged).reshape(n_series, n_columns, n_columns) - transposed @ spilled
        weighted = (self._spectra * self._shares).astype(np.complex64).view(np.float32)
        circular = (whitened_spectra * gains).view(np.float32) @ weighted.T
        products[:, -1, :-1] = circular - (transposed @ whitened[:, padding, None])[..., 0]
        products[:, :-1, -1] = products[:, -1, :-1]
        products[:, -1, -1] = np.einsum("ij,ij->i", whitened[:, : self.n_frames], whitened[:, : self.n_frames])
        return products

    def _table(self, reach: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The basis's products at each lag; what each tap carries into the padding; and the frames that it reaches."""
        if reach not in self._tables:
            padded = np.pad(self._ols.basis, ((0, self._size - self.n_frames), (0, 0)))
            lagged = np.empty((2 * reach + 1, padded.shape[1] ** 2), np.float32)
            for lag in range(len(lagged)):
                product = padded.T @ np.roll(padded, lag, axis=0)
                lagged[lag] = (product + product.T if lag else product).ravel()
            frames = np.arange(self.n_frames, self._size)
            frames = frames[(frames < self.n_frames + reach) | (frames >= self._size - reach)]
            lags = np.arange(1, reach + 1)[:, None]
            reaching = padded[frames - lags] + padded[(frames + lags) % self._size]
            self._tables[reach] = lagged, reaching.reshape(reach, -1).astype(np.float32), frames
        return self._tables[reach]

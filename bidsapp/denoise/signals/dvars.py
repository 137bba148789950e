"""The kinds of DVARS that are scaled. Each is a value per frame, 0 in the first."""

import numpy as np

from bidsapp.denoise.numerics.scaling import reciprocal, rescale
from bidsapp.denoise.scan.scanner import SELECTING_FRAMES, Block, Measure, squared_changes

#: The interquartile range of a normal distribution, in SDs.
_IQR_SDS = 1.349
#: A count of series, their squared changes summed, and their part of the total from which the divisor is made.
_Share = tuple[int, np.ndarray, np.ndarray | float]


class _ScaledDvars(Measure[np.ndarray]):
    """The root mean square change of some series, over a divisor. NaN throughout if there is no such series."""

    def start(self, n_frames: int, n_locations: int) -> None:
        self._count, self._changes, self._total = 0, np.zeros(n_frames), np.zeros(n_frames)

    def add(self, share: _Share) -> None:
        count, changes, total = share
        self._count += count
        self._changes[1:] += changes
        self._total += total

    def _divisor(self, mean_total: np.ndarray) -> np.ndarray:
        return mean_total

    def result(self) -> np.ndarray:
        count = self._count or np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt(self._changes / count) / self._divisor(self._total / count)


class PercentDvars(_ScaledDvars):
    """Of the series in percent of their own means."""

    def share(self, block: Block) -> _Share:
        return len(block.columns), squared_changes(rescale(block.values, "percent")), len(block.columns)


class IntensityDvars(_ScaledDvars):
    """Of the voxels that never fall under ``floor``, in percent of each frame's mean over them."""

    def __init__(self, mask: np.ndarray, skip: int, floor: float) -> None:
        super().__init__(mask, skip, floor)
        self._floor = floor

    def share(self, block: Block) -> _Share:
        bright = block.take(block.centred.min(axis=0) + block.offset >= self._floor)
        return len(bright.columns), bright.changes, bright.values.sum(axis=1)

    def _divisor(self, mean_total: np.ndarray) -> np.ndarray:
        return mean_total / 100


class StandardDvars(_ScaledDvars):
    """fMRIPrep's: over the mean SD that differences would have, from each voxel's quartiles and lag-1 correlation."""

    def share(self, block: Block) -> _Share:
        x = block.centred.T
        last = x.shape[1] - 1
        robust_sd = (block.near_quartile(3 * last // 4) - block.near_quartile(last // 4)) / _IQR_SDS
        correlation = np.vecdot(x[:, 1:], x[:, :-1]) / np.vecdot(x, x)
        return len(x), block.changes, np.sum(np.sqrt(2 * np.maximum(1 - correlation, 0)) * robust_sd, dtype=np.float64)


class RelativeDvars(_ScaledDvars):
    """Afyouni and Nichols's: over the root mean variance that differences would have, all estimated robustly."""

    def share(self, block: Block) -> _Share:
        x = block.centred.T
        robust_sd = (_hazen(block, 0.75) - _hazen(block, 0.25)) / _IQR_SDS
        plus, minus = _deviation(x[:, :-1] + x[:, 1:]) ** 2, _deviation(x[:, :-1] - x[:, 1:]) ** 2
        # 1 - r, with r = (plus - minus) / (plus + minus); a voxel where both are 0 adds nothing.
        return len(x), block.changes, np.sum(2 * (2 * minus * reciprocal(plus + minus)) * robust_sd**2)

    def _divisor(self, mean_total: np.ndarray) -> np.ndarray:
        return np.sqrt(mean_total)


def _hazen(block: Block, share: float) -> np.ndarray:
    """A quartile of each series, the k-th smallest of n standing at (k - 0.5) / n."""
    last = len(block.centred) - 1
    rank, fraction = divmod(min(max(share * (last + 1) - 0.5, 0), last), 1)
    low = block.near_quartile(int(rank)).astype(np.float64)
    return low + fraction * (block.near_quartile(int(rank) + 1) - low) if fraction else low


def _deviation(rows: np.ndarray) -> np.ndarray:
    """The median absolute deviation of each float32 row, which is overwritten."""
    length = rows.shape[1]
    if length >= SELECTING_FRAMES:
        rows -= _median(rows, rows).astype(rows.dtype)[:, None]
        # Numbers that are not negative have the order of their bits, and integers are selected faster.
        return _median(np.abs(rows, out=rows), rows.view(np.int32))
    rows.sort(axis=1)
    middle = list({(length - 1) // 2, length // 2})
    rows -= rows[:, middle].mean(axis=1, dtype=np.float64, keepdims=True).astype(rows.dtype)
    # The k + 1 values nearest to 0 stand side by side, so the best window's farther end is the k-th deviation.
    deviations = [np.maximum(-rows[:, : length - k], rows[:, k:]).min(axis=1) for k in middle]
    return np.array(deviations, np.float64).mean(axis=0)


def _median(rows: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """``keys`` is a view of ``rows``. NumPy selects one rank with vector instructions, but not its median's two."""
    half, is_odd = divmod(rows.shape[1], 2)
    keys.partition(half, axis=1)
    upper = rows[:, half].astype(np.float64)
    return upper if is_odd else (upper + rows[:, :half].max(axis=1)) / 2

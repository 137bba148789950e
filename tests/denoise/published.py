"""The five pipelines written out plainly from their specifications, sharing no code with the product.

Each takes a ``Scan`` and the frames x locations to clean, and returns the cleaned series and the kept frames.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, linalg, ndimage, signal

from tests.subject import REST, difference, labelled, residuals, voxels

ARCS = np.repeat([1, 50 * np.pi / 180], 3)
BRAIN = voxels(REST / "brainmask_fs.2.nii.gz") > 0
CSF = labelled("wmparc", 4, 5, 14, 15, 24, 31, 43, 44, 63)
SUB = labelled("wmparc", 8, range(10, 14), 17, 18, 26, 28, 47, range(49, 55), 58, 60)
GM = labelled("ribbon", 3, 42) | SUB
WM = (labelled("ribbon", 2, 41) | labelled("wmparc", 7, 16, 46, range(250, 256))) & ~CSF & ~SUB
TISSUES = WM | CSF | GM


@dataclass
class Scan:
    tr: float
    volume: np.ndarray
    surface: np.ndarray
    motion: np.ndarray  # 12 columns, in mm and degrees
    rms: np.ndarray

    def __getitem__(self, mask):
        return self.volume[mask].T

    @property
    def time(self):
        return np.arange(float(len(self.motion)))

    @property
    def spikes(self):
        return np.eye(len(self.motion))


def zscore(x):
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def leading(x, count):
    return linalg.svd(x, full_matrices=False)[0][:, :count]


def bridged(x, kept, end=None):
    frames = np.arange(len(x))
    return np.column_stack([np.interp(frames, frames[kept], column[kept], end, end) for column in x.T])


def slopes_removed(y, *columns):
    """The fit of everything but the constant is subtracted."""
    x = np.column_stack(columns)
    fit = np.linalg.lstsq(zscore(x), y - y.mean(axis=0), rcond=None)[0]
    return y - x @ (fit / x.std(axis=0, ddof=1)[:, None])


def mindy(scan, y, rest, fd_limit):
    i, j = np.ogrid[-2:3, -2:3]
    white = ndimage.binary_erosion(labelled("aparc+aseg", 2, 41), (i**2 + j**2 <= 4)[..., None], border_value=1)
    components = []
    for mask in white, labelled("aparc+aseg", 4, 14, 15, 43):
        x = signal.detrend(scan[mask], axis=0)
        components.append(zscore(leading(x - x.mean(axis=1, keepdims=True), 5)))
    grey = zscore(scan[labelled("aparc+aseg", range(1001, 3000))].mean(axis=1))
    y = signal.detrend((y - rest.mean(axis=0)) / rest.std(axis=0, ddof=1), axis=0)
    kept = (np.abs(scan.motion[:, 6:]) @ ARCS <= fd_limit) & (scan.time > 0)
    return bridged(slopes_removed(y, scan.motion, scan.motion**2, *components, grey), kept, np.nan), kept


def long_stretches(kept):
    stretches, _ = ndimage.label(kept)
    return kept & (np.bincount(stretches)[stretches] >= 5)


def rsdenoise_bandpass(scan, x, low, kept=None):
    extra = 0 if kept is None else min(round(len(x) / 10), 50)
    if extra:
        x = bridged(x, kept)
        x = np.vstack([2 * x[0] - x[extra:0:-1], x, 2 * x[-1] - x[-2 : -extra - 2 : -1]])
    filtered = signal.sosfiltfilt(signal.butter(5, [low, 0.08], "band", fs=1 / scan.tr, output="sos"), x, axis=0)
    return filtered[extra : len(x) - extra]


def satterthwaite(scan, y, on_volume):
    kept, motion = long_stretches(scan.rms <= 0.25), signal.detrend(scan.motion, axis=0)
    y = rsdenoise_bandpass(scan, residuals(y, scan.time, scan.time**2), 0.01, kept)
    if on_volume:
        tissue = np.column_stack([y[:, mask[TISSUES]].mean(axis=1) for mask in (WM, CSF)])
    else:
        tissue = rsdenoise_bandpass(scan, np.column_stack([scan[mask].mean(axis=1) for mask in (WM, CSF)]), 0.01, kept)
    means = zscore(np.column_stack([tissue, y.mean(axis=1)]))
    means = np.hstack([means, difference(means)])
    motion = rsdenoise_bandpass(scan, np.hstack([motion, motion**2]), 0.01)
    return residuals(y, motion, means, means**2, scan.spikes[:, ~kept]), kept


def siegel(scan, y, on_volume):
    fd = np.abs(signal.detrend(scan.motion, axis=0)[:, 6:]) @ ARCS
    if 0.5 / scan.tr > 0.3:
        fd = signal.filtfilt(*signal.butter(5, 0.3, fs=1 / scan.tr), fd, padlen=18)
    dvars = np.sqrt((difference(100 * y / y.mean(axis=0)) ** 2).mean(axis=1))
    kept = long_stretches((fd <= 0.25) & (dvars <= 1.05 * np.median(dvars)))
    y = residuals(y, scan.time)
    v = y if on_volume else scan[TISSUES]
    columns = leading(zscore(v[:, (WM | CSF)[TISSUES]]), 5), v[:, GM[TISSUES]].mean(axis=1), y.mean(axis=1)
    return rsdenoise_bandpass(scan, residuals(y, *columns, scan.spikes[:, ~kept]), 0.009, kept), kept


def finn(scan, y):
    cubic = [scan.time**power for power in (1, 2, 3)]
    tissue = [residuals(zscore(scan[mask]), *cubic).mean(axis=1) for mask in (WM, CSF)]
    y = residuals(residuals(zscore(y), *tissue), signal.detrend(scan.motion, axis=0))
    y = residuals(ndimage.gaussian_filter1d(y, 1, axis=0), *cubic)
    return residuals(y, y.mean(axis=1)), np.ones(len(y), bool)


def qunex_highpass(x, sigma):
    lines = []
    for frame in range(len(x)):
        lags = np.arange(len(x)) - frame
        near = np.abs(lags) <= np.ceil(3 * sigma)
        lines.append(np.polyfit(lags[near], x[near], 1, w=np.exp(-(lags[near] ** 2) / (4 * sigma**2)))[1])
    return x - lines + lines[0]


def qunex_lowpass(x, sigma):
    reach = int(np.ceil(5 * sigma)) + 2
    weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * sigma**2))
    return ndimage.correlate1d(x, weights / weights.sum(), axis=0, mode="nearest")


def qunex(scan, y, *, linear=False):
    """With ``linear``, every step interpolates bad frames."""

    def cleared(mask):
        return np.pad(mask[1:-1, 1:-1, 1:-1], 1)

    def filtered(function, x, hertz):
        usable = np.flatnonzero(kept | (not linear))
        span, x = slice(usable[0], usable[-1] + 1), x.copy()
        x[span] = function(bridged(x, kept)[span] if linear else x[span], 1 / (2 * scan.tr * hertz))
        return x

    bright = scan[scan.volume.min(axis=3) >= 300]
    dvars = np.sqrt((difference(bright) ** 2).mean(axis=1)) / bright.mean(axis=1)
    motion = scan.motion[:, :6]
    moved = np.abs(difference(motion))
    fd = moved[:, :3].sum(axis=1) + (100 * np.sin(np.radians(moved[:, 3:]) / 2)).sum(axis=1)
    kept = (fd <= 0.5) & (dvars <= 1.5 * np.median(dvars))

    brain = BRAIN & ~labelled("aparc+aseg", 0)
    ventricles = brain & labelled("aparc+aseg", 4, 5, 14, 15, 24, 43, 44, 72, 701)
    white = cleared(ndimage.binary_erosion(brain & labelled("aparc+aseg", 2, 7, 41, 46)))
    whole = brain & ~white & ~ventricles
    whole = cleared(whole & (ndimage.convolve(1 * whole, 1 * ndimage.generate_binary_structure(3, 2)) >= 10))
    means = np.column_stack([scan[mask].mean(axis=1) for mask in (ventricles, ndimage.binary_erosion(white), whole)])
    columns = np.hstack([motion, zscore(filtered(qunex_highpass, means, 0.009))])
    rows = kept if linear else slice(None)
    y = residuals(filtered(qunex_highpass, y, 0.009), scan.time, columns, difference(columns), rows=rows)
    if linear:
        y = interpolate.make_interp_spline(scan.time[kept], y[kept], k=1)(scan.time)
    return filtered(qunex_lowpass, y, 0.08), kept


def dcan(scan, y, *, legacy=False):
    rate = 1 / scan.tr
    low, high = sorted(abs(f - rate * np.floor(f / rate + 0.5)) for f in (18.582 / 60, 25.726 / 60))
    notch = signal.iirnotch((low + high) / 2, (low + high) / 2 / (high - low), fs=rate)
    motion = scan.motion[:, :6] * ARCS
    for _ in range(1 + legacy):
        motion = signal.filtfilt(*notch, motion, axis=0, padlen=6)
    kept = (np.abs(difference(motion)).sum(axis=1) <= 0.3) & (scan.time >= np.floor(5 / scan.tr))

    masks = labelled("ROIs/wmparc.2", range(2950, 3051), range(3950, 4051)), labelled("ROIs/wmparc.2", 4, 43)
    means = [scan[ndimage.binary_erosion(mask, border_value=1)].mean(axis=1) for mask in masks]
    means, motion = np.column_stack([*means, y.mean(axis=1)]), np.hstack([motion, motion**2])
    delayed = np.vstack([np.zeros(12), motion[:-1]])
    y = bridged(residuals(y, scan.time, means, difference(means), motion, delayed, rows=kept), kept, 0)
    zeros = 0 if legacy else len(y)
    band = signal.butter(1, [0.008, 0.09] if legacy else [0.009, 0.08], "band", fs=rate)
    return signal.filtfilt(*band, np.pad(y, ((zeros, zeros), (0, 0))), axis=0, padlen=6)[zeros:][: len(y)], kept


def micapipe(scan, y):
    """With the global signal."""
    time = scan.time[:-5]
    fd = np.abs(difference(scan.motion[5:, :6])) @ ARCS
    lower, upper = np.sort(fd[1:])[[(len(fd) - 1) // 4, 3 * (len(fd) - 1) // 4]]
    kept = fd < upper + 1.5 * (upper - lower)
    bins = [*range(1, round(0.0099 * len(time) * scan.tr - 1 / 6) + 1), len(time) // 2]
    angles = 2 * np.pi * np.outer(time, bins) / len(time)
    slow = time, time**2, np.cos(angles), np.sin(angles)[:, : len(bins) - (len(time) % 2 == 0)]
    masks = labelled("aparc+aseg", 2, 41), labelled("aparc+aseg", 4, 43), BRAIN
    means = residuals(np.column_stack([scan[mask].mean(axis=1)[5:] for mask in masks]), *slow)
    return slopes_removed(residuals(y[5:], *slow), np.eye(len(time))[:, ~kept], means), kept

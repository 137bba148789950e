"""An Operations list carried out one operation after another on plain arrays, sharing no code with the product."""

from itertools import groupby

import numpy as np
from scipy import ndimage, signal

from tests.denoise.published import ARCS, CSF, GM, TISSUES, WM, bridged, leading, zscore
from tests.subject import REST, TR, difference, grayordinates, residuals, volume

N = 300
TIME = np.linspace(-1, 1, N)
AXES = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def expanded(x, flavour):
    x = np.column_stack([x, difference(x)]) if "+dt" in flavour else x
    return np.column_stack([x, x**2]) if "+sq" in flavour else x


def filtered(x, flavour, extra=0):
    if flavour[0] == "Gaussian":
        return ndimage.gaussian_filter1d(x, flavour[1], axis=0)
    x = np.pad(x, ((extra, extra), (0, 0)), "reflect", reflect_type="odd")
    return signal.sosfiltfilt(signal.butter(5, flavour[1:], "band", fs=1 / TR, output="sos"), x, axis=0)[extra:][:N]


class Original:
    """``table`` is fMRIPrep's for that dialect. ``masks`` are grey matter, white matter and CSF."""

    def __init__(self, *, on_volume=False, table=None, masks=(GM, WM, CSF), noise=None):
        self.inside = np.any(masks, axis=0) if table is not None else TISSUES
        self.gm, self.wm, self.csf = (mask[self.inside] for mask in masks)
        self.voxels = volume()[self.inside].T.copy()
        self.data = self.voxels if on_volume else grayordinates().copy()
        self.images = [self.data] if on_volume else [self.data, self.voxels]
        self.grey = self.gm if on_volume else slice(None)
        self.table, self.noise, self.kept, self.latest = table, noise, np.ones(N, bool), None
        self.motion = np.loadtxt(REST / "Movement_Regressors_dt.txt")
        if table is not None:
            self.table = table.fillna(0)
            parameters = table[AXES].to_numpy() * np.repeat([1, 180 / np.pi], 3)
            self.motion = np.hstack([parameters, difference(parameters)])

    def run(self, operations):
        def order(operation):
            return 0.5 if operation[0] == "Scrubbing" and operation[1] != 1 else operation[1]

        for _, group in groupby(sorted((each for each in operations if each[1]), key=order), key=order):
            columns = [found for name, _, flavour in group if (found := getattr(self, name)(*flavour)) is not None]
            if columns:
                self.data[:] = residuals(self.data, *columns)
        return self

    def VoxelNormalization(self, how):
        for x in self.images:
            x[:] = {"zscore": zscore(x), "demean": x - x.mean(axis=0), "pcSigCh": 100 * (x / x.mean(axis=0) - 1)}[how]

    def Detrending(self, _, degree, target):
        powers = TIME[:, None] ** np.arange(1, degree + 1)
        if target == "wholebrain":
            return powers
        if target == "WMCSF" and self.table is not None:
            self.table[["white_matter", "csf"]] = residuals(self.table[["white_matter", "csf"]].to_numpy(), powers)
            return None
        x, where = (self.data, self.grey) if target == "GM" else (self.voxels, self.wm | self.csf)
        x[:, where] = residuals(x[:, where], powers)

    def TemporalFiltering(self, *flavour):
        if flavour == ("DCT",):
            return self.table.filter(like="cosine").to_numpy()
        if flavour[0] == "DCT":
            low, high = (int(2 * N * TR * edge) for edge in (*flavour[1:], 1)[:2])
            return np.cos(np.pi * np.outer(np.arange(N) + 0.5, [*range(1, low + 1), *range(high, N)]) / N)
        self.latest = flavour
        for x in self.images:
            x[:] = filtered(bridged(x, self.kept), flavour, 30)

    def MotionRegression(self, flavour, *_):
        r, dr = self.motion[:, :6], self.motion[:, 6:]
        terms = {"R": r, "dR": dr, "ICA-AROMA": self.noise, "censoring": r[:, :0]}
        terms |= {f"R-{lag}": np.pad(r, ((lag, 0), (0, 0)))[:N] for lag in (1, 2)}
        x = np.hstack([terms[word.removesuffix("^2")] ** (1 + ("^" in word)) for word in flavour.split()])
        return np.hstack([filtered(x, self.latest) if self.latest and x.size else x, np.eye(N)[:, ~self.kept]])

    def TissueRegression(self, flavour, *more):
        if flavour == "CompCor" and more[1] == "fmriprep":
            x = self.table.filter(like="a_comp_cor").to_numpy()[:, : more[0] or None]
        elif flavour == "CompCor":
            masks = [self.wm, self.csf] if more[1] == "WM+CSF" else [self.wm | self.csf]
            x = np.hstack([leading(zscore(self.voxels[:, mask]), more[0]) for mask in masks])
        elif flavour == "GM":
            x = self.voxels[:, self.gm].mean(axis=1)
        else:
            x = np.column_stack([self.voxels[:, mask].mean(axis=1) for mask in (self.wm, self.csf)])
            x = x if self.table is None else self.table[["white_matter", "csf"]].to_numpy()
            x = expanded(zscore(x)[:, : 1 + ("CSF" in flavour)], flavour)
        if more[-1] == "wholebrain":
            return x
        self.data[:, self.grey] = residuals(self.data[:, self.grey], x)

    def GlobalSignalRegression(self, flavour):
        mean = self.data.mean(axis=1) if self.table is None else self.table.global_signal.to_numpy()
        return expanded(zscore(mean), flavour)

    def Scrubbing(self, flavour, limit, *more):
        both, has_table = flavour.startswith("FD") and "DVARS" in flavour, self.table is not None
        fd = self.table.framewise_displacement.to_numpy() if has_table else np.abs(self.motion[:, 6:]) @ ARCS
        if "multiband" in flavour:
            stop = signal.butter(10, [0.2, 0.5], "bandstop", fs=1 / TR, output="sos")
            slow = signal.sosfiltfilt(stop, signal.detrend(self.motion[:, :6], axis=0), axis=0)
            fd = np.r_[0, 0, 0, np.abs(slow[3:] - slow[:-3]) @ ARCS]
        elif "clean" in flavour or (both and not has_table):
            fd = signal.filtfilt(*signal.butter(5, 0.3, fs=1 / TR), fd, padlen=18)
        percent = np.sqrt((difference(100 * self.data / self.data.mean(axis=0)) ** 2).mean(axis=1))
        dvars = self.table.dvars.to_numpy() if has_table else percent
        flagged = {"DVARS": dvars, "RMS": np.loadtxt(REST / "Movement_RelativeRMS.txt")}.get(flavour, fd) > limit
        if both:
            flagged |= dvars > (np.median(dvars) * (1 + more[0] / 100) if "+" in flavour else more[0])
        kept = ~ndimage.maximum_filter1d(flagged, 2 * sum(more[both:]) + 1)
        stretches, _ = ndimage.label(kept)
        self.kept = kept & (np.bincount(stretches)[stretches] >= 5)

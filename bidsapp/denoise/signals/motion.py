"""Head motion as a recipe measures it: filtered parameters, their differences, and framewise displacement."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bidsapp.denoise.numerics import iir
from bidsapp.denoise.numerics.regression import LeastSquares, legendre
from bidsapp.denoise.schema.options import MOTION_AXES, MotionOptions
from bidsapp.denoise.wording import Departure
from bidsapp.errors import DataError
from bidsapp.inputs.run import Motion

_FD_FILTER_ORDER = 5
#: Power's FD is on a sphere of the first radius. FSL's RMS motion, of the same adult head, is within one of the second.
ADULT_RADIUS_MM, _RMS_RADIUS_MM = 50, 80


@dataclass(frozen=True, eq=False)
class MeasuredMotion:
    """Frames x 6 regressors and their differences in the recipe's units, and FD and RMS motion in mm."""

    parameters: np.ndarray
    #: None where they are plain backward differences of ``parameters``.
    differences: np.ndarray | None
    fd_mm: np.ndarray
    rms_mm: np.ndarray
    stop_band_hz: tuple[float, float] | None
    notes: list[str]


def backward_difference(x: np.ndarray, lag: int = 1) -> np.ndarray:
    difference = np.zeros_like(x)
    difference[lag:] = x[lag:] - x[:-lag]
    return difference


def framewise_displacement(differences: np.ndarray, radius_mm: float = 50, *, chord: bool = False) -> np.ndarray:
    """FD in mm from frames x 6 changes of translation (mm) and rotation (radians)."""
    angles = 2 * np.sin(differences[:, 3:] / 2) if chord else differences[:, 3:]
    return np.abs(differences[:, :3]).sum(axis=1) + radius_mm * np.abs(angles).sum(axis=1)


def rms_displacement(differences: np.ndarray, radius_mm: float) -> np.ndarray:
    """Jenkinson's RMS displacement within a sphere about the centre of rotation, for small angles."""
    squares = differences**2
    return np.sqrt(squares[:, :3].sum(axis=1) + 0.4 * radius_mm**2 * squares[:, 3:].sum(axis=1))


def radius_behind(fd_mm: np.ndarray, parameters: np.ndarray) -> float | None:
    """The radius at which the parameters give this FD, if there is one."""
    known = np.isfinite(fd_mm[1:])
    steps = np.abs(np.diff(parameters, axis=0))[known]
    arcs, angles = fd_mm[1:][known] - steps[:, :3].sum(axis=1), steps[:, 3:].sum(axis=1)
    if not angles.any():
        return None
    radius = float(arcs @ angles / (angles @ angles))
    return radius if radius > 1 and np.linalg.norm(arcs - radius * angles) < 0.02 * np.linalg.norm(arcs) else None


def fold(frequency_hz: float, tr_s: float) -> float:
    """The frequency at which one above Nyquist appears."""
    return abs(frequency_hz - math.floor(frequency_hz * tr_s + 0.5) / tr_s)


def fold_band(low_hz: float, high_hz: float, tr_s: float) -> tuple[float, float]:
    """All that a band covers once sampled. It turns at each multiple of Nyquist, so its edges alone do not tell."""
    turns = range(math.ceil(2 * low_hz * tr_s), math.floor(2 * high_hz * tr_s) + 1)[:2]
    images = [fold(low_hz, tr_s), fold(high_hz, tr_s), *(turn % 2 / (2 * tr_s) for turn in turns)]
    return min(images), max(images)


def is_plain(options: MotionOptions) -> bool:
    """Whether the options give Power's FD, as fMRIPrep lists it."""
    changes = (options.detrend, options.restart, options.zero_axes, options.fd_lag_s, options.fd_lowpass_hz)
    return (options.radius_mm, options.displacement, options.filter) == (50, "arc", "none") and not any(changes)


def changes_all_measures(options: MotionOptions) -> bool:
    """Whether the options speak of the head's motion itself, so that no supplied measure of it holds."""
    return options.filter != "none" or options.radius_mm != ADULT_RADIUS_MM or bool(options.zero_axes)


def measure_motion(motion: Motion, options: MotionOptions, tr_s: float, skip: int = 0) -> MeasuredMotion:
    """Motion from frame ``skip`` on, as if the run began there."""
    notes: list[str] = []
    radius_mm = float(options.radius_mm)  # see RunData.motion_options
    from_file = options.differences == "file" and not skip
    parameters = motion.parameters[skip:]
    differences = motion.differences if from_file else None
    if options.detrend:
        both = motion.detrended if from_file else None
        if both is None:
            both = np.hstack([parameters, backward_difference(parameters) if differences is None else differences])
            both = LeastSquares(legendre(len(both), 1)).residuals(both)
        parameters, differences = both[:, :6], both[:, 6:]
    if options.zero_axes:
        moving = ~np.isin(MOTION_AXES, options.zero_axes)
        parameters, differences = parameters * moving, None if differences is None else differences * moving

    for_fd, changes, band = parameters, differences, None
    if options.filter != "none" and motion.is_filtered:
        notes.append(Departure("The motion parameters were stored filtered, and were not filtered again."))
        changes = None
    elif options.filter != "none":
        for_fd, band = _filter_parameters(parameters, options, tr_s, notes)
        changes = None
        if options.filter_regressors:
            parameters, differences = for_fd, None
    lag = max(round(options.fd_lag_s / tr_s), 1)
    if options.fd_lag_s and abs(lag * tr_s / options.fd_lag_s - 1) > 0.25:
        notes.append(Departure(f"FD was measured over {lag * tr_s:g} s, the nearest that the TR allows."))
    if changes is None or lag > 1:
        changes = backward_difference(for_fd, lag)
    fd_mm = framewise_displacement(changes, radius_mm, chord=options.displacement == "chord")
    if options.fd_lowpass_hz >= 0.5 / tr_s:
        notes.append(Departure(f"FD was not low-passed: {options.fd_lowpass_hz:g} Hz is not below Nyquist."))
    elif options.fd_lowpass_hz:
        sections = iir.butterworth_sections(_FD_FILTER_ORDER, 0, options.fd_lowpass_hz, tr_s)
        fd_mm = _run_filter(fd_mm[:, None], sections, iir.default_padding(sections))[:, 0]

    per_radian = {"radians": 1.0, "degrees": 180 / math.pi, "mm": radius_mm}[options.rotation_unit]
    units = np.repeat([1.0, per_radian], 3)
    rms_mm = rms_displacement(backward_difference(for_fd), radius_mm * _RMS_RADIUS_MM / ADULT_RADIUS_MM)
    differences = None if differences is None else differences * units
    return MeasuredMotion(parameters * units, differences, fd_mm, rms_mm, band, notes)


def _filter_parameters(
    parameters: np.ndarray, options: MotionOptions, tr_s: float, notes: list[str]
) -> tuple[np.ndarray, tuple[float, float]]:
    nyquist = 0.5 / tr_s
    edges = [bpm / 60 for bpm in options.band_bpm]
    lowpass = options.filter.endswith("lowpass")
    low, high = (fold(edges[0], tr_s), nyquist) if lowpass else fold_band(edges[0], edges[1], tr_s)
    if edges[0 if lowpass else 1] > nyquist:
        notes.append(
            f"At TR {tr_s:g} s the motion filter's band lies over Nyquist; it folds to {low:.3f}-{high:.3f} Hz."
        )
        if not lowpass and sorted(fold(edge, tr_s) for edge in edges) != [low, high]:
            notes[-1] += " XCP-D folds the two edges alone, and so stops less."
    # A notch always passes 0 Hz, so it alone can take a band that folds down that far.
    needed = 0 if options.filter == "notch" else 1e-6
    if low < needed or not 1e-6 < high - low < nyquist - 1e-6:
        raise DataError(
            f"at TR {tr_s:g} s the motion filter's band folds to {low:.3f}-{high:.3f} Hz, where it cannot be filtered",
            'Set filter = "none" under [motion], pass --motion-filter-type none, or choose another band.',
        )
    if low < 0.09:
        notes.append(
            f"The motion filter reaches down to {low:.3f} Hz, where real head motion lies. "
            "At this TR consider --motion-filter-type none."
        )

    sections, pad_frames = _design(options, low, high, tr_s)
    pad, causal = options.filter_pad, options.filter_causal
    if pad == "constant":
        pad_frames = len(parameters) - 1
    axes = np.isin(MOTION_AXES, options.filter_axes or MOTION_AXES)
    result = parameters.copy()
    for _ in range(options.filter_passes):
        result[:, axes] = _run_filter(result[:, axes], sections, pad_frames, pad, causal=causal)
    return result, (low, high)


def _design(options: MotionOptions, low_hz: float, high_hz: float, tr_s: float) -> tuple[np.ndarray, int]:
    """Second-order sections, and the frames to pad with: MATLAB's 3 x order for its filters, else SciPy's."""
    if options.filter == "notch":
        centre, width = (low_hz + high_hz) * tr_s, 2 * (high_hz - low_hz) * tr_s  # as shares of Nyquist
        gain, cosine = 1 / (1 + math.tan(math.pi * width / 2)), math.cos(math.pi * centre)
        return np.array([[gain, -2 * gain * cosine, gain, 1, -2 * gain * cosine, 2 * gain - 1]]), 6
    if options.filter == "fir_lowpass":
        from scipy.signal import firwin

        return firwin(options.filter_order + 1, low_hz, fs=1 / tr_s), 3 * options.filter_order
    if high_hz >= 0.5 / tr_s - 1e-9:
        sections = iir.butterworth_sections(options.filter_order, 0, low_hz, tr_s)
    else:
        sections = iir.butterworth_sections(options.filter_order, low_hz, high_hz, tr_s, stop=True)
    return sections, iir.default_padding(sections)


def _run_filter(
    x: np.ndarray, design: np.ndarray, pad_frames: int, pad: Literal["odd", "constant"] = "odd", *, causal: bool = False
) -> np.ndarray:
    """``design`` is second-order sections, or the taps of a FIR filter."""
    if not causal and len(x) <= pad_frames:
        raise DataError(
            f"{len(x)} frames are too few for the motion filter, which needs over {pad_frames}",
            "Use a recipe that does not filter motion.",
        )
    if design.ndim == 2:
        return iir.forward(x, design) if causal else iir.forward_and_back(x, design, pad, pad_frames)
    from scipy import signal

    return signal.lfilter(design, 1, x, axis=0) if causal else signal.filtfilt(design, 1, x, 0, pad, padlen=pad_frames)

"""Simulated head motion and BOLD signal, and the confounds that fMRIPrep would measure from them."""

import numpy as np

from bidsapp.demo.head import CSF, GREY, WHITE, Head

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
#: Millimetres for a unit of each parameter, on a head of radius 50 mm.
_ARM_MM = np.array([1, 1, 1, 50, 50, 50])
_N_COMPCOR = 6


def _slow(rng: np.random.Generator, n_frames: int, n: int) -> np.ndarray:
    """Frames x n independent series of unit variance, a little smooth in time."""
    white = rng.standard_normal((n_frames + 2, n))
    series = 0.5 * white[:-2] + white[1:-1] + 0.5 * white[2:]
    return (series - series.mean(axis=0)) / series.std(axis=0)


def _displacement(motion: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])) @ _ARM_MM


def head_motion(rng: np.random.Generator, n_frames: int, restlessness: float) -> np.ndarray:
    """Frames x 6 parameters: a random walk with jerks. Both grow with ``restlessness``, from 0 to 1."""
    steps_mm = rng.standard_normal((n_frames, 6)) * (0.012 + 0.028 * restlessness)
    jerks = rng.choice(np.arange(8, n_frames), size=round(1 + 8 * restlessness), replace=False)
    steps_mm[jerks] += rng.standard_normal((len(jerks), 6)) * (0.12 + 0.2 * restlessness)
    return np.cumsum(steps_mm, axis=0) / _ARM_MM


def network_loadings(rng: np.random.Generator, head: Head, trait: float, is_patient: bool) -> np.ndarray:
    """Networks x parcels: a subject's own mix. ``trait`` (in SDs) makes the default network more coherent.

    A patient's limbic parcels also follow the salience network.
    """
    names = np.unique(head.networks)
    strength = np.where(names == "Default", 0.9 * np.exp(0.45 * trait), 0.9)
    loadings = strength[:, None] * (names[:, None] == head.networks)
    loadings[names == "SalVentAttn", head.networks == "Limbic"] = 0.8 * is_patient
    return loadings + rng.normal(0, 0.12, loadings.shape)


def bold_signal(rng: np.random.Generator, head: Head, loadings: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Frames x voxels, in scanner units."""
    n_frames, n_voxels = len(motion), len(head.tissue)
    parcels = _slow(rng, n_frames, len(loadings)) @ loadings + _slow(rng, n_frames, loadings.shape[1])
    percent = 0.9 * rng.standard_normal((n_frames, n_voxels), dtype=np.float32)
    percent[:, head.parcel >= 0] += 0.45 * parcels[:, head.parcel[head.parcel >= 0]]

    # The artefact: the whole brain darkens after a movement, and shifts of the head tilt the image's brightness.
    position = (head.position_mm - head.position_mm.mean(axis=0)) / 50
    darkening = np.convolve(_displacement(motion), [1, 0.7, 0.3])[:n_frames]
    shifts_mm = (motion - motion.mean(axis=0))[:, :3]
    courses = np.column_stack([-1.3 * darkening, 0.35 * shifts_mm, 0.12 * _slow(rng, n_frames, 1)])
    maps = np.vstack([1 + 0.1 * position[:, 1], position.T, np.where(head.tissue == CSF, 3, 1)])
    percent += courses @ maps
    baseline = np.select([head.tissue == GREY, head.tissue == WHITE], [1000, 780], 1250)
    return np.rint(baseline * (1 + percent / 100)).astype(np.int16)


def confounds(
    head: Head, bold: np.ndarray, motion: np.ndarray, tr_s: float
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, object]]]:
    """The columns of the confounds table, and its sidecar."""
    n_frames, data = len(bold), bold.astype(np.float32)
    masks = {"CSF": head.tissue == CSF, "WM": head.tissue == WHITE, "combined": head.tissue != GREY}
    signals = {
        "global_signal": data.mean(axis=1, dtype=float),
        "csf": data[:, masks["CSF"]].mean(axis=1, dtype=float),
        "white_matter": data[:, masks["WM"]].mean(axis=1, dtype=float),
        **dict(zip(MOTION, motion.T, strict=True)),
    }
    columns: dict[str, np.ndarray] = {}
    for name, values in signals.items():
        change = np.diff(values, prepend=np.nan)
        columns |= {name: values, f"{name}_derivative1": change}
        columns |= {f"{name}_power2": values**2, f"{name}_derivative1_power2": change**2}

    dvars = np.sqrt(np.mean(np.diff(data, axis=0) ** 2, axis=1, dtype=float))
    steps_mm = np.diff(motion, axis=0) * _ARM_MM
    columns["dvars"] = np.r_[np.nan, dvars]
    columns["std_dvars"] = columns["dvars"] / np.median(dvars)
    columns["framewise_displacement"] = np.r_[np.nan, _displacement(motion)[1:]]
    columns["rmsd"] = np.r_[np.nan, np.linalg.norm(steps_mm, axis=1)]
    for order in range(1, int(2 * n_frames * tr_s / 128) + 1):
        wave = np.cos(np.pi * order * (np.arange(n_frames) + 0.5) / n_frames)
        columns[f"cosine{order - 1:02d}"] = np.sqrt(2 / n_frames) * wave

    sidecar: dict[str, dict[str, object]] = {}
    for prefix, (name, mask) in zip("cwa", masks.items(), strict=True):
        centred = data[:, mask] - data[:, mask].mean(axis=0)
        variances, components = np.linalg.eigh((centred @ centred.T).astype(float))
        shares = variances[::-1] / variances.sum()
        for index in range(_N_COMPCOR):
            column = f"{prefix}_comp_cor_{index:02d}"
            columns[column] = components[:, -1 - index]
            sidecar[column] = {
                "Method": "aCompCor",
                "Mask": name,
                "Retained": True,
                "VarianceExplained": round(float(shares[index]), 6),
                "CumulativeVarianceExplained": round(float(shares[: index + 1].sum()), 6),
            }
    return columns, sidecar

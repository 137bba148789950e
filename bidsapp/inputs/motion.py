"""A run's head motion, in millimetres and radians whatever the layout."""

from pathlib import Path

import numpy as np

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.confounds import Confounds
from bidsapp.inputs.run import Motion, Run
from bidsapp.inputs.stored import MOTION_COLUMNS, MOTION_DIFFERENCES, Stored
from bidsapp.inputs.text.tables import read_numbers


def read_motion(run: Run, confounds: Confounds | None) -> Motion:
    """As the layout stores it, else from HCP's motion files, else from the run's confounds."""
    if run.motion:
        return _from_stored(run, run.motion)
    if "motion" in run.files:
        return _from_files(run)
    if confounds is None:
        raise MissingInputError(
            "The run has no motion parameters",
            run.remedies.get("motion")
            or "Download its Movement_Regressors.txt, or choose a recipe that needs none, such as gsr. "
            "For ciftify's output, put fMRIPrep's beside it, as fmriprep/.",
            run.bold.paths[0],
        )
    if absent := [name for name in MOTION_COLUMNS if name not in confounds.columns]:
        cause = f"The confounds table lacks the motion columns {', '.join(absent)}"
        raise DataError(cause, "Use the table as fMRIPrep wrote it.", confounds.path)
    parameters = np.column_stack([confounds.columns[name] for name in MOTION_COLUMNS])
    if not np.isfinite(parameters).all():
        row, column = np.argwhere(~np.isfinite(parameters))[0]
        cause = f"Column {MOTION_COLUMNS[column]} has n/a or no number in row {row + 1}"
        raise DataError(cause, "Motion is needed for every frame. Use the table as fMRIPrep wrote it.", confounds.path)
    rms_mm = np.append(0.0, confounds.columns["rmsd"][1:]) if "rmsd" in confounds.columns else None
    return Motion(parameters, rms_mm=rms_mm if rms_mm is not None and np.isfinite(rms_mm).all() else None)


def read_frame_values(
    path: Path, n_frames: int, widths: tuple[int, ...] | None = (1,), *, steps: bool = False
) -> np.ndarray:
    """A headerless file with a row for each frame and one of ``widths`` columns, such as HCP's ``_WM.txt``."""
    values = read_numbers(path)
    if steps and values.shape == (n_frames - 1, 1):  # MCFLIRT's file of steps has no row for the first frame.
        values = np.vstack([[0.0], values])
    remedy = "Use the file that was written with this image, unchanged."
    if len(values) != n_frames:
        raise DataError(f"The file has {len(values)} rows, but the image has {n_frames} frames", remedy, path)
    if widths and values.shape[1] not in widths:
        raise DataError(f"The file has {values.shape[1]} columns, not {' or '.join(map(str, widths))}", remedy, path)
    if not np.isfinite(values).all():
        raise DataError(f"Row {np.argwhere(~np.isfinite(values))[0, 0] + 1} has a missing value", remedy, path)
    return values


def _from_stored(run: Run, stored: Stored) -> Motion:
    columns = stored.read(run.n_frames)
    parameters = np.column_stack([columns[name] for name in MOTION_COLUMNS])
    if not np.isfinite(parameters).all():
        cause = f"Row {np.argwhere(~np.isfinite(parameters))[0, 0] + 1} has a missing value"
        raise DataError(cause, "Motion is needed for every frame. Use the file as it was written.", stored.paths[0])
    differences = None
    if set(MOTION_DIFFERENCES) <= set(columns):
        listed = np.column_stack([columns[name] for name in MOTION_DIFFERENCES])
        listed[0] = np.nan_to_num(listed[0])
        differences = listed if np.isfinite(listed).all() else None
    rms_mm = np.append(0.0, columns["rmsd"][1:]) if "rmsd" in columns else _rms(run)
    return Motion(parameters, differences, rms_mm=rms_mm, is_filtered=run.motion_is_filtered)


def _rms(run: Run) -> np.ndarray | None:
    path = _fetched(run, "rms")
    return np.append(0.0, read_frame_values(path, run.n_frames, steps=True)[1:, 0]) if path else None


def _from_files(run: Run) -> Motion:
    listed = _in_radians(read_frame_values(run.files["motion"], run.n_frames, (6, 12)))
    detrended = None
    if (path := _fetched(run, "motion_detrended")) is not None:
        detrended = _in_radians(read_frame_values(path, run.n_frames, (6, 12)))
    return Motion(
        listed[:, :6],
        differences=listed[:, 6:] if listed.shape[1] == 12 else None,
        detrended=detrended if detrended is not None and detrended.shape[1] == 12 else None,
        rms_mm=_rms(run),
    )


def _fetched(run: Run, role: str) -> Path | None:
    """Few recipes need these files, so one that was not fetched counts as absent."""
    path = run.files.get(role)
    return path if path is not None and path.exists() and path.stat().st_size else None


def _in_radians(values: np.ndarray) -> np.ndarray:
    is_rotation = np.arange(values.shape[1]) % 6 >= 3
    return np.where(is_rotation, np.deg2rad(values), values)

"""Head motion from the affines that realign a raw run, in MCFLIRT's parameters."""

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import damaged
from bidsapp.images.volumes import read_volume
from bidsapp.inputs.run import Bold, Motion
from bidsapp.spatial.transforms import fsl, itk

#: The radius of the ball over which FSL averages the squared displacement.
_RMS_RADIUS_MM = 80


def read_realignment(bold: Bold, n_frames: int) -> np.ndarray:
    """Frames x 4 x 4: from points of the reference to points of each frame."""
    assert bold.resampling
    path = bold.resampling.motion
    affines = itk.read_affines(path)
    if len(affines) != n_frames:
        cause = f"the raw run has {n_frames:,} frames, but {path.name} has {len(affines):,} affines"
        raise DataError(cause, "Give the raw dataset as fMRIPrep read it; nothing is trimmed to fit.", bold.paths[0])
    turns = affines[:, :3, :3]
    is_rigid = (np.abs(turns @ turns.mT - np.eye(3)).max(axis=(1, 2)) < 0.01) & (np.linalg.det(turns) > 0)
    if not is_rigid.all():
        raise damaged(path, f"the affine of frame {np.argmin(is_rigid) + 1} is no rigid motion")
    return affines


def realignment_motion(bold: Bold, n_frames: int) -> Motion:
    """MCFLIRT turns the head about the reference's centre of mass, and measures RMS motion about its grid's middle."""
    assert bold.resampling
    path = bold.resampling.motion_reference
    weights, grid = read_volume(path)
    weights = np.nan_to_num(weights.astype(float))
    weights -= weights.min()
    if not weights.any():
        raise damaged(path, "the reference image is blank")
    profiles = [weights.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    mass = [np.average(np.arange(len(profile)), weights=profile) for profile in profiles]
    centre, middle = fsl.voxels_to_fsl(path)(np.array([mass, (np.array(grid.shape) - 1) / 2]))

    to_fsl = fsl.world_to_fsl(path)
    moves = to_fsl.matrix @ np.linalg.inv(read_realignment(bold, n_frames)) @ to_fsl.inverse.matrix
    r = moves[:, :3, :3]
    angles = np.arctan2(
        [r[:, 1, 2], -r[:, 0, 2], r[:, 0, 1]], [r[:, 2, 2], np.hypot(r[:, 0, 0], r[:, 0, 1]), r[:, 0, 0]]
    )
    steps = (moves[1:] @ np.linalg.inv(moves[:-1]) - np.eye(4))[:, :3]
    squares = _RMS_RADIUS_MM**2 / 5 * (steps[..., :3] ** 2).sum(axis=(1, 2)) + ((steps @ [*middle, 1]) ** 2).sum(axis=1)
    return Motion(np.c_[r @ centre + moves[:, :3, 3] - centre, angles.T], rms_mm=np.r_[0, np.sqrt(squares)])

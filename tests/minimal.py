"""A small study as fMRIPrep's minimal level leaves it. The head is a formula, so every voxel's true value is known."""

import json

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

N_FRAMES, TR_S, READOUT_S = 60, 2.0, 0.03
SHAPE = (20, 21, 19)
SIGNALS = np.random.default_rng(0).normal(0, 1, (N_FRAMES, 4))
HZ_PER_MM, HZ = np.array([0.3, -0.4, 0.2]), 25.0
STEM = "sub-01_task-rest"


def rigid(degrees, shift_mm):
    return from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift_mm)


def centred(shape, voxel_mm):
    return from_matvec(np.diag(voxel_mm), -np.multiply(voxel_mm, np.subtract(shape, 1)) / 2)


GRID = rigid((6, 0, -4), (1, 2, 0)) @ centred(SHAPE, (-3, 3, 3.3))
T1W_GRID = centred((41, 41, 41), (2, 2, 2))
#: From points of the T1w, and of the field map, to those of the reference.
FROM_T1W, FROM_MAP = rigid((5, -3, 8), (2, 1, -2)), rigid((-9, 4, 2), (-5, 3, 4))


def points(affine, shape):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def head(t1w_mm, frame):
    """Brightest in the middle, and dark well inside the field of view."""
    level, *gradient = SIGNALS[frame]
    return np.exp(-((np.linalg.norm(t1w_mm, axis=-1) / 17) ** 2)) * (1000 + 5 * level + t1w_mm @ gradient)


def save(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header["pixdim"][4] = TR_S
    image.to_filename(path)
    return path


def save_itk(path, *affines):
    lines, flip = ["#Insight Transform File V1.0"], np.diag([-1, -1, 1, 1])
    for number, lps in enumerate(flip @ np.array(affines) @ flip):
        lines += [f"#Transform {number}", "Transform: AffineTransform_float_3_3"]
        lines += [f"Parameters: {' '.join(map(str, [*lps[:3, :3].ravel(), *lps[:3, 3]]))}", "FixedParameters: 0 0 0"]
    path.write_text("\n".join(lines) + "\n")


def moves(n_frames=N_FRAMES):
    steps = np.random.default_rng(1).normal(0, 0.02, (n_frames, 6))
    steps[n_frames // 2] = 2, -1, 1.5, 1.5, -1, 1
    return [rigid(each[:3], each[3:]) for each in steps.cumsum(axis=0)]


def add_anatomy(root):
    """White matter in the middle, with CSF to one side of it."""
    anat, where = root / "in/sub-01/anat", points(T1W_GRID, (41, 41, 41))
    brain, scanner = np.linalg.norm(where, axis=-1) < 19, points(GRID, SHAPE)
    labels = np.select([np.linalg.norm(where - (x, 0, 0), axis=-1) < 8 for x in (-8, 8)], [2, 3], brain)
    for name, values in (("dseg", labels), ("desc-brain_mask", brain), ("desc-preproc_T1w", 100 * labels)):
        save(anat / f"sub-01_{name}.nii.gz", values, T1W_GRID)
    save(root / "halves_dseg.nii.gz", (1 + (scanner[..., 1] > 0)) * (np.linalg.norm(scanner, axis=-1) < 12), GRID)


def add_field_map(root):
    """Cubic B-splines reproduce a linear field, so its values at the knots are its coefficients."""
    stem = root / "in/sub-01/fmap/sub-01_fmapid-auto00000"
    for desc, share, step_mm in (("coeff0", 0.7, 20), ("coeff1", 0.3, 10), ("preproc", 1, 4)):
        shape = (140 // step_mm + 3,) * 3
        affine = centred(shape, (step_mm, -step_mm, step_mm))
        hz = HZ + points(FROM_MAP @ affine, shape) @ HZ_PER_MM
        save(stem.with_name(f"{stem.name}_desc-{desc}_fieldmap.nii.gz"), share * hz, affine)


def add_run(root, stem=STEM, direction="", from_t1w=FROM_T1W, brighter=(), **metadata):
    """The raw run in ``root/raw`` and its transforms in ``root/in``. With a ``direction`` the field distorts it."""
    func, per_hz = root / "in/sub-01/func", np.zeros(3)
    reference = points(np.linalg.inv(from_t1w) @ GRID, SHAPE)
    for name in ("desc-hmc_boldref", "desc-coreg_boldref"):
        save(func / f"{stem}_{name}.nii.gz", head(reference, 0), GRID)
    save(func / f"{stem}_desc-brain_mask.nii.gz", np.linalg.norm(reference, axis=-1) < 19, GRID)
    save_itk(func / f"{stem}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt", *moves())
    save_itk(func / f"{stem}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt", from_t1w)
    if direction:
        save_itk(func / f"{stem}_from-boldref_to-auto00000_mode-image_xfm.txt", FROM_MAP)
        per_hz["ijk".index(direction[0])] = -READOUT_S if "-" in direction else READOUT_S
        metadata = {"PhaseEncodingDirection": direction, "TotalReadoutTime": READOUT_S, **metadata}
    frames = []
    for frame, move in enumerate(moves()):
        to_voxels = np.linalg.inv(GRID) @ move + from_matvec(np.outer(per_hz, HZ_PER_MM), per_hz * HZ)
        to_voxels[3, 3] = 1
        frames.append(head(points(np.linalg.inv(to_voxels @ from_t1w), SHAPE), frame))
    gains = np.r_[brighter, np.ones(N_FRAMES - len(brighter))]
    raw = save(root / f"raw/sub-01/func/{stem}_bold.nii", np.stack(frames, -1) * gains, GRID)
    raw.with_suffix(".json").write_text(json.dumps(metadata))
    (root / "raw/bold.json").write_text(json.dumps({"RepetitionTime": TR_S}))
    return raw


def truth(ijk, from_t1w=FROM_T1W):
    """Frames x voxels of the reference."""
    where = apply_affine(np.linalg.inv(from_t1w) @ GRID, ijk)
    return np.array([head(where, frame) for frame in range(N_FRAMES)])

"""A run of ABCD's size from fMRIPrep's minimal level, with a field map and a full-size warp to the default atlas."""

import json
import shutil

import nibabel as nib
import numpy as np

from tests import minimal
from tests.benchmarks import data
from tests.benchmarks.participant import baseline, boldwash, row

SHAPE, N_FRAMES, VOXEL_MM = (90, 90, 60), 383, 2.4


def _depth(affine, shape):
    """1 on the surface of a brain of 130,000 of the run's voxels."""
    axes = np.indices(shape, np.float32, sparse=True)
    parts = zip(axes, affine.diagonal(), affine[:3, 3], (72, 88, 68), (0, -17, 8), strict=False)
    return np.sqrt(sum(((axis * step + start - middle) / radius) ** 2 for axis, step, start, radius, middle in parts))


def _write_warp(path):
    import h5py

    shape, rng = (192, 229, 193), np.random.default_rng(4)
    field = [*shape, 96, 132, -78, 1, 1, 1, -1, 0, 0, 0, -1, 0, 0, 0, 1]
    parts = [
        ("DisplacementFieldTransform", rng.random(3 * np.prod(shape), np.float32) - 0.5, field),
        ("AffineTransform", np.r_[np.eye(3).ravel(), 0, 0, 0], np.zeros(3)),
    ]
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [b"CompositeTransform_float_3_3"]
        for number, (kind, values, fixed) in enumerate(parts, 1):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"], group["TransformFixedParameters"] = [f"{kind}_float_3_3".encode()], np.double(fixed)
            group.create_dataset("TransformParameters", data=values, compression=1, chunks=(min(len(values), 2**20),))


def write(root):
    from isal import igzip

    shift = minimal.rigid((0, 0, 0), (0, -17, 8))
    grid, t1w = shift @ minimal.centred(SHAPE, (-VOXEL_MM, VOXEL_MM, VOXEL_MM)), (208, 256, 256)
    depth, func, anat = _depth(grid, SHAPE), root / "in/sub-01/func" / minimal.STEM, root / "in/sub-01/anat/sub-01"
    level = np.where(depth < 1.1, 1000, 40)
    for name, values in (("desc-hmc_boldref", level), ("desc-coreg_boldref", level), ("desc-brain_mask", depth < 1)):
        minimal.save(func.with_name(f"{func.name}_{name}.nii.gz"), values, grid)
    moves = [minimal.rigid(np.degrees(each[3:]), each[:3]) for each in data.motion(N_FRAMES)]
    for name, affines in (("orig_to-boldref", moves), ("boldref_to-T1w", [np.eye(4)])):
        desc = "hmc" if "orig" in name else "coreg"
        minimal.save_itk(func.with_name(f"{func.name}_from-{name}_mode-image_desc-{desc}_xfm.txt"), *affines)
    minimal.save_itk(func.with_name(f"{func.name}_from-boldref_to-auto00000_mode-image_xfm.txt"), minimal.FROM_MAP)
    minimal.add_field_map(root)
    fine = shift @ minimal.centred(t1w, (1, 1, 1))
    labels = np.array([3, 2, 1, 0], np.uint8)[np.digitize(_depth(fine, t1w), (0.25, 0.75, 1))]
    anat.parent.mkdir()
    for name, values in (("dseg", labels), ("desc-preproc_T1w", labels * np.float32(100))):
        nib.Nifti1Image(values, fine).to_filename(f"{anat}_{name}.nii.gz")
    _write_warp(f"{anat}_from-MNI152NLin2009cAsym_to-T1w_mode-image_xfm.h5")

    raw = root / f"raw/sub-01/func/{minimal.STEM}_bold.nii.gz"
    raw.parent.mkdir(parents=True)
    metadata = {"RepetitionTime": 0.8, "PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.045}
    (root / "raw/task-rest_bold.json").write_text(json.dumps(metadata))
    header, rng = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.int16), grid).header, np.random.default_rng(2)
    header.set_data_shape((*SHAPE, N_FRAMES))
    header.set_zooms((*[VOXEL_MM] * 3, 0.8))
    header.set_data_offset(352)
    with igzip.open(raw, "wb", compresslevel=1) as file:
        file.write(header.binaryblock + bytes(4))
        for _ in range(N_FRAMES):
            file.write((level.T + rng.integers(0, 70, SHAPE[::-1])).astype(np.int16).tobytes())
    return raw


def measure(folder):
    root = folder / "minimal"
    raw = write(root)
    ours = boldwash(root / "in", "--raw-dir", root / "raw", "--nprocs", "2")
    yield row("minimal level to parcels, scrubgsr", ours, "reading alone", baseline("read", raw).seconds)
    shutil.rmtree(root)

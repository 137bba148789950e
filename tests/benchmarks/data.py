"""Full-size inputs for timing. The values are noise on a few shared sources, so they compress as badly as real ones."""

import json
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.series import Budget, Series
from bidsapp.images.writing import write_labels, write_series

MNI6 = Grid((91, 109, 91), np.array([[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1.0]]))
MNI2009 = Grid((97, 115, 97), np.array([[2, 0, 0, -96.5], [0, 2, 0, -132.5], [0, 0, 2, -78.5], [0, 0, 0, 1]]))
HCP_FRAMES = {
    **{"rfMRI_REST1": 1200, "rfMRI_REST2": 1200, "tfMRI_EMOTION": 176, "tfMRI_GAMBLING": 253},
    **{"tfMRI_LANGUAGE": 316, "tfMRI_MOTOR": 284, "tfMRI_RELATIONAL": 232, "tfMRI_SOCIAL": 274, "tfMRI_WM": 405},
}
CIFTI_NAME = "space-fsLR_den-91k_bold"
N_SOURCES = 12


def sources(n_frames):
    walk = np.random.default_rng(1).standard_normal((n_frames + 9, N_SOURCES))
    return (10 * np.lib.stride_tricks.sliding_window_view(walk, 10, axis=0).sum(axis=2)).astype(np.float32)


def depth(grid):
    """0 in the middle of an ellipsoid of about 230,000 voxels, and 1 on its surface."""
    middle, radii = np.array(grid.shape) / 2, (35, 44, 36)
    return np.sqrt(sum(((axis - m) / r) ** 2 for axis, m, r in zip(np.indices(grid.shape), middle, radii, strict=True)))


def grayordinates():
    """As many vertices and voxels as the standard 91,282."""
    sides = {"CORTEX_LEFT": 29696, "CORTEX_RIGHT": 29716}
    cortex = [Vertices(side, 32492, np.linspace(0, 32491, count).astype(int)) for side, count in sides.items()]
    deepest = np.sort(np.argsort(depth(MNI6), axis=None, kind="stable")[:31870])
    voxels = Voxels("BRAIN_STEM", np.column_stack(np.unravel_index(deepest, MNI6.shape)))
    return Locations("cifti", (*cortex, voxels), MNI6)


class Simulated(Series):
    def __init__(self, locations, n_frames):
        self.locations, self.n_frames, self._sources = locations, n_frames, sources(n_frames)

    def read(self, columns):
        rng, width = np.random.default_rng(columns.start), columns.stop - columns.start
        noise = rng.random((width, self.n_frames), np.float32) * 70 + 1000
        return (noise + rng.standard_normal((width, N_SOURCES), np.float32) @ self._sources.T).T


def write_cifti(path, n_frames, tr_s):
    with path.open("wb") as file:
        write_series(file, Simulated(grayordinates(), n_frames), tr_s, Budget())


def write_volume(path, grid, seen, n_frames, tr_s, noise=70):
    rng, voxels = np.random.default_rng(2), np.flatnonzero(seen.T)
    level = np.where(depth(grid).T.ravel()[voxels] < 1, 1000, 60).astype(np.float32)
    loadings = rng.standard_normal((N_SOURCES, len(voxels)), np.float32)
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), grid.affine).header
    header.set_data_shape((*grid.shape, n_frames))
    header.set_zooms((2, 2, 2, tr_s))
    header.set_xyzt_units("mm", "sec")
    header.set_data_offset(352)
    frame = np.zeros(seen.size, np.float32)
    with igzip.open(path, "wb", compresslevel=1) as file:
        file.write(header.binaryblock + bytes(4))
        for now in sources(n_frames):
            frame[voxels] = level + now @ loadings + noise * rng.random(len(voxels), np.float32)
            file.write(frame.data)


def motion(n_frames):
    """Millimetres and radians, with a jerk in one frame of twenty."""
    rng = np.random.default_rng(3)
    steps = rng.normal(0, 0.01, (n_frames, 6)) * np.where(rng.random((n_frames, 1)) < 0.05, 15, 1)
    return steps.cumsum(axis=0) / [1, 1, 1, 50, 50, 50]


def confounds(n_frames, tr_s):
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + ["global_signal", "csf", "white_matter"]
    plain = pd.DataFrame(np.c_[motion(n_frames), 1000 + sources(n_frames)[:, :3]], columns=names)
    both = plain.join(plain.diff(), rsuffix="_derivative1")
    table = both.join(both**2, rsuffix="_power2")
    fd = (plain.diff().abs().iloc[:, :6] * [1, 1, 1, 50, 50, 50]).sum(axis=1, skipna=False)
    measures = {"framewise_displacement": fd, "rmsd": fd / 2, "std_dvars": 1 + fd / 2, "dvars": 25 + 12 * fd}
    time = (np.arange(n_frames) + 0.5) / n_frames
    cosines = {f"cosine{k:02d}": np.cos(np.pi * (k + 1) * time) for k in range(int(n_frames * tr_s / 64))}
    return pd.concat([table, pd.DataFrame({**measures, **cosines})], axis=1)


def _fmriprep(root, name, n_frames, tr_s):
    """Everything but the image. Returns the image's path without its extension."""
    func = root / "sub-01" / "func"
    func.mkdir(parents=True, exist_ok=True)
    made_by = {"Name": "Timing data", "DatasetType": "derivative", "GeneratedBy": [{"Name": "fMRIPrep"}]}
    (root / "dataset_description.json").write_text(json.dumps(made_by))
    table = func / "sub-01_task-rest_run-1_desc-confounds_timeseries.tsv"
    confounds(n_frames, tr_s).to_csv(table, sep="\t", index=False, na_rep="n/a")
    stem = func / f"sub-01_task-rest_run-1_{name}"
    stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": tr_s}))
    return stem


def cifti(root, n_frames=1200):
    write_cifti(_fmriprep(root, CIFTI_NAME, n_frames, 0.72).with_suffix(".dtseries.nii"), n_frames, 0.72)
    locations = grayordinates()
    keys = 1 + np.arange(len(locations)) * 379 // len(locations)
    with (root / "slabs.dlabel.nii").open("wb") as file:
        write_labels(file, keys, {key: f"slab{key}" for key in range(1, 380)}, locations)


def nifti(root):
    space, inside = "space-MNI152NLin2009cAsym_res-2", depth(MNI2009)
    stem = _fmriprep(root, f"{space}_desc-preproc_bold", 300, 2.0)
    write_volume(stem.with_suffix(".nii.gz"), MNI2009, inside < 1.5, 300, 2.0)
    mask = nib.Nifti1Image((inside < 1).astype(np.uint8), MNI2009.affine)
    mask.to_filename(stem.with_name(f"sub-01_task-rest_run-1_{space}_desc-brain_mask.nii.gz"))
    cubes = np.ravel_multi_index(np.indices(MNI2009.shape) // 10, (10, 12, 10)) + 1
    keys = np.unique(cubes * (inside < 1), return_inverse=True)[1].reshape(MNI2009.shape)
    nib.Nifti1Image(keys.astype(np.int16), MNI2009.affine).to_filename(root / "cubes_dseg.nii.gz")


def hcp(root):
    """Runs of one length are hard links to the same files. The 0.7 mm segmentations are as fine as real ones."""
    mni, inside = root / "100001" / "MNINonLinear", depth(MNI6)
    (mni / "ROIs").mkdir(parents=True, exist_ok=True)
    tissues = np.array([4, 2, 1010, 0], np.int16)[np.digitize(inside, [0.22, 0.68, 1])]
    nib.Nifti1Image(tissues, MNI6.affine).to_filename(mni / "ROIs" / "wmparc.2.nii.gz")
    fine = tissues[np.ix_(*((np.arange(n) * 0.35).round().astype(int) for n in (259, 310, 259)))]
    for name in ("aparc+aseg", "wmparc"):
        nib.Nifti1Image(fine, MNI6.affine * [0.35, 0.35, 0.35, 1]).to_filename(mni / f"{name}.nii.gz")
    made = {}
    for task, n_frames in HCP_FRAMES.items():
        for run in (f"{task}_LR", f"{task}_RL"):
            folder = mni / "Results" / run
            folder.mkdir(parents=True, exist_ok=True)
            images = folder / f"{run}.nii.gz", folder / f"{run}_Atlas.dtseries.nii"
            if n_frames in made:
                for image, first in zip(images, made[n_frames], strict=True):
                    os.link(first, image)
            else:
                write_volume(images[0], MNI6, inside < 1, n_frames, 0.72)
                write_cifti(images[1], n_frames, 0.72)
                made[n_frames] = images
            nib.Nifti1Image((inside < 1).astype(np.uint8), MNI6.affine).to_filename(folder / "brainmask_fs.2.nii.gz")
            degrees = motion(n_frames) * [1, 1, 1, *[180 / np.pi] * 3]
            change = np.diff(degrees, axis=0, prepend=degrees[:1])
            np.savetxt(folder / "Movement_Regressors.txt", np.c_[degrees, change], "%10.6f")


def more_runs(one: Path, root: Path, n_runs: int, n_other_folders: int = 0):
    """A dataset whose runs are hard links to the run in ``one``."""
    (root / "sub-01" / "func").mkdir(parents=True)
    os.link(one / "dataset_description.json", root / "dataset_description.json")
    for path in (one / "sub-01" / "func").iterdir():
        for run in range(1, n_runs + 1):
            os.link(path, root / "sub-01" / "func" / path.name.replace("run-1", f"run-{run}"))
    for number in range(n_other_folders):
        (root / f"sub-x{number:05d}" / "func").mkdir(parents=True)
        (root / f"sub-x{number:05d}.html").touch()

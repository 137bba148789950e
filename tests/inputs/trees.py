"""Folders to find runs in: of empty files, or of small real images."""

import json

import nibabel as nib
import numpy as np

from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Selection, Unusable

MNI = "space-MNI152NLin2009cAsym"
CIFTI = "space-fsLR_den-91k_bold.dtseries.nii"
CONFOUNDS = "desc-confounds_timeseries.tsv"


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def volume_names(space=MNI):
    return [f"{space}_desc-preproc_bold.nii.gz".lstrip("_"), f"{space}_desc-brain_mask.nii.gz".lstrip("_")]


def func(root, run, *endings):
    """Empty files of a run such as ``sub-01_task-rest``; by default a volume, its mask and the confounds."""
    folder = "/".join([*(part for part in run.split("_") if part[:4] in ("sub-", "ses-")), "func"])
    touch(root, *(f"{folder}/{run}_{ending}" for ending in endings or (*volume_names(), CONFOUNDS)))
    return root / folder


def hcp_run(root, subject, run, *endings, motion=True):
    folder = f"{subject}/MNINonLinear/Results/{run}"
    touch(root, *(f"{folder}/{run}{ending}" for ending in endings or (".nii.gz", "_Atlas.dtseries.nii")))
    if motion:
        touch(root, f"{folder}/Movement_Regressors.txt")
    return root / folder


def save_volume(path, tr=2.0, unit="sec", shape=(4, 5, 6, 10), voxel_mm=2.0):
    image = nib.Nifti1Image(np.ones(shape, np.float32), np.diag([voxel_mm] * 3 + [1]))
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = tr
    nib.save(image, path)


def real_run(root, run="sub-01_task-rest", sidecar=None, **header):
    folder = func(root, run)
    bold, mask = (folder / f"{run}_{name}" for name in volume_names())
    save_volume(bold, **header)
    save_volume(mask, shape=(4, 5, 6))
    if sidecar is not None:
        (folder / bold.name.replace(".nii.gz", ".json")).write_text(json.dumps(sidecar))
    return bold


def found(root, read_headers=False, **selection):
    dataset = open_dataset(root, Selection(**selection))
    return [run for subject in dataset.subjects() for run in dataset.runs(subject, read_headers=read_headers)]


def names(root, **selection):
    """The runs' names after the subject, with ! before those that are refused."""
    return [
        "!" * isinstance(run, Unusable) + "_".join(f"{k}-{v}" for k, v in run.entities.items() if k != "sub")
        for run in found(root, **selection)
    ]

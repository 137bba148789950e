"""The synthetic subject, loaded with nibabel for independent computations, and copied for tests that change it."""

import shutil
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

CASES = Path(__file__).parent / "data" / "cases"
ANATOMY = CASES / "hcp" / "900001" / "MNINonLinear"
REST = ANATOMY / "Results" / "rfMRI_REST1_LR"
DLABEL, DSEG = CASES / "toy.dlabel.nii", CASES / "toy_dseg.nii.gz"
STEM = "sub-900001_task-rest_dir-LR"
TR = 0.72


@cache
def voxels(path):
    return nib.load(path).get_fdata()


def grayordinates():
    return voxels(REST / "rfMRI_REST1_LR_Atlas.dtseries.nii")


def volume():
    return voxels(REST / "rfMRI_REST1_LR.nii.gz")


def labelled(segmentation, *labels):
    return np.isin(voxels(ANATOMY / f"{segmentation}.nii.gz"), np.r_[labels])


def parcel_means(series, labels=None):
    labels = voxels(DLABEL)[0] if labels is None else labels
    return np.column_stack([series[:, labels == key].mean(axis=1) for key in np.unique(labels) if key])


def residuals(y, *columns, rows=slice(None)):
    """``y`` less its fit, on ``rows``, of a constant and the columns."""
    x = np.column_stack(columns)
    x = np.column_stack([np.ones(len(y)), (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)])
    return y - x @ np.linalg.lstsq(x[rows], y[rows], rcond=1e-11)[0]


def difference(x):
    return np.diff(x, axis=0, prepend=x[:1])


def copy_fmriprep(folder, subjects=("900001",), runs=(None,)):
    """Copies of the fMRIPrep run. Returns the folder."""
    source = CASES / "fmriprep"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source / "dataset_description.json", folder / "dataset_description.json")
    for subject in subjects:
        func = folder / f"sub-{subject}" / "func"
        func.mkdir(parents=True)
        for run in runs:
            stem = STEM.replace("900001", subject) + (f"_run-{run}" if run else "")
            for path in (source / "sub-900001" / "func").iterdir():
                shutil.copyfile(path, func / path.name.replace(STEM, stem))
    return folder


def preprocess_again(path):
    """Replace a CIFTI image by one of the same size, with other values."""
    image = nib.load(path, mmap=False)
    values = (image.get_fdata() * 1.5).astype(np.float32)
    nib.Cifti2Image(values, image.header, image.nifti_header).to_filename(path)


def copy_hcp(folder, runs=("rfMRI_REST1_LR",)):
    """A copy of the HCP subject with some of its runs. Returns its MNINonLinear folder."""
    target = folder / "900001" / "MNINonLinear"
    shutil.copytree(
        ANATOMY, target, ignore=lambda _, names: [n for n in names if "fMRI" in n and "." not in n and n not in runs]
    )
    return target

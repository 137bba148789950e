"""CompCor from the image of a very long run. Memory goes with the frames, so a small volume shows it."""

import shutil

import nibabel as nib
import numpy as np

from bidsapp.images.geometry import Grid
from tests.benchmarks import data
from tests.benchmarks.participant import boldwash, row

GRID = Grid((18, 18, 18), data.MNI6.affine)
RECIPE = """
[[step]]
do = "regress"
regressors = ["compcor(wm, {count})", "compcor(csf, {count})"]
"""


def write_run(root, n_frames, noise=400):
    """In HCP's layout, so that aCompCor is computed too. The sources hold just under half of the variance."""
    mni, inside = root / "100001" / "MNINonLinear", data.depth(GRID)
    folder = mni / "Results" / "rfMRI_REST1_LR"
    folder.mkdir(parents=True)
    tissues = np.array([4, 2, 1010], np.int16)[np.digitize(inside, [0.13, 0.26])]
    nib.Nifti1Image(tissues, GRID.affine).to_filename(mni / "aparc+aseg.nii.gz")
    nib.Nifti1Image(tissues, GRID.affine).to_filename(root / "tissues_dseg.nii.gz")
    data.write_volume(folder / "rfMRI_REST1_LR.nii.gz", GRID, inside < 1, n_frames, 0.72, noise)
    np.savetxt(folder / "Movement_Regressors.txt", np.tile(data.motion(n_frames), 2), "%10.6f")
    for name, count in (("five", "5"), ("half", "50%")):
        (root / f"{name}.toml").write_text(RECIPE.format(count=count))


def measure(folder):
    costs = []
    for n_frames in (1200, 12_000):
        root = folder / "compcor"
        write_run(root, n_frames)
        flags = ("--recipe", root / "five.toml", root / "half.toml", "--atlas", root / "tissues_dseg.nii.gz")
        costs.append(boldwash(root, *flags, "--mem-mb", "600", times=1))
        shutil.rmtree(root)
    short, long = costs
    job = "CompCor from the image, 5 and 50%, 12,000 frames, --mem-mb 600"
    yield row(job, long, f"1,200 ({short.peak_mb:.0f} MB)", short.seconds)

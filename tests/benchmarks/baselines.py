"""What boldwash is compared with. Each is a program of its own: python baselines.py NAME ARGUMENTS.

The cleaning is the job of the 36P recipe: censor FD over 0.3 mm, detrend, band-pass, regress 36 parameters.
"""

import subprocess
import sys
from pathlib import Path


def read(*paths):
    """Only read the bytes, and inflate them if need be."""
    from isal import igzip

    for path in map(Path, paths):
        with igzip.open(path) if path.suffix == ".gz" else path.open("rb", buffering=0) as file:
            space = bytearray(4 * 2**20)
            while file.readinto(space):
                continue


def _cleaning(bold):
    """The frames and confounds of a run, and nilearn's settings."""
    import json

    import pandas as pd

    bold = Path(bold)
    table = pd.read_csv(next(bold.parent.glob("*confounds_timeseries.tsv")), sep="\t").fillna(0)
    tr_s = json.loads(next(bold.parent.glob("*_bold.json")).read_text())["RepetitionTime"]
    columns = table.filter(regex="^(trans|rot|global_signal|csf|white_matter)")
    assert columns.shape[1] == 36
    given = {
        "confounds": columns.to_numpy(),
        "sample_mask": table.index[table.framewise_displacement <= 0.3].to_numpy(),
    }
    return given, {"t_r": tr_s, "high_pass": 0.01, "low_pass": 0.08, "detrend": True, "standardize": None}


def _clean_cifti(path, bold):
    import nibabel
    from nilearn.signal import clean

    given, settings = _cleaning(bold)
    return clean(nibabel.load(path).get_fdata(dtype="float32"), **given, **settings)


def nilearn_cifti(bold, atlas):
    import nibabel
    import pandas as pd

    pd.DataFrame(_clean_cifti(bold, bold).T).groupby(nibabel.load(atlas).get_fdata()[0]).mean()


def workbench(bold, atlas, ptseries):
    """Parcellate first, then clean the parcels."""
    subprocess.run(["wb_command", "-cifti-parcellate", bold, atlas, "COLUMN", ptseries], check=True)
    _clean_cifti(ptseries, bold)


def nilearn_nifti(bold, atlas):
    from nilearn.maskers import NiftiLabelsMasker

    given, settings = _cleaning(bold)
    mask = next(Path(bold).parent.glob("*brain_mask.nii.gz"))
    NiftiLabelsMasker(atlas, mask_img=mask, **settings).fit_transform(bold, **given)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

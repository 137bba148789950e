"""GIFTI runs through the command line: parcels from the volume beside them, and native annotations."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.meshes import save_surface
from tests.spatial.atlas_helpers import save_annot
from tests.subject import DSEG, STEM, TR, copy_fmriprep
from tests.toy_outputs import BALLS, image, kept_frames, label_means, one, table

KEYS = np.arange(162) % 4
SERIES = "*stat-mean*timeseries.tsv"


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The fMRIPrep run with noise on a native mesh, and the subject's annotation of that."""
    root, rng = copy_fmriprep(tmp_path_factory.mktemp("native") / "in"), np.random.default_rng(0)
    n_frames = nib.load(one(root, "*preproc_bold.nii.gz")).shape[3]
    (root / "sourcedata/freesurfer/sub-900001").mkdir(parents=True)
    for side, mesh in BALLS.items():
        frames = [nib.gifti.GiftiDataArray(np.float32(x), "time series") for x in rng.normal(900, 9, (n_frames, 162))]
        stem = root / f"sub-900001/func/{STEM}_hemi-{side}_space-fsnative_bold"
        nib.GiftiImage(darrays=frames).to_filename(f"{stem}.func.gii")
        stem.with_suffix(".json").write_text(json.dumps({"RepetitionTime": TR}))
        save_surface(root / f"sub-900001/anat/sub-900001_hemi-{side}_midthickness.surf.gii", mesh)
        annot = root / f"sourcedata/freesurfer/sub-900001/label/{side.lower()}h.aparc.annot"
        save_annot(annot, KEYS, ["unknown", "a", "b", "c"])
    return root


@pytest.fixture
def run(boldwash, source, tmp_path):
    def run(file_format, atlas, *flags):
        out = tmp_path / file_format
        status, printed = boldwash(source, out, "participant", "--file-format", file_format, "--atlas", atlas, *flags)
        assert status == 0, printed
        return out

    return run


def test_one_matrix_holds_the_subjects_cortex_and_the_volumes_parcels(run, source):
    out = run("gifti", f"Desikan68+{DSEG}", "--recipe", "none")
    sides = [np.array(nib.load(one(source, f"*hemi-{side}*.func.gii")).agg_data(), float).T for side in "LR"]
    volume = np.moveaxis(image(source, "*preproc_bold.nii.gz"), 3, 0)
    means = [*(label_means(x, KEYS) for x in sides), label_means(volume, nib.load(DSEG).get_fdata())]
    expected = np.hstack(means)[-len(kept_frames(out)) :]
    assert one(out, SERIES).read_text().split()[:7] == ["L_a", "L_b", "L_c", "R_a", "R_b", "R_c", "octant1"]
    np.testing.assert_allclose(table(out, SERIES), expected, rtol=1e-6)
    np.testing.assert_allclose(table(out, "*relmat.tsv"), np.corrcoef(expected.T), atol=1e-5)


def test_the_volumes_parcels_are_cleaned_and_mapped_as_if_it_were_the_input(run):
    flags = ("--recipe", "36P", "--maps", "alff", "falff", "reho", "tsnr")
    joined, alone = run("gifti", f"Desikan68+{DSEG}", *flags), run("nifti", DSEG, *flags)
    np.testing.assert_allclose(table(joined, SERIES)[:, 6:], table(alone, SERIES), atol=1e-4)
    for stat in flags[3:]:
        means = table(joined, f"*stat-{stat}_*boldmap.tsv")
        np.testing.assert_allclose(means[6:], table(alone, f"*stat-{stat}_*boldmap.tsv"), rtol=1e-5)
        left = nib.load(one(joined, f"*hemi-L*stat-{stat}_*.func.gii")).agg_data()
        np.testing.assert_allclose(means[:3], label_means(left, KEYS), rtol=1e-5)

import json

import nibabel as nib
import numpy as np
import pytest

from bidsapp.exports.micapipe import parcellation_name
from bidsapp.images.geometry import Grid, Locations
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.parcels import Target, parcels_on
from tests.exports.running import matrix, participant
from tests.written import error_in_sds, table

#: The toy atlas's columns for thalamus, caudate, putamen, pallidum, hippocampus, amygdala and accumbens.
SUBCORTEX = [29, 17, 27, 25, 23, 14, 12, 30, 18, 28, 26, 24, 15, 13]


@pytest.fixture(scope="module")
def func(cases, tmp_path_factory):
    output = tmp_path_factory.mktemp("micapipe")
    flags = "--atlas", cases / "toy.dlabel.nii", "--export", "micapipe", "--task-id", "rest", "--smoothing", "0"
    assert participant(cases / "hcp", output, *flags, "--atlas-cache", output / "none") == 0
    return output / "sourcedata" / "micapipe" / "micapipe" / "task-rest_dir-LR_run-1" / "sub-900001" / "func"


def surface(func, ending):
    return np.loadtxt(func / "surfaces" / f"sub-900001_rsfmri_{ending}.txt")


def volumetric(func, ending):
    return np.loadtxt(func / "volumetric" / f"sub-900001_space-rsfmri_{ending}")


def test_series_and_connectome_are_in_micapipes_order(func, cases):
    expected = matrix(cases / "expected" / "micapipe" / "parcels_rfMRI_REST1_LR.tsv")[:, [*SUBCORTEX, *range(12)]]
    series, fc = (surface(func, f"space-conte69-32k_atlas-toy_desc-{what}") for what in ("timeseries", "FC"))
    known = np.r_[0:14, 49:61]
    assert (series.shape, fc.shape) == ((295, 61), (61, 61))
    assert error_in_sds(series[:, known], expected) < 1e-3
    np.testing.assert_allclose(fc[np.ix_(known, known)], np.triu(np.corrcoef(expected.T)), atol=1e-4)
    # CIFTI has no medial wall, which therefore counts as a lost label.
    assert not (series[:, 48].any() or fc[48].any() or fc[:, 48].any())
    described = json.loads(next(func.glob("surfaces/*FC.json")).read_text())
    assert any("--fetch-atlases SUIT34" in note for note in described["Notes"])
    assert described["Columns"][48] == "medial_wall"
    assert described["ColumnsOfZeros"] == np.array(described["Columns"])[~series.any(axis=0)].tolist()


def test_vertex_series_and_tsnr(func, cases):
    run = cases / "hcp" / "900001" / "MNINonLinear" / "Results" / "rfMRI_REST1_LR"
    image = nib.load(run / "rfMRI_REST1_LR_Atlas.dtseries.nii")
    vertices = image.header.get_axis(1).vertex[:300] + np.repeat([0, 162], 150)
    raw, tsnr = image.get_fdata()[5:, :300], np.zeros(324)
    tsnr[vertices] = raw.mean(axis=0) / raw.std(axis=0)
    np.testing.assert_allclose(surface(func, "desc-tSNR"), tsnr, rtol=1e-5)
    dense = surface(func, "space-conte69-32k_desc-timeseries_clean")
    series = surface(func, "space-conte69-32k_atlas-toy_desc-timeseries")
    labels = nib.load(cases / "toy.dlabel.nii").get_fdata()[0, :300]
    means = [dense[:, 48 + vertices[labels == label]].mean(axis=1) for label in range(1, 13)]
    assert dense.shape == (295, 48 + 324)
    np.testing.assert_allclose(np.column_stack([dense[:, :48], *means]), np.delete(series, 48, axis=1), atol=1e-3)


def test_confounds(func, cases):
    frames, design = (
        table(cases / "expected" / "micapipe" / f"{kind}_rfMRI_REST1_LR.tsv") for kind in ("frames", "design")
    )
    np.testing.assert_allclose(volumetric(func, "metric_FD.1D"), frames["fd"], atol=1e-5)
    *spikes, white_matter, csf, brain = design.to_numpy().T
    np.testing.assert_array_equal(volumetric(func, "spikeRegressors_FD.1D").T, spikes)
    for name, expected in ("pve_WM", white_matter), ("pve_CSF", csf), ("global", brain):
        assert error_in_sds(volumetric(func, f"{name}.txt"), expected) < 1e-3
    assert volumetric(func, "pve_GM.txt").shape == (295,)
    assert volumetric(func, "desc-singleecho_timeseries_cerebellum.txt").shape == (295, 34)
    # Spike regression changes the spike frames alone.
    before = volumetric(func, "desc-singleecho_timeseries_subcortical.txt")
    after = surface(func, "space-conte69-32k_atlas-toy_desc-timeseries")[:, :14]
    np.testing.assert_array_equal(np.abs(before - after).max(axis=1) < 1e-4, frames["keep"])


@pytest.mark.parametrize(
    ("label", "name"),
    [("MicapipeSchaefer400", "schaefer-400"), ("MicapipeAparcA2009s", "aparc-a2009s"), ("MicapipeAparc", "aparc")],
)
def test_its_own_atlases_have_its_names(label, name):
    assert parcellation_name(label) == name


def test_native_surfaces_with_a_volume_beside_them(tmp_path):
    """Each deep label and each vertex carries one wave times a number of its own, which tells where it went."""
    func, wave = tmp_path / "in" / "sub-01" / "ses-a" / "func", np.sin(np.arange(45, dtype=np.float32))
    func.mkdir(parents=True)
    stem, volume = f"{func}/sub-01_ses-a_task-rest", "space-MNI152NLin6Asym"
    grid = Grid((61, 73, 61), np.array([[-3.0, 0, 0, 90], [0, 3, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]]))
    everywhere = Target({"space": "MNI152NLin6Asym"}, Locations.in_mask(np.ones(grid.shape, bool), grid))
    lobules = np.zeros(grid.shape, np.int16)
    lobules[10:44, 10:12, 10:12] = np.arange(1, 35)[:, None, None]
    nib.Nifti1Image(lobules, grid.affine).to_filename(tmp_path / "lobules.nii")
    weights = parcels_on(find_atlas(f"Subcortex14+{tmp_path}/lobules.nii"), [everywhere]).weights[0]
    gains = (np.arange(1, 49) @ weights).reshape(grid.shape, order="F").astype(np.float32)
    gains[lobules == 30] = 0
    nib.Nifti1Image(gains[..., None] * (100 + wave), grid.affine).to_filename(f"{stem}_{volume}_desc-preproc_bold.nii")
    nib.Nifti1Image((gains > 0).astype(np.uint8), grid.affine).to_filename(f"{stem}_{volume}_desc-brain_mask.nii.gz")
    labels = np.repeat([0, 1, 2], 10).astype(np.int32)
    for side, first in ("L", 49), ("R", 52):
        frames = np.outer(100 + wave, labels + first).astype(np.float32)
        path = f"{stem}_hemi-{side}_space-fsnative_bold.func.gii"
        nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, frames))).to_filename(path)
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(labels)]).to_filename(tmp_path / f"own_hemi-{side}.label.gii")
    (tmp_path / "in" / "task-rest_bold.json").write_text('{"RepetitionTime": 2}')
    motion, header = np.random.default_rng(0).normal(0, 1e-3, (45, 6)), "trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
    np.savetxt(f"{stem}_desc-confounds_timeseries.tsv", motion, delimiter="\t", header=header, comments="")

    flags = (
        "--space",
        "fsnative",
        "--atlas",
        f"{tmp_path}/own_hemi-L.label.gii+{tmp_path}/lobules.nii",
        "--export",
        "micapipe",
        "--smoothing",
        "0",
    )
    assert participant(tmp_path / "in", tmp_path / "out", *flags) == 0
    folder = tmp_path / "out" / "sourcedata/micapipe/micapipe/task-rest/sub-01/ses-a/func/surfaces"
    sds = np.loadtxt(folder / "sub-01_ses-a_rsfmri_space-fsnative_atlas-own+lobules_desc-timeseries.txt").std(axis=0)
    survives = np.arange(1, 55) != 14 + 30
    np.testing.assert_allclose(sds / sds[0], np.arange(1, 55) * survives, rtol=1e-3)

"""Every recipe on both layouts: computed confounds on HCP, substituted masks on fMRIPrep, and cleaned input."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import linalg, ndimage

import bidsapp
from bidsapp.recipes.loading import preset_names
from tests.subject import (
    ANATOMY,
    CASES,
    DLABEL,
    REST,
    STEM,
    copy_fmriprep,
    copy_hcp,
    difference,
    grayordinates,
    labelled,
    residuals,
    volume,
    voxels,
)
from tests.written import about, error_in_sds, only, table

UNSMOOTHED = {"surface_fwhm_mm": 0, "volume_fwhm_mm": 0, "nifti_fwhm_voxels": 0}
SPACE = "space-MNI152NLin6Asym_res-2"


def clean(folder, recipe, **selection):
    run = bidsapp.find_runs(folder, task="rest", **selection)[0]
    return bidsapp.denoise_run(run, bidsapp.load_recipe(recipe, smoothing=UNSMOOTHED), DLABEL)


def save_like(values, path, affine=None):
    path.parent.mkdir(exist_ok=True)
    nib.Nifti1Image(values, nib.load(ANATOMY / "ribbon.nii.gz").affine if affine is None else affine).to_filename(path)


def test_hcp_confounds_are_what_fmriprep_defines(tmp_path, boldwash):
    copy_hcp(tmp_path / "in")
    assert boldwash(tmp_path / "in", tmp_path / "out", "participant", "--recipe", "none", "--atlas", DLABEL)[0] == 0
    ours = table(only(tmp_path / "out", "*confounds_timeseries.tsv"))
    supplied = table(only(CASES / "fmriprep", "*confounds_timeseries.tsv"))
    for name in ("trans_x", "rot_z_derivative1_power2", "framewise_displacement", "rmsd", "global_signal", "cosine02"):
        assert error_in_sds(ours[name], supplied[name]) < 1e-3, name

    y = volume()[voxels(REST / "brainmask_fs.2.nii.gz") > 0].T
    y = y[:, y.std(axis=0) > 0]
    dvars = np.sqrt((difference(y) ** 2).mean(axis=1))[1:]
    centred = y - y.mean(axis=0)
    robust_sd = np.subtract(*np.percentile(y, [75, 25], axis=0, method="lower")) / 1.349
    null = np.sqrt(2 * (1 - (centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0))) * robust_sd
    np.testing.assert_allclose(ours["std_dvars"][1:], dvars / null.mean(), rtol=1e-5)
    np.testing.assert_allclose(ours["dvars"][1:], dvars * 1000 / np.median(y), rtol=1e-2)

    white = ndimage.binary_erosion(labelled("ROIs/wmparc.2", 2, 41, 7, 46, range(3000, 5003)), border_value=1)
    np.testing.assert_allclose(ours["white_matter"], volume()[white].mean(axis=0), rtol=1e-9)
    assert np.corrcoef(ours["csf"], supplied["csf"])[0, 1] > 0.95
    series = residuals(volume()[white].T, supplied.filter(like="cosine"))
    expected = linalg.svd(series / series.std(axis=0), full_matrices=False)[0][:, :5]
    np.testing.assert_allclose(
        np.abs(ours.filter(like="w_comp_cor_0").to_numpy()[:, :5].T @ expected), np.eye(5), atol=1e-3
    )


@pytest.mark.parametrize("recipe", [name for name in preset_names() if not name.startswith("aroma")])
def test_every_preset_runs_on_hcp(recipe):
    result = clean(CASES / "hcp", recipe)
    assert np.isfinite(result.timeseries[result.kept]).all()
    assert result.timeseries.shape[1] == 31


@pytest.mark.parametrize("recipe", ["mindy", "finn", "siegel", "qunex32", "dcan", "micapipegsr"])
@pytest.mark.parametrize("factor", [2, 3])
def test_segmentations_on_a_finer_grid_give_the_same(tmp_path, recipe, factor):
    anatomy = copy_hcp(tmp_path)
    (anatomy / "ROIs" / "wmparc.2.nii.gz").unlink()
    for name in ("aparc+aseg", "wmparc", "ribbon"):
        image = nib.load(anatomy / f"{name}.nii.gz")
        finer = np.kron(np.asarray(image.dataobj), np.ones((factor,) * 3)).astype(np.int16)
        shrink = nib.affines.from_matvec(np.eye(3) / factor, np.full(3, (1 / factor - 1) / 2))
        save_like(finer, anatomy / f"{name}.nii.gz", image.affine @ shrink)
    assert error_in_sds(clean(tmp_path, recipe).timeseries, clean(CASES / "hcp", recipe).timeseries) < 1e-6


def test_mindy_samples_a_fractional_grid_trilinearly_by_index(tmp_path):
    anatomy, ratio = copy_hcp(tmp_path), 63 / 22
    coarse = voxels(ANATOMY / "aparc+aseg.nii.gz")
    shape = np.ceil(np.array(coarse.shape) * ratio - 1e-9).astype(int)
    fine = ndimage.map_coordinates(coarse, (np.indices(shape) + 1.3) / ratio, order=0, mode="nearest").astype(np.int16)
    save_like(
        fine, anatomy / "aparc+aseg.nii.gz", nib.load(ANATOMY / "ribbon.nii.gz").affine @ np.diag([1 / ratio] * 3 + [1])
    )
    grey = ndimage.map_coordinates((fine > 1000).astype(float), np.indices(coarse.shape) * ratio, order=1) > 1 - 1e-9
    assert 0 < grey.sum() < (coarse > 1000).sum()
    expected = volume()[grey & (volume().std(axis=3) > 0)].mean(axis=0)
    expected = (expected - expected.mean()) / expected.std(ddof=1)
    np.testing.assert_allclose(clean(tmp_path, "mindy").design["gray_matter"], expected, atol=1e-6)


def test_on_fmriprep_columns_stand_in_for_means_and_compcor_is_refused(tmp_path, boldwash):
    recipes = ["mindy1", "finn", "satterthwaite", "qunex32", "dcan", "micapipegsr", "mindy", "siegel"]
    status, printed = boldwash(
        CASES / "fmriprep", tmp_path, "participant", "--recipe", *recipes, "--atlas", DLABEL, "--smoothing", 0
    )
    assert status == 65
    for recipe in recipes[:-2]:
        series = only(tmp_path, f"*desc-{recipe}_timeseries.tsv")
        assert any("white_matter is substituted" in note for note in about(series)["Notes"])
        assert "white_matter is substituted" in about(only(tmp_path, f"*desc-{recipe}_qc.tsv"))["Methods"]
    for recipe in recipes[-2:]:
        assert not list(tmp_path.glob(f"sub-*/func/*desc-{recipe}_*"))
    assert "CompCor needs its voxels" in printed
    assert "_dseg.nii.gz" in printed


@pytest.mark.parametrize("recipe", ["mindy", "micapipegsr", "qunex32"])
def test_on_fmriprep_aparcaseg_gives_the_hcp_numbers(tmp_path, recipe):
    func = copy_fmriprep(tmp_path) / "sub-900001" / "func"
    shutil.copyfile(
        ANATOMY / "aparc+aseg.nii.gz", func / f"sub-900001_task-rest_dir-LR_{SPACE}_desc-aparcaseg_dseg.nii.gz"
    )
    ours, expected = clean(tmp_path, recipe), clean(CASES / "hcp", recipe)
    assert not [note for note in ours.notes if "substituted" in note]
    assert error_in_sds(ours.timeseries, expected.timeseries) < 3e-3


@pytest.mark.parametrize("kind", ["dseg", "probseg"])
def test_on_fmriprep_tissue_classes_stand_in(tmp_path, kind):
    anat = copy_fmriprep(tmp_path) / "sub-900001" / "anat"
    labels = voxels(ANATOMY / "aparc+aseg.nii.gz")
    tissues = {"GM": labels > 1000, "WM": np.isin(labels, [2, 41]), "CSF": np.isin(labels, [4, 14, 15, 43])}
    if kind == "dseg":
        save_like(
            sum(mask * key for key, mask in enumerate(tissues.values(), 1)).astype(np.int16),
            anat / f"sub-900001_{SPACE}_dseg.nii.gz",
        )
    for name, mask in tissues.items() if kind == "probseg" else ():
        save_like(mask.astype(np.float32) * 0.9, anat / f"sub-900001_{SPACE}_label-{name}_probseg.nii.gz")
    ours = clean(tmp_path, "mindy")
    assert any(f"{kind}.nii.gz is substituted" in note for note in ours.notes)
    assert error_in_sds(ours.timeseries, clean(CASES / "hcp", "mindy").timeseries) < 3e-3


@pytest.mark.parametrize("recipe", ["finn", "siegel"])
def test_a_ciftify_folder_gives_the_hcp_numbers(tmp_path, recipe):
    copy_fmriprep(tmp_path / "fmriprep")
    anatomy = copy_hcp(tmp_path / "ciftify", runs=())
    name = "task-rest_dir-LR_desc-preproc"
    folder = anatomy / "Results" / name
    folder.mkdir()
    shutil.copyfile(REST / "rfMRI_REST1_LR.nii.gz", folder / f"{name}.nii.gz")
    shutil.copyfile(REST / "rfMRI_REST1_LR_Atlas.dtseries.nii", folder / f"{name}_Atlas_s0.dtseries.nii")
    anatomy.parent.rename(tmp_path / "ciftify" / "sub-900001")
    ours = clean(tmp_path / "ciftify", recipe)
    assert not [note for note in ours.notes if "substituted" in note]
    assert error_in_sds(ours.timeseries, clean(CASES / "hcp", recipe).timeseries) < 1e-3


@pytest.mark.parametrize("recipe", ["finn", "satterthwaite", "siegel"])
def test_gifti_is_cleaned_as_cifti_with_tissue_signals_from_the_volume(tmp_path, recipe):
    """The hemispheres share out all the grayordinates, so that the global signal is that of the CIFTI file."""
    func = copy_fmriprep(tmp_path / "in") / "sub-900001" / "func"
    shutil.copyfile(ANATOMY / "aparc+aseg.nii.gz", func / f"{STEM}_{SPACE}_desc-aparcaseg_dseg.nii.gz")
    expected = clean(tmp_path / "in", recipe)
    labels = voxels(DLABEL)[0].astype(np.int32)
    for side, half in ("L", labels <= 6), ("R", labels > 6):
        for path, rows in {
            func / f"{STEM}_hemi-{side}_space-fsnative_bold.func.gii": grayordinates()[:, half].astype(np.float32),
            tmp_path / f"own_hemi-{side}.label.gii": [labels[half]],
        }.items():
            nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, rows))).to_filename(path)
    (tmp_path / "in" / "task-rest_bold.json").write_text('{"RepetitionTime": 0.72}')
    (run,) = bidsapp.find_runs(tmp_path / "in", file_format="gifti", space="fsnative")
    ours = bidsapp.denoise_run(run, recipe, tmp_path / "own_hemi-L.label.gii")
    assert any("aparcaseg_dseg.nii.gz is substituted" in note for note in ours.notes)
    assert error_in_sds(ours.timeseries, expected.timeseries) < 1e-4


def test_fix_input_takes_published_recipes_signals_from_the_uncleaned_volume(tmp_path):
    folder = copy_hcp(tmp_path) / "Results" / "rfMRI_REST1_LR"
    other = ANATOMY / "Results" / "rfMRI_REST1_RL"
    shutil.copyfile(other / "rfMRI_REST1_RL.nii.gz", folder / "rfMRI_REST1_LR_hp2000_clean.nii.gz")
    shutil.copyfile(
        other / "rfMRI_REST1_RL_Atlas.dtseries.nii", folder / "rfMRI_REST1_LR_Atlas_hp2000_clean.dtseries.nii"
    )
    fixed, minimal = clean(tmp_path, "mindy", hcp_variant="fix"), clean(tmp_path, "mindy")
    np.testing.assert_array_equal(fixed.design["gray_matter"], minimal.design["gray_matter"])
    assert error_in_sds(fixed.timeseries, minimal.timeseries) > 1
    cleaned = voxels(other / "rfMRI_REST1_RL.nii.gz")
    expected = cleaned[cleaned.std(axis=3) > 0].mean(axis=0)
    np.testing.assert_allclose(clean(tmp_path, "gsr", hcp_variant="fix").design["global_signal"], expected, rtol=1e-9)


def test_hcp_without_a_volume(tmp_path):
    (copy_hcp(tmp_path) / "Results" / "rfMRI_REST1_LR" / "rfMRI_REST1_LR.nii.gz").unlink()
    assert any("measured on the surface data" in note for note in clean(tmp_path, "gsr").notes)
    with pytest.raises(bidsapp.BoldwashError, match="missing: csf, white_matter"):
        clean(tmp_path, "36P")

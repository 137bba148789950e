"""A folder as micapipe v0.2 leaves it, with planted series, against least squares on its own files."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import bidsapp
from bidsapp.errors import DataError
from bidsapp.inputs.motion import read_motion
from tests.inputs.trees import found, names, touch
from tests.subject import residuals
from tests.written import error_in_sds, only, table

N, RUN, STEM = 40, "sub-01/ses-a/func/desc-me_task-rest_acq-AP_bold", "sub-01_ses-a"
VOLUMETRIC = f"{RUN}/volumetric/{STEM}_space-func_desc-me"
RNG, TIME = np.random.default_rng(0), np.arange(N)
SLOW = np.c_[TIME, TIME**2, np.cos(2 * np.pi * TIME / N), np.sin(2 * np.pi * TIME / N), (-1.0) ** TIME]
SURFACE, VOXELS, SIGNALS = (residuals(RNG.normal(size=(N, n)), SLOW) for n in (12, 8, 4))
MOTION, FD = RNG.normal(size=(N, 6)), np.where(TIME == 7, 2, RNG.uniform(0.1, 0.2, N)) * (TIME > 0)
GSR = ("--recipe", "micapipegsr", "--extra-regressors", "motion", "--dummy-scans", 0, "--smoothing", 0, "--nprocs", 1)


def describe(root, **facts):
    facts = {"RepetitionTime": "2 2 2", "FIX": "NO", "dropTR": "FALSE"} | facts
    (root / f"{VOLUMETRIC}_preproc.json").write_text(json.dumps({"Preprocess": facts}))


def save(path, values):
    nib.save(nib.Nifti1Image(np.float32(values).reshape(2, 2, 2, *np.shape(values)[1:]), np.diag([3.0, 3, 3, 1])), path)


@pytest.fixture
def root(tmp_path):
    root = touch(tmp_path / "micapipe", f"{VOLUMETRIC}.1D", f"{RUN}/surf/{STEM}_hemi-L_surf-fsaverage5.func.gii")
    for side, values in zip("LR", np.split(np.float32(SURFACE), 2, axis=1), strict=True):
        image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row) for row in values])
        nib.save(image, root / f"{RUN}/surf/{STEM}_hemi-{side}_surf-fsLR-32k.func.gii")
        labels = nib.gifti.GiftiLabelTable()
        labels.labels.append(nib.gifti.GiftiLabel(1, 0, 0, 0, 1))
        labels.labels[0].label = side
        keys = nib.gifti.GiftiDataArray(np.ones(6, np.int32), "NIFTI_INTENT_LABEL")
        nib.save(nib.GiftiImage(labeltable=labels, darrays=[keys]), tmp_path / f"atlas-two_hemi-{side}_dseg.label.gii")
    endings = ("_pve_WM.txt", "_pve_CSF.txt", "_global.txt", "_pve_GM.txt", ".1D", "_metric_FD.1D")
    for ending, values in zip(endings, (*SIGNALS.T, MOTION, FD), strict=True):
        np.savetxt(root / f"{VOLUMETRIC}{ending}", values)
    np.savetxt(root / f"{VOLUMETRIC}_spikeRegressors_FD.1D", TIME == 7, "%d")
    save(root / f"{VOLUMETRIC}_preproc.nii.gz", VOXELS.T)
    save(root / f"{VOLUMETRIC}_subcortical.nii.gz", [10, 10, 58, 16, 0, 0, 0, 0])
    save(root / f"{VOLUMETRIC}_cerebellum.nii.gz", [0, 0, 0, 0, 2, 2, 34, 0])
    describe(root)
    return root


def test_the_folder_is_cleaned_and_written_under_its_names(root, tmp_path, boldwash):
    atlas, out = tmp_path / "atlas-two_hemi-L_dseg.label.gii", tmp_path / "out"
    flags = ("participant", *GSR, "--export", "micapipe", "--atlas", atlas, f"{atlas}+Subcortex14+SUIT34")
    status, printed = boldwash(root, out, *flags, "--atlas-cache", tmp_path / "empty")
    assert status == 0 and "For its numbers" not in printed, printed

    cleaned = residuals(np.c_[SURFACE, VOXELS], TIME == 7, MOTION, SIGNALS[:, :3])
    members = {"L": range(6), "R": range(6, 12), "THALAMUS_LEFT": [12, 13], "ACCUMBENS_RIGHT": [14]}
    members |= {"Right_I_IV": [16, 17], "Right_Fastigial": [18]}
    means = np.column_stack([cleaned[:, each].mean(axis=1) for each in members.values()])
    ours = table(only(out, "*_task-rest_acq-AP_space-fsLR_atlas-two+Sub*_timeseries.tsv")).dropna(axis=1)
    assert list(ours) == list(members) and error_in_sds(ours - ours.mean(), means) < 1e-4

    surf = only(out / "sourcedata", "desc-me_task-rest_acq-AP_bold") / "surf"
    (vertices,) = nib.load(surf / f"{STEM}_surf-fsLR-32k_desc-timeseries_clean.shape.gii").darrays
    (matrix,) = nib.load(surf / f"{STEM}_atlas-two_desc-FC.shape.gii").darrays
    assert vertices.data.dtype == matrix.data.dtype == np.float32 and matrix.data.shape == (51, 51)
    assert error_in_sds(vertices.data - vertices.data.mean(axis=0), cleaned[:, :12]) < 1e-4
    places = [0, 13, 15, 47, 49, 50]
    assert np.allclose(matrix.data[np.ix_(places, places)], np.triu(np.corrcoef(np.roll(means, -2, 1).T)), atol=1e-5)
    assert table(only(out, "*_qc.tsv")).median_tsnr.isna().all() and not list(out.rglob("*tSNR*"))
    assert table(only(out, "*atlas-two_den-32k_stat-tsnr*.tsv")).tsnr.isna().all()
    assert not list(out.glob("tpl-*/*SUIT34*.gii"))

    copy = shutil.copytree(root, tmp_path / "copy", copy_function=shutil.copyfile)
    assert "outdated" not in boldwash(copy, out, *flags, "--dry-run")[1]
    save(copy / f"{VOLUMETRIC}_cerebellum.nii.gz", [0, 0, 0, 0, 2, 3, 34, 0])
    assert "cerebellum.nii.gz has changed" in boldwash(copy, out, *flags, "--dry-run")[1]


def test_the_volume_takes_its_own_labels_and_no_templates_atlas(root, tmp_path, boldwash):
    call = (root, tmp_path / "out", "participant", "--recipe", "none", "--file-format", "nifti", "--nprocs", 1)
    status, printed = boldwash(*call)
    assert status == 65 and "this run is in func" in printed, printed
    status, printed = boldwash(*call, "--atlas", "Subcortex14")
    assert status == 0, printed
    ours = table(only(tmp_path / "out", "*stat-mean*_timeseries.tsv"))
    assert np.allclose(ours.THALAMUS_LEFT, VOXELS[:, :2].mean(axis=1), atol=1e-3)


def test_what_the_description_says(root):
    (run,) = found(root, read_headers=True)
    assert (run.tr_s, run.start_time_s, run.variant, run.bold.space["den"]) == (2, None, "", "32k")
    expected = np.c_[MOTION[:, [4, 5, 3]], np.deg2rad(MOTION[:, [1, 2, 0]])]
    assert np.allclose(read_motion(run, None).parameters, expected)
    describe(root, FIX="YES", dropTR="TRUE")
    (run,) = found(root, read_headers=True)
    assert (run.precleaned, run.variant, run.start_time_s) == ("ICA-FIX", "fix", 11)
    describe(root, RepetitionTime="2 3")
    assert found(root, read_headers=True)[0].error.path.name.endswith("_preproc.json")


def test_runs_are_named_after_their_folders(root):
    touch(root, "sub-01/ses-a/func/desc-se_dir-AP_movie_bold/surf/sub-01_ses-a_hemi-L_surf-fsnative.func.gii")
    touch(root, "sub-01/ses-a/func/desc-se_task-failed_bold/volumetric/log.txt")
    assert names(root) == ["!ses-a_task-movie_dir-AP", "ses-a_task-rest_acq-AP"]


@pytest.mark.parametrize(
    "text",
    ['step = [{ do = "scale", method = "percent" }]', 'censor = { dvars_kind = "percent", dvars = 1 }', None],
    ids=["percent", "dvars", "qunex"],
)
def test_what_needs_the_mean_is_refused(root, tmp_path, text):
    (recipe := tmp_path / "mine.toml").write_text(text or 'extends = "qunex"')
    with pytest.raises(DataError, match="needs the image's mean"):
        bidsapp.denoise_run(found(root, read_headers=True)[0], recipe, "SUIT34")


def test_a_presets_dropping_is_warned_of(root, tmp_path):
    (recipe := tmp_path / "mine.toml").write_text('extends = "micapipe"\nsmoothing.surface_fwhm_mm = 0')
    result = bidsapp.denoise_run(found(root, read_headers=True)[0], recipe, "SUIT34")
    assert any("drops 5 frames" in note and "--dummy-scans 0 --smoothing 0" in note for note in result.notes)

"""Real runs with their real events."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.tasks.studies import dense, statmap, write_events
from tests.written import only, table

MOTION = '[[step]]\ndo = "regress"\nregressors = ["motion", "cosine"]\n'
MODEL = 'hrf = "doublegamma"\nnoise = "ols"\ntrend = false\n[contrasts]\n'
CONTRAST = "(videos + pictures + check) / 3 - (beep + soundnovid) / 2"


@pytest.mark.filterwarnings("ignore")
def test_least_squares_agrees_with_nilearn(shared, boldwash, tmp_path):
    from nilearn.glm.first_level import FirstLevelModel, make_first_level_design_matrix

    root, raw = (shared / "real" / "fmriprep" / name for name in ("volume-ds000205", "volume-ds000205-raw"))
    (tmp_path / "motion.toml").write_text(MOTION)
    (tmp_path / "model.toml").write_text(f'{MODEL}seeing = "{CONTRAST}"')
    flags = ("--raw-dir", raw, "--recipe", tmp_path / "motion.toml", "--glm", tmp_path / "model.toml", "--dense")
    status, printed = boldwash(root, tmp_path / "out", "participant", *flags, "--nprocs", 1)
    assert status == 0 and "35 of 48 events start after the end" in printed
    assert "Check that these are this run's events" in printed and "Add --noise-model reml" in printed

    ours = dense(tmp_path / "out", "*contrast-seeing_stat-z_*.nii.gz")["seeing"]
    mask = only(root, "*brain_mask.nii.gz")
    inside = nib.load(mask).get_fdata() > 0

    def nilearn_z(design):
        model = FirstLevelModel(noise_model="ols", mask_img=str(mask), signal_scaling=False)
        model.fit(str(only(root, "*preproc_bold.nii.gz")), design_matrices=design)
        return model.compute_contrast(CONTRAST).get_fdata()[inside]

    same_design = np.abs(ours[inside] - nilearn_z(table(only(tmp_path / "out", "*stat-glm*design.tsv")))).max()
    events = table(only(raw, "*events.tsv")).rename(columns={"StimulusType": "trial_type"})
    confounds = table(only(root, "*timeseries.tsv")).filter(regex=r"^(trans_.|rot_.|cosine\d+)$")
    times_s = (np.arange(82) + 0.5) * 2.2
    own = nilearn_z(make_first_level_design_matrix(times_s, events, "spm", drift_model=None, add_regs=confounds))
    assert same_design < 1e-5
    assert np.corrcoef(ours[inside], own)[0, 1] > 0.9999 and np.abs(ours[inside] - own).max() < 0.1


def test_a_cifti_run_whose_events_name_no_condition(shared, boldwash, tmp_path):
    root, raw = (shared / "real" / "fmriprep" / name for name in ("cifti-ds000005", "cifti-ds000005-raw"))
    flags = ("--raw-dir", raw, "--recipe", "none", "--event-string", "trial:spm|trial:spm>gain:gain", "--dense")
    status, printed = boldwash(root, tmp_path, "participant", *flags, "--nprocs", 1)
    assert status == 0 and "all its events are the condition 'trial'" in printed
    series = nib.load(only(root, "*dtseries.nii")).get_fdata()
    wanted = np.linalg.lstsq(table(only(tmp_path, "*design.tsv")).to_numpy(), series)[0][-1]
    varying = np.ptp(series, axis=0) > 0
    found = dense(tmp_path, "*91k_stat-beta_*dscalar.nii")["gain"]
    np.testing.assert_allclose(found[varying], wanted[varying], atol=1e-2)
    assert np.isnan(found[~varying]).all() and statmap(tmp_path, "beta").shape == (6, 200)


def test_a_prewhitened_fit_on_gifti_with_events_for_a_rest_run(shared, boldwash, tmp_path):
    write_events(tmp_path / "events.tsv")
    flags = ("--glm", "rest=abcdtask", "--recipe", "none", "--events", tmp_path / "events.tsv", "--dense")
    status, printed = boldwash(shared / "real" / "fmriprep" / "gifti-mpi", tmp_path / "out", "participant", *flags)
    assert status == 0 and "smoothed along a template's midthickness" in printed
    for side in "LR":
        z = nib.load(only(tmp_path / "out", f"*hemi-{side}*contrast-go_stat-z_*.gii")).agg_data()
        series = nib.load(only(shared / "real" / "fmriprep" / "gifti-mpi", f"*hemi-{side}*.gii")).darrays
        np.testing.assert_array_equal(np.isnan(z), np.ptp([frame.data for frame in series], axis=0) == 0)


def test_the_default_noise_model_finds_faces_against_houses(shared, boldwash, tmp_path):
    """Haxby's twelve runs, against nilearn's AR(1) fits of the same designs."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    haxby, func = shared / "real" / "haxby", tmp_path / "in" / "sub-01" / "func"
    func.mkdir(parents=True)
    runs = [f"run-{run:02}" for run in range(1, 13)]
    for run in runs:
        stem = func / f"sub-01_task-objects_{run}"
        shutil.copy(haxby / f"{run}_bold_1slice.nii.gz", f"{stem}_space-T1w_desc-preproc_bold.nii.gz")
        shutil.copy(haxby / "mask_1slice.nii.gz", f"{stem}_space-T1w_desc-brain_mask.nii.gz")
        shutil.copy(haxby / f"{run}_events.tsv", f"{stem}_events.tsv")
        stem.with_name(f"{stem.name}_space-T1w_desc-preproc_bold.json").write_text('{"RepetitionTime": 2.5}')
        motion, header = np.loadtxt(haxby / f"{run}_motion.txt"), "rot_x\trot_y\trot_z\ttrans_x\ttrans_y\ttrans_z"
        np.savetxt(f"{stem}_desc-confounds_timeseries.tsv", motion, "%g", "\t", header=header, comments="")
    (tmp_path / "model.toml").write_text('[contrasts]\nfaces = "face - house"')
    flags = ("--recipe", "none", "--glm", tmp_path / "model.toml", "--dense", "--nprocs", 1)
    status, printed = boldwash(tmp_path / "in", tmp_path / "out", "participant", *flags)
    assert status == 0 and "overstate" not in printed, printed

    inside, contrasts = nib.load(haxby / "mask_1slice.nii.gz").get_fdata() > 0, []
    for run in runs:
        design = table(only(tmp_path / "out", f"*{run}_stat-glm*design.tsv"))
        fit = run_glm(nib.load(haxby / f"{run}_bold_1slice.nii.gz").get_fdata()[inside].T, design.to_numpy(), "ar1")
        contrasts.append(compute_contrast(*fit, 1.0 * (design.columns == "face") - (design.columns == "house")))
    theirs = sum(contrasts[1:], contrasts[0]).z_score()
    ours = dense(tmp_path / "out", "*objects_space*contrast-faces_stat-z_*.nii.gz")["faces"][inside]
    assert ours.min() < -8 and np.corrcoef(ours, theirs)[0, 1] > 0.95

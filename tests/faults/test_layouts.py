"""Older fMRIPrep releases, HCP's downloads and ciftify."""

import json
import shutil

import numpy as np
import pytest

from tests.faults.study import NIFTI, REGRESS
from tests.written import error_in_sds, table


def test_fmriprep_20_0_has_another_sidecar_name_and_a_warning(study):
    study.set_sidecars(RepetitionTime=2)
    study.rename("91k_bold.json", "91k_bold.dtseries.json")
    study.rename("confounds_timeseries", "confounds_regressors")
    study.file("*preproc_bold.json").unlink()
    description = {"PipelineDescription": {"Name": "fMRIPrep", "Version": "20.0.1"}}
    (study.root / "dataset_description.json").write_text(json.dumps(description))
    assert "faulty CIFTI" in study()
    assert study.qc.tr_s == 2


def test_the_cifti_of_fmriprep_1_2_is_not_taken_for_fslr(study):
    study.rename("space-fsLR_den-91k_bold", "bold")
    assert "Image used: NIfTI" in study(atlas=study.cases / "toy_dseg.nii.gz")


def test_names_and_columns_of_fmriprep_1_0_give_the_same_numbers(study):
    old = {f"trans_{axis}": axis.upper() for axis in "xyz"} | {f"rot_{axis}": f"Rot{axis.upper()}" for axis in "xyz"}
    old |= {"csf": "CSF", "white_matter": "WhiteMatter", "global_signal": "GlobalSignal"}
    columns = table(study.confounds, dtype=str)[list(old)]  # 1.0 listed no derivatives or squares
    columns.to_csv(study.confounds, sep="\t", index=False)
    study(*NIFTI, recipe="36P")
    plain = study.result()
    columns.rename(columns=old).to_csv(study.confounds, sep="\t", index=False)
    study.rename("desc-confounds_timeseries", "bold_confounds")
    study.rename("_space-MNI152NLin6Asym_res-2", "_bold_space-MNI152NLin6Asym")
    study.rename("desc-preproc_bold", "preproc")
    study.rename("desc-brain_mask", "brainmask")
    study(*NIFTI, recipe="36P")
    assert study.result().equals(plain)


@pytest.fixture
def hcp(study):
    """The same subject in HCP's layout, with the one run; ``func`` is the run's folder."""
    others = shutil.ignore_patterns("tfMRI*", "*_RL")
    study.root = shutil.copytree(
        study.cases / "hcp", study.folder / "hcp", ignore=others, copy_function=shutil.copyfile
    )
    study.func = study.root / "900001/MNINonLinear/Results/rfMRI_REST1_LR"
    return study


def test_hcp_fd_is_powers_with_rotations_converted_once(hcp):
    np.savetxt(hcp.func / "Movement_AbsoluteRMS.txt", np.full(300, 9.0))
    hcp()
    steps = np.abs(np.diff(np.loadtxt(hcp.func / "Movement_Regressors.txt")[:, :6], axis=0))
    assert hcp.qc.mean_fd == pytest.approx((steps @ np.repeat([1, 50 * np.pi / 180], 3)).mean(), rel=1e-4)
    assert hcp.qc.mean_rms == pytest.approx(np.loadtxt(hcp.func / "Movement_RelativeRMS.txt")[1:].mean())
    assert hcp.qc.tr_s == 0.72


def test_hcp_confounds_are_those_that_fmriprep_supplies(hcp):
    hcp()
    ours, theirs = hcp.result("*confounds_timeseries.tsv"), table(hcp.confounds)
    for name in ("framewise_displacement", "global_signal", "rot_x_derivative1_power2"):
        assert error_in_sds(ours[name], theirs[name]) < 1e-3, name
    assert {"dvars", "std_dvars", "csf", "white_matter", "a_comp_cor_00", "w_comp_cor_04", "cosine00"} <= set(ours)


@pytest.mark.parametrize("flags", [(), NIFTI])
def test_a_fix_download_with_no_mask_or_anatomy(hcp, flags):
    hcp.rename("_Atlas", "_Atlas_MSMAll_hp2000_clean")
    hcp.rename("LR.nii", "LR_hp2000_clean.nii")
    for path in hcp.root.rglob("*.nii.gz"):
        if "clean" not in path.name:
            path.unlink()
    signals = np.random.default_rng(0).normal(size=(2, 300))
    for name, signal in zip(("WM", "CSF"), signals, strict=True):
        np.savetxt(hcp.func / f"rfMRI_REST1_LR_{name}.txt", signal)
    assert "ICA-FIX" in hcp(*flags, recipe=REGRESS.format(["wm", "csf", "global"]))
    np.testing.assert_allclose(hcp.result("*_design.tsv").white_matter, signals[0], atol=1e-4)
    assert "_WM.txt" in hcp.notes


def test_a_cifti_only_download_runs_what_needs_no_tissue_signals(hcp):
    for path in hcp.root.rglob("*.nii.gz"):
        path.unlink()
    hcp(recipe="gsr")
    assert hcp.result().notna().all(axis=None)
    hcp.refused("volume", recipe="36P")


def test_a_download_without_motion_runs_what_needs_none(hcp):
    hcp(recipe="gsr")
    plain = hcp.result()
    (hcp.func / "Movement_Regressors.txt").unlink()
    assert "head motion is unknown" in hcp(recipe="gsr")
    assert hcp.result().equals(plain)
    assert np.isnan(hcp.qc.mean_fd)
    hcp.refused("Movement_Regressors.txt", recipe="gsr", flags=("--fd-thresh", 0.3), status=66)


def test_a_ciftify_folder_gives_the_numbers_of_the_fmriprep_run(study):
    study(recipe="36P")
    plain, name = study.result(), "task-rest_dir-LR_desc-preproc"
    folder = study.folder / "ciftify/sub-900001/MNINonLinear/Results" / name
    shutil.copytree(
        study.cases / "hcp/900001/MNINonLinear", folder.parents[1], ignore=shutil.ignore_patterns("Results")
    )
    folder.mkdir(parents=True)
    study.cifti.rename(folder / f"{name}_Atlas_s0.dtseries.nii")
    shutil.copy(study.volume, folder / f"{name}.nii.gz")
    study.root.rename(study.folder / "fmriprep")
    study.root = study.folder / "ciftify"
    study(recipe="36P")
    assert study.result().equals(plain)
    study(recipe="finn")
    assert study.result().notna().any(axis=None)

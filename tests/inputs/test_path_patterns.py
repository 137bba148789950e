"""Whose a file is, by its name and its folders."""

import pytest

from bidsapp.inputs.path_patterns import other_owner
from tests.inputs.trees import found, func, hcp_run


@pytest.mark.parametrize(
    ("path", "other"),
    [
        ("physio/sub-01/func/regressors.tsv", ""),
        ("physio/sub-02/func/regressors.tsv", "sub-02"),
        ("physio/sub-01/ses-b/regressors.tsv", "ses-b"),
        ("ica/sub-01_ses-a_task-rest_run-2.ica/filtered_func_data.ica/melodic_mix", "run-2"),
        ("run-2/ev/win.txt", "run-2"),
        ("task-motor/ev/win.txt", "task-motor"),
        ("sub-study/run-2024/task-fmri/win.txt", ""),
        ("sub-001_task-REST_run-01_recording-pulse.tsv", ""),
        ("sub-1_physio.tsv", "sub-1"),
        ("sub-01_task-rest_acq-fast_physio.tsv", "acq-fast"),
    ],
)
def test_bids_names_and_folders(tmp_path, path, other):
    study = tmp_path / "sub-7"  # it holds the dataset too, and so says nothing
    for run in ("sub-01_ses-a_task-rest_run-1", "sub-01_ses-a_task-motor", "sub-1_task-rest"):
        func(study / "in", run)
    assert other_owner(study / path, found(study / "in", participants=("01",), tasks=("rest",))[0]) == other


@pytest.mark.parametrize(
    ("path", "other"),
    [
        ("in/100307/MNINonLinear/Results/tfMRI_WM_LR/EVs/a.txt", ""),
        ("in/100307/MNINonLinear/Results/tfMRI_WM_RL/EVs/a.txt", "tfMRI_WM_RL"),
        ("physio/100408/tfMRI_WM_LR.txt", "100408"),
        ("physio/100408_physio.txt", "100408"),
        ("physio/tfMRI_WM/100307_tfMRI_WM_LR.txt", ""),
    ],
)
def test_hcp_names_and_folders(tmp_path, path, other):
    for subject, run in (("100307", "WM_LR"), ("100307", "WM_RL"), ("100307", "WM"), ("100408", "WM_LR")):
        hcp_run(tmp_path / "in", subject, f"tfMRI_{run}")
    assert other_owner(tmp_path / path, found(tmp_path / "in")[0]) == other

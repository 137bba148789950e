import shutil

import pytest

from bidsapp.errors import DataError, UsageError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.layouts.hcp import run_entities
from bidsapp.inputs.run import Selection
from tests.inputs.trees import CONFOUNDS, found, func, hcp_run, names, save_volume, touch

ENDINGS = {
    "minimal": "_Atlas.dtseries.nii",
    "msmall": "_Atlas_MSMAll.dtseries.nii",
    "fix": "_Atlas_hp2000_clean.dtseries.nii",
    "msmallfix": "_Atlas_MSMAll_hp0_clean.dtseries.nii",
    "msmallrclean": "_Atlas_MSMAll_hp2000_clean_rclean.dtseries.nii",
    "msmalltclean": "_Atlas_MSMAll_hp2000_clean_rclean_tclean.dtseries.nii",
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rfMRI_REST1_LR", "task-rest dir-LR run-1"),
        ("tfMRI_GAMBLING_RL", "task-gambling dir-RL"),
        ("rfMRI_REST4_7T_AP", "task-rest acq-7T dir-AP run-4"),
        ("tfMRI_MOVIE4_7T_AP", "task-movie acq-7T dir-AP run-4"),
        ("rfMRI_REST1a_PA", "task-rest acq-a dir-PA run-1"),
        ("task-rest01", "task-rest run-01"),
        ("ses-2_task-MID_run-02", "ses-2 task-MID run-02"),
        ("task-rest_run-1_desc-preproc", "task-rest run-1"),
    ],
)
def test_run_names(name, expected):
    assert " ".join(f"{key}-{label}" for key, label in run_entities(name).items()) == expected


def test_the_least_cleaned_variant_is_the_default_and_any_can_be_chosen(tmp_path):
    hcp_run(tmp_path, "1", "rfMRI_REST1_LR", "_Atlas_hp2000_clean_vn.dtseries.nii", "_SBRef.nii.gz")
    for ending in reversed(ENDINGS.values()):
        hcp_run(tmp_path, "1", "rfMRI_REST1_LR", ending)
        assert found(tmp_path)[0].bold.paths[0].name == "rfMRI_REST1_LR" + ending
    for variant, ending in [*ENDINGS.items(), ("MSMAll_hp0_clean", ENDINGS["msmallfix"])]:
        (run,) = found(tmp_path, hcp_variant=variant)
        assert run.bold.paths[0].name == "rfMRI_REST1_LR" + ending
        assert bool(run.precleaned) == ("clean" in ending) == ("motion" in run.notes[-1])
    with pytest.raises(UsageError, match="Did you mean 'msmall'"):
        found(tmp_path, hcp_variant="msmal")


def test_a_cleaned_run_has_the_cleaned_volume_and_the_one_before(tmp_path):
    hcp_run(tmp_path, "1", "rfMRI_REST1_LR", ".nii.gz", "_hp2000_clean.nii.gz", ENDINGS["fix"], "_WM.txt")
    hcp_run(tmp_path, "1", "tfMRI_WM_LR")
    rest, task = found(tmp_path, hcp_variant="fix")
    assert rest.volume.paths[0].name == "rfMRI_REST1_LR_hp2000_clean.nii.gz"
    assert rest.uncleaned_volume.paths[0].name == "rfMRI_REST1_LR.nii.gz"
    assert "white_matter" in rest.files
    assert "no image for --hcp-variant fix" in str(task.error)


@pytest.mark.parametrize("joined", ["fMRI_CONCAT_ALL", "rfMRI_REST", "rfMRI_REST1", "rfMRI_REST1_LR_RL"])
def test_a_joined_run_is_not_counted_beside_its_parts(tmp_path, joined):
    hcp_run(tmp_path, "1", joined)
    assert len(names(tmp_path)) == 1
    hcp_run(tmp_path, "1", "rfMRI_REST1_LR")
    assert names(tmp_path) == ["task-rest_dir-LR_run-1"]


def test_the_2025_release_at_7t(tmp_path):
    for run in ("rfMRI_REST_7T", "rfMRI_REST1_7T_PA", "tfMRI_MOVIE4_7T_AP"):
        hcp_run(tmp_path, "100610", run, ENDINGS["msmalltclean"], ENDINGS["msmalltclean"].replace("_MSM", "_1.6mm_MSM"))
    assert names(tmp_path) == ["task-movie_acq-7T_dir-AP_run-4", "task-rest_acq-7T_dir-PA_run-1"]
    assert [found(tmp_path, space=space)[0].bold.space["den"] for space in (None, "fsLR:den-170k")] == ["91k", "170k"]


def test_lifespan_visits_are_sessions_of_one_person(tmp_path):
    for visit in "12":
        hcp_run(tmp_path, f"HCD0001305_V{visit}_MR", "rfMRI_REST1_AP", ENDINGS["msmallfix"])
    both = [f"sub-HCD0001305_ses-V{visit}_task-rest_dir-AP_run-1" for visit in "12"]
    for labels, expected in {(): both, ("HCD0001305",): both, ("HCD0001305_V2_MR",): both[1:]}.items():
        assert [run.name for run in found(tmp_path, participants=labels)] == expected


def test_the_abcd_pipelines_folders(tmp_path):
    for run in ("task-rest01", "task-rest02", "task-rest", "task-nback01"):
        hcp_run(tmp_path, "sub-X/ses-Y/files", run)
    assert names(tmp_path, participants=("X",)) == [
        *("ses-Y_task-nback_run-01", "ses-Y_task-rest_run-01", "ses-Y_task-rest_run-02")
    ]


def test_ciftify_runs_take_fmripreps_confounds(tmp_path):
    for number in "12":
        run = f"ses-1_task-rest_run-{number}_desc-preproc"
        hcp_run(tmp_path / "ciftify", "sub-01", run, ".nii.gz", "_Atlas_s0.dtseries.nii", motion=False)
        hcp_run(tmp_path / "ciftify", "sub-01", run, "_Atlas_s8.dtseries.nii", motion=False)
    func(tmp_path / "fmriprep", "sub-01_ses-1_task-rest_run-01", CONFOUNDS)
    first, second = found(tmp_path / "ciftify")
    assert first.bold.paths[0].name.endswith("_s0.dtseries.nii")
    assert first.confounds.name == f"sub-01_ses-1_task-rest_run-01_{CONFOUNDS}"
    assert second.confounds is None and "run-2_desc-confounds" in second.remedies["confounds"]
    assert "smoothed by 8 mm" in found(tmp_path / "ciftify", hcp_variant="s8")[0].notes[-1]


def test_tasks_are_chosen_by_any_of_their_names(cases):
    for task, count in {"GAMBLING": 2, "rest": 2, "REST1": 2, "rfMRI_REST1_LR": 1, "REST2": 0}.items():
        assert len(found(cases / "hcp", tasks=(task,))) == count


def test_resolution_and_tr_come_from_the_header(tmp_path):
    folder = hcp_run(tmp_path, "1", "rfMRI_REST1_LR", ".nii.gz")
    save_volume(folder / "rfMRI_REST1_LR.nii.gz", tr=0.8, voxel_mm=1.6)
    save_volume(folder / "brainmask_fs.2.0.nii.gz", shape=(4, 5, 6), voxel_mm=1.6)
    (run,) = found(tmp_path, read_headers=True)
    assert (run.tr_s, run.bold.space["res"], run.bold.mask.name) == (0.8, "1p6", "brainmask_fs.2.0.nii.gz")


def test_the_matching_rest_run(cases, tmp_path):
    root = shutil.copytree(cases / "hcp", tmp_path / "hcp", ignore=shutil.ignore_patterns("*.nii.gz"))
    touch(root, "900001/MNINonLinear/Results/rfMRI_REST2_LR/rfMRI_REST2_LR_Atlas.dtseries.nii")
    dataset = open_dataset(root, Selection(tasks=("gambling",)))
    runs = dataset.runs("900001")
    assert [dataset.rest_run(run).native_name for run in runs] == ["rfMRI_REST1_LR", "rfMRI_REST1_RL"]
    shutil.rmtree(root / "900001/MNINonLinear/Results/rfMRI_REST1_RL")
    with pytest.raises(DataError, match="no rest run of direction RL"):
        dataset.rest_run(runs[1])

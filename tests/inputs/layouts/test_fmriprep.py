import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Selection
from tests.inputs.trees import CIFTI, CONFOUNDS, MNI, found, func, names, real_run, save_volume, touch, volume_names

GIFTI = [f"hemi-{side}_space-fsaverage5_bold.func.gii" for side in "LR"]
MNI6 = "space-MNI152NLin6Asym"


def test_a_run_never_gets_a_neighbours_confounds(tmp_path):
    for run in ("run-1", "run-3", "run-10"):
        func(tmp_path, f"sub-01_task-rest_{run}")
    func(tmp_path, "sub-01_task-rest_run-2", *volume_names())
    func(tmp_path, "sub-01_task-rest", CONFOUNDS)
    paired = {run.entities["run"]: run.confounds is not None for run in found(tmp_path)}
    assert paired == {"1": True, "2": False, "3": True, "10": True}


@given(
    st.dictionaries(
        st.tuples(*(st.sampled_from(["", f"_{key}-1", f"_{key}-11"]) for key in ("acq", "rec", "dir", "run", "own"))),
        st.booleans(),
        min_size=1,
        max_size=6,
    )
)
def test_pairing_is_exact_for_any_mix_of_entities(tmp_path_factory, has_confounds):
    root = tmp_path_factory.mktemp("tree")
    runs = {"task-a" + "".join(parts): paired for parts, paired in has_confounds.items()}
    for run, paired in runs.items():
        func(root, f"sub-1_{run}", *volume_names(), *[CONFOUNDS] * paired)
    assert sorted(names(root)) == sorted(runs)
    for run in found(root):
        own = f"{run.name}_{CONFOUNDS}" if runs[run.name.removeprefix("sub-1_")] else None
        assert (run.confounds and run.confounds.name) == own
        assert run.bold.mask.name == f"{run.name}_{MNI}_desc-brain_mask.nii.gz"


def test_run_numbers_pair_as_integers_and_are_written_as_found(tmp_path):
    func(tmp_path, "sub-01_task-rest_run-01", *volume_names())
    func(tmp_path, "sub-01_task-rest_run-1", CONFOUNDS)
    assert names(tmp_path, entities={"run": ("001",)}) == ["task-rest_run-01"]


def test_echoes_and_parts(tmp_path):
    for task in ("old", "new", "apart", "complex"):
        func(tmp_path, f"sub-01_task-{task}", CONFOUNDS, "desc-brain_mask.nii.gz")
    for task in ("old", "new", "apart"):
        for echo in (1, 2):
            func(tmp_path, f"sub-01_task-{task}_echo-{echo}", "desc-preproc_bold.nii.gz")
    for run in ("old_echo-1", "new", "complex_part-mag", "complex_part-phase"):
        func(tmp_path, f"sub-01_task-{run}", *volume_names())
    assert names(tmp_path) == [
        *("task-apart_echo-1", "task-apart_echo-2", "task-complex_part-mag", "task-new", "task-old_echo-1")
    ]
    assert found(tmp_path)[-1].bold.space == {"space": "MNI152NLin2009cAsym"}


def test_the_order_in_which_images_are_preferred(tmp_path):
    spaces = [f"{MNI6}_res-02", f"{MNI6}_res-1", MNI, "space-MNIPediatricAsym_cohort-2"]
    images = [[CIFTI], *map(volume_names, spaces), GIFTI, volume_names("space-T1w"), volume_names("")]
    for endings in reversed(images):
        func(tmp_path, "sub-01_task-rest", CONFOUNDS, *endings)
        (run,) = found(tmp_path)
        assert run.bold.paths[0].name == f"sub-01_task-rest_{endings[0]}"
    assert run.notes[0].startswith("Image used: CIFTI in space-fsLR_den-91k. Also there: NIfTI")
    for space, ending in {
        "MNI152NLin6Asym:res-2": images[1][0],
        "space-mni152nlin6asym_res-01": images[2][0],
        "MNI152NLin2009cAsym:res-native": images[3][0],
        "MNIPediatricAsym:cohort-2": images[4][0],
        "fsaverage:den-10k": GIFTI[0],
        "anat": images[6][0],
        "func": images[7][0],
    }.items():
        assert found(tmp_path, space=space)[0].bold.paths[0].name == f"sub-01_task-rest_{ending}"
    assert [path.name[17:] for path in found(tmp_path, file_format="gifti")[0].bold.paths] == GIFTI
    assert "it has CIFTI" in str(found(tmp_path, space="fsaverage6")[0].error)


@pytest.mark.parametrize(
    ("endings", "message"),
    [
        ([volume_names(f"{MNI}_res-2")[0], volume_names(f"{MNI}_res-1")[1], volume_names()[1]], "brain mask"),
        (GIFTI[:1], "hemisphere"),
    ],
)
def test_an_incomplete_image_is_refused(tmp_path, endings, message):
    func(tmp_path, "sub-01_task-rest", CONFOUNDS, *endings)
    assert message in str(found(tmp_path)[0].error)


def test_names_up_to_version_1_1(tmp_path):
    endings = [f"bold_{MNI}_preproc.nii.gz", f"bold_{MNI}_brainmask.nii.gz", "bold_confounds.tsv"]
    endings += [
        "bold_MELODICmix.tsv",
        "bold_AROMAnoiseICs.csv",
        f"bold_{MNI}_variant-smoothAROMAnonaggr_preproc.nii.gz",
    ]
    func(tmp_path, "sub-01_task-rest", *endings, *(f"bold_space-fsaverage5.{side}.func.gii" for side in "LR"))
    touch(tmp_path, *(f"sub-01/anat/sub-01_T1w_{MNI}_{end}.nii.gz" for end in ("class-WM_probtissue", "dtissue")))
    (run,) = found(tmp_path)
    paths = (run.bold.paths[0], run.bold.mask, run.confounds, run.files["ica_mixing"], run.files["ica_labels"])
    assert [path.name[17:] for path in paths] == endings[:5]
    assert (run.name, list(run.anatomy.probabilities), run.anatomy.segmentations) == ("sub-01_task-rest", ["wm"], {})
    assert len(found(tmp_path, file_format="gifti")[0].bold.paths) == 2


def test_a_cleaned_image_is_taken_only_when_asked_for(tmp_path):
    aroma = f"{MNI6}_desc-smoothAROMAnonaggr_bold.nii.gz"
    func(tmp_path, "sub-01_task-rest", CONFOUNDS, *volume_names(), aroma, volume_names(f"{MNI6}_res-2")[1])
    func(tmp_path, "sub-01_task-rest", f"{MNI6}_res-2_desc-denoised_bold.nii.gz")
    assert not found(tmp_path)[0].precleaned
    (run,) = found(tmp_path, space="MNI152NLin6Asym")
    assert (run.precleaned, run.uncleaned_volume.space) == ("ICA-AROMA", {"space": "MNI152NLin2009cAsym"})


def test_a_surface_run_gets_the_volume_that_has_segmentations_and_its_own_sessions_anatomy(tmp_path):
    for session in "12":
        func(tmp_path, f"sub-01_ses-{session}_task-rest", CONFOUNDS, CIFTI, *volume_names(), *volume_names(MNI6))
        anat = f"sub-01/ses-{session}/anat/sub-01_ses-{session}"
        touch(tmp_path, f"{anat}_{MNI}_dseg.nii.gz", f"{anat}_dseg.nii.gz", f"{anat}_hemi-L_midthickness.surf.gii")
        touch(tmp_path, f"{anat}_hemi-L_space-fsLR_den-32k_midthickness.surf.gii")
    run = found(tmp_path)[1]
    assert run.volume.space == {"space": "MNI152NLin2009cAsym"}
    assert run.anatomy.segmentations["dseg"].name == f"sub-01_ses-2_{MNI}_dseg.nii.gz"
    assert "ses-2_hemi-L_space-fsLR" in run.anatomy.midthickness["CORTEX_LEFT"].name

    description = {"PipelineDescription": {"Name": "fMRIPrep", "Version": "20.0.1"}}
    (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    run = found(tmp_path)[1]
    assert not run.anatomy.segmentations
    assert "faulty CIFTI" in run.notes[1]


@pytest.mark.parametrize(
    ("sidecar", "header", "flag", "expected", "words"),
    [
        ({"RepetitionTime": 2}, {"tr": 1}, None, 2, "header has 1 s"),
        ({"RepetitionTime": 2}, {"tr": 0}, None, 2, "header has no TR"),
        ({"RepetitionTime": 2}, {"tr": 2000}, None, 2, "header has 2000 s"),
        (None, {"tr": 720, "unit": "msec"}, None, 0.72, "header's 0.72 s"),
        (None, {"tr": 1}, None, 1, "Check it"),
        (None, {"tr": 1}, 2.5, 2.5, "from --tr"),
        (None, {"tr": 0}, None, None, "--tr"),
        (None, {"tr": 2000}, None, None, "--tr"),
        ({"RepetitionTime": 2000}, {}, None, None, "not a TR in seconds"),
        ({"RepetitionTime": [2]}, {}, None, None, "number of seconds"),
        ({"RepetitionTime": 2}, {}, 3.0, None, "the sidecar says 2"),
        ({"VolumeTiming": [0, 1, 5]}, {}, None, None, "evenly spaced"),
    ],
)
def test_which_tr_is_believed(tmp_path, sidecar, header, flag, expected, words):
    real_run(tmp_path, sidecar=sidecar, **header)
    (run,) = found(tmp_path, read_headers=True, tr_s=flag)
    assert getattr(run, "tr_s", None) == expected
    assert words in (" ".join(run.notes) if expected else str(run.error))


def test_sidecars_are_inherited(tmp_path):
    real_run(tmp_path, "sub-01_task-a_run-1", {"StartTime": 0.5})
    real_run(tmp_path, "sub-01_task-a_run-2", {"RepetitionTime": 1.5})
    real_run(tmp_path, "sub-01_task-b")
    (tmp_path / "task-a_bold.json").write_text('{"RepetitionTime": 3, "StartTime": 1}')
    (tmp_path / "task-b_acq-other_bold.json").write_text('{"RepetitionTime": 9}')
    (tmp_path / "sub-01/sub-01_task-b_bold.json").write_text('{"RepetitionTime": 4}')
    timing = [(run.tr_s, run.start_time_s) for run in found(tmp_path, read_headers=True)]
    assert timing == [(3, 0.5), (1.5, 1), (4, None)]


def test_the_headers_of_23_2_0_are_not_believed(tmp_path):
    real_run(tmp_path)
    (tmp_path / "dataset_description.json").write_text('{"GeneratedBy": [{"Name": "fMRIPrep", "Version": "23.2.0"}]}')
    assert "23.2.0" in str(found(tmp_path, read_headers=True)[0].error)


def test_a_mask_on_another_grid_is_refused(tmp_path):
    bold = real_run(tmp_path)
    save_volume(next(bold.parent.glob("*mask*")), shape=(4, 5, 6), voxel_mm=3)
    assert "grid" in str(found(tmp_path, read_headers=True)[0].error)


def test_the_rest_run_is_of_the_same_session_and_direction_first(tmp_path):
    for run in ("1_task-rest_dir-AP", "2_task-rest_dir-PA", "2_task-rest_dir-AP_run-10", "2_task-rest_dir-AP_run-2"):
        real_run(tmp_path, f"sub-01_ses-{run}")
    for session in "23":
        real_run(tmp_path, f"sub-01_ses-{session}_task-motor_dir-AP")
    dataset = open_dataset(tmp_path, Selection(tasks=("motor",)))
    assert [dataset.rest_run(run).name[7:] for run in dataset.runs("01")] == [
        *("ses-2_task-rest_dir-AP_run-2", "ses-1_task-rest_dir-AP")
    ]

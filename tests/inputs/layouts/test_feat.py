"""FEAT's and UK Biobank's folders: which runs are found, and where their points go by fslpy's reading."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest
from fsl.data.image import Image
from fsl.transform.flirt import fromFlirt
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.errors import InvalidDatasetError
from bidsapp.images.geometry import Grid
from bidsapp.inputs.motion import read_motion
from bidsapp.spatial.tissue import tissue_mask
from bidsapp.spatial.transforms.chains import carry
from tests.inputs.trees import found, names, touch
from tests.written import about, only, table

MNI, IMAGE, N_FRAMES = "MNI152NLin6Asym", "filtered_func_data.nii.gz", 30
#: FSL's field of view at 18 mm, and a run that is stored the other way round and elsewhere.
STANDARD = (11, 13, 11), np.array([[-18, 0, 0, 90], [0, 18, 0, -126], [0, 0, 18, -72], [0, 0, 0, 1.0]])
RUN = (8, 9, 7), np.array([[18, 0, 0, -300], [0, 18, 0, 20], [0, 0, 18, 5], [0, 0, 0, 1.0]])
SHIFT = np.array([[1, 0, 0, 18], [0, 1, 0, 36], [0, 0, 1, 36], [0, 0, 0, 1.0]])


def save(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(data, "f4"), affine).to_filename(path)


def design(folder, **settings):
    (folder / "design.fsf").write_text("".join(f"set fmri({key}) {value}\n" for key, value in settings.items()))


def feat(folder, image=IMAGE):
    data = np.random.default_rng(0).normal(1000, 10, (*RUN[0], N_FRAMES)).astype("f4")
    save(folder / image, data, RUN[1])
    for name in ("mask", "example_func"):
        save(folder / f"{name}.nii.gz", np.ones(RUN[0]), RUN[1])
    save(folder / "reg/standard.nii.gz", np.ones(STANDARD[0]), STANDARD[1])
    np.savetxt(folder / "reg/example_func2standard.mat", SHIFT)
    design(
        folder, tr=2.5, regstandard='"/fsl/data/standard/MNI152_T1_2mm_brain"', smooth=5, temphp_yn=1, paradigm_hp=90
    )
    return data


def test_runs_are_named_by_their_folders(tmp_path):
    runs = ["rest+.feat", "ses-2/func/sub-01_task-nback_run-01.feat", "motor_run-2.ica", "my-go.feat", "run-3.feat"]
    unused = ["all.gfeat/cope1.feat", "motor_run-2.ica/filtered_func_data.ica", "a/b/c/deep.feat", "sub-02_task-x.feat"]
    touch(tmp_path / "01", *(f"{run}/{IMAGE}" for run in (*runs, *unused)), "stats.feat/design.mat")
    want = ["ses-2_task-nback_run-01", "task-bold_run-3", "task-motor_run-2", "task-mygo", "task-rest"]
    assert names(tmp_path) == want
    touch(tmp_path / "01", f"rest.feat/{IMAGE}")
    assert names(tmp_path, tasks=("rest",)) == ["!task-rest"] * 2


def test_the_least_cleaned_image_wins(tmp_path):
    touch(tmp_path, f"sub-01/rest.ica/{IMAGE}", "sub-01/rest.ica/filtered_func_data_clean.nii")
    (plain,), (fix,) = found(tmp_path), found(tmp_path, hcp_variant="fix")
    assert (plain.bold.paths[0].name, plain.precleaned, plain.variant) == (IMAGE, "", "")
    assert (fix.uncleaned_volume, fix.precleaned, fix.variant) == (plain.bold, "ICA-FIX", "fix")


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ("", "study instead"),
        ("study/sub-01", "--participant-label 01"),
        ("study/sub-01/ses-1", "--participant-label 01"),
    ],
)
def test_a_wrong_folder_is_no_subject(tmp_path, given, remedy):
    touch(tmp_path, f"study/sub-01/ses-1/rest.feat/{IMAGE}")
    with pytest.raises(InvalidDatasetError, match=remedy):
        found(tmp_path / given)


def test_a_biobank_subject_is_found_without_a_listing_and_takes_its_own_visits_tissues(tmp_path, monkeypatch):
    rest, labels = "fMRI/rfMRI.ica/filtered_func_data_clean.nii.gz", "T1/T1_fast/T1_brain_pveseg.nii.gz"
    touch(tmp_path, f"1000001_20227_2_0/{rest}", f"1000001_20227_3_0/{rest}", f"1000001_20252_3_0/{labels}")
    touch(tmp_path, f"1000001_20249_2_0/fMRI/tfMRI.feat/{IMAGE}", f"1000002/{rest}", f"1000002/{labels}")
    touch(tmp_path, f"1000003_20227_2_0/{rest.replace('fMRI/', 'fMRI/unusable/')}")
    every = {run.name: bool(run.anatomy.segmentations) for run in found(tmp_path)}
    assert every == {
        "sub-1000001_ses-2_task-rest": False,
        "sub-1000001_ses-2_task-tfMRI": False,
        "sub-1000001_ses-3_task-rest": True,
        "sub-1000002_task-rest": True,
    }
    assert "The image was already high-passed at 100 s." in found(tmp_path)[0].notes
    listed = []
    for name in ("listdir", "scandir"):
        monkeypatch.setattr(os, name, lambda path, real=getattr(os, name): listed.append(path) or real(path))  # noqa: B008
    assert [len(found(tmp_path, participants=(eid,))) for eid in ("1000001", "1000002")] == [3, 1]
    assert listed and tmp_path not in listed


def test_fasts_labels_are_carried_to_the_run(tmp_path):
    ica = tmp_path / "1000001/fMRI/rfMRI.ica"
    feat(ica)
    np.savetxt(ica / "reg/example_func2highres.mat", SHIFT)
    labels = np.random.default_rng(1).integers(1, 4, STANDARD[0])
    save(tmp_path / "1000001/T1/T1_fast/T1_brain_pveseg.nii.gz", labels, STANDARD[1])
    (run,) = found(tmp_path, True)
    for tissue, label in (("csf", 1), ("gm", 2), ("wm", 3)):
        assert np.array_equal(tissue_mask(run.anatomy, tissue, Grid(*RUN))[0], labels[8:0:-1, 2:11, 2:9] == label)
    # The pipeline always warps, so the linear start of a warp that is missing does not serve.
    assert run.anatomy.transforms.lacking(MNI) == [ica / "reg/example_func2standard_warp.nii.gz"]
    save(ica / "reg/highres.nii.gz", np.ones((9, 9, 9)), STANDARD[1])
    assert "not on the grid of highres.nii.gz" in str(found(tmp_path, True)[0].error)


def test_parcels_lie_where_fslpy_puts_them_and_follow_the_registration(tmp_path, boldwash):
    folder, atlas = tmp_path / "in/sub-01/rest.feat", tmp_path / f"tpl-{MNI}_atlas-two_dseg.nii.gz"
    data, labels = feat(folder), np.zeros(STANDARD[0])
    labels[2:4, 4:7, 4:6], labels[5:8, 6:9, 3:6] = 1, 2
    save(atlas, labels, STANDARD[1])
    call = tmp_path / "out", "participant", "--recipe", "none", "--atlas", atlas, "--nprocs", 1
    for matrix in (SHIFT, SHIFT + np.eye(4, k=3) * -18):
        np.savetxt(folder / "reg/example_func2standard.mat", matrix)
        status, said = boldwash(tmp_path / "in", *call)
        assert status == 0 and "smoothed by 5 mm" in said and "high-passed at 90 s" in said, said
        images = Image(folder / "example_func"), Image(folder / "reg/standard")
        ijk = nib.affines.apply_affine(fromFlirt(matrix, *images, "voxel", "voxel"), np.argwhere(np.ones(RUN[0])))
        carried = labels[tuple(np.rint(ijk).astype(int).T)].reshape(RUN[0])
        series = only(tmp_path / "out", "*stat-mean*_timeseries.tsv")
        assert np.allclose(table(series).T, [data[carried == label].mean(0) for label in (1, 2)], atol=1e-2)
    assert about(series)["RepetitionTime"] == 2.5
    shutil.copytree(tmp_path / "in", tmp_path / "copy", copy_function=shutil.copyfile)
    assert "already done" in boldwash(tmp_path / "copy", *call)[1]

    for settings, cause in (
        ({"regstandard": '"/data/NIHPD_4-8.nii.gz"'}, "NIHPD_4-8"),
        ({"regstandard_nonlinear_yn": 1}, "example_func2standard_warp.nii.gz"),
    ):
        design(folder, tr=2.5, smooth=5, **settings)
        status, said = boldwash(tmp_path / "in", *call)
        assert status and cause in said, said
    (folder / "design.fsf").unlink()
    assert found(tmp_path / "in", True)[0].anatomy.transforms.find(MNI)
    save(folder / "reg/standard.nii.gz", np.ones((9, 9, 9)), STANDARD[1])
    assert "standard.nii.gz (9 x 9 x 9)" in boldwash(tmp_path / "in", *call, "--overwrite")[1]


def test_without_the_runs_own_warp_its_points_go_through_the_t1(tmp_path):
    feat(folder := tmp_path / "01/rest.feat")
    np.savetxt(folder / "reg/example_func2highres.mat", SHIFT)
    save(folder / "reg/highres.nii.gz", np.ones((14, 14, 14)), np.diag([15.0, 15, 15, 1]))
    save(folder / "reg/highres2standard_warp.nii.gz", np.ones((*STANDARD[0], 1)) * [4, -7, 9], STANDARD[1])
    (run,) = found(tmp_path, True)
    ijk = np.argwhere(np.ones(RUN[0]))
    in_standard = (np.abs(ijk - [7, 0, 0]) * 18 + SHIFT[:3, 3] - [4, -7, 9]) / 18
    carried = carry(run.anatomy.transforms.to(MNI), Grid(*RUN).to_world(ijk))
    assert np.allclose(carried, Grid(*STANDARD).to_world(in_standard), atol=1e-3)


def test_the_listing_of_a_real_feat_folder(shared, tmp_path):
    listed = (shared / "real/listings/feat_fslpy.tsv").read_text().splitlines()[1:]
    (run,) = found(touch(tmp_path / "sub-01", *(line.split("\t")[0] for line in listed)).parent)
    assert (run.name, run.bold.paths[0].name, run.bold.mask.name) == ("sub-01_task-1stlevel1", IMAGE, "mask.nii.gz")
    assert [step.link.path.name for step in run.anatomy.transforms.to(MNI)] == ["example_func2standard.mat"]
    assert [path.name for path in (*run.motion.paths, run.files["rms"])] == [
        f"prefiltered_func_data_mcf{ending}" for ending in (".par", "_rel.rms")
    ]


def test_a_real_scan_with_its_design_and_motion(shared, tmp_path):
    folder = shutil.copytree(shared / "real/feat/av.feat", tmp_path / "01/av.feat")
    shutil.copytree(shared / "real/feat/av_motion/mc", folder / "mc")
    (run,) = found(tmp_path, True)
    assert (run.tr_s, run.n_frames, run.variant) == (
        3,
        45,
        "s5",
    ) and "The image was already smoothed by 5 mm." in run.notes
    assert not any("high-passed" in note for note in run.notes)
    listed = np.loadtxt(folder / "mc/prefiltered_func_data_mcf.par")
    assert np.array_equal(read_motion(run, None).parameters, listed[:, [3, 4, 5, 0, 1, 2]])


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("feat")
    feat(root / "01/rest.feat")
    return root


@given(st.dictionaries(st.sampled_from(["tr", "level", "smooth", "ndelete", "regstandard", "paradigm_hp"]), st.text()))
def test_any_design_gives_a_run_or_a_refusal(dataset, settings):
    design(dataset / "01/rest.feat", **settings)
    assert len(found(dataset, True)) == 1

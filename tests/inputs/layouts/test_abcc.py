"""The synthetic subject under the names of the ABCC release, against the numbers of DCAN's program."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.io import loadmat

from bidsapp.cli import main
from bidsapp.exports.abcc_names import parcel_order, ptseries_path
from bidsapp.exports.standard_series import SUBCORTEX19
from bidsapp.inputs.motion import read_motion
from bidsapp.store.names import Names
from tests.inputs.trees import found, names, touch
from tests.subject import ANATOMY, CASES, DLABEL, REST, parcel_means
from tests.written import error_in_sds, only, table

STEM = "sub-A_ses-B"
FUNC, CIFTI = f"sub-A/ses-B/func/{STEM}_task-rest", "bold_timeseries.dtseries.nii"
PADDED = (REST / "Movement_Regressors.txt").read_text()
SHORT = "X Y Z RotX RotY RotZ XDt YDt ZDt RotXDt RotYDt RotZDt\n"
AXES = [f"{kind}_{axis}_{unit}" for kind, unit in (("trans", "mm"), ("rot", "degrees")) for axis in "xyz"]
LONG = " ".join([*AXES, *(f"{name}_dt" for name in AXES), "framewise_displacement\n"])
DCAN = ("participant", "--recipe", "dcan", "--atlas", str(DLABEL), "--export", "dcan", "--nprocs", "1")


@pytest.fixture
def release(tmp_path):
    root = touch(tmp_path / "release", f"{FUNC}_run-1_motion.tsv", f"sub-A/ses-B/anat/{STEM}_space-ACPC_dseg.nii.gz")
    shutil.copyfile(REST / f"{REST.name}_Atlas.dtseries.nii", root / f"{FUNC}_run-1_{CIFTI}")
    shutil.copyfile(REST / f"{REST.name}.nii.gz", root / f"{FUNC}_run-01_space-MNI_bold.nii.gz")
    (root / f"{FUNC}_run-1_motion.tsv").write_text((SHORT + PADDED).replace(" ", "\t"))
    wmparc = root / f"sub-A/ses-B/anat/{STEM}_T1w_space-MNI_desc-wmparc_dseg.nii.gz"
    shutil.copyfile(ANATOMY / "ROIs/wmparc.2.nii.gz", wmparc)
    return root


def test_the_release_is_cleaned_and_written_under_its_names(release, tmp_path, boldwash):
    for ending in (CIFTI, "space-MNI_bold.nii.gz"):
        shutil.copyfile(only(release, f"*{ending}"), release / f"{FUNC}_run-2_{ending}")
    with_fd = release / f"{FUNC}_run-2_desc-includingFD_motion.tsv"
    with_fd.write_text(LONG + PADDED.replace("\n", " 9\n"))
    assert main([str(release), str(tmp_path / "out"), *DCAN]) == 0

    func, expected = tmp_path / "out/sourcedata/dcan/dcan/sub-A/ses-B/func", CASES / "expected/dcan"
    twice = np.tile(table(expected / f"parcels_{REST.name}.tsv"), (2, 1))
    ptseries = nib.load(func / f"{STEM}_task-rest_bold_atlas-toy_desc-filtered_timeseries.ptseries.nii")
    dtseries = nib.load(func / f"{STEM}_task-rest_bold_desc-filtered_timeseries.dtseries.nii")
    assert error_in_sds(ptseries.get_fdata(), twice) < 1e-3
    assert error_in_sds(parcel_means(dtseries.get_fdata()), twice) < 1e-3
    for desc, kind, field in (("", "fd", "frame_removal"), ("withoutliers", "combined", "combined_removal")):
        masks = loadmat(func / f"{STEM}_task-rest_desc-filtered{desc}_motion_mask.mat", simplify_cells=True)
        kept = table(expected / f"masks-{kind}_{REST.name}.tsv").iloc[:, 20]
        assert list(masks["motion_data"][20][field]) == [*(1 - kept)] * 2

    copy = shutil.copytree(release, tmp_path / "copy", copy_function=shutil.copyfile)
    (copy / with_fd.relative_to(release)).write_text(LONG + PADDED.replace("\n", " 8\n"))
    printed = boldwash(copy, tmp_path / "out", *DCAN, "--dry-run")[1]
    assert f"{with_fd.name} has changed" in printed and "run-1_motion.tsv has changed" not in printed, printed


def test_the_release_may_be_called_dcan(release, tmp_path, boldwash):
    status, printed = boldwash(release, tmp_path / "out", *DCAN, "--dry-run", "--input-type", "dcan")
    assert status == 0 and f"run-1_{CIFTI}" in printed, printed
    status, printed = boldwash(release, tmp_path / "out", *DCAN, "--dry-run", "--input-type", "qunex")
    assert status == 16 and "has ABCC's layout" in printed, printed


def test_filtered_motion_is_the_last_resort(release):
    filtered = release / f"{FUNC}_run-01_desc-filtered_motion.tsv"
    filtered.write_text(SHORT + "0 0 0 0 0 180 0 0 0 0 0 0\n" * 300)
    (run,) = found(release, read_headers=True)
    assert not read_motion(run, None).is_filtered and len(run.notes) == 1
    (release / f"{FUNC}_run-1_motion.tsv").unlink()
    (run,) = found(release, read_headers=True)
    motion = read_motion(run, None)
    assert motion.is_filtered and np.allclose(motion.parameters[:, 5], np.pi) and "notch-filtered" in run.notes[1]


@pytest.mark.parametrize(
    ("gone", "flags"),
    [
        ("run-1_motion.tsv", ("--recipe", "24P")),
        ("space-MNI_bold.nii.gz", ("--recipe", "dcan")),
        ("space-MNI_bold.nii.gz", ("--file-format", "nifti")),
        ("T1w_space-MNI_desc-wmparc_dseg.nii.gz", ("--recipe", "36P")),
    ],
)
def test_a_missing_download_is_named(release, tmp_path, boldwash, gone, flags):
    only(release, f"*{gone}").unlink()
    status, printed = boldwash(release, tmp_path / "out", "participant", "--atlas", DLABEL, "--nprocs", 1, *flags)
    assert status and gone in printed[printed.lower().index("error") :], printed


def test_smoothing_names_the_surfaces_to_download(release, tmp_path, boldwash):
    flags = ("--atlas", DLABEL, "--recipe", "none", "--smoothing", 4, "--nprocs", 1)
    printed = boldwash(release, tmp_path / "out", "participant", *flags)[1]
    assert f"anat/{STEM}_hemi-[LR]_space-MNI_mesh-fsLR32k_midthickness.surf.gii" in printed, printed


def test_a_run_without_an_image_is_left_out(tmp_path):
    touch(tmp_path, f"{FUNC}_run-1_{CIFTI}", f"{FUNC}_run-2_motion.tsv", f"{FUNC}_run-3_space-MNI_bold.nii.gz")
    assert names(tmp_path) == ["ses-B_task-rest_run-1", "ses-B_task-rest_run-3"]


def test_the_releases_atlases_have_dcans_order(shared, tmp_path):
    atlas, ours = "DcanGordon333+Subcortex19", [*map(str, range(333)), *sorted(SUBCORTEX19)]
    text = (shared / "atlases/dcan/Gordon.subcortical.32k_fs_LR.dlabel.nii").read_bytes()
    theirs = sorted(SUBCORTEX19, key=lambda name: text.index(f">{name}</Label>".encode()))
    assert [ours[index] for index in parcel_order(atlas, ours)] == [*ours[:333], *theirs]
    path = ptseries_path(Names(tmp_path, {"sub": "A", "task": "rest"}, {}, "dcan"), atlas)
    assert "_task-rest_bold_atlas-Gordon2014FreeSurferSubcortical_desc-filtered_" in path.name

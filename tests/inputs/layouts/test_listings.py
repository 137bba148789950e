"""Discovery on the file trees of real datasets, remade from empty files."""

import re

import pytest

from tests.inputs.trees import found, touch

MNI = "MNI152NLin2009cAsym"


def remake(shared, listing, root):
    (path,) = (shared / "real" / "listings").glob(f"{listing}.*")
    names = [line.split("\t")[0] for line in path.read_text().splitlines()]
    # Leaving out what no reader looks at saves making 15,000 files.
    unused = re.compile(r"figures/|\.feat/|/report/|/stats/|unprocessed/")
    folders = {name.rpartition("/")[0] for name in names} | {"", "path"}
    return touch(root, *(name for name in names if name not in folders and not unused.search(name)))


@pytest.mark.parametrize(
    ("listing", "format", "space", "volume_space", "segmentations"),
    [
        ("fmriprep-1.2-or-later_highspeed", "nifti", MNI, MNI, set()),
        ("fmriprep-1.4_ds002790", "nifti", MNI, MNI, {"aparc+aseg", "aseg"}),
        ("fmriprep-1.5.1_ds002799", "nifti", MNI, MNI, {"aparc+aseg", "aseg"}),
        ("fmriprep-20.2.0_ds000001", "nifti", MNI, MNI, {"aparc+aseg", "aseg", "dseg"}),
        ("fmriprep-21.0_ds000001", "cifti", "fsLR", MNI, {"aparc+aseg", "aseg", "dseg"}),
        ("fmriprep-23.2.0_ds005165", "cifti", "fsLR", MNI, {"dseg"}),
        ("fmriprep-25.2.4_abide", "nifti", MNI, MNI, {"dseg"}),
        ("fmriprep-dev_ds005_outputs", "gifti", "fsaverage5", None, set()),
        ("fmriprep-dev_ds005_partial_outputs", "cifti", "fsLR", "MNI152NLin6Asym", {"dseg"}),
        ("fmriprep-dev_ds210_outputs", "nifti", MNI, MNI, {"dseg"}),
        ("nibabies-dev_bcp_full_outputs", "nifti", "MNIInfant+1", "MNIInfant+1", {"dseg"}),
    ],
)
def test_every_confounds_table_has_one_run(shared, tmp_path, listing, format, space, volume_space, segmentations):
    runs = found(remake(shared, listing, tmp_path))
    assert sorted(run.confounds for run in runs) == sorted(tmp_path.rglob("*_desc-confounds_*.tsv")) != []
    for run in runs:
        assert (run.bold.format, run.bold.space["space"], run.precleaned) == (format, space, "")
        assert (run.volume and run.volume.space["space"]) == volume_space
        assert set(run.anatomy.segmentations) == segmentations
        own = run.anatomy.own
        assert own is None or "space-" not in (own.t1w or own.t2w or own.segmentations["dseg"]).name
        for path in (*run.bold.paths, run.confounds, *run.files.values(), *[run.bold.mask] * (format == "nifti")):
            assert re.match(rf"{run.name}_(space|hemi|desc|AROMA)", path.name)
    if any(tmp_path.rglob("*.func.gii")):
        assert all(len(run.bold.paths) == 2 for run in found(tmp_path, file_format="gifti"))


def test_a_whole_hcp_subject(shared, tmp_path):
    runs = found(remake(shared, "hcp-1200_100307", tmp_path))
    assert len(runs) == 18
    assert all(run.bold.paths[0].name == f"{run.native_name}_Atlas.dtseries.nii" for run in runs)
    assert all(run.volume.mask and ("events" in run.files) != run.is_rest for run in runs)
    rest = found(tmp_path, tasks=("rest",), hcp_variant="msmallfix")
    assert [run.uncleaned_volume.paths[0].name for run in rest] == [f"{run.native_name}.nii.gz" for run in rest]
    assert len(rest) == 4
    assert rest[0].anatomy.midthickness["CORTEX_LEFT"].name == "100307.L.midthickness_MSMAll.32k_fs_LR.surf.gii"
    assert rest[0].anatomy.freesurfer == tmp_path / "100307/T1w/100307"
    assert found(tmp_path, tasks=("rest",))[0].files["ica_labels"].name == "Noise.txt"


def test_a_fix_download_with_7t_runs(shared, tmp_path):
    runs = found(remake(shared, "hcp-1200_7T-and-3T-rest_654552", tmp_path))
    without_motion = [run for run in runs if "motion" not in run.files]
    assert len(runs) == 8
    assert [run.native_name for run in without_motion] == ["rfMRI_REST1_7T_PA"]
    for run in (run for run in runs if run not in without_motion):
        assert run.bold.paths[0].name == f"{run.native_name}_Atlas_hp2000_clean.dtseries.nii"
        assert {"white_matter", "csf"} <= run.files.keys()

"""An atlas that differs between subjects, from the pattern to the group level."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bidsapp
from bidsapp.cli import main
from bidsapp.errors import UsageError
from bidsapp.group.reading import read_nodes
from bidsapp.inputs.named_folders import named_folders
from bidsapp.spatial.atlases.atlas import find_atlas, split_spec
from tests.subject import CASES, copy_fmriprep
from tests.written import error_in_sds, only, table

TOY = nib.load(CASES / "toy_dseg.nii.gz")
LABELS = np.asarray(TOY.dataobj).astype(np.int16)
NAMES = list(table(CASES / "toy_dseg.tsv").name)
#: Each subject's labels and names. The last has the second's parcels, and calls one of them otherwise.
OWN = {
    "01": (LABELS, NAMES),
    "02": (np.where(LABELS > 0, LABELS % 8 + 1, 0), NAMES),
    "03": (np.where(LABELS > 0, LABELS % 8 + 1, 0), [*NAMES[:7], "other"]),
}
PATTERN = "parcels/{subject}/sub-{sub}_atlas-own_dseg.nii.gz"


def save(path, labels, names):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(labels.astype(np.int16), TOY.affine).to_filename(path)
    rows = "".join(f"{index}\t{name}\n" for index, name in enumerate(names, 1))
    path.with_name(path.name.replace(".nii.gz", ".tsv")).write_text(f"index\tname\n{rows}")


def command(study, *more):
    flags = ("--recipe", "none", "--file-format", "nifti", "--nprocs", 1, "--atlas", study / PATTERN)
    return [str(word) for word in (study / "in", study / "out", "participant", *flags, *more)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    study = tmp_path_factory.mktemp("own")
    copy_fmriprep(study / "in", [*OWN, "04"])
    for subject, own in OWN.items():
        save(study / PATTERN.format(subject=subject, sub=subject), *own)
    assert main(command(study)) == 66  # sub-04 has no atlas
    return study


@pytest.fixture
def study(finished, tmp_path):
    """A copy, with new times and in another place."""
    return shutil.copytree(finished, tmp_path / "study", copy_function=shutil.copyfile)


def test_each_subject_is_averaged_over_their_own_parcels(finished):
    data = nib.load(only(CASES / "fmriprep", "*preproc_bold.nii.gz")).get_fdata()
    inside = nib.load(only(CASES / "fmriprep", "*_mask.nii.gz")).get_fdata() > 0
    for subject, (labels, names) in OWN.items():
        got = table(only(finished / "out", f"sub-{subject}_*atlas-own*_timeseries.tsv"))
        want = np.column_stack([data[inside & (labels == n)].mean(0) for n in range(1, 9)])
        assert list(got) == names and error_in_sds(got, want) < 1e-3
    assert not list((finished / "out").glob("tpl-*"))
    run = bidsapp.find_runs(finished / "in", participant="03", file_format="nifti")[0]
    assert error_in_sds(bidsapp.denoise_run(run, "none", finished / PATTERN).timeseries, want) < 1e-3


def test_only_a_changed_image_or_table_outdates_a_subject(study, boldwash):
    status, said = boldwash(*command(study, "--dry-run"))
    assert status == 66 and said.count("already done") == 3 and "sub-04_atlas-own_dseg.nii.gz" in said
    save(study / PATTERN.format(subject="01", sub="01"), *OWN["02"])
    only(study / "parcels/02", "*.tsv").unlink()
    said = boldwash(*command(study, "--dry-run"))[1]
    assert said.count("already done") == 1 and said.count("parcels atlas-own: outdated") == 2
    assert "its input sub-01_atlas-own_dseg.nii.gz has changed" in boldwash(study / "in", study / "out", "group")[1]


def test_group_pools_the_subjects_whose_names_agree(study, boldwash):
    status, said = boldwash(study / "in", study / "out", "group", "--atlas", study / PATTERN)
    assert status == 0 and "sub-03_task-rest_dir-LR, none (its parcel names in own differ" in said
    each = [table(only(study / f"out/sub-{subject}", "*_relmat.tsv"), index_col=0) for subject in ("01", "02")]
    mean = table(only(study / "out/group", "*stat-mean*_relmat.tsv"), index_col=0)
    edges = np.triu_indices(8, 1)
    want = np.mean([one.to_numpy()[edges] for one in each], axis=0)
    np.testing.assert_allclose(mean.to_numpy()[edges], want, atol=1e-5)


def test_a_parcel_of_the_group_lies_at_the_mean_of_its_centres(finished):
    tables = [only(finished / f"out/sub-{subject}", "*_dseg.tsv") for subject in ("01", "02")]
    centres = [[np.argwhere(OWN[subject][0] == n).mean(0) for n in range(1, 9)] for subject in ("01", "02")]
    want = nib.affines.apply_affine(TOY.affine, np.mean(centres, axis=0))
    np.testing.assert_allclose(read_nodes(finished, {}, "own", NAMES, tables).centres_mm, want, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*the very image")
def test_tables_of_parcels_that_are_skipped_still_place_the_group_s(finished, study, boldwash):
    boldwash(*command(study, "--participant-label", "01", "02", "--skip", "extras", "--overwrite"))
    assert len(list(study.glob("out/sub-01/func/*"))) == 4
    ours, theirs = (bidsapp.load_results(each / "out", subject=[1, 2]).parcels() for each in (study, finished))
    assert ours.equals(theirs) and ours.x.notna().all()


@pytest.mark.parametrize("flags", [(), ("--skip", "coverage")])
def test_runs_whose_parcels_have_other_names_are_not_joined(tmp_path, boldwash, flags):
    copy_fmriprep(tmp_path / "in", ["01"], runs=(1, 2))
    save(tmp_path / "run-1_mine.nii.gz", *OWN["01"])
    save(tmp_path / "run-2_mine.nii.gz", *OWN["03"])
    status, said = boldwash(*command(tmp_path)[:-1], tmp_path / "run-{run}_mine.nii.gz", "--combine-runs", *flags)
    assert status == 65 and "their parcels in mine have other names" in said
    assert len(list((tmp_path / "out").rglob("*_relmat.tsv"))) == 2


@pytest.mark.parametrize(
    ("pattern", "label"),
    [
        ("sub-{subject}_ses-{ses}_atlas-MSHBM400_dseg.dlabel.nii", "MSHBM400"),
        ("{subject}/{subject}.aparc.32k_fs_LR.dlabel.nii", "aparc"),
        ("{subject}/label/lh.mine.annot", "mine"),
        ("{input}/sub-{sub}/anat/sub-{sub}_space-T1w_desc-aparcaseg_dseg.nii.gz", "aparcaseg"),
        ("{subject}/mri/aparc+aseg.nii.gz+TianS1", "aparc+aseg+TianS1"),
        ("TianS1+{run_name}_space-fsLR_dseg.dlabel.nii", "TianS1+individual"),
        ("sub{subject}.nii,names.tsv", "individual"),
    ],
)
def test_label_of_a_pattern(pattern, label):
    assert find_atlas(pattern).label == label


def test_a_plus_sign_in_a_folder_before_the_field_stays(tmp_path):
    save(tmp_path / "a+b/01.nii.gz", *OWN["01"])
    assert split_spec(f"{tmp_path}/a+b/{{subject}}.nii.gz+TianS1") == [f"{tmp_path}/a+b/{{subject}}.nii.gz", "TianS1"]


def test_two_patterns_cannot_share_a_label(tmp_path, boldwash):
    status, said = boldwash(*command(tmp_path), tmp_path / "other/{subject}_atlas-own.nii")
    assert status == 64 and "two atlases have the label 'own'" in said


def test_datasets_are_named_or_take_their_folders_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a=b", "x/lab", "y/lab"):
        Path(name).mkdir(parents=True)
    assert named_folders(["./a=b", "x/lab/", "more=y/lab", "lab=x/lab"]) == {
        "a=b": tmp_path / "a=b",
        "lab": tmp_path / "x/lab",
        "more": tmp_path / "y/lab",
    }
    for specs in (["x/lab", "y/lab"], ["lab="], ["=x"], ["preprocessed=x"]):
        with pytest.raises(UsageError):
            named_folders(specs)

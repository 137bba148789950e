"""Dead locations, atlases that do not quite fit, and what the group level makes of them."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.faults.study import NIFTI, REGRESS, RUN
from tests.subject import copy_fmriprep
from tests.written import error_in_sds, only, table


def test_dead_vertices_are_uncovered_and_a_lost_parcel_keeps_its_column(study):
    labels = nib.load(study.cases / "toy.dlabel.nii").get_fdata()[0]
    first, second = (np.flatnonzero(labels == label) for label in (1, 2))

    def kill(values):
        values[:, first[:3]] = [0, 9000, np.nan]
        values[:, second[1:]] = 0
        return values

    study.set_cifti(kill)
    values = nib.load(study.cifti).get_fdata()
    study(recipe="none")
    assert error_in_sds(study.result().iloc[:, 0], values[:, first[3:]].mean(axis=1)) < 1e-3
    assert study.result().iloc[:, 1].isna().all()
    assert study.result("*_relmat.tsv").shape == (31, 32)
    study(recipe='[tissue]\nglobal_signal = "data"\n' + REGRESS.format(["global"]))
    alive = np.delete(values, np.r_[first[:3], second[1:]], axis=1)
    assert np.corrcoef(study.result("*_design.tsv").global_signal, alive.mean(axis=1))[0, 1] > 0.999999


def test_dead_voxels_are_not_smoothed_into_their_neighbours(study):
    image = nib.load(study.volume)
    values = image.get_fdata(dtype=np.float32)
    inside = np.argwhere(nib.load(study.file("*_mask.nii.gz")).get_fdata() > 0)
    dead, results = tuple(inside[len(inside) // 2]), []
    for value in (np.nan, 1e6):
        values[dead] = value
        nib.save(nib.Nifti1Image(values, image.affine), study.volume)
        study(*NIFTI, "--dense", "--smoothing", 6, recipe="none")
        results.append(nib.load(only(study.out, "*_bold.nii.gz")).get_fdata())
        results[-1][dead] = 0
    assert np.isfinite(results[0]).all()
    np.testing.assert_array_equal(*results)


def test_an_atlas_table_is_joined_on_index(study):
    study(*NIFTI, recipe="none")
    plain, labels = study.result(), table(study.cases / "toy_dseg.tsv")
    atlas = shutil.copy(study.cases / "toy_dseg.nii.gz", study.folder / "own_dseg.nii.gz")
    labels.loc[8, ["index", "name"]] = [99, "absent"]
    labels.astype({"index": int})[::-1].to_csv(study.folder / "own_dseg.tsv", sep="\t", index=False)
    study(*NIFTI, recipe="none", atlas=atlas)
    assert study.result()[plain.columns].equals(plain)
    assert study.result().absent.isna().all()
    labels[1:8].astype({"index": int}).to_csv(study.folder / "own_dseg.tsv", sep="\t", index=False)
    study.refused("own_dseg", flags=NIFTI, atlas=atlas)


def test_a_flipped_finer_atlas_is_resampled_but_another_space_is_refused(study):
    study(*NIFTI, recipe="none")
    plain, image = study.result(), nib.load(study.cases / "toy_dseg.nii.gz")
    thirds = nib.affines.from_matvec(np.eye(3) / 3, np.full(3, -1 / 3))
    finer = nib.Nifti1Image(np.kron(image.get_fdata(), np.ones((3, 3, 3))), image.affine @ thirds)
    finer = finer.as_reoriented([[0, -1], [1, 1], [2, 1]])
    for space in ("MNI152NLin6Asym", "MNI152NLin2009cAsym"):
        nib.save(finer, study.folder / f"own_space-{space}_dseg.nii.gz")
        shutil.copy(study.cases / "toy_dseg.tsv", study.folder / f"own_space-{space}_dseg.tsv")
    study(*NIFTI, recipe="none", atlas=study.folder / "own_space-MNI152NLin6Asym_dseg.nii.gz")
    assert study.result().equals(plain)
    study.refused("MNI152NLin2009cAsym", flags=NIFTI, atlas=study.folder / "own_space-MNI152NLin2009cAsym_dseg.nii.gz")


def test_grayordinates_are_matched_by_vertex_and_world_position(study):
    study(recipe="none")
    plain, image = study.result(), nib.load(study.cifti, mmap=False)
    old = image.header.get_axis(1)
    order = np.concatenate([np.arange(len(old))[columns][::-1] for _, columns, _ in old.iter_structures()])
    old = old[order]
    flip = nib.affines.from_matvec(np.diag([-1, 1, 1]), [old.volume_shape[0] - 1, 0, 0])
    voxels = np.where(old.volume_mask[:, None], nib.affines.apply_affine(flip, old.voxel), -1)
    new = nib.cifti2.BrainModelAxis(old.name, voxels, old.vertex, old.affine @ flip, old.volume_shape, old.nvertices)
    nib.save(nib.Cifti2Image(image.get_fdata(dtype=np.float32)[:, order], (image.header.get_axis(0), new)), study.cifti)
    study(recipe="none")
    assert error_in_sds(study.result(), plain) < 1e-3
    study.refused("162", atlas="Schaefer200N7")


def test_one_subject_with_several_runs_gives_no_qc_fc_and_says_why(study):
    for run in range(4):
        study.add_run(f"{RUN}_run-{run}")
    study()
    assert study.boldwash(study.root, study.out, "group")[0] == 0
    row = study.result("*_benchmark.tsv").iloc[0]
    assert (row.n, np.isnan(row.qcfc_median_abs)) == (1, True)
    assert "No QC-FC" in row.notes


def test_subjects_are_counted_for_each_edge(study):
    study.root = copy_fmriprep(study.folder / "cohort", "1234")
    first = nib.load(study.cases / "toy.dlabel.nii").get_fdata()[0] == 1
    for subject in "1234":
        study.cifti = study.file(f"sub-{subject}*.dtseries.nii")
        noise = np.random.default_rng(int(subject)).normal(0, 50, (300, len(first))).astype(np.float32)
        study.set_cifti(lambda values, noise=noise, lost=first & (subject == "4"): (values + noise) * ~lost)
    study(recipe="none")
    assert study.boldwash(study.root, study.out, "group")[0] == 0
    edges = [table(path).iloc[0, 2] for path in sorted(study.out.glob("sub-*/func/*_relmat.tsv"))]
    assert np.isnan(edges).tolist() == [False, False, False, True]
    mean = table(only(study.out / "group", "*stat-mean*_relmat.tsv")).iloc[0, 2]
    assert mean == pytest.approx(np.mean(edges[:3]), abs=1e-6)


def test_a_mask_stored_with_other_axes_gives_the_same_numbers(study):
    path = study.file("*brain_mask.nii.gz")
    image = nib.load(path)
    values = image.get_fdata()
    values[: len(values) // 3] = 0  # so that it differs from its mirror image
    mask = nib.Nifti1Image(values, image.affine)
    nib.save(mask, path)
    study(*NIFTI)
    plain = study.result()
    nib.save(mask.as_reoriented([[1, -1], [0, 1], [2, 1]]), path)
    study(*NIFTI)
    assert study.result().equals(plain)

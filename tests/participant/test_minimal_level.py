"""Whole calls on fMRIPrep's minimal level."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bidsapp
from bidsapp.spatial import resampling
from tests import minimal

#: By the second run the head has moved by a voxel along two axes, and the grid has not.
LATER = minimal.rigid((0, 0, 0), minimal.GRID[:3, :3] @ (1, 1, 0)) @ minimal.FROM_T1W


@pytest.fixture
def wash(boldwash):
    def run(root, *flags):
        given = ("--raw-dir", root / "raw", "--atlas", root / "halves_dseg.nii.gz", "--nprocs", 1)
        status, said = boldwash(root / "in", root / "out", "participant", *given, *flags)
        assert status == 0, said
        return said

    return run


def one(root, pattern):
    (path,) = (root / "out").glob(f"sub-01/func/{pattern}")
    return path


@pytest.fixture
def sampled(monkeypatch):
    """An entry for each frame that has been resampled."""
    calls, sample = [], resampling.cubic_values
    monkeypatch.setattr(resampling, "cubic_values", lambda *arguments: calls.append(1) or sample(*arguments))
    return calls


def test_the_confounds_are_those_of_the_true_head_from_one_resampling(tmp_path, wash, sampled):
    minimal.add_anatomy(tmp_path)
    minimal.add_run(tmp_path, brighter=(1.4, 1.2))
    mask = next(tmp_path.rglob("*rest_desc-brain_mask.nii.gz"))
    mask.unlink()
    wash(tmp_path, "--recipe", "gsr", "simple", "--dense")
    assert len(sampled) == minimal.N_FRAMES

    table = pd.read_csv(one(tmp_path, "*confounds_timeseries.tsv"), sep="\t")
    inside = nib.load(one(tmp_path, "*desc-gsr_bold.nii.gz")).get_fdata().std(axis=3) > 0
    radius_mm = np.linalg.norm(minimal.points(np.linalg.inv(minimal.FROM_T1W) @ minimal.GRID, minimal.SHAPE), axis=-1)
    assert inside[radius_mm < 17].all() and not inside[radius_mm > 21].any()
    np.testing.assert_allclose(table.global_signal[2:], minimal.truth(np.argwhere(inside))[2:].mean(axis=1), atol=0.1)
    assert np.corrcoef((table.csf - table.white_matter)[2:], minimal.SIGNALS[2:, 1])[0, 1] > 0.95
    np.testing.assert_array_equal(table.filter(like="non_steady"), np.eye(minimal.N_FRAMES, 2))
    components = table.filter(like="comp_cor")
    assert {name[0] for name in components} == set("acw") and not components[:2].any(axis=None)
    assert table.framewise_displacement.idxmax() == table.rmsd.idxmax() == minimal.N_FRAMES // 2
    sidecar = json.loads(one(tmp_path, "*stat-mean_desc-simple_timeseries.json").read_text())
    assert (sidecar["DummyFrames"], sidecar["StartTime"]) == (2, 0)
    assert "stand in for fMRIPrep's masks" in str(sidecar["Notes"])
    assert all(name in str(sidecar["Sources"]) for name in ("hmc_xfm.txt", "coreg_xfm.txt", "rest_bold.nii"))


def test_every_file_that_shapes_the_frames_is_an_input_wherever_the_study_goes(tmp_path, wash, sampled):
    root = tmp_path / "first"
    minimal.add_anatomy(root)
    minimal.add_field_map(root)
    minimal.add_run(root, direction="j")
    wash(root, "--recipe", "none")
    copy = shutil.copytree(root, tmp_path / "copy", copy_function=shutil.copyfile)
    shutil.rmtree(root)
    wash(copy, "--recipe", "none")
    assert len(sampled) == minimal.N_FRAMES
    patterns = ("raw/bold.json", "*rest_bold.nii", "*hmc_xfm.txt", "*auto00000*xfm.txt", "*coeff1*", "*hmc_boldref*")
    for path in (next(copy.rglob(pattern)) for pattern in patterns):
        before = path.read_bytes()
        path.write_bytes(before + b"\n")
        assert f"its input {path.name} has changed" in wash(copy, "--recipe", "none", "--dry-run")
        path.write_bytes(before)

    (run,) = bidsapp.find_runs(copy / "in", raw_dir=copy / "raw")
    written = pd.read_csv(one(copy, "*stat-mean_desc-none_timeseries.tsv"), sep="\t")
    assert written.notna().all(axis=None)
    np.testing.assert_allclose(bidsapp.denoise_run(run, "none", copy / "halves_dseg.nii.gz").timeseries, written, 1e-5)


def test_runs_are_joined_and_fitted_by_place_and_not_by_voxel(tmp_path, wash):
    minimal.add_anatomy(tmp_path)
    minimal.add_run(tmp_path, "sub-01_task-a_run-1")
    minimal.add_run(tmp_path, "sub-01_task-a_run-2", from_t1w=LATER)
    (tmp_path / "raw/task-a_events.tsv").write_text("onset\tduration\ttrial_type\n10\t20\ton\n70\t20\ton\n")
    flags = ("--dense", "--combine-runs", "--event-string", "on:spm", "--noise-model", "ols", "--glm-residuals")
    wash(tmp_path, "--recipe", "none", *flags)
    joined = nib.load(one(tmp_path, "sub-01_task-a_desc-none_bold.nii.gz")).get_fdata()
    inside = joined.any(axis=3)
    np.testing.assert_allclose(joined[inside].T, np.tile(minimal.truth(np.argwhere(inside)), (2, 1)), rtol=0, atol=1)
    first, second = (nib.load(one(tmp_path, f"*run-{run}*resid*.nii.gz")).get_fdata() for run in (1, 2))
    assert first[inside].std() > 3
    np.testing.assert_allclose(first, second, rtol=0, atol=0.5)


def test_a_rest_run_scales_each_place_and_not_each_voxel(tmp_path, wash):
    minimal.add_anatomy(tmp_path)
    minimal.add_run(tmp_path, from_t1w=LATER)
    minimal.add_run(tmp_path, "sub-01_task-a")
    (tmp_path / "byrest.toml").write_text('[[step]]\ndo = "scale"\nmethod = "percent"\nreference = "rest"\n')
    wash(tmp_path, "--recipe", tmp_path / "byrest.toml", "--task-id", "a", "--dense")
    scaled = nib.load(one(tmp_path, "*desc-byrest_bold.nii.gz")).get_fdata()
    inside = scaled.any(axis=3)
    truth = minimal.truth(np.argwhere(inside))
    # Voxel by voxel, the mean would be another place's, and tens of percent off.
    np.testing.assert_allclose(scaled[inside].T, 100 * (truth / truth.mean(axis=0) - 1), rtol=0, atol=0.3)

"""Confounds tables with holes, too few columns or the wrong length."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.faults.study import NIFTI, REGRESS, RUN, at
from tests.written import error_in_sds, table


def test_the_undefined_first_row_is_zero_in_the_design_and_out_of_mean_fd(study):
    study.set_confounds(framewise_displacement=at(0, np.nan, 0.1))
    study(recipe=REGRESS.format(["framewise_displacement", "trans_x_derivative1"]))
    assert study.result("*_design.tsv")[["framewise_displacement", "trans_x_derivative1"]].iloc[0].tolist() == [0, 0]
    assert study.qc.mean_fd == pytest.approx(0.1)
    assert "n/a" in study.notes


@pytest.mark.parametrize("frames", [0, 150, slice(None)])
def test_missing_values_matter_only_if_they_are_used(study, frames):
    study.set_confounds(csf=table(study.confounds).csf + at(frames, np.nan))
    study.refused("csf", "n/a", study.confounds.name, recipe="36P")
    study.set_confounds(heart_rate=at(frames, np.nan, np.arange(300) + 60.0))
    study.refused("heart_rate", "n/a", flags=("--extra-regressors", "heart_rate"))
    study(recipe="24P")


def test_a_missing_displacement_is_not_taken_for_no_motion(study):
    study.set_confounds(std_dvars=at([0, 150], np.nan, 1.0))
    study.refused("std_dvars", recipe="scrubgsr")


def test_confounds_of_another_length_are_never_trimmed(study):
    study.set_confounds([*range(300), 299])
    study.refused("301", "300")


@pytest.mark.parametrize("name", ["heart_rate", "aroma_motion_*"])
def test_an_absent_column_is_refused(study, name):
    study.refused(name, flags=("--extra-regressors", name))


def test_compcor_starts_at_00_and_too_few_components_are_refused_unless_allowed(study):
    columns = {f"w_comp_cor_0{k}": values for k, values in enumerate(np.random.default_rng(0).normal(size=(3, 300)))}
    study.set_confounds(**columns)
    study.refused("5", "3 exist", recipe=REGRESS.format(["acompcor(wm, 5)"]))
    study(recipe=REGRESS.format(["acompcor(wm, up to 5)"]))
    assert [name for name in study.result("*_design.tsv") if "comp" in name] == list(columns)
    assert "3 CompCor" in study.notes


def test_the_compcor_presets_choose_by_the_sidecar_and_add_the_cosines(study):
    names = [f"a_comp_cor_{k:02d}" for k in range(14)]
    masks = ["combined"] * 2 + ["CSF"] * 6 + ["WM"] * 6
    kept = table(study.confounds).filter(regex="^(?!.*comp_cor)")
    kept.assign(**dict(zip(names, np.random.default_rng(0).normal(size=(14, 300)), strict=True))).to_csv(
        study.confounds, sep="\t", na_rep="n/a", index=False
    )
    entries = {name: {"Mask": mask, "Retained": name != names[3]} for name, mask in zip(names, masks, strict=True)}
    study.confounds.with_suffix(".json").write_text(json.dumps(entries))
    study(recipe="acompcor")
    design = study.result("*_design.tsv")
    assert sorted(design.filter(like="comp_cor")) == [names[k] for k in (2, 4, 5, 6, 7, 8, 9, 10, 11, 12)]
    assert list(design.filter(like="cosine")) == ["cosine00", "cosine01", "cosine02"]


def test_empty_constant_and_duplicate_regressors_count_by_rank(study):
    study(recipe=REGRESS.format([]))
    assert study.qc.dof_regressors == 1
    study.set_confounds(flat=7.0, zero=0.0, twin=table(study.confounds).csf)
    study(recipe=REGRESS.format(["csf"]))
    plain = study.result()
    study(recipe=REGRESS.format(["csf", "flat", "zero", "twin"]))
    assert (study.qc.dof_regressors, study.qc.n_dummy) == (2, 0)
    assert error_in_sds(study.result(), plain) < 1e-5


def test_dummy_frames_leave_the_image_and_the_regressors_alike(study):
    study(recipe="none")
    raw, csf = study.result().to_numpy()[2:], table(study.confounds).csf[2:]
    study.set_confounds(non_steady_state_outlier00=at(0, 1), non_steady_state_outlier01=at(1, 1))
    study(recipe=REGRESS.format(["csf"]))
    design = np.vander(csf - csf.mean(), 2)
    assert error_in_sds(study.result(), raw - design @ np.linalg.lstsq(design, raw)[0]) < 1e-3


def test_frames_before_the_steady_state_are_not_kept_unawares(study):
    study.set_confounds(non_steady_state_outlier00=at(0, 1), non_steady_state_outlier01=at(1, 1))
    assert "2 frame(s) that fMRIPrep marks" in study(recipe="none")
    assert "steady state" in study.notes
    assert "1 frame(s) that fMRIPrep marks" in study("--dummy-scans", 1)
    assert "steady state" not in study()


def test_events_stay_aligned_after_dummy_frames_and_move_with_start_time(study):
    study.rename("task-rest", "task-go")
    (events := study.folder / "events.tsv").write_text("onset\tduration\ttrial_type\n36\t7.2\tgo\n")

    def centre_in_frames(*flags):
        study("--events", events, *flags, recipe=REGRESS.format(["events(spm)"]))
        response = study.result("*_design.tsv").filter(like="go").iloc[:, 0].to_numpy()
        return int(response.argmax())

    peak = centre_in_frames()
    assert centre_in_frames("--dummy-scans", 5) == peak - 5
    study.set_sidecars(StartTime=0.72)
    assert centre_in_frames() == peak - 1


def test_an_aroma_image_does_not_get_the_global_signal_from_before_cleaning(study):
    study.rename("desc-preproc", "desc-smoothAROMAnonaggr")
    study.set_confounds(global_signal=np.arange(300.0))
    study(*NIFTI, recipe=REGRESS.format(["global"]))
    voxels = nib.load(study.file("*_bold.nii.gz")).get_fdata()[nib.load(study.file("*mask.nii.gz")).get_fdata() > 0]
    assert np.corrcoef(study.result("*_design.tsv").global_signal, voxels.mean(axis=0))[0, 1] > 0.9999
    assert "6 mm" in study.notes


def test_own_regressors_that_are_named_for_another_run_are_refused(study, tmp_path):
    study.rename("dir-LR", "dir-LR_run-1")
    path = tmp_path / "own" / f"{RUN}_run-02_physio.tsv"
    path.parent.mkdir()
    np.savetxt(path, np.sin(np.arange(300)), header="pulse", comments="")
    study.refused("named for run-02", flags=("--custom-confounds", path))
    path = path.rename(path.with_name(f"{RUN}_run-01_physio.tsv"))
    for given in (path, path.parent):
        study("--custom-confounds", given)
        assert "pulse" in study.result("*_design.tsv")


def test_a_column_that_xcpd_would_keep_as_signal_is_not_regressed_out(study, tmp_path):
    np.savetxt(tmp_path / "own.tsv", np.sin(np.arange(300)), header="signal__faces", comments="")
    study("--custom-confounds", tmp_path / "own.tsv")
    assert "signal__faces" not in study.result("*_design.tsv")

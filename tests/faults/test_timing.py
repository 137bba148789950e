"""Repetition times, filters and censoring."""

import nibabel as nib
import numpy as np
import pytest

from tests.faults.study import NIFTI, SERIES, at
from tests.written import about, error_in_sds, only


@pytest.mark.parametrize("flags", [(), NIFTI])
def test_the_sidecars_tr_wins_with_a_warning_and_is_written_in_headers(study, flags):
    study.set_sidecars(RepetitionTime=2)
    assert "header has 0.72 s" in study("--dense", *flags)
    header = nib.load(only(study.out, "*desc-24P_bold.*nii*")).header
    assert (header.get_zooms()[3] if flags else header.get_axis(0).step) == 2


def test_a_low_pass_over_nyquist_is_skipped_aloud(study):
    study.set_sidecars(RepetitionTime=8)
    assert "Nyquist" in study(recipe='[[step]]\ndo = "butterworth"\nband = [0.01, 0.08]\n')
    assert "Nyquist" in study.notes


def test_a_notch_across_nyquist_is_folded_whole(study):
    study.set_sidecars(RepetitionTime=2)
    study("--motion-filter-type", "notch", "--band-stop-min", 12, "--band-stop-max", 18)
    assert about(only(study.out, "*_qc.tsv"))["MotionStopBandHz"] == pytest.approx([0.2, 0.25], abs=0.003)


def test_runs_of_different_tr_are_cleaned_apart(study):
    study(recipe="36P")
    alone = study.result()
    study.add_run("sub-900001_task-rest_dir-RL")
    study.set_sidecars("dir-RL", RepetitionTime=1.5)
    study(recipe="36P")
    assert study.result(f"*dir-LR{SERIES}").equals(alone)
    assert error_in_sds(study.result(f"*dir-RL{SERIES}"), alone) > 0.1


@pytest.mark.parametrize(("flags", "status"), [(("-f", "1e-9", "--dummy-scans", 1), 65), (("--min-time", 1000), 0)])
def test_a_run_with_too_little_left_is_excluded_but_reported(study, flags, status):
    study(*flags, recipe="36P", status=status)
    assert study.qc.excluded
    assert len(study.result("*_outliers.tsv")) == 300
    assert (study.out / "sub-900001.html").exists()
    assert not list(study.out.rglob("*_relmat.tsv"))


def test_more_regressors_than_frames_is_refused_item_by_item(study):
    study.set_cifti(lambda values: values[:30])
    study.set_confounds(slice(30))
    study.refused("36", "30", "filter", "censor", recipe="36P")


def test_a_run_too_short_for_the_filter_is_refused(study):
    study.set_cifti(lambda values: values[:8])
    study.set_confounds(slice(8))
    study.refused("8", "filter", recipe='[[step]]\ndo = "butterworth"\norder = 5\n')


def test_a_spline_is_never_extrapolated(study):
    study(recipe="none")
    raw = study.result().to_numpy()
    study.set_confounds(trans_x=at([1, 3, 296, 298], 5), framewise_displacement=at(np.r_[1:5, 296:300], 5))
    recipe = '[censor]\nfd = 2\nfirst_frames = 1\n[[step]]\ndo = "interpolate"\nmethod = "spline"\n'
    study("--censored-frames", "interpolate", recipe=recipe)
    assert error_in_sds(study.result(), raw[np.clip(np.arange(300), 5, 295)]) < 1e-3


def test_the_report_is_drawn_when_censored_rows_are_dropped(study):
    study("--censored-frames", "drop", recipe="36P")
    assert len(study.result()) == study.qc.n_kept < len(study.result("*_frames.tsv")) == 300
    assert (study.out / "sub-900001.html").exists()

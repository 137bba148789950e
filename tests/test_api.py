import os
import subprocess
import sys

import numpy as np
import pytest
from nilearn import signal

import bidsapp
from tests.subject import CASES, DLABEL, grayordinates, parcel_means
from tests.written import error_in_sds, only, table

CONFOUNDS = table(only(CASES / "fmriprep", "*confounds_timeseries.tsv"))


def test_a_run_and_an_array_give_the_reference_numbers():
    expected = table(CASES / "expected" / "36P" / "parcels_cifti.tsv")
    (run,) = bidsapp.find_runs(CASES / "fmriprep", participant="sub-900001", task="rest")
    assert (run.name, run.tr_s, run.n_frames) == ("sub-900001_task-rest_dir-LR", 0.72, 300)
    result = bidsapp.denoise_run(run, "36P", DLABEL)
    assert result.names == list(expected)
    assert error_in_sds(result.timeseries, expected) < 1e-3
    np.testing.assert_allclose(result.connectome(), expected[result.kept].corr(), atol=1e-4)
    assert result.degrees_of_freedom["censored frames"] == 7
    plain = bidsapp.denoise_array(grayordinates(), "36P", tr_s=0.72, confounds=CONFOUNDS)
    assert error_in_sds(parcel_means(plain.timeseries), expected) < 1e-3


def test_an_array_agrees_with_nilearn_and_keeps_dead_columns_as_nan():
    data = np.column_stack([grayordinates()[:, :5], np.ones(300)])
    ours = bidsapp.denoise_array(data, "gsr", tr_s=0.72, confounds=CONFOUNDS).timeseries
    theirs = signal.clean(
        data[:, :5], confounds=CONFOUNDS.filter(regex="^global_signal$|cosine"), detrend=False, standardize=None
    )
    np.testing.assert_allclose(ours[:, :5], theirs - theirs.mean(axis=0), atol=1e-6)
    assert np.isnan(ours[:, 5]).all()


@pytest.mark.parametrize(
    ("recipe", "confounds", "message"),
    [("36P", None, "missing"), ("gsr", CONFOUNDS[:10], "300 frames"), ("qunex", CONFOUNDS, "no geometry")],
)
def test_what_cannot_be_done_raises(recipe, confounds, message):
    with pytest.raises(bidsapp.BoldwashError, match=message):
        bidsapp.denoise_array(grayordinates(), recipe, tr_s=0.72, confounds=confounds)


def test_an_array_takes_old_column_names_but_no_bare_matrix_or_milliseconds():
    data, old = grayordinates()[:, :5], CONFOUNDS.rename(columns={"global_signal": "GlobalSignal"})
    new, older = (bidsapp.denoise_array(data, "gsr", tr_s=0.72, confounds=each) for each in (CONFOUNDS, old))
    np.testing.assert_array_equal(new.timeseries, older.timeseries)
    for tr_s, confounds, message in [
        (720, CONFOUNDS, "TR in seconds"),
        (0.72, CONFOUNDS.to_numpy(), "no column names"),
        (0.72, CONFOUNDS.assign(GlobalSignal=0), "one name"),
    ]:
        with pytest.raises(bidsapp.BoldwashError, match=message):
            bidsapp.denoise_array(data, "gsr", tr_s=tr_s, confounds=confounds)


def test_numpy_values_and_paths_are_taken():
    given = {"censor": {"fd": np.float32(0.2), "dummy_frames": np.int64(4)}, "motion": {"band_bpm": np.array([12, 18])}}
    plain = {"censor": {"fd": 0.2, "dummy_frames": 4}, "motion": {"band_bpm": [12, 18]}}
    assert bidsapp.load_recipe("36P", **given) == bidsapp.load_recipe("36P", **plain)
    assert len(bidsapp.find_runs(CASES / "fmriprep", participant=np.array([900001]), file_format="NIfTI")) == 1
    data = np.ma.masked_equal(np.arange(60.0).reshape(20, 3) ** 2, 1)
    cleaned = bidsapp.denoise_array(data, "none", tr_s=np.float32(2)).timeseries
    assert np.isnan(cleaned).all(axis=0).tolist() == [False, True, False]


@pytest.mark.parametrize("selection", [{"task": "rets"}, {"participant": []}])
def test_a_selection_of_nothing_says_so(selection):
    with pytest.warns(UserWarning, match="[Nn]o run"):
        assert bidsapp.find_runs(CASES / "hcp", **selection) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: bidsapp.denoise_run(run, "gsr", DLABEL, min_coverage=50), "min_coverage is 50"),
        (lambda run: bidsapp.denoise_run(run, "gsr", DLABEL, plugins="stpes.py"), "stpes.py"),
        (lambda run: bidsapp.denoise_run([run]), "a list is not a run"),
        (lambda run: bidsapp.denoise_array(np.eye(9), "none", tr_s=2, plugins=["stpes.py"]), "stpes.py"),
        (lambda run: bidsapp.denoise_array([["a"]], "none", tr_s=2), "real numbers"),
        (lambda run: bidsapp.denoise_array(np.eye(9), "none", tr_s=None), "at TR None"),
        (lambda run: bidsapp.find_runs(run.root, file_format="nii"), "not a file format"),
    ],
)
def test_arguments_are_checked_as_flags_are(call, message):
    with pytest.raises(bidsapp.BoldwashError, match=message):
        call(bidsapp.find_runs(CASES / "fmriprep")[0])


def test_the_caller_keeps_its_threads():
    program = """
import bidsapp, numpy, threadpoolctl
before = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
bidsapp.denoise_array(numpy.eye(9), "none", tr_s=2)
import scipy.linalg
assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == before"""
    subprocess.run([sys.executable, "-c", program], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})

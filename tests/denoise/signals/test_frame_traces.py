"""A head radius or a motion filter reaches every measure of motion."""

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.transform import Rotation

import bidsapp
from bidsapp.denoise.schema.options import MOTION_AXES, MotionOptions
from bidsapp.denoise.signals.frame_traces import motion_method
from bidsapp.denoise.signals.motion import measure_motion, rms_displacement
from bidsapp.inputs.run import Motion
from bidsapp.store.recipe_labels import recipe_digest
from tests.subject import CASES, DLABEL, TR, copy_fmriprep
from tests.written import only, table

NOTCH = {"filter": "notch", "band_bpm": [12, 24]}
NOISE = np.random.default_rng(0).normal(size=(300, 6))


def power_fd(confounds, radius):
    steps = np.abs(np.diff(np.column_stack([confounds[axis] for axis in MOTION_AXES]), axis=0))
    return np.r_[np.nan, steps @ np.repeat([1, radius], 3)]


def breathing():
    """A still head that seems to move by up to 0.4 mm a frame."""
    columns = dict(zip(MOTION_AXES, NOISE.T * 1e-5, strict=True))
    columns["trans_y"] += 0.32 * np.sin(2 * np.pi * 0.3 * TR * np.arange(300)) * signal.windows.tukey(300, 0.3)
    change = np.diff(columns["trans_y"], prepend=np.nan)
    return columns | {"trans_y_derivative1": change, "rmsd": abs(change), "framewise_displacement": abs(change)}


def cleaned(confounds, **changes):
    return bidsapp.denoise_array(NOISE, bidsapp.load_recipe("none", **changes), tr_s=TR, confounds=confounds)


def test_rms_motion_is_that_of_points_in_a_ball():
    points = np.random.default_rng(1).uniform(-80, 80, (200_000, 3))
    points, step = points[np.linalg.norm(points, axis=1) < 80], np.array([0.1, -0.2, 0.05, 0.004, -0.003, 0.002])
    moved = Rotation.from_euler("xyz", step[3:]).apply(points) + step[:3] - points
    assert rms_displacement(step[None], 80) == pytest.approx(np.sqrt((moved**2).sum(axis=1).mean()), rel=5e-3)


def test_rms_motion_is_close_to_fmripreps(shared):
    paths = sorted((shared / "real/srndna").glob("sub-*.tsv.gz"))
    assert len(paths) == 10
    for confounds in map(table, paths):
        ours = measure_motion(Motion(confounds[list(MOTION_AXES)].to_numpy()), MotionOptions(), 2.02).rms_mm[1:]
        assert np.corrcoef(ours, confounds.rmsd[1:])[0, 1] > 0.99
        assert np.median(ours / confounds.rmsd[1:]) == pytest.approx(1, abs=0.035)


def test_a_filter_and_a_radius_reach_censoring_on_rms():
    assert (~cleaned(breathing(), censor={"rms": 0.25}).kept).sum() > 100
    assert cleaned(breathing(), censor={"rms": 0.25}, motion=NOTCH).kept.all()
    nod = dict.fromkeys(MOTION_AXES, np.zeros(300)) | {"rot_x": (np.arange(300) >= 100) * 0.01}
    # 0.01 rad moves a ball of 56 mm by 0.354 mm RMS.
    lost = [(~cleaned(nod, censor={"rms": limit}, motion={"radius_mm": 35}).kept).sum() for limit in (0.35, 0.36)]
    assert lost == [1, 0]


@pytest.mark.parametrize("restart", [False, True])
def test_a_filter_reaches_columns_of_motion_that_are_regressors(restart):
    names, confounds = ["framewise_displacement", "rmsd", "trans_y_*"], breathing()
    changes = {"extra_regressors": names, "censor": {"dummy_frames": 3 * restart}}
    plain, filtered = (cleaned(confounds, motion=m, **changes).design for m in ({}, NOTCH | {"restart": restart}))
    for name in ("framewise_displacement", "rmsd", "trans_y_derivative1"):
        assert np.abs(filtered[name]).max() < 0.03 < 0.3 < np.abs(plain[name]).max()


@pytest.mark.parametrize("kind", ["notch", "butterworth_lowpass"])
def test_constant_padding_is_scipys(kind):
    options = MotionOptions(filter=kind, band_bpm=(12, 18), filter_order=2, filter_pad="constant")
    design = signal.iirnotch(0.25, 2.5, fs=1 / TR) if kind == "notch" else signal.butter(2, 0.2, fs=1 / TR)
    expected = signal.filtfilt(*design, NOISE, axis=0, padtype="constant", padlen=299)
    np.testing.assert_allclose(measure_motion(Motion(NOISE), options, TR).parameters, expected, atol=1e-9)


def test_only_runs_whose_numbers_change_say_so_in_their_method():
    (run,) = bidsapp.find_runs(CASES / "fmriprep")
    computed = bidsapp.load_recipe("36P", motion={"fd_from": "parameters"})
    assert recipe_digest(computed) == recipe_digest(bidsapp.load_recipe("36P"))
    assert not any(
        motion_method(run, each) for each in (computed, *map(bidsapp.load_recipe, ("satterthwaite", "dcan")))
    )
    assert motion_method(run, bidsapp.load_recipe("satterthwaite", motion=NOTCH))
    assert motion_method(run, bidsapp.load_recipe("dcan", extra_regressors=["framewise*"]))


def test_fd_for_a_smaller_head_is_named_and_a_given_radius_replaces_it(boldwash, tmp_path):
    confounds = table(path := only(copy_fmriprep(tmp_path / "in"), "*confounds*.tsv"))
    confounds.assign(framewise_displacement=power_fd(confounds, 35)).to_csv(path, sep="\t", index=False, na_rep="n/a")
    call = (tmp_path / "in", tmp_path / "out", "participant", "--atlas", DLABEL, "--nprocs", 1, "--dummy-scans", 0)
    for flags, radius in (((), 35), (("--head-radius", 50), 50)):
        status, printed = boldwash(*call, *flags)
        row, used = table(only(tmp_path, "*_qc.tsv")).iloc[0], table(only(tmp_path, "*_frames.tsv")).fd_censoring
        assert (status, "head radius of 35 mm" in printed) == (0, True)
        np.testing.assert_allclose(used[1:], power_fd(confounds, radius)[1:], atol=1e-6)
        assert row.mean_fd_recipe == pytest.approx(used[1:].mean())
        assert row.mean_fd == pytest.approx(np.nanmean(power_fd(confounds, 35)))

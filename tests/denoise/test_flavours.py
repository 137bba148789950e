"""Each flavour of rsDenoise, QuNex and DCAN that has no reference case, against a computation written out here."""

import numpy as np
import pytest
from scipy import interpolate, linalg, ndimage, signal

import bidsapp
from tests.subject import (
    ANATOMY,
    CASES,
    DLABEL,
    DSEG,
    REST,
    TR,
    difference,
    grayordinates,
    labelled,
    parcel_means,
    residuals,
    volume,
    voxels,
)
from tests.written import error_in_sds

N = 300
TIME = np.arange(N)
DT = np.loadtxt(REST / "Movement_Regressors_dt.txt")
R, DR = DT[:, :6], DT[:, 6:]
MOTION = np.loadtxt(REST / "Movement_Regressors.txt")[:, :6]
CSF = labelled("wmparc", 4, 5, 14, 15, 24, 31, 43, 44, 63)
SUB = labelled("wmparc", 8, range(10, 14), 17, 18, 26, 28, 47, range(49, 55), 58, 60)
GM = labelled("ribbon", 3, 42) | SUB
WM = (labelled("ribbon", 2, 41) | labelled("wmparc", 7, 16, 46, range(250, 256))) & ~CSF & ~SUB


def clean(base, steps=None, file_format="cifti", **changes):
    (run, _) = bidsapp.find_runs(CASES / "hcp", task="rest", file_format=file_format)
    recipe = bidsapp.load_recipe(base, **changes, **({} if steps is None else {"step": steps}))
    return bidsapp.denoise_run(run, recipe, DLABEL if file_format == "cifti" else DSEG)


def regress(*regressors, **options):
    return {"do": "regress", "regressors": list(regressors), "fit": "all", **options}


def agree(ours, dense):
    assert error_in_sds(ours.timeseries, parcel_means(dense)) < 1e-4


def lag(x, frames):
    return np.vstack([np.zeros((frames, x.shape[1])), x[:-frames]])


def mean_in(mask):
    return volume()[mask].mean(axis=0)


def components(mask, count):
    series = volume()[mask].T
    return linalg.svd((series - series.mean(axis=0)) / series.std(axis=0), full_matrices=False)[0][:, :count]


def with_squares(*signals):
    centred = np.column_stack(signals) - np.column_stack(signals).mean(axis=0)
    return centred, difference(centred), centred**2, difference(centred) ** 2


def dct(orders):
    return np.cos(np.pi * np.outer(2 * TIME + 1, orders) / (2 * N))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("demean", lambda y: y - y.mean(axis=0)),
        ("zscore", lambda y: (y - y.mean(axis=0)) / y.std(axis=0, ddof=1)),
        ("percent", lambda y: 100 * (y / y.mean(axis=0) - 1)),
    ],
)
def test_normalisation(method, expected):
    agree(clean("finn", [{"do": "scale", "method": method}]), expected(grayordinates()))


@pytest.mark.parametrize(
    ("regressors", "columns"),
    [
        (["poly(3)"], lambda: [TIME, TIME**2.0, TIME**3.0]),
        (["legendre(3)"], lambda: [TIME, TIME**2.0, TIME**3.0]),
        (["motion"], lambda: [R]),
        (["motion+d"], lambda: [R, DR]),
        (["motion+sq"], lambda: [R, R**2]),
        (["motion+d+sq"], lambda: [R, DR, R**2, DR**2]),
        (["motion+sq+lag"], lambda: [R, R**2, lag(R, 1), lag(R, 1) ** 2]),
        (["motion+sq+lag2"], lambda: [R, R**2, lag(R, 1), lag(R, 1) ** 2, lag(R, 2), lag(R, 2) ** 2]),
        (["sq(motion)"], lambda: [R**2]),
        (["sq(d(motion))"], lambda: [DR**2]),
        (["gm"], lambda: [mean_in(GM)]),
        (["wm"], lambda: [mean_in(WM)]),
        (["wm+d", "csf+d"], lambda: with_squares(mean_in(WM), mean_in(CSF))[:2]),
        (["wm+d+sq", "csf+d+sq"], lambda: with_squares(mean_in(WM), mean_in(CSF))),
        (["compcor(wm, 3)", "compcor(csf, 3)"], lambda: [components(WM, 3), components(CSF, 3)]),
        (["global+d"], lambda: with_squares(grayordinates().mean(axis=1))[:2]),
        (["global+d+sq"], lambda: with_squares(grayordinates().mean(axis=1))),
        (["dct(0.01)"], lambda: [dct(range(1, 5))]),
        (["dct(0.01, 0.3)"], lambda: [dct([*range(1, 5), *range(129, N)])]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_regressors(regressors, columns):
    agree(clean("finn", [regress(*regressors)]), residuals(grayordinates(), *columns()))


def test_task_regression_with_boxcars():
    (run, _) = bidsapp.find_runs(CASES / "hcp", task="gambling")
    ours = bidsapp.denoise_run(run, bidsapp.load_recipe("finn", step=[regress("events(boxcar)")]), DLABEL)
    boxcars = np.column_stack([column for name, column in ours.design.items() if name != "intercept"])
    folder = ANATOMY / "Results" / "tfMRI_GAMBLING_LR"
    for boxcar, name in zip(boxcars.T, ("loss", "win"), strict=True):
        events = np.loadtxt(folder / "EVs" / f"{name}.txt", ndmin=2)
        assert boxcar.sum() * TR == pytest.approx(events[:, 1].sum(), abs=len(events) * TR)
        assert boxcar[int((events[0, 0] + events[0, 1] / 2) / TR)] == 1
    agree(ours, residuals(voxels(folder / "tfMRI_GAMBLING_LR_Atlas.dtseries.nii"), boxcars))


def percent_dvars():
    y = grayordinates()
    return np.sqrt((difference(100 * (y / y.mean(axis=0) - 1)) ** 2).mean(axis=1))


def fd_of(changes):
    return np.abs(changes[:, :3]).sum(axis=1) + np.abs(changes[:, 3:]).sum(axis=1) * 50 * np.pi / 180


def multiband_fd():
    stopped = signal.sosfiltfilt(
        signal.butter(10, [0.2, 0.5], "stop", fs=1 / TR, output="sos"), signal.detrend(R, axis=0), axis=0
    )
    return np.r_[0, 0, 0, fd_of(stopped[3:] - stopped[:-3])]


def lowpassed_fd():
    return signal.filtfilt(*signal.butter(5, 0.3, fs=1 / TR), fd_of(DR), padlen=18)


MULTIBAND = {
    "filter": "butterworth_stop",
    "band_bpm": [12, 30],
    "filter_order": 10,
    "fd_lag_s": 2,
    "filter_regressors": False,
}


@pytest.mark.parametrize(
    ("censor", "motion", "flagged"),
    [
        ({"fd": 0.2}, {}, lambda: fd_of(DR) > 0.2),
        ({"dvars_kind": "percent", "dvars": 1.5}, {}, lambda: percent_dvars() > 1.5),
        (
            {"fd": 0.2, "dvars_kind": "percent", "dvars": 1.5},
            {"fd_lowpass_hz": 0.3},
            lambda: (lowpassed_fd() > 0.2) | (percent_dvars() > 1.5),
        ),
        (
            {"fd": 0.15, "dvars_kind": "percent", "dvars": 1.5, "combine": "all"},
            {},
            lambda: (fd_of(DR) > 0.15) & (percent_dvars() > 1.5),
        ),
        ({"fd": 0.25}, MULTIBAND, lambda: multiband_fd() > 0.25),
        ({"fd": 0.3, "before": 2, "after": 2}, {}, lambda: ndimage.binary_dilation(fd_of(DR) > 0.3, iterations=2)),
    ],
    ids=["FD", "DVARS", "FD-DVARS", "both", "FDmultiband", "neighbours"],
)
def test_scrubbing(censor, motion, flagged):
    kept = ~flagged()
    stretches, count = ndimage.label(kept)
    for stretch in range(1, count + 1):
        kept[stretches == stretch] = (stretches == stretch).sum() >= 5
    assert 50 < kept.sum() < N
    ours = clean("finn", [regress("motion", "spikes")], censor={**censor, "shortest_segment": 5}, motion=motion)
    np.testing.assert_array_equal(ours.kept, kept)
    agree(ours, residuals(grayordinates(), R, np.eye(N)[:, ~kept]))


def test_gaussian_reaches_motion_after_squaring_and_tissue_after_interpolation():
    kept = fd_of(DR) <= 0.3

    def smooth(x, *, fill=True):
        x = interpolate.make_interp_spline(TIME[kept], x[kept], k=1)(TIME) if fill else x
        weights = np.exp(-(np.arange(-6, 7) ** 2) / (2 * 1.5**2))
        return np.column_stack(
            [np.convolve(c, weights / weights.sum(), "valid") for c in np.pad(x, ((6, 6), (0, 0)), "symmetric").T]
        )

    steps = [
        {"do": "interpolate", "to": ["data", "tissue"]},
        {"do": "gaussian", "sigma_frames": 1.5, "to": ["data", "tissue", "motion"]},
        regress("motion+sq", "wm", "spikes"),
    ]
    columns = [smooth(np.hstack([R, R**2]), fill=False), smooth(mean_in(WM)[:, None]), np.eye(N)[:, ~kept]]
    agree(clean("finn", steps, censor={"fd": 0.3}), residuals(smooth(grayordinates()), *columns))


@pytest.mark.parametrize("parcel_mask", ["", "gm"])
def test_finn_on_a_volume_keeps_each_step_to_its_tissue(parcel_mask):
    brain = WM | CSF | GM
    d = volume()[brain].T
    wm, csf, gm = WM[brain], CSF[brain], GM[brain]
    cubic = [TIME, TIME**2.0, TIME**3.0]
    d = (d - d.mean(axis=0)) / d.std(axis=0, ddof=1)
    d[:, wm | csf] = residuals(d[:, wm | csf], *cubic)
    d[:, gm] = residuals(d[:, gm], d[:, wm].mean(axis=1), d[:, csf].mean(axis=1))
    d = ndimage.gaussian_filter1d(residuals(d, R, DR), 1, axis=0)
    d[:, gm] = residuals(d[:, gm], *cubic)
    d = residuals(d, d.mean(axis=1))
    ours = clean("finn", file_format="nifti", tissue={"parcel_mask": parcel_mask})
    labels = voxels(DSEG)[brain] * (gm if parcel_mask else 1)
    assert error_in_sds(ours.timeseries, parcel_means(d, labels)) < 1e-4


def test_on_a_volume_tissue_signals_follow_earlier_regressions():
    brain = WM | CSF | GM
    d = residuals(volume()[brain].T, R)
    d = residuals(
        d,
        linalg.svd(d[:, WM[brain]] / d[:, WM[brain]].std(axis=0), full_matrices=False)[0][:, :2],
        d[:, CSF[brain]].mean(axis=1),
    )
    ours = clean("finn", [regress("motion"), regress("compcor(wm, 2)", "csf")], "nifti")
    assert error_in_sds(ours.timeseries, parcel_means(d, voxels(DSEG)[brain])) < 1e-4


def qunex_lowpass(x):
    sigma = 1 / (2 * TR * 0.08)
    reach = int(np.ceil(5 * sigma)) + 2
    weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * sigma**2))
    return np.column_stack(
        [np.convolve(c, weights / weights.sum(), "valid") for c in np.pad(x, ((reach, reach), (0, 0)), "edge").T]
    )


LOPASS = {"do": "gaussian", "cutoff_hz": 0.08, "window": "wide", "edges": "nearest"}


@pytest.mark.parametrize("filtered", [True, False])
def test_qunex_lowpass_before_regression_expands_afterwards(filtered):
    motion = qunex_lowpass(MOTION) if filtered else MOTION
    steps = [{**LOPASS, "to": ["data", "motion"] if filtered else ["data"]}, regress("trend", "motion+d+sq")]
    columns = [TIME, motion, difference(motion), motion**2, difference(motion) ** 2]
    agree(clean("qunex32", steps), residuals(qunex_lowpass(grayordinates()), *columns))


@pytest.mark.parametrize("unfitted", ["input", "nan", "linear", "spline"])
def test_qunex_frames_left_out_of_the_fit(unfitted):
    ours = clean("qunex32", [regress("motion", fit="kept", unfitted=unfitted)], censor={"omit": 2})
    y, kept = parcel_means(grayordinates()), ours.kept
    assert not kept[:2].any()
    expected = residuals(y, MOTION, rows=kept)
    if unfitted in ("linear", "spline"):
        expected = interpolate.make_interp_spline(TIME[kept], expected[kept], k=1 if unfitted == "linear" else 3)(TIME)
    else:
        expected[~kept] = y[~kept] if unfitted == "input" else np.nan
    np.testing.assert_allclose(ours.timeseries, expected, atol=1e-3)


@pytest.mark.parametrize("unfitted", ["input", "nan"])
def test_qunex_traps_are_refused_only_when_a_frame_is_bad(unfitted):
    steps = [regress("motion", fit="kept", unfitted=unfitted), LOPASS]
    with pytest.raises(bidsapp.BoldwashError, match="would spread censored frames"):
        clean("qunex32", steps)
    assert np.isfinite(clean("qunex32", steps, censor={"fd": 0, "dvars_ratio": 0}).timeseries).all()


def test_qunex_without_erosion_and_with_an_empty_mask():
    uneroded = {name: {"erode": 0} for name in ("white", "wm", "global")}
    white = labelled("aparc+aseg", 2, 7, 41, 46)
    agree(clean("qunex32", [regress("wm")], mask=uneroded), residuals(grayordinates(), mean_in(white)))
    with pytest.raises(bidsapp.BoldwashError, match="mask 'wm' is empty"):
        clean("qunex32", mask={"wm": {"erode": 20}})
    with pytest.raises(bidsapp.BoldwashError, match="raw scanner intensities"):
        clean("qunex32", censor={"bright_floor": 1e9})


@pytest.mark.parametrize("kind", ["dvars", "dvarsme"])
@pytest.mark.parametrize(("combine", "join"), [("all", np.logical_and), ("any", np.logical_or)], ids=["i", "u"])
def test_qunex_joint_criteria_are_spread_after_joining(cases, kind, combine, join):
    flags = np.genfromtxt(cases / "expected" / "qunex" / "frames_rfMRI_REST1_LR.tsv", names=True)
    limit = 1.5 * np.median(flags["dvarsm"]) if kind == "dvarsme" else 2.0
    moved, changed = flags["FD"] > 0.3, flags["dvarsm"] > limit
    assert (moved != changed).any()
    assert (moved & changed).any()
    bad = {frame + step for frame in np.flatnonzero(join(moved, changed)) for step in range(-1, 3)}
    limits = {"dvars": 2.0, "dvars_ratio": 0} if kind == "dvars" else {}
    ours = clean("qunex32", [], censor={"fd": 0.3, **limits, "combine": combine, "before": 1, "after": 2})
    assert set(np.flatnonzero(~ours.kept)) == bad & set(TIME)


def dcan_motion(options):
    """The six motion regressors that a variant of dcan fits, with no detrending."""
    design = clean("dcan", [regress("motion")], motion=options).design
    return np.column_stack([design[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"])


def test_dcan_motion_filter_modes():
    arcs = MOTION * np.repeat([1, 50 * np.pi / 180], 3)
    low, high = 18.582 / 60, 25.726 / 60
    notch = signal.iirnotch((low + high) / 2, (low + high) / 2 / (high - low), fs=1 / TR)
    causal = signal.lfilter(*notch, signal.lfilter(*notch, arcs, axis=0), axis=0)
    np.testing.assert_allclose(dcan_motion({"filter_causal": True, "filter_passes": 2}), causal, atol=1e-9)

    only_y = arcs.copy()
    only_y[:, 1] = signal.filtfilt(*notch, arcs[:, 1], padlen=6)
    np.testing.assert_allclose(dcan_motion({"filter_axes": ["trans_y"]}), only_y, atol=1e-9)
    np.testing.assert_allclose(dcan_motion({"filter": "none", "zero_axes": ["trans_y"]}), arcs * [1, 0, 1, 1, 1, 1])

    taps = np.sinc(2 * low * TR * np.arange(-2, 3)) * np.hamming(5)
    lowpassed = signal.filtfilt(taps / taps.sum(), 1, arcs, axis=0, padlen=12)
    np.testing.assert_allclose(dcan_motion({"filter": "fir_lowpass"}), lowpassed, atol=1e-9)


def test_mindy_censors_on_a_dvars_ratio(cases):
    frames = np.genfromtxt(cases / "expected" / "mindy-gsr0" / "frames_rfMRI_REST1_LR.tsv", names=True)
    expected = (frames["keep"] == 1) & (frames["dvars"] <= 1.02 * np.median(frames["dvars"][1:]))
    assert expected.sum() < frames["keep"].sum()
    np.testing.assert_array_equal(clean("mindy0", censor={"dvars_ratio": 1.02}).kept, expected)


def test_despiking_each_location_before_averaging():
    y = grayordinates()
    curve = np.median(
        np.lib.stride_tricks.sliding_window_view(np.pad(y, ((4, 4), (0, 0)), "reflect"), 9, axis=0), axis=-1
    )
    sd = np.sqrt(np.pi / 2) * np.abs(y - curve).mean(axis=0)
    score = (y - curve) / sd
    squashed = np.where(np.abs(score) > 2.5, np.sign(score) * (2.5 + 1.5 * np.tanh((np.abs(score) - 2.5) / 1.5)), score)
    assert np.abs(score).max() > 4
    agree(clean("none", [{"do": "despike"}]), curve + squashed * sd)

"""A model file that names no noise model, through the command line."""

import numpy as np
import pytest
from scipy import signal, stats

from tests.tasks.studies import N_FRAMES, SHAPE, add_run, dense, statmap
from tests.written import about, only, table

MODEL = 'hrf = "doublegamma"\n[contrasts]\ndiff = "go - stop"\neither = ["go", "stop"]\n'
CENSOR, MOTION = "[censor]\nfd = 0.5\n", '[[step]]\ndo = "regress"\nregressors = ["motion"]\n'
BAND_PASS = '[[step]]\ndo = "butterworth"\nband = [{}, {}]\ncensored = "spline"\n'


def fit(study, recipe, *flags, model=MODEL, **options):
    files = "--recipe", study.file("own.toml", recipe), "--glm", study.file("model.toml", model)
    return study(*files, *flags, **options)


def test_runs_are_averaged_and_each_test_has_its_own_degrees_of_freedom(study):
    for run, noise in ((1, 10), (2, 30)):
        add_run(study.root, run, noise=noise)
    assert "overstate" not in fit(study, CENSOR + MOTION, "--dense")
    effect, variance, dof = (
        np.array([table(only(study.out, f"*run-{run}*stat-{stat}_*.tsv"), index_col=0).loc["diff"] for run in (1, 2)])
        for stat in ("effect", "variance", "dof")
    )
    np.testing.assert_allclose(statmap(study.out, "effect").loc["diff"], effect.mean(axis=0), rtol=1e-5)
    pooled = variance.sum(axis=0) ** 2 / (variance**2 / dof).sum(axis=0)
    np.testing.assert_allclose(statmap(study.out, "dof").loc["diff"], pooled, rtol=1e-5)
    described = about(only(study.out, "*sst_space*stat-p_*.tsv"))
    assert described["DegreesOfFreedom"]["diff"] == pytest.approx(np.median(pooled), abs=0.06)
    assert described["Estimator"] == "REML" and "Kenward and Roger" in described["Methods"]

    def maps(name, *statistics):
        return (dense(study.out, f"*sst_space*contrast-{name}_stat-{stat}_*gz")[name] for stat in statistics)

    t, dof, p = maps("diff", "t", "dof", "p")
    np.testing.assert_allclose(p, 2 * stats.t.sf(abs(t), dof), rtol=1e-3)
    f, dof, p = maps("either", "F", "dof", "p")
    np.testing.assert_allclose(p, stats.f.sf(f, 2, dof), rtol=1e-3)
    assert np.ptp(dof) > 10


def test_a_filter_is_fitted_as_cosines_and_censored_frames_are_deleted(study):
    """However the recipe treats censored frames, and whatever they and the stop band hold."""
    frames = np.arange(N_FRAMES)
    orders = np.r_[1:4, 81:N_FRAMES]  # under 0.01 Hz and over 0.2 Hz
    cosines = np.cos(np.pi * np.outer(frames + 0.5, orders) / N_FRAMES)
    add_run(study.root, noise=20)
    fit(study, CENSOR + MOTION.replace('"motion"', '"motion", "dct(0.008, 0.203)"'))
    wanted = statmap(study.out, "z")
    add_run(study.root, noise=20, added=100 * cosines.sum(axis=1) + 1e4 * (frames == 50))
    for regression in (MOTION + 'fit = "all"', MOTION.replace('"motion"', '"motion", "spikes"')):
        assert "low-pass" not in fit(study, CENSOR + BAND_PASS.format(0.01, 0.2) + regression, fresh=True)
        np.testing.assert_allclose(statmap(study.out, "z"), wanted, atol=1e-3)
    described = about(only(study.out, "*stat-glm*design.tsv"))
    assert (described["RowsNotFitted"], described["ColumnsNotFitted"]) == ([50, 51], [])
    assert "cosines below 0.01 Hz and above 0.2 Hz" in described["Methods"]
    assert described["Recipe"]["step"][0]["band"] == [0.01, 0.2] and "data" in described["Recipe"]["step"][0]["to"]


@pytest.mark.parametrize(
    ("high_hz", "status", "message"),
    [(0.08, 0, "leave 20 degrees of freedom of 200 frames, so its tests are weak"), (0.05, 65, "filter (182 cosines)")],
)
def test_a_filter_that_leaves_little_is_named(study, high_hz, status, message):
    add_run(study.root)
    assert message in fit(study, BAND_PASS.format(0.01, high_hz) + MOTION, status=status)


def test_a_filter_after_the_regression_stays_out_of_the_model(study):
    add_run(study.root)
    assert "do not reach the model: butterworth" in fit(study, MOTION + BAND_PASS.format(0.01, 0.05), "--dry-run")


def test_a_regressor_that_the_filter_removes_is_refused(study):
    add_run(study.root)
    np.savetxt(study.folder / "slow.txt", np.cos(np.pi * 2 * (np.arange(N_FRAMES) + 0.5) / N_FRAMES))
    printed = fit(study, BAND_PASS.format(0.01, 0), "--glm-regressors", study.folder / "slow.txt", status=65)
    assert "next to nothing of 'custom1'" in printed


def test_data_that_came_low_passed_are_pointed_out_until_the_recipe_says_so(study):
    white = np.random.default_rng(0).standard_normal((*SHAPE, N_FRAMES))
    add_run(study.root, noise=0, added=50 * signal.sosfiltfilt(signal.butter(4, 0.25, fs=1, output="sos"), white))
    warning = "as if a low-pass filter had been applied"
    assert warning in fit(study, MOTION, "--dense")
    for sidecar in ("*stat-p_*.tsv", "*contrast-diff_stat-p_*.gz"):
        assert warning in " ".join(about(only(study.out, sidecar))["Notes"])
    assert warning not in fit(study, BAND_PASS.format(0, 0.25) + MOTION, fresh=True)


def test_a_fit_by_the_former_default_is_replaced_without_overwrite(study):
    add_run(study.root)
    fit(study, MOTION, model='noise = "film"\n' + MODEL)
    assert "(reml, fixed)" in fit(study, MOTION)
    assert about(only(study.out, "*stat-p_*.tsv"))["Estimator"] == "REML"
    assert "(reml, fixed)" not in fit(study, MOTION, model='noise = "reml"\n' + MODEL)


@pytest.mark.parametrize("steps", [('"global"', '"motion"'), ('"motion", "global"',)])
def test_the_global_signal_is_pointed_out_wherever_the_recipe_fits_it(study, steps):
    add_run(study.root)
    recipe = '[tissue]\nglobal_signal = "data"\n' + "".join(MOTION.replace('"motion"', terms) for terms in steps)
    assert "makes idle regions look deactivated" in fit(study, recipe)

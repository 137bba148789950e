"""Models on planted effects, through the command line."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from tests.subject import CASES
from tests.tasks.feat_template import template
from tests.tasks.simulation import by_definition
from tests.tasks.studies import EVENTS, GAMBLING, N_FRAMES, SHAPE, add_run, dense, expected_response, statmap
from tests.written import about, only, table

PLANTED = np.array([[20, 0], [0, -10]])
MOVING = '[censor]\nfd = 0.5\n[[step]]\ndo = "regress"\nregressors = ["motion"]\n'
MODEL = 'hrf = "doublegamma"\nnoise = "{}"\n[contrasts]\ndiff = "go - stop"\neither = ["go", "stop"]\n'


def planted(out, atol=0.5, task="*"):
    np.testing.assert_allclose(statmap(out, "beta", task).loc[["go", "stop"]], PLANTED, atol=atol)


def flags(study, noise="ols", recipe=MOVING):
    return "--recipe", study.file("moving.toml", recipe), "--glm", study.file("model.toml", MODEL.format(noise))


def test_every_statistic_equals_the_textbook(study):
    runs = [add_run(study.root, run, noise=40) for run in (1, 2)]
    study(*flags(study), "--glm-residuals", "--dense")
    design = table(only(study.out, "*task-sst_desc-moving_design.tsv"))
    kept = np.tile(~np.isin(np.arange(N_FRAMES), (50, 51)), 2)
    assert about(only(study.out, "*task-sst_desc-moving_design.tsv"))["RowsNotFitted"] == [50, 51, 250, 251]
    np.testing.assert_allclose(design["trans_x_b2"][N_FRAMES:], runs[1][1][:, 0])
    x, voxels = design.to_numpy()[kept], np.concatenate([data for data, _ in runs], axis=3)[..., kept]
    inverse, dof = np.linalg.inv(x.T @ x), x.shape[0] - x.shape[1]
    y = np.c_[voxels.mean(axis=(0, 1)).T, voxels[1, 2, 0]]
    beta = inverse @ x.T @ y
    noise = ((y - x @ beta) ** 2).sum(axis=0) / dof
    both = np.eye(len(beta))[-2:]
    effect, variance = [1, -1] @ both @ beta, noise * ([1, -1] @ both @ inverse @ both.T @ [1, -1])
    t = effect / np.sqrt(variance)
    f = np.einsum("in,ij,jn->n", both @ beta, np.linalg.inv(both @ inverse @ both.T), both @ beta) / 2 / noise
    wanted = {
        ("beta", "go"): beta[-2],
        ("se", "stop"): np.sqrt(noise * inverse[-1, -1]),
        ("effect", "diff"): effect,
        ("variance", "diff"): variance,
        ("t", "diff"): t,
        ("z", "diff"): stats.norm.isf(stats.t.sf(t, dof)),
        ("p", "diff"): 2 * stats.t.sf(np.abs(t), dof),
        ("F", "either"): f,
        ("p", "either"): stats.f.sf(f, 2, dof),
        ("z", "either"): stats.norm.isf(stats.f.sf(f, 2, dof)),
    }
    for (stat, row), values in wanted.items():
        np.testing.assert_allclose(statmap(study.out, stat).loc[row], values[:2], rtol=1e-4, err_msg=stat)
        contrast = f"_contrast-{row}" if row in ("diff", "either") else ""
        maps = dense(study.out, f"*Asym{contrast}_stat-{stat}_*.nii.gz")
        np.testing.assert_allclose(maps[row][1, 2, 0], values[2], rtol=1e-4, err_msg=stat)
    dofs = about(only(study.out, "*stat-t_*.tsv"))["DegreesOfFreedom"]
    assert dofs == {"go": dof, "stop": dof, "diff": dof, "either": [2, dof]}
    left = (y - x @ beta)[N_FRAMES - 2 :]
    written = table(only(study.out, "*run-2*stat-residual*timeseries.tsv"))
    assert written.iloc[[50, 51]].isna().all(axis=None)
    np.testing.assert_allclose(written.dropna(), left[:, :2], atol=1e-3)
    image = nib.load(only(study.out, "*run-2*stat-residual*bold.nii.gz")).get_fdata()
    np.testing.assert_allclose(image[1, 2, 0, kept[:N_FRAMES]], left[:, 2], atol=1e-3)


@pytest.mark.parametrize("noise", ["ols", "film", "reml"])
def test_onsets_stay_aligned_after_dummy_frames_and_with_a_start_time(study, noise):
    add_run(study.root, 1, n_dummy=4, sidecar={"StartTime": 0.05}, noise=0.05)
    add_run(study.root, 2, n_dummy=1, sidecar={"StartTime": 0.95}, noise=0.05)
    study(*flags(study, noise), "--glm-residuals")
    planted(study.out, atol=0.03)
    for run, n_dummy in ((1, 4), (2, 1)):
        left = table(only(study.out, f"*run-{run}*stat-residual*timeseries.tsv"))
        # A shift of half a frame would leave residuals of about 1.
        assert len(left) == N_FRAMES - n_dummy and left.std().max() < 0.1


def test_a_censored_frame_cannot_reach_a_prewhitened_fit(study):
    found = []
    for spike in (0, 1e4):
        add_run(study.root, added=spike * (np.arange(N_FRAMES) == 50))
        study(*flags(study, "film"), "--dense")
        found.append(np.r_[statmap(study.out, "t").loc["diff"], dense(study.out, "*diff_stat-t_*gz")["diff"].ravel()])
    np.testing.assert_allclose(found[1], found[0], rtol=0.02)
    planted(study.out)


def test_fixed_effects_weight_runs_by_precision(study):
    add_run(study.root, 1, noise=5)
    add_run(study.root, 2, noise=30)
    study("--recipe", "abcdtask", "--contrast", "diff=go-stop")
    effects, variances = (
        np.array([table(only(study.out, f"*run-{run}*stat-{stat}*.tsv"), index_col=0).loc["diff"] for run in (1, 2)])
        for stat in ("effect", "variance")
    )
    variance = 1 / (1 / variances).sum(axis=0)
    np.testing.assert_allclose(statmap(study.out, "variance").loc["diff"], variance)
    np.testing.assert_allclose(statmap(study.out, "effect").loc["diff"], (effects / variances).sum(axis=0) * variance)
    described = about(only(study.out, "*sst_space*stat-z_*.tsv"))
    # 12 motion columns, 2 spikes, and 2 conditions with their derivatives.
    assert described["DegreesOfFreedom"]["diff"] == 2 * (N_FRAMES - 18) - 1
    assert described["Estimator"] == "FILM without spatial smoothing"
    planted(study.out, atol=1.5)


@pytest.mark.parametrize("noise", ["film", "reml"])
def test_a_condition_that_one_run_lacks_comes_from_the_other(study, noise):
    add_run(study.root, 1)
    add_run(study.root, 2, events=EVENTS[::2])
    printed = study(*flags(study, noise))
    assert "run-2: No fitted frame holds 'stop'" in printed
    planted(study.out)
    own = table(only(study.out, "*run-1*stat-t_*.tsv"), index_col=0)
    np.testing.assert_allclose(statmap(study.out, "t").loc[["stop"]], own.loc[["stop"]])
    assert table(only(study.out, "*run-2*stat-z_*.tsv"), index_col=0).loc[["diff", "stop"]].isna().all(axis=None)


def test_earlier_fits_of_a_recipe_do_not_bias_betas(study):
    add_run(study.root, noise=20)
    study(*flags(study, recipe='[[step]]\ndo = "regress"\nregressors = ["poly(3)", "motion"]\n'))
    joint = statmap(study.out, "t").loc["diff"]
    fits = "".join(f'[[step]]\ndo = "regress"\nregressors = ["{name}"]\n' for name in ("trans_*", "rot_*"))
    study(*flags(study, recipe='[[step]]\ndo = "detrend"\ndegree = 3\n' + fits), fresh=True)
    np.testing.assert_allclose(statmap(study.out, "t").loc["diff"], joint, rtol=1e-5)


def test_runs_with_different_masks_are_mapped_where_both_have_data(study):
    masks = np.ones((2, *SHAPE), bool)
    masks[0, 0, :2], masks[1, 2, 1] = False, False
    for run, mask in enumerate(masks, 1):
        add_run(study.root, run, mask=mask, added=np.arange(16).reshape(4, 4, 1, 1) * expected_response("stop"))
    study(*flags(study), "--dense")
    wanted = (np.arange(16).reshape(4, 4, 1) + PLANTED[1]) * masks.all(axis=0)
    np.testing.assert_allclose(dense(study.out, "*Asym_stat-beta*gz")["stop"], wanted, atol=0.6)


def test_several_tasks_each_get_their_model_and_rest_gets_none(study):
    for task in ("sst", "mid", "nback", "rest"):
        add_run(study.root, None, task)
    feat = study.file("sst.fsf", template(("go", "stop"), {"go-stop": (1, -1)}, paradigm_hp=150, smooth=0))
    own = study.file("mid.toml", 'conditions = ["go", "stop"]\nnoise = "ols"\nhrf = "doublegamma"')
    printed = study("--glm", f"sst={feat}", f"mid={own}")
    assert printed.count("sst.fsf is for another task") == 1
    assert "task-nback: no model is for this task" in printed
    assert {path.name.split("_")[1] for path in study.out.rglob("*statmap.tsv")} == {"task-sst", "task-mid"}
    planted(study.out, task="sst")
    planted(study.out, task="mid")
    assert list(statmap(study.out, "effect", "sst").index) == ["go-stop"]
    assert about(only(study.out, "*sst*stat-F*.tsv"))["Recipe"]["step"][0]["cutoff_s"] == 150


def test_a_template_says_so_when_a_named_recipe_overrules_it(study):
    add_run(study.root)
    printed = study("--glm", study.file("a.fsf", template(("go", "stop"), {}, smooth=5)), "--recipe", "none")
    assert "high-pass cutoff (100 s) gives way" in printed and "smoothing (5 mm) gives way" in printed


def test_a_named_recipe_serves_templates_that_differ(study):
    models = []
    for task, smooth in (("sst", 2), ("mid", 4)):
        add_run(study.root, None, task)
        models.append(f"{task}={study.file(f'{task}.fsf', template(('go', 'stop'), {}, smooth=smooth))}")
    assert "the templates differ" in study("--glm", *models, status=64)
    study("--glm", *models, "--recipe", study.file("moving.toml", MOVING))
    planted(study.out, task="mid")


def test_no_voxel_outside_the_mask_is_significant(study):
    mask = np.ones(SHAPE, bool)
    mask[0] = False
    add_run(study.root, mask=mask)
    study(*flags(study), "--dense")
    p, z = (dense(study.out, f"*contrast-diff_stat-{stat}_*.nii.gz")["diff"] for stat in "pz")
    assert (p[~mask] == 1).all() and (p[mask] < 1e-6).all() and not z[~mask].any()


def test_own_regressors_with_events_or_alone(study):
    for run in (1, 2):
        add_run(study.root, run, n_dummy=2)
    recipe = ("--recipe", study.file("moving.toml", MOVING))
    rows = np.tile(np.c_[expected_response("go"), expected_response("stop")], (2, 1))
    np.savetxt(study.folder / "both.csv", rows, delimiter=",", header="go,stop", comments="")
    study(*recipe, "--glm-regressors", study.folder / "both.csv")
    planted(study.out)
    assert list(statmap(study.out, "effect").index) == ["go", "stop"]
    for run in (1, 2):
        np.savetxt(study.folder / f"run{run}.txt", rows[:N_FRAMES, 1])
    study(*recipe, "--event-string", "go:spm", "--glm-regressors", study.folder / "run{run}.txt", fresh=True)
    np.testing.assert_allclose(statmap(study.out, "beta").loc["custom1"], PLANTED[1], atol=0.5)
    printed = study(*recipe, "--glm-regressors", study.folder / "run1.txt", fresh=True, status=65)
    assert "this table has 200 rows, and its 2 run(s) have 400 frames" in printed


def test_abcdtask_follows_its_definition(study):
    data, _ = add_run(study.root, noise=20)
    recipe = study.file("abcd3.toml", 'extends = "abcdtask"\n[censor]\nfirst_frames = 3')
    study("--recipe", recipe, "--glm", "abcdtask")
    frames, sigma = np.arange(N_FRAMES), 200 / 2
    high_pass = np.eye(N_FRAMES)
    for frame in frames:
        root = np.exp(-((frames - frame) ** 2) / (4 * sigma**2))
        high_pass[frame] -= np.linalg.pinv(np.c_[root, root * (frames - frame)])[0] * root
    high_pass -= high_pass.mean(axis=0)

    design = table(only(study.out, "*stat-glm*design.tsv"))
    spikes = [name for name in design if name.startswith("spike")]
    assert design.shape[1] == 12 + len(spikes) + 4 and {f"spike_{n:04d}" for n in (0, 1, 2, 50)} <= set(spikes)
    np.testing.assert_allclose(design[spikes], high_pass[:, [int(name[-4:]) for name in spikes]], atol=1e-9)
    np.testing.assert_allclose(design["go"], high_pass @ expected_response("go"), atol=0.01)
    for parcel, series in zip(("lower", "upper"), data.mean(axis=(0, 1)), strict=True):
        beta, variance, _ = by_definition(design.to_numpy(), high_pass @ series)
        np.testing.assert_allclose(statmap(study.out, "t")[parcel], (beta / np.sqrt(variance))[-4:], atol=1e-4)


def test_dense_results_do_not_depend_on_cores_or_memory(boldwash, tmp_path):
    flags = (*GAMBLING, "--recipe", "abcdtask", "--dense", "--glm-residuals")
    for name, more in (("one", ()), ("two", ("--nprocs", 2, "--mem-mb", 1000))):
        status, printed = boldwash(CASES / "hcp", tmp_path / name, "participant", *flags, *more)
        assert status == 0, printed
    images = sorted((tmp_path / "one").rglob("*_stat-*.d*.nii"))
    assert len(images) == 3 * (5 + 2 * 5) + 2
    for path in images:
        assert path.read_bytes() == (tmp_path / "two" / path.relative_to(tmp_path / "one")).read_bytes()


@pytest.mark.parametrize("noise", ["ols", "film"])
def test_whoever_runs_a_liberal_test_is_told_so_and_how_to_cure_it(study, noise):
    add_run(study.root)
    warning = "t, z and p overstate the evidence"
    printed = study("--recipe", "abcdtask", "--noise-model", noise)
    assert warning in printed and "Add --noise-model reml" in printed
    assert warning in only(study.out, "*stat-p_*statmap.json").read_text()
    assert warning in (study.out / "sub-01.html").read_text()


def test_frames_before_the_steady_state_are_not_fitted_unawares(study):
    add_run(study.root, n_dummy=3)
    model = ("--recipe", "abcdtask", "--overwrite")
    warning = "3 frame(s) that fMRIPrep marks"
    assert warning in study(*model) and warning in only(study.out, "*stat-beta*.json").read_text()
    assert "steady state" not in study(*model, "--dummy-scans", "auto")
    planted(study.out, atol=1)


def test_the_global_signal_in_a_model_is_pointed_out(boldwash, tmp_path):
    for recipe in ("gsr", "simple"):
        model = ("--recipe", recipe, "--event-string", "win:spm|loss:spm")
        status, printed = boldwash(CASES / "hcp", tmp_path, "participant", *GAMBLING, *model)
        assert status == 0 and ("makes idle regions look deactivated" in " ".join(printed.split())) == (recipe == "gsr")


def test_refusals_name_the_true_cause(study):
    add_run(study.root)
    other = study.file("sub-02_task-sst_events.tsv", "onset\tduration\ttrial_type\n10\t5\tgo\n")
    assert "is another run than" in study("--recipe", "none", "--event-string", "go:spm", "--events", other, status=66)
    model = ("--recipe", "none", "--event-string", "go:6|stop:6", "--contrast", "d=go-stop")
    assert "(go.3 + go.4)/2" in study(*model, status=64)


@pytest.mark.parametrize("noise", ["ols", "film"])
def test_a_run_whose_events_were_never_filled_in_stays_out(study, noise):
    for run in (1, 2):
        add_run(study.root, run, noise=0.05, sidecar={"StartTime": 0.25})
    (study.func / "sub-01_task-sst_run-2_events.tsv").write_text("onset\tduration\ttrial_type\tTODO -- fill in rows\n")
    assert "run-2 is not in the model, as sub-01_task-sst_run-2_events.tsv holds no" in study(*flags(study, noise))
    planted(study.out, atol=0.05)
    assert json.loads(only(study.out, "*run-1*stat-mean*_timeseries.json").read_text())["StartTime"] == 0.25

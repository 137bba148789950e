"""Group maps of task contrasts, from what the participant level's GLM writes."""

import shutil

import nibabel
import numpy as np
import pytest
from scipy import stats

from bidsapp.cli import main
from tests.browser import chromium, serious_violations, visit  # noqa: F401
from tests.subject import copy_hcp
from tests.written import about, only, table

RUNS = ("tfMRI_GAMBLING_LR", "tfMRI_GAMBLING_RL")
SUBJECTS = ("900001", "900002", "900003", "900004")


def fit(folder, cases, *flags):
    words = [folder / "hcp", folder / "out", "participant", "--atlas", cases / "toy.dlabel.nii", "--nprocs", "1"]
    assert main([*map(str, words), "--recipe", "abcdtask", *flags]) == 0


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, cases):
    """Copies of the HCP subject, each with noise of its own. The last jerks its head in one run."""
    folder, rng = tmp_path_factory.mktemp("fitted"), np.random.default_rng(0)
    for subject in SUBJECTS[::-1]:
        results = copy_hcp(folder / "hcp", RUNS) / "Results"
        for path in results.glob("*/*_Atlas.dtseries.nii"):
            image = nibabel.load(path, mmap=False)
            values = image.get_fdata()
            values += rng.standard_normal(values.shape) * values.std(axis=0)
            nibabel.Cifti2Image(values.astype(np.float32), image.header, image.nifti_header).to_filename(path)
        if subject == SUBJECTS[-1]:
            motion = np.loadtxt(path := results / RUNS[1] / "Movement_Regressors.txt")
            motion[60:, 0] += 30
            np.savetxt(path, motion)
        results.parents[1].rename(folder / "hcp" / subject)
    fit(folder, cases, "--contrast", "reward=win-loss", "--contrast", "either=win+loss")
    return folder


@pytest.fixture
def folder(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "copy")


def group_map(folder, stat):
    return only(folder / "out/group", f"task-gambling_*_stat-{stat}_desc-abcdtask_statmap.tsv")


def assert_pools(folder, contrast, subjects):
    paths = [only(folder / "out", f"sub-{label}_task-gambling_space*stat-effect*.tsv") for label in subjects]
    effects = np.array([table(path, index_col=0).loc[contrast] for path in paths])
    ours = {stat: table(group_map(folder, stat), index_col=0).loc[contrast] for stat in ("n", "effect", "t", "p")}
    theirs = stats.ttest_1samp(effects, 0)
    assert ours["n"].max() == len(subjects)
    assert ours["t"].notna().sum() >= 10
    np.testing.assert_allclose([ours["effect"], ours["t"], ours["p"]], [effects.mean(axis=0), *theirs])


def test_each_subject_counts_once_in_each_contrast(folder, boldwash, visit):  # noqa: F811
    assert boldwash(folder / "hcp", folder / "out", "group")[0] == 0
    assert_pools(folder, "reward", SUBJECTS)
    assert_pools(folder, "either", SUBJECTS)
    page = visit(folder / "out/group.html")
    page.wait_for_selector("body[data-ready] #map-0 canvas")
    peak = table(group_map(folder, "z"), index_col=0).loc["reward"].abs().idxmax()
    assert peak in page.get_by_role("row", name="reward").inner_text()
    assert not serious_violations(page)


def test_a_scanner_s_gain_does_not_weigh_its_subject(folder, boldwash, cases):
    assert boldwash(folder / "hcp", folder / "out", "group")[0] == 0
    before = {stat: table(group_map(folder, stat), index_col=0) for stat in ("effect", "t")}
    for path in (folder / "hcp" / SUBJECTS[0]).rglob("*_Atlas.dtseries.nii"):
        image = nibabel.load(path, mmap=False)
        level = image.get_fdata()[:, image.get_fdata().std(axis=0) > 0].mean()
        nibabel.Cifti2Image(np.float32(20 * image.get_fdata()), image.header, image.nifti_header).to_filename(path)
    contrasts = ("--contrast", "reward=win-loss", "--contrast", "either=win+loss")
    fit(folder, cases, *contrasts, "--participant-label", SUBJECTS[0])
    assert "intensities differ" in " ".join(boldwash(folder / "hcp", folder / "out", "group")[1].split())
    after = {stat: table(group_map(folder, stat), index_col=0) for stat in ("effect", "t", "percent")}
    np.testing.assert_allclose(after["t"], before["t"], rtol=0.01, atol=0.01)
    np.testing.assert_allclose(after["percent"], 100 * before["effect"] / level, rtol=0.02, atol=1e-3)
    assert after["effect"].abs().mean(axis=None) > 3 * before["effect"].abs().mean(axis=None)


def test_a_formula_serves_the_parcels_of_each_contrast(folder, boldwash):
    ages = [20, 31, 26, 45]
    (folder / "ages.csv").write_text("id,age\n" + "".join(map("{},{}\n".format, SUBJECTS, ages)))
    flags = ("--phenotype", folder / "ages.csv", "--test", "~ age - mean_fd", "--bootstraps", "0")
    assert boldwash(folder / "hcp", folder / "out", "group", *flags)[0] == 0
    ours = table(only(folder / "out/group", "*contrast-age_stat-p_*_statmap.tsv"), index_col=0)
    paths = [only(folder / "out", f"sub-{label}_task-gambling_space*stat-effect*.tsv") for label in SUBJECTS]
    for contrast in ("reward", "either"):
        effects = np.array([table(path, index_col=0).loc[contrast] for path in paths])
        assert ours.loc[contrast].notna().sum() >= 10
        np.testing.assert_allclose(ours.loc[contrast], stats.pearsonr(effects, np.c_[ages]).pvalue, atol=1e-4)


def test_a_run_that_breaks_the_rule_takes_its_subject_out(folder, boldwash):
    assert boldwash(folder / "hcp", folder / "out", "group", "--exclude-max-fd", "20")[0] == 0
    assert_pools(folder, "reward", SUBJECTS[:3])
    assert "Left out, as a run breaks the rule: sub-900004." in about(group_map(folder, "z"))["Notes"]
    assert boldwash(folder / "hcp", folder / "out", "group", "--exclude-max-fd", "0")[0] == 0
    assert not list(folder.glob("out/group/*statmap*"))


def test_a_contrast_of_the_same_name_and_other_weights_is_not_pooled(folder, boldwash, cases):
    contrasts = ["--contrast", "reward=loss-win", "--contrast", "either=win+loss"]
    fit(folder, cases, *contrasts, "--participant-label", SUBJECTS[0], "--overwrite")
    status, printed = boldwash(folder / "hcp", folder / "out", "group")
    assert status == 0
    assert "other weights than the rest: sub-900001" in printed
    assert_pools(folder, "reward", SUBJECTS[1:])
    assert_pools(folder, "either", SUBJECTS)


def test_an_estimate_that_outlived_a_refusal_is_left_out(folder, boldwash, cases):
    only(folder / "hcp" / SUBJECTS[1], "*_LR/EVs/win.txt").write_text("8 28 1\n51 x 1\n")
    flags = ("--atlas", cases / "toy.dlabel.nii", "--recipe", "abcdtask", "--participant-label", SUBJECTS[1])
    assert boldwash(folder / "hcp", folder / "out", "participant", *flags)[0] == 65
    assert boldwash(folder / "hcp", folder / "out", "group")[0] == 0
    assert "Left out, as outdated: sub-900002." in about(group_map(folder, "z"))["Notes"]
    assert_pools(folder, "reward", (SUBJECTS[0], *SUBJECTS[2:]))


def test_a_run_is_left_out_once_refused_unless_its_results_still_stand(folder, boldwash, cases):
    def run(*flags):
        return boldwash(folder / "hcp", folder / "out", "participant", "--recipe", "abcdtask", "--nprocs", 1, *flags)[0]

    def left_out():
        status, printed = boldwash(folder / "hcp", folder / "out", "group")
        runs = table(folder / "out/group/task-gambling_exclusions.tsv").query("status != 'included'")
        assert status == 0 and ("refused at its latest attempt" in " ".join(printed.split())) == bool(len(runs))
        assert all("refused at its latest attempt" in reason for reason in runs["reason"])
        return list(runs["run_name"])

    motion = only(folder / "hcp" / SUBJECTS[1], "*_LR/Movement_Regressors.txt")
    whole, flags = motion.read_text(), ("--participant-label", SUBJECTS[1], "--atlas", cases / "toy.dlabel.nii")
    motion.write_text("".join(whole.splitlines(keepends=True)[:20]))
    assert run(*flags) == 65
    assert left_out() == ["sub-900002_task-gambling_dir-LR"]
    assert "sub-900002_task-gambling_dir-LR" not in about(only(folder / "out/group", "*stat-mean*.tsv"))["Runs"]
    assert table(group_map(folder, "n"), index_col=0).max(axis=None) == 3
    motion.write_text(whole)
    assert run(*flags) == 0
    assert run("--participant-label", SUBJECTS[1], "--atlas", "Schaefer100N7") == 65  # it is on another mesh
    assert left_out() == []


def test_one_subject_has_a_mean_and_no_test(folder, boldwash):
    assert boldwash(folder / "hcp", folder / "out", "group", "--participant-label", SUBJECTS[0])[0] == 0
    assert table(group_map(folder, "t"), index_col=0).isna().all(axis=None)
    assert table(group_map(folder, "effect"), index_col=0).notna().any(axis=None)
    assert "fewer than 2 subjects" in about(group_map(folder, "t"))["Notes"][0]

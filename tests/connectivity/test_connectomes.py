import subprocess

import nibabel
import numpy as np
import pytest

from bidsapp.store.tables import read_rows
from tests.toy_outputs import image, kept_frames, one, sidecar, table

STATS = ("pearsoncorrelation", "fisherz", "partialcorrelation", "covariance", "ledoitwolf")
EVERY_KIND = ("--connectivity", "Fisher-z", "partial", "covariance", "ledoit_wolf")


@pytest.fixture
def run(boldwash, cases, tmp_path):
    def run(*flags, layout="fmriprep", out=tmp_path):
        status, printed = boldwash(cases / layout, out, "participant", "--atlas", cases / "toy.dlabel.nii", *flags)
        assert status == 0, printed
        return printed

    return run


def test_every_kind_is_of_the_kept_frames_and_opens_in_workbench(run, tool, tmp_path):
    from sklearn.covariance import ledoit_wolf

    run(*EVERY_KIND)
    kept = kept_frames(tmp_path)
    series = table(tmp_path, "*stat-mean*_timeseries.tsv")
    assert not kept.all()
    x = series[kept]
    r, precision = np.corrcoef(x.T), np.linalg.inv(np.cov(x.T))
    partial = 2 * np.eye(len(r)) - precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    fisher = np.arctanh(np.where(np.eye(len(r)), np.nan, r))
    shrunk, shrinkage = ledoit_wolf((x - x.mean(axis=0)) / x.std(axis=0))
    for stat, expected in zip(STATS, (r, fisher, partial, np.cov(x.T), shrunk), strict=True):
        written = table(tmp_path, f"*stat-{stat}_*relmat.tsv")
        np.testing.assert_allclose(written, expected, atol=1e-5 * np.nanmax(expected))
        np.testing.assert_array_equal(image(tmp_path, f"*stat-{stat}_*pconn.nii"), written.astype(np.float32))
        assert sidecar(tmp_path, f"*stat-{stat}_*relmat")["FramesUsed"] == kept.sum()
    assert sidecar(tmp_path, "*ledoitwolf*relmat")["Shrinkage"] == pytest.approx(shrinkage, rel=1e-4)
    assert sidecar(tmp_path, "*stat-mean*_timeseries")["SamplingFrequency"] == pytest.approx(1 / 0.72)
    np.testing.assert_array_equal(image(tmp_path, "*ptseries.nii"), series.astype(np.float32))
    assert nibabel.load(one(tmp_path, "*ptseries.nii")).header.get_axis(1).name[0] == "L_toy01"
    for pattern, kind in (("*ptseries.nii", "Parcel Series"), ("*fisherz*pconn.nii", "Parcel")):
        shown = subprocess.check_output([tool("wb_command"), "-file-information", one(tmp_path, pattern)], text=True)
        assert f"CIFTI - {kind}" in shown


@pytest.mark.parametrize("recipe", ["finn", "siegel", "satterthwaite"])
def test_connectomes_equal_the_original_program(run, cases, tmp_path, recipe):
    run("--recipe", recipe, "--task-id", "rest", layout="hcp")
    expected = np.genfromtxt(cases / "expected" / recipe / "fc_rfMRI_REST1_LR.tsv", skip_header=1)[:, 1:]
    np.testing.assert_allclose(table(tmp_path, "*dir-LR*stat-ledoitwolf*relmat.tsv"), expected, atol=1e-3)


def test_joined_runs_give_the_mean_r_weighted_by_frames(run, tmp_path):
    run("--task-id", "rest", "--combine-runs", layout="hcp")
    each = [f"*dir-{direction}*pearson*relmat" for direction in ("LR", "RL")]
    counts = [sidecar(tmp_path, name)["FramesUsed"] for name in each]
    expected = np.average([table(tmp_path, f"{name}.tsv") for name in each], axis=0, weights=counts)
    np.testing.assert_allclose(table(tmp_path, "*task-rest_space*pearson*relmat.tsv"), expected, atol=1e-6)
    assert sidecar(tmp_path, "*task-rest_space*pearson*relmat")["FramesUsed"] == sum(counts)


@pytest.mark.parametrize("choice", ["random", "first"])
def test_an_exact_time_takes_the_frames_that_it_lists(run, tmp_path, choice):
    printed = run("--exact-time", "72", "18.5", "900", "--exact-time-frames", choice, "--connectivity", "partial")
    chosen = sidecar(tmp_path, "*pearsoncorrelation+72s*relmat")["FramesChosen"]
    assert len(set(chosen)) == 100
    assert (chosen == list(range(100))) == (choice == "first")
    x = table(tmp_path, "*stat-mean*_timeseries.tsv")[kept_frames(tmp_path)][chosen]
    np.testing.assert_allclose(table(tmp_path, "*pearsoncorrelation+72s*relmat.tsv"), np.corrcoef(x.T), atol=1e-6)
    assert "no connectome of exactly 900 s" in printed
    assert not list(tmp_path.rglob("*+900s*"))
    # 25 frames cannot give the partial correlations of 31 parcels.
    assert np.isnan(table(tmp_path, "*partialcorrelation+18p5s*relmat.tsv")).all()
    assert "singular" in sidecar(tmp_path, "*partialcorrelation+18p5s*relmat")["Notes"][-1]


def test_the_random_seed_picks_the_frames(run, tmp_path):
    drawn = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run("--exact-time", "72", "--random-seed", seed, out=tmp_path / name)
        drawn.append(sidecar(tmp_path / name, "*+72s*relmat")["FramesChosen"])
    assert drawn[0] == drawn[1] != drawn[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--connectivity", "parital"), "Did you mean 'partial'"),
        (("--maps", "rehoo"), "Did you mean 'reho'"),
        (("--exact-time", "nan"), "not a positive number"),
        (("--exact-time", "0"), "not a positive number"),
        (("--exact-time", "1e-300"), "at least a second"),
        (("--alff-band", "0.08", "0.01"), "lower edge first"),
        (("--seed-map", "1,2"), "not a sphere"),
        (("--seed-map", "1,2,3,0"), "not a sphere"),
        (("--seed-map", "../up=1,2,3"), "cannot label a seed"),
        (("--seed-map", "a=1,2,3", "A=4,5,6"), "two seeds"),
        (("--seed-map", "a="), "is empty"),
    ],
)
def test_a_wrong_flag_stops_before_any_work(boldwash, cases, tmp_path, flags, message):
    status, printed = boldwash(cases / "fmriprep", tmp_path, "participant", "--atlas", cases / "toy.dlabel.nii", *flags)
    assert (status, message in printed) == (64, True), printed
    assert not list(tmp_path.iterdir())


def test_partial_correlation_needs_the_degrees_of_freedom_that_a_filter_takes(run, tmp_path):
    flags = ("--task-id", "rest", "--connectivity", "partial", "--combine-runs", "--exact-time", "180")
    (tmp_path / "slow.toml").write_text('[[step]]\ndo = "butterworth"\nband = [0.01, 0.07]\n')
    printed = run("--recipe", tmp_path / "slow.toml", *flags, layout="hcp", out=(out := tmp_path / "out"))
    left = [int(read_rows(path)[0]["dof_left"]) for path in out.rglob("*_qc.tsv")]
    assert max(left) < 31 < sum(left)
    assert f"31 parcels, and {left[0]} degrees of freedom" in " ".join(printed.split())
    assert np.isnan(table(out, "*dir-LR*partialcorrelation_*relmat.tsv")).all()
    assert np.isfinite(table(out, "*task-rest_space*partialcorrelation_*relmat.tsv")).all()
    assert sidecar(out, "*task-rest_space*partialcorrelation_*relmat")["DegreesOfFreedomLeft"] == sum(left)
    assert np.isnan(table(out, "*task-rest_space*partialcorrelation+180s*relmat.tsv")).all()

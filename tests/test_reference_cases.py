"""Every preset against the numbers of its original program, through the command line.

The tolerances are those of each case's EXPECTED.md. Run with -s to see the measured errors.
"""

import numpy as np
import pytest

from bidsapp.cli import main
from tests.written import error_in_sds, only, table

REST, TASK = "rfMRI_REST1_LR", "tfMRI_GAMBLING_LR"
ENTITIES = {REST: "task-rest_dir-LR_run-1", TASK: "task-gambling_dir-LR"}
QUNEX_VARIANTS = {
    "qunexlinear": """
        extends = "qunex32"
        change.hipass.censored = "linear"
        change.regress = { fit = "kept", unfitted = "linear" }
        change.lopass.censored = "linear"
    """,
    "qunexspline": """
        extends = "qunex32"
        censor = { omit = 5, before = 1, after = 2 }
        change.hipass.censored = "spline"
        change.regress = { fit = "kept", unfitted = "input" }
        change.lopass.censored = "spline"
    """,
    "qunexspread": 'extends = "qunex32"\ncensor = { before = 1, after = 2 }',
    "qunexmov": 'extends = "qunex32"\ncensor.dvars_ratio = 0',
    "qunexdvars": 'extends = "qunex32"\ncensor = { fd = 0, dvars_ratio = 0, dvars = 3.0 }',
    "qunexdvarsme": 'extends = "qunex32"\ncensor.fd = 0',
}
PRESETS = (
    "mindy mindy0 mindy1 mindy2 finn satterthwaite siegel qunex32 dcan dcanlegacy micapipe micapipewmcsf micapipegsr"
)


def within(error, tolerance, what):
    print(f"{what}: {error:.1e} (tolerance {tolerance:g})")
    assert error <= tolerance, what


@pytest.fixture(scope="module")
def ours(cases, tmp_path_factory):
    """ours(recipe, suffix, run) is a table that one call wrote for all the published recipes."""
    folder = tmp_path_factory.mktemp("published")
    for name, text in QUNEX_VARIANTS.items():
        (folder / f"{name}.toml").write_text(text)
    recipes = [*PRESETS.split(), *(folder / f"{name}.toml" for name in QUNEX_VARIANTS)]
    words = [cases / "hcp", folder / "out", "participant", "--atlas", cases / "toy.dlabel.nii", "--recipe", *recipes]
    assert main([*map(str, words), "--smoothing", "0", "--dir-label", "LR", "--nprocs", "1"]) == 0

    def read(recipe, suffix, run=REST, stat="", **options):
        return table(only(folder / "out", f"*_{ENTITIES[run]}*{stat}_desc-{recipe}_{suffix}.tsv"), **options)

    return read


@pytest.fixture(scope="module")
def theirs(cases):
    return lambda case, name, run=REST, **options: table(cases / "expected" / case / f"{name}_{run}.tsv", **options)


@pytest.mark.parametrize(("file_format", "atlas"), [("cifti", "toy.dlabel.nii"), ("nifti", "toy_dseg.nii.gz")])
def test_36p_and_scrubgsr(cases, tmp_path, boldwash, file_format, atlas):
    options = ["--recipe", "36P", "scrubgsr", "--file-format", file_format, "--atlas", cases / atlas]
    assert boldwash(cases / "fmriprep", tmp_path, "participant", *options)[0] == 0
    for recipe in ("36P", "scrubgsr"):
        expected = table(cases / "expected" / recipe / f"parcels_{file_format}.tsv")
        series = table(only(tmp_path, f"*desc-{recipe}_timeseries.tsv"))
        assert list(series) == list(expected)
        within(error_in_sds(series, expected), 1e-3, f"{recipe} {file_format}")
        kept = table(cases / "expected" / recipe / "frames.tsv")["keep"]
        assert table(only(tmp_path, f"*desc-{recipe}_outliers.tsv"))["censored"].tolist() == (1 - kept).tolist()
        connectome = table(only(tmp_path, f"*desc-{recipe}_relmat.tsv"), index_col="Node")
        np.testing.assert_allclose(connectome, expected[kept == 1].corr(), atol=1e-3)


@pytest.mark.parametrize(
    ("recipe", "case", "name", "tolerance"),
    [
        ("finn", "finn", "parcels", 1e-3),
        ("satterthwaite", "satterthwaite", "parcels", 1e-2),
        ("siegel", "siegel", "parcels", 1e-3),
        ("qunex32", "qunex", "parcels", 1e-2),
        ("qunexlinear", "qunex", "parcels-linear", 1e-2),
        ("dcan", "dcan", "parcels", 1e-3),
        ("dcanlegacy", "dcan", "parcels-legacy", 1e-3),
        ("micapipe", "micapipe", "parcels", 1e-3),
        ("micapipewmcsf", "micapipe", "parcels-wmcsf", 1e-3),
        ("micapipegsr", "micapipe", "parcels-gsr", 1e-3),
    ],
)
def test_time_series(ours, theirs, recipe, case, name, tolerance):
    within(error_in_sds(ours(recipe, "timeseries"), theirs(case, name)), tolerance, recipe)


def test_qunex_with_omitted_frames(ours, theirs):
    series, expected = ours("qunexspline", "timeseries"), theirs("qunex", "parcels-spline")
    within(error_in_sds(series[5:], expected[5:]), 1e-2, "qunex spline")
    np.testing.assert_allclose(series[:5], expected[:5], rtol=1e-6)


@pytest.mark.parametrize("run", [REST, TASK])
@pytest.mark.parametrize(("recipe", "level"), [("mindy0", 0), ("mindy1", 1), ("mindy2", 2), ("mindy", 3)])
def test_mindy(ours, theirs, recipe, level, run):
    case = f"mindy-gsr{level}"
    within(error_in_sds(ours(recipe, "timeseries", run), theirs(case, "parcels", run)), 3e-3, f"{recipe} {run}")
    frames, expected = ours(recipe, "frames", run), theirs(case, "frames", run)
    assert frames["kept"].tolist() == expected["keep"].tolist()
    np.testing.assert_allclose(frames[["fd_censoring", "fd_bandstopped"]], expected[["fd", "fd_filtered"]], atol=1e-5)
    error = error_in_sds(frames[["dvars_censoring", "dvars_bandstopped"]], expected[["dvars", "dvars_filtered"]])
    within(error, 1e-3, "relative DVARS")
    assert_same_columns(ours(recipe, "design", run), theirs(case, "design", run), 1e-3)


def assert_same_columns(design, expected, tolerance, *, any_scale=False):
    """Each expected column is in the design, whatever its place and sign, and the design has no other."""
    design, expected = (x.loc[:, x.std() > 0].to_numpy(float) for x in (design, expected))
    assert design.shape == expected.shape
    if any_scale:
        design, expected = ((x - x.mean(axis=0)) / x.std(axis=0) for x in (design, expected))
    for column in expected.T:
        errors = [np.abs(sign * design - column[:, None]).max(axis=0).min() for sign in (1, -1)]
        assert min(errors) <= tolerance * column.std()


@pytest.mark.parametrize(
    ("recipe", "columns"),
    [
        ("finn", {"FD": "fd_censoring"}),
        ("satterthwaite", {"FD": "fd_censoring", "RMS": "rms_censoring"}),
        ("siegel", {"FD_lowpassed": "fd_censoring", "DVARS": "dvars_censoring"}),
    ],
)
def test_rsdenoise_frames_design_and_connectome(ours, theirs, recipe, columns):
    frames, expected = ours(recipe, "frames"), theirs(recipe, "frames")
    assert frames["kept"].tolist() == expected["keep"].tolist()
    within(error_in_sds(frames[list(columns.values())], expected[list(columns)]), 1e-4, f"{recipe} frames")
    regressors = theirs(recipe, "design").filter(regex="^(?!.*_(legendre|poly))")  # those are our detrend steps
    assert_same_columns(ours(recipe, "design"), regressors, 1e-3, any_scale=True)
    connectome = ours(recipe, "relmat", stat="stat-ledoitwolf", index_col=0)
    within(np.abs(connectome.to_numpy() - theirs(recipe, "fc", index_col=0).to_numpy()).max(), 1e-3, f"{recipe} FC")


def test_qunex_frames_and_design(ours, theirs):
    frames, expected = ours("qunex32", "frames"), theirs("qunex", "frames")
    within(error_in_sds(frames[["fd_censoring", "dvars_censoring"]], expected[["FD", "dvarsm"]]), 1e-3, "qunex frames")
    assert frames["kept"].tolist() == expected["keep"].tolist()
    assert ours("qunexspread", "frames")["kept"].tolist() == expected["keep_spread"].tolist()
    for flag in ("mov", "dvars", "dvarsme"):
        assert (1 - ours(f"qunex{flag}", "frames")["kept"]).tolist() == expected[f"flag_{flag}"].tolist()
    assert_same_columns(ours("qunex32", "design"), theirs("qunex", "design"), 1e-2)


def test_dcan_frames_design_and_masks(ours, theirs):
    frames, legacy, expected = ours("dcan", "frames").fillna(0), ours("dcanlegacy", "frames"), theirs("dcan", "frames")
    assert frames["kept"].tolist() == expected["keep"].tolist()
    assert legacy["kept"].tolist() == expected["keep_legacy"].tolist()
    fd = np.column_stack([frames["framewise_displacement"], frames["fd_filtered"], legacy["fd_filtered"]])
    np.testing.assert_allclose(fd, expected[["fd", "fd_filtered", "fd_filtered_legacy"]], atol=1e-5)
    statistics = frames[["dvars_before", "dvars_after_regression", "dvars_after", "spatial_sd"]]
    error = error_in_sds(statistics, expected[["dvars_pre_reg", "dvars_post_reg", "dvars_post_all", "spatial_sd"]])
    within(error, 1e-3, "dcan statistics")
    assert_same_columns(ours("dcan", "design"), theirs("dcan", "design").filter(regex="^(?!.*_raw)"), 1e-3)
    for kind in ("fd", "combined"):
        differing = ours("dcan", "masks", stat=f"stat-{kind}").to_numpy() != theirs("dcan", f"masks-{kind}").to_numpy()
        within(differing.sum(), 10, f"dcan {kind} mask cells")


def test_micapipe_frames_and_design(ours, theirs):
    frames, expected = ours("micapipe", "frames"), theirs("micapipe", "frames")
    assert frames["kept"].tolist() == expected["keep"].tolist()
    np.testing.assert_allclose(frames["fd_censoring"], expected["fd"], atol=1e-5)
    assert ours("micapipe", "outliers")["censored"].tolist() == [1] * 5 + (1 - expected["keep"]).tolist()
    assert_same_columns(ours("micapipegsr", "design"), theirs("micapipe", "design"), 1e-3)

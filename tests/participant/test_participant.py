"""The participant level as its users meet it."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.subject import (
    CASES,
    DLABEL,
    DSEG,
    STEM,
    copy_fmriprep,
    grayordinates,
    parcel_means,
    preprocess_again,
    residuals,
    voxels,
)
from tests.written import about, error_in_sds, only, table

CONFOUNDS = table(only(CASES / "fmriprep", "*confounds_timeseries.tsv"))


@pytest.fixture
def run(boldwash, tmp_path):
    """run(*flags) processes tmp_path/in, or the shared case if there is none, into tmp_path/out."""

    def call(*flags, status=0, atlas=DLABEL):
        source = tmp_path / "in" if (tmp_path / "in").exists() else CASES / "fmriprep"
        found, printed = boldwash(source, tmp_path / "out", "participant", "--atlas", atlas, "--nprocs", 1, *flags)
        assert found == status, printed
        assert "Traceback" not in printed
        return printed

    return call


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_the_names_of_a_default_call(run, out):
    run()
    grid, atlas = "space-fsLR_den-91k", "space-fsLR_atlas-toy_den-91k"
    tables = [
        "desc-confounds_timeseries",
        "desc-scrubgsr_design",
        "desc-scrubgsr_outliers",
        f"{grid}_desc-scrubgsr_qc",
        f"{grid}_stat-quality_desc-scrubgsr_frames",
        f"{atlas}_stat-coverage_bold",
        f"{atlas}_stat-mean_desc-scrubgsr_timeseries",
        f"{atlas}_stat-pearsoncorrelation_desc-scrubgsr_relmat",
    ]
    func = out / "sub-900001" / "func"
    assert {path.name for path in func.glob("*.tsv")} == {f"{STEM}_{name}.tsv" for name in tables}
    sidecar = about(func / f"{STEM}_{tables[6]}.tsv")
    assert sidecar["Recipe"]["censor"]["std_dvars"] == 1.5
    assert sidecar["Sources"][0] == f"bids:preprocessed:sub-900001/func/{STEM}_{grid}_bold.dtseries.nii"
    assert json.loads((out / "dataset_description.json").read_text())["FormatVersion"] == 2
    assert "desc-scrubgsr" in table(out / "descriptions.tsv")["desc_id"].tolist()
    (qc,) = table(func / f"{STEM}_{tables[3]}.tsv").to_dict("records")
    assert qc["mean_fd"] == pytest.approx(CONFOUNDS["framewise_displacement"].mean())
    assert (qc["n_kept"], qc["dof_regressors"], qc["dof_left"]) == (290, 37, 253)
    design, series = table(func / f"{STEM}_{tables[1]}.tsv"), table(func / f"{STEM}_{tables[6]}.tsv").dropna()
    cosines = (design / np.linalg.norm(design, axis=0)).loc[series.index].T @ (series / np.linalg.norm(series, axis=0))
    assert np.abs(cosines.to_numpy()).max() < 1e-6


@pytest.mark.parametrize(("file_format", "atlas"), [("cifti", DLABEL), ("nifti", DSEG)])
@pytest.mark.parametrize("recipe", ["36P", "scrubgsr"])
def test_dense_output_averages_to_the_reference(run, out, file_format, atlas, recipe):
    run("--recipe", recipe, "--dense", "--file-format", file_format, atlas=atlas)
    dense = nib.load(only(out, f"*desc-{recipe}_bold.*nii*")).get_fdata()
    means = (
        parcel_means(dense) if file_format == "cifti" else parcel_means(dense.reshape(-1, 300).T, voxels(DSEG).ravel())
    )
    assert error_in_sds(means, table(CASES / "expected" / recipe / f"parcels_{file_format}.tsv")) < 1e-3


@pytest.mark.parametrize("mode", ["nan", "drop", "interpolate"])
def test_what_censored_rows_hold(run, out, mode):
    run("--censored-frames", mode, "--dense")
    expected = table(CASES / "expected" / "scrubgsr" / "parcels_cifti.tsv")
    connectome = expected.corr()
    expected = {
        "nan": expected,
        "drop": expected.dropna(),
        "interpolate": expected.interpolate(limit_direction="both"),
    }[mode]
    path = only(out, "*scrubgsr_timeseries.tsv")
    assert error_in_sds(table(path), expected) < 1e-3
    assert error_in_sds(parcel_means(nib.load(only(out, "*scrubgsr_bold.dtseries.nii")).get_fdata()), expected) < 1e-3
    assert about(path)["CensoredFrames"] == mode
    np.testing.assert_allclose(table(only(out, "*relmat.tsv"), index_col=0), connectome, atol=1e-5)


@pytest.mark.parametrize("flags", [("--dummy-scans", 3), ()])
def test_dummy_frames_leave_data_and_regressors_alike(run, out, tmp_path, flags):
    if not flags:
        marks = {f"non_steady_state_outlier{k:02d}": np.eye(300)[k] for k in range(3)}
        CONFOUNDS.assign(**marks).to_csv(
            only(copy_fmriprep(tmp_path / "in"), "*.tsv"), sep="\t", index=False, na_rep="n/a"
        )
    run("--recipe", "gsr", "--extra-regressors", "trans_?_derivative1", *flags)
    columns = CONFOUNDS.filter(regex="^global_signal$|cosine|trans_._derivative1$")[3:]
    expected = residuals(parcel_means(grayordinates())[3:], columns)
    assert error_in_sds(table(only(out, "*gsr_timeseries.tsv")), expected) < 1e-4
    assert table(only(out, "*outliers.tsv"))["censored"].tolist() == [1] * 3 + [0] * 297


@pytest.mark.parametrize("given", ["physio", "physio/{run_name}_desc-physio_timeseries.tsv", "recipe"])
def test_own_regressors(run, out, tmp_path, given):
    pulse = np.random.default_rng(0).normal(size=(300, 2))
    (tmp_path / "physio").mkdir()
    path = tmp_path / "physio" / f"{STEM}_desc-physio_timeseries.tsv"
    np.savetxt(path, pulse, delimiter="\t", header="pulse\tbreath", comments="")
    (tmp_path / "mine.toml").write_text('extends = "none"\ntables.physio = "physio"\nextra_regressors = ["physio.*"]')
    flags = (
        ["--recipe", tmp_path / "mine.toml"]
        if given == "recipe"
        else ["--recipe", "none", "--custom-confounds", tmp_path / given]
    )
    run(*flags)
    assert (
        error_in_sds(table(only(out, "*mean*_timeseries.tsv")), residuals(parcel_means(grayordinates()), pulse)) < 1e-4
    )
    np.savetxt(path, pulse[1:], delimiter="\t", header="pulse\tbreath", comments="")
    assert "299 rows, and the run has 300 frames" in run(*flags, status=65)


PLUGIN = """
import numpy as np

def clip(data, context, limit):
    assert context.tr_s == 0.72 and len(context.kept) == len(data)
    return np.clip(data, -limit, limit)

def wave(context):
    return np.sin(np.arange(len(context.kept)) / 9)

def broken(data, context):
    return data[1:]
"""


def test_plugins_run_only_when_given(run, out, tmp_path):
    (tmp_path / "steps.py").write_text(PLUGIN)
    steps = '{do = "scale"}, {do = "plugin", function = "clip", options.limit = 1}, '
    steps += '{do = "regress", regressors = ["plugin(wave)"]}'
    (tmp_path / "clipped.toml").write_text(f"step = [{steps}]")
    (tmp_path / "broken.toml").write_text('step = [{do = "plugin", function = "broken"}]')
    assert "--plugin" in run("--recipe", tmp_path / "clipped.toml", status=64)
    recipes = [tmp_path / "broken.toml", tmp_path / "clipped.toml", "gsr"]
    assert "plug-in 'broken' returned shape" in run("--plugin", tmp_path / "steps.py", "--recipe", *recipes, status=65)
    y = grayordinates()
    expected = residuals(np.clip((y - y.mean(axis=0)) / y.std(axis=0, ddof=1), -1, 1), np.sin(np.arange(300) / 9))
    assert error_in_sds(table(only(out, "*clipped_timeseries.tsv")), parcel_means(expected)) < 1e-4
    assert only(out, "*gsr_timeseries.tsv")


def test_a_plugin_by_entry_point(run, out, tmp_path, monkeypatch):
    (tmp_path / "lab_steps.py").write_text("def negate(data, context):\n    return -data\n")
    info = tmp_path / "lab_steps-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-steps\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[boldwash.steps]\nnegate = lab_steps:negate\n")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "negated.toml").write_text('step = [{do = "plugin", function = "negate"}]')
    run("--recipe", tmp_path / "negated.toml")
    np.testing.assert_allclose(table(only(out, "*negated_timeseries.tsv")), -parcel_means(grayordinates()), rtol=1e-6)


@pytest.mark.parametrize(("file_format", "atlas"), [("cifti", DLABEL), ("nifti", DSEG)])
def test_joined_runs_are_the_runs_cleaned_apart(boldwash, out, file_format, atlas):
    flags = [
        "--task-id",
        "gambling",
        "--recipe",
        "gsr",
        "-f",
        0.3,
        "--combine-runs",
        "--dense",
        "--file-format",
        file_format,
    ]
    assert boldwash(CASES / "hcp", out, "participant", "--atlas", atlas, "--nprocs", 1, *flags)[0] == 0
    parts = [table(only(out, f"*dir-{way}*gsr_timeseries.tsv")) for way in ("LR", "RL")]
    np.testing.assert_array_equal(table(only(out, "*gambling_space*_timeseries.tsv")), np.vstack(parts))
    scaled = np.vstack([((part - part.mean()) / part.std(ddof=0)).dropna() for part in parts])
    np.testing.assert_allclose(
        table(only(out, "*gambling_space*relmat.tsv"), index_col=0), np.corrcoef(scaled.T), atol=1e-5
    )
    images = [
        nib.load(only(out, f"*gambling_{name}*gsr_bold.*nii*")).get_fdata() for name in ("dir-LR", "dir-RL", "space")
    ]
    np.testing.assert_array_equal(images[2], np.concatenate(images[:2], axis=0 if file_format == "cifti" else 3))


def test_joined_results_do_not_outlive_those_of_their_runs(run, out, tmp_path):
    source = copy_fmriprep(tmp_path / "in", runs=(1, 2, 3))
    run("--combine-runs", "--run-index", 1, 2)
    run()
    preprocess_again(only(source, "*run-3*.dtseries.nii"))
    run()
    assert only(out, "*task-rest_space*_timeseries.tsv")
    preprocess_again(only(source, "*run-2*.dtseries.nii"))
    run()
    assert not list(out.rglob("*task-rest_space*"))
    assert len(list(out.rglob("*scrubgsr_timeseries.tsv"))) == 3


def test_runs_of_different_tr_are_cleaned_but_not_joined(run, out, tmp_path):
    only(copy_fmriprep(tmp_path / "in", runs=(1, 2)), "*run-2*91k_bold.json").write_text('{"RepetitionTime": 0.8}')
    assert "TRs differ" in run("--combine-runs", status=65)
    assert len(list(out.rglob("*scrubgsr_timeseries.tsv"))) == 2


def test_a_design_with_too_many_columns_is_refused_and_itemised(run, out):
    printed = run("--recipe", "36P", "gsr", "--fd-thresh", 0.034, status=65)
    assert "censored frames" in printed
    assert "filter" in printed
    assert not list(out.glob("sub-*/func/*36P*"))
    assert only(out, "*gsr_timeseries.tsv")


@pytest.mark.parametrize(("flags", "status"), [(("--min-time", 240), 0), (("--fd-thresh", 1e-6), 65)])
def test_an_excluded_run_keeps_its_qc(run, out, flags, status):
    run(*flags, status=status)
    assert table(only(out, "*_qc.tsv"))["excluded"].tolist() == [1]
    assert len(table(only(out, "*outliers.tsv"))) == 300
    assert (out / "sub-900001.html").exists()
    assert not list(out.rglob("*scrubgsr_timeseries.tsv"))


def test_dead_locations_are_left_out_and_poor_parcels_are_missing(run, out, tmp_path):
    path = only(copy_fmriprep(tmp_path / "in"), "*.dtseries.nii")
    image, data, labels = (
        nib.load(CASES / "fmriprep" / path.relative_to(tmp_path / "in")),
        grayordinates().copy(),
        voxels(DLABEL)[0],
    )
    first, second = np.flatnonzero(labels == 1), np.flatnonzero(labels == 2)
    data[:, first[0]], data[:, first[1]], data[7, first[2]], data[9, first[3]] = 0, 1234.5, np.nan, np.inf
    data[:, second[3:]] = 0
    nib.Cifti2Image(data.astype(np.float32), image.header, image.nifti_header).to_filename(path)
    run("--recipe", "none")
    series = table(only(out, "*none_timeseries.tsv")).to_numpy()
    np.testing.assert_allclose(series[:, 0], data[:, first[4:]].mean(axis=1), rtol=1e-6)
    assert np.isnan(series[:, 1]).all()
    coverage = table(only(out, "*coverage_bold.tsv"))["coverage"]
    np.testing.assert_allclose(coverage[:3], [1 - 4 / len(first), 3 / len(second), 1])
    assert table(only(out, "*_qc.tsv"))["parcels_lost"].tolist() == [1]


def test_a_dry_run_foresees_refusals_and_reads_no_image_data(run, out, tmp_path):
    source = copy_fmriprep(tmp_path / "in", runs=(1, 2))
    only(source, "*run-2*confounds*.tsv").unlink()
    path = only(source, "*run-1*preproc_bold.nii.gz")
    path.write_bytes(path.read_bytes()[:200_000])
    printed = run("--dry-run", "--recipe", "36P", "acompcor", "--file-format", "nifti", atlas=DSEG, status=65)
    assert path.name in printed
    assert "would run; 293 frames kept" in printed
    assert printed.count("would be refused") == 3  # one recipe on the first run, and both on the second
    assert not out.exists()


def test_reports_need_no_input(run, boldwash, out, tmp_path):
    copy_fmriprep(tmp_path / "in")
    run()
    page = (out / "sub-900001.html").read_bytes()
    shutil.rmtree(tmp_path / "in")
    (out / "sub-900001.html").unlink()
    assert boldwash(tmp_path / "in", out, "participant", "--reports-only")[0] == 0
    assert (out / "sub-900001.html").read_bytes() == page

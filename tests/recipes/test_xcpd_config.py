"""XCP-D's confound configs, regressors by regular expression, and signal columns."""

import contextlib
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import bidsapp
from bidsapp.denoise.schema.options import MOTION_AXES
from bidsapp.recipes.foreign.translation import Source
from bidsapp.recipes.foreign.xcpd import translate
from tests.subject import CASES, DLABEL, STEM, TR, copy_fmriprep, grayordinates, parcel_means

OWN = """\
confounds:
    own:
        dataset: preprocessed
        query: {space: null, cohort: null, desc: confounds, extension: .tsv, suffix: timeseries}
        columns: COLUMNS
"""
LAB = """\
    Lab table:
        dataset: lab
        query: {description: physio, space: null, run: null, extension: tsv}
        columns: [^PUL, "a+b (c)", rot_z_derivative1_power2, signal__task]
"""
CONFOUNDS = pd.read_table(next((CASES / "fmriprep").rglob("*confounds_timeseries.tsv")))


def less_fit(y, x):
    x = x / np.linalg.norm(x, axis=0)
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def design(regressors, confounds, **options):
    recipe = bidsapp.load_recipe("none", step=[{"do": "regress", "regressors": regressors, **options}])
    values = np.random.default_rng(0).normal(size=(300, 1))
    found = bidsapp.denoise_array(values, recipe, tr_s=TR, confounds=confounds).design
    return {name: column for name, column in found.items() if name != "intercept"}


def test_a_config_of_36_columns_gives_xcpds_numbers(tmp_path):
    ends = ("", "_derivative1", "_power2", "_derivative1_power2")
    columns = [name + end for name in (*MOTION_AXES, "global_signal", "csf", "white_matter") for end in ends]
    path = tmp_path / "any.yaml"
    path.write_text("name: my_36P\ndescription: |\n  Two\n  lines\n" + OWN.replace("COLUMNS", str(columns)))
    recipe = bidsapp.load_recipe(path)
    assert (recipe.label, recipe.description) == ("my36P", "Two lines")
    want = pd.read_table(CASES / "expected/36P/parcels_cifti.tsv").to_numpy()
    got = bidsapp.denoise_array(parcel_means(grayordinates()), recipe, tr_s=TR, confounds=CONFOUNDS).timeseries
    assert np.abs((got - want) / want.std(axis=0)).max() < 1e-3


def test_tables_of_a_dataset_are_filtered_spared_and_watched(boldwash, tmp_path):
    source, func = copy_fmriprep(tmp_path / "in"), tmp_path / "lab/sub-900001/func"
    task, random = (np.arange(300) // 25 % 2).astype(float), np.random.default_rng(0)
    lab = pd.DataFrame(random.normal(size=(300, 4)), columns=["pulse", "a+b (c)", "rot_z", "rot_z_derivative1_power2"])
    lab = lab.assign(signal__task=task, pulse=(lab.pulse + 2 * task).mask(lab.index == 40))
    func.mkdir(parents=True)
    for name in ("desc-physio", "desc-other", "space-T1w_desc-physio", "run-2_desc-physio"):
        (lab if name == "desc-physio" else lab[::-1]).to_csv(
            func / f"{STEM}_{name}_timeseries.tsv", sep="\t", index=False, na_rep="n/a"
        )
    (tmp_path / "own.yml").write_text(OWN.replace("COLUMNS", "['^trans_[xy]$', csf]") + LAB)
    flags = ("-f0", "--disable-bandpass-filter", "--dummy-scans=3", "--motion-filter-type=lp", "--band-stop-min=6")
    chosen = ("-p", tmp_path / "own.yml", "-d", tmp_path / "lab")
    call = (source, tmp_path / "out", "participant", "--atlas", DLABEL, *flags)
    assert boldwash(*call, *chosen)[0] == 0

    motion = np.column_stack([CONFOUNDS.trans_x, CONFOUNDS.trans_y, lab.rot_z])
    motion = signal.sosfiltfilt(signal.butter(2, 0.1, fs=1 / TR, output="sos"), motion, axis=0)
    motion[:, 2] = np.diff(motion[:, 2], prepend=motion[0, 2]) ** 2
    noise = less_fit(np.column_stack([motion, CONFOUNDS.csf, lab.pulse.fillna(0), lab["a+b (c)"]]), task[:, None])
    want = less_fit(*(signal.detrend(x[3:], axis=0) for x in (parcel_means(grayordinates()), noise)))
    got = pd.read_table(next((tmp_path / "out").rglob("*_stat-mean_desc-own_timeseries.tsv"))).to_numpy()
    assert np.abs((got - want) / want.std(axis=0)).max() < 1e-3

    (tmp_path / "shown").mkdir()
    (tmp_path / "shown/own.toml").write_text(boldwash("--show-recipe", *chosen[1:])[1])
    assert "already done" in boldwash(*call, "--recipe", tmp_path / "shown/own.toml")[1]
    moved = shutil.copytree(tmp_path / "lab", tmp_path / "moved", copy_function=shutil.copyfile)
    assert "already done" in boldwash(*call, *chosen[:3], f"lab={moved}")[1]
    table = moved / f"sub-900001/func/{STEM}_desc-physio_timeseries.tsv"
    table.write_text(table.read_text().replace("n/a", "1"))
    assert f"{table.name} has changed" in boldwash(*call, *chosen[:3], f"lab={moved}", "--dry-run")[1]
    table.unlink()
    assert f"Add {STEM}_desc-physio_*.tsv" in boldwash(*call, *chosen[:3], f"lab={moved}", "--overwrite")[1]


def test_a_regular_expression_takes_functions_and_expansions():
    confounds = dict(zip(("a1", "A22", "ba1", "cosine_00"), CONFOUNDS[list(MOTION_AXES)].to_numpy().T, strict=False))
    assert list(design([r"^a\d+$+sq"], confounds)) == ["a1", "A22", "a1_power2", "A22_power2"]
    assert list(design([r"d(^(b|c)a\d{1,2}$)", r"^cosine_\d+$"], confounds)) == ["ba1_derivative1", "cosine00"]
    for regressors, words in ((["^c$"], "missing"), (["^a"], r"End it with \$"), (["^(a$"], "not a regular")):
        with pytest.raises(bidsapp.BoldwashError, match=words):
            design(regressors, confounds)
    with pytest.raises(bidsapp.BoldwashError, match="'a1' is chosen twice"):
        design(["^a.*$", "a1"], confounds, one_table=True)


def test_signal_columns_of_a_whole_table_change_every_other_regressor(boldwash, tmp_path):
    task = 1 + np.sin(np.arange(300) / 9)
    pd.DataFrame({"signal__task": task, "own": task**2}).to_csv(tmp_path / "own.tsv", sep="\t", index=False)
    (tmp_path / "one.toml").write_text('[[step]]\ndo = "regress"\nregressors = ["csf+d"]')
    flags = ("--recipe", tmp_path / "one.toml", "--custom-confounds", tmp_path / "own.tsv", "--atlas", DLABEL)
    assert boldwash(CASES / "fmriprep", tmp_path / "out", "participant", *flags)[0] == 0
    got = pd.read_table(next((tmp_path / "out").rglob("*_design.tsv"))).drop(columns="intercept")
    want = less_fit(np.column_stack([CONFOUNDS[["csf", "csf_derivative1"]].fillna(0), task**2]), task[:, None])
    np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (OWN.replace("columns: COLUMNS", ""), "'own' has no columns.*voxelwise"),
        (OWN.replace("columns", "colums"), "unknown key 'colums'"),
        (OWN.replace("COLUMNS", "csf"), "not a list"),
        (OWN.replace("COLUMNS", "[csf]") + LAB, "--datasets lab=PATH"),
        (OWN.replace("COLUMNS", "[csf]").replace("confounds,", "../x,"), "letters and digits"),
        (OWN + OWN.removeprefix("confounds:"), "'own' is given twice"),
        (OWN.replace("    ", "\t"), "line 2.*never tabs"),
        ("name: !!python/name:os.getcwd", "Not valid YAML"),
        ("a: &a {b: c}\nd: [" + "*a, " * 21 + "]", "21 aliases"),
        ("[" * 1000, "21 levels"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(bidsapp.BoldwashError, match=words):
        translate(Source(text))


@given(st.integers(0, 200), st.integers(0, 12), st.text(st.sampled_from("[]{}:,-?&*!<|>'\"\\#%^$\n \0ax1"), max_size=6))
def test_any_damage_is_read_or_refused_cleanly(start, length, inserted):
    text = "name: x\n" + OWN.replace("COLUMNS", "['^a(b)$', csf]")
    with contextlib.suppress(bidsapp.BoldwashError):
        table = translate(Source(text[:start] + inserted + text[start + length :])).table
        bidsapp.load_recipe("36P", change=table["change"])

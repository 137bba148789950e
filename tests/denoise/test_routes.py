"""Averaging first and cleaning first must give the same parcels, whatever the recipe."""

from pathlib import Path

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

import bidsapp
from bidsapp.images import series as series_module
from bidsapp.participant.settings import Settings
from bidsapp.spatial.atlases.atlas import find_atlas
from tests.subject import CASES, DLABEL, DSEG

censored = st.sampled_from(["keep", "linear", "spline"])
where = st.sampled_from([[], [], ["gm"], ["wm", "csf"]])
terms = ["motion", "motion+d+sq", "wm+d", "csf", "global+sq", "spikes", "cosine", "poly(2)", "compcor(wm, 2)", "trend"]


def step(do, **options):
    return st.fixed_dictionaries({"do": st.just(do), **options})


steps = st.one_of(
    step("scale", method=st.sampled_from(["demean", "zscore", "percent"])),
    step("detrend", degree=st.integers(0, 3), fit=st.sampled_from(["all", "kept"]), where=where),
    step("interpolate", method=st.sampled_from(["linear", "spline"]), ends=st.sampled_from(["nearest", "mean", "nan"])),
    step(
        "butterworth",
        band=st.sampled_from([[0.01, 0.2], [0.02, 0], [0, 0.1]]),
        order=st.integers(1, 4),
        censored=censored,
        extend=st.sampled_from(["none", "reflect"]),
    ),
    step("gaussian", sigma_frames=st.floats(0.5, 3), censored=censored),
    step(
        "running_line", cutoff_s=st.floats(30, 150), level=st.sampled_from(["zero", "mean", "first"]), censored=censored
    ),
    step("fourier", cutoff_hz=st.floats(0.005, 0.03)),
    step("despike"),
    step(
        "regress",
        regressors=st.lists(st.sampled_from(terms), max_size=3, unique=True),
        fit=st.sampled_from(["all", "kept"]),
        intercept=st.sampled_from(["remove", "keep"]),
        unfitted=st.sampled_from(["subtract", "linear", "nan"]),
        where=where,
    ),
)
censors = st.fixed_dictionaries(
    {
        "fd": st.sampled_from([0, 0.2]),
        "dummy_frames": st.sampled_from([0, 4]),
        "omit": st.sampled_from([0, 3]),
        "first_frames": st.integers(0, 2),
    }
)


def opened(recipe, file_format):
    run = bidsapp.find_runs(CASES / "hcp", task="gambling", file_format=file_format)[0]
    atlas = find_atlas(str(DLABEL if file_format == "cifti" else DSEG), None)
    return Settings(input_dir=run.root, output_dir=Path(), recipes=(recipe,), atlases=(atlas,)).open(run, [recipe])


@given(st.lists(steps, min_size=1, max_size=4), censors, st.sampled_from(["cifti", "cifti", "nifti"]))
def test_parcel_first_equals_dense_first(listed, censor, file_format):
    # Percent change is a ratio to the mean, and of a centred series that is rounding error.
    assume(all(each.get("method") != "percent" for each in listed[1:]))
    recipe = bidsapp.load_recipe("finn", step=listed, censor=censor)
    with opened(recipe, file_format) as prepared:
        try:
            cleaned = prepared.clean(recipe)
        except bidsapp.BoldwashError as error:
            assert "would spread" in str(error) or "left n/a" in str(error)
            return
        (parcels,) = prepared.parcels.values()
        weights = parcels.weights[0].toarray() * cleaned.coverage.covered
        weights /= weights.sum(axis=1, keepdims=True)
        everywhere = slice(0, len(cleaned.locations))
        raw = cleaned.data.image.series.read(everywhere)[cleaned.plan.n_dummy :, cleaned.coverage.covered]
        step_by_step = (
            cleaned.plan.chain()(raw, np.flatnonzero(cleaned.coverage.covered)) @ weights[:, cleaned.coverage.covered].T
        )
        by_matrix = cleaned.dense.series().read(everywhere).astype(float) @ weights.T
        tolerance = 1e-3 * np.nanstd(step_by_step[cleaned.plan.kept], axis=0).min() + 2e-7 * np.nanmax(
            np.abs(step_by_step)
        )
        np.testing.assert_allclose(cleaned.parcels.means(parcels), step_by_step, rtol=0, atol=tolerance)
        np.testing.assert_allclose(by_matrix, step_by_step, rtol=0, atol=tolerance)


def test_the_size_of_a_block_changes_nothing(monkeypatch):
    def cleaned(name):
        recipe = bidsapp.load_recipe(name)
        with opened(recipe, "nifti") as prepared:
            return prepared.clean(recipe).parcels.means(prepared.parcels["toy"])

    names = ("mindy", "finn", "siegel", "qunex32", "acompcor")
    whole = [cleaned(name) for name in names]
    monkeypatch.setattr(series_module, "BLOCK_VALUES", 140 * 333)
    for name, expected in zip(names, whole, strict=True):
        np.testing.assert_allclose(cleaned(name), expected, atol=1e-3 * np.nanstd(expected))


def test_many_recipes_and_atlases_take_one_pass():
    recipes = tuple(map(bidsapp.load_recipe, ("none", "36P", "scrubgsr", "simple", "gsr")))
    (run,) = bidsapp.find_runs(CASES / "fmriprep")
    settings = Settings(
        input_dir=run.root, output_dir=Path(), recipes=recipes, atlases=(find_atlas(str(DLABEL), None),)
    )
    with settings.open(run, settings.recipes) as prepared:
        for cleaned in [prepared.clean(recipe) for recipe in recipes]:
            assert cleaned.parcels.means(prepared.parcels["toy"]).shape == (300, 31)
            assert len(cleaned.qc.traces["dvars_after"]) == 300
        assert prepared.data.image.scanner.passes == 1


def test_a_z_score_before_a_measured_global_signal_takes_no_further_pass():
    recipe = bidsapp.load_recipe("finn")
    with opened(recipe, "cifti") as prepared:
        cleaned = prepared.clean(recipe)
        passes = prepared.data.image.scanner.passes
        cleaned.parcels.means(prepared.parcels["toy"])
        assert prepared.data.image.scanner.passes == passes == 1

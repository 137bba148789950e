import logging

import numpy as np
import pytest

import bidsapp
from bidsapp.cli.parser import parse
from bidsapp.denoise.schema.options import MOTION_AXES
from bidsapp.recipes import flags as recipe_flags
from bidsapp.recipes.loading import load_recipe


def recipe_of(flags):
    return recipe_flags.recipes(parse(["in", "out", "participant", *flags.split()]), {})[0]


def test_xcpd_flags_reach_the_recipe():
    recipe = recipe_of(
        "-p 36P -f 0.2 --dummy_scans 4 --min-time=100 --lower-bpf 0.008 --upper_bpf 0 --bpf-order 3 -r 40 --despike y "
        "--motion-filter-type notch --band-stop-min 12 --band-stop-max 18 --smoothing-fwhm 6 --output-type censored"
    )
    assert (recipe.censor.fd, recipe.censor.dummy_frames, recipe.censor.min_time_s) == (0.2, 4, 100)
    assert (recipe.motion.radius_mm, recipe.motion.filter, recipe.motion.band_bpm) == (40, "notch", (12, 18))
    assert (recipe.steps[0].kind, recipe.steps[3].band, recipe.steps[3].order) == ("despike", (0.008, 0), 3)
    assert (recipe.smoothing.surface_fwhm_mm, recipe.output.censored_frames) == (6, "drop")
    assert "butterworth" not in [step.kind for step in recipe_of("-p 36P --disable-bandpass-filter").steps]
    assert recipe_of("--denoise-strategy scrubbing+gsr --despike n") == load_recipe("scrubgsr")


def test_dvars_thresh_replaces_every_dvars_rule_and_no_other():
    assert recipe_of("--dvars-thresh 1.5") == load_recipe("scrubgsr")
    off, own = recipe_of("--dvars-thresh 0").censor, recipe_of("--recipe qunex --dvars-thresh 2").censor
    assert (off.std_dvars, off.fd) == (0, 0.5)
    assert (own.std_dvars, own.dvars_ratio, own.fd) == (2, 0, 0.5)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-p gsr_only", "band-pass"),
        ("--recipe gsr_only", "band-pass"),
        ("-p none", "band-pass"),
        ("-p aroma", "fMRIPost-AROMA"),
        ("-p 36P --despike", "3dDespike"),
        ("-p 36P --smoothing 6", "unsmoothed"),
        ("-p 36P -f 0 --min-time 240", "--min-time"),
        ("-p 36P --motion-filter-type notch --band-stop-min 12 --band-stop-max 18", "filter_pad"),
        ("-p 36P -r 35", "mean_fd_recipe"),
        ("-p 36P -m y", "unscaled"),
        ("--mode none -f 0", "--dvars-thresh"),
        ("--mode none --output-type interpolated", "spline"),
        ("--mode none --disable-bandpass-filter", "cosines"),
    ],
)
def test_a_difference_from_xcpd_is_a_warning(flags, words, caplog):
    recipe_of(flags)
    assert any("XCP-D" in text and words in text for _, level, text in caplog.record_tuples if level == logging.WARNING)


@pytest.mark.parametrize("flags", ["-p 36P -f 0.2 --min-time 100 -r 50", "--recipe none", "--recipe gsr --smoothing 6"])
def test_no_warning_where_xcpd_agrees_or_is_not_meant(flags, caplog):
    recipe_of(flags)
    assert all(record.levelno < logging.WARNING for record in caplog.records)


def test_xcpds_acompcor_takes_the_components_that_there_are():
    names = [*MOTION_AXES, *(f"w_comp_cor_0{k}" for k in range(7)), "c_comp_cor_00", "c_comp_cor_01"]
    values = np.random.default_rng(0).normal(size=(200, len(names) + 1))
    given = {"tr_s": 2, "confounds": dict(zip(names, values.T * 1e-4, strict=False))}
    result = bidsapp.denoise_array(values[:, -1:], recipe_of("-p acompcor"), **given)
    assert [name for name in result.design if "comp_cor" in name] == [*names[6:11], *names[13:]]
    assert "2 CompCor components of csf were used." in result.notes
    with pytest.raises(bidsapp.BoldwashError, match="XCP-D"):
        bidsapp.denoise_array(values[:, -1:], recipe_of("--recipe acompcor"), **given)


@pytest.mark.parametrize(
    ("setting", "flags", "words"),
    [
        ('tables.pulse = "pulse.tsv"', "", "table pulse is not used"),
        ("motion.band_bpm = [12, 18]", "", "band_bpm is not used"),
        ("censor.after = 2", "", "censor.after are not used"),
        ("", "--motion-filter-type lp --band-stop-min 6 --band-stop-max 9", "--band-stop-max is not used"),
    ],
)
def test_a_setting_that_cannot_act_is_named(setting, flags, words, tmp_path, caplog):
    (tmp_path / "own.toml").write_text(f'extends = "gsr"\n{setting}')
    recipe_of(f"--recipe {tmp_path / 'own.toml'} {flags}")
    assert words in caplog.text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"extra_regressors": ["csf"]}, "csf is constant"),
        ({"step": [{"do": "regress", "regressors": ["trend"], "where": ["wm"]}]}, "regress step was skipped"),
        ({"tissue": {"parcel_mask": "wm"}}, "'wm' was not applied"),
    ],
)
def test_a_setting_that_cannot_act_on_a_run_is_noted(changes, words):
    values, recipe = np.random.default_rng(0).normal(size=(50, 2)), bidsapp.load_recipe("none", **changes)
    assert words in " ".join(bidsapp.denoise_array(values, recipe, tr_s=2, confounds={"csf": np.zeros(50)}).notes)


def test_a_quoted_count_is_not_taken_for_an_unknown_word():
    with pytest.raises(bidsapp.BoldwashError, match="without quotes"):
        bidsapp.load_recipe("gsr", censor={"dummy_frames": "3"})

from bidsapp.cli.parser import parse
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

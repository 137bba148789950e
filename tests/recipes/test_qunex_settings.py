"""QuNex's batch files and flags as recipes."""

import shlex
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.errors import BoldwashError, UsageError
from bidsapp.recipes.foreign.qunex_settings import DEFAULTS
from bidsapp.recipes.loading import load_recipe, load_translated, recipe_table
from tests.qunex_study import place, write_batch


def loaded(text):
    recipe, translation = load_translated(str(text), {})
    return recipe_table(recipe) | {"description": ""}, dict(translation.flags)


def test_unset_keys_take_the_wrappers_defaults(tmp_path):
    recipe, flags = loaded(place(tmp_path / "batch.txt", "_hcp_brainsize : 150\n_hcp_cifti_tail :\n"))
    preset = recipe_table(load_recipe("qunex"))
    assert [step.get("cutoff_hz") for step in recipe["step"]] == [0.008, None, 0.09]
    assert recipe["step"][1]["regressors"] == ["trend", "motion", "d(motion)", "csf+d", "wm+d", "global+d"]
    assert recipe["censor"] == preset["censor"] | {"omit": 5, "keep": "stored"}
    assert [recipe[key] for key in ("smoothing", "mask")] == [preset[key] for key in ("smoothing", "mask")]
    assert recipe["output"]["export_suffix"] == "_s_hpss_res-mVWMWB1d_lpss"
    assert flags == {"--file-format": ["nifti"], "--cifti-tail": ["_Atlas"], "--nifti-tail": [""]}


def test_every_way_of_writing_gives_one_recipe(tmp_path):
    today = {"bold_actions": "m,s,l,r1", "bold_nuisance": "mSq,WM,1d,e", "bolds": "2 1", "event_file": "go"}
    today |= {"event_string": "a:3|b:3", "pignore": "regress=mark", "mov_radius": 40, "mov_fd": 0.2, "mov_dvars": 2}
    today |= {"mov_before": 1, "mov_after": 2, "mov_bad": "idvars", "lopass_filter": 0.1, "glm_name": "-M1"}
    today |= {"smooth_mask": "brainsignal", "dilate_mask": "same", "shrinknsroi": "false", "qx_cifti_tail": "_x"}
    recipe, flags = loaded(batch := write_batch(tmp_path / "batch.txt", **today))
    censor = {"fd": 0.2, "dvars": 2, "dvars_ratio": 0, "combine": "all", "before": 1, "after": 2, "keep": ""}
    assert censor.items() <= recipe["censor"].items() and recipe["motion"]["radius_mm"] == 40
    assert (recipe["smoothing"]["within"], recipe["smoothing"]["limit_to"]) == ("bright", "same")
    assert [mask["erode"] for mask in recipe["mask"].values()] == [0] * 5
    lopass, regress = recipe["step"]
    assert lopass["to"] == ["data", "tissue", "motion", "events", "confounds"] and regress["unfitted"] == "nan"
    assert regress["regressors"] == ["trend", "d(motion)", "sq(motion)", "wm+d", "events"]
    assert recipe["output"]["export_suffix"] == "_s_lpss_res-mSqWM1de-M1"
    assert (flags["--glm-mode"], flags["--cifti-tail"], flags["--event-file"]) == (["r1"], ["_x"], ["go"])

    old = {"bold_actions": "bppa", "bold_nuisance": "bppn", "bolds": "bppt", "event_string": "eventstring"}
    lines = "".join(f"  _{old.get(key, key)} :{value} # why\r\n" for key, value in today.items())
    matlab = """qunex fc_preprocess_conc --doIt=mslr1 --rgss='mSq WM|1d;e' --bolds '2 1' --efile=go.fidl \\
        --eventstring='a:3|b:3' --ignores=regress:mark --tail=.dtseries.nii --tr=0.72 --shrinknsroi=false
        --scrub='radius:40|fdt:0.2|dvarsmt=2|before:1|after:2|reject:idvars'
        --options='lopass_filter=0.1|glm_name:-M1|smooth_mask=brainsignal|dilate_mask=same|bold_tail=_x'"""
    for other in (
        place(tmp_path / "old.txt", f"* a stray line\n-TR: 0.72\n_image_target: cifti\n_mov_fidl: mov\n{lines}"),
        shlex.join(f"--{key}={value}" for key, value in (today | {"tr": 0.72, "image_target": "cifti"}).items()),
        f"--batchfile={write_batch(batch, **today | {'bold_actions': 'h'})} --bold_actions=mslr1",
        matlab,
    ):
        assert loaded(other) == (recipe, flags)


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("_bppa: h,p", "bppa.*'p'"),
        ("_bppa: r3", "'r3'"),
        ("_bppa: r2", "r2"),
        ("--rgss: m,wm", "rgss.*'wm'"),
        ("--rgss: m,t", "'t'"),
        ("--rgss: m,n1d", "n1d"),
        ("--rgss: m,e", "event_string"),
        ("--ignores: lopass=ignore", "ignores.*'ignore'"),
        ("--pignore: regres=keep", "'regres'"),
        ("--scrub: reject:worst", "reject.*'worst'"),
        ("--options: wavelet=3", "wavelet"),
        ("--fdt: 0", "fdt"),
        ("--TR: fast", "TR.*fast"),
        ("--omit: 2.5", "omit"),
        ("omit: 2\n--tr: 1", "omit"),
        ("--hipas_filter: 0.01", "hipas_filter"),
        ("--hipass_do: motion", "hipass_do.*'motion'"),
        ("--smooth_mask: brain", "smooth_mask"),
        ("--image_target: ptseries", "ptseries.*dtseries"),
        ("--image_target: 4dfp", "4dfp.*NIfTI"),
        ("--glm_name: /../x", "glm_name"),
        ("--glm_results: c,t", "glm_results"),
        ("--conc_use: absolute", "conc_use"),
        ("--tr: 1\n---\nid: OP1\n_omit: 0", "OP1.*omit"),
        ("a list of words", "neither"),
    ],
)
def test_what_cannot_be_carried_out_is_refused_as_it_was_spelt(tmp_path, lines, named):
    with pytest.raises(UsageError, match=named):
        load_recipe(place(tmp_path / "batch.txt", lines))


def test_bars_may_join_whole_settings():
    assert loaded("doIt=hr|rgss:m|V,e|ignores=regress:mark|hipass=linear|eventstring=task:3|after:3") == loaded(
        "--doIt=hr --rgss='m|V,e' --ignores 'regress:mark|hipass=linear' --eventstring 'task:3|after:3'"
    )


def test_shown_recipe_is_the_same_and_names_the_flags(boldwash, tmp_path):
    batch = write_batch(tmp_path / "b.txt", bold_nuisance="V,mWB,e", event_string="go:9", bolds="c", event_file="f")
    status, printed = boldwash("--show-recipe", batch)
    assert status == 0 and "# --event-string go:9\n" in printed and "# --bolds c\n" in printed
    assert loaded(place(tmp_path / "shown.toml", printed))[0] == loaded(batch)[0]
    typed = tomllib.loads(boldwash("--show-recipe", batch, "--fd-thresh", 0.1)[1])["censor"]
    assert typed["fd"] == 0.1 and "keep" not in typed


VALUES = st.text("mshrcle012,|:=' \n#-_/.$VW\\{", max_size=12) | st.sampled_from(["nan", "1e999", "-1", "none", "é"])


@given(st.dictionaries(st.sampled_from([*DEFAULTS, "scrub", "options"]), VALUES, max_size=2), st.booleans())
def test_any_settings_give_a_recipe_or_a_refusal(tmp_path_factory, settings, is_file):
    text = "--bold_actions=shrl " + " ".join(f"--{key}={value}" for key, value in settings.items())
    try:
        recipe = load_recipe(write_batch(tmp_path_factory.getbasetemp() / "fuzz.txt", **settings) if is_file else text)
    except BoldwashError as error:
        assert error.remedy
    else:
        assert "/" not in recipe.output.export_suffix

import pytest

from bidsapp.errors import BoldwashError, UsageError
from bidsapp.recipes.consistency import order_cautions
from bidsapp.recipes.loading import load_recipe, preset_names, recipe_table, recipe_text
from bidsapp.recipes.methods import describe_recipe
from bidsapp.recipes.references import reference


@pytest.fixture
def load(tmp_path):
    def from_text(text, name="mine.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_recipe(tmp_path / name)

    return from_text


@pytest.mark.parametrize("name", preset_names())
@pytest.mark.parametrize("defaults", [True, False])
def test_a_written_recipe_loads_as_the_same(load, name, defaults):
    recipe = load_recipe(name)
    assert load(recipe_text(recipe, defaults=defaults), f"desc-{name}_recipe.toml") == recipe
    assert recipe.description
    assert all("et al." in reference(cited).short for cited in recipe.references)


def test_plugin_options_survive_writing(load):
    options = 'options = { a = [1, 2], b = { c = "x,\\n" } }'
    recipe = load(f'[[step]]\ndo = "plugin"\nfunction = "f"\n{options}\n[[step]]\ndo = "detrend"')
    assert load(recipe_text(recipe)) == recipe


def test_extends_changes_only_what_it_names(load):
    ours, preset = (
        recipe_table(load('extends = "dcan"\ncensor.fd = 0.2\nchange.butterworth.order = 2')),
        recipe_table(load_recipe("dcan")),
    )
    preset["censor"]["fd"], preset["step"][3]["order"], preset["description"] = 0.2, 2, "A variant of dcan"
    assert ours == preset


def test_own_steps_replace_the_parents_and_that_is_said(load, caplog):
    with caplog.at_level("INFO", "boldwash"):
        assert [step.kind for step in load('extends = "siegel"\n[[step]]\ndo = "despike"').steps] == ["despike"]
    assert [text.partition("mine.toml ")[2] for text in caplog.messages] == [
        "lists its own steps, so those of siegel do not run."
    ]


def test_paths_are_relative_to_the_file_that_gives_them(load, tmp_path):
    (tmp_path / "lab").mkdir()
    load('tables.physio = "physio/{run_name}.tsv"', "lab/base.toml")
    assert load('extends = "lab/base.toml"').tables == {"physio": str(tmp_path / "lab" / "physio" / "{run_name}.tsv")}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_case_line_ends_and_encoding_do_not_matter(load, encoding):
    typed = 'Extends = "36p"\r\n\r\n[Censor]\r\nFD = 0.2\r\n[CHANGE.Interpolate]\r\nMethod = "Linear"\r\n'
    recipe = load(typed, encoding=encoding)
    assert (recipe.censor.fd, recipe.steps[0].method, recipe.label) == (0.2, "linear", "mine")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[censor]\nshortest_segmnt = 5", "Did you mean 'shortest_segment'"),
        ('extend = "dcan"', "Did you mean 'extends'"),
        ('extends = "dcna"', "Did you mean 'dcan'"),
        ('extends = "mine.toml"', "extends itself"),
        ('[[step]]\ndo = "buterworth"', "Did you mean 'butterworth'"),
        ("[[step]]\ndegree = 2", "unknown do"),
        ('[step]\ndo = "detrend"', "Expected `array`"),
        ('[[step]]\ndo = "detrend"\nfit = "keep"', "Did you mean 'kept'"),
        ('[[step]]\ndo = "butterworth"\nband = [0.08, 0.01]', "low below high"),
        ('[[step]]\ndo = "regress"\nregressors = ["motion+dd"]', "unknown expansion"),
        ('[[step]]\ndo = "regress"\nregressors = ["motion, csf"]', "List each on its own"),
        ('[[step]]\ndo = "regress"\nregressors = ["compcor(white, 5)"]', "no mask 'white'"),
        ('[mask.a]\nplus = ["b"]\n[mask.b]\nplus = ["a"]', "made from itself"),
        ('[mask.a]\nlabels.wmparc = ["9-1"]', "neither a label nor a range"),
        ('extends = "36P"\n[change.regres]\nfit = "all"', "Did you mean 'regress'"),
        ('censor.fd = "0.2"', "censor.fd"),
        ("censor.fd = -1", "censor.fd"),
        ("censor.fd = nan", "finite"),
        ("censor.fd = 0,2", "line 1"),
        ('motion.filter = "notch"', "band_bpm"),
        ("format_version = 99", "Upgrade"),
        ("# to do", "empty"),
        ('extends = ["gsr", "36P"]', "one preset or file"),
        ('extends = "gsr"\nExtends = "36P"', "given twice"),
        ("motion.fd_lowpass_hz = 1e-30", "at least"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(load, text, message):
    with pytest.raises(BoldwashError, match=message) as raised:
        load(text)
    assert "mine.toml" in str(raised.value)


@pytest.mark.parametrize("name", ["confounds.toml", "__.toml"])
def test_some_names_cannot_be_labels(load, name):
    with pytest.raises(UsageError, match="cannot label"):
        load('extends = "gsr"', name)


def test_the_methods_follow_the_recipe():
    text = " ".join(describe_recipe(load_recipe("36P")))
    for fact in ("over 0.3 mm", "cubic spline", "0.01-0.08 Hz", "order 2", "six motion parameters", "kept frames"):
        assert fact in text
    assert "0.9 mm" in " ".join(describe_recipe(load_recipe("mindy"), is_rest=False))
    assert all(describe_recipe(load_recipe(name)) for name in preset_names())


def test_orders_that_put_noise_back_are_flagged():
    assert not order_cautions(load_recipe("36P"))
    assert not order_cautions(load_recipe("satterthwaite"))
    assert "Lindquist" in order_cautions(load_recipe("dcan"))[0]
    assert "Unfiltered motion" in order_cautions(load_recipe("qunex"))[0]

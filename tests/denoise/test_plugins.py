"""What a result that was made with plug-ins rests on."""

import importlib.metadata

from bidsapp.denoise.plugins import ENTRY_POINT_GROUP, plugin_digests
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.steps import Plugin, Regress

SOURCE = "def {}(x, context):\n    return x\n"


def test_a_digest_follows_the_contents_of_the_defining_file_alone(tmp_path):
    files = (tmp_path / "step.py", tmp_path / "signal.py")
    for path in files:
        path.write_text(SOURCE.format(path.stem))
    recipe = Recipe(step=(Plugin(function="step"), Regress(regressors=("plugin(signal)",))))
    before = plugin_digests(recipe, files)
    assert list(before) == ["step", "signal"]
    assert plugin_digests(Recipe(), files) == {}

    moved = (files[0].rename(tmp_path / "moved.py"), files[1])
    files[1].write_text(SOURCE.format("signal") + "SCALE = 2\n")
    after = plugin_digests(recipe, moved)
    assert after["step"] == before["step"]
    assert after["signal"] != before["signal"]


def test_an_installed_plugin_is_known_by_its_module(tmp_path, monkeypatch):
    module = tmp_path / "installed_steps.py"
    module.write_text(SOURCE.format("step"))
    monkeypatch.syspath_prepend(tmp_path)
    entry = importlib.metadata.EntryPoint("step", "installed_steps:step", ENTRY_POINT_GROUP)
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: importlib.metadata.EntryPoints([entry]))
    recipe = Recipe(step=(Plugin(function="step"),))
    before = plugin_digests(recipe, ())
    assert before == plugin_digests(recipe, (module,))
    module.write_text(SOURCE.format("step") + "SCALE = 2\n")
    assert plugin_digests(recipe, ()) != before

"""The step that the architecture page shows, added to a copy of the package as that page says."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import bidsapp

PAGE = Path(__file__).parents[3] / "docs" / "architecture.md"
USE = """
import json
import numpy as np
import bidsapp
from bidsapp.exports.xml import steps_xml
from bidsapp.recipes.loading import recipe_text
from bidsapp.recipes.methods import describe_recipe

recipe = bidsapp.load_recipe("own.toml")
result = bidsapp.denoise_array(np.load("data.npy"), recipe, tr_s=2)
np.save("result.npy", result.timeseries)
xml = steps_xml(recipe, [], [], is_rest=True).decode()
print(json.dumps([describe_recipe(recipe), recipe_text(recipe), result.degrees_of_freedom, xml]))
"""


def test_one_module_and_its_entry_make_a_step(tmp_path):
    package = shutil.copytree(Path(bidsapp.__file__).parent, tmp_path / "bidsapp")
    steps = package / "denoise" / "steps"
    (steps / "clip.py").write_text(re.search(r'title="clip.py"\n(.*?)```', PAGE.read_text(), re.DOTALL)[1])
    with (steps / "__init__.py").open("a") as registry:
        registry.write("from bidsapp.denoise.steps.clip import Clip\nStep = Step | Clip\n")
    (tmp_path / "own.toml").write_text('[[step]]\ndo = "Clip"\nlimit_sd = 1.5\n[[step]]\ndo = "detrend"\ndegree = 0\n')
    data = np.random.default_rng(0).normal(100, 5, (60, 4)).astype(np.float32).astype(float)
    np.save(tmp_path / "data.npy", data)

    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", USE], cwd=tmp_path, env=environment)
    sentences, text, freedom, xml = json.loads(printed)

    mean, sd = data.mean(axis=0), data.std(axis=0)
    scores = np.clip((data - mean) / sd, -1.5, 1.5)
    assert (np.abs(scores) == 1.5).any()
    np.testing.assert_allclose(np.load(tmp_path / "result.npy"), (scores - scores.mean(axis=0)) * sd, atol=1e-4)
    assert "The data were clipped at 1.5 SDs from their mean." in sentences
    assert 'do = "clip"' in text and "limit_sd = 1.5" in text
    assert freedom["left"] == 59
    assert '<operation name="clip">' in xml

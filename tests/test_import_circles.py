import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "import_circles.py"
#: Without a circle: the package offers a name of a, which imports b, which imports inner.c.
FILES = {
    "__init__.py": "from toy.a import name",
    "a.py": "import toy.b\nname = 1",
    "b.py": "from toy.inner import c",
    "inner/__init__.py": "",
    "inner/c.py": "",
}


def check(folder, changes):
    for name, text in (FILES | changes).items():
        (folder / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "toy" / name).write_text(text)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run([sys.executable, SCRIPT, "toy"], env=environment, capture_output=True, text=True)
    return done.returncode, done.stderr.strip()


def test_imports_that_point_one_way_pass(tmp_path):
    assert check(tmp_path, {}) == (0, "")


@pytest.mark.parametrize(
    ("text", "circle"),
    [
        ("import toy.b", "toy.b -> toy.inner.c -> toy.b"),
        ("def f():\n    from .. import a", "toy.a -> toy.b -> toy.inner.c -> toy.a"),
        ("from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import toy.b", "toy.b -> toy.inner.c -> toy.b"),
        ("from toy import name", "toy -> toy.a -> toy.b -> toy.inner.c -> toy"),
    ],
)
def test_a_circle_fails_and_is_shown(tmp_path, text, circle):
    assert check(tmp_path, {"inner/c.py": text}) == (1, f"Import circle: {circle}")

"""Imports are a third of the main job's time, and nearly all of the help's. These lists say what each may load."""

import subprocess
import sys

import pytest

from tests.subject import CASES, DLABEL

SCRIPT = """
import sys
before = set(sys.modules)
from bidsapp.cli import main
status = main()
print("loaded:", *(name for name, module in sys.modules.items() if name not in before and hasattr(module, "__file__")))
sys.exit(status)
"""


def loaded_by(*words):
    """What the command printed, and the modules from outside the standard library that it loaded."""
    done = subprocess.run([sys.executable, "-c", SCRIPT, *words], capture_output=True, text=True, check=True)
    shown, _, names = done.stdout.partition("loaded:")
    return shown, {name for name in names.split() if name.partition(".")[0] not in sys.stdlib_module_names}


@pytest.mark.parametrize("flag", ["--help", "--help-all", "--version"])
def test_help_and_version_load_no_library_and_no_reader(flag):
    shown, modules = loaded_by(flag)
    assert "boldwash" in shown
    assert {name.partition(".")[0] for name in modules} == {"bidsapp"}
    assert not {"bidsapp.images", "bidsapp.denoise", "bidsapp.inputs.run"} & modules


def test_the_main_job_loads_only_these_libraries(tmp_path):
    _, modules = loaded_by(CASES / "fmriprep", tmp_path, "participant", "--recipe", "36P", "--atlas", DLABEL)
    public = [name.split(".")[:2] for name in modules if not name.startswith("_") and "._" not in name]
    assert {package for package, *_ in public} <= {
        *("bidsapp", "numpy", "scipy", "isal", "jinja2", "markupsafe", "msgspec", "orjson", "threadpoolctl", "xxhash"),
        "tomli_w",
        *("charset_normalizer", "typing_extensions"),  # NumPy and msgspec take these where they are installed
    }
    assert {parts[1] for parts in public if parts[0] == "scipy" and parts[1:]} <= {"sparse", "version"}

"""The source, pyproject.toml and the lock file agree."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import bidsapp

CHECKOUT = Path(__file__).parents[1]


def requirements():
    """Those of the image: the package's own and those of its cluster extra."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    found = map(Requirement, project["dependencies"] + project["optional-dependencies"]["cluster"])
    return {canonicalize_name(requirement.name): requirement.specifier for requirement in found}


def test_the_lock_file_meets_every_requirement():
    """What these need in turn is checked by pip when the image is built."""
    lock = (CHECKOUT / "container" / "requirements.lock").read_text()
    pins = dict(re.findall(r"^([\w.-]+)==(\S+) \\\n +--hash=sha256:", lock, re.MULTILINE))
    unmet = [name for name, versions in requirements().items() if name not in pins or pins[name] not in versions]
    assert not unmet, "pin them anew with: make lock"


def test_exactly_the_libraries_that_are_imported_are_required():
    modules = set()
    for path in (CHECKOUT / "bidsapp").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    libraries = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"bidsapp"}
    assert "numpy" in libraries
    required, providers = set(requirements()), packages_distributions()
    packages = {name: set(map(canonicalize_name, providers.get(name, [name]))) for name in libraries}
    assert {name for name in libraries if required.isdisjoint(packages[name])} == set()
    assert required.difference(*packages.values()) == {"cryptography"}  # Dask imports it, for TLS


def test_the_citation_the_image_and_the_descriptor_give_the_version():
    """It is set in version.py. These three cannot import it."""
    assert f"\nversion: {bidsapp.__version__}\n" in (CHECKOUT / "CITATION.cff").read_text()
    assert f'image.version="{bidsapp.__version__}"' in (CHECKOUT / "Dockerfile").read_text()
    assert f'"tool-version": "{bidsapp.__version__}"' in (CHECKOUT / "container" / "boutiques.json").read_text()


def test_windows_is_refused_before_anything_that_fails_there_is_imported():
    script = """
import sys, bidsapp.cli
sys.platform, sys.modules["fcntl"], sys.modules["numpy"] = "win32", None, None
for name in ("load_results", "denoise_array"):
    try:
        getattr(bidsapp, name)
    except bidsapp.BoldwashError as error:
        print(error)
sys.exit(bidsapp.cli.main(["in", "out", "participant"]))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=CHECKOUT)
    lines = (done.stdout + done.stderr).splitlines()
    assert done.returncode == 1 and ["WSL" in line and "Docker" in line for line in lines] == [True] * 3

"""The source, pyproject.toml and the lock file agree."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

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


def test_every_library_that_is_imported_is_required():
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
    assert {
        name for name in libraries if required.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    } == set()

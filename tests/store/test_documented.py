"""The pages on inputs and outputs against what the program writes and enforces."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from bidsapp.errors import BoldwashError
from bidsapp.limits import LIMITS
from tests.subject import CASES, DLABEL
from tests.written import only, table

DOCS = Path(__file__).parents[2] / "docs"


def quoted_in_tables(text):
    return set(re.findall(r"`([^`]+)`", "\n".join(line for line in text.splitlines() if line.startswith("|"))))


@pytest.mark.parametrize("layout", ["fmriprep", "hcp"])
def test_every_file_and_column_of_a_plain_run_is_described(boldwash, tmp_path, layout):
    flags = ["--atlas", DLABEL, "--task-id", "rest", "--dir-label", "LR", "--recipe", "scrubgsr", "36P", "--dense"]
    assert boldwash(CASES / layout, tmp_path, "participant", *flags)[0] == 0
    manual = (DOCS / "outputs.md").read_text() + (DOCS / "reference" / "names.md").read_text()
    words = {word for word in quoted_in_tables(manual) if word.strip("*/")}
    parcels = set(table(only(tmp_path, "*_dseg.tsv")).name)
    for path in tmp_path.rglob("*.tsv"):
        columns = set(table(path)) - parcels
        assert [name for name in columns if not any(fnmatchcase(name, word) for word in words)] == [], path.name

    ignored = (tmp_path / ".bidsignore").read_text().split()
    assert set(ignored) <= words
    patterns = [re.sub(r"{\w+}", "*", word).replace("*", "sub-*", 1) for word in words if re.match(r"{S}.", word)]
    patterns += [word for word in words if not word.startswith("*")]
    patterns = [pattern + "*" * pattern.endswith("/") for pattern in patterns]
    for path in tmp_path.rglob("*"):
        is_sidecar = path.parent.name == "func" and path.suffix == ".json"
        name = path.relative_to(tmp_path).as_posix()
        assert path.is_dir() or is_sidecar or any(fnmatchcase(name, pattern) for pattern in patterns), name


def test_the_limits_are_those_stated():
    page = (DOCS / "reference" / "flags.md").read_text()
    assert [what for what, most in LIMITS.items() if f"| {what} | {most:,} |" not in page] == []


def test_every_exit_status_is_explained():
    kinds = [BoldwashError]
    for kind in kinds:
        kinds += kind.__subclasses__()
    page = (DOCS / "reference" / "flags.md").read_text()
    assert [kind for kind in kinds if f"| {kind.exit_code} |" not in page] == []

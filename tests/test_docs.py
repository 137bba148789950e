"""The manual's examples are run, its recipes loaded and its links followed.

`bash` blocks are run and `python` blocks executed; in `sh` blocks, which need a cluster, a container or other data,
boldwash's flags are parsed. A block with a title is saved under it first. Other `toml` blocks are recipes.
"""

import re
import shlex
import shutil
from itertools import takewhile
from pathlib import Path

import pytest

import bidsapp
from bidsapp.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^ *```(\w*)(?: title="([^"]+)")?\n(.*?)^ *```$', re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def own_flags(words):
    """The flags that a command line passes to boldwash, which may stand behind a container's own."""
    starts = [i for i, word in enumerate(words) if re.fullmatch(r"(\S*/)?boldwash(\.sif|:\S+)?", word)]
    runs_it = starts and (starts[0] == 0 or {"run", "exec"} & set(words[: starts[0]]))
    passed = takewhile(lambda word: word not in ("|", ">", "&&", ";"), words[starts[0] + 1 :] if runs_it else ())
    return [word.partition("=")[0] for word in passed if word.startswith("--")]


@each_page
def test_examples_work(page, tmp_path, monkeypatch, cases, boldwash, request):
    monkeypatch.chdir(tmp_path)
    for name in ("fmriprep", "hcp", "toy.dlabel.nii", "toy_dseg.nii.gz", "toy_dseg.tsv"):
        (tmp_path / name).symlink_to(cases / name)
    known, namespace = {flag for action in build_parser()._actions for flag in action.option_strings}, {}
    for language, title, block in BLOCK.findall(page.read_text()):
        if not title and language in ("bash", "python") and "demo/" in block and not Path("demo").exists():
            shutil.copytree(request.getfixturevalue("demo"), "demo")
        if title:
            Path(title).write_text(block)
        elif language == "toml":
            Path("shown.toml").write_text(block)
            bidsapp.load_recipe("shown.toml")
        elif language == "python":
            exec(block, namespace)
        elif language == "sh":
            assert {flag for words in commands(block) for flag in own_flags(words)} <= known, block
        elif language == "bash":
            for program, *words in commands(block):
                assert program == "boldwash", "what cannot be run here belongs in an sh block"
                words, saved = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
                status, printed = boldwash(*words)
                assert status == 0, f"{shlex.join(words)}\n{printed}"
                if saved:
                    Path(saved).write_text(printed)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []

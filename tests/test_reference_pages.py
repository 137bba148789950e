import runpy
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_reference_pages_are_current():
    pages = runpy.run_path(str(ROOT / "scripts" / "reference.py"))["pages"]()
    stored = {path: path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "reference").glob("*.md")}
    assert stored == pages, "run python scripts/reference.py"


def test_they_have_every_stored_key():
    page = (ROOT / "docs" / "reference" / "recipes.md").read_text(encoding="utf-8")
    stored = tomllib.loads((ROOT / "tests" / "recipes" / "format1" / "spelled_out.toml").read_text())
    tables = [stored[name] for name in ("motion", "censor", "tissue", "smoothing", "output")]
    keys = {key for table in (*tables, stored["mask"]["own"], *stored["step"]) for key in table} - {"do"}
    assert not {key for key in keys if f"| `{key}` |" not in page}


def test_they_have_every_preset():
    page = (ROOT / "docs" / "reference" / "recipes.md").read_text(encoding="utf-8")
    presets = [path.stem for path in (ROOT / "bidsapp" / "recipes" / "presets").glob("*.toml")]
    assert presets and not [name for name in presets if f"| `{name}` |" not in page]

import runpy
import tomllib
from pathlib import Path

from bidsapp.recipes.loading import preset_names

ROOT = Path(__file__).parents[2]


def test_the_reference_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "recipe_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run python scripts/recipe_reference.py"


def test_it_has_every_stored_key():
    page = (ROOT / "docs" / "recipe-reference.md").read_text(encoding="utf-8")
    stored = tomllib.loads((Path(__file__).parent / "format1" / "spelled_out.toml").read_text())
    tables = [stored[name] for name in ("motion", "censor", "tissue", "smoothing", "output")]
    keys = {key for table in (*tables, stored["mask"]["own"], *stored["step"]) for key in table} - {"do"}
    assert not {key for key in keys if f"| `{key}` |" not in page}


def test_the_manual_lists_every_preset():
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    assert not [name for name in preset_names() if f"`{name}`" not in page]

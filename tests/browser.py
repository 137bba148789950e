"""Opening pages from file:// in the Chromium on PATH. A test module imports the fixtures ``chromium`` and ``visit``."""

import gzip
from pathlib import Path

import pytest

FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
LAPTOP = {"width": 1366, "height": 768}


@pytest.fixture(scope="module")
def chromium(tool):
    executable = tool("chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def visit(chromium):
    """visit(path) is a Playwright page. The test fails if it logs an error or asks for anything outside its file."""
    contexts, faults = [], []

    def open_page(path, **options):
        address = Path(path).resolve().as_uri()
        contexts.append(chromium.new_context(**{"viewport": LAPTOP, "offline": True, **options}))
        page = contexts[-1].new_page()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack or str(error)))
        page.on("request", lambda sent: sent.url.startswith((address, "data:", "blob:")) or faults.append(sent.url))
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


def serious_violations(page):
    """What axe-core rates serious or critical, as (rule, HTML of the first offender)."""
    page.add_script_tag(content=gzip.decompress((Path(__file__).parent / "vendor/axe.min.js.gz").read_bytes()).decode())
    found = page.evaluate("axe.run({resultTypes: ['violations']}).then((result) => result.violations)")
    return [(rule["id"], rule["nodes"][0]["html"]) for rule in found if rule["impact"] in ("serious", "critical")]

"""group.html in a browser."""

import numpy as np
import pytest

from bidsapp.store.tables import write_rows
from tests.browser import chromium, serious_violations, visit  # noqa: F401
from tests.group.outputs import Study, forget, write_relmat, write_run

# ruff: noqa: F811
MARKUP = "<img src=x onerror=alert(1)></script>"
#: The number of canvases, and of those that hold one colour only.
CANVASES = """() => {
  const all = [...document.querySelectorAll("figure canvas")];
  const pixels = (canvas) => new Uint32Array(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer);
  return [all.length, all.filter((canvas) => new Set(pixels(canvas)).size < 2).length];
}"""  # noqa: E501


def opened(visit, study):
    page = visit(study.output / "group.html")
    page.wait_for_selector("body[data-ready]")
    return page


def test_the_page_shows_the_tables_and_draws_every_figure(tmp_path, boldwash, visit):
    study = Study(tmp_path, 20)
    study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait", "--predict-model", "finn")
    page = opened(visit, study)
    for recipe, text in zip(("clean", "none"), page.locator(".benchmark tbody tr").all_inner_texts(), strict=True):
        assert recipe in text
        assert f"{float(study.benchmark()[recipe]['qcfc_median_abs']):.3f}" in text
    # Two of all recipes, one of motion, and for each recipe distance, the connectome and the prediction.
    assert page.evaluate(CANVASES) == [3 + 2 * 3, 0]
    page.get_by_role("button", name="finn_negative").click()
    shown = next(row for row in study.rows("task-rest_prediction") if row["model"] == "finn_negative")
    assert f"r = {float(shown['r']):.2f}" in page.locator("#points-0 figcaption").first.inner_text()
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert not serious_violations(page)


def test_subjects_sort_link_to_their_reports_and_show_text_as_text(tmp_path, boldwash, visit):
    study = Study(tmp_path)
    (study.input / "sub-00").mkdir()
    (study.output / "sub-03.html").touch()
    write_run(study.names("02", "none"), None, mean_fd=study.fd[1], excluded=1, exclusion_reason=MARKUP)
    write_rows(study.input / "participants.tsv", [{"participant_id": "sub-01", "sex": MARKUP}])
    study.run(boldwash, "--phenotype", study.phenotype(**{MARKUP: study.trait}), "--predict", MARKUP, "--folds", "3")
    page = opened(visit, study)
    rising = [f"sub-{study.subjects[at]}" for at in np.argsort(study.fd)]
    for order in (rising, rising[::-1]):
        page.get_by_role("button", name="Mean FD").click()
        assert page.locator("#subject-table tbody th").all_inner_texts() == [*order, "sub-00"]
    assert [link.get_attribute("href") for link in page.locator("#subject-table a").all()] == ["sub-03.html"]
    assert MARKUP in page.get_by_role("row", name="sub-02").inner_text()
    assert "would fail: mean FD 0.600 mm is over 0.25" in page.get_by_role("row", name=rising[-1]).inner_text()
    assert not page.locator("img").count()
    assert not serious_violations(page)


@pytest.mark.parametrize("case", ["one subject", "two subjects", "missing parcels", "all excluded", "no connectome"])
def test_a_poor_cohort_still_has_a_page(tmp_path, boldwash, visit, case):
    study = Study(tmp_path, {"one subject": 1, "two subjects": 2}.get(case, 5))
    if case == "missing parcels":
        for subject, matrix in zip(study.subjects, study.matrices["none"], strict=True):
            matrix[3:] = matrix[:, 3:] = np.nan
            write_relmat(study.names(subject, "none"), matrix)
    if case == "no connectome":
        for path in study.paths.values():
            forget(path)
    flags = ["--exclude-mean-fd", "0"] * (case == "all excluded")
    study.run(boldwash, "--phenotype", study.phenotype(), "--predict", "trait", *flags)
    page = opened(visit, study)
    assert not {"nan", "NaN", "None", "undefined", "null", "nan%"} & set(page.locator("main").inner_text().split())
    assert page.locator("#subject-table tbody tr").count() == len(study.subjects)

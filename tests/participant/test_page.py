"""The subject's page in Chromium. ``visit`` fails a test whose page logs an error or asks for anything."""

import re
import shutil

import numpy as np
import pytest

from tests.browser import LAPTOP, chromium, visit  # noqa: F401
from tests.reports.pages import (
    assert_sound,
    chart,
    drag_to_zoom,
    drawn,
    point,
    switch,
    time_axes,
    titles,
    tooltip,
    verdicts,
)
from tests.subject import DLABEL, DSEG, copy_fmriprep
from tests.written import only, table

# ruff: noqa: F811

MARKUP = "</script><b>"
EVERY_RUN = {"Over time", "Minutes kept", "Motion spectrum", "Degrees of freedom", "Connectome", "Edges", "Coverage"}


@pytest.fixture
def page(demo, visit):
    return drawn(visit(demo / "output" / "sub-01.html"))


def assert_hover_and_zoom(page, frames):
    """The values under the mouse are those of the tables, and a drag zooms every plot alike."""
    frame = len(frames) // 3
    lines = point(chart(page, "Framewise").locator(".u-over"), (frame + 0.5) / len(frames))
    assert re.fullmatch(rf"Frame {frame + 1}, .* s, {'kept' if frames.kept[frame] else 'censored'}", lines[0])
    assert float(lines[1].split()[1]) == pytest.approx(frames.framewise_displacement[frame], rel=0.005)

    ((start, stop),) = time_axes(page)
    drag_to_zoom(page, 0.25, 0.75)
    (zoomed,) = time_axes(page)
    np.testing.assert_allclose((np.array(zoomed) - start) / (stop - start), [0.25, 0.75], atol=0.005)
    return (start, stop), zoomed


def test_the_demo_answers_on_its_first_screen(page, demo):
    assert_sound(page)
    assert {*EVERY_RUN, "Temporal SNR", "Atlas", "Tissues", "Design matrix"} <= set(titles(page))
    box = page.locator("#verdicts").bounding_box()
    assert box["y"] + box["height"] < LAPTOP["height"]
    tables = sorted((demo / "output" / "sub-01").rglob("*_qc.tsv"))
    for cells, path in zip(verdicts(page), tables, strict=True):
        (qc,) = table(path).itertuples()
        assert cells[0] == qc.recipe
        assert cells[1] in ("pass", "warn", "fail")
        assert [cell.split()[0] for cell in cells[3:]] == [
            f"{qc.mean_fd:.2f}",
            f"{qc.minutes_kept:.1f}",
            *map(str, (qc.n_censored, qc.dof_left, qc.parcels_lost)),
        ]


def test_a_recipe_switches_in_place_and_keeps_the_zoom(page, demo):
    frames = only(demo / "output" / "sub-01", "*rest_run-1*desc-scrubgsr_frames.tsv")
    switch(page, "Recipe", "scrubgsr")
    whole, zoomed = assert_hover_and_zoom(page, table(frames))
    assert "censored frames" in page.locator("#run-0 .timeline").inner_text()
    assert chart(page, "Standardised DVARS").is_visible()
    switch(page, "Recipe", "none")
    assert "censored frames" not in page.locator("#run-0 .timeline").inner_text()
    assert "Design matrix" not in titles(page) + titles(page, "#run-1")
    assert time_axes(page) == {zoomed}
    chart(page, "DVARS").locator(".u-over").dblclick()
    assert time_axes(page) == {whole}


def test_the_connectome_names_its_parcels_and_agrees_with_the_table(page, demo):
    switch(page, "Recipe", "scrubgsr")
    matrix = table(only(demo / "output" / "sub-01", "*rest_run-1*desc-scrubgsr_relmat.tsv"), index_col="Node")
    for across, down in ((0.3, 0.6), (0.9, 0.1), (0.5, 0.75)):
        row, column, value = point(chart(page, "Connectome").locator("canvas"), across, down)
        assert float(value.removeprefix("r = ")) == pytest.approx(matrix.loc[row, column], abs=0.0051)


def test_the_keyboard_reads_zooms_and_turns_slices(page):
    whole = time_axes(page)
    page.get_by_role("link", name="Summary ↑").first.focus()
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.ariaLabel").startswith("Framewise")
    for key in ("ArrowRight", "Shift+ArrowRight"):
        page.keyboard.press(key)
    assert tooltip(page)[0].startswith("Frame 11,")
    page.keyboard.press("+")
    assert np.ptp(*time_axes(page)) == pytest.approx(np.ptp(*whole) / 2)
    page.keyboard.press("0")
    assert time_axes(page) == whole

    viewer, slider = page.locator("#viewer-0"), page.get_by_label("T1w slice along z")
    picture, level = viewer.evaluate("(canvas) => canvas.toDataURL()"), int(slider.input_value())
    viewer.press("ArrowUp")
    assert int(slider.input_value()) == level + 1
    assert viewer.evaluate("(canvas) => canvas.toDataURL()") != picture


def test_printing_draws_the_runs_that_were_never_scrolled_to(demo, visit):
    page = visit(demo / "output" / "sub-01.html")
    page.wait_for_function("BW.runs.every((run) => run.loaded)")
    assert titles(page, "#run-1") == []
    assert page.pdf(format="A4").startswith(b"%PDF")
    assert titles(page, "#run-1") == titles(page)
    page.wait_for_function("BW.runs[0].state.charts.every((chart) => chart.width > 1200)")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 1000})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") == 703


@pytest.mark.parametrize(
    ("dataset", "recipe", "level", "figures"),
    [
        ("volume-ds000205", "scrubgsr", "warn", {"Temporal SNR", "Tissues", "Design matrix"}),
        ("gifti-mpi", "gsr", "pass", {"Standard deviation", "Design matrix"}),
        ("cifti-ds000005", "none", "fail", {"Temporal SNR"}),
    ],
)
def test_real_data(shared, boldwash, visit, tmp_path, dataset, recipe, level, figures):
    command = [shared / "real" / "fmriprep" / dataset, tmp_path, "participant"]
    if recipe == "none":
        gordon = shared / "atlases" / "dcan" / "Gordon.subcortical.32k_fs_LR.dlabel.nii"
        assert boldwash(*command, "--recipe", "none", "--atlas", "Schaefer200N7", gordon)[0] == 0
        assert boldwash(*command)[0] == 65
    else:
        assert boldwash(*command, "--recipe", recipe, "none")[0] == 0
    page = visit(only(tmp_path, "sub-*.html"))
    assert_sound(page)
    assert EVERY_RUN | figures <= set(titles(page))
    rows = {cells[0]: cells for cells in verdicts(page)}
    assert rows[recipe][1] == level
    _, zoomed = assert_hover_and_zoom(page, table(only(tmp_path, f"*desc-{recipe}_frames.tsv")))
    if recipe == "none":
        assert re.match("Refused: .*missing: csf, white_matter", rows["scrubgsr"][2])
        switch(page, "Atlas", "Gordon")
        assert chart(page, "Connectome of Gordon").is_visible()
        switch(page, "Recipe", "scrubgsr")
        assert titles(page) == []
        assert "csf, white_matter" in page.locator("#run-0").inner_text()
    switch(page, "Recipe", "none")
    assert "Design matrix" not in titles(page)
    assert time_axes(page) == {zoomed}


def test_names_stay_text(boldwash, visit, tmp_path):
    source, atlas = copy_fmriprep(tmp_path / "<b>in"), tmp_path / DSEG.name
    shutil.copyfile(DSEG, atlas)
    indices = table(DSEG.with_name("toy_dseg.tsv"))["index"]
    rows = [f"{index}\t{MARKUP}{index if index > 1 else ''}\t<!--<b>{index % 2}\n" for index in indices]
    (tmp_path / "toy_dseg.tsv").write_text("index\tname\tnetwork\n" + "".join(rows))
    assert boldwash(source, tmp_path / "out", "participant", "--atlas", atlas, "--file-format", "nifti")[0] == 0
    page = drawn(visit(tmp_path / "out" / "sub-900001.html"))
    connectome = chart(page, "Connectome")
    point(connectome, 0)
    for key in ("Shift+ArrowUp", "Shift+ArrowLeft"):
        connectome.press(key)
    assert tooltip(page) == [MARKUP, MARKUP]
    assert "<b>in" in page.locator("#commands").inner_text()
    assert page.locator(".tooltip *, #commands *").count() == 0
    assert_sound(page)


@pytest.mark.parametrize(("file_format", "atlas"), [("cifti", DLABEL), ("nifti", DSEG)])
def test_a_task_shows_its_design_and_z_maps(cases, boldwash, visit, tmp_path, file_format, atlas):
    model = ["--task-id", "gambling", "--event-string", "win:boynton|loss:boynton", "--contrast", "reward=win-loss"]
    choice = ["--recipe", "none", "--atlas", atlas, "--file-format", file_format, "--dense"]
    assert boldwash(cases / "hcp", tmp_path, "participant", *model, *choice)[0] == 0
    page = visit(tmp_path / "sub-900001.html")
    assert_sound(page)
    assert titles(page, "#task-0") == ["reward"]
    assert page.locator("#task-0 .designs img").evaluate("(image) => image.naturalWidth") > 50
    switch(page, "Maps", "toy")
    assert titles(page, "#task-0") == ["reward", "win", "loss"]
    z = table(only(tmp_path, "*gambling_space*stat-z*_statmap.tsv"), index_col=0).loc["reward"]
    assert f"Highest: {z.idxmax()}, z = {z.max():.3g}." in page.locator("#task-0 figcaption").first.inner_text()


def test_runs_that_went_wrong_are_on_the_page(boldwash, visit, tmp_path):
    source, out = copy_fmriprep(tmp_path / "in", runs=(1, 2, 3)), tmp_path / "out"
    cut = only(source, "*run-2*dtseries.nii")
    cut.write_bytes(cut.read_bytes()[:100_000])
    (tmp_path / "strict.toml").write_text('extends = "dcan"\n[censor]\nfd = 0.00001\n')
    recipes = ["--recipe", "gsr", tmp_path / "strict.toml"]
    assert boldwash(source, out, "participant", "--atlas", DLABEL, *recipes)[0] != 0
    only(out, "*run-3*desc-gsr_qc.npz").write_bytes(b"PK")
    assert boldwash(source, out, "participant", "--reports-only")[0] == 0
    page = visit(out / "sub-900001.html")
    assert_sound(page)
    first, second, _ = page.locator("#verdicts tbody").all_inner_texts()
    assert "Excluded by the recipe" in first
    assert f"Refused: {cut.name}" in second
    assert "Figures are missing" in page.locator("#run-2").inner_text()
    switch(page, "Recipe", "strict")
    assert "Over time" in titles(page)
    assert "Connectome" not in titles(page)
    assert_sound(page)

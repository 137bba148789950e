"""A folder of release 0.1.0 with every kind of product is taken over whole.

tests/data/formats/every-product-1.tar.xz holds what that release wrote for ``small_study``, less the pages.
Never write it again. If a field is added to an option class or to a model, these tests must pass as they are.
"""

import os
import tarfile
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.connectivity.options import Options
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.participant import format1_digests
from bidsapp.store.ledger import Ledger
from tests.store.small_study import CALLS, EVENTS, GROUP, make_study, words
from tests.written import table

ARCHIVE = Path(__file__).parents[1] / "data" / "formats" / "every-product-1.tar.xz"
NARROW = "fmriprep --task-id cards --participant-label 01 --recipe none --atlas toy.dlabel.nii"


@pytest.fixture
def call(boldwash, tmp_path, monkeypatch):
    """Runs a command in a fresh copy of the study, and returns what it printed."""
    make_study(tmp_path)
    with tarfile.open(ARCHIVE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(text, level="participant"):
        status, printed = boldwash(*words(text, level))
        assert status == (65 if text.startswith(CALLS["rest"]) else 0), printed  # one of its runs is refused
        return printed

    return run


def results():
    paths = [*Path("out").glob("*/sub-*/**/*.*"), *Path("out").glob("*/sourcedata/**/*.*")]
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def records(state):
    ledgers = [Ledger(Path("out", name).resolve(), Path(name).resolve()) for name in ("fmriprep", "hcp")]
    return [record for each in ledgers for sub in each.subjects() for record in getattr(each, state)(f"sub-{sub}")]


def outdated():
    return {(record.recipe, record.kind) for record in records("outdated") if record.runs}


def give_new_times():
    for path in Path().rglob("*.*"):
        if path.parts[0] != "out":
            os.utime(path)


def change_events():
    Path("fmriprep/task-cards_events.tsv").write_text(EVENTS.replace("17", "16"))


def test_it_pools_redraws_and_resumes_with_nothing_cleaned_or_rewritten(call, monkeypatch):
    plan = Cleaning.__init__

    def plan_only_the_refused(self, data, recipe):
        assert "run-4" in data.run.name, f"{data.run.name} is cleaned"
        plan(self, data, recipe)

    monkeypatch.setattr(Cleaning, "__init__", plan_only_the_refused)
    before = results()
    patterns = ("*stat-mean*_relmat.tsv", "*stat-effect*_statmap.tsv")
    pooled = {path: table(path, index_col=0) for each in patterns for path in Path("out/fmriprep/group").glob(each)}
    kinds = {"run", "parcels", "dense", "map", "connectome", "joined", "glm", "estimates", "residuals", "export"}
    assert {record.kind for record in records("current")} >= {*kinds, "gathered"}

    everything = sorted(Path("out").rglob("*"))
    for name in ("rest", "model", "mindy"):
        foreseen = call(CALLS[name] + " --dry-run")
        assert ("run: current" in foreseen, "outdated" in foreseen) == (True, False), foreseen
    assert sorted(Path("out").rglob("*")) == everything

    for path in pooled:
        path.unlink()
    assert "without a check" in call(GROUP, "group")
    assert len(pooled) == 9
    for path, values in pooled.items():
        np.testing.assert_allclose(table(path, index_col=0), values, rtol=1e-6)
    call("fmriprep --reports-only")
    assert all(recipe in Path("out/fmriprep/sub-01.html").read_text() for recipe in ("evoked", "lab", "reward"))

    for name, text in CALLS.items():
        assert "outdated" not in call(text), name
    after = results()
    series, connectome = sorted(after.keys() - before.keys(), reverse=True)
    for path, ending, first in ((series, "timeseries_clean", 48), (connectome, "FC", 0)):
        text = np.loadtxt(next(Path("out/hcp").rglob(f"*_desc-{ending}.txt")), np.float32)
        np.testing.assert_array_equal(nib.load(path).darrays[0].data, text[:, first:])
    assert before.items() <= after.items()
    assert {record.format_version for record in records("current") if record.runs} == {2}


def test_micapipes_added_files_outlast_a_new_export(call):
    for flags in ("", " --overwrite", ""):
        call(CALLS["micapipe"] + flags)
        assert (len(list(Path("out").rglob("*.shape.gii"))), outdated()) == (2, set())


def test_a_call_that_joins_nothing_keeps_the_joined_connectomes(call):
    before = results()
    call(CALLS["rest"] + " --combine-runs n")
    assert any("task-rest_space" in str(name) and "+20s" in str(name) for name in before)
    assert results() == before


def test_with_new_input_times_the_numbers_decide_and_nothing_is_removed(call):
    before = results()
    give_new_times()
    for text in (NARROW, CALLS["model"], CALLS["dcan"]):
        call(text)
    assert (results() == before, outdated()) == (True, set())
    checked = {(record.recipe, record.kind) for record in records("current") if record.format_version == 2}
    assert {("evoked", "run"), ("none", "glm"), ("plain", "residuals"), ("mindy", "run")} <= checked


@pytest.mark.parametrize("when", ["before", "after"])
def test_new_events_outdate_what_rests_on_them_although_the_call_asks_for_none_of_it(call, when):
    if when == "after":
        call(NARROW)
    change_events()
    printed = call(NARROW)
    assert outdated() >= {("none", "glm"), ("plain", "estimates"), ("evoked", "run"), ("evoked", "connectome")}
    assert not outdated() & {("none", "run"), ("plain", "run"), ("lab", "run")}
    assert "sub-01_task-cards_space-fsLR_atlas-toy_den-91k_stat-effect_desc-plain_statmap.tsv" in printed


def test_a_new_image_outdates_a_recipe_whose_plug_in_is_not_given(call):
    (path,) = Path("fmriprep/sub-02/func").glob("*cards*.dtseries.nii")
    path.write_bytes(next(Path("fmriprep/sub-02/func").glob("*rest*.dtseries.nii")).read_bytes())
    os.utime(path, (4e9, 4e9))
    printed = call(NARROW.replace("01", "02"))
    assert not [record for record in records("current") if record.recipe == "plugged" and record.runs]
    assert "desc-plugged_bold.dtseries.nii" in printed


def test_a_newer_field_counts_only_where_it_is_used(monkeypatch):
    @dataclass(frozen=True)
    class Later(Options):
        added: int = 0

    monkeypatch.setitem(format1_digests._CLASSES, Later, format1_digests._CLASSES[Options])
    later, then = Later(kinds=("partial",)), format1_digests.repr_then(Options(kinds=("partial",)))
    assert format1_digests.repr_then(later) == then != format1_digests.repr_then(replace(later, added=1))

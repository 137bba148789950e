"""Finding the runs of a QuNex study, by names alone."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.errors import UsageError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.layouts.qunex_sessions import parse_session
from bidsapp.inputs.run import Selection
from tests.qunex_study import place, write_conc
from tests.subject import CASES

TAGS = "subject: OP234\n11 : bold1 : rest : REST_AP\n12:bold2:se(1):go\n13: bold3:stop\n14: bold4:rest # not mapped\n"


def study(root, *names, id="OP234", text=TAGS):
    if text:
        place(root / id / "session.txt", text)
    for name in names or [f"bold{number}_Atlas.dtseries.nii" for number in (1, 2, 3)]:
        place(root / id / "images/functional" / name, "")
    return root / id / "images/functional"


def runs(root, *participants, notes=None, **own):
    dataset = open_dataset(root, Selection(participants=participants, own=own))
    return [run for label in dataset.subjects() for run in dataset.runs(label, read_headers=False, notes=notes)]


def test_sessions_belong_to_the_subject_that_their_files_name(tmp_path):
    for id, text in {"OP234": TAGS, "OP234_2": TAGS, "S7": TAGS, "AB_1": "", "archive": TAGS}.items():
        study(tmp_path, "bold1.nii.gz", id=id, text=text)
    own = [f"sub-OP234{session}_task-rest_run-1" for session in ("_ses-2", "_ses-S7", "")]
    assert [run.name for run in runs(tmp_path)] == ["sub-AB1_task-bold_run-1", *own]
    assert [run.name for run in runs(tmp_path, "sub-OP234")] == own
    assert [run.name for run in runs(tmp_path, "OP234_2")] == own[:1]
    batch = place(tmp_path / "batch.txt", "--tr: 1\n---\nid: AB_12\n1: bold1:no\n---\nsession: AB_1\n1: bold1:go\n")
    assert [run.name for run in runs(tmp_path, "AB1", batchfile=str(batch))] == ["sub-AB1_task-go_run-1"]


def test_the_tail_is_the_usual_one_or_the_only_one_and_never_a_results(tmp_path):
    tails = ["1_Atlas", "1_Atlas_MSMAll", "1_Atlas_s", "2_mine", "2_mine_pre_res-mV", "3_a", "3_b", "5_Atlas_hpss"]
    study(tmp_path, *(f"bold{tail}.dtseries.nii" for tail in tails), "bold6_Atlas_Gordon.ptseries.nii")
    first, second, third = sorted(runs(tmp_path, notes=(notes := [])), key=lambda run: run.entities["run"])
    assert [(run.bold.paths[0].name, run.variant) for run in (first, second)] == [
        ("bold1_Atlas.dtseries.nii", ""),
        ("bold2_mine.dtseries.nii", "_mine"),
    ]
    assert "bold3_a.dtseries.nii and bold3_b.dtseries.nii" in str(third.error)
    assert [why in note for why, note in zip(("no image", "only results", "ptseries"), notes, strict=True)] == [1] * 3
    named = {run.entities["run"]: run for run in runs(tmp_path, cifti_tail="_Atlas_MSMAll")}
    assert named["1"].variant == "_Atlas_MSMAll" and "cifti_tail '_Atlas_MSMAll'" in str(named["2"].error)


def test_other_folders_and_names_have_their_own_tables(tmp_path):
    study(tmp_path)
    for name in ("fmri1_v.nii.gz", "movement/fmri1_mov.dat", "movement/fmri1_v.nuisance", "movement/fmri1.nuisance"):
        place(tmp_path / "OP234/images_b/functional_c" / name, "")
    (run,) = runs(tmp_path, boldname="fmri", img_suffix="_b", bold_variant="_c")
    assert [path.name for path in run.stored_files] == ["fmri1_mov.dat", "fmri1_v.nuisance"]
    assert "nroi" in str(runs(tmp_path, needs_nuisance="nroi")[0].error)


@pytest.mark.parametrize(("bolds", "numbers"), [("rest", "1"), ("3, bold1", "13"), ("go|REST_AP", "12"), ("x", "")])
def test_bolds_are_chosen_by_number_name_or_tag(tmp_path, bolds, numbers):
    study(tmp_path)
    assert sorted(run.entities["run"] for run in runs(tmp_path, bolds=bolds)) == list(numbers)


def test_concs_and_fidls_are_found_in_qunexs_order(tmp_path):
    functional, inbox = study(tmp_path), tmp_path / "inbox"

    def models(**own):
        joints = {run.joint for run in runs(tmp_path, **own)}
        return sorted(("".join(path.name[4] for path in each.images), each.fidl) for each in joints)

    assert "OP234_go.conc" not in str(runs(tmp_path, bolds="go", event_file="e")[0].error)  # one run needs no order
    assert "OP234_all.conc" in str(runs(tmp_path, event_file="e")[0].error)
    for conc, numbers, fidl in (
        (inbox / "concs/OP234_go.conc", "32", inbox / "events/OP234_e.fidl"),
        (inbox / "events/OP234_go.conc", "3", inbox / "OP234_e.fidl"),
        (inbox / "OP234_go.conc", "2", inbox / "OP234_e.fidl"),
        (functional / "concs/bold_Atlas_dtseries_go.conc", "23", functional / "events/e.fidl"),
    ):
        write_conc(conc, *numbers)
        place(fidl, "")
        assert models(bolds="go", event_file="e") == [(numbers, fidl)]
    assert models(bolds="[3 1]", event_file="e") == [("31", fidl)]
    write_conc(inbox / "OP234_b.conc", 1)
    other = place(inbox / "OP234_f.fidl", "")
    assert models(bolds="go|b.conc", event_file="e|f") == [("1", other), ("23", fidl)]
    assert "share a bold" in str(runs(tmp_path, bolds="go|go", event_file="e|f")[0].error)
    assert "2 .conc" in str(runs(tmp_path, bolds="go|b", event_file="e")[0].error)
    typed = write_conc(tmp_path / "mine.conc", 3, 1).with_suffix(".fidl")
    assert models(fidl=str(typed)) == [("", None), ("31", None)]


def test_on_another_layout_tags_are_tasks_and_the_rest_is_refused():
    assert {run.entities["task"] for run in runs(CASES / "hcp", bolds="rest")} == {"rest"}
    for own in ({"bolds": "bold2"}, {"event_file": "bold2"}, {"needs_nuisance": "bold2"}):
        with pytest.raises(UsageError, match="bold2"):
            runs(CASES / "hcp", **own)


@given(st.lists(st.sampled_from(["1", "٣", ":", "bold", "2", "\n", " ", "#", "se(1)", "subject", "9" * 5000])))
def test_any_text_is_a_session(parts):
    assert all(words for words in parse_session("".join(parts)).words.values())

"""Finding and reading events: tables, three-column files, and the real ones."""

import csv
from pathlib import Path

import numpy as np
import pytest

from bidsapp.errors import DataError, UsageError
from bidsapp.inputs.events.sources import EventSources, NoEventsError, named_files, read_events
from bidsapp.inputs.events.tables import read_events_table
from bidsapp.inputs.run import Bold, Run

ENTITIES = {"sub": "01", "ses": "a", "task": "mid", "run": "1"}


def run_in(root, **fields):
    return Run(ENTITIES, root, Bold("nifti", (root / "bold.nii",), {}), **{"tr_s": 2.0, "n_frames": 100, **fields})


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def rows(events):
    return list(zip(events.onsets_s.tolist(), events.durations_s.tolist(), events.kinds, strict=True))


def one_event(path, name):
    return write(path, f"onset\tduration\ttrial_type\n1\t2\t{name}\n")


def test_the_nearest_table_that_applies_is_inherited(tmp_path):
    def found():
        return read_events(run_in(tmp_path / "in"), EventSources(raw_dir=tmp_path))[0].conditions

    func = tmp_path / "sub-01" / "ses-a" / "func"
    for other in ("task-mid_run-2", "task-sst", "task-mid_run-10", "task-mid_acq-x_run-1"):
        one_event(func / f"sub-01_ses-a_{other}_events.tsv", "wrong")
    with pytest.raises(NoEventsError, match="applies to sub-01_ses-a_task-mid_run-1"):
        found()
    for path in (
        tmp_path / "task-mid_events.tsv",
        tmp_path / "sub-01" / "sub-01_task-mid_events.tsv",
        func / "sub-01_ses-a_task-mid_events.tsv",
        func / "sub-01_ses-a_task-mid_run-01_events.tsv",
    ):
        one_event(path, path.name)
        assert found() == (path.name,)
    one_event(func / "sub-01_ses-a_task-mid_run-1_events.tsv", "twice")
    with pytest.raises(DataError, match="Both"):
        found()


def test_the_raw_dataset_above_derivatives_is_found(tmp_path):
    write(tmp_path / "dataset_description.json", "{}")
    one_event(tmp_path / "task-mid_events.tsv", "a")
    assert read_events(run_in(tmp_path / "derivatives" / "fmriprep"), EventSources())[0].conditions == ("a",)


def test_missing_cells(tmp_path):
    text = "onset\tduration\ttrial_type\trt\n1\tn/a\tgo\t0.5\nn/a\t1\tgo\t1\n3\t1\tn/a\t1\n4\t1\tNULL\tn/a\n"
    events = read_events_table(write(tmp_path / "events.tsv", text))
    assert rows(events) == [(1, 0, "go"), (4, 1, "NULL")]
    np.testing.assert_array_equal(events.behaviour["rt"], [0.5, np.nan])
    assert "2 row(s)" in events.notes[0] and "duration n/a" in events.notes[1]


def test_names_that_look_alike(tmp_path):
    text = "onset\tduration\ttrial_type\n1\t1\t\u00e9\n2\t1\te\u0301\n3\t1\tgo\n4\t1\tGO\n"
    events = read_events_table(write(tmp_path / "events.tsv", text))
    assert events.conditions == ("GO", "go", "\u00e9") and "GO, go are separate conditions" in events.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\tduration\n1\t-2\n", "Line 2 has a negative duration"),
        ("onset\tduration\nsoon\t2\n", "'soon' in column 'onset'"),
        ("onset\tduration\ninf\t2\n", "too large"),
        ("onset\tlength\n1\t2\n", "no column 'duration'"),
        ("onset\tduration\tword\tcolour\n1\t2\tred\tblue\n", "--condition-column: word, colour"),
    ],
)
def test_faulty_tables(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read_events_table(write(tmp_path / "events.tsv", text))


@pytest.mark.parametrize("patterns", [["run{run}"], ["run{run}/{condition}.txt"], ["run1/a.txt", "run1/b.txt"]])
def test_three_column_files_by_folder_pattern_or_name(tmp_path, patterns):
    write(tmp_path / "run1" / "a.txt", "10 2 1\n4.5 1 0.5\n")
    write(tmp_path / "run1" / "b.txt", "0 0 0\n")
    events, _ = read_events(run_in(tmp_path), EventSources(patterns=tuple(str(tmp_path / p) for p in patterns)))
    assert events.conditions == ("a", "b") and rows(events) == [(4.5, 1, "a"), (10, 2, "a")]
    assert events.amplitudes.tolist() == [0.5, 1]


def test_a_damaged_ev_is_refused_and_not_passed_over(tmp_path):
    write(tmp_path / "EVs" / "a.txt", "10 2\n")
    with pytest.raises(DataError, match="2 column"):
        read_events(run_in(tmp_path, files={"events": tmp_path / "EVs"}), EventSources())


def test_two_sets_of_events_for_a_run_are_refused(tmp_path):
    paths = tuple(str(one_event(tmp_path / f"{name}_events.tsv", "a")) for name in "xy")
    with pytest.raises(UsageError, match="more than one set"):
        read_events(run_in(tmp_path), EventSources(patterns=paths))


def test_onsets_in_milliseconds_are_pointed_out(tmp_path):
    write(tmp_path / "task-mid_events.tsv", "onset\tduration\ttrial_type\n0\t1\ta\n90000\t1\ta\n")
    note = read_events(run_in(tmp_path), EventSources())[0].notes[0]
    assert note.startswith("1 of 2 events start after the end") and "must be in seconds" in note


def test_real_tables(shared):
    paths = sorted((shared / "real" / "events").glob("*.tsv"))
    assert len(paths) == 3
    for path in paths:
        with path.open() as file:
            listed = [row for row in csv.DictReader(file, delimiter="\t") if row["trial_type"] != "n/a"]
        wanted = [(float(row["onset"]), float(row["duration"]), row["trial_type"]) for row in listed]
        assert rows(read_events_table(path)) == wanted


def test_real_ev_folders(shared):
    folders = sorted((shared / "real" / "hcp").rglob("EVs"))
    assert len(folders) == 10
    for folder in folders:
        events, _ = read_events(run_in(Path(), files={"events": folder}), EventSources())
        if "EMOTION" in folder.parent.name:
            assert events.conditions == ("fear", "neut")
            np.testing.assert_array_equal(
                events.onsets_s[events.kinds == "fear"], np.loadtxt(folder / "fear.txt")[:, 0]
            )
        else:
            assert events.conditions == tuple(sorted(path.stem for path in folder.iterdir())) and not rows(events)


def given(root, *patterns):
    return read_events(run_in(root / "in"), EventSources(patterns=tuple(str(root / each) for each in patterns)))[0]


def test_each_file_of_a_folder_is_read_or_named(tmp_path):
    for name in ("win.txt", "task-switch.txt", "loss.ons", "sub-02_win.txt", "win_run-2.txt"):
        write(tmp_path / "ev" / name, "4 10 1\n")
    write(tmp_path / "ev" / "cue.txt", "28\n76\n")
    write(tmp_path / "ev" / "Sync.txt", "1.5\n")
    events = given(tmp_path, "ev", "lsos.txt")
    assert events.conditions == ("win",)
    assert sorted(note.split()[0] for note in events.notes) == ["cue.txt", "loss.ons", "lsos.txt", "task-switch.txt"]


def test_events_in_another_subjects_folder_are_not_taken(tmp_path):
    for subject, onset_s in (("01", 4), ("02", 9)):
        write(tmp_path / f"sub-{subject}" / "win.txt", f"{onset_s} 1 1\n")
        write(tmp_path / "flat" / f"sub-{subject}_win.txt", f"{onset_s} 1 1\n")
    assert rows(given(tmp_path, "sub-01/win.txt", "sub-02/win.txt")) == [(4, 1, "win")]
    assert given(tmp_path, "flat/{condition}.txt").onsets_s.tolist() == [4]
    for pattern in ("sub-02", "sub-02/win.txt", "sub-02/{condition}.txt"):
        assert not named_files(run_in(tmp_path / "in"), EventSources(patterns=(str(tmp_path / pattern),)))
        with pytest.raises(NoEventsError):
            given(tmp_path, pattern)


def test_a_mask_is_a_cell_and_a_row_that_is_commented_out_is_named(tmp_path):
    text = "prime\tonset\tduration\ttrial_type\n####\t1\t1\ta\nDOG\t2\t1\tb\n#CAT\t3\t1\tb\n#FF0000\t4\t1\ta\n# end\n"
    events = read_events_table(write(tmp_path / "events.tsv", text))
    assert events.onsets_s.tolist() == [1, 2, 4] and events.is_corrected and events.notes[0].endswith("line 4.")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("task-mid_events.csv", "Onset (ms),duration_s,trial_type\n1500,2,go\n"),
        ("go.txt", "weight\tduration [s]\tonset_ms\n1\t2\t1500\n"),
    ],
)
def test_a_heading_may_carry_its_unit(tmp_path, name, text):
    write(tmp_path / "ev" / name, text)
    assert rows(given(tmp_path, "ev")) == rows(given(tmp_path, f"ev/{name}")) == [(1.5, 2, "go")]

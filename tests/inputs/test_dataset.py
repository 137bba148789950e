import contextlib
import json
import os
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import InvalidDatasetError, NothingSelectedError, UsageError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Selection
from tests.inputs.trees import found, func, hcp_run, names, real_run, touch

RUNS = ["ses-01_task-rest", "ses-01_task-rest_acq-mb_run-1", "ses-02_task-motor_dir-AP_run-02", "ses-02_task-rest"]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    root = tmp_path_factory.mktemp("données [1]")
    for run in RUNS:
        func(root, f"sub-01_{run}")
    description = {"Name": "x", "BIDSVersion": "1.9.0", "DatasetType": "derivative", "GeneratedBy": [{"Name": "x"}]}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def filtered(tree, content):
    (tree.parent / "filter.json").write_text(json.dumps(content))
    return names(tree, filter_file=tree.parent / "filter.json")


def test_filter_files_select_what_pybids_selects(tree):
    from bids import BIDSLayout
    from bids.layout import Query

    layout = BIDSLayout(tree, validate=False, is_derivative=True)
    for query in [
        {"acquisition": None},
        {"acquisition": "*"},
        {"session": "02", "task": ["rest", "motor"]},
        {"run": 2},
        {"run": [1, None]},
        {"direction": "AP", "datatype": "func"},
        {"space": "MNI152NLin2009cAsym", "extension": "nii.gz"},
        {"space": "T1w"},
        {"task": "^mo", "regex_search": True},
    ]:
        special = {key: Query.ANY if value == "*" else value for key, value in query.items()}
        files = layout.get(suffix="bold", return_type="filename", **special)
        expected = sorted(name.rpartition("sub-01_")[2].partition("_space")[0] for name in files)
        assert filtered(tree, {"bold": query, "t1w": {"session": "01"}}) == expected, query


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"Session": 2, "Task": "REST"}, RUNS[3:]),
        ({"bold": {"acq": "<Query.ANY: 2>"}}, RUNS[1:2]),
        ({"bold": {"run": ["Query.NONE", "01"]}}, [*RUNS[:2], RUNS[3]]),
    ],
)
def test_other_spellings_in_filter_files(tree, content, expected):
    assert filtered(tree, content) == expected


@pytest.mark.parametrize("content", [[], {"blod": {"task": "rest"}}, {"bold": {"sesion": "1"}}, {"bold": "rest"}])
def test_slips_in_filter_files_are_not_ignored(tree, content):
    with pytest.raises(UsageError):
        filtered(tree, content)


WORDS = st.sampled_from(["bold", "run", "task", "regex_search", "*", "(", "rest", "t1w", "extension", "²"])


@settings(max_examples=150)
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | WORDS,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
        max_leaves=6,
    )
)
def test_any_json_is_a_filter_or_gets_a_message(tree, content):
    with contextlib.suppress(UsageError):
        assert set(filtered(tree, content)) <= set(RUNS)


def test_entity_flags_pass_runs_that_lack_the_entity(tree):
    assert names(tree, entities={"run": ("2",)}) == [RUNS[0], *RUNS[2:]]
    assert names(tree, sessions=("02",), tasks=("Rest",)) == RUNS[3:]


@pytest.mark.parametrize("layout", ["fmriprep", "hcp"])
def test_one_subject_is_found_without_touching_the_others(tmp_path, monkeypatch, layout):
    for label in ("77", "other"):
        real_run(tmp_path, f"sub-{label}_task-rest") if layout == "fmriprep" else hcp_run(tmp_path, label, "rfMRI_A_LR")
    touched = []
    for name in ("listdir", "scandir", "stat", "lstat"):

        def spy(path, *args, name=name, real=getattr(os, name), **kwargs):  # noqa: B008
            touched.append((name, str(path)))
            return real(path, *args, **kwargs)

        monkeypatch.setattr(os, name, spy)
    assert len(found(tmp_path, read_headers=True, participants=("sub-77",))) == 1
    assert any(name == "listdir" for name, _ in touched)
    assert not [path for name, path in touched if "other" in path[len(str(tmp_path)) :]]
    assert not [name for name, path in touched if path == str(tmp_path) and name.endswith("dir")]


def test_subjects_are_sorted_naturally_and_nothing_else_is_one(tmp_path):
    for label in ("10", "2"):
        func(tmp_path, f"sub-{label}_task-rest")
    func(tmp_path / "sourcedata", "sub-3_task-rest")
    touch(tmp_path, "sub-2.html", ".sub-4/x", "sub-2/func/._sub-2_task-a_space-X_desc-preproc_bold.nii.gz")
    assert pickle.loads(pickle.dumps(open_dataset(tmp_path))).subjects() == ["2", "10"]
    assert len(found(tmp_path)) == 2
    with pytest.raises(NothingSelectedError, match=r"no participant 3\. Present: 2, 10"):
        open_dataset(tmp_path, Selection(participants=("2", "3")))


@pytest.mark.parametrize(
    ("files", "given", "message"),
    [
        (["sub-1/func/sub-1_task-a_bold.nii.gz"], "", "raw BIDS.*Run fMRIPrep"),
        (["sub-1/func/sub-1_task-a_bold.nii", "derivatives/p/sub-1/func/sub-1_bold.dtseries.nii"], "", "derivatives/p"),
        (["fmriprep/sub-1/func/sub-1_task-a_bold.dtseries.nii", "freesurfer/sub-1/mri/x"], "", "/fmriprep instead"),
        (["sub-1/func/sub-1_task-a_desc-hmc_boldref.nii.gz"], "", "desc-hmc_xfm.txt"),
        (["sub-1/func/sub-1_task-a_bold.dtseries.nii"], "sub-1/func", "--participant-label 1"),
        (["100307/MNINonLinear/Results/x"], "100307", "--participant-label 100307"),
        ([], "", "it is empty"),
    ],
)
def test_a_wrong_folder_is_explained(tmp_path, files, given, message):
    with pytest.raises(InvalidDatasetError, match=message):
        open_dataset(touch(tmp_path, *files) / given)

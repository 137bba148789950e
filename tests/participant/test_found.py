"""What a call finds and does not use as it was meant is named."""

import numpy as np

from bidsapp.inputs.components import read_components
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Selection
from bidsapp.participant.found import found_runs
from bidsapp.participant.settings import Settings
from bidsapp.recipes.loading import changed, load_recipe
from tests.inputs.trees import CIFTI, CONFOUNDS, found, func, hcp_run, real_run, volume_names


def warnings_of(caplog, root, subject="01", recipe="none", selection=Selection(), **more):  # noqa: B008
    recipes = (load_recipe(recipe) if isinstance(recipe, str) else recipe,)
    settings = Settings(
        input_dir=root, output_dir=root / "out", recipes=recipes, atlases=(), selection=selection, **more
    )
    caplog.clear()
    found_runs(open_dataset(root, selection), subject, settings)
    return caplog.messages


def test_runs_without_a_usable_image(tmp_path, caplog):
    real_run(tmp_path, "sub-01_task-a")
    assert not warnings_of(caplog, tmp_path)
    func(tmp_path, "sub-01_task-b", CONFOUNDS)
    func(tmp_path, "sub-01_task-c", "space-T1w_desc-mine_bold.nii.gz")
    assert sorted(text.split()[0] for text in warnings_of(caplog, tmp_path)) == ["sub-01_task-b", "sub-01_task-c"]
    (text,) = warnings_of(caplog, tmp_path, selection=Selection(tasks=("A", "nbakc")))
    assert "no run with task-nbakc" in text


def test_hcp_runs_that_are_left_out_and_one_that_is_not(tmp_path, caplog):
    for run in ("rfMRI_REST_LR", "rfMRI_REST2_LR", "fMRI_CONCAT_ALL"):
        hcp_run(tmp_path, "1", run, "_Atlas_hppd2_clean.dtseries.nii")
    hcp_run(tmp_path, "1", "tfMRI_WM_LR", "_mine.dtseries.nii")
    assert {run.native_name for run in found(tmp_path, hcp_variant="hppd2_clean")} == {
        "rfMRI_REST_LR",
        "rfMRI_REST2_LR",
    }
    assert [text.split()[1] for text in warnings_of(caplog, tmp_path, "1")] == ["fMRI_CONCAT_ALL", "tfMRI_WM_LR"]


def test_a_run_that_cannot_be_joined(tmp_path, caplog):
    real_run(tmp_path, "sub-01_task-a_run-1")
    func(tmp_path, "sub-01_task-a_run-2", CIFTI)
    assert not warnings_of(caplog, tmp_path)
    assert "run-2 is not joined" in warnings_of(caplog, tmp_path, combine_runs=True)[0]


def test_one_table_for_everyone_and_another_subjects_mask(tmp_path, caplog):
    for subject in ("01", "02"):
        real_run(tmp_path / "in", f"sub-{subject}_task-a")
    for name in ("pulse.tsv", "sub-02_mask.nii"):
        (tmp_path / name).touch()
    changes = {
        "tables": {"own": str(tmp_path / "pulse.tsv")},
        "smoothing": {"within": str(tmp_path / "sub-02_mask.nii")},
    }
    shared, borrowed = warnings_of(caplog, tmp_path / "in", recipe=changed(load_recipe("none"), changes, "test"))
    assert "pulse.tsv is used for several runs" in shared and "named for sub-02" in borrowed


def test_the_components_of_fmripost_aroma(tmp_path):
    endings = ("space-MNI152NLin6Asym_res-2_desc-melodic_mixing.tsv", "desc-aroma_metrics.tsv")
    func(tmp_path, "sub-01_task-a", *volume_names(), CONFOUNDS, *endings)
    files = found(tmp_path)[0].files
    np.savetxt(files["ica_mixing"], np.eye(5, 2), delimiter="\t")
    files["ica_labels"].write_text("HFC\tclassification\trationale\n0.8\trejected\tHFC\n0.1\taccepted\t\n")
    assert read_components(files["ica_mixing"], files["ica_labels"], 5)[1].tolist() == [True, False]


def test_the_aroma_image_needs_no_mask(tmp_path):
    func(tmp_path, "sub-01_task-a", "space-MNI152NLin6Asym_desc-smoothAROMAnonaggr_bold.nii.gz", CONFOUNDS)
    bold = found(tmp_path)[0].bold
    assert (bold.mask, bold.skull_stripped) == (None, True)

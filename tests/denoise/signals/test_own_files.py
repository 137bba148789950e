"""A user's own lists of frames and masks."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from bidsapp import BoldwashError, denoise_run, find_runs, load_recipe
from bidsapp.inputs.frame_lists import read_kept
from tests.denoise.published import WM
from tests.subject import CASES, DLABEL, DSEG, STEM, grayordinates, parcel_means, residuals, volume
from tests.written import error_in_sds, only, table


def save_mask(path, values):
    nib.Nifti1Image(values.astype("f4"), nib.load(DSEG).affine).to_filename(path)


@pytest.mark.parametrize(
    "text", ["1\n0\n1\n", "1 0 1", "keep\r\n1.0\r\n0.0\r\n1.0", "#\nframe mov use\n1 0 1\n2 1 0\n3 0 1"]
)
def test_forms_of_a_list(tmp_path, text):
    (tmp_path / "list.txt").write_text(text)
    assert list(read_kept(tmp_path / "list.txt", 3)) == [True, False, True]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n0", "2 values"),
        ("", "0 values"),
        ("0\n1\n17", "is 17"),
        ("censored\n0\n1\n0", "headed"),
        ("1 0\n" * 3, "columns"),
    ],
)
def test_a_list_that_may_mean_something_else_is_refused(tmp_path, text, cause):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(BoldwashError, match=cause):
        read_kept(tmp_path / "list.txt", 3)


def test_the_files_shape_the_numbers_and_outdate_them(tmp_path, boldwash):
    study, kept = tmp_path / "study", np.arange(300) % 4 != 1
    (study / "sub-900001").mkdir(parents=True)
    np.savetxt(study / "sub-900001/task-rest_dir-LR.txt", kept, "%d")
    save_mask(study / f"{STEM}_mask.nii", WM)
    (study / "own.toml").write_text(
        'censor = { dummy_frames = 2, shortest_segment = 5, keep = "{subject_folder}/{run_id}.txt" }\n'
        'mask.deep.file = "{run_name}_mask.nii"\nstep = [{ do = "regress", regressors = ["deep"] }]'
    )

    def call(folder=study):
        """When the time series were written."""
        flags = ("--recipe", folder / "own.toml", "--atlas", DLABEL, "--nprocs", 1)
        assert boldwash(CASES / "fmriprep", tmp_path / "out", "participant", *flags)[0] == 0
        return only(tmp_path / "out", "*_stat-mean_*_timeseries.tsv").stat().st_mtime_ns

    def error(mask):
        want = residuals(parcel_means(grayordinates())[2:], volume()[mask].mean(axis=0)[2:], rows=kept[2:])
        got = table(only(tmp_path / "out", "*_stat-mean_*_timeseries.tsv"))
        return error_in_sds(got, np.where(kept[2:, None], want, np.nan))

    assert call() == call(shutil.copytree(study, tmp_path / "moved", copy_function=shutil.copyfile))
    assert error(WM) < 1e-3
    kept[100] = False
    np.savetxt(study / "sub-900001/task-rest_dir-LR.txt", kept, "%d")
    call()
    assert error(WM) < 1e-3
    save_mask(study / f"{STEM}_mask.nii", np.roll(WM, 1, 0))
    call()
    assert error(np.roll(WM, 1, 0)) < 1e-3


@pytest.mark.parametrize(
    ("name", "scale", "cause"),
    [("wm.nii", 0.5, "fractions"), ("space-T1w_mask.nii", 1, "space T1w"), ("", 1, "does not exist")],
)
def test_nothing_stands_in_for_an_unusable_mask(tmp_path, name, scale, cause):
    save_mask(tmp_path / (name or "other.nii"), WM * scale)
    recipe = load_recipe("simple", mask={"wm": {"file": tmp_path / (name or "gone.nii"), "column": "white_matter"}})
    with pytest.raises(BoldwashError, match=cause):
        denoise_run(find_runs(CASES / "fmriprep")[0], recipe, DLABEL)

"""Images that XCP-D, boldwash or DCAN's pipeline have denoised, parcellated anew."""

import shutil

import h5py
import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import bidsapp
from bidsapp.cli import main
from bidsapp.errors import BoldwashError, DataError, MissingInputError
from bidsapp.inputs.censored_before import MaskLadder, Outliers
from bidsapp.inputs.events.sources import EventSources, read_events
from tests.subject import CASES, copy_fmriprep, parcel_means
from tests.written import error_in_sds, only, table

DLABEL, DSEG = CASES / "toy.dlabel.nii", CASES / "toy_dseg.nii.gz"
IMAGE = nib.load(only(CASES / "fmriprep", "*.dtseries.nii"))
DATA = IMAGE.get_fdata()
MEANS = parcel_means(DATA)
CENSORED = np.random.default_rng(1).random(300) < 0.3
DENOISED = "space-fsLR_den-91k_desc-denoised_bold.dtseries.nii"


def save(path, rows=slice(None)):
    path.parent.mkdir(parents=True, exist_ok=True)
    axes = (nib.cifti2.SeriesAxis(0, 0.72, len(DATA[rows])), IMAGE.header.get_axis(1))
    nib.Cifti2Image(DATA[rows].astype("f4"), axes).to_filename(path)


def xcpd(root, rows=slice(None), run="sub-01_task-rest"):
    save(root / f"sub-01/func/{run}_{DENOISED}", rows)
    lines = "".join(f"{int(flag)}\t0\n" for flag in CENSORED)
    (root / f"sub-01/func/{run}_outliers.tsv").write_text(f"framewise_displacement\texact_100\n{lines}")
    return root


def cleaned(root, recipe="none", **changes):
    (run,) = bidsapp.find_runs(root)
    return bidsapp.denoise_run(run, bidsapp.load_recipe(recipe, **changes), DLABEL)


def test_xcpds_outliers_are_applied_or_were_dropped_already(tmp_path):
    assert error_in_sds(cleaned(xcpd(tmp_path)).timeseries, np.where(CENSORED[:, None], np.nan, MEANS)) < 1e-3
    assert error_in_sds(cleaned(xcpd(tmp_path, ~CENSORED)).timeseries, MEANS[~CENSORED]) < 1e-3
    (tmp_path / "sub-01/func/sub-01_task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n1\t1\ta\n")
    with pytest.raises(DataError, match="cannot be timed in this denoised image, as its censored frames were dropped"):
        read_events(bidsapp.find_runs(tmp_path)[0], EventSources())
    with pytest.raises(DataError, match=rf"300 rows, {(~CENSORED).sum()} of them kept, but the image has 297"):
        cleaned(xcpd(tmp_path, slice(3, None)))
    only(tmp_path, "*_outliers.tsv").unlink()
    assert any("every frame counts" in note for note in cleaned(tmp_path).notes)


def test_a_recipe_that_fits_warns_and_one_that_cannot_says_what_to_do(tmp_path):
    assert not any("denoised already" in note for note in cleaned(xcpd(tmp_path)).notes)
    fitted = cleaned(tmp_path, step=[{"do": "regress", "regressors": ["global"]}])
    assert any("fits regressors a second time" in note for note in fitted.notes)
    with pytest.raises(DataError, match="--recipe none parcellates it as it is"):
        cleaned(tmp_path, "scrubgsr")


def test_joined_and_smoothed_copies_do_not_count_again(tmp_path):
    for run in ("_run-1", "_run-2", ""):
        xcpd(tmp_path, run=f"sub-01_task-rest{run}")
    save(tmp_path / f"sub-01/func/sub-01_task-rest_run-1_{DENOISED.replace('denoised', 'denoisedSmoothed')}")
    with pytest.warns(UserWarning, match="sub-01_task-rest is left out, as it joins runs"):
        runs = bidsapp.find_runs(tmp_path)
    assert [(run.entities["run"], run.variant) for run in runs] == [("1", "denoised"), ("2", "denoised")]


def test_xcpds_folder_is_called_by_its_name(tmp_path, boldwash):
    xcpd(tmp_path / "in")
    (tmp_path / "in/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "xcp_d"}, {"Name": "fMRIPrep"}]}')
    assert "in (XCP-D)" in boldwash(tmp_path / "in", tmp_path / "out", "participant", "--dry-run")[1]


def test_a_folder_of_unknown_images_is_not_blamed_on_the_selection(tmp_path, boldwash):
    save(tmp_path / f"in/sub-01/func/sub-01_task-rest_{DENOISED.replace('denoised', 'mine')}")
    status, said = boldwash(tmp_path / "in", tmp_path / "out", "participant")
    assert status == 18 and "No run can be used" in said and "matches the selection;" not in said


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """Volumes under two recipes, without three dummy frames. Censored frames are n/a, the first among them."""
    folder = tmp_path_factory.mktemp("ours")
    (folder / "first.toml").write_text('extends = "scrub"\ncensor.first_frames = 2\n')
    flags = ("--recipe", folder / "first.toml", "none", "--dummy-scans", 3, "--dense", "--file-format", "nifti")
    words = (CASES / "fmriprep", folder / "out", "participant", *flags, "--atlas", DSEG, "--nprocs", 1)
    assert main(list(map(str, words))) == 0
    return folder / "out"


def test_our_own_images_give_the_numbers_that_came_with_them(ours, tmp_path, boldwash):
    source = shutil.copytree(ours, tmp_path / "in")
    (tmp_path / "filter.json").write_text('{"bold": {"desc": "first"}}')
    (tmp_path / "all.toml").write_text('extends = "none"\noutput.connectome_frames = "all"\n')
    command = [source, tmp_path / "out", "participant", "--recipe", tmp_path / "all.toml", "--atlas", DSEG]
    status, said = boldwash(*command, "--dry-run")
    assert status == 64 and "denoised in 2 ways: first, none" in said and '{"bold": {"desc": "first"}}' in said
    command += ["--bids-filter-file", tmp_path / "filter.json", "--nprocs", 1]
    assert boldwash(*command)[0] == 0
    for ending, options in (("timeseries", {}), ("relmat", {"index_col": 0})):
        then, now = only(source, f"*-first_{ending}.tsv"), only(tmp_path / "out", f"*-all_{ending}.tsv")
        assert error_in_sds(table(now, **options), table(then, **options)) < 1e-3
    before, after = table(only(source, "*-first_qc.tsv")), table(only(tmp_path / "out", "*_qc.tsv"))
    assert after.mean_fd[0] == pytest.approx(before.mean_fd[0], rel=0.02)  # the first frame's FD is lost

    assert "already done" in boldwash(*command, "--dry-run")[1]
    outliers = only(source, "*-first_outliers.tsv")
    outliers.write_text(outliers.read_text().replace("0\n", "1\n", 1))
    assert f"its input {outliers.name} has changed" in boldwash(*command, "--dry-run")[1]
    outliers.unlink()
    assert boldwash(*command, "--dry-run")[0] == 66


def ladder(n_frames=300):
    return [
        {"FD_threshold": n * 0.01, "frame_removal": (np.arange(n_frames) % 60 > n)[:, None] * 1.0} for n in range(51)
    ]


def test_abccs_filtered_image_takes_the_mask_of_the_fd_limit(tmp_path):
    stem = tmp_path / "sub-INV01/ses-a/func/sub-INV01_ses-a_task-rest"
    save(stem.with_name(f"{stem.name}_bold_desc-filtered_timeseries.dtseries.nii"))
    masks = stem.with_name(f"{stem.name}_desc-filtered_motion_mask.mat")
    with pytest.warns(UserWarning, match=masks.name):
        assert not bidsapp.find_runs(tmp_path)
    savemat(masks, {"motion_data": np.array([ladder()], object)}, do_compression=True)
    for changes, most in (({}, 20), ({"censor": {"fd": 0.35}}, 35)):
        want = np.where((np.arange(300) % 60 > most)[:, None], np.nan, MEANS)
        assert error_in_sds(cleaned(tmp_path, **changes).timeseries, want) < 1e-3
    with pytest.raises(BoldwashError, match=r"no mask for an FD limit of 0\.6 mm"):
        cleaned(tmp_path, censor={"fd": 0.6})
    with pytest.raises(DataError, match="300 frames, but the image has 299"):
        MaskLadder((masks,)).kept(299, 0)
    save(stem.with_name(f"{stem.name}_run-1_bold_timeseries.dtseries.nii"))
    with pytest.warns(UserWarning, match="filtered image of runs that are there themselves"):
        assert [run.name for run in bidsapp.find_runs(tmp_path)] == [f"{stem.name}_run-1"]


def test_masks_in_matlabs_hdf5_format(tmp_path):
    path = tmp_path / "masks.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        cells = [file.create_group(f"#refs#/{n}") for n in range(51)]
        for cell, rung in zip(cells, ladder(), strict=True):
            cell.update({name: np.atleast_2d(value).T for name, value in rung.items()})
        file.create_dataset("motion_data", data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(MaskLadder((path,)).kept(300, 0.3), np.arange(300) % 60 <= 30)


@given(st.text("01\n\t,#a.", max_size=30), st.integers(0, 300), st.binary(max_size=4))
def test_damaged_lists_of_frames_end_in_a_mask_or_an_error(tmp_path_factory, text, at, junk):
    path = tmp_path_factory.getbasetemp() / "frames"
    savemat(path, {"motion_data": np.array([ladder(3)[20:21]], object)}, appendmat=False, do_compression=True)
    whole = path.read_bytes()
    for mask, content in ((MaskLadder, whole[:at] + junk + whole[at + 2 :]), (Outliers, f"censored\n{text}".encode())):
        path.write_bytes(content)
        try:
            kept = mask((path,)).kept(3, 0)
        except BoldwashError:
            continue
        assert (kept.shape, kept.dtype) == ((3,), bool)


def test_only_a_recipe_that_needs_confounds_needs_their_table(tmp_path):
    only(copy_fmriprep(tmp_path), "*confounds*.tsv").unlink()
    assert error_in_sds(cleaned(tmp_path).timeseries, MEANS) < 1e-3
    assert cleaned(tmp_path, step=[{"do": "regress", "regressors": ["poly(2)", "cosine"]}]).kept.all()
    for changes in ({"step": [{"do": "regress", "regressors": ["global"]}]}, {"censor": {"std_dvars": 1.5}}):
        with pytest.raises(MissingInputError, match=r"Add fMRIPrep's .*_desc-confounds_timeseries\.tsv"):
            cleaned(tmp_path, **changes)

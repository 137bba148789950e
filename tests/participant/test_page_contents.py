"""What holds of the subject's page without a browser."""

import json
import re
import shutil
import zipfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bidsapp.errors import DataError
from bidsapp.reports.archive import read_archive
from tests.subject import DLABEL, copy_fmriprep
from tests.written import only, table


def figures(page):
    return json.loads(re.search('id="page-data">(.*?)</script>', page.read_text())[1])["data"]["runs"]


def test_limits_are_set_anew_with_no_input_and_every_command_stays(boldwash, tmp_path):
    source, out = copy_fmriprep(tmp_path / "in"), tmp_path / "out"
    for recipe in ("gsr", "none", "gsr"):
        assert boldwash(source, out, "participant", "--atlas", DLABEL, "--recipe", recipe)[0] == 0
    page = out / "sub-900001.html"
    before = figures(page)
    assert "2 warn" in page.read_text()
    shutil.rmtree(source)
    assert boldwash(source, out, "participant", "--reports-only", "--qc-threshold", "minutes_kept", 3, "off")[0] == 0
    assert "2 pass" in page.read_text()
    assert figures(page) == before
    assert re.findall(r"--recipe (\w+)", re.search('id="commands">(.*?)</pre>', page.read_text(), re.S)[1]) == [
        "none",
        "gsr",
    ]


@pytest.mark.parametrize("kind", ["raw", "relative"])
def test_the_limits_drawn_are_those_that_censored(boldwash, tmp_path, kind):
    recipe = tmp_path / "mine.toml"
    recipe.write_text(f'[censor]\nrms = 0.2\nstd_dvars = 1.6\ndvars_ratio = 1.05\ndvars_kind = "{kind}"\n')
    source, out = copy_fmriprep(tmp_path / "in"), tmp_path / "out"
    assert boldwash(source, out, "participant", "--atlas", DLABEL, "--recipe", recipe)[0] == 0
    frames, limits = table(only(out, "*_frames.tsv")), figures(out / "sub-900001.html")[0]["mine"]["limits"]
    assert len(limits) == 3
    over = np.any([frames[name] > limit for name, (limit,) in limits.items()], axis=0)
    assert over.any()
    np.testing.assert_array_equal(over, frames.kept == 0)


def test_four_long_runs_of_noise_stay_under_8_mb(boldwash, tmp_path):
    # No two runs are alike, as the page stores equal arrays once.
    rng, source = np.random.default_rng(0), copy_fmriprep(tmp_path / "in")
    func = source / "sub-900001" / "func"
    columns = (
        table(only(func, "*confounds_timeseries.tsv")).filter(regex="^(trans|rot|csf|white_matter|global)").columns
    )
    shutil.rmtree(func)
    func.mkdir()
    shape = (10, 10, 8)
    nib.save(nib.Nifti1Image(np.arange(800, dtype=np.int16).reshape(shape) // 2 + 1, np.eye(4)), tmp_path / "a.nii.gz")
    (tmp_path / "a.tsv").write_text("index\tname\n" + "".join(f"{i}\tparcel{i}\n" for i in range(1, 401)))
    for run in range(1, 5):
        stem = f"{func}/sub-900001_task-rest_run-{run}"
        noise = rng.normal(1000, 10, (*shape, 1200)).astype(np.float32)
        nib.save(nib.Nifti1Image(noise, np.eye(4)), f"{stem}_space-MNI152NLin6Asym_desc-preproc_bold.nii")
        nib.save(
            nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)), f"{stem}_space-MNI152NLin6Asym_desc-brain_mask.nii.gz"
        )
        confounds = pd.DataFrame(rng.normal(0, 2e-4, (1200, len(columns))), columns=columns)
        confounds.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        (func / f"{stem}_space-MNI152NLin6Asym_desc-preproc_bold.json").write_text('{"RepetitionTime": 0.72}')
    status, printed = boldwash(
        source, tmp_path / "out", "participant", "--atlas", tmp_path / "a.nii.gz", "--recipe", "24P", "27P", "simple"
    )
    assert status == 0, printed
    page = tmp_path / "out" / "sub-900001.html"
    assert [[bool(view["carpets"]["after"]) for view in run.values()] for run in figures(page)] == [[True] * 3] * 4
    print(f"{page.stat().st_size / 1e6:.1f} MB")
    assert page.stat().st_size < 8e6


def test_an_archive_of_a_later_format_is_not_guessed_at(tmp_path):
    with zipfile.ZipFile(tmp_path / "qc.npz", "w") as archive:
        archive.writestr("index.json", '{"format_version": 999, "content": {}}')
    with pytest.raises(DataError, match="later boldwash"):
        read_archive(tmp_path / "qc.npz")

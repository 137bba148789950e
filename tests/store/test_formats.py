"""Output folders of every released format version must go on opening.

tests/data/formats/1 holds what boldwash 0.1.0 wrote for ``short_study``'s subject 01, less the report and with a
neutral input path; 2 holds the same in format 2, and knows its inputs by their contents. Never write one again: add a
folder for a new version.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bidsapp.version import FORMAT_VERSION
from tests.store.small_study import shortened
from tests.subject import DSEG, copy_fmriprep
from tests.written import about, error_in_sds, only, table

STORED = Path(__file__).parents[1] / "data" / "formats"
FLAGS = ["--atlas", DSEG, "--file-format", "nifti", "--nprocs", 1]


def short_study(folder):
    """Two subjects with the same 40 frames."""
    copy_fmriprep(folder, ("01", "02"))
    for path in folder.rglob("*_bold.nii.gz"):
        path.write_bytes(shortened(path, 0, 40))
    for path in folder.rglob("*_timeseries.tsv"):
        kept = table(path).filter(regex="^((trans|rot)_.|global_signal|framewise_displacement)$")[:40]
        kept.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_folder_is_reported_on_added_to_pooled_and_resumed(boldwash, tmp_path, version):
    source, out = short_study(tmp_path / "in"), shutil.copytree(STORED / str(version), tmp_path / "out")
    recipe = shutil.copy(only(out, "*_recipe.toml"), tmp_path)
    stored, edges = contents(out / "sub-01"), table(only(out, "*_relmat.tsv"), index_col="Node")

    def call(*words):
        status, printed = boldwash(source, out, *words)
        assert (status, "damaged" in printed) == (0, False), printed

    call("participant", "--reports-only")
    assert about(only(out, "*_qc.tsv"))["Methods"].partition(",")[0] in (out / "sub-01.html").read_text()
    call("participant", *FLAGS, "--recipe", recipe, "--participant-label", "02")
    call("group")
    assert contents(out / "sub-01") == stored
    assert table(only(out, "*_benchmark.tsv")).n.tolist() == [2]
    np.testing.assert_allclose(table(only(out / "group", "*stat-mean*relmat.tsv"), index_col="Node"), edges, atol=1e-4)

    only(out / "sub-01", "*_relmat.tsv").unlink()
    call("participant", *FLAGS, "--recipe", recipe)
    assert set(stored) <= set(contents(out / "sub-01"))
    assert error_in_sds(table(only(out / "sub-01", "*_relmat.tsv"), index_col="Node"), edges) < 1e-3
    for name in ("*_qc.tsv", "*_frames.tsv", "*_outliers.tsv", "*coverage_bold.tsv"):
        assert set(table(only(STORED / str(version), name))) <= set(table(only(out / "sub-01", name)))


@pytest.mark.parametrize("words", [["participant"], ["participant", "--reports-only"], ["group"]])
def test_a_later_version_is_refused_and_left_alone(boldwash, cases, tmp_path, words):
    out = shutil.copytree(STORED / "1", tmp_path / "out")
    path = out / "dataset_description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"FormatVersion": FORMAT_VERSION + 1}))
    before = contents(out)
    status, printed = boldwash(cases / "fmriprep", out, *words)
    assert (status, f"format version {FORMAT_VERSION + 1}" in printed, "Upgrade" in printed) == (73, True, True)
    assert contents(out) == before

"""Users' text stays text: it leads no file out of the output folder, and becomes no formula in a table."""

import os
import shutil

import numpy as np
import pytest

from tests.faults.study import NIFTI, REGRESS, RUN
from tests.written import table

FORMULAS = ["=SUM(A1)", "+1+1", "-2+x", "@now", "=A1&B1"]


def outside(study):
    return {path for path in study.folder.rglob("*") if not path.is_relative_to(study.folder / "out 1")}


@pytest.mark.parametrize(
    "flag", ["--participant-label", "--session-label", "--task-id", "--space", "--recipe", "--atlas"]
)
def test_a_label_with_slashes_and_dots_writes_nothing_elsewhere(study, flag):
    before = outside(study)
    words = [study.root, study.folder / "out 1", "participant", "--atlas", study.cases / "toy.dlabel.nii"]
    status, printed = study.boldwash(*words, flag, "x/../../escaped", "--nprocs", 1)
    assert status in (18, 64, 65, 66), printed
    assert outside(study) == before


def test_odd_names_of_runs_recipes_and_atlases_stay_inside(study):
    study.add_run(f"{RUN}_acq-=a b")
    recipe = study.folder / "..my (1)=é.toml"
    recipe.write_text('description = "=HYPERLINK(1)\\tx\\ny"\n')
    atlas = shutil.copy(study.cases / "toy.dlabel.nii", study.folder / "=my atlas [é].dlabel.nii")
    before = outside(study)
    assert "not a BIDS name" in study(recipe=str(recipe), atlas=atlas, status=65)
    assert outside(study) == before
    assert study.result("*atlas-myatlas*_relmat.tsv").shape == (31, 32)
    assert table(study.out / "descriptions.tsv").description.iloc[-1] == "'=HYPERLINK(1) x y"


def test_no_name_in_any_table_is_a_formula(study):
    atlas = shutil.copy(study.cases / "toy_dseg.nii.gz", study.folder / "own_dseg.nii.gz")
    labels = table(study.cases / "toy_dseg.tsv")
    labels.loc[: len(FORMULAS) - 1, "name"] = FORMULAS
    labels.assign(network="=net").to_csv(study.folder / "own_dseg.tsv", sep="\t", index=False)
    study.set_confounds(**{"=own()": np.arange(300.0) ** 2})
    (own := study.folder / "own.tsv").write_text("@mine\n" + "\n".join(map(str, np.sin(np.arange(300)))))
    study(*NIFTI, "--custom-confounds", own, recipe=REGRESS.format(["csf"]), atlas=atlas)
    assert study.boldwash(study.root, study.out, "group")[0] == 0
    cells = {cell for path in study.out.rglob("*.tsv") for line in path.open() for cell in line.rstrip().split("\t")}
    assert {f"'{name}" for name in (*FORMULAS, "=own()")} <= cells
    assert any("@mine" in cell for cell in cells)
    for cell in cells:
        assert not cell.startswith(("=", "+", "@"))
        assert not cell.startswith("-") or float(cell) <= 0


def test_a_refusal_in_a_folder_whose_name_is_not_utf8(study):
    study.root = study.root.rename(study.folder / os.fsdecode(b"caf\xe9"))
    study.refused("heart_rate", flags=("--extra-regressors", "heart_rate"))
    assert "heart_rate" in (study.out / "sub-900001.html").read_text()

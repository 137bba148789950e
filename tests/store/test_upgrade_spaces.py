"""Results of format 1 that a transform now changes, although no table of their run shows it."""

from dataclasses import replace
from pathlib import Path

from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.inputs.transform_graph import Link, Transforms
from bidsapp.participant import upgrade
from bidsapp.store.names import Names
from bidsapp.store.records import Product
from tests.store.small_study import CALLS
from tests.store.test_upgrade import call  # noqa: F401


def test_a_run_that_was_smoothed_with_a_mask_of_another_space_is_cleaned_again(call, monkeypatch):  # noqa: F811
    monkeypatch.setattr(upgrade, "foreign_smoothing_masks", lambda *_: [Path("space-T1w_mask.nii")])
    assert "run: outdated" in call(CALLS["volume"] + " --dry-run")
    assert "already done" not in call(CALLS["volume"])
    assert "already done" in call(CALLS["volume"])


def test_an_export_is_not_taken_over_if_anything_is_carried_into_it(tmp_path):
    anatomy = Anatomy(transforms=Transforms("T1w", (Link("MNI152NLin6Asym", "T1w", warp := tmp_path / "warp.h5"),)))
    run = Run({"sub": "1"}, tmp_path, Bold("nifti", (), {}), 1, 9, anatomy=anatomy)
    export = Product("export", Names(tmp_path, run.entities))
    assert not upgrade._gains_values(export, run)
    assert upgrade._gains_values(replace(export, inputs=[warp]), run)
    assert upgrade._gains_values(export, replace(run, anatomy=replace(anatomy, space="T1w")))

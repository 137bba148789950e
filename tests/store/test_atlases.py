import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.images.geometry import Grid, Locations
from bidsapp.spatial.atlases import revisions
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.parcels import Target, parcels_on
from bidsapp.store.atlases import write_atlas
from bidsapp.store.ledger import Ledger
from bidsapp.store.tables import read_rows
from tests.spatial.atlas_helpers import MNI6, cifti_target, load_cifti, painted, place, save_volume, surface_target


def write(root, spec, target):
    atlas = find_atlas(str(spec))
    write_atlas(root, atlas, parcels_on(atlas, [target]), target)


def test_a_volume_is_written_whole_once_and_again_when_it_changes(tmp_path, caplog):
    labels = np.repeat(np.int16([1, 3]), 8).reshape(4, 2, 2)
    target = Target({"space": MNI6, "res": "2"}, Locations.in_mask(labels == 1, Grid(labels.shape, np.eye(4))))
    path, image = tmp_path / "mine.nii", tmp_path / f"out/tpl-{MNI6}/anat/tpl-{MNI6}_atlas-mine_res-2_dseg.nii.gz"
    write(tmp_path / "out", save_volume(path, labels), target)
    assert np.array_equal(nib.load(image).dataobj, labels)
    rows = read_rows(next(image.parent.glob("*.tsv")))
    assert rows[1] == {"index": "3", "name": "parcel3", "network": "n/a", "x": "2.5", "y": "0.5", "z": "0.5"}
    inode = image.stat().st_ino
    write(tmp_path / "out", path, target)
    assert image.stat().st_ino == inode and not caplog.text
    write(tmp_path / "out", save_volume(path, labels[::-1]), target)
    assert np.array_equal(nib.load(image).dataobj, labels[::-1]) and "has changed" in caplog.text


def test_a_dlabel_is_written_as_it_was_given(tmp_path, cases):
    write(tmp_path, cases / "toy.dlabel.nii", cifti_target(next(cases.glob("fmriprep/**/*.dtseries.nii"))))
    written = load_cifti(tmp_path / "tpl-fsLR/anat/tpl-fsLR_atlas-toy_den-91k_dseg.dlabel.nii")
    assert np.array_equal(written[0], load_cifti(cases / "toy.dlabel.nii")[0])


def test_a_written_gifti_pair_is_the_same_atlas(tmp_path):
    target = surface_target("fsaverage5")
    write(tmp_path, "Schaefer200N7", target)
    original, copy = place("Schaefer200N7", target), place(next(tmp_path.rglob("*hemi-R*.gii")), target)
    assert (copy.label, copy.names) == (original.label, original.names)
    assert np.array_equal(painted(copy), painted(original))
    description = json.loads((tmp_path / "atlas-Schaefer200N7_description.json").read_text())
    assert description["License"] == "MIT" and "bhx179" in description["ReferencesAndLinks"][0]


@pytest.mark.parametrize("space", [{"space": "MNIInfant", "cohort": "2"}, {"space": "MNIInfant+2"}])
def test_a_cohorts_atlas_is_also_where_bids_has_it(tmp_path, space):
    labels = np.ones((2, 2, 2), np.int16)
    target = Target(space, Locations.in_mask(labels > 0, Grid(labels.shape, np.eye(4))))
    write(tmp_path / "out", save_volume(tmp_path / "mine.nii", labels), target)
    assert {path.relative_to(tmp_path / "out").as_posix() for path in tmp_path.rglob("*.gz")} == {
        "tpl-MNIInfant+2/anat/tpl-MNIInfant+2_atlas-mine_dseg.nii.gz",
        "tpl-MNIInfant/cohort-2/anat/tpl-MNIInfant_cohort-2_atlas-mine_dseg.nii.gz",
    }


def test_a_table_without_networks_gets_them(tmp_path):
    write(tmp_path, "Yeo7", surface_target("fsaverage5"))
    path = next(tmp_path.rglob("*.tsv"))
    whole = path.read_text()
    path.write_text("index\tname\tnetwork\n1\t7Networks_1\tn/a\n")
    write(tmp_path, "Yeo7", surface_target("fsaverage5"))
    assert path.read_text() == whole


@pytest.mark.parametrize("version", ["1", "2"])
def test_stored_results_of_an_atlas_that_has_been_corrected_are_outdated(tmp_path, monkeypatch, version):
    def outdated():
        return [
            record.kind
            for record in Ledger(Path(__file__).parents[1] / "data/formats" / version, tmp_path).outdated("sub-01")
        ]

    assert outdated() == []
    monkeypatch.setitem(revisions._CORRECTIONS, "toy", 1)
    assert "parcels" in outdated() and "run" not in outdated()
    assert revisions.is_withdrawn("Subcortex14+toy+mine", "0123456789abcdef")

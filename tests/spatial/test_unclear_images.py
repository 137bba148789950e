"""Images that say too little, or something else: atlases, seeds and masks are treated alike."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.volumes import read_volume
from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.seeds import parse_seeds, place_seed
from bidsapp.spatial.tissue import tissue_mask
from tests.spatial.atlas_helpers import (
    MNI6,
    cifti_target,
    load_cifti,
    painted,
    place,
    save_volume,
    surface_target,
    volume_target,
)
from tests.subject import DSEG, copy_fmriprep
from tests.toy_outputs import one, sidecar

#: Labels 1 and 3 in the two halves of a volume.
HALVES = np.repeat(np.int16([1, 3]), 32).reshape(16, 2, 2)
GRID = Grid(HALVES.shape, np.eye(4))
VOLUME = volume_target(MNI6, GRID)


def unoriented(path, values):
    nib.Nifti1Image(values, None).to_filename(path)
    return path


def seed(spec, target):
    run = Run({}, Path(), Bold(target.locations.format, (), target.space), 1, 1)
    return place_seed(*parse_seeds([str(spec)]), [target], run, ())


@pytest.fixture(scope="module")
def toy(cases):
    """The labels of the toy dlabel, a function that saves maps on its locations, and a run on them."""
    labels, _, axis = load_cifti(cases / "toy.dlabel.nii")

    def save(path, maps):
        nib.Cifti2Image(np.float32(maps), (nib.cifti2.ScalarAxis([""] * len(maps)), axis)).to_filename(path)
        return path

    return labels[0], save, cifti_target(next(cases.glob("fmriprep/**/*.dtseries.nii")))


def test_nothing_is_matched_by_a_guessed_orientation(tmp_path):
    path, placed = unoriented(tmp_path / "old.nii", HALVES), save_volume(tmp_path / "new.nii", HALVES)
    without = volume_target(MNI6, read_volume(path)[1])
    for attempt in (
        lambda: place(path, VOLUME),
        lambda: place(unoriented(tmp_path / "maps.nii", np.ones((16, 2, 2, 2))), VOLUME),
        lambda: seed(path, VOLUME),
        lambda: tissue_mask(Anatomy(segmentations={"dseg": path}), "gm", GRID),
        lambda: tissue_mask(Anatomy(probabilities={"gm": path}), "gm", GRID),
        lambda: place(placed, without),
        lambda: seed("a=0,0,0", without),
        lambda: place(unoriented(tmp_path / "cut.nii", HALVES[2:]), without),
    ):
        with pytest.raises(DataError, match="no orientation"):
            attempt()
    assert np.array_equal(painted(place(path, without)), HALVES.ravel("F"))


def test_a_brain_mask_with_fractions_is_named_and_one_without_orientation_refused(boldwash, tmp_path):
    copy_fmriprep(tmp_path / "in", ("01",))
    path = one(tmp_path / "in", "*task-*brain_mask.nii.gz")
    values, grid = read_volume(path)
    call = [tmp_path / "in", tmp_path / "out", "participant", "--recipe", "none", "--file-format", "nifti"]
    save_volume(path, values / 2, grid.affine)
    assert boldwash(*call, "--atlas", DSEG, "--nprocs", 1)[0] == 0
    assert any("holds fractions" in note for note in sidecar(tmp_path / "out", "*stat-mean*_timeseries")["Notes"])
    unoriented(path, values)
    status, printed = boldwash(*call, "--atlas", DSEG, "--nprocs", 1)
    assert status == 65 and "no orientation" in printed


def test_a_stack_of_label_images_is_refused(tmp_path, toy):
    labels, save, _ = toy
    for path in (
        save_volume(tmp_path / "scales.nii", np.stack([HALVES > 0, HALVES], -1, dtype=np.float32)),
        save_volume(tmp_path / "maxprob.nii", np.stack([HALVES, HALVES], -1)),
        save(tmp_path / "scales.dscalar.nii", [labels, labels // 2]),
    ):
        for read in (find_atlas, lambda spec: parse_seeds([spec])):
            with pytest.raises(DataError, match="which is the atlas"):
                read(str(path))


def test_percentages_and_stacked_masks_stay_weights(tmp_path):
    percent = np.random.default_rng(0).integers(0, 101, (16, 2, 2, 2), np.uint8)
    for name, maps, is_said in (
        ("percent", percent, True),
        ("masks", np.stack([HALVES == 1, HALVES == 3], -1, dtype=np.uint8), False),
        ("steps_probseg", np.stack([HALVES, HALVES], -1), False),
    ):
        parcels = place(save_volume(tmp_path / f"{name}.nii", maps), VOLUME)
        assert np.array_equal(parcels.weights[0].toarray(), maps.reshape(-1, 2, order="F").T)
        assert any("read as weights" in note for note in parcels.notes) == is_said


def test_a_name_that_changes_the_reading_changes_the_fingerprint(tmp_path):
    for values, count in ((HALVES, 2), (np.uint8(HALVES == 1), 1)):
        paths = (save_volume(tmp_path / name, values) for name in ("a.nii", "a_probseg.nii"))
        assert len({find_atlas(str(path)).fingerprint for path in paths}) == count


def test_the_fractions_of_a_mask_are_weights_in_every_format(tmp_path, toy):
    labels, save, cifti = toy
    ringing = ndimage.shift(np.float32(HALVES == 1), (0.5, 0, 0), mode="nearest")
    assert ringing.min() < -0.05
    soft = np.float32(np.where(labels == 1, 0.05, 0))
    side = np.linspace(0, 4, 10, dtype=np.float32)
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(side)]).to_filename(tmp_path / "z_hemi-R.func.gii")
    for path, target, weights, reads in (
        (save_volume(tmp_path / "spline.nii", ringing), VOLUME, ringing.clip(0).ravel("F"), (place, seed)),
        (save(tmp_path / "faint.dscalar.nii", [soft]), cifti, soft, (place, seed)),
        (save_volume(tmp_path / "z.nii", HALVES * 1.5), VOLUME, HALVES.ravel("F") * 1.5, (seed,)),
        (tmp_path / "z_hemi-R.func.gii", surface_target("fsnative", 10), np.r_[0 * side, side], (seed,)),
    ):
        for read in reads:
            parcels = read(path, target)
            np.testing.assert_allclose(parcels.weights[0].toarray(), [weights], atol=1e-7)
            assert any("holds fractions" in note for note in parcels.notes)


def test_an_interpolated_segmentation_is_refused(tmp_path):
    path = save_volume(tmp_path / "dseg.nii", ndimage.shift(np.float32(HALVES), (0.3, 0, 0), order=1))
    with pytest.raises(DataError, match="fractions"):
        tissue_mask(Anatomy(segmentations={"dseg": path}), "wm", GRID)


def test_what_is_amiss_with_names_is_said(tmp_path):
    path = save_volume(tmp_path / f"mine_space-{MNI6}.nii", HALVES)
    path.with_suffix(".tsv").write_text("index\tname\n0\tV1\n1\tV2_R\n2\tV3\n3\tV2_L\n")
    background, lost, mirrored = place(path, VOLUME).notes
    assert lost.endswith("n/a: V3.") and "names left lie right" in mirrored and "'V1' is no parcel" in background

"""The outer shell of a brain that the field of view cuts is that of the whole brain."""

import nibabel as nib
import numpy as np
import pytest

from bidsapp.denoise.signals.field_of_view import outer_shell
from bidsapp.images.geometry import Grid
from bidsapp.inputs.run import Anatomy
from tests.denoise.signals.planted_components import planted_head

HEAD = planted_head(n_frames=2)
X, Y, Z = np.moveaxis(HEAD.grid.to_world(np.moveaxis(np.indices(HEAD.grid.shape), 0, -1)), -1, 0)
CUTS = {"base": Z > -24, "top": Z < 40, "slab": abs(Z) < 20, "oblique": Z + 0.3 * Y > -24}


@pytest.fixture
def anatomy(tmp_path):
    nib.Nifti1Image(HEAD.brain.astype(np.uint8), HEAD.grid.affine).to_filename(tmp_path / "dseg.nii")
    return Anatomy(segmentations={"dseg": tmp_path / "dseg.nii"})


def test_a_whole_brain_has_the_shell_of_its_own_mask(anatomy):
    smaller = HEAD.radius < 0.93
    (alone, cut), (beside, also_cut) = (outer_shell(smaller, HEAD.grid, each) for each in (Anatomy(), anatomy))
    assert cut == also_cut == ""
    np.testing.assert_array_equal(alone, beside)
    assert alone[HEAD.radius > 0.86].all()
    assert not alone[HEAD.radius < 0.78].any()


@pytest.mark.parametrize("scanned", CUTS.values(), ids=CUTS)
def test_a_cut_is_no_rim(anatomy, scanned):
    whole, mask = outer_shell(HEAD.brain, HEAD.grid, Anatomy())[0], HEAD.brain & scanned
    rim, cut = outer_shell(mask, HEAD.grid, anatomy)
    assert cut == "the anatomy"
    np.testing.assert_array_equal(rim[mask], whole[mask])
    rim, cut = outer_shell(mask, HEAD.grid, Anatomy())
    assert "flat face" in cut
    assert not (rim & ~whole)[mask].any()
    assert rim[mask].sum() > 0.8 * whole[mask].sum()


def test_a_grid_that_ends_within_the_brain(anatomy):
    affine = HEAD.grid.affine.copy()
    affine[2, 3] += 4 * 9
    mask, whole = HEAD.brain[..., 9:], outer_shell(HEAD.brain, HEAD.grid, Anatomy())[0][..., 9:]
    for each, agreement in ((anatomy, 1), (Anatomy(), 0.97)):
        assert (outer_shell(mask, Grid(mask.shape, affine), each)[0] == whole)[mask].mean() >= agreement

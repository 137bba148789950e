import numpy as np
import pytest
from scipy import ndimage

from bidsapp.images.geometry import Grid
from bidsapp.spatial.tissue import erode, label_mask
from tests.spatial.atlas_helpers import save_volume


def test_erosions_equal_scipys():
    dense, even = np.random.default_rng(0).random((2, 9, 8, 7)) > np.reshape([0.1, 0.5], (2, 1, 1, 1))
    disk = np.hypot(*np.ogrid[-2:3, -2:3])[:, :, None] <= 2
    assert np.array_equal(erode(dense), ndimage.binary_erosion(dense, border_value=1))
    assert np.array_equal(erode(dense, "disk"), ndimage.binary_erosion(dense, disk, border_value=1))
    votes = ndimage.correlate(even.astype(int), ndimage.generate_binary_structure(3, 2), mode="nearest")
    assert np.array_equal(erode(even, "majority"), even & (votes >= 10))


@pytest.mark.parametrize("whole", [False, True])
def test_labels_stored_as_floats_are_rounded_and_nan_is_none(tmp_path, whole):
    values = np.repeat(np.float32([1.999, np.nan, -2, 2.001]), 2)[:, None, None]
    grid = Grid((4, 1, 1), np.diag([2.0, 1, 1, 1]))
    mask = label_mask(save_volume(tmp_path / "aseg.nii", values), [(2, 2)], grid, whole=whole)
    assert mask.ravel().tolist() == [True, False, False, True]

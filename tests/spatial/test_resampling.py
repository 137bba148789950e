"""A raw run's frames and motion, against a planted head, SciPy and MCFLIRT."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from bidsapp.cores import repeatable
from bidsapp.denoise.signals.steady_state import count_unsteady
from bidsapp.errors import DataError
from bidsapp.images.series import Budget
from bidsapp.inputs.run import Bold, Resampling
from bidsapp.spatial.realignment import realignment_motion
from bidsapp.spatial.resampling import cubic_values, resampled_series
from tests import minimal
from tests.inputs.trees import found


def read(root, threads=1):
    (run,) = found(root / "in", read_headers=True, raw_dir=root / "raw")
    series = resampled_series(run.bold, Budget(), nib.load(run.bold.mask).get_fdata() > 0)
    with repeatable(threads):
        return series.read(slice(None)), minimal.truth(series.locations.parts[0].indices)


@pytest.mark.parametrize("shape", [(9, 30, 7), (40, 3, 1)])
def test_the_spline_is_scipys_also_beyond_the_edge(shape):
    rng = np.random.default_rng(0)
    volume, at = rng.random(shape, np.float32), rng.uniform(-2.5, np.add(shape, 1.5), (500, 3)).T
    at[:, 0] = -1e5, 1e5, 0
    expected = ndimage.map_coordinates(volume, at, float, 3, "grid-constant")
    np.testing.assert_allclose(cubic_values(volume, at), expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize(("direction", "without"), [("", ""), ("j-", ""), ("i", "preproc"), ("k", "coeff1")])
def test_frames_show_the_still_and_undistorted_head(tmp_path, direction, without):
    minimal.add_field_map(tmp_path)
    minimal.add_run(tmp_path, direction=direction)
    for path in tmp_path.rglob(f"*desc-{without}_fieldmap*"):
        path.unlink()
    values, truth = read(tmp_path)
    # Half a millimetre off would be 25.
    np.testing.assert_allclose(values, truth, rtol=0, atol=1)
    np.testing.assert_array_equal(read(tmp_path, threads=3)[0], values)


@pytest.mark.parametrize(
    ("affines", "said"),
    [
        (minimal.moves(61), r"60 frames, .* 61 affines"),
        ([*minimal.moves(59), np.diag([1, 1, -1, 1])], "frame 60 is no rigid motion"),
    ],
)
def test_affines_that_are_not_this_runs_motion_are_refused(tmp_path, affines, said):
    minimal.add_run(tmp_path)
    minimal.save_itk(next(tmp_path.rglob("*hmc_xfm.txt")), *affines)
    with pytest.raises(DataError, match=said):
        read(tmp_path)


def test_motion_is_mcflirts_on_a_real_run(shared):
    folder = shared / "real/transforms/hmc"
    reference, table, affines = sorted(folder.iterdir())
    expected = pd.read_csv(table, sep="\t")
    motion = realignment_motion(Bold("nifti", (), {}, resampling=Resampling(reference, affines, reference, "T1w")), 16)
    np.testing.assert_allclose(motion.parameters[:, :3], expected.iloc[:, :3], rtol=0, atol=1e-4)
    np.testing.assert_allclose(motion.parameters[:, 3:], expected.iloc[:, 3:6], rtol=0, atol=1e-6)
    np.testing.assert_allclose(motion.rms_mm[1:], expected.rmsd[1:], rtol=0, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_large_motion_is_what_fslpy_makes_of_it(tmp_path, sign):
    from fsl.data.image import Image
    from fsl.transform import affine

    weights, moves = np.random.default_rng(0).random((6, 7, 5)) ** 8, minimal.moves()
    path = minimal.save(tmp_path / "reference.nii", weights + 3, minimal.GRID @ np.diag([sign, 1, 1, 1]))
    minimal.save_itk(tmp_path / "hmc.txt", *moves)
    bold, image = Bold("nifti", (), {}, resampling=Resampling(path, tmp_path / "hmc.txt", path, "T1w")), Image(path)
    got = realignment_motion(bold, len(moves)).parameters[-1]
    matrix = image.getAffine("world", "fsl") @ np.linalg.inv(moves[-1]) @ image.getAffine("fsl", "world")
    centre = affine.transform(ndimage.center_of_mass(weights - weights.min()), image.getAffine("voxel", "fsl"))
    np.testing.assert_allclose(got[:3], affine.transform(centre, matrix) - centre, atol=1e-4)
    np.testing.assert_allclose(got[3:], affine.rotMatToAxisAngles(matrix[:3, :3].T), atol=1e-6)


@pytest.mark.parametrize(
    ("gains", "spike", "expected"), [([], 0, 0), ([1.3, 1.1], 0, 2), ([0.8, 1, 1.2], 0, 1), ([], 1e6, 0)]
)
def test_unsteady_frames_lead_and_are_not_made_by_a_spike(tmp_path, gains, spike, expected):
    values = 100 + np.random.default_rng(1).normal(0, 5, (8, 8, 8, 50))
    values[..., : len(gains)] *= gains
    values[0, 0, 0, 0] += spike
    assert count_unsteady(minimal.save(tmp_path / "raw.nii", values, np.eye(4))) == expected

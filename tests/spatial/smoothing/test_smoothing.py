import subprocess

import nibabel
import numpy as np
import pytest
from scipy import ndimage, sparse

from bidsapp.errors import DataError
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.series import Budget
from bidsapp.images.writing import write_maps
from bidsapp.spatial.mesh import Mesh
from bidsapp.spatial.smoothing import surface_kernel
from bidsapp.spatial.smoothing.smoother import build_smoother, smooth_series
from tests.benchmarks.smoothing import Noise, real_surfaces, smooth_file, workbench_command, write_noise
from tests.meshes import bumpy_ball, save_surface

GRID = Grid((13, 11, 9), np.diag([-2.0, 2.5, 3.0, 1]))
EVERY_VOXEL = Locations.in_mask(np.ones(GRID.shape, bool), GRID)
VOXELS = tuple(EVERY_VOXEL.parts[0].indices.T)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def grayordinates(tmp_path):
    """Two hemispheres that lack a cap of vertices, and two structures that touch."""
    ijk = EVERY_VOXEL.parts[0].indices[::2]
    surfaces = {
        f"CORTEX_{side}": save_surface(tmp_path / f"{side}.surf.gii", bumpy_ball(700, radius_mm))
        for side, radius_mm in (("LEFT", 12), ("RIGHT", 15))
    }
    cortex = [Vertices(structure, 700, np.arange(60, 700, dtype=np.int32)) for structure in surfaces]
    subcortex = [Voxels("THALAMUS_LEFT", ijk[ijk[:, 0] < 6]), Voxels("THALAMUS_RIGHT", ijk[ijk[:, 0] >= 6])]
    return Locations("cifti", (*cortex, *subcortex), GRID), surfaces


@pytest.mark.parametrize("fwhm_mm", [2, 6, 10])
def test_real_grayordinates_equal_workbench(shared, tool, tmp_path, fwhm_mm):
    tool("wb_command")
    source, ours, theirs = (tmp_path / f"{name}.dtseries.nii" for name in ("noise", "ours", "theirs"))
    write_noise(source, shared, 4)
    smooth_file(source, ours, real_surfaces(shared), fwhm_mm)
    subprocess.run(workbench_command(source, theirs, real_surfaces(shared), fwhm_mm), check=True)
    ours, theirs = read_cifti_maps(ours), read_cifti_maps(theirs)
    for columns, part in ours.locations:
        a, b = ours.values[:, columns].ravel(), theirs.values[:, columns].ravel()
        assert np.corrcoef(a, b)[0, 1] >= 0.999999, part.structure
        # A vertex at 3 SD, to within Workbench's float32 sums, may fall on either side of the kernel's end.
        assert np.abs(a - b).max() < 0.02 * b.std(), part.structure


@pytest.mark.parametrize("fwhm_mm", [2, 5])
def test_unusable_locations_are_left_out_as_by_a_workbench_roi(tool, tmp_path, grayordinates, rng, fwhm_mm):
    """At 2 mm many kernels fall back on the ring, which here has five, six or seven vertices."""
    tool("wb_command")
    locations, surfaces = grayordinates
    x, usable = rng.standard_normal((3, len(locations))), rng.random(len(locations)) > 0.2
    source, roi, result = (tmp_path / f"{name}.dscalar.nii" for name in ("in", "roi", "out"))
    for path, values in ((source, x), (roi, usable[None].astype(float))):
        with path.open("wb") as file:
            write_maps(file, values, ["map"] * len(values), locations)
    subprocess.run([*workbench_command(source, result, surfaces, fwhm_mm), "-cifti-roi", roi], check=True)
    x[:, ~usable] = np.nan
    smoother = build_smoother(locations, usable, surfaces, surface_fwhm_mm=fwhm_mm, volume_fwhm_mm=fwhm_mm)
    np.testing.assert_allclose(smoother.apply(x), read_cifti_maps(result).values, atol=1e-5)


def test_a_masked_volume_equals_scipy(rng):
    x, mask = rng.standard_normal(GRID.shape), rng.random(GRID.shape) > 0.3
    sigmas = 6 / 2.354820045 / np.array([2, 2.5, 3])
    top, bottom = (ndimage.gaussian_filter(image, sigmas, mode="constant") for image in (x * mask, mask * 1.0))
    smoother = build_smoother(EVERY_VOXEL, mask[VOXELS], {}, volume_fwhm_mm=6)
    np.testing.assert_allclose(smoother.apply(x[VOXELS][None])[0], (top / bottom * mask)[VOXELS], atol=1e-8)


def test_an_unmasked_volume_equals_nilearn(rng):
    from nilearn.image import smooth_img

    x = np.pad(rng.standard_normal((5, 3, 1)), 4)  # nilearn mirrors the grid's edges, where ours are repeated
    expected = smooth_img(nibabel.Nifti1Image(x, GRID.affine), 5).get_fdata()
    smoother = build_smoother(EVERY_VOXEL, x[VOXELS] != 0, {}, volume_fwhm_mm=5, normalise=False, output=x[VOXELS] < 9)
    np.testing.assert_allclose(smoother.apply(x[VOXELS][None])[0], expected[VOXELS], atol=1e-7)


@pytest.mark.parametrize(("masked", "limited"), [(False, False), (True, False), (True, True)])
def test_qunex_kernel_mask_and_dilation(rng, masked, limited):
    x, mask, limit = rng.standard_normal(GRID.shape), np.ones(GRID.shape, bool), np.ones(GRID.shape, bool)
    mask[4:], limit[6:] = not masked, not limited
    kernel = np.exp(-((np.indices((7, 7, 7)) - 3) ** 2).sum(axis=0) / (2 * (4 / 2.354820045) ** 2))
    top, bottom = (ndimage.convolve(image, kernel / kernel.sum(), mode="nearest") for image in (x * mask, mask * 1.0))
    expected = np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0) * limit
    smoother = build_smoother(
        EVERY_VOXEL, mask[VOXELS], {}, voxel_fwhm=4, radius_voxels=3, normalise=masked, output=limit[VOXELS]
    )
    np.testing.assert_allclose(smoother.apply(x[VOXELS][None])[0], expected[VOXELS], atol=1e-8)
    assert np.array_equal(smoother.reached, expected[VOXELS] != 0)


@pytest.mark.parametrize("volume", [False, True])
@pytest.mark.parametrize("widths_mm", [(5, 4), (5, 0), (0, 4)])
def test_folded_weights_give_the_sums_of_the_smoothed_image(grayordinates, rng, volume, widths_mm):
    locations, surfaces = (EVERY_VOXEL, {}) if volume else grayordinates
    usable, output = rng.random((2, len(locations))) > 0.2
    x = rng.standard_normal((4, len(locations)))
    weights = rng.random((6, len(locations))) * (np.arange(len(locations)) * 5 // len(locations) == np.c_[:6])
    smoother = build_smoother(
        locations, usable, surfaces, surface_fwhm_mm=widths_mm[0], volume_fwhm_mm=widths_mm[1], output=output
    )
    folded = smoother.fold(sparse.csr_array(weights))
    np.testing.assert_allclose(folded @ x.T, weights @ smoother.apply(x).T, atol=1e-10)
    assert usable[folded.indices].all()


def test_many_frames_are_smoothed_as_each_is_alone(grayordinates, rng):
    locations, surfaces = grayordinates
    x, usable = rng.standard_normal((21, len(locations))), rng.random(len(locations)) > 0.1
    x[3, np.flatnonzero(usable)[5]] = np.inf
    smoother = build_smoother(locations, usable, surfaces, surface_fwhm_mm=6, volume_fwhm_mm=6)
    np.testing.assert_allclose(smoother.apply(x), np.vstack([smoother.apply(frame[None]) for frame in x]), atol=1e-12)


def test_a_missing_value_reaches_no_further_than_the_kernel(rng):
    x = rng.standard_normal((3, len(EVERY_VOXEL)))
    x[0, 0] = x[1] = np.nan
    smoother = build_smoother(EVERY_VOXEL, np.ones(x.shape[1], bool), {}, voxel_fwhm=2, radius_voxels=2)
    missing = np.isnan(smoother.apply(x))
    assert missing.sum(axis=1).tolist() == [27, x.shape[1], 0]


def test_scratch_files_change_no_number_and_leave_nothing(grayordinates, tmp_path, monkeypatch):
    locations, surfaces = grayordinates
    series, usable = Noise(locations, 2500), np.ones(len(locations), bool)
    x = np.hstack([block for _, block in series.blocks()])
    expected = build_smoother(locations, usable, surfaces, surface_fwhm_mm=4, volume_fwhm_mm=4).apply(x)
    monkeypatch.setattr(surface_kernel, "HELD_BYTES", 50_000)
    scratch = tmp_path / "scratch"
    smoother = build_smoother(locations, usable, surfaces, surface_fwhm_mm=4, volume_fwhm_mm=4, scratch_dir=scratch)
    assert scratch.is_dir()
    smoothed = smooth_series(series, smoother, Budget(0, scratch))
    np.testing.assert_allclose(smoothed.read(slice(0, len(locations))), expected, atol=1e-6)
    assert not list(scratch.iterdir())


def test_collapsed_triangles_and_stray_vertices_keep_a_constant(tmp_path):
    ball = bumpy_ball()
    coordinates = np.vstack([ball.coordinates, [[50, 0, 0]]])
    coordinates[:20] = coordinates[0]
    surface = save_surface(tmp_path / "L.surf.gii", Mesh(coordinates, ball.triangles))
    locations = Locations("gifti", (Vertices("CORTEX_LEFT", 163, np.arange(163)),))
    smoother = build_smoother(locations, np.ones(163, bool), {"CORTEX_LEFT": surface}, surface_fwhm_mm=3)
    np.testing.assert_allclose(smoother.apply(np.full((1, 163), 7.0)), 7)


def test_a_mesh_without_any_surface_is_refused(grayordinates):
    locations, _ = grayordinates
    with pytest.raises(DataError, match="--smoothing 0"):
        build_smoother(locations, np.ones(len(locations), bool), {}, surface_fwhm_mm=2)

import io

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy.spatial import ConvexHull

from bidsapp.images.geometry import Grid, Locations, Vertices
from bidsapp.reports.sheets import sheets_of
from bidsapp.reports.slices import slices_through
from bidsapp.reports.surfaces import side_views
from bidsapp.spatial.templates import template_surface

AFFINES = {
    "RAS": np.diag([2.0, 2, 2, 1]),
    "LAS": np.diag([-2.0, 2, 2, 1]),
    "PIR": np.array([[0, 0, 2.0, 5], [-2, 0, 0, 9], [0, -2, 0, 1], [0, 0, 0, 1]]),
}


@pytest.mark.parametrize("affine", AFFINES.values(), ids=AFFINES)
def test_slices_have_left_on_the_left_whatever_the_voxel_order(affine):
    locations = Locations.in_mask(np.ones((9, 11, 10), bool), Grid((9, 11, 10), affine))
    xyz = locations.grid.to_world(locations.parts[0].indices)
    sheet = sheets_of(locations, "MNI", {})["volume"]
    for left, width, caption in sheet.tiles:
        cut = "xyz".index(caption[0])
        across, up = (axis for axis in range(3) if axis != cut)
        columns = sheet.columns[:, left : left + width]
        seen = xyz[columns[np.ix_((columns >= 0).any(axis=1), (columns >= 0).any(axis=0))]]
        assert (seen[..., cut] == int(caption.split()[-1])).all()
        assert (np.diff(seen[..., across], axis=1) == 2).all()
        assert (np.diff(seen[..., up], axis=0) == -2).all()


@pytest.mark.parametrize("affine", AFFINES.values(), ids=AFFINES)
def test_slices_hold_what_nilearn_resamples(affine):
    from nilearn.image import resample_img

    volume = np.random.default_rng(0).random((9, 11, 10), "f4") + 1
    grid = Grid(volume.shape, affine)
    strip = slices_through(np.argwhere(volume), grid, ((2, 0.5),))
    to_world = nib.affines.from_matvec(np.array([[0, 2.0, 0], [-2, 0, 0], [0, 0, 2]]), strip.xyz_mm[0, 0])
    theirs = resample_img(nib.Nifti1Image(volume, affine), to_world, (*strip.xyz_mm.shape[:2], 1), "nearest")
    assert 0.2 < (theirs.get_fdata() > 0).mean() < 1
    np.testing.assert_array_equal(strip.sample(volume, grid), theirs.get_fdata()[..., 0])


def test_side_views_are_oriented_as_nilearn_draws_them():
    from matplotlib.figure import Figure
    from nilearn.plotting import plot_surf

    points = np.random.default_rng(0).normal(size=(3000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    triangles, values = ConvexHull(points).simplices, points @ [0, 1, 2] + points[:, 0] * points[:, 1]
    for view, (vertices, _) in zip(("lateral", "medial"), side_views(points, triangles), strict=True):
        figure = Figure((1.5, 1.5))
        plot_surf([points.copy(), triangles], values, view=view, cmap="cool", colorbar=False, figure=figure)
        figure.savefig(file := io.BytesIO(), format="png")
        picture = np.asarray(Image.open(file), float)
        theirs = np.where(picture[..., :3].min(axis=-1) < 250, picture[..., 0] - picture[..., 1], np.nan)
        ours = np.where(vertices >= 0, values[vertices], np.nan)
        assert np.corrcoef(middle(theirs), middle(ours))[0, 1] > 0.97


def middle(picture):
    """25 pixels across the middle of what is not NaN."""
    rows, columns = (np.linspace(at.min(), at.max(), 9)[2:-2].astype(int) for at in np.nonzero(np.isfinite(picture)))
    return picture[np.ix_(rows, columns)].ravel()


def test_a_sphere_shows_its_near_side_without_holes():
    # A Fibonacci lattice, whose neighbours are about 0.065 apart: a pixel's vertex must be nearer than that.
    height, angle = np.linspace(-1, 1, 3002)[1:-1], np.arange(3000) * np.pi * (3 - np.sqrt(5))
    points = np.column_stack([np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)][i] for i in (0, 1)] + [height])
    for side, (vertices, light) in zip((-1, 1), side_views(points, ConvexHull(points).simplices), strict=True):
        row, column = np.nonzero(vertices >= 0)
        radius = (np.ptp(row) + 1) / 2
        assert len(row) == pytest.approx(np.pi * radius**2, rel=0.02)
        seen = points[vertices[row, column]]
        assert (side * seen[:, 0]).min() > -0.15
        np.testing.assert_allclose(seen[:, 1], side * (column - column.mean()) / radius, atol=0.065)
        np.testing.assert_allclose(seen[:, 2], (row.mean() - row) / radius, atol=0.065)
        assert light[round(row.mean()), round(column.mean())] > 0.98


@pytest.mark.parametrize(("space", "size", "known"), [("fsLR", 32492, 32492), ("fsaverage6", 40962, 10242)])
def test_views_are_of_the_side_that_their_captions_name(space, size, known):
    sides = ("CORTEX_LEFT", "CORTEX_RIGHT")
    sheet = sheets_of(Locations("gifti", tuple(Vertices(side, size, np.arange(size)) for side in sides)), space, {})
    for left, width, caption in sheet["surface"].tiles:
        columns = sheet["surface"].columns[:, left : left + width]
        hemisphere, vertices = np.divmod(columns[columns >= 0], size)
        assert set(hemisphere) == {int("right" in caption)}
        from_midline = np.abs(template_surface(sides[hemisphere[0]], known)[0][:, 0])
        assert (from_midline[vertices].mean() > from_midline.mean()) == ("lateral" in caption)


def test_an_unknown_mesh_has_no_sheet():
    assert sheets_of(Locations("gifti", (Vertices("CORTEX_LEFT", 10242, np.arange(9)),)), "fsnative", {}) == {}

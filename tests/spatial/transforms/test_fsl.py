import contextlib

import nibabel as nib
import numpy as np
import pytest
from fsl.data.image import Image
from fsl.transform import flirt, fnirt, nonlinear
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bidsapp.errors import DataError
from bidsapp.inputs.transform_graph import Link, Step
from bidsapp.spatial.transforms.chains import carry

SHAPE = (13, 14, 12)
VOXELS = np.indices(SHAPE).reshape(3, -1).T
MATRIX = from_matvec(Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * [1.1, 0.9, 1], [4, -3, 6])


def save(path, values, affine, intent=0):
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header["intent_code"] = intent
    image.to_filename(path)
    return path


@pytest.fixture(params=[(1, -1), (-1, 1)], ids=["right-handed source", "right-handed target"])
def images(request, tmp_path):
    turn = Rotation.from_rotvec([0.2, 0, 0.1]).as_matrix()
    source = from_matvec(turn * [3 * request.param[0], 4, 5], [5, -20, 9])
    target = from_matvec(np.diag([4 * request.param[1], 5, 6]), [-9, -30, -12])
    return save(tmp_path / "a.nii", np.ones((20, 18, 16)), source), save(tmp_path / "b.nii", np.ones(SHAPE), target)


def ours(path, images, points, inverted=False):
    return carry((Step(Link("a", "b", path, images), inverted),), points)


def centres(images):
    return apply_affine(nib.load(images[1]).affine, VOXELS)


def write_field(images, *, absolute=False, wave_mm=2):
    at = apply_affine(Image(images[1]).getAffine("voxel", "fsl"), VOXELS)
    places = apply_affine(np.linalg.inv(MATRIX), at) + wave_mm * np.sin(at[:, [1, 2, 0]] / 12)
    values = (places if absolute else places - at).reshape(*SHAPE, 3)
    return save(images[0].with_name("warp.nii.gz"), values, nib.load(images[1]).affine, 2006)


@pytest.mark.parametrize("spell", [repr, float.hex])
def test_a_matrix_moves_points_as_fslpy_does(images, spell):
    path = images[0].with_name("a2b.mat")
    path.write_text("".join("  ".join(map(spell, row)) + "  \n" for row in MATRIX.tolist()))
    world, points = flirt.fromFlirt(MATRIX, *map(Image, images), "world", "world"), centres(images)
    np.testing.assert_allclose(ours(path, images, points, inverted=True), apply_affine(world, points), atol=1e-4)
    np.testing.assert_allclose(ours(path, images, apply_affine(world, points)), points, atol=1e-4)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_field_moves_points_as_fslpy_does_and_inverts(images, absolute):
    path, points = write_field(images, absolute=absolute), centres(images)
    field = fnirt.readFnirt(str(path), *map(Image, images), defType="absolute" if absolute else "relative")
    expected = field.transform(points, "world", "world")
    np.testing.assert_allclose(ours(path, images, points), expected, atol=1e-4)
    np.testing.assert_allclose(ours(path, images, expected, inverted=True), points, atol=0.02, rtol=0)


def write_coefficients(images, intent=2007, shape=(7, 8, 7)):
    image = nib.Nifti1Image(np.random.default_rng(0).normal(0, 1.5, (*shape, 3)).astype("f4"), None)
    image.header.set_sform(MATRIX, 1)
    image.header["pixdim"][1:4], image.header["intent_code"] = 3, intent
    for number, size in enumerate(nib.load(images[1]).header.get_zooms(), 1):
        image.header[f"intent_p{number}"] = size
    image.to_filename(path := images[0].with_name("coefficients.nii.gz"))
    return path


@pytest.mark.parametrize("images", [(1, -1)], indirect=True)
def test_coefficients_give_fslpys_field(images):
    path = write_coefficients(images)
    field = nonlinear.coefficientFieldToDeformationField(fnirt.readFnirt(str(path), *map(Image, images)))
    points = centres(images)
    np.testing.assert_allclose(ours(path, images, points), field.transform(points, "world", "world"), atol=1e-4)


def test_coefficients_mean_the_same_however_the_target_is_stored(images):
    """FSL turns a right-handed image round as it reads it."""
    path, points = write_coefficients(images), centres(images)
    nib.load(images[1]).as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename(turned := path.with_name("turned.nii"))
    np.testing.assert_allclose(ours(path, (images[0], turned), points), ours(path, images, points), atol=1e-4)


@pytest.mark.parametrize("images", [(1, -1)], indirect=True)
@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda images: write_field(images, wave_mm=25), "cannot be inverted"),
        (lambda images: write_field(images, wave_mm=np.nan), "not finite"),
        (lambda images: write_coefficients(images, intent=2009), "intent 2009"),
        (lambda images: write_coefficients(images, shape=(3, 3, 3)), "do not span b.nii"),
        (lambda images: images[1], "three volumes"),
    ],
)
def test_a_warp_that_cannot_serve_is_refused_by_name(images, write, cause):
    path = write(images)
    with pytest.raises(DataError, match=f"{path.name}.*{cause}"):
        ours(path, images, centres(images), inverted=True)


@pytest.mark.parametrize("images", [(1, -1)], indirect=True)
def test_any_text_gives_a_matrix_or_a_refusal(images):
    path = images[0].with_name("a2b.mat")

    @given(st.integers(0, 31), st.text("0123456789.e-xnaif, \n", max_size=6))
    def check(at, change):
        whole = "1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
        path.write_text(whole[:at] + change + whole[at + 1 :])
        with contextlib.suppress(DataError):
            assert np.isfinite(ours(path, images, np.ones((2, 3)))).all()

    check()

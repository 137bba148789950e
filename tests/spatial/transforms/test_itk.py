import contextlib

import h5py
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bidsapp.errors import DataError
from bidsapp.inputs.transform_graph import Link, Step
from bidsapp.spatial.transforms.chains import carry
from bidsapp.spatial.transforms.itk import read_affines

LPS = np.array([-1, -1, 1])
POINTS = np.random.default_rng(0).uniform(-45, 45, (400, 3))


def ours(path, points=POINTS, inverted=False):
    return carry((Step(Link("a", "b", path), inverted),), points)


def theirs(transform, points=POINTS):
    return np.array([transform.TransformPoint(point) for point in (points * LPS).tolist()]) * LPS


def affine():
    return sitk.AffineTransform((1.1, 0.1, 0, -0.2, 0.9, 0.1, 0.05, 0, 1), (3, -4, 5), (10, 20, -7))


def field():
    """Oblique, with unequal voxels, and smaller than the cloud of points."""
    image = sitk.GetImageFromArray(np.random.default_rng(1).normal(0, 3, (7, 8, 9, 3)), isVector=True)
    image.SetOrigin((-30, 35, -25))
    image.SetSpacing((8, 9, 10))
    image.SetDirection((Rotation.from_rotvec([0.1, 0.2, -0.1]).as_matrix() * [1, -1, 1]).ravel())
    return sitk.DisplacementFieldTransform(image)


@pytest.fixture
def composite(tmp_path):
    sitk.WriteTransform(sitk.CompositeTransform([affine(), field()]), tmp_path / "warp.h5")
    return tmp_path / "warp.h5"


def replace_dataset(path, name, values=None, **how):
    with h5py.File(path, "r+") as file:
        old = file[f"TransformGroup/{name}"][:]
        del file[f"TransformGroup/{name}"]
        file.create_dataset(f"TransformGroup/{name}", data=values(old) if values else None, **how)


@pytest.mark.parametrize("parts", [(affine, field), (field, affine), (field,)])
def test_composites_move_points_as_simpleitk_does(tmp_path, parts):
    transform = sitk.CompositeTransform([part() for part in parts]) if len(parts) > 1 else parts[0]()
    sitk.WriteTransform(transform, tmp_path / "warp.h5")
    np.testing.assert_allclose(ours(tmp_path / "warp.h5"), theirs(transform), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "how", [{}, {"chunks": (100,), "compression": "gzip"}, {"compression": "gzip", "shuffle": True, "dtype": ">f4"}]
)
def test_neither_storage_nor_old_spelling_matters(composite, how):
    expected = theirs(sitk.ReadTransform(composite))
    replace_dataset(composite, "2/TransformParameters", np.array, **how)
    with h5py.File(composite, "r+") as file:
        for name in ("Parameters", "FixedParameters"):
            file.move(f"TransformGroup/2/Transform{name}", f"TransformGroup/2/Tranform{name}")
    np.testing.assert_allclose(ours(composite), expected, atol=1e-5, rtol=0)


def test_an_affine_with_a_centre_goes_both_ways(tmp_path):
    sitk.WriteTransform(affine(), tmp_path / "a.txt")
    np.testing.assert_allclose(ours(tmp_path / "a.txt"), theirs(affine()), atol=1e-9)
    np.testing.assert_allclose(ours(tmp_path / "a.txt", inverted=True), theirs(affine().GetInverse()), atol=1e-9)


def test_real_files(shared, tmp_path):
    folder = shared / "real/transforms"
    back, there = sorted(folder.glob("v21.0.2/*.txt"))
    for path in (back, there, folder / "itk/affine-antsComposite.h5"):
        np.testing.assert_allclose(ours(path), theirs(sitk.ReadTransform(path)), atol=1e-5, rtol=0)
    np.testing.assert_allclose(ours(back), ours(there, inverted=True), atol=1e-3, rtol=0)

    (series,) = folder.glob("hmc/*.txt")
    header, *blocks = series.read_text().split("#Transform ")
    for matrix, block in zip(read_affines(series), blocks, strict=True):
        (tmp_path / "frame.txt").write_text(f"{header}#Transform {block}")
        expected = theirs(sitk.ReadTransform(tmp_path / "frame.txt"), POINTS[:5])
        np.testing.assert_allclose(POINTS[:5] @ matrix[:3, :3].T + matrix[:3, 3], expected, atol=1e-5, rtol=0)
    with pytest.raises(DataError, match="16 transforms"):
        ours(series)


@pytest.mark.parametrize(
    ("name", "values", "how", "cause"),
    [
        ("2/TransformType", lambda _: [b"BSplineTransform_double_3_3"], {}, "unknown type, 'BSpline"),
        ("2/TransformParameters", lambda old: np.r_[old[1:], np.nan], {}, "not finite"),
        ("2/TransformParameters", lambda old: old[3:], {}, "do not fill a grid"),
        ("2/TransformParameters", None, {"shape": (1512,), "dtype": "f4", "chunks": (100,)}, "never written"),
        ("2/TransformParameters", None, {"shape": (10**8,), "dtype": "f4", "chunks": (100,)}, "100,000,012 values"),
        ("2/TransformParameters", None, {"shape": (10**11,), "dtype": "f4", "chunks": (100,)}, "over the limit"),
        ("2/TransformFixedParameters", lambda old: np.r_[old[:6], np.zeros(12)], {}, "cannot be inverted"),
        ("1/TransformParameters", np.zeros_like, {}, "cannot be inverted"),
    ],
)
def test_a_damaged_composite_is_refused_by_name(composite, name, values, how, cause):
    replace_dataset(composite, name, values, **how)
    with pytest.raises(DataError, match=f"warp.h5.*{cause}"):
        ours(composite)


@pytest.mark.parametrize("name", ["warp.h5", "a.txt"])
def test_changed_or_cut_files_give_points_or_a_refusal(composite, name):
    sitk.WriteTransform(affine(), composite.with_name("a.txt"))
    path = composite.with_name(name)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(DataError, match=name):
        ours(path)

    @given(st.integers(0, len(whole) - 1), st.binary(min_size=1, max_size=4))
    def check(at, change):
        path.write_bytes(whole[:at] + change + whole[at + len(change) :])
        with contextlib.suppress(DataError):
            assert np.isfinite(ours(path, POINTS[:5])).all()

    check()

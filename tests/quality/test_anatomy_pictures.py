import io
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.quality.anatomy_pictures import anatomy_works, reference_picture
from bidsapp.reports.archive import read_archive

SPOT_MM = np.array([-12.0, 10, 6])
AFFINES = {
    "LAS": np.array([[-1.5, 0, 0, 30], [0, 1.5, 0, -30], [0, 0, 2, -40], [0, 0, 0, 1]]),
    "PIR": np.array([[0, 0, 2, -40], [-1.5, 0, 0, 30], [0, -1.5, 0, 30], [0, 0, 0, 1]]),
}


def run_with_head(folder, affine=AFFINES["LAS"]):
    """A ball of grey matter with a bright spot of white matter in its left front."""
    xyz = nib.affines.apply_affine(affine, np.moveaxis(np.indices((41, 41, 41)), 0, -1))
    labels = (np.linalg.norm(xyz, axis=-1) < 26).astype(np.uint8) + (np.linalg.norm(xyz - SPOT_MM, axis=-1) < 7)
    nib.save(nib.Nifti1Image(labels * np.float32(400), affine), folder / "T1w.nii.gz")
    nib.save(nib.Nifti1Image(labels, affine), folder / "dseg.nii.gz")
    anatomy = Anatomy({"dseg": folder / "dseg.nii.gz"}, t1w=folder / "T1w.nii.gz")
    return Run({"sub": "01"}, folder, Bold("cifti", (), {}), 2, 10, files={"boldref": anatomy.t1w}, anatomy=anatomy)


def write_anatomy(runs, root):
    for work in anatomy_works(runs, root):
        work.write(None)


def anatomy_archives(root, subject):
    return sorted(root.glob(f"logs/sub-{subject}/anatomy-*.npz"))


def stored(run):
    write_anatomy([run], run.root / "out")
    (path,) = anatomy_archives(run.root / "out", "01")
    return read_archive(path)


def unpacked(sprite, shape):
    x, y, z = shape
    sheet = np.asarray(Image.open(io.BytesIO(sprite.tobytes())))
    corners = (divmod(i, sheet.shape[1] // y) for i in range(x))
    return np.stack([sheet[row * z : (row + 1) * z, column * y : (column + 1) * y][::-1].T for row, column in corners])


@pytest.mark.parametrize("affine", AFFINES.values(), ids=AFFINES)
def test_the_viewer_puts_a_spot_where_it_is(tmp_path, affine):
    found = stored(run_with_head(tmp_path, affine))
    np.testing.assert_allclose(np.array(found["affine"])[:3, :3], 1.5 * np.eye(3))
    for spot in (unpacked(found["sprite"], found["shape"]) > 200, unpacked(found["overlay"], found["shape"]) == 2):
        centre = nib.affines.apply_affine(found["affine"], np.argwhere(spot).mean(axis=0))
        np.testing.assert_allclose(centre, SPOT_MM, atol=0.5)


def test_an_image_that_the_runs_space_lacks_is_shown_in_its_own(tmp_path):
    run = run_with_head(tmp_path)
    own = {name: tmp_path / f"own_{name}.nii.gz" for name in ("T1w", "T2w", "dseg")}
    for name, path in own.items():
        path.write_bytes((tmp_path / f"{name.replace('2', '1')}.nii.gz").read_bytes())
    anatomy = replace(run.anatomy, own=Anatomy({"dseg": own["dseg"]}, t1w=own["T1w"], t2w=own["T2w"]))
    write_anatomy([replace(run, anatomy=anatomy)], tmp_path / "out")
    found = [read_archive(path) for path in anatomy_archives(tmp_path / "out", "01")]
    assert {image["file"]: image["segmentation"] for image in found} == {
        "T1w.nii.gz": "dseg.nii.gz",
        "own_T2w.nii.gz": "own_dseg.nii.gz",
    }


def test_tissue_outlines_lie_on_the_reference(tmp_path):
    found = reference_picture(run_with_head(tmp_path))
    assert set(found["tissues"].ravel()) == {0, 1, 2}
    np.testing.assert_array_equal(np.unique(found["image"]["values"], return_inverse=True)[1], found["tissues"])


@pytest.mark.parametrize(("name", "lost"), [("T1w.nii.gz", "sprite"), ("dseg.nii.gz", "overlay")])
def test_unreadable_anatomy_is_told_and_tried_again(tmp_path, name, lost):
    run = run_with_head(tmp_path)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[:200])
    for found in (stored(run), reference_picture(run)):
        assert lost not in found
        assert name in found["problems"][0]
        assert str(tmp_path) not in found["problems"][0]
    (tmp_path / name).write_bytes(whole)
    assert lost in stored(run)

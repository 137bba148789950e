"""Atlases, seeds and masks on a run in another space. SimpleITK says where each voxel truly lies."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from bidsapp.api import denoise_run, find_runs
from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations
from bidsapp.inputs.run import Anatomy
from bidsapp.inputs.transform_graph import Link, Transforms
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.parcels import Target, parcels_on
from bidsapp.spatial.named_spaces import is_in_other_space
from bidsapp.spatial.tissue import tissue_mask
from bidsapp.spatial.transforms import chains, itk
from bidsapp.spatial.transforms.kept import keeping_in
from bidsapp.spatial.transforms.templateflow import FILES, MNI6, MNI2009
from bidsapp.store.tables import read_matrix, read_rows

LPS = np.array([-1, -1, 1])
GRID = Grid((12, 13, 11), from_matvec(np.array([[-5, 0.5, 0], [0.4, 5, 0], [0, 0, 6]]), [25.2, -31.3, -30.1]))
TEMPLATE = from_matvec(np.eye(3) * 4, [-22, -22, -22])
#: Four blocks that meet in the middle.
LABELS = np.kron(np.arange(1, 5).reshape(2, 1, 2), np.ones((6, 12, 6))).astype(np.int16)
SERIES = 1000 + np.random.default_rng(0).normal(0, 10, (*GRID.shape, 20)).astype(np.float32)
WARP = f"from-{MNI6}_to-T1w_mode-image_xfm.h5"


def warp(shift_mm=5):
    waves = 3 * np.sin(np.moveaxis(np.indices((13, 13, 13)), 0, -1) * 0.6)
    field = sitk.GetImageFromArray(waves, isVector=True)
    field.SetOrigin((-90, -90, -90))
    field.SetSpacing((15, 15, 15))
    turn = sitk.AffineTransform((1.1, 0.1, 0, -0.1, 1, 0, 0, 0, 0.9), (shift_mm, -3, 2))
    return sitk.CompositeTransform([sitk.DisplacementFieldTransform(field), turn])


def truly(shift_mm=5):
    """The template's point that each voxel of the run shows."""
    points, transform = GRID.to_world(np.indices(GRID.shape).reshape(3, -1).T) * LPS, warp(shift_mm)
    return (np.array([transform.TransformPoint(point) for point in points.tolist()]) * LPS).reshape(*GRID.shape, 3)


def sampled(volume, points, order=0):
    ijk = np.moveaxis(apply_affine(np.linalg.inv(TEMPLATE), points), -1, 0)
    return ndimage.map_coordinates(volume, ijk, order=order, mode="grid-constant")


def save(path, values, affine=TEMPLATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values, affine).to_filename(path)
    return path


def write_warp(path, shift_mm=5):
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteTransform(warp(shift_mm), path)
    return path


@pytest.fixture
def transforms(tmp_path):
    return Transforms("T1w", (Link(MNI6, "T1w", write_warp(tmp_path / WARP)),))


def place(path, transforms, shape=GRID.shape):
    target = Target({"space": "T1w"}, Locations.in_mask(np.ones(shape, bool), Grid(shape, GRID.affine)))
    parcels = parcels_on(find_atlas(str(path)), [target], Anatomy(transforms=transforms))
    return parcels, parcels.weights[0].toarray().reshape(-1, *shape[::-1]).T


def test_labels_weights_and_spheres_lie_where_simpleitk_puts_them(tmp_path, transforms):
    where = truly()
    parcels, weights = place(save(tmp_path / f"tpl-{MNI6}_dseg.nii", LABELS), transforms)
    np.testing.assert_array_equal(weights @ [1, 2, 3, 4], sampled(LABELS, where))
    np.testing.assert_allclose(parcels.centres_mm, [[-12, 0, -12], [-12, 0, 12], [12, 0, -12], [12, 0, 12]])

    maps = np.random.default_rng(1).random((*LABELS.shape, 2), np.float32)
    _, weights = place(save(tmp_path / f"tpl-{MNI6}_probseg.nii", maps), transforms)
    np.testing.assert_array_equal(weights[..., 1], sampled(maps[..., 1], where))

    (spheres := tmp_path / f"tpl-{MNI6}_spheres.csv").write_text("x,y,z,radius\n8,-5,3,11\n-9,4,0,0.1\n")
    parcels, weights = place(spheres, transforms)
    large, small = (np.linalg.norm(where - centre, axis=-1) for centre in parcels.centres_mm)
    np.testing.assert_array_equal(weights, np.stack([large <= 11, small == small.min()], -1))


def test_coverage_counts_what_the_field_of_view_cuts_off(tmp_path, transforms):
    parcels, weights = place(save(tmp_path / f"tpl-{MNI6}_dseg.nii", LABELS), transforms, (12, 13, 3))
    whole = np.bincount(sampled(LABELS, truly()).ravel())[1:]
    assert (weights.sum(axis=(0, 1, 2)) < 0.6 * whole).all()
    np.testing.assert_allclose(parcels.full_weight, whole, rtol=0.02)


def test_an_atlas_that_lands_outside_the_brain_is_refused_by_the_transforms_name(tmp_path, transforms):
    write_warp(tmp_path / WARP, 200)
    with pytest.raises(DataError, match=f"{WARP}: .*no parcel"):
        place(save(tmp_path / f"tpl-{MNI6}_dseg.nii", LABELS), transforms)


def test_tissues_are_carried_from_labels_or_probabilities(tmp_path, transforms):
    where, white = truly(), (LABELS == 2).astype(np.float32)
    labels = Anatomy({"dseg": save(tmp_path / "dseg.nii", LABELS)}, transforms=transforms, space=MNI6)
    shares = Anatomy({}, {"wm": save(tmp_path / "wm.nii", white)}, transforms=transforms, space=MNI6)
    for anatomy in (labels, shares):
        np.testing.assert_array_equal(tissue_mask(anatomy, "wm", GRID)[0], sampled(white, where))
    np.testing.assert_array_equal(tissue_mask(labels, "wm", GRID, whole=True)[0], sampled(white, where, 1) > 1 - 1e-6)


@pytest.mark.parametrize("coregistered", [False, True])
def test_a_second_worker_does_not_inflate_the_warp_again(tmp_path, transforms, monkeypatch, coregistered):
    chain = transforms.to(MNI6)
    if coregistered:
        sitk.WriteTransform(sitk.AffineTransform(3), tmp_path / "run.txt")
        chain = Transforms("scanner", (Link("scanner", "T1w", tmp_path / "run.txt"), *transforms.links)).to(MNI6)
    with keeping_in(tmp_path / "kept"):
        chains.carried_centres(chain, GRID)
        chains._on_grid.cache_clear()
        with monkeypatch.context() as patch:
            patch.setattr(itk, "_values", None)
            np.testing.assert_allclose(chains.carried_centres(chain, GRID), truly(), atol=1e-4)
        write_warp(tmp_path / WARP, 9)
        np.testing.assert_allclose(chains.carried_centres(chain, GRID), truly(9), atol=1e-4)


def add_subject(root, label, space="T1w"):
    stem = root / f"sub-{label}/func/sub-{label}_task-rest"
    save(stem.with_name(f"{stem.name}_space-{space}_desc-preproc_bold.nii"), SERIES + int(label), GRID.affine)
    save(stem.with_name(f"{stem.name}_space-{space}_desc-brain_mask.nii"), np.ones(GRID.shape, "u1"), GRID.affine)
    rows = ["trans_x trans_y trans_z rot_x rot_y rot_z", *(f"{n % 3 / 100} 0 0 0 0 0" for n in range(20))]
    stem.with_name(f"{stem.name}_desc-confounds_timeseries.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    return root / f"sub-{label}/anat/sub-{label}_{WARP}"


def means(label, shift_mm):
    labels = sampled(LABELS, truly(shift_mm))
    return np.stack([SERIES[labels == parcel].mean(axis=0) + int(label) for parcel in range(1, 5)], -1)


@pytest.fixture
def study(tmp_path, monkeypatch, boldwash):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    monkeypatch.setenv("BOLDWASH_ATLAS_CACHE", str(tmp_path / "cache"))
    atlas = save(tmp_path / f"tpl-{MNI6}_atlas-blocks_dseg.nii", LABELS)

    def call(*flags, recipe="none", folder="in"):
        flags = ("--recipe", recipe, "--atlas", atlas, "--nprocs", 1, *flags)
        return boldwash(tmp_path / folder, tmp_path / "out", "participant", *flags)

    call.atlas, call.one = atlas, lambda pattern: next((tmp_path / "out").rglob(pattern))
    return call


def test_each_subjects_transform_is_used_named_and_watched(tmp_path, study):
    first, second = (write_warp(add_subject(tmp_path / "in", label), 4 * int(label)) for label in "12")
    assert study()[0] == 0
    for label in "12":
        path = study.one(f"sub-{label}*stat-mean*.tsv")
        np.testing.assert_allclose(read_matrix(path)[1], means(label, 4 * int(label)), rtol=1e-6)
    (named,) = json.loads(path.with_suffix(".json").read_text())["Transforms"]
    assert named == {"Carried": "blocks", "From": MNI6, "Files": [f"bids:preprocessed:sub-2/anat/{second.name}"]}
    assert not [*tmp_path.glob("out/tpl-*/**/*.nii*"), *tmp_path.glob("out/logs/*/.carried")]
    for table in ("tpl-*_dseg.tsv", "sub-2*_dseg.tsv"):
        assert [float(row["x"]) for row in read_rows(study.one(table))] == [-12, -12, 12, 12]

    shutil.copytree(tmp_path / "in", tmp_path / "copy", copy_function=shutil.copy)
    said = study("--dry-run", folder="copy")[1]
    assert said.count("already done") == 2 and f"transform:   sub-1/anat/{first.name}" in said
    write_warp(first, 6)
    second.write_bytes(second.read_bytes()[:3000])
    assert f"its input {first.name} has changed" in study("--dry-run")[1]
    status, said = study()
    assert status == 65 and f"{second.name}: the file is damaged" in said
    np.testing.assert_allclose(read_matrix(study.one("sub-1*stat-mean*.tsv"))[1], means(1, 6), rtol=1e-6)


def test_the_subjects_own_transforms_come_before_templateflows(tmp_path, study):
    own = add_subject(tmp_path / "in", "1", MNI2009)
    (theirs := tmp_path / "templateflow" / FILES[MNI6][0]).parent.mkdir(parents=True)
    theirs.touch()
    (run,) = find_runs(tmp_path / "in")
    with pytest.raises(DataError, match=f"sub-1_{WARP} are missing.*{theirs.name}.*--fetch-atlases transforms"):
        denoise_run(run, "none", study.atlas)
    write_warp(theirs, 2)
    np.testing.assert_allclose(denoise_run(run, "none", study.atlas).timeseries, means(1, 2), rtol=1e-6)
    write_warp(own, 7)
    sitk.WriteTransform(sitk.AffineTransform(3), own.with_name(f"sub-1_from-T1w_to-{MNI2009}_mode-image_xfm.h5"))
    (run,) = find_runs(tmp_path / "in")
    np.testing.assert_allclose(denoise_run(run, "none", study.atlas).timeseries, means(1, 7), rtol=1e-6)


def test_seeds_and_a_recipes_masks_are_carried(tmp_path, study):
    path, where = write_warp(add_subject(tmp_path / "in", "1")), truly()
    mask = save(tmp_path / f"tpl-{MNI6}_mask.nii", (LABELS == 3).astype("u1"))
    (recipe := tmp_path / "mine.toml").write_text(
        f'[mask.block]\nfile = "{mask.name}"\n[[step]]\ndo = "regress"\nregressors = ["block"]\n'
    )
    seeds = {
        "bare=8,-5,3,9": np.linalg.norm(where - [8, -5, 3], axis=-1) <= 9,
        "own=8,-5,3,9@T1w": np.linalg.norm(GRID.to_world(np.indices(GRID.shape).T) - [8, -5, 3], axis=-1).T <= 9,
        f"block={mask}": sampled(LABELS, where) == 3,
    }
    flags = ("--seed-to", "parcels", "--seed-map", *seeds)
    assert study(*flags)[0] == 0
    for seed, inside in seeds.items():
        found = read_matrix(study.one(f"*seed-{seed.partition('=')[0]}_*.tsv"), named_rows=True)[1].ravel()
        np.testing.assert_allclose(found, np.corrcoef(SERIES[inside].mean(axis=0), means(1, 5).T)[0, 1:], atol=1e-3)

    assert study(recipe=recipe)[0] == 0
    names, design = read_matrix(study.one("*desc-mine_design.tsv"))
    assert np.corrcoef(design[:, list(names).index("block")], means(1, 5)[:, 2])[0, 1] > 0.9999
    write_warp(path, 6)
    assert f"run: outdated, as its input {path.name}" in study("--dry-run", recipe=recipe)[1]


def test_an_exports_own_atlas_is_carried_and_watched(tmp_path, study, boldwash):
    path = write_warp(add_subject(tmp_path / "in", "1"))
    (recipe := tmp_path / "mine.toml").write_text("[censor]\nfd_boxplot = true\n")
    assert study("--export", "micapipe", recipe=recipe)[0] == 0
    assert np.loadtxt(study.one("*timeseries_subcortical.txt")).mean(axis=0).max() > 900
    write_warp(path, 6)
    said = study("--export", "micapipe", "--dry-run", recipe=recipe)[1]
    assert f"format-micapipe: outdated, as its input {path.name}" in said

    # With an atlas in the run's own space, only the export rests on the transform.
    own = save(tmp_path / "own_dseg.nii", sampled(LABELS, truly()).astype("u1"), GRID.affine)

    def export():
        flags = ("--recipe", recipe, "--atlas", own, "--export", "micapipe", "--nprocs", 1)
        assert boldwash(tmp_path / "in", tmp_path / "own", "participant", *flags)[0] == 0
        return np.loadtxt(next((tmp_path / "own").rglob("*atlas-own_desc-timeseries.txt")))[:, :14]

    before = export()
    write_warp(path, 14)
    assert not np.array_equal(export(), before)
    path.unlink()
    path.symlink_to("not-fetched")
    shutil.rmtree(tmp_path / "own")
    assert not export().any()


def test_a_templates_mask_limits_smoothing(tmp_path, study):
    write_warp(add_subject(tmp_path / "in", "1"))
    mask = save(tmp_path / f"tpl-{MNI6}_mask.nii", (LABELS == 3).astype("u1"))
    (recipe := tmp_path / "mine.toml").write_text(f'[smoothing]\nvolume_fwhm_mm = 6\nlimit_to = "{mask.name}"\n')
    assert study("--dense", recipe=recipe)[0] == 0
    image = nib.load(study.one("*_bold.nii.gz")).get_fdata()
    np.testing.assert_array_equal(image.any(axis=-1), sampled(LABELS, truly()) == 3)


@pytest.mark.parametrize(
    ("space", "named", "is_other"),
    [(MNI2009, MNI6, False), (MNI2009, "MNI", False), ("T1w", "T1w", False), ("T1w", MNI6, True), (MNI6, "T1w", True)],
)
def test_a_mask_for_smoothing_stays_put_among_the_mni_templates(tmp_path, space, named, is_other):
    write_warp(add_subject(tmp_path, "1", space).with_name(f"sub-1_from-T1w_to-{MNI2009}_mode-image_xfm.h5"))
    write_warp(tmp_path / f"sub-1/anat/sub-1_{WARP}")
    assert is_in_other_space(tmp_path / f"space-{named}_mask.nii", *find_runs(tmp_path)) == is_other


def test_a_cleaned_image_needs_no_transform_unless_an_atlas_is_named(tmp_path, boldwash):
    path = add_subject(tmp_path / "in", "1").with_name(f"sub-1_from-{MNI2009}_to-T1w_mode-image_xfm.h5")
    write_warp(path).write_bytes(b"damaged")
    status, said = boldwash(tmp_path / "in", tmp_path / "out", "participant", "--recipe", "none", "--dense")
    assert status == 0 and "Name it with --atlas" in said and list(tmp_path.glob("out/sub-1/func/*_bold.nii.gz"))

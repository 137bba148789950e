"""Users' own atlases, and weights against Workbench, nilearn and planted truth."""

import pickle
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.geometry import Grid, Locations, Voxels
from bidsapp.inputs.run import Anatomy
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.file_names import declared_space, file_label
from bidsapp.spatial.atlases.parcels import Target
from tests.spatial.atlas_helpers import (
    MNI6,
    MNI2009,
    REAL_91K,
    cifti_target,
    load_cifti,
    painted,
    place,
    save_annot,
    save_label_gifti,
    save_volume,
    surface_target,
    volume_target,
)
from tests.toy_outputs import one, table

#: Labels 1 and 3 in two halves of a 4 x 2 x 2 volume.
HALVES = np.repeat(np.int16([1, 3]), 8).reshape(4, 2, 2)
SMALL = Grid((4, 2, 2), np.eye(4))


def coverage(parcels):
    return sum(weights.sum(axis=1) for weights in parcels.weights if weights is not None) / parcels.full_weight


@pytest.fixture
def toy_cifti(cases):
    return cifti_target(next(cases.glob("fmriprep/**/*.dtseries.nii")))


@pytest.mark.parametrize(
    ("spec", "pattern"),
    [
        ("Schaefer200N7", "schaefer/fsLR/current/*_200Parcels_7Networks*"),
        ("HCPMMP360", "hcp/Q1-Q6*"),
        (None, "dcan/Gordon.subcortical*"),
        (None, "tian/Gordon333*"),
    ],
)
def test_means_equal_workbenchs_on_the_real_run(boldwash, shared, tool, tmp_path, spec, pattern):
    run, dlabel = shared / REAL_91K, next((shared / "atlases").glob(pattern))
    matched, result = tmp_path / "matched.dlabel.nii", tmp_path / "wb.ptseries.nii"
    wb = tool("wb_command")
    # Workbench wants the atlas on the run's own rows, and on its voxel grid, which has the other orientation.
    if spec:
        subprocess.run([wb, "-cifti-create-dense-from-template", run, matched, "-cifti", dlabel], check=True)
    else:
        resample = ["COLUMN", run, "COLUMN", "BARYCENTRIC", "ENCLOSING_VOXEL", matched]
        subprocess.run([wb, "-cifti-resample", dlabel, *resample], check=True)
    subprocess.run([wb, "-cifti-parcellate", run, matched, "COLUMN", result], check=True)
    theirs, _, axis = load_cifti(result)
    out = tmp_path / "out"
    assert boldwash(run.parents[2], out, "participant", "--recipe", "none", "--atlas", spec or dlabel)[0] == 0
    ours, full = table(out, "*stat-mean*.tsv"), table(out, "*stat-coverage*.tsv") == 1
    assert one(out, "*stat-mean*.tsv").read_text().partition("\n")[0].split("\t") == list(axis.name)
    assert full.mean() > 0.9
    assert np.abs(ours - theirs)[:, full].max() < 1e-6 * np.abs(theirs).max()


def test_volume_labels_equal_nilearns_on_the_real_run(shared):
    from nilearn.image import resample_to_img

    mask = nib.load(next(shared.glob("real/fmriprep/volume-ds000205/**/*brain_mask.nii.gz")))
    inside = np.asarray(mask.dataobj) > 0
    target = Target({"space": MNI2009}, Locations.in_mask(inside, Grid(mask.shape, mask.affine)))
    atlas = next((shared / "atlases/schaefer" / MNI2009).glob("*.gz"))
    theirs = np.asarray(resample_to_img(atlas, mask, interpolation="nearest").dataobj)
    assert np.array_equal(painted(place("Schaefer200N7", target)), theirs.T[inside.T])


def test_every_real_atlas_file_loads_and_runs_in_its_space(shared):
    cifti = cifti_target(shared / REAL_91K)
    endings = (".nii", ".nii.gz", ".annot", ".gii", "conte69.csv")
    files = [path for path in sorted((shared / "atlases").rglob("*")) if path.name.endswith(endings)]
    assert len(files) > 50
    for path in files:
        if path.name.startswith("RSN"):
            with pytest.raises(DataError, match="-cifti-version-convert"):
                find_atlas(str(path))
            continue
        (source,) = find_atlas(str(path)).parts[0].sources
        if source.kind == "nifti":
            target = volume_target(MNI2009 if source.space == MNI2009 else MNI6)
            assert source.table or path.parent.name in ("gordon", "hcp", "probabilistic"), path
        else:
            target = surface_target("fsaverage5") if source.kind == "annot" else cifti
        assert np.median(coverage(place(path, target))) > 0.99, path


def test_micapipes_tables_name_its_files(shared):
    folder, target = shared / "atlases/micapipe", surface_target("fsLR")
    listed = place(f"{folder}/aparc_conte69.csv,{folder}/lut_aparc_mics.csv", target)
    assert (len(listed.names), listed.names[34], listed.names[35]) == (70, "ctx-lh-insula", "ctx-rh-bankssts")
    pair = folder / "economo_conte69_lh.label.gii"
    own, tabled = place(pair, target), place(f"{pair},{folder}/lut_economo_mics.csv", target)
    assert [name.lower() for name in tabled.names] == [name.lower() for name in own.names if "callosum" not in name]
    assert np.array_equal(painted(own), painted(tabled))
    with pytest.raises(DataError, match="86 names"):
        find_atlas(f"{folder}/aparc_conte69.csv,{folder}/lut_economo_mics.csv")


def test_a_dlabel_is_matched_by_structure_vertex_and_coordinate_not_by_row(cases, toy_cifti):
    locations = toy_cifti.locations
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = locations.grid.shape[0] - 1
    parts = [
        Voxels(part.structure, nib.affines.apply_affine(flip, part.indices[::-1]).astype(int))
        if isinstance(part, Voxels)
        else type(part)(part.structure, part.mesh_size, part.indices[::-1])
        for part in reversed(locations.parts)
    ]
    reversed_run = Locations("cifti", tuple(parts), Grid(locations.grid.shape, locations.grid.affine @ flip))
    expected = load_cifti(cases / "toy.dlabel.nii")[0][0]
    assert np.array_equal(painted(place(cases / "toy.dlabel.nii", toy_cifti)), expected)
    assert np.array_equal(
        painted(place(cases / "toy.dlabel.nii", Target(toy_cifti.space, reversed_run))), expected[::-1]
    )


def test_parcels_that_reach_into_the_medial_wall_are_whole_on_cifti(shared):
    """Three of MINDy's 400 parcels lie mostly outside the 59,412 vertices."""
    parcels = place("Schaefer400N17v2018", cifti_target(shared / REAL_91K))
    on_mesh = place("Schaefer400N17v2018", surface_target("fsLR"))
    assert (parcels.full_weight < on_mesh.full_weight / 2).sum() == 3
    assert (coverage(parcels) == 1).all()


def test_a_dlabel_on_gifti_takes_its_voxels_from_the_volume(cases, toy_cifti):
    gifti, volume = surface_target("fsLR", 162), volume_target(MNI6, toy_cifti.locations.grid)
    parcels = place(cases / "toy.dlabel.nii", gifti, volume)
    assert parcels.weights[0].sum(axis=1).tolist() == [25] * 12 + [0] * 19
    assert parcels.weights[1].sum(axis=1).tolist() == [0] * 12 + [4] * 19
    for targets, cause in (
        ((gifti,), "no volume beside it"),
        ((gifti, volume_target(MNI2009)), MNI2009),
        ((volume,), "cortical surface"),
        ((surface_target("fsLR"), volume), "mesh of 162"),
    ):
        with pytest.raises(DataError, match=cause):
            place(cases / "toy.dlabel.nii", *targets)


def test_a_cortical_volume_is_refused_on_cifti(cases, toy_cifti):
    with pytest.raises(DataError, match="--file-format nifti"):
        place(cases / "toy_dseg.nii.gz", toy_cifti)


def test_a_subcortical_volume_serves_cifti(shared):
    target = cifti_target(shared / REAL_91K)
    parcels = place(shared / "atlases/tian/Tian_Subcortex_S2_3T_1mm.nii.gz", target)
    assert parcels.names[0] == "aHIP-rh"
    assert np.array_equal(painted(parcels), painted(place("TianS2", target)))


def test_the_table_is_joined_on_index(tmp_path):
    path = save_volume(tmp_path / "mine_dseg.nii.gz", HALVES)
    target = volume_target(MNI6, SMALL)
    assert place(path, target).names == ["parcel1", "parcel3"]
    (tmp_path / "mine_dseg.tsv").write_text("index\tname\tnetwork\n3\tfront é\tB\n2\tgone\tn/a\n1\tback\tA\n")
    parcels = place(path, target)
    assert (parcels.names, parcels.networks) == (["back", "gone", "front é"], ["A", "", "B"])
    assert coverage(parcels).tolist() == [1, 0, 1]
    assert np.array_equal(parcels.centres_mm[:, 0], [0.5, np.nan, 2.5], equal_nan=True)
    (tmp_path / "mine_dseg.tsv").write_text("index\tshort\tlong\n1\ta\tb\n3\tc\td\n")
    assert "named by index" in place(path, target).notes[-1]
    (tmp_path / "other.txt").write_text("1 back\n")
    with pytest.raises(DataError, match="lacks: 3"):
        find_atlas(f"{path},{tmp_path / 'other.txt'}")


def test_coverage_counts_what_the_field_of_view_cuts_off(tmp_path):
    path = save_volume(tmp_path / "mine.nii", HALVES)
    assert coverage(place(path, volume_target(MNI6, Grid((3, 2, 2), np.eye(4))))).tolist() == [1, 0.5]
    with pytest.raises(DataError, match="overlaps"):
        place(path, volume_target(MNI6, Grid((3, 2, 2), nib.affines.from_matvec(np.eye(3), [50, 0, 0]))))


def test_a_parcel_lost_in_resampling_keeps_its_place(tmp_path):
    path = save_volume(tmp_path / "mine.nii", np.int16([1, 2, 3]).reshape(3, 1, 1))
    assert coverage(place(path, volume_target(MNI6, Grid((2, 1, 1), np.diag([2.0, 1, 1, 1]))))).tolist() == [1, 0, 1]


def test_a_volumes_space_is_taken_from_its_name(tmp_path):
    target = volume_target(MNI6, SMALL)
    assert not [n for n in place(save_volume(tmp_path / f"a_space-{MNI6}.nii", HALVES), target).notes if "space;" in n]
    assert f"taken to be in {MNI6}" in place(save_volume(tmp_path / "b.nii", HALVES), target).notes[0]
    with pytest.raises(DataError, match=f"{MNI2009}.*{MNI6}"):
        place(save_volume(tmp_path / f"tpl-{MNI2009}_atlas-c_dseg.nii", HALVES), target)


@pytest.mark.parametrize(
    ("name", "label", "space"),
    [
        ("toy.dlabel.nii", "toy", None),
        ("my-atlas_dseg.nii.gz", "myatlas", None),
        ("tpl-MNIInfant_cohort-2_atlas-AAL_dseg.nii", "AAL", "MNIInfant+2"),
        ("Schaefer2018_100Parcels_order_FSLMNI152_2mm.nii.gz", "Schaefer2018", MNI6),
        ("Tian_Subcortex_S2_3T_2009cAsym.nii.gz", "Tian", MNI2009),
        ("AAL_space-MNI152NLin6Sym_dseg.nii.gz", "AAL", "MNI152NLin6Sym"),
    ],
)
def test_labels_and_spaces_of_file_names(name, label, space):
    assert (file_label(Path(name)), declared_space(Path(name))) == (label, space)


@pytest.mark.parametrize(
    ("values", "cause"), [(HALVES / 2, "fractions"), (-HALVES, "labels from -3"), (0 * HALVES, "no parcel")]
)
def test_a_volume_that_is_not_labels_is_refused(tmp_path, values, cause):
    with pytest.raises(DataError, match=cause):
        find_atlas(str(save_volume(tmp_path / "mine.nii", values)))


def test_paths_with_a_plus_join_and_the_fingerprint_follows_the_contents(tmp_path):
    first = save_volume(tmp_path / "c++" / "one.nii", HALVES)
    second = save_volume(tmp_path / "a+b" / "two.nii", HALVES[::-1])
    parcels = place(f"{first}+{second}", volume_target(MNI6, SMALL))
    assert (parcels.label, parcels.indices.tolist()) == ("one+two", [1, 3, 4, 6])
    assert len(set(parcels.names)) == 4 and (parcels.weights[0][[0]] != parcels.weights[0][[3]]).nnz == 0
    atlas = pickle.loads(pickle.dumps(find_atlas(str(first))))
    assert atlas.fingerprint == find_atlas(str(shutil.copy(first, tmp_path))).fingerprint
    assert atlas.fingerprint != find_atlas(str(shutil.copy(second, first))).fingerprint
    with pytest.raises(MissingInputError):
        find_atlas(f"Yeo7+{tmp_path / 'absent.nii'}")


def test_probability_maps_are_weights(tmp_path):
    maps = np.random.default_rng(0).random((4, 2, 2, 3)).astype(np.float32)
    maps[..., 1], maps[0, 0, 0, 0] = 0, np.nan
    path = save_volume(tmp_path / "modes_probseg.nii.gz", maps)
    (tmp_path / "modes_probseg.tsv").write_text("index\tname\n0\ta\n1\tb\n2\tc\n")
    parcels = place(path, volume_target(MNI6, SMALL))
    assert parcels.names == ["a", "b", "c"] and coverage(parcels) == pytest.approx([1, 0, 1])
    assert np.array_equal(parcels.weights[0].toarray(), np.nan_to_num(maps).reshape(16, 3, order="F").T)
    with pytest.raises(DataError, match="negative"):
        place(save_volume(tmp_path / "ica.nii", maps - 0.5), volume_target(MNI6, SMALL))


def test_a_dscalar_of_several_maps_is_weights(tmp_path, cases, toy_cifti):
    axis = load_cifti(cases / "toy.dlabel.nii")[2]
    maps = np.random.default_rng(0).random((2, len(axis))).astype(np.float32)
    nib.Cifti2Image(maps, (nib.cifti2.ScalarAxis(["a", "b"]), axis)).to_filename(tmp_path / "modes.dscalar.nii")
    parcels = place(tmp_path / "modes.dscalar.nii", toy_cifti)
    assert parcels.names == ["a", "b"] and np.array_equal(parcels.weights[0].toarray(), maps)


def test_spheres_hold_the_voxels_within_their_radius():
    from nilearn.datasets import fetch_coords_power_2011  # reads a table inside nilearn

    target = volume_target(MNI2009)
    centres = fetch_coords_power_2011().rois[["x", "y", "z"]].to_numpy()
    world = target.locations.grid.to_world(target.locations.parts[0].indices)
    weights = place("Power264", target).weights[0]
    for row in (0, 100, 263):
        assert np.array_equal(weights[[row]].toarray()[0], np.linalg.norm(world - centres[row], axis=1) <= 5)


def test_an_annot_pair_counts_left_then_right_without_the_wall(tmp_path):
    save_annot(tmp_path / "lh.mine.annot", [0, 1, 2, -1], ["unknown", "a", "b"])
    right = save_annot(tmp_path / "rh.mine.annot", [2, 2, 1, 0], ["unknown", "a", "b"])
    parcels = place(right, surface_target("fsnative", 4))
    assert parcels.names == ["L_a", "L_b", "R_a", "R_b"]
    assert painted(parcels).tolist() == [0, 1, 2, 0, 4, 4, 3, 0]
    right.write_bytes(right.read_bytes()[:50])
    with pytest.raises(DataError, match="damaged"):
        find_atlas(str(right))
    right.unlink()
    with pytest.raises(MissingInputError, match="other hemisphere"):
        find_atlas(str(tmp_path / "lh.mine.annot"))


def test_a_full_fsaverage_annot_serves_fsaverage5_but_not_fslr(tmp_path):
    keys = np.random.default_rng(0).integers(0, 2, 163_842)
    for side in ("lh", "rh"):
        path = save_annot(tmp_path / f"{side}.mine.annot", keys, ["first", "second"])
    assert np.array_equal(painted(place(path, surface_target("fsaverage5")))[:10_242], keys[:10_242] + 1)
    with pytest.raises(DataError, match="fsLR"):
        place(path, surface_target("fsLR", 163_842))


def test_label_giftis_that_count_through_both_sides_keep_their_indices_on_cifti(tmp_path, toy_cifti):
    names = {0: "???", 5: "left", 2: "right"}
    left = save_label_gifti(tmp_path / "mine_hemi-L.label.gii", [5] * 162, names, "CortexLeft")
    right = save_label_gifti(tmp_path / "mine_hemi-R.label.gii", [2] * 162, names, "CortexRight")
    parcels = place(left, toy_cifti)
    assert (parcels.indices.tolist(), parcels.names) == ([2, 5], ["right", "left"])
    assert painted(parcels).tolist() == [5] * 150 + [2] * 150 + [0] * 76
    assert coverage(parcels).tolist() == [1, 1]
    shutil.copy(left, right)
    with pytest.raises(DataError, match="CortexLeft"):
        find_atlas(str(left))


def test_a_native_surface_takes_the_subjects_own_annots(tmp_path):
    target = surface_target("fsnative", 3)
    for subject, keys in (("a", [1, 3, 0]), ("b", [3, 2, 1])):
        (tmp_path / subject).mkdir()
        for side in ("lh", "rh"):
            save_annot(tmp_path / subject / f"label/{side}.aparc.annot", keys, ["unknown", "x", "corpuscallosum", "y"])
    first, second = (place("aparc", target, anatomy=Anatomy(freesurfer=tmp_path / subject)) for subject in "ab")
    assert first.names == second.names == ["L_x", "L_y", "R_x", "R_y"] and first.individual
    assert (painted(first).tolist(), painted(second).tolist()) == ([1, 3, 0, 4, 6, 0], [3, 0, 1, 6, 0, 4])
    assert place("annot:aparc", target, anatomy=Anatomy(freesurfer=tmp_path / "a")).names == first.names
    with pytest.raises(MissingInputError, match="Schaefer2018_200Parcels_7Networks_order"):
        place("Schaefer200N7", target, anatomy=Anatomy(freesurfer=tmp_path / "a"))
    with pytest.raises(DataError, match="FreeSurfer folder"):
        place("aparc", target)


def test_subcortex_outside_its_template_is_the_subjects_own(tmp_path):
    aseg = save_volume(tmp_path / "aseg.nii.gz", np.where(HALVES == 1, np.int16(49), np.int16(1035)))
    target = volume_target(MNI2009, SMALL)
    parcels = place("Subcortex19", target, anatomy=Anatomy(segmentations={"aparc+aseg": aseg}))
    assert dict(zip(parcels.names, parcels.weights[0].sum(axis=1), strict=True))["THALAMUS_RIGHT"] == 8
    assert parcels.weights[0].nnz == 8 and parcels.individual and "subject's own" in parcels.notes[0]
    with pytest.raises(DataError, match=MNI2009):
        place("Subcortex19", target)

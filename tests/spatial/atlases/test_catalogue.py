"""The catalogue and the bundle, against the authors' own files and the lists of pins."""

import csv
import hashlib
import importlib.util
import shutil
import subprocess
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.images.geometry import Grid
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.catalogue import bundle_dir, catalogue_names, named_part
from bidsapp.spatial.atlases.parcels import check_atlas
from bidsapp.spatial.templates import template_surface
from tests.spatial.atlas_helpers import (
    MNI6,
    MNI2009,
    REAL_91K,
    cifti_target,
    dlabel_on_meshes,
    load_cifti,
    painted,
    place,
    save_volume,
    surface_target,
    volume_target,
)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BOLDWASH_ATLAS_CACHE", str(tmp_path / "empty"))
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)


@pytest.fixture(scope="module")
def cache(shared, tmp_path_factory):
    """A cache that holds each download of which there is a copy, found by its pinned hash."""
    folder = tmp_path_factory.mktemp("cache")
    files = (path for path in (shared / "atlases").rglob("*") if path.is_file())
    copies = {hashlib.sha256(path.read_bytes()).hexdigest(): path for path in files}
    for _, download in all_downloads(folder):
        if download.sha256 in copies:
            download.path.parent.mkdir(exist_ok=True)
            shutil.copyfile(copies[download.sha256], download.path)
    return folder


def all_downloads(cache=None):
    parts = [named_part(name, cache) for name in catalogue_names()]
    return [(source, download) for part in parts for source in part.sources for download in source.downloads]


def target_in(space):
    return volume_target(space) if space.startswith("MNI") else surface_target(space)


def own_grid(path, space):
    image = nib.load(path)
    return np.asarray(image.dataobj).ravel("F"), volume_target.__wrapped__(space, Grid(image.shape, image.affine))


def test_every_atlas_of_the_five_pipelines_has_a_name():
    wanted = [f"Schaefer{n}N{k}" for n in range(100, 1001, 100) for k in (7, 17)]
    wanted += [f"Schaefer{n}N{k}v2018" for n in (100, 200, 400, 600, 800, 1000) for k in (7, 17)]
    wanted += ["Gordon333", "HCPMMP360", "Power264", "Power77", "Yeo7", "Yeo17", "Yeo118", "Markov186", "Subcortex19"]
    wanted += ["TianS1", "TianS4", "SUIT34", "Buckner7", "HarvardOxford48", "HarvardOxford21", "DiFuMo1024"]
    assert set(wanted) <= set(catalogue_names())
    assert sum(name.startswith("Micapipe") for name in catalogue_names()) == 18
    for part in map(named_part, catalogue_names()):
        assert part.label.isalnum() and part.license and all(" doi:10." in text for text in part.references)


@pytest.mark.parametrize("name", catalogue_names())
def test_every_bundled_source_gives_its_parcels(name):
    part = named_part(name)
    for source in part.sources:
        if source.kind not in ("bundle", "spheres"):
            continue
        if source.space == "fsLR" and source.volume:  # compared with the authors' file on the real run, below
            continue
        parcels = place(name, target_in(source.space))
        second_wall = source.medial_wall and source.space != "fsLR"
        assert len(set(parcels.names)) == len(parcels.indices) == part.n_parcels + second_wall
        filled = parcels.weights[0].sum(axis=1) > 0
        assert (~filled).sum() <= (2 if "1000" in name else 0)
        for side, sign in (("_LH_", -1), ("_RH_", 1), ("L_", -1), ("R_", 1), ("_LEFT", -1), ("-rh", 1)):
            named = [
                side in n if side.endswith("H_") else n.startswith(side) or n.endswith(side) for n in parcels.names
            ]
            assert (sign * parcels.centres_mm[filled & named, 0] > -1).all()


def test_hcps_atlases_carry_the_acknowledgment_of_its_own_notice():
    notice = (bundle_dir() / "licenses" / "HCP_S1200_release_notes.txt").read_text("utf-8")
    acknowledgment = notice.partition("following acknowledgment: ")[2].splitlines()[0]
    assert "1U54MH091657" in acknowledgment
    for name in ("HCPMMP360", "Yeo7", "Yeo17"):
        assert acknowledgment in find_atlas(name, None).license


def test_every_bundled_file_has_an_origin():
    text = (bundle_dir() / "catalogue.json").read_text()
    for path in (*bundle_dir().glob("labels/*"), *bundle_dir().glob("names/*")):
        assert f'"{path.relative_to(bundle_dir())}": "' in text


def test_schaefer_on_fslr_is_the_authors(shared, cache):
    files = sorted((shared / "atlases/schaefer/fsLR").glob("*/*.dlabel.nii"))
    assert len(files) == 21
    for path in files:
        _, size, networks, _ = path.name.split("_")
        name = f"Schaefer{size[:-7]}N{networks[:-8]}{'v2018' if path.parent.name == '2018' else ''}"
        labels, names = dlabel_on_meshes(path)
        parcels = place(name, surface_target("fsLR"), cache=cache)
        assert np.array_equal(painted(parcels), labels), name
        assert parcels.names == [names[key] for key in parcels.indices], name
        # Volumes take their names from the bundled table, so it must agree even where the dlabel is a download.
        with (bundle_dir() / f"names/{name}.tsv").open() as file:
            assert [row["name"] for row in csv.DictReader(file, delimiter="\t")] == parcels.names, name


def test_schaefer_on_fsaverage5_is_the_authors(shared):
    pattern = "atlases/schaefer/fsaverage5/{}h.Schaefer2018_400Parcels_17Networks_order.annot"
    (left, _, left_names), (right, _, right_names) = (
        nib.freesurfer.read_annot(shared / pattern.format(h)) for h in "lr"
    )
    parcels = place("schaefer400n17", surface_target("fsaverage5"))
    assert np.array_equal(painted(parcels), np.r_[left, np.where(right > 0, right + 200, 0)])
    assert parcels.names == [name.decode() for name in left_names[1:] + right_names[1:]]
    assert len(set(parcels.networks)) == 17


@pytest.mark.parametrize(
    ("name", "space", "pattern"),
    [
        ("Schaefer400N17", MNI6, "schaefer/MNI152NLin6Asym/*400Parcels*.gz"),
        ("Schaefer100N7", MNI6, "schaefer/MNI152NLin6Asym/*100Parcels*.gz"),
        ("Schaefer200N7", MNI2009, "schaefer/MNI152NLin2009cAsym/*.gz"),
        ("TianS2", MNI6, "tian/*_1mm.nii.gz"),
        ("TianS2Authors", MNI2009, "tian/*_2009cAsym.nii.gz"),
        ("Buckner7", MNI6, "cerebellum/*.nii"),
    ],
)
def test_volumes_are_the_authors(shared, cache, name, space, pattern):
    (path,) = (shared / "atlases").glob(pattern)
    labels, target = own_grid(path, space)
    assert np.array_equal(painted(place(name, target, cache=cache)), np.rint(labels))


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("HCPMMP360", "hcp/Q1-Q6*"),
        ("Gordon333", "gordon/*.dlabel.nii"),
        ("Yeo118", "dcan/Yeo*"),
        ("Power77", "dcan/Power*"),
        ("Markov186", "dcan/Markov*"),
    ],
)
def test_cortical_atlases_are_the_authors(shared, cache, name, pattern):
    labels, names = dlabel_on_meshes(next((shared / "atlases").glob(pattern)))
    parcels = place(name, surface_target("fsLR"), cache=cache)
    assert np.array_equal(painted(parcels), labels)
    assert parcels.names == [names[key] or f"parcel{key}" for key in range(1, named_part(name).n_parcels + 1)]


@pytest.mark.parametrize(("name", "row"), [("Yeo7", 0), ("Yeo17", 1)])
def test_yeo_has_the_networks_of_hcps_file(shared, tool, tmp_path, name, row):
    converted = tmp_path / "rsn.dlabel.nii"
    original = shared / "atlases/hcp/RSN-networks.32k_fs_LR.dlabel.nii"
    subprocess.run(
        [tool("wb_command"), "-file-convert", "-cifti-version-convert", original, "2", converted], check=True
    )
    values, rows, _ = load_cifti(converted)
    theirs = np.array([rows.label[row][key][0] for key in values[row].astype(int)])
    parcels = place(name, surface_target("fsLR"))
    ours = painted(parcels)
    assert (theirs[ours > 0] == np.array(parcels.names)[ours[ours > 0] - 1]).all()
    cortex = dlabel_on_meshes(next((shared / "atlases/hcp").glob("Q1-Q6*")))[0] > 0
    assert np.array_equal(ours > 0, np.char.startswith(theirs, name[3:]) & cortex)


def test_the_bundled_tian_in_2009c_says_that_it_is_not_the_authors(shared):
    labels, target = own_grid(shared / "atlases/tian/Tian_Subcortex_S2_3T_2009cAsym.nii.gz", MNI2009)
    parcels = place("TianS2", target)
    assert "TianS2Authors" in parcels.notes[0]
    assert (painted(parcels) == labels)[labels > 0].mean() == pytest.approx(0.88, abs=0.005)


def test_subcortex_is_the_authors_in_cifti_and_in_the_volume(shared):
    target = cifti_target(shared / REAL_91K)
    ours, theirs = place("Subcortex19", target), place(next((shared / "atlases/dcan").glob("subcortical*")), target)
    order = [theirs.names.index(name) for name in ours.names]
    assert (ours.weights[0] != theirs.weights[0][order]).nnz == 0
    in_volume = place("Subcortex19", volume_target(MNI6))
    assert np.array_equal(in_volume.full_weight, ours.full_weight)
    assert np.allclose(in_volume.centres_mm, ours.centres_mm)
    tian = place("TianS2", target)
    assert np.array_equal(
        painted(tian), painted(place(shared / "atlases/tian/Tian_Subcortex_S2_3T_32k.dscalar.nii", target))
    )
    assert np.array_equal(tian.weights[0].sum(axis=1), tian.full_weight)


def test_micapipe_downloads_keep_the_medial_wall(shared, cache):
    parcels = place("MicapipeAparc", surface_target("fsLR"), cache=cache)
    assert np.array_equal(painted(parcels), np.loadtxt(shared / "atlases/micapipe/aparc_conte69.csv") + 1)
    assert [parcels.names[n] for n in (0, 1, 35, 36)] == [
        "medial_wall",
        "ctx-lh-bankssts",
        "ctx-lh-insula",
        "ctx-rh-bankssts",
    ]
    for name, theirs in (
        ("Aparc", "aparc"),
        ("AparcA2009s", "aparc-a2009s"),
        ("Economo", "economo"),
        ("Glasser360", "glasser-360"),
        ("Vosdewael100", "vosdewael-100"),
    ):
        (left, _, names), (right, _, _) = (
            nib.freesurfer.read_annot(shared / f"atlases/micapipe/{side}h.{theirs}_mics.annot") for side in "lr"
        )
        parcels = place(f"Micapipe{name}", surface_target("fsaverage5"), cache=cache)
        assert np.array_equal(painted(parcels), np.r_[left.clip(0), right.clip(0) + len(names)] + 1), name
        assert (parcels.names[0], parcels.names[len(names)]) == ("L_medial_wall", "R_medial_wall")
    assert len(place("Destrieux148", surface_target("fsaverage5"), cache=cache).names) == 148


def pins(shared):
    with (shared / "atlases/PINS.tsv").open() as file:
        return {row["url"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_bundled_micapipe_labels_have_the_hashes_of_its_own_files(shared):
    hashes = {row["atlas"]: row["sha256"] for row in pins(shared).values() if row["space"] == "fsLR32k"}
    for name in (f"micapipe-{family}-{size}" for family in ("schaefer", "vosdewael") for size in (100, 200, 300, 400)):
        text = "".join(f"{key}\n" for key in painted(place(name, surface_target("fsLR"))) - 1)
        assert hashlib.sha256(text.encode()).hexdigest() == hashes[name], name


def test_micapipes_columns_come_in_its_order(tmp_path):
    """The cerebellum is a stand-in of 34 slabs, as there is no copy of SUIT to test with."""
    image, table = named_part("SUIT34", tmp_path).sources[0].downloads
    save_volume(
        image.path, np.repeat(np.arange(1, 35, dtype=np.int16), 2)[:, None, None] * np.ones((1, 4, 4), np.int16)
    )
    table.path.parent.mkdir()
    table.path.write_text("index\tname\tcolor\n" + "".join(f"{n}\tlobule{n}\t#000000\n" for n in range(1, 35)))
    for space, count in (("fsLR", 149), ("fsaverage5", 150)):
        parcels = place(
            "Subcortex14+SUIT34+MicapipeSchaefer100", surface_target(space), volume_target(MNI6), cache=tmp_path
        )
        assert parcels.indices.tolist() == list(range(1, count + 1))
        assert [parcels.names[n] for n in (0, 6, 7, 14)] == [
            "THALAMUS_LEFT",
            "ACCUMBENS_LEFT",
            "THALAMUS_RIGHT",
            "lobule1",
        ]
        assert parcels.names[48].endswith("medial_wall") and parcels.names[49] == "7Networks_LH_Vis_1"
        on_surface, in_volume = (weights.sum(axis=1) > 0 for weights in parcels.weights)
        assert in_volume.tolist() == (~on_surface).tolist() == [n < 48 for n in range(count)]


def test_downloads_are_as_pinned(shared):
    rows = pins(shared)
    pinned = [(source, download) for source, download in all_downloads() if download.sha256]
    assert len(pinned) > 100
    for source, download in pinned:
        row = rows[download.url]
        assert (download.n_bytes, download.sha256) == (int(row["bytes"]), row["sha256"])
        assert row["space"].removesuffix("32k") == (source.space if download.path in source.paths else "names")
        if source.kind == "annot":
            assert [path.name[:3] for path in source.paths] == ["lh.", "rh."]


def test_the_other_downloads_are_in_templateflows_list_of_files():
    package = Path(importlib.util.find_spec("templateflow").origin).parent
    with zipfile.ZipFile(package / "conf/templateflow-skel.zip") as skeleton:
        listed = set(skeleton.namelist())
    unpinned = [(source, download) for source, download in all_downloads() if not download.sha256]
    of_xcpd = [pair for pair in unpinned if "/xcp_d/f3f42669a0054299cfb593fa3fdb6514245cb07a/" in pair[1].url]
    assert len(unpinned) > 30 and len(of_xcpd) == 2
    for source, download in (pair for pair in unpinned if pair not in of_xcpd):
        assert download.url.split("/", 3)[3] in listed
        assert source.paths[0].name.startswith(f"tpl-{source.space}_")


def test_templateflows_seven_network_volume_is_renumbered_for_seventeen(tmp_path, shared):
    """Here the bundled volume of the other template stands in for the download, to try the renumbering alone."""
    target = volume_target(MNI6)
    grid = target.locations.grid
    (download,) = next(s for s in named_part("Schaefer400N17", tmp_path).sources if s.space == MNI2009).downloads
    download.path.parent.mkdir(parents=True)
    seven = painted(place("Schaefer400N7", target)).reshape(grid.shape, order="F")
    save_volume(download.path, seven.astype(np.int16), grid.affine)
    labels, target = own_grid(next((shared / "atlases/schaefer" / MNI6).glob("*400Parcels*.gz")), MNI2009)
    assert np.array_equal(painted(place("Schaefer400N17", target, cache=tmp_path)), labels)


def test_a_missing_download_names_the_command_that_fetches_it(tmp_path):
    for name in ("Gordon333", "DiFuMo64", "Schaefer200N7+HarvardOxford21"):
        with pytest.raises(MissingInputError, match=f"--fetch-atlases {name.split('+')[-1]}"):
            find_atlas(name)
    atlas = find_atlas("Schaefer400N7")
    check_atlas(atlas, [("nifti", {"space": MNI6})])
    with pytest.raises(MissingInputError, match="--fetch-atlases Schaefer400N7"):
        check_atlas(atlas, [("nifti", {"space": MNI2009})])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "spaces"),
    [
        ("Schaefer700N7", [("nifti", MNI2009)]),
        ("Schaefer200N7", [("nifti", "T1w")]),
        ("Schaefer200N7", [("nifti", "MNI152NLin6Sym")]),
        ("Schaefer200N7", [("gifti", "onavg"), ("nifti", MNI6)]),
        ("Schaefer200N7", [("gifti", "fsaverage6"), ("nifti", MNI6)]),
        ("Yeo7", [("nifti", MNI6)]),
        ("Power264", [("cifti", "fsLR")]),
        ("Schaefer200N7+TianS1", [("gifti", "fsaverage5")]),
    ],
)
def test_an_atlas_is_not_used_in_a_space_that_it_lacks(name, spaces):
    with pytest.raises(DataError, match=name.split("+")[-1]):
        check_atlas(find_atlas(name), [(image_format, {"space": space}) for image_format, space in spaces])


def test_only_parcels_in_voxels_need_the_volume_beside_a_gifti():
    spaces = [("gifti", {"space": "fsaverage5"}), ("nifti", {"space": MNI6})]
    assert [check_atlas(find_atlas(spec), spaces) for spec in ("Yeo7", "Yeo7+TianS1")] == [False, True]


def test_names_take_any_letter_case_and_a_slip_gets_a_suggestion():
    assert find_atlas("SCHAEFER200n7+subcortex19").label == "Schaefer200N7+Subcortex19"
    assert find_atlas("hcp-mmp").label == "HCPMMP360"
    with pytest.raises(UsageError, match="Did you mean 'Subcortex19'"):
        find_atlas("Subcortx19")
    for spec in ("", "Yeo7+", "Yeo7+yeo7"):
        with pytest.raises(UsageError):
            find_atlas(spec)


def test_template_surfaces(shared):
    for structure, side in (("CORTEX_LEFT", "L"), ("CORTEX_RIGHT", "R")):
        path = shared / f"real/surfaces/S1200.{side}.midthickness_MSMAll.32k_fs_LR.surf.gii"
        points, triangles = nib.load(path).agg_data(("pointset", "triangle"))
        ours = template_surface(structure, 32_492)
        assert np.array_equal(ours[1], triangles)
        assert np.linalg.norm(ours[0] - points, axis=1).mean() < 1
        assert template_surface(structure, 10_242, "inflated")[0].shape == (10_242, 3)
    assert template_surface("CORTEX_LEFT", 162) is None

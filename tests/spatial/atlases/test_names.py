"""Every atlas of the catalogue that can be had without a network: do its parcels lie where their names say?"""

import functools
import hashlib
import re
from dataclasses import replace

import numpy as np
import pytest

from bidsapp.errors import DataError
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.inputs.text.tables import read_table
from bidsapp.spatial.atlases.atlas import Atlas, find_atlas
from bidsapp.spatial.atlases.catalogue import bundle_dir, catalogue_names, named_part
from bidsapp.spatial.atlases.parcellation import HEMISPHERES, network_of
from bidsapp.spatial.atlases.readers import read_source
from bidsapp.spatial.atlases.revisions import is_withdrawn
from bidsapp.spatial.templates import template_vertices
from tests.spatial.atlas_helpers import (
    MNI6,
    REAL_91K,
    cifti_target,
    painted,
    place,
    save_annot,
    surface_target,
)

FSLR = surface_target("fsLR")
SEVEN = ["Vis", "SomMot", "DorsAttn", "SalVentAttn", "Limbic", "Cont", "Default"]
#: The places in ``SEVEN`` of the networks that go by other names.
OTHERS = {"Visual": 0, "SMhand": 1, "SMmouth": 1, "Auditory": 1, "CinguloOperc": 3, "FrontoParietal": 5}
OTHERS |= {"DorsalAttn": 2, "Dorsal_attention": 2, "somatosensory": 1, "Cingulo-opercular": 3, "Fronto-parietal": 5}
SIDE = re.compile(r"(?<![a-z0-9])(?:(l|lh|left)|(r|rh|right))(?![a-z0-9])", re.IGNORECASE)


def save_list(path, labels):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{label}\n" for label in labels.tolist()))
    return path


def save_lut(path, left, right):
    """As micapipe's tables are: counted from 1000 and 2000, each time from the medial wall."""
    sides = ((1000, left), (2000, right))
    rows = [f"{start + n},{name}\n" for start, names in sides for n, name in enumerate(["medial_wall", *names])]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mics,label\n" + "".join(rows))
    return path


def gordon_table(shared):
    """XCP-D's table, from the names in DCAN's file."""
    newer = {"CinguloParietal": "MedialParietal", "RetrosplenialTemporal": "ParietoOccip"}
    names = read_cifti_maps(shared / "atlases/dcan/Gordon.subcortical.32k_fs_LR.dlabel.nii").label_tables[0]
    text, seen = "index\tname\tcifti_label\tnetwork_label\n", []
    for index in range(1, 334):
        _, side, network = names[index].split("_")
        seen.append(newer.get(network, network))
        text += f"{index}\t{side}_{seen[-1]}_{seen.count(seen[-1])}\tParcel_{index}\t{seen[-1]}\n"
    return text.encode()


@pytest.fixture(scope="module")
def cache(shared, tmp_path_factory):
    """Each download of which there is a copy, and stand-ins for three of micapipe's lists."""
    folder = tmp_path_factory.mktemp("cache")
    contents = [gordon_table(shared), *(path.read_bytes() for path in (shared / "atlases").rglob("*.*"))]
    copies = {hashlib.sha256(content).hexdigest(): content for content in contents}
    for name in catalogue_names():
        for download in (each for source in named_part(name, folder).sources for each in source.downloads):
            if download.sha256 in copies:
                download.path.parent.mkdir(exist_ok=True)
                download.path.write_bytes(copies[download.sha256])
    for size in (700, 900):
        path = next(shared.glob(f"atlases/schaefer/fsLR/current/*_{size}Parcels_17*"))
        labels = read_cifti_maps(path).values[0].astype(int)
        save_list(named_part(f"MicapipeSchaefer{size}", folder).sources[0].paths[0], labels)
    (download,) = named_part("MicapipeSchaefer1000", folder).sources[0].downloads
    save_list(download.path, painted(place("Schaefer1000N7v2018", FSLR, cache=folder)))
    assert hashlib.sha256(download.path.read_bytes()).hexdigest() == download.sha256
    return folder


@functools.cache
def parcels_of(source):
    """Names, networks, centres, and on a surface the label of each vertex."""
    content = read_source(replace(source, surface=False, volume=False))
    keys = None
    if content.surfaces:
        keys = np.concatenate([content.surfaces[side] for side in HEMISPHERES])
        rows, xyz = keys, np.concatenate([template_vertices(source.space, s, len(keys) // 2) for s in HEMISPHERES])
    else:
        where = np.nonzero(content.volume)
        rows, xyz = content.volume[where], content.grid.to_world(np.column_stack(where))
    *sums, counts = (np.bincount(rows, values, len(content.labels) + 1)[1:] for values in (*xyz.T, None))
    labels = list(content.labels.values())
    centres_mm = np.column_stack(sums) / np.where(counts, counts, np.nan)[:, None]
    return [label.name for label in labels], list(map(network_of, labels)), centres_mm, keys


def at_hand(name, cache):
    sources = named_part(name, cache).sources
    return [
        each for each in sources if each.kind not in ("native", "aseg", "structures", "spheres") and not each.missing
    ]


def share_in_yeo(keys, wanted, yeo, space):
    """Of the vertices whose parcel names a network (from 0; else -1), the share that Yeo's map puts in it."""
    theirs = parcels_of(next(each for each in named_part(yeo).sources if each.space == space))[3] - 1
    ours = np.array([-1, *wanted])[keys]
    return (ours == theirs)[(ours >= 0) & (theirs >= 0)].mean()


def test_sides_are_those_of_the_coordinates(cache):
    checked = set()
    for name in catalogue_names():
        for source in at_hand(name, cache):
            names, _, centres_mm, _ = parcels_of(source)
            signs = np.array([0 if not (found := SIDE.search(each)) else -1 if found[1] else 1 for each in names])
            assert not np.array(names)[signs * centres_mm[:, 0] < -1].tolist(), (name, source.space)
            if signs.astype(bool).mean() > 0.9:
                checked.add(name)
    assert len(checked) >= 66


def test_networks_are_those_of_yeos_map(cache):
    shares = {}
    for name in catalogue_names():
        for source in (each for each in at_hand(name, cache) if each.surface):
            names, networks, _, keys = parcels_of(source)
            if name == "Yeo118":
                wanted = [int(network.removeprefix("network") or 0) - 1 for network in networks]
                shares[name, source.space] = share_in_yeo(keys, wanted, "Yeo17", source.space)
            elif re.search("Schaefer|Gordon|Power", name):
                places = OTHERS | {network: n for n, network in enumerate(SEVEN)}
                texts = names if name == "Power77" else networks
                wanted = [next((n for word, n in places.items() if word in text), -1) for text in texts]
                shares[name, source.space] = share_in_yeo(keys, wanted, "Yeo7", source.space)
    assert len(shares) > 60
    assert not {key: share for key, share in shares.items() if share < 0.7}


def test_a_name_means_one_place_in_every_space_and_atlas(cache):
    """Atlases that come from different packages vouch for each other here, and surfaces for volumes."""
    places = {}
    for name in catalogue_names():
        family = re.sub("Micapipe|Dcan|Authors|N7$", "", name)
        family = {"Aparc": "Desikan68", "Glasser360": "HCPMMP360", "AparcA2009s": "Destrieux148"}.get(family, family)
        for source in at_hand(name, cache):
            names, _, centres_mm, _ = parcels_of(source)
            for text, centre in zip(names, centres_mm, strict=True):
                plain = re.sub(r"^ctx-(.)h-", r"\1_", text).removesuffix("_ROI").lower()
                if "wall" not in plain and not np.isnan(centre[0]):
                    places.setdefault(family, {}).setdefault(plain, []).append(centre)
    del places["Vosdewael100"]  # numbers, which micapipe's annotations count from 2 on each side
    for family, parcels in places.items():
        apart_mm = [np.linalg.norm(np.ptp(found, axis=0)) for found in parcels.values()]
        # The farthest is micapipe's right p24, which has stray vertices.
        assert np.percentile(apart_mm, 99) < 12 and max(apart_mm) < 30, family


@pytest.mark.parametrize("name", ["Gordon333", "MicapipeVosdewael100"])
def test_parcels_that_are_named_otherwise_in_each_space_come_in_one_order(cache, name):
    found = [parcels_of(source) for source in at_hand(name, cache)]
    first, second = (centres_mm[["wall" not in each for each in names]] for names, _, centres_mm, _ in found)
    assert np.linalg.norm(first - second, axis=1).max() < 15


@pytest.mark.parametrize("name", ["TianS1", "TianS2", "TianS3", "TianS4"])
def test_tians_parcels_lie_nearest_to_the_structure_that_they_name(name):
    names, _, centres_mm, _ = parcels_of(next(each for each in named_part(name).sources if each.space == MNI6))
    structures = read_source(named_part("Subcortex14").sources[-1])
    where = np.argwhere(structures.volume)
    xyz = structures.grid.to_world(where)
    for text, centre in zip(names, centres_mm, strict=True):
        nearest = structures.volume[tuple(where[np.linalg.norm(xyz - centre, axis=1).argmin()])]
        # Tian's accumbens reaches far into FreeSurfer's caudate.
        allowed = text.lower().replace("gp", "pallidum").replace("accumbens", "accumbens or caudate")
        assert structures.labels[nearest].name.lower().split("_")[0] in allowed, text


def test_tian_s1_has_the_authors_names(shared):
    target = cifti_target(shared / REAL_91K)
    ours, theirs = place("TianS1", target), place(next(shared.glob("atlases/tian/Gordon333*")), target)
    assert (ours.weights[0] != theirs.weights[0][:16]).nnz == 0
    spelled = {"HIP": "hippocampus", "AMY": "amygdala", "pTHA": "thalamus_posterior", "aTHA": "thalamus_anterior"}
    spelled |= {"NAc": "accumbens", "GP": "pallidum", "PUT": "putamen", "CAU": "caudate"}
    assert ours.names == [f"{spelled[name[:-3]]}_{name[-2].upper()}" for name in theirs.names[:16]]


def test_gordon_has_its_networks_on_the_surface_too(shared, cache):
    surface, volume = map(parcels_of, at_hand("Gordon333", cache))
    assert surface[1] == volume[1] and surface[1][:3] == ["Default", "SMhand", "SMmouth"]
    dcans = place(shared / "atlases/dcan/Gordon.subcortical.32k_fs_LR.dlabel.nii", cifti_target(shared / REAL_91K))
    assert np.mean(np.array(dcans.networks[:333]) == surface[1]) > 0.95  # two small networks were renamed since


def test_micapipes_schaefer_600_and_800_are_in_the_order_of_its_tables(shared):
    """The 2018 borders with today's 7-network numbers give its files to the byte."""
    for size in (600, 800):
        files = (next(shared.glob(f"atlases/schaefer/fsLR/{age}/*_{size}Parcels_17*")) for age in ("2018", "current"))
        old, new = (read_cifti_maps(path).values[0].astype(int) for path in files)
        renumber = np.zeros(size + 1, int)
        renumber[old[new > 0]] = read_table(bundle_dir() / f"names/Schaefer{size}N17.tsv").numbers("seven")[
            new[new > 0] - 1
        ]
        renumber[0] = 0
        text = "".join(f"{label}\n" for label in renumber[old].tolist())
        pinned = named_part(f"MicapipeSchaefer{size}").sources[0].downloads[0]
        assert hashlib.sha256(text.encode()).hexdigest() == pinned.sha256


def test_micapipes_schaefer_1000_keeps_the_place_of_a_parcel_without_vertices(cache):
    parcels, authors = place("MicapipeSchaefer1000", FSLR, cache=cache), place("Schaefer1000N7", FSLR)
    assert parcels.names == ["medial_wall", *authors.names]
    assert np.array_equal((painted(parcels) - 1)[painted(authors) > 0], painted(authors)[painted(authors) > 0])
    assert parcels.notes[0].endswith(f"are n/a: {authors.names[532]}.")


def halves(left, right):
    return np.r_[np.resize(left, 32_492), np.resize(right, 32_492)]


@pytest.mark.parametrize(
    ("name", "labels", "sides", "names"),
    [
        ("Glasser360", ([0, 1, 2], [3, 4]), (["V1", "MST"], ["V1", "MST"]), ["L_V1", "L_MST", "R_V1", "R_MST"]),
        ("Economo", ([2, 3], [0, 5, 6]), (["a", "b"], ["c", "d"]), ["a", "b", "c", "d"]),
        ("Schaefer500", ([0, 1, 2], [4]), (["a", "b"], ["c", "d"]), ["a", "b", "c", "d"]),
        (
            "AparcA2009s",
            ([0, 1001, 1002], [2001, 2002]),
            (["lh_Medial_wall", "lh_a"], ["rh_Medial_wall", "rh_a"]),
            ["lh_Medial_wall", "lh_a", "rh_Medial_wall", "rh_a"],
        ),
    ],
)
def test_micapipes_ways_of_numbering_a_list(tmp_path, name, labels, sides, names):
    source = named_part(f"Micapipe{name}", tmp_path).sources[0]
    save_list(source.paths[0], halves(*labels))
    save_lut(source.table, *sides)
    assert place(f"Micapipe{name}", FSLR, cache=tmp_path).names == ["medial_wall", *names]


def test_a_table_in_whose_order_parcels_change_sides_is_refused(tmp_path):
    files = save_list(tmp_path / "mine.csv", halves([1, 2, 3], [4])), save_lut(tmp_path / "lut.csv", "ab", "cd")
    with pytest.raises(DataError, match="other hemisphere: 3"):
        find_atlas(",".join(map(str, files)))


def test_one_table_names_both_files_of_a_pair_that_each_count_from_1(tmp_path):
    for side in "lr":
        path = save_annot(tmp_path / f"{side}h.mine.annot", [0, 1, 2], ["unknown", "x", "y"])
    (tmp_path / "names.csv").write_text("index,name,network,size\n1,a,A,1\n2,b,B,1\n3,c,A,1\n4,d,B,1\n")
    parcels = place(f"{path},{tmp_path / 'names.csv'}", surface_target("fsnative", 3))
    assert (parcels.names, parcels.networks) == (list("abcd"), list("ABAB"))
    assert painted(parcels).tolist() == [0, 1, 2, 0, 3, 4] and parcels.notes[0].endswith("not used: size.")


def test_only_corrected_atlases_have_a_new_fingerprint():
    """The digest is that of release 0.1.0's fingerprints of all the others."""
    atlases = [Atlas((named_part(name),)) for name in catalogue_names()]
    assert not any(is_withdrawn(atlas.label, atlas.fingerprint) for atlas in atlases)
    atlases = [atlas for atlas in atlases if atlas.label not in ("MIDB", "MyersLabonte", "Tian", "HCP")]  # added since
    kept = [atlas.fingerprint for atlas in atlases if not is_withdrawn(atlas.label, atlas.fingerprint[:16])]
    assert (len(atlases) - len(kept), hashlib.sha256(" ".join(kept).encode()).hexdigest()[:16]) == (
        6,
        "f2ca2ba4bc905b07",
    )

"""Atlases by name from BIDS atlas datasets, laid out as XCP-D's and AtlasPack's are and were."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.errors import BoldwashError, DataError, UsageError
from bidsapp.inputs.run import Bold, Run
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.datasets import held_part, holdings_in
from bidsapp.spatial.atlases.parcellation import HEMISPHERES
from bidsapp.spatial.atlases.readers import read_source
from bidsapp.spatial.atlases.spaces import choose
from tests.subject import CASES
from tests.written import only, table

MNI6, MNI2009 = "MNI152NLin6Asym", "MNI152NLin2009cAsym"
VOLUME = Bold("nifti", (), {"space": MNI6, "res": "2"})
CIFTI = Bold("cifti", (), {"space": "fsLR", "den": "91k"})
DLABEL = nib.load(CASES / "toy.dlabel.nii")
KEYS = DLABEL.get_fdata()[0].astype(int)
IN_FILE = {key: name for key, (name, _) in DLABEL.header.get_axis(0).label[0].items() if key}


def lay_out(root, *names):
    """Each table names its parcels after itself."""
    for path in (root / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".tsv":
            keys = IN_FILE if "Cifti" in path.name else range(1, 9)
            path.write_text("index\tlabel\n" + "".join(f"{n}\t{path.stem}{n}\n" for n in keys))
        else:
            path.write_bytes((CASES / ("toy.dlabel.nii" if ".dlabel" in path.name else "toy_dseg.nii.gz")).read_bytes())
    return root


def atlas_for(root, name, bold):
    run = Run({"sub": "01"}, root, bold, 1.0, 10)
    return find_atlas(name, None, partial(held_part, holdings_in({"lab": root}))).for_run(run)


def source_for(root, name, bold):
    return choose(atlas_for(root, name, bold).parts[0], [(bold.format, bold.space)], None).source


@pytest.mark.parametrize(
    ("bold", "image", "names", "others"),
    [
        (
            VOLUME,
            f"tpl-{MNI6}/tpl-{MNI6}_atlas-Lab_res-02_desc-x_dseg.nii.gz",
            "atlas-Lab_desc-x_dseg.tsv",
            [f"tpl-{MNI6}/tpl-{MNI6}_atlas-Lab_res-01_desc-x_dseg.{end}" for end in ("nii.gz", "tsv")]
            + ["atlas-Lab_dseg.tsv", "atlas-Lab2_dseg.tsv", f"tpl-{MNI2009}/tpl-{MNI2009}_atlas-Lab_dseg.nii.gz"],
        ),
        (
            VOLUME,
            f"atlas-Lab/atlas-Lab_space-{MNI6}_res-01_dseg.nii.gz",
            "atlas-Lab/atlas-Lab_dseg.tsv",
            [f"atlas-Lab/atlas-Lab_space-{MNI6}_res-03_dseg.nii.gz", "atlas-Lab/atlas-Lab_space-fsLR_dseg.dlabel.nii"],
        ),
        (
            CIFTI,
            "tpl-fsLR_atlas-Cifti_den-32k_dseg.dlabel.nii",
            "atlas-Cifti_dseg.tsv",
            [f"tpl-{MNI6}_atlas-Cifti_res-01_dseg.nii.gz", "tpl-fsLR_atlas-Cifti_den-164k_dseg.dlabel.nii"],
        ),
        (CIFTI, f"AtlasPack/tpl-{MNI6}/tpl-{MNI6}_atlas-Gordon_dseg.nii.gz", "AtlasPack/atlas-Gordon_dseg.tsv", []),
        (
            replace(VOLUME, space={"space": "MNIInfant", "cohort": "2"}),
            "tpl-MNIInfant/cohort-2/anat/tpl-MNIInfant_cohort-2_atlas-Lab_dseg.nii.gz",
            "tpl-MNIInfant/tpl-MNIInfant_atlas-Lab_dseg.tsv",
            ["tpl-MNIInfant/cohort-1/tpl-MNIInfant_cohort-1_atlas-Lab_dseg.nii.gz", "dseg.tsv"],
        ),
    ],
)
def test_the_file_of_the_runs_space_is_taken_with_its_table(tmp_path, bold, image, names, others):
    name = image.rpartition("atlas-")[2].partition("_")[0]
    source = source_for(lay_out(tmp_path, image, names, *others), name.upper(), bold)
    assert (source.paths, source.table) == ((tmp_path / image,), tmp_path / names)
    assert read_source(source).labels[1].name == f"{Path(names).stem}1"


@pytest.mark.parametrize("column", ["cifti_label", "label_7network"])
def test_a_dlabel_is_joined_to_its_table_by_name_where_they_count_differently(tmp_path, column):
    last = max(IN_FILE)
    lay_out(tmp_path, "tpl-fsLR_atlas-Lab_dseg.dlabel.nii")
    rows = "".join(f"{last + 1 - key}\tnew {name}\t{name}\n" for key, name in IN_FILE.items())
    (tmp_path / "atlas-Lab_dseg.tsv").write_text(f"index\tlabel\t{column}\n{rows}")
    content = read_source(source_for(tmp_path, "Lab", CIFTI))
    names = ["", *(label.name for label in content.labels.values())]
    left = DLABEL.header.get_axis(1).name == "CIFTI_STRUCTURE_CORTEX_LEFT"
    got = [names[at] for at in content.surfaces[HEMISPHERES[0]][DLABEL.header.get_axis(1).vertex[left]]]
    assert got == [f"new {IN_FILE[key]}" if key else "" for key in KEYS[left]]


def test_what_cannot_be_told_is_refused(tmp_path):
    lay_out(tmp_path / "a", *(f"tpl-{MNI6}_atlas-Two_desc-{n}_dseg.nii.gz" for n in "xy"))
    for name in "ab":
        lay_out(tmp_path / name, f"tpl-{MNI2009}_atlas-Lab_dseg.nii.gz", "tpl-fsLR_atlas-Cifti_dseg.dlabel.nii")
    with pytest.raises(UsageError, match="2 versions of Two"):
        atlas_for(tmp_path / "a", "Two", VOLUME)
    with pytest.raises(UsageError, match=r"Lab is in both a .* and b"):
        held_part(holdings_in({name: tmp_path / name for name in "ab"}), "Lab")
    with pytest.raises(DataError, match=f"exists in {MNI2009}, but this run is in {MNI6}"):
        source_for(tmp_path / "a", "Lab", VOLUME)
    (tmp_path / "b/atlas-Cifti_dseg.tsv").write_text("index\tname\tcifti_label\n1\ta\tb\n")
    with pytest.raises(DataError, match="cifti_label lacks names"):
        source_for(tmp_path / "b", "Cifti", CIFTI)


_WORDS = ["tpl-", "atlas-A", "atlas-", "res-", "res-02", "den-9", f"space-{MNI6}", "cohort-2", "hemi-L", "-", "é"]
_ENDS = ["dseg.nii.gz", "dseg.tsv", "probseg.nii", "dseg.dlabel.nii", "dseg.label.gii"]


@settings(max_examples=20)
@given(st.lists(st.tuples(st.lists(st.sampled_from(_WORDS), max_size=4), st.sampled_from(_ENDS)), max_size=5))
def test_any_names_of_files_end_in_an_atlas_or_an_error(tmp_path_factory, files):
    root = lay_out(tmp_path_factory.mktemp("names"), *("_".join([*words, end]) for words, end in files))
    try:
        source = source_for(root, "A", VOLUME)
    except BoldwashError:
        return
    assert "atlas-A_" in source.paths[0].name


def test_only_the_files_that_serve_a_run_outdate_it(tmp_path, boldwash):
    names = f"tpl-{MNI6}/tpl-{MNI6}_atlas-Lab_dseg.tsv"
    lab = lay_out(tmp_path / "lab", names, names.replace(".tsv", ".nii.gz"))
    (lab / "atlas-Lab_description.json").write_text('{"License": "CC BY-ND"}')
    flags = ("--recipe", "none", "--file-format", "nifti", "--nprocs", 1, "--atlas", "lab", "-d")
    command = (CASES / "fmriprep", tmp_path / "out", "participant", *flags)
    assert boldwash(*command, lab)[0] == 0
    assert next(iter(table(only(tmp_path / "out", "*atlas-Lab_*timeseries.tsv")))).endswith("Lab_dseg1")
    assert "CC BY-ND" in (tmp_path / "out/atlas-Lab_description.json").read_text()
    moved = lay_out(lab.rename(tmp_path / "moved"), f"tpl-{MNI2009}_atlas-Lab_dseg.nii.gz")
    assert "already done" in boldwash(*command, moved, "--dry-run")[1]
    (moved / names).write_text((moved / names).read_text().replace("dseg8", "other"))
    assert "its atlas Lab has changed" in boldwash(*command, moved, "--dry-run")[1]
    assert f"Lab  {MNI2009}, {MNI6}" in boldwash("--list-atlases", "-d", moved)[1]


def test_the_4s_names_say_where_to_get_them(boldwash):
    status, said = boldwash("--fetch-atlases", "4s1056parcels")
    assert status == 64 and "PennLINC/AtlasPack" in said and "--datasets atlaspack=PATH --atlas 4S1056Parcels" in said


def test_hcp_is_subcortex19_in_freesurfers_order():
    ours, theirs = (read_source(find_atlas(name).parts[0].sources[1]) for name in ("Subcortex19", "HCP"))
    names = [np.array(["", *(label.name for label in each.labels.values())]) for each in (ours, theirs)]
    assert list(names[1][1:4]) == ["CEREBELLUM_LEFT", "THALAMUS_LEFT", "CAUDATE_LEFT"]
    assert np.array_equal(names[0][ours.volume], names[1][theirs.volume])

from pathlib import Path

import pytest

from bidsapp.inputs.run import Anatomy
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.catalogue import catalogue_names, named_part
from bidsapp.spatial.atlases.spaces import own_files

ANATOMY = Anatomy({"aparc+aseg": Path("aparc.nii"), "aseg": Path("aseg.nii")}, freesurfer=Path("fs"))
WITH_ASEG = next(name for name in catalogue_names() if any(s.kind == "aseg" for s in named_part(name).sources))


@pytest.mark.parametrize(
    ("spec", "files"),
    [
        ("Yeo7", []),
        ("annot:mine", ["fs/label/lh.mine.annot", "fs/label/rh.mine.annot"]),
        (f"Yeo7+{WITH_ASEG}", ["aseg.nii"]),
    ],
)
def test_the_subjects_own_files_of_an_atlas(spec, files):
    assert own_files(find_atlas(spec), ANATOMY) == list(map(Path, files))
    assert own_files(find_atlas(spec), Anatomy()) == []

import numpy as np
import pytest

from bidsapp.cli.parser import build_parser
from bidsapp.errors import UsageError
from bidsapp.spatial.atlases import flags as atlas_flags
from tests.spatial.atlas_helpers import save_annot, save_volume


def labels(*arguments):
    return [atlas.label for atlas in atlas_flags.atlases(build_parser().parse_args(list(map(str, arguments))))]


def test_each_atlas_is_taken_once(tmp_path):
    assert labels() == ["Schaefer200N7"]
    assert labels("--atlas", "yeo7", "TianS1", "--atlases", "Yeo7") == ["Yeo7", "TianS1"]
    pair = [save_annot(tmp_path / f"{side}.atlas-mine.annot", [0, 1], ["unknown", "a"]) for side in ("lh", "rh")]
    assert labels("--atlas", *pair) == ["mine"]


def test_two_atlases_may_not_share_a_label(tmp_path):
    files = [save_volume(tmp_path / f"mine_{n}.nii", np.full((2, 2, 2), n, np.int16)) for n in (1, 2)]
    with pytest.raises(UsageError, match="atlas-NAME_"):
        labels("--atlas", *files)


@pytest.mark.parametrize("value", ["50", "-0.1", "nan", "half"])
def test_coverage_is_a_fraction(boldwash, tmp_path, value):
    status, printed = boldwash(tmp_path, tmp_path / "out", "participant", f"--min-coverage={value}")
    assert status == 64 and "fraction from 0 to 1" in printed


def test_the_list_shows_what_is_present_in_which_space(boldwash, tmp_path):
    status, printed = boldwash("--list-atlases", "--atlas-cache", tmp_path)
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in printed.splitlines() if line}
    assert status == 0 and rows["Gordon333"] == "333 - fsLR, MNI152NLin6Asym"
    assert rows["Schaefer200N7"] == "200 fsLR, fsaverage5, MNI152NLin6Asym, MNI152NLin2009cAsym, own annot -"

"""The format that the architecture page shows, added as that page says."""

import re
import sys
import types
from pathlib import Path

import numpy as np

from bidsapp.participant import flags
from tests.subject import DLABEL, copy_fmriprep
from tests.written import only, table

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


def test_one_module_and_its_name_make_a_format(boldwash, tmp_path, monkeypatch):
    module = types.ModuleType("bidsapp.exports.npy")
    exec(re.search(r'title="npy.py"\n(.*?)```', PAGE.read_text(), re.DOTALL)[1], vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(flags, "FORMATS", (*flags.FORMATS, "npy"))
    out = tmp_path / "out"
    words = [copy_fmriprep(tmp_path / "in"), out, "participant", "--atlas", DLABEL, "--recipe", "gsr", "--nprocs", 1]

    assert boldwash(*words, "--export", "npy")[0] == 0
    np.testing.assert_allclose(np.load(only(out, "*.npy")), table(only(out, "*gsr_timeseries.tsv")), atol=1e-4)
    assert "skipped" in boldwash(*words, "--export", "npy")[1]
    assert boldwash(*words, "--dummy-scans", 5, "--overwrite")[0] == 0
    assert not list(out.rglob("*.npy"))

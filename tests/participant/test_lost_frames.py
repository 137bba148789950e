"""Wherever frames are lost, the call says to which rule, and what changes it."""

import numpy as np
import pytest

from tests.subject import DLABEL, copy_fmriprep
from tests.written import only, table


@pytest.fixture
def study(tmp_path, boldwash):
    """Three runs of a still head, with DVARS over 1.5 in none, 160 and 280 of their 300 frames."""
    source = copy_fmriprep(tmp_path / "in", runs=(1, 2, 3))
    for run, n_high in enumerate((0, 160, 280), 1):
        confounds = table(path := only(source, f"*run-{run}*confounds*.tsv"))
        confounds["std_dvars"], confounds["framewise_displacement"] = np.where(confounds.index < 300 - n_high, 1, 2), 0
        confounds.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return lambda *flags: boldwash(source, tmp_path / "out", "participant", "--atlas", DLABEL, "--nprocs", 1, *flags)


def test_log_refusal_quality_row_and_page_name_the_rule(study, tmp_path):
    status, printed = study()
    kept, refused = (f"{count} for standardised DVARS over 1.5 (--dvars-thresh)" for count in (160, 280))
    row, page = table(only(tmp_path / "out", "*run-2*_qc.tsv")).iloc[0], only(tmp_path / "out", "*.html").read_text()
    assert status == 65
    assert (row.n_censored, row.n_censored_dvars, row.n_censored_fd) == (160, 160, 0)
    assert kept in row.frames_lost
    assert all(words in text for words in (kept, refused) for text in (printed, page))
    assert "Over half of the frames are censored" in printed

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


def test_a_dry_run_counts_the_runs_that_an_earlier_call_excluded(study):
    flags = ("--run-id", 3, "--min-time", 100)
    study(*flags)
    assert "1 of 1     1: an earlier call marked them excluded" in study(*flags, "--dry-run")[1]


def test_a_dry_run_ends_with_the_runs_that_each_recipe_loses(study, tmp_path):
    def rows(*flags):
        lines = study("--dry-run", "--recipe", "scrubgsr", "gsr", *flags)[1].rpartition("\nRecipe ")[2].splitlines()
        return [" ".join(line.split()) for line in lines[1:]]

    by_dvars = "chiefly for standardised DVARS over 1.5 (--dvars-thresh)"
    assert rows() == [f"scrubgsr 1 of 3 1: too few frames are left; they go {by_dvars}", "gsr 0 of 3"]
    assert rows("--dvars-thresh", 0) == ["scrubgsr 0 of 3", "gsr 0 of 3"]
    assert rows("--min-time", 120)[0].startswith("scrubgsr 2 of 3 2: 14 to 101 s are kept, and the recipe asks for 120")
    only(tmp_path, "*run-1*confounds*.tsv").unlink()
    assert rows()[-1].startswith("gsr 1 of 3 1: ")

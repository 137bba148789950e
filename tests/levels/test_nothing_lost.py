"""Second calls, kills, shared folders and full disks."""

import os
import random
import resource
import shutil
import subprocess
import sys
import time

import pytest

from tests.subject import CASES, DLABEL, DSEG, copy_fmriprep
from tests.written import only, table

FLAGS = ["--atlas", DLABEL, "--recipe", "gsr", "scrubgsr", "--dense", "--combine-runs"]
SUBJECTS = [f"0{n}" for n in range(1, 9)]


def command(source, output, *flags):
    return [sys.executable, "-m", "bidsapp", *map(str, [source, output, "participant", *FLAGS, *flags])]


def contents(folder):
    """Every file, hidden ones too, but for those that quote the command line."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {
        str(p.relative_to(folder)): b"" if p.suffix == ".html" or p.name == "command.txt" else p.read_bytes()
        for p in files
    }


def times(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("sub-*/func/*")}


def assert_same(folder, expected):
    found = contents(folder)
    assert sorted(found) == sorted(expected)
    assert [name for name in found if found[name] != expected[name]] == []


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """An input folder, and what one undisturbed process makes of it."""
    folder = tmp_path_factory.mktemp("cohort")
    source = copy_fmriprep(folder / "in", SUBJECTS, runs=(1, 2))
    subprocess.run(command(source, folder / "clean", "--nprocs", 1), check=True, capture_output=True)
    return source, contents(folder / "clean")


def test_killed_at_twenty_moments_and_run_again(cohort, tmp_path):
    source, clean = cohort
    moments, n_killed = random.Random(0), 0
    for _ in range(20):
        with subprocess.Popen(command(source, tmp_path, "--nprocs", 1), stdout=subprocess.PIPE, text=True) as process:
            # Moments are counted from the start of new work, so that they fall on writing however slow the machine.
            next((line for line in process.stdout if "Image used" in line), None)
            time.sleep(moments.uniform(0, 0.15))
            process.kill()
        n_killed += process.returncode != 0
        whole = {
            name: content
            for name, content in contents(tmp_path).items()
            if name.startswith("sub-") and ".part" not in name
        }
        assert [name for name in whole if whole[name] != clean[name]] == []
    assert n_killed >= 5
    subprocess.run(command(source, tmp_path, "--nprocs", 1), check=True, capture_output=True)
    assert_same(tmp_path, clean)


def test_eight_processes_share_one_folder(cohort, tmp_path):
    source, clean = cohort
    # Each takes two subjects, so every subject is also written by two processes at once.
    pairs = zip(SUBJECTS, SUBJECTS[1:] + SUBJECTS[:1], strict=True)
    processes = [
        subprocess.Popen(
            command(source, tmp_path, "--nprocs", 1, "--participant-label", *pair), stdout=subprocess.DEVNULL
        )
        for pair in pairs
    ]
    assert [process.wait() for process in processes] == [0] * 8
    assert_same(tmp_path, clean)


def test_the_number_of_processes_changes_no_byte(cohort, tmp_path):
    source, clean = cohort
    subprocess.run(command(source, tmp_path, "--nprocs", 3), check=True, capture_output=True)
    assert_same(tmp_path, clean)


def test_writing_fails_midway_and_a_second_call_mends_it(cohort, tmp_path):
    source, clean = cohort

    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    failed = subprocess.run(
        command(source, tmp_path, "--nprocs", 1), preexec_fn=small_files_only, capture_output=True, text=True
    )
    assert (failed.returncode, "Free some space" in failed.stderr, "Traceback" in failed.stderr) == (74, True, False)
    written = {name: content for name, content in contents(tmp_path).items() if name.startswith("sub-")}
    assert [name for name in written if written[name] != clean.get(name)] == []
    subprocess.run(command(source, tmp_path, "--nprocs", 1), check=True, capture_output=True)
    assert_same(tmp_path, clean)


def test_a_read_only_input_and_home_are_left_alone(tmp_path):
    source, home = copy_fmriprep(tmp_path / "in"), tmp_path / "home"
    home.mkdir()
    paths = [home, source, *source.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    before = [path.stat().st_mtime_ns for path in paths]
    subprocess.run(
        command(source, tmp_path / "out"), check=True, capture_output=True, env={**os.environ, "HOME": str(home)}
    )
    assert [path.stat().st_mtime_ns for path in paths] == before
    for path in paths:
        path.chmod(0o755)


@pytest.fixture
def again(boldwash, tmp_path):
    """again(*flags) processes two runs into one folder, and returns the names of the files that it wrote."""
    source, out = copy_fmriprep(tmp_path / "in", runs=(1, 2)), tmp_path / "out"

    def call(*flags, status=0, atlas=DLABEL):
        before = times(out)
        found, call.printed = boldwash(source, out, "participant", "--atlas", atlas, "--nprocs", 1, *flags)
        assert found == status, call.printed
        return {name for name, changed in times(out).items() if changed != before.get(name)}

    call()
    return call


def test_a_second_call_redoes_only_what_is_missing_or_changed(again, tmp_path):
    assert again() == set()
    lost = only(tmp_path / "out", "*run-1*relmat.tsv")
    lost.unlink()
    redone = again()
    assert lost.name in redone
    assert all("run-1" in name for name in redone)

    path = only(tmp_path / "in", "*run-2*confounds*.tsv")
    table(path).assign(framewise_displacement=0.1, std_dvars=1).to_csv(path, sep="\t", index=False, na_rep="n/a")
    assert all("run-2" in name for name in again())
    assert table(only(tmp_path / "out", "*run-2*outliers.tsv"))["censored"].sum() == 0
    assert any(name.endswith(".dtseries.nii") for name in again("--dense"))
    assert again() == set()


def test_a_label_is_not_reused_for_other_settings(again, tmp_path):
    again("--dense")
    assert again("--fd-thresh", 0.2, status=64) == set()
    assert "censor.fd" in again.printed
    assert "--overwrite" in again.printed
    assert again("--fd-thresh", 0.2, "--overwrite")
    assert not list((tmp_path / "out").rglob("*scrubgsr_bold.dtseries.nii")), "an image of the old settings is left"
    assert again("--fd-thresh", 0.2) == set()


def test_a_changed_input_leaves_no_stale_result_of_another_atlas(again, tmp_path):
    other = shutil.copyfile(DLABEL, tmp_path / "other.dlabel.nii")
    again(atlas=other)
    assert again() == set()
    os.utime(only(tmp_path / "in", "*run-1*.dtseries.nii"), ns=(1, 1))
    again()
    assert not list((tmp_path / "out").rglob("*run-1*atlas-other*timeseries.tsv"))
    assert only(tmp_path / "out", "*run-2*atlas-other*timeseries.tsv")


def test_a_refusal_keeps_earlier_results_and_is_forgotten_once_mended(again, tmp_path):
    path = only(tmp_path / "in", "*run-1*confounds*.tsv")
    path.rename(tmp_path / "away")
    assert again(status=66) == set()
    assert only(tmp_path / "out", "*run-1*relmat.tsv")
    (tmp_path / "away").rename(path)
    assert again() == set()
    assert not list((tmp_path / "out").rglob("*refusal*"))


def test_a_label_whose_runs_were_all_refused_is_free(boldwash, tmp_path):
    words = [CASES / "fmriprep", tmp_path, "participant", "--atlas", DSEG, "--file-format", "nifti", "--recipe", "gsr"]
    assert boldwash(*words, "--extra-regressors", "absent")[0] == 65
    assert boldwash(*words)[0] == 0

"""Second calls, kills, shared folders and full disks."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.subject import CASES, DLABEL, DSEG, copy_fmriprep, copy_hcp, preprocess_again
from tests.written import about, only, table

FLAGS = ["--atlas", DLABEL, "--recipe", "gsr", "scrubgsr", "--dense", "--combine-runs"]
SUBJECTS = ["01", "02", "03", "04"]
#: Counting file operations, not seconds, makes the moments fall on writing however fast the machine is.
#: For each count that it reads, it forks a call, so that the imports are paid for once, and prints how that ended.
KILLED = """
import os, sys
import bidsapp.participant.call, jinja2, nibabel, PIL.Image, scipy.linalg
from bidsapp.cli import main

def count(event, arguments):
    global left
    if event in ("open", "os.rename", "os.remove") and str(arguments[0]).endswith(".part"):
        left -= 1
        if not left:
            os.kill(os.getpid(), 9)

for left in map(int, sys.stdin):
    if not os.fork():
        os.dup2(2, 1)
        sys.addaudithook(count)
        os._exit(main(sys.argv[1:]))
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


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


def assert_whole(folder, expected):
    """Whatever result has its final name is the clean run's."""
    found = contents(folder)
    assert [name for name in found if re.match(r"sub-.*/sub-", name) and found[name] != expected[name]] == []


def with_own_mounts(tool, script, *words, **variables):
    """Run a shell script in a mount namespace, which goes when the script ends. ``words`` are its "$@"."""
    if subprocess.run([tool("unshare"), "-rm", "true"], check=False).returncode:
        pytest.skip("mount namespaces are not allowed here")
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    arguments = ["unshare", "-rm", "sh", "-ec", script, "sh", *words]
    return subprocess.run(arguments, env=environment, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """An input folder, and what one undisturbed process makes of it."""
    folder = tmp_path_factory.mktemp("cohort")
    source = copy_fmriprep(folder / "in", SUBJECTS, runs=(1, 2))
    subprocess.run(command(source, folder / "clean", "--nprocs", 1), check=True, capture_output=True)
    return source, contents(folder / "clean")


def test_killed_at_twenty_moments_and_run_again(cohort, tmp_path):
    source, clean = cohort
    moments = random.Random(0)
    words = [sys.executable, "-c", KILLED, *command(source, tmp_path, "--nprocs", 1)[3:]]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as calls:
        for _ in range(20):
            print(moments.randint(1, 120), file=calls.stdin, flush=True)
            assert int(calls.stdout.readline()) == -signal.SIGKILL
            assert_whole(tmp_path, clean)
    assert list(tmp_path.glob("sub-*.html")), "the kills never reached the end of a subject"
    subprocess.run(command(source, tmp_path, "--nprocs", 1), check=True, capture_output=True)
    assert_same(tmp_path, clean)


def test_eight_processes_share_one_folder(cohort, tmp_path):
    source, clean = cohort
    # Every subject is written by two of them at once.
    processes = [
        subprocess.Popen(command(source, tmp_path, "--nprocs", 1, "--participant-label", label))
        for label in SUBJECTS * 2
    ]
    assert [process.wait() for process in processes] == [0] * 8
    assert_same(tmp_path, clean)


def test_the_number_of_processes_changes_no_byte(cohort, tmp_path):
    source, clean = cohort
    subprocess.run(command(source, tmp_path, "--nprocs", 3), check=True, capture_output=True)
    assert_same(tmp_path, clean)


@pytest.mark.parametrize("size", ["4k", "3m"])
def test_the_disk_fills_and_a_second_call_mends_it(cohort, tmp_path, tool, size):
    source, clean = cohort
    disk, full, mended = (tmp_path / name for name in ("disk", "full", "mended"))
    disk.mkdir()
    script = f"""
        mount -t tmpfs -o size={size} tmpfs "$DISK"
        "$@" || echo "status $?"
        cp -a "$DISK" "$FULL"
        mount -o remount,size=1g "$DISK"
        "$@" > /dev/null 2>&1
        cp -a "$DISK" "$MENDED"
    """
    result = with_own_mounts(tool, script, *command(source, disk, "--nprocs", 1), DISK=disk, FULL=full, MENDED=mended)
    assert (result.returncode, result.stdout.splitlines()[-1]) == (0, "status 74"), result.stderr
    assert "No space left on device" in result.stderr
    assert not re.search("Traceback|bug in", result.stderr)
    assert not list(full.rglob("*.part"))
    assert_whole(full, clean)
    assert_same(mended, clean)


def test_the_input_and_home_are_on_a_read_only_mount(tmp_path, tool):
    frozen = tmp_path / "frozen"
    source = copy_fmriprep(frozen / "in")
    script = 'mount --bind -o ro "$HOME" "$HOME"; ! touch "$HOME/x" || exit 9; "$@"'
    result = with_own_mounts(tool, script, *command(source, tmp_path / "out"), HOME=frozen)
    assert result.returncode == 0, result.stderr
    assert only(tmp_path / "out", "*desc-gsr_relmat.tsv")
    result = with_own_mounts(tool, script, *command(source, frozen / "out"), HOME=frozen)
    assert (result.returncode, "Read-only file system" in result.stderr) == (73, True)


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
    preprocess_again(only(tmp_path / "in", "*run-1*.dtseries.nii"))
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


def test_another_variant_does_not_replace_results_unasked(boldwash, tmp_path):
    folder = copy_hcp(tmp_path / "in") / "Results" / "rfMRI_REST1_LR"
    shutil.copy(folder / "rfMRI_REST1_LR_Atlas.dtseries.nii", folder / "rfMRI_REST1_LR_Atlas_MSMAll.dtseries.nii")
    out = tmp_path / "out"
    words = [tmp_path / "in", out, "participant", "--atlas", DLABEL, "--recipe", "none"]
    assert boldwash(*words)[0] == 0
    before = contents(out)
    status, printed = boldwash(*words, "--hcp-variant", "msmall")
    assert (status, "--overwrite" in printed) == (64, True)
    assert_same(out, before)
    assert boldwash(*words, "--hcp-variant", "msmall", "--overwrite")[0] == 0
    assert "MSMAll" in about(only(out, "*_relmat.tsv"))["Sources"][0]


def test_what_users_add_to_the_description_stays(again, tmp_path):
    path, added = tmp_path / "out" / "dataset_description.json", {"Name": "Our study", "License": "CC0"}
    path.write_text(json.dumps(json.loads(path.read_text()) | added))
    again()
    assert added.items() <= json.loads(path.read_text()).items()


def test_results_of_old_and_new_settings_are_not_pooled(boldwash, tmp_path):
    source, out = copy_fmriprep(tmp_path / "in", "123"), tmp_path / "out"
    words = [source, out, "participant", "--atlas", DLABEL, "--nprocs", 1]
    assert boldwash(*words)[0] == 0
    status, printed = boldwash(*words, "--fd-thresh", 0.2, "--overwrite", "--participant-label", 1)
    assert (status, "keep their old results" in printed) == (0, True)
    status, printed = boldwash(source, out, "group")
    assert (status, "settings" in printed) == (65, True)
    assert boldwash(*words, "--fd-thresh", 0.2)[0] == 0
    assert boldwash(source, out, "group")[0] == 0

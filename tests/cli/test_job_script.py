"""--job-script: the printed script is run with bash, and so are the jobs that it submits to a stand-in."""

import os
import shlex
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bidsapp.execution.array_script import job_script
from bidsapp.execution.batch_systems import BATCH_SYSTEMS
from bidsapp.execution.resources import Cluster, Resources
from tests.execution.cluster.cohort import AWKWARD, make_cohort
from tests.execution.stand_ins import SYSTEMS, install_submitter, words_of, write_program

#: In place of boldwash on a node: prints its working folder and its arguments.
ECHO = ("bash", "-c", 'printf "%s\\0" "$PWD" "$@"', "boldwash")
LIMITS = ["--nprocs", "1", "--mem-mb", "2048"]


def submit(system, script, n_tasks):
    """The options of both submissions, and the folder and arguments of each task and of the group job."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        variables = os.environ | {"PATH": install_submitter(system, folder)}

        def bash(path, **more):
            return os.fsdecode(subprocess.check_output(["bash", path], cwd=folder, env=variables | more))

        (folder / "submit.sh").write_bytes(os.fsencode(script))
        bash("submit.sh")
        tasks = [bash("101.sh", **{SYSTEMS[system][3]: str(task + 1)}) for task in range(n_tasks)]
        return SimpleNamespace(
            array_options=words_of(folder / "101.words"),
            group_options=words_of(folder / "102.words"),
            tasks=[task.split("\0")[:-1] for task in tasks],
            group=bash("102.sh").split("\0")[:-1],
        )


@pytest.fixture
def script_for(boldwash, cases, tmp_path, monkeypatch):
    """script_for(system, *flags) is the exit status and the script for three subjects, in a folder of awkward name."""
    make_cohort(cases, tmp_path / AWKWARD / "in")
    monkeypatch.chdir(tmp_path / AWKWARD)
    return lambda system, *flags: boldwash(
        "in", "out", "participant", "--job-script", system, "--container", shlex.join(ECHO), *flags
    )


@pytest.mark.parametrize(
    ("system", "array", "after", "size"),
    [
        ("slurm", "--array=1-2", "--dependency=afterany:101", "--cpus-per-task=4 --mem=8192M --time=26:30:00"),
        ("sge", "-t 1-2", "-hold_jid 101", "-pe smp 4 -l mem_free=2048M,h_rt=26:30:00"),
        ("pbs", "-J 1-2", "-W depend=afterany:101[]", "-l select=1:ncpus=4:mem=8192mb -l walltime=26:30:00"),
        ("lsf", "-J boldwash[1-2]", "-w ended(101)", "-n 4 -R span[hosts=1] rusage[mem=8192MB] -M 8192MB -W 1590"),
    ],
)
def test_what_each_system_is_asked_for(system, array, after, size, script_for):
    flags = ["--nprocs", 4, "--mem", "8G", "--walltime", "1-2:30:00", "--max-jobs", 2, "--job-option=-x 'a b'"]
    status, script = script_for(system, *flags, "--queue", "$q", "--account", AWKWARD)
    assert status == 0, script
    found = submit(system, script, 2)
    assert array in " ".join(found.array_options)
    assert array not in " ".join(found.group_options)
    assert " ".join(found.group_options).endswith(after)
    for options in (found.array_options, found.group_options):
        assert size in " ".join(options)
        assert {"$q", AWKWARD, "-x", "a b"} <= set(options)
    assert [task[task.index("--participant-label") + 1 :] for task in found.tasks] == [["900001"], ["900002", "900003"]]


@pytest.mark.parametrize("system", SYSTEMS)
def test_shellcheck_finds_nothing(system, script_for, tool):
    subprocess.run([tool("shellcheck"), "--severity=warning", "-"], input=script_for(system)[1], text=True, check=True)


def test_each_flag_goes_to_its_level(script_for):
    Path("flags.toml").write_text('dense = true\nbootstraps = 20\nrecipe = ["24P"]\nqueue = "long"\n')
    flags = ["-p", "36P", "gsr", "--task_id=rest", "--participant-label", "900002", "--config-file", "flags.toml"]
    status, script = script_for("slurm", *flags)
    assert status == 0, script
    found, here = submit("slurm", script, 1), Path.cwd()
    places = [str(here), str(here / "in"), str(here / "out")]
    chosen = ["--participant-label", "900002"]
    assert found.tasks == [[*places, "participant", "-p", "36P", "gsr", "--task_id=rest", "--dense", *LIMITS, *chosen]]
    assert found.group == [*places, "group", "--task_id=rest", *chosen, "--bootstraps=20", *LIMITS]
    assert found.array_options[-2:] == ["--partition", "long"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--recipe", "scrubgrs"], "scrubgsr"),
        (["--queue", "a\n#SBATCH --exclusive"], "line break"),
        (["--scheduler", "slurm"], "Give one of them"),
        (["--dry-run"], "do not go together"),
        (["--walltime", "10:30"], "write 4:00:00"),
        (["--mem-mb", "8"], "Write gigabytes as 8G"),
    ],
)
def test_a_mistake_is_found_before_any_job_waits(flags, message, script_for):
    status, printed = script_for("slurm", *flags)
    assert status == 64
    assert message in printed
    assert "#!/bin/bash" not in printed


@pytest.mark.parametrize(
    ("container", "expected"),
    [
        ("apptainer run ~/b.sif", "apptainer run /home/me/b.sif "),
        ("singularity exec -B /data b.sif", "singularity exec -B /data b.sif boldwash "),
        ("singularity exec b.sif boldwash", "singularity exec b.sif boldwash "),
    ],
)
def test_the_container_command_enters_boldwash_once(container, expected, script_for, monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    assert script_for("sge", "--container", container)[1].count(f"\nexec {expected}'/") == 2


def test_the_image_does_not_write_its_own_python_into_a_script(script_for, monkeypatch):
    monkeypatch.setenv("BOLDWASH_IN_IMAGE", "1")
    assert script_for("slurm")[0] == 0
    status, printed = script_for("slurm", "--container", "")
    assert status == 64
    assert "Add --container" in printed


_PIECES = [*"'\"\\$`!*?[]{}()<>|&;#~%= \t-aé", "$(false)", "END OF JOB", "#SBATCH", "{id}", "\udcff"]
_words = st.lists(st.sampled_from(_PIECES), max_size=6).map("".join)


@settings(max_examples=25)
@given(st.sampled_from(list(SYSTEMS)), st.lists(_words, min_size=1, max_size=7), _words, st.integers(1, 4))
@example("slurm", ["END OF JOB", "x" * 99 + "\ty", "a  b"], "END OF JOB", 2)
def test_any_text_arrives_unchanged_and_each_subject_once(system, subjects, word, max_jobs):
    cluster = Cluster(options=(word,), max_jobs=max_jobs, container=ECHO)
    script = job_script(system, Resources(1, 2048, cluster=cluster), subjects, [word], [word])
    found = submit(system, script, min(max_jobs, len(subjects)))
    start = [str(Path.cwd()), word, *LIMITS]
    assert found.group == start
    assert found.array_options[-1] == word
    assert all(task[:7] == [*start, "--participant-label"] and task[7:] for task in found.tasks)
    assert [label for task in found.tasks for label in task[7:]] == subjects


@pytest.mark.parametrize(
    ("system", "answer", "wanted"),
    [
        ("slurm", "Submitted batch job 48 on cluster west", "48"),
        ("slurm", "48;west\r", "48"),
        ("sge", "48.1-2:1", "48"),
        ("sge", 'Your job-array 48.1-2:1 ("boldwash") has been submitted', "48"),
        ("pbs", "48[].pbs01.example.org", "48[]"),
        ("lsf", "Job <48> is submitted to default queue <normal>.", "48"),
        ("slurm", "", None),
    ],
)
def test_the_job_id_is_found_among_a_sites_notices(tmp_path, system, answer, wanted):
    printed = f"2026-01-05 is a holiday\n{answer}\n12.5 hours are left\n"
    (tmp_path / "answer").write_text(printed)
    write_program(tmp_path / SYSTEMS[system][0], 'cat > /dev/null; echo "$@" > "$here/words"; cat "$here/answer"')
    script = job_script(system, Resources(cluster=Cluster(log_dir=tmp_path)), ["01"], [], [])
    variables = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=variables, capture_output=True, text=True)
    assert "holiday" in done.stderr
    if wanted:
        assert BATCH_SYSTEMS[system].job_id(printed) == wanted
        assert (tmp_path / "words").read_text().split()[-1] == BATCH_SYSTEMS[system].after[-1].format(id=wanted)
    else:
        assert done.returncode and "boldwash-group" not in (tmp_path / "words").read_text()

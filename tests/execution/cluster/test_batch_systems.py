"""Both routes to a cluster, on a real Slurm and a real Grid Engine."""

import contextlib
import re
import signal
import subprocess
from types import SimpleNamespace

import pytest

from tests.execution.cluster.cohort import AWKWARD, COMMAND, contents, make_cohort
from tests.execution.cluster.hosts import sge_host, slurm_host, wait_for

psutil = pytest.importorskip("psutil")
pytest.importorskip("distributed")

LISTING = {"slurm": ["squeue", "--noheader"], "sge": ["qstat"]}
JOBS = ["--queue", "short", "--walltime", "10m", "--max-jobs", "2"]


@pytest.fixture(scope="module")
def local(cases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    flags = make_cohort(cases, folder / AWKWARD)
    subprocess.run([*COMMAND, folder / AWKWARD, folder / "out", "participant", *flags, "--nprocs", "1"], check=True)
    subprocess.run([*COMMAND, folder / AWKWARD, folder / "out", "group", "--task-id", "rest"], check=True)
    return SimpleNamespace(
        output=folder / "out", command=lambda output: [*COMMAND, folder / AWKWARD, output, "participant", *flags]
    )


@pytest.fixture(scope="module")
def host_of(tool, tmp_path_factory):
    hosts = {}
    with contextlib.ExitStack() as stack:

        def host(system):
            if system not in hosts:
                start = {"slurm": slurm_host, "sge": sge_host}[system]
                hosts[system] = stack.enter_context(start(tmp_path_factory.mktemp(system), tool))
            return hosts[system]

        yield host


def wait_until_idle(host, system):
    wait_for(lambda: not host.run(*LISTING[system]).strip(), "the queue to empty", 240)


@pytest.mark.parametrize("system", LISTING)
def test_a_job_array_and_its_group_job_give_the_files_of_a_local_run(system, host_of, local, tmp_path):
    host, output = host_of(system), tmp_path / AWKWARD
    (tmp_path / "submit.sh").write_text(host.run(*local.command(output), "--job-script", system, *JOBS))
    assert not output.exists()
    assert "Submitted the group level" in host.run("bash", tmp_path / "submit.sh")
    wait_until_idle(host, system)
    logs = [path.read_text() for path in (output / "logs" / "jobs").iterdir()]
    assert sorted(re.findall(r"(\d) subject\(s\)\. Recipe", "".join(logs))) == ["1", "2"], logs
    assert contents(output) == contents(local.output)
    assert not [*tmp_path.rglob("hijacked"), *host.folder.rglob("hijacked")]


@pytest.mark.parametrize("system", LISTING)
def test_dask_workers_give_the_files_of_a_local_run(system, host_of, local, tmp_path):
    host, output = host_of(system), tmp_path / AWKWARD
    printed = host.run(*local.command(output), "--scheduler", system, "--scheduler-host", "lo", *JOBS)
    assert printed.count("Submitted batch job") == 2
    assert "sub-900003_task-rest_dir-LR_run-1, 36P" in printed
    assert "Traceback" not in printed
    assert contents(output) == contents(local.output, group=False)
    assert not list((output / "logs" / "jobs").glob(".*"))
    wait_until_idle(host, system)


def test_a_batch_job_killed_midway_is_replaced_and_only_tls_listens(host_of, local, tmp_path, tool):
    host, output, trace = host_of("slurm"), tmp_path / "out", tmp_path / "trace"
    tracer = [tool("strace"), "--follow-forks", "--seccomp-bpf", "--trace=connect,bind", "--output", trace]
    call = host.start(*tracer, *local.command(output), "--scheduler", "slurm", "--max-jobs", "1")
    printed = ""
    while "kept" not in printed:
        printed += (line := call.stdout.readline())
        assert line, printed

    listening = re.findall(r"(\S+):(\d+) .*python", host.run("ss", "--listening", "--tcp", "--numeric", "--processes"))
    (ticket,) = (output / "logs" / "jobs").glob(".*/*")
    modes = ticket.parent.stat().st_mode & 0o777, ticket.stat().st_mode & 0o777
    host.run("scancel", "--full", "--signal=KILL", re.search(r"batch job (\d+)", printed)[1])
    printed += call.stdout.read()

    assert call.wait() == 0, printed
    assert printed.count("Submitted batch job") == 2
    assert contents(output) == contents(local.output, group=False)
    # One port of the scheduler and one of the worker: no dashboard.
    assert [address for address, _ in listening] == ["127.0.0.1"] * 2
    assert re.search(r"tls://127.0.0.1:(\d+)", printed)[1] in [port for _, port in listening]
    assert modes == (0o700, 0o600)
    assert set(re.findall(r'inet_addr\("(.*?)"', trace.read_text())) == {"127.0.0.1"}


def test_ctrl_c_cancels_the_batch_jobs(host_of, local, tmp_path):
    host = host_of("slurm")
    flags = ["--scheduler", "slurm", "--max-jobs", "1", "--job-option=--hold"]
    call = host.start("env", "--default-signal=INT", *local.command(tmp_path), *flags)
    assert any("Submitted" in line for line in call.stdout)
    psutil.Process(call.pid).children()[0].send_signal(signal.SIGINT)
    printed = call.stdout.read()
    assert call.wait() == 130, printed
    assert "Interrupted" in printed
    assert host.run(*LISTING["slurm"]) == ""
    assert not list((tmp_path / "logs" / "jobs").iterdir())


def test_a_refused_submission_is_explained(host_of, local, tmp_path):
    printed = host_of("slurm").run(*local.command(tmp_path), "--scheduler", "slurm", "--queue", "long", status=64)
    assert "invalid partition" in printed
    assert "Traceback" not in printed


def test_workers_that_cannot_start_end_the_call(host_of, local, tmp_path):
    host = host_of("slurm")
    printed = host.run(
        *local.command(tmp_path), "--scheduler", "slurm", *JOBS, "--container", "absent a.sif", status=75
    )
    assert "absent: not found" in printed.splitlines()[-1]
    wait_until_idle(host, "slurm")

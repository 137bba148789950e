import logging
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bidsapp.errors import BoldwashError, DataError, TemporaryError
from bidsapp.execution.job_queue import Job
from bidsapp.execution.resources import Resources
from bidsapp.execution.runner import run_jobs
from tests.execution import sample_jobs
from tests.execution.cluster.hosts import wait_for

CHECKOUT = Path(__file__).parents[2]
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def outcomes(jobs, nprocs, mem_mb=4000):
    found = {}
    run_jobs(jobs, lambda job, outcome: found.update({job.name: outcome}), Resources(nprocs=nprocs, mem_mb=mem_mb))
    return found


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_a_lone_job_and_its_lone_follow_up_start_no_worker():
    pids = []

    def on_done(job, pid):
        pids.append(pid)
        return [Job("report", os.getpid)] if job.name == "run" else []

    run_jobs([Job("run", os.getpid)], on_done, Resources(nprocs=2, mem_mb=4000))
    assert pids == [os.getpid()] * 2


def test_jobs_run_together_in_workers_that_are_reused_and_then_stopped(tmp_path):
    pids = set(outcomes([Job(str(i), sample_jobs.meet, (tmp_path, 2)) for i in range(6)], 2).values())
    assert len(pids) == 2
    assert os.getpid() not in pids
    assert not any(map(is_running, pids))


def test_jobs_are_pulled_lazily_and_follow_ups_go_first():
    events = []

    def jobs():
        for name in "ab":
            events.append(f"pull {name}")
            yield Job(name, int)

    def on_done(job, _):
        events.append(job.name)
        return [Job("a1", int), Job("a2", int)] if job.name == "a" else []

    run_jobs(jobs(), on_done, Resources(nprocs=1))
    assert events == ["pull a", "a", "a1", "a2", "pull b", "b"]


def test_digits_do_not_depend_on_the_cores(monkeypatch):
    sample_jobs.digits()  # a limit reaches only the libraries that are loaded
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with threadpool_limits(1):
        expected = sample_jobs.digits()
    with threadpool_limits(2):
        before = threadpool_info()
        for n_jobs, nprocs in [(1, 1), (1, 2), (2, 2)]:
            found = outcomes([Job(str(i), sample_jobs.digits) for i in range(n_jobs)], nprocs)
            assert list(found.values()) == [expected] * n_jobs
        assert threadpool_info() == before
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"


@pytest.mark.parametrize("nprocs", [1, 2])
def test_each_failure_belongs_to_its_job_and_logs_arrive(nprocs, caplog):
    jobs = [
        Job("refused", sample_jobs.refuse),
        Job("bug", int, ("x",)),
        Job("huge", bytes, (2**60,)),
        Job("fine", sample_jobs.speak, ("sub-01",)),
    ]
    logger = logging.getLogger("boldwash")
    logger.addHandler(caplog.handler)
    try:
        with caplog.at_level(logging.INFO, "boldwash"):
            found = outcomes(jobs, nprocs)
    finally:
        logger.removeHandler(caplog.handler)
    assert (type(found["refused"]), str(found["refused"])) == (DataError, "bold.nii: is cut off. Copy it again.")
    assert type(found["bug"]) is BoldwashError
    assert "ValueError" in str(found["bug"])
    assert "huge ran out of memory" in str(found["huge"])
    assert found["fine"] == "sub-01"
    assert set(caplog.messages) == {"sub-01 says 100%"}


def test_a_dead_worker_costs_one_job():
    jobs = [Job(str(i), sample_jobs.die) if i in (1, 2) else Job(str(i), abs, (-i,)) for i in range(6)]
    found = outcomes([*jobs, Job("unpicklable", threading.Lock)], 2)
    assert [found[name] for name in "0345"] == [0, 3, 4, 5]
    for name in "12":
        assert isinstance(found[name], TemporaryError)
        assert f"running {name} died (signal 9)" in str(found[name])
    assert "pickle" in str(found["unpicklable"])


@linux
def test_jobs_that_fit_only_one_at_a_time_all_finish():
    found = outcomes([Job(name, sample_jobs.hold, (500, 1.5)) for name in "ab"], 2, mem_mb=900)
    assert found == {"a": 500, "b": 500}


@linux
@pytest.mark.parametrize("nprocs", [1, 2])
def test_a_job_over_the_limit_is_stopped_and_the_others_finish(nprocs):
    jobs = [Job("large", sample_jobs.hold, (1000, 20)), Job("small", sample_jobs.hold, (10, 0))]
    found = outcomes(jobs, nprocs, mem_mb=900)
    assert "large ran out of memory" in str(found["large"])
    assert found["small"] == 10


def test_an_error_in_the_parent_stops_the_workers(tmp_path):
    def on_done(*_):
        wait_for(lambda: sample_jobs.started(tmp_path), "the slow job")
        raise DataError("stop")

    jobs = [Job("slow", sample_jobs.write_until_released, (tmp_path, "a")), Job("quick", int)]
    with pytest.raises(DataError):
        run_jobs(jobs, on_done, Resources(nprocs=2, mem_mb=4000))
    assert not is_running(sample_jobs.started(tmp_path)[0][0])


PARENT = """
import sys, signal, pathlib
from bidsapp.execution.runner import Job, run_jobs
from bidsapp.execution.resources import Resources
from tests.execution.sample_jobs import write_until_released
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    jobs = [Job(name, write_until_released, (pathlib.Path(sys.argv[1]), name)) for name in "ab"]
    run_jobs(jobs, print, Resources(nprocs=2, mem_mb=4000))
except KeyboardInterrupt:
    pass
"""


@linux
@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM), (os.kill, signal.SIGKILL)]
)
def test_no_worker_and_no_partial_file_outlives_the_parent(tmp_path, send, number):
    command = [sys.executable, "-c", PARENT, tmp_path]
    with subprocess.Popen(command, cwd=CHECKOUT, process_group=0, stderr=subprocess.PIPE, text=True) as parent:
        wait_for(lambda: len(sample_jobs.started(tmp_path)) == 2, "both jobs")
        send(parent.pid, number)
        assert parent.communicate(timeout=60)[1] == ""
    wait_for(lambda: not any(is_running(pid) for pid, _ in sample_jobs.started(tmp_path)), "the workers' end", 30)
    assert {path.suffix for path in tmp_path.iterdir()} == {".pids"}

"""--scheduler tcp://..., against a Dask cluster on loopback that is started as users start theirs."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from bidsapp.errors import DataError, TemporaryError
from bidsapp.execution.job_queue import Job
from bidsapp.execution.resources import Resources
from bidsapp.execution.runner import run_jobs
from tests.execution import sample_jobs
from tests.execution.cluster.hosts import wait_for

psutil = pytest.importorskip("psutil")
pytest.importorskip("distributed")


class Dask:
    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self.scheduler = self._start("scheduler", "--port", "0")
        path = folder / "scheduler.json"
        wait_for(lambda: path.exists() and path.read_text().endswith("}"), "the scheduler")
        self.address = json.loads(path.read_text())["address"]

    def add_worker(self):
        return self._start("worker", "--nthreads", "2", "--no-nanny", "--local-directory", self.folder)

    def _start(self, role, *options):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *loopback, *options]
        variables = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3]), "OPENBLAS_NUM_THREADS": "2"}
        with (self.folder / "dask.log").open("a") as log:
            command += ["--scheduler-file", self.folder / "scheduler.json"]
            self.processes.append(subprocess.Popen(command, env=variables, stdout=log, stderr=log))
        return self.processes[-1]

    def outcomes(self, jobs):
        found = {}
        run_jobs(jobs, lambda job, outcome: found.update({job.name: outcome}), Resources(scheduler=self.address))
        return found


@pytest.fixture
def dask(tmp_path_factory):
    cluster = Dask(tmp_path_factory.mktemp("dask"))
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


def test_results_errors_and_deaths_are_those_of_one_machine(dask, tmp_path):
    worker = dask.add_worker()
    found = dask.outcomes(
        [
            Job("digits", sample_jobs.digits),
            Job("refused", sample_jobs.refuse),
            Job("unlucky", sample_jobs.die_once, (tmp_path / "mark",)),
            Job("deadly", sample_jobs.die),
        ]
    )
    sample_jobs.digits()  # a limit reaches only the libraries that are loaded
    with threadpool_limits(1):
        assert found["digits"] == sample_jobs.digits()
    assert isinstance(found["refused"], DataError)
    assert found["unlucky"] == "survived"
    assert "running deadly died (signal 9)" in str(found["deadly"])
    assert psutil.Process(worker.pid).children() == []


def test_a_worker_killed_midway_loses_nothing(dask, tmp_path):
    first = dask.add_worker()
    names = list("abcdef")
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(dask.outcomes, [Job(n, sample_jobs.write_until_released, (tmp_path, n)) for n in names])
        try:
            wait_for(lambda: len(sample_jobs.started(tmp_path)) == 2, "two jobs to be half done")
            first.send_signal(signal.SIGKILL)
            wait_for(lambda: not list(tmp_path.glob(".*.part")), "the killed worker's jobs to end")
        finally:
            (tmp_path / "release").touch()
            dask.add_worker()
        assert call.result(120) == {name: name for name in names}
    assert [(tmp_path / name).read_text() for name in names] == ["whole"] * 6


def test_a_lost_scheduler_ends_the_call(dask, tmp_path):
    dask.add_worker()
    with ThreadPoolExecutor(1) as thread:
        call = thread.submit(dask.outcomes, [Job("a", sample_jobs.write_until_released, (tmp_path, "a"))])
        wait_for(lambda: sample_jobs.started(tmp_path), "the job")
        dask.scheduler.kill()
        with pytest.raises(TemporaryError, match="scheduler was lost"):
            call.result(120)

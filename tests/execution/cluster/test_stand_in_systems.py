"""--scheduler pbs and lsf. Neither system is in Debian, so stand-ins start the workers on this machine."""

import contextlib
import os
import signal
import sys

import pytest

from bidsapp.execution.job_queue import Job
from bidsapp.execution.resources import Cluster, Resources
from bidsapp.execution.runner import run_jobs
from tests.execution.stand_ins import install_submitter, words_of, write_program

pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins are written for Linux")

START = 'bash "$here/$id.sh" > "$here/$id.log" 2>&1 & echo $! > "$here/$id.pid"'


@pytest.mark.parametrize(
    ("system", "listing", "cancel", "walltime"),
    [("pbs", "qstat", "qdel", "walltime=04:00:00"), ("lsf", "bjobs", "bkill", "240")],
)
def test_a_worker_is_submitted_used_and_cancelled(system, listing, cancel, walltime, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", install_submitter(system, tmp_path, then=START))
    write_program(tmp_path / listing, "echo 'Job ID  User'; echo '101.server1  me'")
    write_program(tmp_path / cancel, 'kill "$(cat "$here/$1.pid")"; rm "$here/$1.pid"')
    cluster = Cluster(max_jobs=1, host="127.0.0.1", log_dir=tmp_path / "logs")
    found = []
    try:
        jobs = [Job(str(number), abs, (-number,)) for number in range(3)]
        run_jobs(jobs, lambda _, outcome: found.append(outcome), Resources(1, 2048, scheduler=system, cluster=cluster))
    finally:
        left = [int(path.read_text()) for path in tmp_path.glob("*.pid")]
        for pid in left:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    assert sorted(found) == [0, 1, 2]
    assert walltime in words_of(tmp_path / "101.words")
    assert [path.name for path in tmp_path.glob("*.sh")] == ["101.sh"]
    assert not left

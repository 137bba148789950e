import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.execution.machine import usable_cores, usable_memory_mb
from bidsapp.execution.resources import JOB_MB, PARENT_MB, THREAD_MB, Resources


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 cores and 256 GB; machine({path: text}) adds files and returns its root."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**26}.get)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "NSLOTS", "NCPUS", "PBS_", "LSB_"))]:
        monkeypatch.delenv(name)

    def with_files(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    return with_files


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("", {}, (64, 262144)),
        ("0::/\n", {"cpu.max": "max 100000\n", "memory.max": "max\n"}, (64, 262144)),
        ("0::/\n", {"cpu.max": "250000 100000\n", "memory.max": f"{2**31}\n"}, (3, 2048)),
        (
            "0::/job/step\n",
            {"job/cpu.max": "400000 100000", "job/memory.max": f"{2**30}", "job/step/memory.max": "max"},
            (4, 1024),
        ),
        (
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
            {
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": f"{2**29}",
            },
            (1, 512),
        ),
        (
            "4:memory:/\n2:cpu:/\n",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": f"{2**63}",
            },
            (64, 262144),
        ),
    ],
)
def test_cgroup_limits(machine, membership, files, expected):
    root = machine({"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()})
    assert (usable_cores(root), usable_memory_mb(root)) == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "16", "SLURM_MEM_PER_CPU": "1000"}, (4, 4000)),
        ({"SLURM_CPUS_ON_NODE": "16", "SLURM_MEM_PER_NODE": "3000"}, (16, 3000)),
        ({"SLURM_CPUS_PER_TASK": "", "SLURM_MEM_PER_NODE": "0"}, (64, 262144)),
        ({"NSLOTS": "2"}, (2, 262144)),
        ({"LSB_DJOB_NUMPROC": "128"}, (64, 262144)),
    ],
)
def test_batch_limits(machine, monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    root = machine({})
    assert (usable_cores(root), usable_memory_mb(root)) == expected


@pytest.mark.parametrize(
    ("mem_mb", "workers", "store_mb"), [(16000, 8, 320), (2100, 5, 100), (1000, 2, 150), (800, 1, 320), (400, 1, 100)]
)
def test_memory_lowers_the_workers_and_the_store(mem_mb, workers, store_mb):
    resources = Resources(nprocs=8, mem_mb=mem_mb)
    assert (resources.workers, resources.budget.store_mb) == (workers, store_mb)


def test_a_lone_job_gets_the_idle_cores():
    assert [Resources(nprocs=4, mem_mb=8000).threads(n_jobs) for n_jobs in (1, 2, 3, 4)] == [4, 2, 1, 1]
    assert Resources(nprocs=4, mem_mb=8000, omp_nthreads=2).threads(1) == 2


@given(st.integers(1, 128), st.integers(JOB_MB, 20_000))
def test_the_plan_fits_the_limits(nprocs, mem_mb):
    resources = Resources(nprocs=nprocs, mem_mb=mem_mb)
    for n_jobs in range(1, resources.workers + 1):
        threads = resources.threads(n_jobs)
        job_mb = JOB_MB + resources.budget.store_mb + (threads - 1) * THREAD_MB
        assert n_jobs * threads <= nprocs
        assert n_jobs * job_mb + PARENT_MB * (resources.workers > 1) <= mem_mb + 1e-6

"""Flags for cores, memory and clusters."""

import argparse
import contextlib
import logging
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from bidsapp.cores import repeatable
from bidsapp.errors import CannotCreateError, UsageError, did_you_mean
from bidsapp.execution.batch_systems import BATCH_SYSTEMS
from bidsapp.execution.cluster import require_dask
from bidsapp.execution.machine import memory_limit, usable_cores, usable_memory_mb
from bidsapp.execution.resources import JOB_MB, PARENT_MB, STORE_MB, Cluster, Resources
from bidsapp.flag_values import whole

log = logging.getLogger("boldwash")

#: The flags that describe batch jobs.
BATCH_FLAGS = ("queue", "account", "walltime", "max_jobs", "container", "job_option", "scheduler_host")
_UNITS_MB = {"k": 2**-10, "m": 1, "g": 2**10, "t": 2**20}
_count = whole(1, 999_999, "1 up")


def add_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--nprocs", "--nthreads", "--n-cpus", type=_count, metavar="N", help="cores to use (default: all allowed)")
    add("--omp-nthreads", type=_count, metavar="N", help="most cores for one run (default: the idle ones, up to 4)")
    add("--mem-mb", "--mem", type=_megabytes, metavar="SIZE", help="memory limit of the whole call: MB, or as in 8G")
    add("--mem-gb", dest="mem_mb", type=lambda text: _megabytes(text, "g"), metavar="GB", help=argparse.SUPPRESS)
    add("-w", "--work-dir", type=Path, metavar="DIR", help="folder for scratch files (default: the temporary folder)")
    add("--scheduler", type=_scheduler, metavar="S", help="run on a cluster: slurm, sge, pbs, lsf or tcp://HOST:PORT")
    add("--job-script", type=str.lower, choices=BATCH_SYSTEMS, help="print a script that submits a job array, and stop")
    add("--queue", metavar="NAME", help="queue or partition of the batch jobs")
    add("--account", metavar="NAME", help="account or project to charge")
    add("--walltime", type=_seconds, metavar="H:MM:SS", help="time limit of each batch job (default: 4:00:00)")
    add("--max-jobs", type=_count, metavar="N", help="most batch jobs at a time (default: 20)")
    add("--container", type=_words, metavar="COMMAND", help="runs the image on a node: 'apptainer run boldwash.sif'")
    add(
        "--job-option",
        action="append",
        type=_words,
        metavar="OPTION",
        help="further batch option: --job-option=--qos=long",
    )
    add("--scheduler-host", metavar="HOST", help="name, address or interface by which workers reach this machine")
    # What the batch jobs of --scheduler run. A flag, because an image is entered through the command line.
    add("--cluster-worker", nargs=2, help=argparse.SUPPRESS)


def resources(args: argparse.Namespace) -> Resources:
    if args.scheduler or args.job_script:
        # These describe a batch job, so the limits of the machine that submits it say nothing.
        nprocs = args.nprocs or 1
        mem_mb = args.mem_mb or max(2048, PARENT_MB + nprocs * 2 * (JOB_MB + STORE_MB))
    else:
        cores = usable_cores()
        nprocs = args.nprocs or cores
        mem_mb = min(args.mem_mb or float("inf"), usable_memory_mb())
        if nprocs > cores:
            log.warning("--nprocs %d is more than the %d cores allowed here, which gains nothing.", nprocs, cores)
        if args.work_dir:
            _check_work_dir(args.work_dir)
    return Resources(
        nprocs=nprocs,
        mem_mb=mem_mb,
        omp_nthreads=args.omp_nthreads,
        work_dir=args.work_dir and args.work_dir.absolute(),
        scheduler=args.scheduler,
        cluster=_cluster(args),
    )


@contextlib.contextmanager
def limited(args: argparse.Namespace) -> Iterator[None]:
    """Keep the limits for work that is done in this process and not in jobs."""
    if args.scheduler:
        log.warning("The group level runs on this machine; --scheduler is for the participant level.")
    here = Resources(args.nprocs or usable_cores(), args.mem_mb or usable_memory_mb(), args.omp_nthreads)
    with repeatable(here.threads(1)), memory_limit(here.own_limit_mb()):
        yield


def run_action(args: argparse.Namespace) -> bool:
    """Be a cluster's worker if asked to; say whether that was done."""
    if args.cluster_worker:
        require_dask()
        from bidsapp.execution.cluster.nodes import serve

        serve(Path(args.cluster_worker[0]), args.cluster_worker[1])
    return bool(args.cluster_worker)


def _cluster(args: argparse.Namespace) -> Cluster:
    if args.scheduler and args.job_script:
        raise UsageError("--scheduler and --job-script are two ways to do the same work", "Give one of them.")
    if not args.job_script and args.scheduler not in BATCH_SYSTEMS:
        for name in BATCH_FLAGS:
            if getattr(args, name) is not None:
                raise UsageError(
                    f"--{name.replace('_', '-')} is for batch jobs, and none are submitted",
                    f"Add --scheduler or --job-script with one of {', '.join(BATCH_SYSTEMS)}, or leave it out.",
                )
    return Cluster(
        queue=args.queue,
        account=args.account,
        walltime_s=args.walltime or Cluster.walltime_s,
        max_jobs=args.max_jobs or Cluster.max_jobs,
        container=args.container or (),
        options=tuple(word for option in args.job_option or () for word in option),
        host=args.scheduler_host,
        log_dir=Path(args.output_dir or ".").absolute() / "logs" / "jobs",
    )


def _check_work_dir(folder: Path) -> None:
    import tempfile

    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CannotCreateError(
            f"cannot hold scratch files ({error.strerror})", "Give --work-dir a folder that you can write to.", folder
        ) from None


def _megabytes(text: str, unit: str = "m") -> float:
    match = re.fullmatch(r"(\d{1,15}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(?:i?b)?)?", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"'{text}' is not a size; write it as 8000, 8000M or 8G")
    size_mb = float(match[1]) * _UNITS_MB[match[2] or unit]
    if size_mb < PARENT_MB:
        raise argparse.ArgumentTypeError(
            f"{size_mb:g} MB is too little to start in; a run needs about {JOB_MB} MB. Write gigabytes as 8G"
        )
    return size_mb


def _seconds(text: str) -> int:
    """Only forms that mean the same everywhere: 10:30 is minutes to Slurm and hours to LSF."""
    seconds = 0
    if match := re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]?\d):([0-5]?\d)", text.strip()):
        seconds = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    elif match := re.fullmatch(r"(\d{1,5}(?:\.\d+)?)\s*(m|min|h|d)", text.strip().lower()):
        seconds = round(float(match[1]) * {"m": 60, "h": 3600, "d": 86400}[match[2][0]])
    if seconds < 60:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time of a minute or more; write 4:00:00, 90m, 4h or 2d")
    return seconds


def _scheduler(text: str) -> str | None:
    if re.fullmatch(r"(tcp|tls)://(\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}/?", text):
        return text.rstrip("/")
    if text.lower() in ("local", *BATCH_SYSTEMS):
        return None if text.lower() == "local" else text.lower()
    remedy = did_you_mean(text, ["local", *BATCH_SYSTEMS, "tcp://HOST:PORT", "tls://HOST:PORT"])
    raise argparse.ArgumentTypeError(f"'{text}' is not a scheduler. {remedy}")


def _words(text: str) -> tuple[str, ...]:
    try:
        # No shell sees these words unquoted, so none would expand a leading ~.
        return tuple(map(os.path.expanduser, shlex.split(text)))
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"'{text}' is not a command ({str(error).lower()})") from None

"""How Slurm, Grid Engine, PBS Pro and LSF are spoken to.

Options go on the command line, where the shell's quoting holds; each system reads header lines by rules of its own.
Jobs are submitted from the folder of their logs, so that no path has to pass through a system's file name patterns.
"""

import math
import re
import shlex
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from bidsapp.errors import UsageError
from bidsapp.execution.resources import Resources


@dataclass(frozen=True)
class System:
    #: Reads a script from standard input, and prints the job's ID.
    submit: tuple[str, ...]
    #: The whole line that gives the ID, for both Python and ``sed -E``; the ID is its second group. A site's wrapper
    #: may print other lines around it, and may drop the option that asks for a short answer.
    answer: str
    #: With a user's name appended, lists that user's unfinished jobs, each line starting with an ID.
    listing: tuple[str, ...]
    #: The options for cores, memory and time.
    size: Callable[[Resources], list[str]]
    queue: str
    account: str
    name: str
    #: The options that make an array of ``{n}`` tasks, and those that wait for the array ``{id}`` to end in any way.
    array: tuple[str, ...]
    after: tuple[str, ...]
    #: The variable that holds a task's number, from 1.
    index: str

    def job_id(self, printed: str) -> str:
        lines = (re.fullmatch(self.answer, line.strip()) for line in reversed(printed.splitlines()))
        if found := next(filter(None, lines), None):
            return found[2]
        raise ValueError(f"its answer holds no job ID: {printed}")


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _slurm_size(resources: Resources) -> list[str]:
    own_memory = any(option.startswith("--mem") for option in resources.cluster.options)
    memory = [] if own_memory else [f"--mem={math.ceil(resources.mem_mb)}M"]
    time = f"--time={_clock(resources.cluster.walltime_s)}"
    return ["--nodes=1", "--ntasks=1", f"--cpus-per-task={resources.nprocs}", *memory, time]


def _sge_size(resources: Resources) -> list[str]:
    slots = [] if resources.nprocs == 1 or "-pe" in resources.cluster.options else ["-pe", "smp", str(resources.nprocs)]
    per_slot_mb = math.ceil(resources.mem_mb / resources.nprocs)
    return [*slots, "-l", f"mem_free={per_slot_mb}M,h_rt={_clock(resources.cluster.walltime_s)}"]


def _pbs_size(resources: Resources) -> list[str]:
    own_nodes = any(option.startswith(("select=", "nodes=")) for option in resources.cluster.options)
    nodes = [] if own_nodes else ["-l", f"select=1:ncpus={resources.nprocs}:mem={math.ceil(resources.mem_mb)}mb"]
    return [*nodes, "-l", f"walltime={_clock(resources.cluster.walltime_s)}"]


def _lsf_size(resources: Resources) -> list[str]:
    memory = f"{math.ceil(resources.mem_mb)}MB"
    minutes = str(math.ceil(resources.cluster.walltime_s / 60))
    return ["-n", str(resources.nprocs), "-R", f"span[hosts=1] rusage[mem={memory}]", "-M", memory, "-W", minutes]


BATCH_SYSTEMS = {
    "slurm": System(
        submit=("sbatch", "--parsable"),
        answer="(Submitted batch job )?([0-9]+)(;[^ ]+| on cluster [^ ]+)?",
        listing=("squeue", "--noheader", "--all", "--format=%i", "--user"),
        size=_slurm_size,
        queue="--partition",
        account="--account",
        name="--job-name",
        array=("--array=1-{n}",),
        after=("--dependency=afterany:{id}",),
        index="SLURM_ARRAY_TASK_ID",
    ),
    "sge": System(
        submit=("qsub", "-terse", "-S", "/bin/bash", "-cwd", "-V", "-j", "y"),
        answer="(Your job |Your job-array )?([0-9]+)([.][0-9]+-[0-9]+:[0-9]+)?( .* has been submitted)?",
        listing=("qstat", "-u"),
        size=_sge_size,
        queue="-q",
        account="-P",
        name="-N",
        array=("-t", "1-{n}"),
        after=("-hold_jid", "{id}"),
        index="SGE_TASK_ID",
    ),
    "pbs": System(
        submit=("qsub", "-S", "/bin/bash", "-V", "-j", "oe", "-r", "y"),
        answer=r"(^)([0-9]+(\[\])?)([.@][0-9.-]*[A-Za-z][^ ]*|([.][0-9]+){4})?",
        listing=("qstat", "-u"),
        size=_pbs_size,
        queue="-q",
        account="-A",
        name="-N",
        array=("-J", "1-{n}"),
        after=("-W", "depend=afterany:{id}"),
        index="PBS_ARRAY_INDEX",
    ),
    "lsf": System(
        submit=("bsub", "-o", "boldwash-%J-%I.out"),
        answer="(Job <)([0-9]+)> is submitted.*",
        listing=("bjobs", "-u"),
        size=_lsf_size,
        queue="-q",
        account="-P",
        name="-J",
        array=("-J", "boldwash[1-{n}]"),
        after=("-w", "ended({id})"),
        index="LSB_JOBINDEX",
    ),
}


def submit_command(system: System, resources: Resources, name: str, array_size: int = 1) -> list[str]:
    cluster = resources.cluster
    array = [word.format(n=array_size) for word in system.array] if array_size > 1 else []
    return [
        *system.submit,
        *([] if system.name in array else [system.name, name]),  # LSF states the array within the name
        *array,
        *system.size(resources),
        *([system.queue, cluster.queue] if cluster.queue else []),
        *([system.account, cluster.account] if cluster.account else []),
        *cluster.options,
    ]


def boldwash_command(resources: Resources) -> list[str]:
    """The words that run boldwash on a node."""
    words = list(resources.cluster.container)
    if not words:
        return [sys.executable, "-P", "-m", "bidsapp"]
    # Unlike `run`, `exec` passes over the image's entry point.
    return [*words, "boldwash"] if "exec" in words and Path(words[-1]).name != "boldwash" else words


def quote(words: Iterable[object]) -> str:
    """Words as one line of a script."""
    line = shlex.join(map(str, words))
    if any(character in line for character in "\n\r\0"):
        # Batch systems look for their directives line by line, whatever the quoting.
        raise UsageError(f"a job script cannot hold a line break, as in {line!r}", "Rename the file or folder.")
    return line

"""Programs that stand in for a batch system's, and for boldwash on a node."""

import os
from pathlib import Path

#: The program that submits, what it answers for job $id and for an array, and the variable with a task's number.
SYSTEMS = {
    "slurm": ("sbatch", "$id;site2", "$id;site2", "SLURM_ARRAY_TASK_ID"),
    "sge": ("qsub", "$id", "$id.1-2:1", "SGE_TASK_ID"),
    "pbs": ("qsub", "$id.server1", "$id[].server1", "PBS_ARRAY_INDEX"),
    "lsf": ("bsub", *["Job <$id> is submitted to queue <q8>."] * 2, "LSB_JOBINDEX"),
}


def write_program(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/bash\nset -eu\nhere=$(dirname "$0")\n{text}\n')
    path.chmod(0o755)


def install_submitter(system, folder, then=""):
    """Returns a PATH on which job N, from 101, leaves its options in N.words and its script in N.sh."""
    program, answer, array_answer, _ = SYSTEMS[system]
    write_program(
        folder / program,
        f"""
        id=101
        while [[ -e $here/$id.sh ]]; do id=$((id + 1)); done
        printf '%s\\0' "$@" > "$here/$id.words"
        cat > "$here/$id.sh"
        {then}
        echo "87% of 2000 hours are used; see ticket <55>."
        if [[ $* =~ [\\ =[]1-[0-9] ]]; then echo "{array_answer}"; else echo "{answer}"; fi
        """,
    )
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def words_of(path):
    return os.fsdecode(Path(path).read_bytes()).split("\0")[:-1]

"""A shell script that submits a job array over the subjects, and a group job that waits for it."""

import math
from collections.abc import Sequence
from pathlib import Path

from bidsapp.execution.batch_systems import BATCH_SYSTEMS, boldwash_command, quote, submit_command
from bidsapp.execution.resources import Resources
from bidsapp.version import __version__

_LABELS_PER_LINE = 8
_SCRIPT = """\
#!/bin/bash
# Written by boldwash {version}. Run it with bash where jobs are submitted.
# {n_subjects} subject(s) in {n_tasks} task(s) of up to {per_task} each, then the group level.
# Run it again after a failure or a time-out: finished work is skipped.
set -euo pipefail

participant_job() {{
cat <<'END OF JOB'
#!/bin/bash
set -eu
cd {folder}
subjects=(
{subjects}
)
task={index}
first=$(( (task - 1) * {n_subjects} / {n_tasks} ))
count=$(( task * {n_subjects} / {n_tasks} - first ))
exec {participant} --participant-label "${{subjects[@]:first:count}}"
END OF JOB
}}

group_job() {{
cat <<'END OF JOB'
#!/bin/bash
set -eu
cd {folder}
exec {group}
END OF JOB
}}

# The ID in what the batch system answers. A site's notices are passed on.
job_id() {{
  local printed line='^{answer}$'
  printed=$(sed -E 's/^[[:space:]]+|[[:space:]]+$//g')
  sed -E "/$line/d; /^$/d" <<< "$printed" >&2
  sed -nE "s/$line/\\2/p" <<< "$printed" | tail -n 1 | grep . || {{ echo "No job ID was printed." >&2; return 1; }}
}}

# The jobs' logs are written to the folder they are submitted from.
mkdir -p {logs}
cd {logs}
array=$(participant_job | {submit_array} | job_id)
echo "Submitted the participant level as job $array"
group=$(group_job | {submit_group} {after} | job_id)
echo "Submitted the group level as job $group; the logs are in $PWD"
"""


def job_script(
    system_name: str, resources: Resources, subjects: Sequence[str], participant: Sequence[str], group: Sequence[str]
) -> str:
    """``participant`` and ``group`` are the arguments of the two levels, the first without its subjects."""
    system = BATCH_SYSTEMS[system_name]
    n_tasks = min(len(subjects), resources.cluster.max_jobs)
    command = boldwash_command(resources)
    limits = ["--nprocs", str(resources.nprocs), "--mem-mb", str(math.ceil(resources.mem_mb))]
    rows = (subjects[first : first + _LABELS_PER_LINE] for first in range(0, len(subjects), _LABELS_PER_LINE))
    return _SCRIPT.format(
        version=__version__,
        n_subjects=len(subjects),
        n_tasks=n_tasks,
        answer=system.answer,
        per_task=math.ceil(len(subjects) / n_tasks),
        folder=quote([Path.cwd()]),
        subjects="\n".join(f"  {quote(row)}" for row in rows),
        index=f"${system.index}" if n_tasks > 1 else "1",
        participant=quote([*command, *participant, *limits]),
        group=quote([*command, *group, *limits]),
        logs=quote([resources.cluster.log_dir]),
        submit_array=quote(submit_command(system, resources, "boldwash", n_tasks)),
        submit_group=quote(submit_command(system, resources, "boldwash-group")),
        after=" ".join(f'"{word.format(id="$array")}"' if "{id}" in word else word for word in system.after),
    )

"""What follows once all the runs of a subject are done: joined runs, exports and the report."""

from collections.abc import Sequence

from bidsapp.connectivity.joined import join_runs, runs_by_task
from bidsapp.errors import BoldwashError, TemporaryError, WriteError
from bidsapp.exports.registry import export_subject
from bidsapp.inputs.run import Run
from bidsapp.participant.page import write_subject_report
from bidsapp.participant.resume import forget_refusal, refuse
from bidsapp.participant.settings import Settings
from bidsapp.quality.pictures import write_anatomy
from bidsapp.reports.citations import add_command
from bidsapp.store.atomic import remove_abandoned
from bidsapp.store.names import Names, subject_logs
from bidsapp.store.records import Record


def finish_subject(subject: str, runs: Sequence[Run], records: Sequence[Record], settings: Settings) -> list[Record]:
    root = settings.output_dir
    for folder in (root / f"sub-{subject}", subject_logs(root, subject)):
        remove_abandoned(folder, recursive=True)
    # After a full disk or a lost worker the next call does the run, so nothing is put together without it now.
    is_unfinished = any(record.exit_code in (WriteError.exit_code, TemporaryError.exit_code) for record in records)
    more = [] if is_unfinished else _put_together(subject, runs, records, settings)
    add_command(root, subject, settings.command)
    if runs:
        write_anatomy(list(runs), root)
    write_subject_report(root, subject, settings.thresholds)
    return more


def _put_together(subject: str, runs: Sequence[Run], records: Sequence[Record], settings: Settings) -> list[Record]:
    more = [record for group in runs_by_task(runs) for record in join_runs(group, records, settings.for_run(group[0]))]
    if settings.exports:
        names = Names(settings.output_dir, {"sub": subject})
        try:
            export_subject(list(runs), settings.recipes, settings)
            forget_refusal(names, "export")
        except BoldwashError as error:
            more.append(refuse(names, "export", error))
    return more

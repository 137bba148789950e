"""The participant level: find each subject's runs, hand them out as jobs, and account for the outcome."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.connectivity.joined import joined_entities, runs_by_task
from bidsapp.errors import BoldwashError, NothingSelectedError
from bidsapp.execution.runner import Job, run_jobs
from bidsapp.inputs.dataset import Dataset, open_dataset
from bidsapp.inputs.layouts.detection import LAYOUTS
from bidsapp.inputs.run import Run, Selection, Unusable
from bidsapp.participant.page import write_subject_report
from bidsapp.participant.resume import planned, refuse
from bidsapp.participant.run import JOB, process_run
from bidsapp.participant.settings import Settings
from bidsapp.participant.subject import finish_subject
from bidsapp.quality.verdict import Thresholds
from bidsapp.store.dataset import check_labels, write_dataset, write_descriptions
from bidsapp.store.names import Names, subject_report
from bidsapp.store.records import Record
from bidsapp.tasks import fit_task

log = logging.getLogger("boldwash")

#: Told the share of the work that is done, and the name of the latest job.
Progress = Callable[[float, str], None]


@dataclass
class _Subject:
    label: str
    runs: list[Run]
    n_jobs: int = 0
    n_done: int = 0
    records: list[Record] = field(default_factory=list)


def run_participant(settings: Settings, progress: Progress = lambda share, name: None) -> int:
    """Returns the exit status: 0, or that of the first refusal."""
    dataset = open_dataset(settings.input_dir, settings.selection)
    labels = dataset.subjects()
    check_labels(settings.output_dir, settings.recipes, overwrite=settings.overwrite)
    log.info(
        "Input: %s layout, %d subject(s). Recipe: %s. Atlas: %s.",
        LAYOUTS[dataset.layout],
        len(labels),
        ", ".join(recipe.label for recipe in settings.recipes),
        ", ".join(atlas.label for atlas in settings.atlases) or "none",
    )
    call = _Call(settings, dataset, labels, progress)
    run_jobs(call.jobs(), call.on_done, settings.resources)
    if not call.started:
        raise dataset.nothing_selected()
    write_descriptions(settings.output_dir)  # again, as calls beside this one may have added recipes
    call.summarise()
    return call.exit_code


class _Call:
    def __init__(self, settings: Settings, dataset: Dataset, labels: list[str], progress: Progress) -> None:
        self._settings, self._dataset, self._labels, self._progress = settings, dataset, labels, progress
        #: The subject of each job that is under way, and the names under which its loss would be recorded.
        self._open: dict[Job, tuple[_Subject, Names | None, str]] = {}
        self._outcomes: Counter[str] = Counter()
        self._reports: list[Path] = []
        self._share = 0.0
        self.started = False
        self.exit_code = 0

    def jobs(self) -> Iterator[Job]:
        """A subject's folder is listed only when its turn comes."""
        settings, root = self._settings, self._settings.output_dir
        for label in self._labels:
            found = [planned(run, settings) for run in self._dataset.runs(label)]
            if not found:
                log.warning("sub-%s has no run that matches the selection.", label)
                self._share += 1 / len(self._labels)
                continue
            if not self.started:
                write_dataset(root, self._dataset.root, settings.recipes)
                self.started = True
            subject = _Subject(label, [run for run in found if isinstance(run, Run)])
            refused = [refuse(Names(root, run.entities), JOB, run.error) for run in found if isinstance(run, Unusable)]
            self._account(subject, refused)
            jobs = []
            for run in subject.runs:
                job = Job(run.name, process_run, (run, settings.for_run(run)))
                jobs.append(self._job(subject, job, Names(root, run.entities, run.bold.space), JOB))
            for runs in runs_by_task(subject.runs) if settings.task.wants_glm else ():
                names = Names(root, joined_entities(runs), runs[0].bold.space)
                job = Job(f"{names.run_name} (GLM)", fit_task, (runs, settings.for_run(runs[0])))
                jobs.append(self._job(subject, job, names, "glm"))
            subject.n_jobs = len(jobs)
            yield from jobs or [self._last_job(subject)]

    def _job(self, subject: _Subject, job: Job, names: Names | None, kind: str) -> Job:
        self._open[job] = subject, names, kind
        return job

    def _last_job(self, subject: _Subject) -> Job:
        arguments = (subject.label, subject.runs, subject.records, self._settings)
        return self._job(subject, Job(f"sub-{subject.label} (report)", finish_subject, arguments), None, "")

    def on_done(self, job: Job, outcome: list[Record] | BoldwashError) -> list[Job]:
        subject, names, kind = self._open.pop(job)
        self._share += 1 / (subject.n_jobs + 1) / len(self._labels)
        self._progress(self._share, job.name)
        if not isinstance(outcome, BoldwashError):
            self._account(subject, outcome)
        elif names is not None:
            self._account(subject, [refuse(names, kind, outcome)])
        else:
            self._fail(job.name, str(outcome), outcome.exit_code)
        if names is None:
            if not isinstance(outcome, BoldwashError):
                self._reports.append(subject_report(self._settings.output_dir, subject.label))
            return []
        subject.n_done += 1
        return [self._last_job(subject)] if subject.n_done == subject.n_jobs else []

    def _account(self, subject: _Subject, records: list[Record]) -> None:
        subject.records += records
        for record in records:
            self._outcomes[record.status] += record.job == JOB or record.status == "refused"
            if record.exit_code:
                name = ", ".join(filter(None, (Names(Path(), record.source).run_name, record.recipe)))
                self._fail(f"{name}: {record.status}", record.reason, record.exit_code)

    def _fail(self, what: str, reason: str, exit_code: int) -> None:
        log.error("%s. %s", what, reason)
        self.exit_code = self.exit_code or exit_code
        if self._settings.stop_on_first_crash:
            error = BoldwashError(
                "stopped at the first failure, as --stop-on-first-crash asks", "Finished work is kept."
            )
            error.exit_code = exit_code
            raise error

    def summarise(self) -> None:
        counts = ", ".join(f"{count} {status}" for status, count in self._outcomes.items() if count)
        log.info("Finished: %s (one for each run and recipe).", counts)
        if self._reports:
            others = f" and {len(self._reports) - 1} more" if len(self._reports) > 1 else ""
            log.info("Report: %s%s", min(self._reports), others)


def redraw_reports(root: Path, selection: Selection, thresholds: Thresholds) -> int:
    """Draw the reports again from an output folder alone."""
    present = sorted(
        {path.name[4:] for folder in (root, root / "logs") for path in folder.glob("sub-*") if path.is_dir()}
    )
    wanted = [label.removeprefix("sub-") for label in selection.participants] or present
    if not wanted or not set(wanted) <= set(present):
        raise NothingSelectedError(
            f"there are no outputs of {', '.join(sorted(set(wanted) - set(present))) or 'any subject'} to report on",
            "Run the participant level without --reports-only first.",
            root,
        )
    status = 0
    for label in wanted:
        try:
            log.info("Report: %s", write_subject_report(root, label, thresholds))
        except BoldwashError as error:
            log.error("sub-%s: %s", label, error)
            status = status or error.exit_code
    return status

"""The participant level: find each subject's runs, hand them out as jobs, and account for the outcome."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.errors import BoldwashError, NothingSelectedError, UsageError
from bidsapp.execution.job_queue import Job
from bidsapp.execution.runner import run_jobs
from bidsapp.inputs.dataset import Dataset, open_dataset
from bidsapp.inputs.entities import only_label
from bidsapp.inputs.layouts.detection import layout_title
from bidsapp.inputs.run import Run, Selection, Unusable
from bidsapp.inputs.run_groups import model_entities, runs_by_model
from bidsapp.participant.found import found_runs
from bidsapp.participant.jobs import finish_subject, fit_task, process_run
from bidsapp.participant.page import make_page
from bidsapp.participant.repeated_warnings import counting_repeats
from bidsapp.participant.settings import Settings
from bidsapp.quality.page import NO_PICTURES
from bidsapp.quality.verdict import Thresholds
from bidsapp.store.dataset import write_dataset, write_descriptions
from bidsapp.store.doubts import PooledResults, some
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, saved_recipe, subject_report
from bidsapp.store.recipe_labels import changed_keys, is_corrected, recipe_digest
from bidsapp.store.records import Product, Record
from bidsapp.store.work import Account, Maker

log = logging.getLogger("boldwash")

#: Told the share of the work that is done, and the name of the latest job.
Progress = Callable[[float, str], None]


@dataclass
class _Subject:
    label: str
    runs: list[Run]
    #: The jobs of each stage that is still to come, with the product whose refusal would record a job's loss.
    stages: list[dict[Job, Product]] = field(default_factory=list)
    n_jobs: int = 1
    n_open: int = 0
    records: list[Record] = field(default_factory=list)


def run_participant(settings: Settings, progress: Progress = lambda share, name: None) -> int:
    """Returns the exit status: 0, or that of the first refusal."""
    dataset = open_dataset(settings.input_dir, settings.selection)
    labels = dataset.subjects()
    check_labels(settings)
    log.info(
        "Input: %s layout, %d subject(s). Recipe: %s. Atlas: %s.",
        layout_title(dataset.root, dataset.layout),
        len(labels),
        ", ".join(recipe.label for recipe in settings.recipes),
        ", ".join(atlas.label for atlas in settings.atlases) or "none",
    )
    call = _Call(settings, dataset, labels, progress)
    with counting_repeats():
        run_jobs(call.jobs(), call.on_done, settings.resources)
    if not call.started:
        raise dataset.nothing_selected()
    write_descriptions(settings.output_dir)  # again, as calls beside this one may have added recipes
    call.summarise()
    return call.exit_code


def check_labels(settings: Settings) -> None:
    """A label stands for one set of settings in a folder."""
    root, ledger = settings.output_dir, Ledger(settings.output_dir, settings.input_dir)
    for recipe in settings.recipes:
        changes = ", ".join(changed_keys(root, recipe))
        # The saved recipe is the latest that was tried, and may have come to no result.
        held = (each.method.get(f"recipe {recipe.label}") for each in ledger.runs_under(recipe.label))
        if not changes or all(digest == recipe_digest(recipe) for digest in held):
            continue
        if is_corrected(root, recipe):
            log.warning(
                "Smoothing reached the parcels of recipe %s's stored results, so they are outdated.", recipe.label
            )
        elif not settings.overwrite:
            raise UsageError(
                f"this folder holds results of recipe {recipe.label} with other settings ({changes})",
                "Use another output folder, save the recipe under another name, or pass --overwrite.",
                saved_recipe(root, recipe.label),
            )
        log.warning("Recipe %s has changed: runs that are not in this call keep their old results.", recipe.label)


class _Call:
    def __init__(self, settings: Settings, dataset: Dataset, labels: list[str], progress: Progress) -> None:
        self._settings, self._dataset, self._labels, self._progress = settings, dataset, labels, progress
        self._open: dict[Job, tuple[_Subject, Product | None]] = {}
        self._ledger = Ledger(settings.output_dir, settings.input_dir)
        self._pooled = PooledResults(self._ledger)
        self._outcomes: Counter[str] = Counter()
        self._reports: list[Path] = []
        self._share = 0.0
        self.started = False
        self.exit_code = 0

    def jobs(self) -> Iterator[Job]:
        """A subject's folder is listed only when its turn comes."""
        settings, root = self._settings, self._settings.output_dir
        for label in self._labels:
            found = found_runs(self._dataset, label, settings)
            if not found:
                log.warning("sub-%s has no run that matches the selection.", label)
                self._share += 1 / len(self._labels)
                continue
            if not self.started:
                write_dataset(root, self._dataset.root, settings.recipes)
                self.started = True
            subject = _Subject(label, [run for run in found if isinstance(run, Run)])
            for run in found:
                if isinstance(run, Unusable):
                    at_fault = [Path(path) for path in [run.error.path] if path and os.path.lexists(path)]
                    self._refuse(subject, Product("run", Names(root, run.entities), inputs=at_fault), run.error)
            cleanings = {
                Job(run.name, process_run, (run, settings)): Product("run", Names(root, run.entities, run.bold.space))
                for run in subject.runs
            }
            fits = {}
            for runs in runs_by_model(subject.runs) if settings.task.wants_glm else ():
                names = Names(root, model_entities(runs), runs[0].bold.space)
                fits[Job(f"{names.run_name} (GLM)", fit_task, (runs, settings))] = Product("glm", names)
            subject.stages = [stage for stage in (cleanings, fits) if stage]
            subject.n_jobs += len(cleanings) + len(fits)
            yield from self._next_stage(subject)

    def _next_stage(self, subject: _Subject) -> list[Job]:
        arguments = (subject.label, subject.runs, subject.records, self._settings)
        stage = (
            subject.stages.pop(0)
            if subject.stages
            else {Job(f"sub-{subject.label} (report)", finish_subject, arguments): None}
        )
        self._open |= {job: (subject, product) for job, product in stage.items()}
        subject.n_open = len(stage)
        return list(stage)

    def on_done(self, job: Job, outcome: Account | BoldwashError) -> list[Job]:
        subject, product = self._open.pop(job)
        self._share += 1 / subject.n_jobs / len(self._labels)
        self._progress(self._share, job.name)
        if isinstance(outcome, Account):
            self._account(subject, outcome)
        elif product:
            self._refuse(subject, product, outcome)
        else:
            self._fail(job.name, str(outcome), outcome.exit_code)
        if product is None:
            failed = not isinstance(outcome, Account) or any(r.kind == "page" and r.exit_code for r in outcome.records)
            if not failed and "report" not in self._settings.analyses.skipped:
                self._reports.append(subject_report(self._settings.output_dir, subject.label))
            return []
        subject.n_open -= 1
        return [] if subject.n_open else self._next_stage(subject)

    def _refuse(self, subject: _Subject, product: Product, error: BoldwashError) -> None:
        maker = Maker(Ledger(self._settings.output_dir, self._settings.input_dir))
        maker.refuse(product, error)
        self._account(subject, maker.account)

    def _account(self, subject: _Subject, account: Account) -> None:
        subject.records += account.records
        self._pooled.note(account)
        for record in account.records:
            self._outcomes[record.status] += record.kind == "run" or record.status == "refused"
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
        if not (self._settings.selection.participants or self._dataset.query.get("sub")):
            present = set(map(only_label, self._labels))
            if gone := [f"sub-{label}" for label in self._ledger.subjects() if label not in present]:
                log.warning("%d subject(s) have left the input, and their results stay: %s.", len(gone), some(gone))
        self._pooled.warn()
        log.info("Finished: %s (one for each run and recipe).", counts)
        if self._reports:
            others = f" and {len(self._reports) - 1} more" if len(self._reports) > 1 else ""
            log.info("Report: %s%s", min(self._reports), others)


def redraw_reports(input_dir: Path, root: Path, selection: Selection, thresholds: Thresholds) -> int:
    """Draw the reports again from an output folder. The input, if it is there, only says what is outdated."""
    present = Ledger(root, input_dir).subjects()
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
            maker = Maker(Ledger(root, input_dir), overwrite=True)
            make_page(maker, label, thresholds)
            if refusal := next((each for each in maker.account.records if each.exit_code), None):
                log.error("sub-%s: %s", label, refusal.reason)
                status = status or refusal.exit_code
            else:
                log.info("Report: %s", subject_report(root, label))
                runs = (each for each in maker.ledger.current(f"sub-{label}") if each.kind == "run")
                if bare := [f"{each.runs[0]} under {each.recipe}" for each in runs if "report" in each.skipped]:
                    log.warning("%s: %s", some(bare), NO_PICTURES)
        except BoldwashError as error:
            log.error("sub-%s: %s", label, error)
            status = status or error.exit_code
    return status

"""The three jobs of a subject, in their order: each run, the model of each task, and then what needs them all."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, TemporaryError, WriteError
from bidsapp.inputs.entities import as_name
from bidsapp.inputs.run import Run
from bidsapp.inputs.run_groups import model_entities, runs_by_task
from bidsapp.participant import upgrade
from bidsapp.participant.page import make_page
from bidsapp.participant.settings import Settings
from bidsapp.participant.wanted import fit_bundles, gathered_bundles, joined_bundles, run_bundle, wanted_run
from bidsapp.quality.anatomy_pictures import anatomy_works
from bidsapp.spatial.transforms.kept import keeping_in
from bidsapp.store.atlases import is_copied, write_atlas
from bidsapp.store.atomic import remove_abandoned
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.doubts import made_otherwise, made_without, name_doubts
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, subject_logs
from bidsapp.store.records import Product, Record
from bidsapp.store.sweep import sweep
from bidsapp.store.work import Account, Bundle, Maker

log = logging.getLogger("boldwash")

_OF_SEVERAL_RUNS = ("joined", "glm", "gathered")


def _maker(subject: str, settings: Settings) -> Maker:
    ledger = Ledger(settings.output_dir, settings.input_dir)
    ledger.migrate(f"sub-{subject}")
    return Maker(ledger, overwrite=settings.overwrite, skip=settings.analyses.skipped)


def _carried(subject: str, settings: Settings) -> Path:
    """What a subject's jobs share of its warps, until the last one. Only the output is seen by all nodes."""
    return subject_logs(settings.output_dir, subject) / ".carried"


def process_run(run: Run, settings: Settings) -> Account:
    """Every recipe and atlas from one read. A recipe that is refused does not stop the others."""
    maker, waiting = _maker(run.entities["sub"], settings), []
    for space in ({}, run.bold.space):
        maker.forget_refusal(Product("run", Names(settings.output_dir, run.entities, space)))
    upgrade.check_run(maker.ledger, run, settings)
    for recipe in settings.recipes:
        bundle = run_bundle(wanted_run(run, recipe, settings), settings)
        upgrade.adopt(maker.ledger, bundle, run, settings)
        if due := maker.due(bundle, "already done; skipped"):
            waiting.append((recipe, due))
    if not waiting:
        if any(record.status != "refused" for record in maker.account.records):
            _restore_atlases(run, settings)
        return maker.account

    for position, note in enumerate(run.notes):  # the first says which image was chosen
        log.log(logging.WARNING if position else logging.INFO, "%s: %s", run.name, note)
    maker.watch([bundle for _, bundle in waiting])
    with (
        keeping_in(_carried(run.entities["sub"], settings)),
        settings.open(run, [recipe for recipe, _ in waiting]) as opened,
    ):
        # Every recipe is planned before any parcel mean is taken, so that one pass serves them all.
        planned = []
        for recipe, bundle in waiting:
            try:
                planned.append((bundle, CleanedRun(opened, recipe, bundle.root.names)))
            except BoldwashError as error:
                maker.refuse(bundle.root, error, bundle.products)
        while planned:
            bundle, result = planned.pop(0)
            if record := maker.make(bundle, _writing(result)):
                _log_run(record, result)
    return maker.account


def _restore_atlases(run: Run, settings: Settings) -> None:
    """Their copies are shared by all subjects, so no record lists them."""
    root = settings.output_dir
    for atlas in settings.for_run(run).atlases:
        if not is_copied(root, run.bold.space, atlas):
            with settings.open(run, ()) as opened:
                write_atlas(root, atlas, opened.parcels[atlas.label], opened.targets[0])


@contextlib.contextmanager
def _writing(result: CleanedRun) -> Iterator[CleanedRun]:
    cleaned, opened = result.cleaned, result.opened
    try:
        # The writers run side by side, so what they share is made first.
        _ = result.means, result.metadata, cleaned.qc.traces, cleaned.coverage.covered, opened.data.columns
        for atlas in opened.atlases:
            write_atlas(result.names.root, atlas, result.parcels[atlas.label], opened.targets[0])
        yield result
    except DataError as error:
        raise type(error)(error.cause, error.remedy, error.path or result.run.bold.paths[0]) from None
    finally:
        cleaned.close()


def _log_run(record: Record, result: CleanedRun) -> None:
    run, plan = result.run, result.cleaned.plan
    for note in record.notes:
        if note not in run.notes:
            result.warn(note)
    for each in result.metadata.get("Transforms", ()):
        log.info("%s, %s: carried %s from %s.", run.name, record.recipe, each["Carried"], each["From"])
    if not plan.exclusion:
        kept = plan.censoring.explaining(f"kept {plan.kept.sum()} of {run.n_frames} frames")
        log.info("%s, %s: %s.", run.name, record.recipe, kept)
    elif not record.exit_code:
        result.warn(f"marked excluded, as {plan.exclusion}.")


def fit_task(runs: list[Run], settings: Settings) -> Account:
    """Fit the model to one subject's runs of a task under each recipe."""
    from bidsapp.tasks.fits import OpenTask

    model, name = settings.task.model_for(runs[0]), as_name(model_entities(runs))
    if model is None:
        level = logging.INFO if runs[0].is_rest else logging.WARNING
        log.log(level, "%s: no model is for this task, so none is fitted.", name)
        return Account()
    maker = _maker(runs[0].entities["sub"], settings)
    maker.forget_refusal(Product("glm", Names(settings.output_dir, model_entities(runs), runs[0].bold.space)))
    upgrade.check_fits(maker.ledger, runs, settings)
    with maker.ledger.lock(f"sub-{runs[0].entities['sub']}"):
        bundles = list(fit_bundles(runs, settings, maker.ledger))
    recipes, carried = [recipe for recipe, _ in bundles], _carried(runs[0].entities["sub"], settings)
    with keeping_in(carried), OpenTask(runs, recipes, model, settings.task, settings.open) as task:
        maker.watch(bundle for _, bundle in bundles if maker.overwrite or maker.ledger.outlook(bundle.root))
        for recipe, bundle in bundles:
            upgrade.adopt(maker.ledger, bundle)
            due = maker.due(bundle, "the model is already fitted; skipped")
            if due and (record := maker.make(due, task.fit(recipe, bundle.root))):
                for note in record.notes:
                    log.warning("%s, %s: %s", name, recipe.label, note)
                if record.status == "excluded":
                    log.warning("%s, %s: no model is fitted, as every run is marked excluded.", name, recipe.label)
                else:
                    log.info("%s, %s: fitted %s.", name, recipe.label, task.latest)
    return maker.account


def finish_subject(subject: str, runs: Sequence[Run], so_far: Sequence[Record], settings: Settings) -> Account:
    """Joined runs and gathered exports; then what is outdated goes, and the page is drawn of what is left."""
    maker, root, owner = _maker(subject, settings), settings.output_dir, f"sub-{subject}"
    ledger, account, carried = maker.ledger, maker.account, _carried(subject, settings)
    for folder in (root / owner, root / "logs" / owner):
        remove_abandoned(folder, recursive=True)
    for group in runs_by_task(runs):
        upgrade.check_fits(ledger, group, settings)
    with ledger.lock(owner):
        # After a full disk or a lost worker the next call does the run, so nothing is put together without it now.
        if not any(record.exit_code in (WriteError.exit_code, TemporaryError.exit_code) for record in so_far):
            with keeping_in(carried):
                _put_together(maker, runs, settings)
        shutil.rmtree(carried, ignore_errors=True)
        for work in anatomy_works(runs, root):
            if "report" in maker.skip and not ledger.get(work.product.id):
                continue
            # A picture that could not be drawn is tried again, as its file may since have come within reach.
            if (record := ledger.get(work.product.id)) and record.notes:
                ledger.delete(record.id)
            if due := maker.due(Bundle(work.product, [work])):
                maker.make(due, contextlib.nullcontext())
        wanted = [*so_far, *account.records]
        removed = sweep(ledger, owner, wanted)
        account.changed |= dict.fromkeys([*removed, *(record.id for record in ledger.outdated(owner))], "")
        current = ledger.current(owner)
        refused = [record for record in ledger.records(owner) if (record.kind, record.status) == ("run", "refused")]
        lacking = made_without([*current, *refused], _OF_SEVERAL_RUNS)
        name_doubts(ledger, owner, lacking | made_otherwise(current, wanted))
        ledger.restamp()
        make_page(maker, subject, settings.thresholds, settings.command)
    return account


def _put_together(maker: Maker, runs: Sequence[Run], settings: Settings) -> None:
    for first, joined in joined_bundles(runs, settings, maker.ledger):
        if joined is None:
            log.warning("%s, %s: no run is left to join.", first.run.name, first.recipe.label)
            continue
        upgrade.adopt(maker.ledger, joined, first.run, settings)
        if (due := maker.due(joined)) and (record := maker.make(due, settings.open(first.run, [first.recipe]))):
            log.info("%s, %s: joined %d runs.", as_name(record.source), record.recipe, len(record.runs))
    for gathered in list(gathered_bundles(runs, settings, maker.ledger)):
        upgrade.adopt(maker.ledger, gathered)
        if still_due := maker.due(gathered):
            maker.make(still_due, contextlib.nullcontext())

"""The job of one run: every recipe and atlas from one read."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.connectivity.connectomes import write_connectomes, write_parcel_series
from bidsapp.connectivity.maps import write_maps
from bidsapp.cores import spread
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, DataError
from bidsapp.exports.registry import export_run
from bidsapp.inputs.run import Run
from bidsapp.participant.prepare import Prepared, prepare, run_names
from bidsapp.participant.result import Result
from bidsapp.participant.resume import Ledger, basis_of, forget_refusal
from bidsapp.participant.settings import Settings
from bidsapp.quality import tables as run_tables
from bidsapp.quality.pictures import write_pictures
from bidsapp.store.atomic import remove_abandoned
from bidsapp.store.images import save_series
from bidsapp.store.names import Names
from bidsapp.store.records import Record, digest, stamps
from bidsapp.tasks import event_files, write_condition_connectomes

log = logging.getLogger("boldwash")
JOB = "run"


def requests_of(run: Run, settings: Settings) -> dict[str, str]:
    """What a call asks of a run under each recipe, beyond the recipe itself."""
    by_condition = settings.task.condition_connectomes
    events = stamps(event_files(run, settings.task)) if by_condition or settings.exports else None
    analyses = (repr(settings.analyses), by_condition and (repr(settings.task), events))
    requests = {f"atlas-{atlas.label}": atlas.fingerprint for atlas in settings.atlases}
    for atlas in settings.atlases:
        requests[f"analyses-{atlas.label}"] = digest(analyses)
        requests.update({f"export-{name}-{atlas.label}": digest(events) for name in settings.exports})
    return {**requests, "tables": "", **({"dense": ""} if settings.dense else {})}


def process_run(run: Run, settings: Settings) -> list[Record]:
    """A record for each recipe. One that is refused does not stop the others."""
    root = settings.output_dir
    forget_refusal(Names(root, run.entities), JOB)
    forget_refusal(Names(root, run.entities, run.bold.space), JOB)
    records, waiting = [], []
    for recipe in settings.recipes:
        basis = basis_of([run], recipe, settings)
        ledger = Ledger(
            run_names(run, recipe.label, root), JOB, basis, requests_of(run, settings), overwrite=settings.overwrite
        )
        if ledger.is_done:
            log.info("%s, %s: already done; skipped.", run.name, recipe.label)
            records.append(ledger.skip())
        else:
            waiting.append((recipe, ledger))
    if waiting:
        remove_abandoned(waiting[0][1].names.folder)
        for position, note in enumerate(run.notes):  # the first says which image was chosen
            log.log(logging.WARNING if position else logging.INFO, "%s: %s", run.name, note)
        with prepare(run, settings, [recipe for recipe, _ in waiting]) as prepared:
            records += _clean_and_write(prepared, waiting, settings)
    return records


def _clean_and_write(prepared: Prepared, waiting: list[tuple[Recipe, Ledger]], settings: Settings) -> list[Record]:
    # Every recipe is planned before any parcel mean is taken, so that one pass serves them all.
    records = []
    planned: list[tuple[Ledger, Cleaning, dict[str, Callable[[], np.ndarray]]]] = []
    for recipe, ledger in waiting:
        try:
            cleaned = prepared.clean(recipe)
            asked = {p.label: cleaned.parcels.ask_means(p) for p in prepared.parcels if cleaned.plan.cleans}
            for parcels in prepared.parcels:
                cleaned.parcels.ask_means(parcels, 0)  # for the report
            planned.append((ledger, cleaned, asked))
        except BoldwashError as error:
            records.append(ledger.refuse(error))

    shared: list[Path] = []
    while planned:
        ledger, cleaned, asked = planned.pop(0)
        try:
            means = {label: answer() for label, answer in asked.items()}
            result = Result(ledger.names, cleaned, prepared.parcels, means, prepared.metadata(cleaned), settings)
            _ = (
                cleaned.qc.traces,
                cleaned.coverage.covered,
                prepared.data.columns,
            )  # whatever can refuse does so before any writing
            ledger.begin()
            if not shared:
                prepared.write_atlases()
                shared = [*run_tables.write_confounds(ledger.names, prepared.data), *run_tables.write_coverage(result)]
            records.append(_finish(ledger, result, [*shared, *_write(result)]))
        except BoldwashError as error:
            records.append(ledger.refuse(error))
        finally:
            cleaned.close()
    return records


def _write(result: Result) -> list[Path]:
    cleaned, settings = result.cleaned, result.settings
    about = {**result.metadata, "CensoredFrames": cleaned.recipe.output.censored_frames}
    try:
        # What only some inputs allow comes first, so that its refusal leaves no half-written run behind.
        files = export_run(result, settings.exports)
        if cleaned.plan.cleans:
            files += write_maps(result, settings.analyses)
            files += write_condition_connectomes(result, settings.task)
        # Formatting numbers holds the interpreter's lock, and drawing mostly does not.
        writers = (partial(_write_parcels, result, about), partial(write_pictures, result))
        for written in spread(lambda write: write(), writers):
            files += written
        if cleaned.plan.cleans and settings.dense:
            series, budget = cleaned.dense.finished(), settings.resources.budget
            files += save_series(result.names, series, cleaned.run.tr_s, budget, about)
        return [*files, *run_tables.write_frame_tables(result), *run_tables.write_quality(result)]
    except DataError as error:
        if error.path is None:
            raise type(error)(error.cause, error.remedy, cleaned.run.bold.paths[0]) from None
        raise


def _write_parcels(result: Result, about: dict[str, Any]) -> list[Path]:
    """Time series and connectomes. This runs beside the drawing, so it asks nothing of the image."""
    names, cleaned, analyses = result.names, result.cleaned, result.settings.analyses
    output, tr_s, locations = cleaned.recipe.output, cleaned.run.tr_s, cleaned.locations
    files = []
    for parcels in result.parcels if cleaned.plan.cleans else ():
        means = result.means[parcels.label]
        finished, runs = cleaned.plan.finish(means, output.censored_frames), [(means, cleaned.connectome_frames)]
        files += write_parcel_series(names, parcels, finished, tr_s, about, locations)
        files += write_connectomes(
            names, parcels, runs, tr_s, output.connectivity, analyses, result.metadata, locations
        )
    return files


def _finish(ledger: Ledger, result: Result, files: list[Path]) -> Record:
    cleaned, notes = result.cleaned, result.metadata["Notes"]
    plan, run = cleaned.plan, cleaned.run
    where = f"{run.name}, {cleaned.recipe.label}"
    for note in notes:
        if note not in run.notes:
            log.warning("%s: %s", where, note)
    if not plan.exclusion:
        log.info("%s: kept %d of %d frames.", where, plan.kept.sum(), run.n_frames)
        return ledger.finish(files, notes)
    if plan.kept.any():
        log.warning("%s: marked excluded, as %s.", where, plan.exclusion)
        return ledger.finish(files, notes, "excluded", plan.exclusion)
    # Too little data by the user's own rule is a result. None at all is a run that could not be processed.
    error = DataError(
        plan.exclusion, "Only QC was written. Raise the limits, or leave this run out.", run.bold.paths[0]
    )
    return ledger.finish(files, notes, "excluded", str(error), error.exit_code)

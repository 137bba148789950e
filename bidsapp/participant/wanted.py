"""Which products a call wants of a subject's runs, and what each rests on. No image is read for that."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.connectivity import products as connectivity
from bidsapp.denoise import steps
from bidsapp.denoise.open_run import OpenRun
from bidsapp.denoise.plugins import plugin_digests
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.scan.named_masks import mask_chains
from bidsapp.denoise.schema.options import STORED
from bidsapp.denoise.signals.frame_traces import motion_method
from bidsapp.errors import BoldwashError
from bidsapp.images.header import was_misread
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.run import Run
from bidsapp.inputs.run_groups import joined_entities, model_entities, run_order, runs_by_task
from bidsapp.inputs.transform_graph import chain_files
from bidsapp.participant.settings import Settings
from bidsapp.quality import products as quality
from bidsapp.recipes.consistency import fits_events
from bidsapp.spatial.atlases.spaces import own_files, placing_files
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names
from bidsapp.store.recipe_labels import recipe_digest
from bidsapp.store.records import Product
from bidsapp.store.work import Bundle, Work

if TYPE_CHECKING:
    from bidsapp.exports.format import Options as ExportOptions
    from bidsapp.tasks.fits import Fit


def wanted_run(run: Run, recipe: Recipe, settings: Settings) -> WantedRun:
    method = {f"recipe {recipe.label}": recipe_digest(recipe), "image": run.variant or "as preprocessed"}
    method |= {f"plug-in {name}": text for name, text in plugin_digests(recipe, settings.plugins).items()}
    method |= motion_method(run, recipe)
    if any(isinstance(step, steps.Ica) and step.components != "listed" for step in recipe.steps):
        method["--random-seed"] = str(settings.seed)
    given = {"TR": repr(run.tr_s), "StartTime": repr(run.start_time_s)}
    if any(map(fits_events, recipe.steps)):
        method["reading of events"] = settings.task.reading_of_events(run)
        given |= settings.task.places_among_events([run])
    anatomy, volumes = run.anatomy, [bold for bold in (run.volume, run.uncleaned_volume) if bold]
    beside = [path for bold in volumes for path in (*bold.paths, bold.mask) if path]
    product = Product(
        "run",
        Names(settings.output_dir, run.entities, run.bold.space, recipe.label),
        method=method,
        given=given | corrections(run, recipe, settings),
        guarded=("image",),
        inputs=[path for path in _input_files(run, recipe, settings) if path],
        optional=[
            *beside,
            *anatomy.tissue_files,
            *anatomy.midthickness.values(),
        ],
        watched=() if run.bold.resampling else run.sidecars,
        runs=(run.name,),
    )
    atlases = settings.for_run(run).atlases
    parcels = {
        atlas.label: product.child(
            "parcels",
            method={f"atlas {atlas.label}": atlas.fingerprint, "--min-coverage": f"{settings.min_coverage:g}"},
            given=atlas.own_contents,
            inputs=[*atlas.own_paths, *own_files(atlas, anatomy), *placing_files(atlas, run)],
            atlas=atlas.label,
        )
        for atlas in atlases
    }
    return WantedRun(run, recipe, atlases, product, parcels, settings.min_coverage)


def corrections(run: Run, recipe: Recipe, settings: Settings) -> dict[str, str]:
    """Parts of ``given`` that only those runs have whose numbers release 0.1 got wrong."""
    regresses = any(map(fits_events, recipe.steps))
    parts = settings.task.corrections([run]) if regresses else {}
    if any(was_misread(path) for path in (*run.bold.paths, run.bold.mask) if path):
        parts["reading of the image"] = "by its layout"
    if not run.is_rest and run.entities.get("task", "").lower().startswith("rest"):
        by_rest = any(getattr(step, "reference", "") == "rest" for step in recipe.steps)
        if regresses or by_rest or recipe.censor.fd_task or recipe.censor.min_frames_task:
            parts["kind of run"] = "task"
    return parts


def _input_files(run: Run, recipe: Recipe, settings: Settings) -> Iterator[Path | None]:
    """A file that cannot be found is not among them; the recipe is refused when it comes to read it."""
    yield from (*run.bold.paths, run.bold.mask, run.confounds, run.confounds and run.confounds.with_suffix(".json"))
    yield from (path for role, path in run.files.items() if role not in ("events", "boldref"))
    yield from run.stored_files
    yield run.anatomy.own_mask if recipe.motion.radius_mm == "auto" else None
    yield from (Path(mask) for mask in (recipe.smoothing.within, recipe.smoothing.limit_to) if Path(mask).is_absolute())
    yield from (path for chain in mask_chains(recipe, run).values() for path in chain_files(chain))
    patterns = [*recipe.tables.values(), *recipe.mask_files(), *filter(None, [recipe.censor.keep_pattern])]
    yield run.scrubbed if recipe.censor.keep == STORED else None
    for step in recipe.steps:
        if isinstance(step, steps.Ica):
            patterns += filter(None, (step.mixing, step.labels))
        elif isinstance(step, steps.Scale) and step.reference == "rest" and not run.is_rest:
            with contextlib.suppress(BoldwashError):
                rest = settings.rest_run(run)
                yield from (*rest.bold.paths, rest.bold.mask, *rest.resampling_files)
                if not isinstance(recipe.censor.dummy_frames, int):
                    yield from (rest.confounds, *(path for each in rest.signals for path in each.paths))
    if any(map(fits_events, recipe.steps)):
        yield from settings.task.event_files(run)
    for pattern in patterns:
        with contextlib.suppress(BoldwashError):
            yield path_for(pattern, run)


def run_bundle(wanted: WantedRun, settings: Settings) -> Bundle[CleanedRun]:
    """What only some inputs allow comes first, so that a refusal wastes little."""
    works: list[Work[CleanedRun]] = []
    skipped = settings.analyses.skipped
    if settings.task.condition_connectomes and not wanted.run.is_rest and "connectivity" not in skipped:
        from bidsapp.tasks import connectomes as by_condition

        works += by_condition.works(wanted, settings.task, settings.analyses)
    works += connectivity.works(wanted, settings.analyses, dense=settings.dense)
    works = [_if_cleaned(work) for work in works]
    if settings.exports:
        from bidsapp.exports import products as exports

        works[:0] = exports.works(wanted, _export_options(settings))
    return Bundle(wanted.product, [*works, *quality.works(wanted)], quality.WITNESS)


def _if_cleaned(work: Work[CleanedRun]) -> Work[CleanedRun]:
    """An excluded run has these products too, with no files, so that it is not tried again."""
    return replace(work, write=lambda result: work.write(result) if result.cleaned.plan.cleans else None)


def _export_options(settings: Settings) -> "ExportOptions":
    from bidsapp.exports.format import Options

    return Options(settings.exports, settings.atlas_cache, settings.task, settings.export_settings)


def fit_bundles(
    runs: Sequence[Run], settings: Settings, ledger: Ledger | None
) -> Iterator[tuple[Recipe, Bundle["Fit"]]]:
    """The model of one task's runs under each recipe. With a ledger, of those runs that it holds as wanted."""
    from bidsapp.tasks.fits import fit_bundle

    model, implied_by = settings.task.model_for(runs[0]), settings.task.implied_by
    for recipe in settings.recipes:
        if model and (not implied_by or recipe.label in implied_by):
            names = Names(settings.output_dir, model_entities(runs), runs[0].bold.space, recipe.label)
            every = [wanted_run(run, recipe, settings) for run in runs]
            fitted = (_finished(every, ledger) if ledger else None) or every
            bundle = fit_bundle(names, fitted, model, settings.task, dense=settings.dense)
            if settings.exports:
                from bidsapp.exports.products import fit_works

                exports = fit_works(bundle.root, fitted, _export_options(settings))
                bundle = replace(bundle, works=[*exports, *bundle.works])
            yield recipe, bundle


def joined_bundles(
    runs: Sequence[Run], settings: Settings, ledger: Ledger
) -> Iterator[tuple[WantedRun, Bundle[OpenRun] | None]]:
    """For each task of several runs and each recipe that joins: its first run, and None if no run is left."""
    groups = [group for group in runs_by_task(sorted(runs, key=lambda run: run_order(run.entities))) if len(group) > 1]
    for recipe in settings.recipes:
        for group in groups if settings.combine_runs or recipe.output.join_runs else ():
            from bidsapp.connectivity.joined import joined_bundle

            every = [wanted_run(run, recipe, settings) for run in group]
            usable = _finished(every, ledger, dense=settings.dense, excluded=False)
            notes = [
                f"{each.run.name} is not among the joined runs: it was refused or excluded."
                for each in every
                if each not in usable
            ]
            names = Names(settings.output_dir, joined_entities(group), group[0].bold.space, recipe.label)
            bundle = joined_bundle(names, usable, notes, settings.analyses, dense=settings.dense) if usable else None
            yield (usable or every)[0], bundle


def gathered_bundles(runs: Sequence[Run], settings: Settings, ledger: Ledger) -> Iterator[Bundle[None]]:
    for recipe in settings.recipes if runs and settings.exports else ():
        from bidsapp.exports import products as exports

        every = [wanted_run(run, recipe, settings) for run in runs]
        yield from exports.gathered_bundles(ledger, every, _export_options(settings))


def _finished(
    runs: Sequence[WantedRun], ledger: Ledger, *, dense: bool = False, excluded: bool = True
) -> list[WantedRun]:
    """The runs whose own products are there as wanted."""

    def is_there(each: WantedRun) -> bool:
        needed = [each.product, *each.parcels.values(), *[each.product.child("dense")] * dense]
        record = ledger.get(each.product.id)
        return not any(map(ledger.outlook, needed)) and bool(record and (excluded or record.status == "done"))

    return list(filter(is_there, runs))

"""The job of one subject's task: its model under every recipe, on every atlas."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.connectivity.joined import joined_entities, task_entities
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import ImageNeededError
from bidsapp.errors import BoldwashError, UsageError
from bidsapp.images.series import Budget
from bidsapp.images.store import Store
from bidsapp.inputs.run import Run
from bidsapp.participant.prepare import Prepared, prepare, run_names
from bidsapp.participant.resume import Ledger, basis_of, forget_refusal
from bidsapp.participant.settings import Settings
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.images import save_series
from bidsapp.store.names import Names, sidecar
from bidsapp.store.records import Record, digest, stamps
from bidsapp.store.tables import write_json, write_matrix
from bidsapp.tasks import event_files
from bidsapp.tasks.binding import Bound, TaskInputs, bind, read_inputs, regressor_files
from bidsapp.tasks.dense import Common, fit_dense
from bidsapp.tasks.fit.estimates import estimate
from bidsapp.tasks.methods import describe
from bidsapp.tasks.models.files import model_table
from bidsapp.tasks.models.schema import Model
from bidsapp.tasks.statmaps import write_dense_estimates, write_design, write_parcel_estimates

log = logging.getLogger("boldwash")
JOB = "glm"


def run_job(runs: list[Run], settings: Settings) -> list[Record]:
    model = settings.task.model_for(runs[0])
    if model is None:
        level = logging.INFO if runs[0].is_rest else logging.WARNING
        log.log(
            level, "%s: no model is for this task, so none is fitted.", Names(Path(), task_entities(runs[0])).run_name
        )
        return []
    forget_refusal(Names(settings.output_dir, joined_entities(runs), runs[0].bold.space), JOB)
    records, waiting = [], []
    for recipe, ledger in _ledgers(runs, model, settings):
        if ledger.is_done:
            log.info("%s, %s: the model is already fitted; skipped.", ledger.names.run_name, recipe.label)
            records.append(ledger.skip())
        elif error := _another_model(ledger, model, settings):
            records.append(ledger.refuse(error))
        else:
            waiting.append((recipe, ledger))
    if not waiting:
        return records
    try:
        inputs = read_inputs(runs, model, settings.task)
    except BoldwashError as error:
        return records + [ledger.refuse(error) for _, ledger in waiting]
    with _opened(inputs.runs, settings, [recipe for recipe, _ in waiting]) as prepared:
        for recipe, ledger in waiting:
            try:
                with _bound(inputs, prepared, recipe) as bound:
                    records.append(_fit(ledger, inputs, bound, prepared, settings))
            except BoldwashError as error:
                records.append(ledger.refuse(error))
    return records


def outlook(runs: list[Run], settings: Settings) -> Iterator[tuple[str, str | BoldwashError]]:
    """For a dry run: under each recipe, what would be fitted or why nothing would."""
    model = settings.task.model_for(runs[0])
    for recipe, ledger in _ledgers(runs, model, settings) if model else ():
        assert model is not None
        finding: str | BoldwashError | None = "already fitted; would be skipped" if ledger.is_done else None
        try:
            if not (finding := finding or _another_model(ledger, model, settings)):
                inputs = read_inputs(runs, model, settings.task)
                with (
                    _opened(inputs.runs, settings, [recipe], dry=True) as opened,
                    _bound(inputs, opened, recipe) as bound,
                ):
                    finding = " ".join([f"would fit {_summary(bound)}.", *bound.notes]) if bound else "no run is left"
        except BoldwashError as error:
            finding = error
        except ImageNeededError:
            finding = "would be fitted; its design is known only once the images are read"
        yield recipe.label, finding


def _ledgers(runs: list[Run], model: Model, settings: Settings) -> Iterator[tuple[Recipe, Ledger]]:
    options = settings.task
    source = joined_entities(runs) if len(runs) > 1 else task_entities(runs[0])
    files = [path for run in runs for path in event_files(run, options)]
    with contextlib.suppress(BoldwashError):  # it is raised again when the files are read
        files += regressor_files(runs, options)
    requests = {f"atlas-{atlas.label}": atlas.fingerprint for atlas in settings.atlases}
    requests |= {"dense": ""} if settings.dense else {}
    requests |= {f"residuals-{key}": value for key, value in requests.items() if options.residuals}
    requests["model"] = _identity(model)
    rests_on = model_table(model), options.sources.condition_column, [run.name for run in runs], stamps(files)
    for recipe in settings.recipes:
        if not options.implied_by or recipe.label in options.implied_by:
            names = Names(settings.output_dir, source, runs[0].bold.space, recipe.label)
            basis = basis_of(runs, recipe, settings, *rests_on)
            yield recipe, Ledger(names, JOB, basis, requests, overwrite=settings.overwrite)


def _identity(model: Model) -> str:
    """Contrasts may change from call to call, as they leave the fit as it is."""
    return digest(model_table(model) | {"contrasts": None})


def _another_model(ledger: Ledger, model: Model, settings: Settings) -> UsageError | None:
    """File names carry the recipe and not the model, so a second model would replace the first."""
    if settings.overwrite or ledger.earlier is None or ledger.earlier.requests.get("model") in (None, _identity(model)):
        return None
    return UsageError(
        f"this folder holds the results of another model under recipe {ledger.names.recipe}",
        "Add --overwrite to replace them, or use another output folder or a recipe file of another name.",
        ledger.names.folder,
    )


def _share(settings: Settings, n_runs: int) -> Budget:
    """All the runs are open at once, within the memory that one may use."""
    budget = settings.resources.budget
    return dataclasses.replace(budget, store_mb=budget.store_mb / n_runs)


@contextlib.contextmanager
def _opened(
    runs: Sequence[Run], settings: Settings, recipes: Sequence[Recipe], *, dry: bool = False
) -> Iterator[list[Prepared]]:
    with contextlib.ExitStack() as stack:
        opened = [stack.enter_context(prepare(run, settings, recipes, dry=dry)) for run in runs]
        for each in opened:
            each.data.context = dataclasses.replace(each.data.context, budget=_share(settings, len(runs)))
        yield opened


@contextlib.contextmanager
def _bound(inputs: TaskInputs, prepared: Sequence[Prepared], recipe: Recipe) -> Iterator[Bound | None]:
    with contextlib.ExitStack() as stack:
        yield bind(inputs, [stack.enter_context(contextlib.closing(Cleaning(each.data, recipe))) for each in prepared])


def _summary(bound: Bound) -> str:
    designs = bound.analysis.designs
    n_columns, n_frames = sum(len(d.retained) for d in designs), sum(d.fitted.sum() for d in designs)
    model = bound.analysis.model
    return f"{n_columns} columns to {n_frames} frames of {len(bound.cleaned)} run(s) ({model.noise}, {model.run_mode})"


def _fit(
    ledger: Ledger, inputs: TaskInputs, bound: Bound | None, prepared: list[Prepared], settings: Settings
) -> Record:
    names = ledger.names
    where = f"{names.run_name}, {names.recipe}"
    if bound is None:
        ledger.begin()
        log.warning("%s: no model is fitted, as every run is marked excluded.", where)
        return ledger.finish([], (), "excluded", "every run of the task is marked excluded")
    by_run = {each.run.name: each.parcels for each in prepared}
    asked = [[each.parcels.ask_means(p, bound.stop) for p in by_run[each.run.name]] for each in bound.cleaned]
    means = [[answer() for answer in of_atlas] for of_atlas in zip(*asked, strict=True)]
    common = None
    if settings.dense:
        series = [cleaned.dense.series(bound.stop) for cleaned in bound.cleaned]
        common = Common(
            series, [each.coverage.covered for each in bound.cleaned], bound.cleaned[0].run.bold.paths[0].parent
        )

    ledger.begin()
    writer = _Writer(names, inputs, bound, settings)
    files = writer.dense(common) if common else []
    for parcels, of_runs in zip(prepared[0].parcels, means, strict=True):
        files += writer.parcels(parcels, of_runs)
    files += writer.designs()
    notes = list(dict.fromkeys(bound.notes))
    for note in notes:
        log.warning("%s: %s", where, note)
    log.info("%s: fitted %s.", where, _summary(bound))
    return ledger.finish(files, notes)


class _Writer:
    def __init__(self, names: Names, inputs: TaskInputs, bound: Bound, settings: Settings) -> None:
        self._names, self._inputs, self._bound, self._settings = names, inputs, bound, settings
        self._runs = [run_names(cleaned.run, names.recipe, names.root) for cleaned in bound.cleaned]

    def _levels(self, metadata: dict[str, Any]) -> list[tuple[Names, dict[str, Any]]]:
        """The names and sidecar entries of the task's estimates, and then of each run's if it has its own."""
        each = [(names, {**metadata, "Runs": [names.run_name]}) for names in self._runs]
        return [(self._names, metadata), *each][: len(self._bound.analysis.dofs)]

    def _of_residuals(self, run: int, metadata: dict[str, Any]) -> dict[str, Any]:
        cleaned, whitened = self._bound.cleaned[run], "whitened " * (self._inputs.model.noise == "film")
        return {
            "Description": f"The model's {whitened}residuals after the dummy frames; n/a in frames not fitted.",
            "SamplingFrequency": 1 / cleaned.run.tr_s,
            "DummyFrames": cleaned.plan.n_dummy,
            **metadata,
        }

    def designs(self) -> list[Path]:
        analysis, metadata = self._bound.analysis, describe(self._inputs, self._bound, dense=False)
        del metadata["Estimator"]
        groups = [[names] for names in self._runs] if analysis.separate else [self._runs]
        pairs = zip(groups, analysis.designs, strict=True)
        return [path for runs, design in pairs for path in write_design(self._names, runs, design, metadata)]

    def parcels(self, parcels: Parcels, means: Sequence[np.ndarray]) -> list[Path]:
        analysis, metadata = self._bound.analysis, describe(self._inputs, self._bound, dense=False)
        metadata["Notes"] += parcels.notes
        known = [np.isfinite(y[run.fitted]).all(axis=0) for y, run in zip(means, analysis.runs, strict=True)]
        fitted = np.flatnonzero(np.all(known, axis=0))
        residuals = [np.full(y.shape, np.nan, np.float32) for y in means if self._settings.task.residuals]

        def keep(columns: slice, blocks: Sequence[np.ndarray]) -> None:
            for whole, block in zip(residuals, blocks, strict=True):
                whole[:, fitted[columns]] = block

        def read(columns: slice) -> list[np.ndarray]:
            return [y[:, fitted[columns]] for y in means]

        rows = list(range(len(analysis.regressors) + len(analysis.contrasts)))
        results = estimate(analysis, read, len(fitted), rows, np.float64, (), keep if residuals else None)
        files = []
        for (names, about), estimates in zip(self._levels(metadata), results, strict=True):
            files += write_parcel_estimates(names, estimates, parcels, fitted, about)
        for run, values in enumerate(residuals):
            path = self._runs[run].path("residuals", atlas=parcels.label)
            write_matrix(path, parcels.names, values)
            write_json(sidecar(path), {**self._of_residuals(run, metadata), "Atlas": parcels.label})
            files += [path, sidecar(path)]
        return files

    def dense(self, common: Common) -> list[Path]:
        bound, budget = self._bound, _share(self._settings, len(self._runs))
        with contextlib.ExitStack() as stack:
            stores = [
                stack.enter_context(contextlib.closing(Store(common.locations, len(run.fitted), budget)))
                for run in bound.analysis.runs
                if self._settings.task.residuals
            ]

            def keep(columns: slice, blocks: Sequence[np.ndarray]) -> None:
                at = common.fitted[columns]
                for store, block in zip(stores, blocks, strict=True):
                    spaced = np.zeros((len(block), at[-1] + 1 - at[0]), np.float32)
                    spaced[:, at - at[0]] = block
                    store.write(slice(int(at[0]), int(at[-1]) + 1), spaced)

            means, surfaces = (
                [each.coverage.raw.mean for each in bound.cleaned],
                bound.cleaned[0].run.anatomy.midthickness,
            )
            results = fit_dense(bound.analysis, common, means, surfaces, bound.notes, keep if stores else None)
            metadata, files = describe(self._inputs, bound, dense=True), []
            for (names, about), estimates in zip(self._levels(metadata), results, strict=True):
                files += write_dense_estimates(names, estimates, common, about)
            for run, store in enumerate(stores):
                tr_s, about = bound.cleaned[run].run.tr_s, self._of_residuals(run, metadata)
                files += save_series(self._runs[run], store, tr_s, budget, about, kind="residual_bold")
        return files

"""The products of a model on one subject's task under a recipe: its designs, and estimates by atlas and by location."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.open_run import Opener, OpenRun
from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.store import Store
from bidsapp.inputs.run import Run
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.spatial.resampling import PAIRED_RUNS, are_apart, paired_columns
from bidsapp.store.atlases import check_same_parcels
from bidsapp.store.cleaned_run import WantedRun, made_of, transforms_entry
from bidsapp.store.doubts import LISTED
from bidsapp.store.images import save_series
from bidsapp.store.names import Names
from bidsapp.store.records import Product, digest
from bidsapp.store.tables import write_matrix
from bidsapp.store.work import Bundle, Remarks, Work
from bidsapp.tasks.binding import Bound, TaskInputs, bind, read_inputs, recipe_for_fit, regressor_files
from bidsapp.tasks.dense import Common, fit_dense
from bidsapp.tasks.fit.estimates import Estimates, estimate, sample
from bidsapp.tasks.methods import describe
from bidsapp.tasks.models.files import model_settings
from bidsapp.tasks.models.schema import Model
from bidsapp.tasks.options import Options
from bidsapp.tasks.statmaps import write_dense_estimates, write_design, write_parcel_estimates


def model_method(model: Model) -> dict[str, str]:
    return {
        "model": digest(model_settings(model)),
        "noise model": model.noise,
        "list of contrasts": digest(model.contrasts),
    }


def fit_bundle(
    names: Names, runs: Sequence[WantedRun], model: Model, options: Options, *, dense: bool
) -> Bundle["Fit"]:
    every = [each.run for each in runs]
    files = [path for run in every for path in options.event_files(run)]
    with contextlib.suppress(BoldwashError):  # it is raised again when the files are read
        files += regressor_files(every, options)
    given = {"--condition-column": options.sources.condition_column}
    given |= options.corrections(every) | options.places_among_events(every)
    given |= {"design matrix": digest(model.matrix)} if model.matrix else {}
    given |= {LISTED: " ".join(path.name for path in every[0].joint.images)} if every[0].joint else {}
    root = made_of("glm", names, runs, model_method(model), given=given, guarded=("model",), inputs=files)

    fits: dict[str | None, Product] = {}
    if dense:
        surfaces = list(every[0].anatomy.midthickness.values()) if model.noise == "film" else []
        fits[None] = root.child("estimates", inputs=surfaces)
    for atlas in runs[0].parcels:
        fits[atlas] = root.child("estimates", *(each.parcels[atlas] for each in runs), atlas=atlas)
    works = []
    for label, product in fits.items():
        works.append(Work(product, partial(Fit.write_estimates, atlas=label)))
        if options.residuals:
            works.append(Work(product.child("residuals"), partial(Fit.write_residuals, atlas=label)))
    return Bundle(root, [*works, Work(root, Fit.write_designs)], witness="_design.tsv")


class OpenTask(contextlib.ExitStack):
    """The runs of a task, open for some recipes. Nothing is read until a fit needs it."""

    def __init__(
        self, runs: Sequence[Run], recipes: Sequence[Recipe], model: Model, options: Options, opener: Opener
    ) -> None:
        super().__init__()
        self._runs, self._recipes, self._model, self._options, self._opener = runs, recipes, model, options, opener
        #: What the latest fit was, in words.
        self.latest = ""

    @cached_property
    def _opened(self) -> tuple[TaskInputs, list[OpenRun]]:
        inputs = read_inputs(self._runs, self._model, self._options)
        opened = [self.enter_context(self._opener(run, self._recipes)) for run in inputs.runs]
        for data in (each.data for each in opened):
            # All the runs are open at once, within the memory that one may use.
            share = dataclasses.replace(data.context.budget, store_mb=data.context.budget.store_mb / len(opened))
            data.context = dataclasses.replace(data.context, budget=share)
        return inputs, opened

    @contextlib.contextmanager
    def fit(self, recipe: Recipe, product: Product) -> Iterator["Fit"]:
        inputs, opened = self._opened
        with contextlib.ExitStack() as stack:
            steps = recipe_for_fit(recipe, self._model)
            cleanings = [stack.enter_context(contextlib.closing(Cleaning(each.data, steps))) for each in opened]
            if refused := [run.name for run in inputs.runs if run.name not in product.runs]:
                raise DataError(f"{refused[0]} was refused", "Mend that run, or leave it out.")
            bound = bind(inputs, recipe, cleanings)
            self.latest = _summary(bound) if bound else ""
            yield Fit(product.names, inputs, bound, opened, stack, self._options.residuals)


def _summary(bound: Bound) -> str:
    designs, model = bound.analysis.designs, bound.analysis.model
    n_columns, n_frames = sum(len(d.retained) for d in designs), sum(d.fitted.sum() for d in designs)
    return f"{n_columns} columns to {n_frames} frames of {len(bound.cleaned)} run(s) ({model.noise}, {model.run_mode})"


class Fit:
    """A model bound to the runs. ``bound`` is None if the recipe excludes them all, and nothing is then written."""

    def __init__(
        self,
        names: Names,
        inputs: TaskInputs,
        bound: Bound | None,
        opened: Sequence[OpenRun],
        stack: contextlib.ExitStack,
        residuals: bool,
    ) -> None:
        self.names, self._inputs, self.bound, self._stack, self._keeps_residuals = (
            names,
            inputs,
            bound,
            stack,
            residuals,
        )
        self._cleanings = bound.cleaned if bound else []
        self._opened = {each.run.name: each for each in opened}
        self._runs = [dataclasses.replace(names, source=each.run.entities) for each in self._cleanings]
        self._fitted: dict[str | None, tuple[list[Estimates], Any, list[Any]]] = {}

    def write_designs(self) -> Remarks:
        if not self.bound:
            return Remarks(status="excluded", reason="every run of the task is marked excluded")
        analysis, metadata = self.bound.analysis, describe(self._inputs, self.bound, dense=False)
        del metadata["Estimator"]
        groups = [[names] for names in self._runs] if analysis.separate else [self._runs]
        for runs, design in zip(groups, analysis.designs, strict=True):
            write_design(self.names, runs, design, metadata)
        return Remarks(list(dict.fromkeys(self.bound.notes)))

    def write_estimates(self, atlas: str | None) -> None:
        """The task's estimates, and then each run's if it has its own."""
        if not self.bound:
            return
        (results, where, _), metadata = self._fit(self.bound, atlas), self._metadata(self.bound, atlas)
        levels = [(self.names, metadata), *((names, {**metadata, "Runs": [names.run_name]}) for names in self._runs)]
        for (names, about), estimates in zip(levels, results, strict=False):
            if atlas:
                write_parcel_estimates(names, estimates, self._parcels(atlas), where, about)
            else:
                write_dense_estimates(names, estimates, where, about)

    def write_residuals(self, atlas: str | None) -> None:
        if not self.bound:
            return
        whitened = "whitened " * (self._inputs.model.noise == "film")
        for names, cleaned, values in zip(self._runs, self._cleanings, self._fit(self.bound, atlas)[2], strict=True):
            about = {
                "Description": f"The model's {whitened}residuals after the dummy frames; n/a in frames not fitted.",
                "SamplingFrequency": 1 / cleaned.run.tr_s,
                **cleaned.run.timing,
                "DummyFrames": cleaned.plan.n_dummy,
                **self._metadata(self.bound, atlas),
            }
            if atlas:
                columns = self._parcels(atlas).names
                write_matrix(names.path("residuals", atlas=atlas), columns, values, about={**about, "Atlas": atlas})
            else:
                save_series(names, values, cleaned.run.tr_s, cleaned.data.context.budget, about, kind="residual_bold")

    def by_location(self, *, residuals: bool) -> tuple[Estimates, Common, list[Store]]:
        """The dense fit, for an export. Ask before anything is written, so that one fit serves all."""
        assert self.bound
        self._keeps_residuals |= residuals
        results, common, stores = self._fit(self.bound, None)
        return results[0], common, stores

    def _parcels(self, atlas: str) -> Parcels:
        return next(iter(self._opened.values())).parcels[atlas]

    def _metadata(self, bound: Bound, atlas: str | None) -> dict[str, Any]:
        metadata = describe(self._inputs, bound, dense=atlas is None)
        metadata["Notes"] += self._parcels(atlas).notes if atlas else ()
        for cleaned in bound.cleaned if atlas else ():
            carried = ((atlas or "", chain) for chain in self._opened[cleaned.run.name].parcels[atlas or ""].carried)
            metadata |= transforms_entry(cleaned.run, carried, metadata.get("Transforms", ()))
        return metadata

    def _fit(self, bound: Bound, atlas: str | None) -> tuple[list[Estimates], Any, list[Any]]:
        """The estimates, which parcels or locations they are of, and each run's residuals. One is held at a time."""
        if atlas not in self._fitted:
            self._fitted.clear()
            self._fitted[atlas] = self._by_parcel(bound, atlas) if atlas else self._by_location(bound)
        return self._fitted[atlas]

    @cached_property
    def _asked(self) -> dict[str, list[Callable[[], np.ndarray]]]:
        """The parcel means of every atlas, queued together so that one pass over each run serves them."""
        assert self.bound
        asked: dict[str, list[Callable[[], np.ndarray]]] = {}
        for cleaned in self._cleanings:
            for atlas, parcels in self._opened[cleaned.run.name].parcels.items():
                asked.setdefault(atlas, []).append(cleaned.parcels.ask_means(parcels, self.bound.stop))
        return asked

    def _by_parcel(self, bound: Bound, atlas: str) -> tuple[list[Estimates], np.ndarray, list[np.ndarray]]:
        check_same_parcels(self._runs, atlas)
        analysis, means = bound.analysis, [answer() for answer in self._asked[atlas]]
        known = [np.isfinite(y[run.fitted]).all(axis=0) for y, run in zip(means, analysis.runs, strict=True)]
        fitted = np.flatnonzero(np.all(known, axis=0))
        residuals = [np.full(y.shape, np.nan, np.float32) for y in means if self._keeps_residuals]

        def keep(columns: slice, blocks: Sequence[np.ndarray]) -> None:
            for whole, block in zip(residuals, blocks, strict=True):
                whole[:, fitted[columns]] = block

        def read(columns: slice) -> list[np.ndarray]:
            return [y[:, fitted[columns]] for y in means]

        bound.notes.extend(analysis.cautions(sample(read, len(fitted))))
        rows = list(range(len(analysis.regressors) + len(analysis.contrasts)))
        return (
            estimate(analysis, read, len(fitted), rows, np.float64, (), keep if residuals else None),
            fitted,
            residuals,
        )

    def _by_location(self, bound: Bound) -> tuple[list[Estimates], Common, list[Store]]:
        first, _ = self._cleanings[0], self._asked
        series = [cleaned.dense.series(bound.stop) for cleaned in self._cleanings]
        runs, paired = [each.run for each in self._cleanings], []
        if are_apart(runs):
            paired = [
                paired_columns(run, each.locations, first.run, series[0].locations)
                for run, each in zip(runs, series, strict=True)
            ]
            bound.notes.append(PAIRED_RUNS.format(first.run.name))
        covered = [each.coverage.covered for each in self._cleanings]
        common = Common(series, covered, first.run.bold.paths[0].parent, paired)
        budget = first.data.context.budget
        stores = [
            self._stack.enter_context(contextlib.closing(Store(common.locations, len(run.fitted), budget)))
            for run in bound.analysis.runs
            if self._keeps_residuals
        ]

        def keep(columns: slice, blocks: Sequence[np.ndarray]) -> None:
            at = common.fitted[columns]
            for store, block in zip(stores, blocks, strict=True):
                spaced = np.zeros((len(block), at[-1] + 1 - at[0]), np.float32)
                spaced[:, at - at[0]] = block
                store.write(slice(int(at[0]), int(at[-1]) + 1), spaced)

        means, surfaces = [each.coverage.raw.mean for each in self._cleanings], first.run.anatomy.midthickness
        return fit_dense(bound.analysis, common, means, surfaces, bound.notes, keep if stores else None), common, stores

"""Parcel time series and connectomes: of a run, of joined runs or of one condition."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from bidsapp.connectivity.measures import choose_frames, connectome, join_runs
from bidsapp.connectivity.options import Options
from bidsapp.denoise.recipe import Recipe
from bidsapp.images.geometry import Locations
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.atlases import write_own_table
from bidsapp.store.atomic import atomic_file, held_if, is_skipped
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.names import Names, sidecar
from bidsapp.store.records import Product
from bidsapp.store.tables import write_json, write_matrix
from bidsapp.store.work import Work
from bidsapp.version import __version__

logger = logging.getLogger("boldwash")
T = TypeVar("T")

#: For each kind, its label after ``stat-`` and its name in sidecars.
KINDS = {
    "pearson": ("pearsoncorrelation", "Pearson correlation"),
    "fisherz": ("fisherz", "Fisher z of the Pearson correlation"),
    "partial": ("partialcorrelation", "Partial correlation"),
    "covariance": ("covariance", "Sample covariance"),
    "ledoitwolf": ("ledoitwolf", "Ledoit-Wolf shrunk correlation"),
}


@dataclass(frozen=True, eq=False)
class ParcelSeries:
    """What connectomes are made of."""

    names: Names
    parcels: Parcels
    #: Each run's frames x parcels, and which of the frames to use.
    runs: Sequence[tuple[np.ndarray, np.ndarray]]
    tr_s: float
    metadata: Mapping[str, Any]
    #: The degrees of freedom that cleaning has left of the frames to use.
    dof: float
    #: The locations of CIFTI input, which gets files for Workbench too.
    locations: Locations | None = None
    condition: str | None = None

    @cached_property
    def frames(self) -> np.ndarray:
        return join_runs([means[use & np.isfinite(means).any(axis=1)] for means, use in self.runs])


def works(wanted: WantedRun, options: Options) -> Iterator[Work[CleanedRun]]:
    """They run beside the drawing of pictures, so they ask nothing of the image."""
    for atlas, product in wanted.parcels.items():
        yield Work(product, partial(_write_run_series, atlas=atlas), lane="tables")
        for each, write in connectome_writers(product, wanted.recipe, options, partial(_of_run, atlas=atlas)):
            yield Work(each, write, lane="tables")


def _of_run(result: CleanedRun, atlas: str) -> list[ParcelSeries]:
    cleaned, runs = result.cleaned, [(result.means[atlas], result.cleaned.connectome_frames)]
    parcels, dof = result.parcels[atlas], cleaned.freedom.left
    return [ParcelSeries(result.names, parcels, runs, result.run.tr_s, result.metadata, dof, cleaned.locations)]


def _write_run_series(result: CleanedRun, atlas: str) -> None:
    if result.parcels[atlas].carried or any(each.is_own and each.label == atlas for each in result.opened.atlases):
        with held_if(is_skipped("coverage")):
            write_own_table(result.names, result.parcels[atlas])
    mode = result.cleaned.recipe.output.censored_frames
    write_time_series(_of_run(result, atlas)[0], result.cleaned.plan.finish(result.means[atlas], mode), mode)


def write_time_series(series: ParcelSeries, values: np.ndarray, censored_frames: str) -> None:
    """Write frames x parcels as a table and, for CIFTI, as a ptseries. The two share a sidecar."""
    names, parcels, values = series.names, series.parcels, values.astype(np.float32)
    about = {"CensoredFrames": censored_frames, "Atlas": parcels.label, "SamplingFrequency": 1 / series.tr_s}
    write_matrix(
        names.path("timeseries", atlas=parcels.label), parcels.names, values, about={**series.metadata, **about}
    )
    if series.locations and series.locations.format == "cifti" and len(values) and not is_skipped("workbench"):
        from bidsapp.images.writing import write_ptseries

        with atomic_file(names.path("ptseries", atlas=parcels.label)) as file:
            write_ptseries(file, values, series.tr_s, parcels.names, parcels.weights[0], series.locations)


def connectome_writers(
    parent: Product, recipe: Recipe, options: Options, source: Callable[[T], Iterable[ParcelSeries]]
) -> Iterator[tuple[Product, Callable[[T], None]]]:
    """Pearson's matrix of all the data is the parent's own. Each other kind and amount is a product beside it."""

    def write(kind: str, time_s: float | None, opened: T) -> None:
        for series in () if is_skipped("connectivity") else source(opened):
            _write_connectome(series, kind, time_s, options)

    choice = {"choice of frames": f"{options.exact_time_frames} {_seed(options)}"}
    if "connectivity" in options.skipped:  # a parent that has its matrix keeps it
        yield parent, partial(write, "pearson", None)
        return
    for time_s in (None, *options.exact_times_s):
        for kind in dict.fromkeys(("pearson", *recipe.output.connectivity, *options.kinds)):
            product = parent
            if time_s or kind != "pearson":
                product = parent.child("connectome", given=choice if time_s else {}, stat=_stat(kind, time_s))
            yield product, partial(write, kind, time_s)


def _stat(kind: str, time_s: float | None) -> str:
    return KINDS[kind][0] + (f"+{time_s:.10g}s".replace(".", "p") if time_s else "")


def _seed(options: Options) -> int | None:
    return options.random_seed if options.exact_time_frames == "random" else None


def _frames_in(time_s: float, tr_s: float) -> int:
    # A TR read from a float32 header is a little off, which must not cost a frame.
    return int(time_s / tr_s + 1e-3)


def _write_connectome(series: ParcelSeries, kind: str, time_s: float | None, options: Options) -> None:
    names, parcels, frames, tr_s = series.names, series.parcels, series.frames, series.tr_s
    subject = f"{names.run_name}, {names.recipe}, {parcels.label}"
    notes, amount = list(series.metadata.get("Notes", ())), dict[str, Any]()
    if len(series.runs) > 1:
        notes.append("Each run was centred and scaled to unit variance on its used frames before the runs were joined.")
    for too_long_s in (each for each in options.exact_times_s if _frames_in(each, tr_s) > len(frames)):
        usable_s = len(frames) * tr_s
        notes.append(f"There is no connectome of exactly {too_long_s:g} s, as only {usable_s:g} s can be used.")
        if too_long_s == time_s:
            if kind == "pearson":
                logger.warning("%s: %s", subject, notes[-1])
            return
    if time_s:
        chosen = choose_frames(len(frames), _frames_in(time_s, tr_s), _seed(options))
        frames = frames[chosen]
        amount = {"ExactTime": time_s, "FrameChoice": options.exact_time_frames, "RandomSeed": _seed(options)}
        amount["FramesChosen"] = chosen.tolist()

    dof = series.dof * len(frames) // max(len(series.frames), 1)
    result, stat, measure = connectome(frames, kind, dof), _stat(kind, time_s), KINDS[kind][1]
    if result.undefined or result.doubt:
        fault = f"n/a throughout: {result.undefined}" if result.undefined else f"unreliable: {result.doubt}"
        notes.append(f"{measure} is {fault}. {result.remedy}".strip())
        logger.warning("%s: %s", subject, notes[-1])
    about = {
        **series.metadata,
        "Notes": notes,
        "Atlas": parcels.label,
        "RelationshipMeasure": measure,
        "Directed": False,
        "Weighted": True,
        "ValidDiagonal": kind == "covariance",
        "Software": {"boldwash": __version__},
        "FramesUsed": len(frames),
        **({"DegreesOfFreedomLeft": int(dof)} if kind == "partial" else {}),
        **amount,
        **({} if result.shrinkage is None else {"Shrinkage": result.shrinkage}),
    }
    matrix = result.matrix.astype(np.float32)
    path = names.path("relmat", atlas=parcels.label, stat=stat, condition=series.condition)
    write_matrix(path, parcels.names, matrix, parcels.names, about=about)
    if series.locations and series.locations.format == "cifti" and not is_skipped("workbench"):
        from bidsapp.images.writing import write_pconn

        path = names.path("pconn", atlas=parcels.label, stat=stat)
        with atomic_file(path) as file:
            write_pconn(file, matrix, parcels.names, parcels.weights[0], series.locations)
        write_json(sidecar(path), about)

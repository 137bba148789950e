"""Writing parcel time series and connectomes."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.connectivity.measures import choose_frames, connectome, join_runs
from bidsapp.images.geometry import Locations
from bidsapp.spatial.seeds import Seed
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import Names, sidecar
from bidsapp.store.tables import write_json, write_matrix
from bidsapp.version import __version__

if TYPE_CHECKING:
    from bidsapp.spatial.atlases.parcels import Parcels

logger = logging.getLogger("boldwash")

#: For each kind, its label after ``stat-`` and its name in sidecars.
KINDS = {
    "pearson": ("pearsoncorrelation", "Pearson correlation"),
    "fisherz": ("fisherz", "Fisher z of the Pearson correlation"),
    "partial": ("partialcorrelation", "Partial correlation"),
    "covariance": ("covariance", "Sample covariance"),
    "ledoitwolf": ("ledoitwolf", "Ledoit-Wolf shrunk correlation"),
}


@dataclass(frozen=True)
class Options:
    """The analyses that are asked for beside a recipe's own."""

    kinds: tuple[str, ...] = ()
    #: Connectomes are also made from exactly this much data, taken at ``random`` or from the ``first`` frames.
    exact_times_s: tuple[float, ...] = ()
    exact_time_frames: str = "random"
    random_seed: int = 0
    seeds: tuple[Seed, ...] = ()
    #: What seeds are correlated with: ``parcels``, ``locations`` or both.
    seed_targets: tuple[str, ...] = ("parcels", "locations")
    maps: tuple[str, ...] = ()
    alff_band_hz: tuple[float, float] = (0.01, 0.08)


def write_parcel_series(
    names: Names,
    parcels: "Parcels",
    values: np.ndarray,
    tr_s: float,
    metadata: Mapping[str, Any],
    locations: Locations | None,
) -> list[Path]:
    """Write frames x parcels as a table and, for CIFTI, as a ptseries. The two share a sidecar."""
    values = values.astype(np.float32)
    path = names.path("timeseries", atlas=parcels.label)
    write_matrix(path, parcels.names, values)
    write_json(sidecar(path), {**metadata, "Atlas": parcels.label, "SamplingFrequency": 1 / tr_s})
    written = [path, sidecar(path)]
    if locations is not None and locations.format == "cifti" and len(values):
        from bidsapp.images.writing import write_ptseries

        written.append(names.path("ptseries", atlas=parcels.label))
        with atomic_file(written[-1]) as file:
            write_ptseries(file, values, tr_s, parcels.names, parcels.weights[0], locations)
    return written


def write_connectomes(
    names: Names,
    parcels: "Parcels",
    runs: Sequence[tuple[np.ndarray, np.ndarray]],
    tr_s: float,
    kinds: Sequence[str],
    options: Options,
    metadata: Mapping[str, Any],
    locations: Locations | None,
    *,
    condition: str | None = None,
) -> list[Path]:
    """Write Pearson's matrix and the other kinds. Each run is its frames x parcels, and which frames to use."""
    series = join_runs([means[use & np.isfinite(means).any(axis=1)] for means, use in runs])
    subject = f"{names.run_name}, {names.recipe}, {parcels.label}"
    notes = list(metadata.get("Notes", ()))
    if len(runs) > 1:
        notes.append("Each run was centred and scaled to unit variance on its used frames before the runs were joined.")
    times_s = [time_s for time_s in options.exact_times_s if _frames_in(time_s, tr_s) <= len(series)]
    for time_s in sorted(set(options.exact_times_s) - set(times_s)):
        notes.append(f"There is no connectome of exactly {time_s:g} s, as only {len(series) * tr_s:g} s can be used.")
        logger.warning("%s: %s", subject, notes[-1])

    written = []
    for tag, frames, amount in _amounts(series, tr_s, times_s, options):
        for kind in dict.fromkeys(("pearson", *kinds, *options.kinds)):
            result = connectome(frames, kind)
            stat, measure = KINDS[kind]
            content = {
                **metadata,
                "Notes": notes,
                "Atlas": parcels.label,
                "RelationshipMeasure": measure,
                "Directed": False,
                "Weighted": True,
                "ValidDiagonal": kind == "covariance",
                "Software": {"boldwash": __version__},
                "FramesUsed": len(frames),
                **amount,
            }
            if result.shrinkage is not None:
                content["Shrinkage"] = result.shrinkage
            if result.undefined or result.doubt:
                fault = f"n/a throughout: {result.undefined}" if result.undefined else f"unreliable: {result.doubt}"
                content["Notes"] = [*notes, f"{measure} is {fault}. {result.remedy}".strip()]
                logger.warning("%s: %s", subject, content["Notes"][-1])
            matrix = result.matrix.astype(np.float32)
            paths = [names.path("relmat", atlas=parcels.label, stat=stat + tag, condition=condition)]
            write_matrix(paths[0], parcels.names, matrix, parcels.names)
            if locations is not None and locations.format == "cifti" and condition is None:
                from bidsapp.images.writing import write_pconn

                paths.append(names.path("pconn", atlas=parcels.label, stat=stat + tag))
                with atomic_file(paths[1]) as file:
                    write_pconn(file, matrix, parcels.names, parcels.weights[0], locations)
            for path in paths:
                write_json(sidecar(path), content)
                written += [path, sidecar(path)]
    return written


def _frames_in(time_s: float, tr_s: float) -> int:
    # A TR read from a float32 header is a little off, which must not cost a frame.
    return int(time_s / tr_s + 1e-3)


def _amounts(
    series: np.ndarray, tr_s: float, times_s: Sequence[float], options: Options
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """All the data, then each exact amount: what its ``stat-`` label ends in, its frames, and its sidecar's entries."""
    yield "", series, {}
    seed = options.random_seed if options.exact_time_frames == "random" else None
    for time_s in times_s:
        chosen = choose_frames(len(series), _frames_in(time_s, tr_s), seed)
        entries = {"ExactTime": time_s, "FrameChoice": options.exact_time_frames, "RandomSeed": seed}
        yield f"+{time_s:.10g}s".replace(".", "p"), series[chosen], {**entries, "FramesChosen": chosen.tolist()}

"""The tables of one run: confounds, design, outliers, frames, masks, coverage and the QC row, with their sidecars."""

import dataclasses
import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.signals import threshold_masks as masks
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.denoise.wording import listed
from bidsapp.participant.prepare import sources
from bidsapp.participant.result import Result
from bidsapp.quality.summary import summarise
from bidsapp.recipes.consistency import order_cautions
from bidsapp.recipes.methods import describe_recipe
from bidsapp.recipes.references import reference
from bidsapp.store.names import Names, sidecar, space_label
from bidsapp.store.tables import write_json, write_matrix, write_rows
from bidsapp.version import __version__


def write_columns(path: Path, columns: Mapping[str, np.ndarray], about: Mapping[str, Any]) -> list[Path]:
    """A table of numbers and its sidecar. Columns that are all true or false are written as 1 and 0."""
    values = np.column_stack(list(columns.values()))
    write_matrix(path, list(columns), values.astype(np.uint8 if values.dtype == bool else np.float64))
    write_json(sidecar(path), about)
    return [path, sidecar(path)]


def write_confounds(names: Names, data: RunData) -> list[Path]:
    run, columns = data.run, data.columns
    about: dict[str, Any] = {"SamplingFrequency": "TR", "RepetitionTime": run.tr_s}
    if data.table is None:
        volume_paths = run.volume.paths if run.volume else run.bold.paths
        about["Description"] = "Confounds computed by boldwash, under fMRIPrep's names. Rotations are in radians."
        about["Sources"] = sources(run, [*volume_paths, run.files.get("motion")])
        about["Notes"] = list(dict.fromkeys(data.computed.notes))
    else:
        about["Description"] = "The supplied confounds, under current fMRIPrep names. Rotations are in radians."
        about["Sources"] = sources(run, [run.confounds])
    return write_columns(names.path("confounds"), columns, about)


def write_outliers(names: Names, censored: np.ndarray, metadata: Mapping[str, Any]) -> list[Path]:
    about = {"censored": {"Description": "1 for a censored or dummy frame. There is a row for each input frame."}}
    return write_columns(names.path("outliers"), {"censored": censored}, {**about, **metadata})


def write_frame_tables(result: Result) -> list[Path]:
    names, cleaned, metadata = result.names, result.cleaned, result.metadata
    plan = cleaned.plan
    files = write_outliers(names, np.r_[np.ones(plan.n_dummy, bool), ~plan.kept], metadata)
    exact = "spatial_sd" in cleaned.qc.traces
    about = {"DVARSAfterFrom": "all locations" if exact else f"a sample of {len(cleaned.qc.sample[0])} locations"}
    files += write_columns(names.path("frames"), cleaned.qc.traces, {**about, **metadata})
    design = plan.design
    if design.names:
        about = {"Description": "The columns as they were fitted, with a row for each frame after the dummy frames."}
        files += write_columns(
            names.path("design"), dict(zip(design.names, design.values.T, strict=True)), {**about, **metadata}
        )
    if exact:
        files += write_masks(names, [cleaned.qc.traces], cleaned.recipe, cleaned.run.tr_s, metadata)
    return files


def write_masks(
    names: Names, runs: Sequence[Mapping[str, np.ndarray]], recipe: Recipe, tr_s: float, metadata: Mapping[str, Any]
) -> list[Path]:
    """The ladder of FD masks, from the frames tables of one or more runs. Outliers are judged over them all."""
    skip = masks.skipped_frames(recipe.censor.first_s, tr_s)
    fd_mm = [np.nan_to_num(run.get("fd_censoring", run["framewise_displacement"])) for run in runs]
    by_fd = np.vstack([masks.threshold_masks(fd, skip, recipe.output.mask_shortest_segment) for fd in fd_mm])
    combined = by_fd & ~masks.outlier_flags(np.concatenate([run["spatial_sd"] for run in runs]), by_fd)
    files = []
    for stat, kept in (("fd", by_fd), ("combined", combined)):
        columns = {f"fd_{limit:.2f}": column for limit, column in zip(masks.THRESHOLDS_MM, kept.T, strict=True)}
        about = {"Description": "1 for a frame that is kept at each FD limit in mm.", "OutlierDetection": stat != "fd"}
        files += write_columns(names.path("masks", stat=stat), columns, {**about, **metadata})
    return files


def write_coverage(result: Result) -> list[Path]:
    files = []
    for parcels in result.parcels:
        path = result.names.path("coverage", atlas=parcels.label)
        write_matrix(
            path, ["coverage"], result.cleaned.coverage.share(parcels, whole_brain=True)[:, None], parcels.names
        )
        about = "The share of each parcel that lies in the brain mask, is finite and varies over time."
        write_json(sidecar(path), {"coverage": {"Description": about}, "Sources": result.metadata["Sources"]})
        files += [path, sidecar(path)]
    return files


def write_quality(result: Result) -> list[Path]:
    names, cleaned, settings = result.names, result.cleaned, result.settings
    run, recipe, plan = cleaned.run, cleaned.recipe, cleaned.plan
    coverages = [cleaned.coverage.share(parcels) for parcels in result.parcels]
    lost = sum(int(np.sum((coverage < settings.min_coverage) | (coverage == 0))) for coverage in coverages)
    row = {
        "participant_id": f"sub-{run.entities['sub']}",
        "run_name": run.name,
        "space": space_label(run.bold.space),
        "recipe": recipe.label,
        **dataclasses.asdict(summarise(cleaned, lost)),
    }
    path = names.path("qc")
    write_rows(path, [row])
    cited = dict.fromkeys([*recipe.references, *(text for atlas in settings.atlases for text in atlas.references)])
    about = {
        **result.metadata,
        "Methods": _methods(result),
        "References": [dataclasses.asdict(reference(text)) for text in cited],
        "Cautions": order_cautions(recipe),
        "DegreesOfFreedom": [{"item": item, "count": count} for item, count in cleaned.freedom.items],
        "FDThreshold": fd_limit(recipe.censor, is_rest=run.is_rest) or None,
        "MotionStopBandHz": plan.motion_stop_band_hz,
        "Atlases": [parcels.label for parcels in result.parcels],
        "MinCoverage": settings.min_coverage,
        "Components": [stage.components for stage in plan.stages if stage.components],
        "Software": _software(),
    }
    write_json(sidecar(path), about)
    return [path, sidecar(path)]


def _methods(result: Result) -> str:
    run, recipe, settings = result.cleaned.run, result.cleaned.recipe, result.settings

    def citing(cited: Sequence[str]) -> str:
        return f" ({'; '.join(reference(text).short for text in cited)})" if cited else ""

    space = space_label(run.bold.space) or "native"
    atlases = listed([f"the {atlas.label} atlas{citing(atlas.references)}" for atlas in settings.atlases])
    sentences = [
        f"BOLD data in {space} space were processed with boldwash {__version__}, "
        f"recipe {recipe.label}{citing(recipe.references)}.",
        *describe_recipe(recipe, is_rest=run.is_rest, file_format=run.bold.format),
        *result.cleaned.plan.departures,
        f"Time series were averaged in the parcels of {atlases}, leaving out constant or missing locations and "
        f"parcels under {settings.min_coverage:.0%} coverage. Connectivity is their Pearson correlation."
        if atlases
        else "",
    ]
    return " ".join(filter(None, sentences))


@cache
def _software() -> dict[str, str]:
    return {
        "boldwash": __version__,
        "Python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy")},
    }

"""The tables of one run: confounds, design, outliers, frames, masks, coverage and the QC row, with their sidecars."""

import dataclasses
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.denoise.wording import listed
from bidsapp.quality.summary import summarise
from bidsapp.recipes.consistency import order_cautions
from bidsapp.recipes.methods import describe_recipe
from bidsapp.recipes.references import reference
from bidsapp.store.atomic import is_skipped
from bidsapp.store.cleaned_run import CleanedRun, sources
from bidsapp.store.frame_tables import write_masks, write_outliers
from bidsapp.store.names import Names, sidecar, space_label
from bidsapp.store.tables import write_columns, write_json, write_matrix, write_rows
from bidsapp.version import __version__


def write_confounds(names: Names, data: RunData) -> None:
    run, columns = data.run, data.columns
    about: dict[str, Any] = {"SamplingFrequency": "TR", **run.timing}
    if data.table is None:
        volume_paths = run.volume.paths if run.volume else run.bold.paths
        about["Description"] = "Confounds computed by boldwash, under fMRIPrep's names. Rotations are in radians."
        about["Sources"] = sources(run, [*volume_paths, *run.frame_files])
        about["Notes"] = list(dict.fromkeys(data.computed.notes))
        about["Notes"] += [f"{name} was read from {data.path_of(name).name}." for name in data.stored]
    else:
        about["Description"] = "The supplied confounds, under current fMRIPrep names. Rotations are in radians."
        about["Sources"] = sources(run, [run.confounds])
    write_columns(names.path("confounds"), columns, about)


def write_frame_tables(result: CleanedRun) -> None:
    names, cleaned, metadata = result.names, result.cleaned, result.metadata
    plan = cleaned.plan
    write_outliers(names, np.r_[np.ones(plan.n_dummy, bool), ~plan.kept], metadata)
    design = plan.design
    if design.names and not is_skipped("design"):
        about = {"Description": "The columns as they were fitted, with a row for each frame after the dummy frames."}
        write_columns(
            names.path("design"), dict(zip(design.names, design.values.T, strict=True)), {**about, **metadata}
        )
    if "spatial_sd" in cleaned.qc.traces:
        write_masks(names, [cleaned.qc.traces], cleaned.recipe, cleaned.run.tr_s, metadata)


def write_traces(result: CleanedRun) -> None:
    qc = result.cleaned.qc
    measured = "all locations" if "spatial_sd" in qc.traces else f"a sample of {len(qc.sample[0])} locations"
    write_columns(result.names.path("frames"), qc.traces, {"DVARSAfterFrom": measured, **result.metadata})


def write_coverage(result: CleanedRun, atlas: str) -> None:
    parcels = result.parcels[atlas]
    description = "The share of each parcel that lies in the brain mask, is finite and varies over time."
    about = {"coverage": {"Description": description}, "Sources": result.metadata["Sources"]}
    shares = result.cleaned.coverage.share(parcels, whole_brain=True)
    write_matrix(result.names.path("coverage", atlas=atlas), ["coverage"], shares[:, None], parcels.names, about=about)


def write_quality(result: CleanedRun) -> None:
    names, cleaned, least = result.names, result.cleaned, result.opened.data.context.min_coverage
    run, recipe, plan = cleaned.run, cleaned.recipe, cleaned.plan
    coverages = [cleaned.coverage.share(parcels) for parcels in result.parcels.values()]
    lost = sum(int(np.sum((coverage < least) | (coverage == 0))) for coverage in coverages)
    row = {
        "participant_id": f"sub-{run.entities['sub']}",
        "run_name": run.name,
        "space": space_label(run.bold.space),
        "recipe": recipe.label,
        **dataclasses.asdict(summarise(cleaned, lost)),
    }
    path = names.path("qc")
    write_rows(path, [row])
    cited = dict.fromkeys([*recipe.references, *(text for atlas in result.opened.atlases for text in atlas.references)])
    about = {
        **result.metadata,
        "Methods": _methods(result),
        "References": [dataclasses.asdict(reference(text)) for text in cited],
        "Cautions": order_cautions(recipe),
        "DegreesOfFreedom": [{"item": item, "count": count} for item, count in cleaned.freedom.items],
        "FDThreshold": fd_limit(recipe.censor, is_rest=run.is_rest) or None,
        "MotionStopBandHz": plan.motion_stop_band_hz,
        "Atlases": list(result.parcels),
        "MinCoverage": least,
        "Components": [stage.components for stage in plan.stages if stage.components],
        "Software": _software(),
    }
    write_json(sidecar(path), about)


def _methods(result: CleanedRun) -> str:
    run, recipe, least = result.run, result.cleaned.recipe, result.opened.data.context.min_coverage

    def citing(cited: Sequence[str]) -> str:
        return f" ({'; '.join(reference(text).short for text in cited)})" if cited else ""

    space = space_label(run.bold.space) or "native"
    atlases = listed([f"the {atlas.label} atlas{citing(atlas.references)}" for atlas in result.opened.atlases])
    through = "head motion and the field map" if (how := run.bold.resampling) and how.field_map else "head motion"
    sentences = [
        f"Each raw frame was resampled once by cubic splines, through fMRIPrep's estimates of {through}, "
        "without slice-timing correction."
        if how
        else "",
        f"BOLD data in {space} space were processed with boldwash {__version__}, "
        f"recipe {recipe.label}{citing(recipe.references)}.",
        f"They had been through {run.precleaned}, and frames censored then stayed out. What follows came after that."
        if run.is_denoised
        else "",
        *describe_recipe(recipe, is_rest=run.is_rest, file_format=run.bold.format),
        *result.cleaned.plan.departures,
        f"Time series were averaged in the parcels of {atlases}, leaving out constant or missing locations and "
        f"parcels under {least:.0%} coverage. Connectivity is their Pearson correlation."
        if atlases
        else "",
        *(
            f"{label} was carried from {chain[-1].end} space to each run's own voxels by nearest neighbour."
            for label, parcels in result.parcels.items()
            for chain in parcels.carried
        ),
    ]
    return " ".join(filter(None, sentences))


def _software() -> dict[str, str]:
    return {
        "boldwash": __version__,
        "Python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }

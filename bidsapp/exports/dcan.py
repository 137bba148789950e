"""``--export dcan``."""

import logging
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.masks import skipped_frames
from bidsapp.denoise.motion import backward_difference, measure_motion
from bidsapp.errors import DataError
from bidsapp.exports import dcan_files as dcan
from bidsapp.exports import entity_folders, export_folder
from bidsapp.exports.extras import warn
from bidsapp.exports.gathering import Together
from bidsapp.exports.parts import part_path, write_part
from bidsapp.images.cifti_writing import parcel_axis
from bidsapp.participant.result import Result
from bidsapp.store.names import entities_text, sidecar

logger = logging.getLogger("boldwash")

_DVARS_TRACES = ("dvars_before", "dvars_after_regression", "dvars_after")


def spans(entity: str) -> bool:
    return entity in ("run", "dir")


def export_run(result: Result) -> list[Path]:
    cleaned, names = result.cleaned, result.names
    if not cleaned.plan.cleans:
        return []
    recipe, tr_s, traces = cleaned.recipe, cleaned.run.tr_s, cleaned.traces
    options = replace(recipe.motion, rotation_unit="degrees", filter_regressors=True)
    motion = measure_motion(cleaned.data.motion, options, tr_s, cleaned.plan.n_dummy * options.restart)
    frames = slice(-len(cleaned.plan.kept), None)
    arrays = {
        **dict(zip(dcan.DIFFERENCES, backward_difference(motion.parameters)[frames].T, strict=True)),
        "FD": traces.get("fd_censoring", motion.fd_mm[frames]),
        **{kind: np.nan_to_num(traces[name]) for kind, name in zip(dcan.DVARS_KINDS, _DVARS_TRACES, strict=True)},
        "spatial_sd": traces["spatial_sd"],
    }
    facts = {
        "name": names.run_name,
        "sources": result.metadata["Sources"],
        "tr_s": tr_s,
        "skip": skipped_frames(recipe.censor.first_s, tr_s),
        "shortest_segment": recipe.output.mask_shortest_segment,
    }
    written = [write_part(part_path(names, "dcan"), facts, arrays)]
    if cleaned.locations.format != "cifti":
        warn(cleaned, "The dcan export has no ptseries, as the input is not CIFTI.", [])
        return written
    for parcels in result.parcels:
        axis = parcel_axis("1", parcels.names, parcels.weights[0], cleaned.locations)
        means = result.means[parcels.label].astype(np.float32)
        written.append(write_part(part_path(names, "dcan", parcels.label), {"parcel_axis": axis}, {"means": means}))
    return written


def export_together(together: Together) -> None:
    by_name, names = together.parts(), together.names
    if not by_name:
        return
    runs = list(by_name.values())
    folder = export_folder(names.root, "dcan", names.recipe) / entity_folders(names.source, "sub", "ses")
    task = entities_text({key: value for key, value in names.source.items() if key not in ("sub", "ses")})[1:]
    trs_s = sorted({run.facts["tr_s"] for run in runs})
    if trs_s[-1] - trs_s[0] > 1e-4:
        raise DataError(
            f"the runs of {names.run_name} have TRs of {trs_s[0]:g} to {trs_s[-1]:g} s, and DCAN's files hold one",
            "Export the runs of each TR to an output folder of their own.",
        )
    described = {"FramesInRuns": [len(run.arrays["FD"]) for run in runs], "RepetitionTime": trs_s[0]}
    for ending, content in dcan.mat_files(runs):
        together.write(folder / f"{task}_{ending}.mat", content, runs, described)
    # The series of earlier calls' atlases must fit the new masks too.
    incomplete = []
    for atlas in together.atlases():
        series, path = together.parts(atlas), folder / f"{task}_{atlas}.ptseries.nii"
        if list(series) == list(by_name):
            together.write(path, dcan.ptseries_bytes(list(series.values()), trs_s[0]), runs, described)
        else:
            path.unlink(missing_ok=True)
            sidecar(path).unlink(missing_ok=True)
            incomplete.append(atlas)
    if incomplete:
        logger.warning(
            "%s has no ptseries for %s, which only some of its runs were exported on. Export them all together.",
            names.run_name,
            ", ".join(incomplete),
        )

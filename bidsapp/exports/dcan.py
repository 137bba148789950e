"""The MAT files of DCAN BOLD processing, over the joined runs of a task. In their masks 1 is removed."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.signals.motion import backward_difference, measure_motion
from bidsapp.denoise.signals.threshold_masks import (
    THRESHOLDS_MM,
    frame_mask,
    outlier_flags,
    skipped_frames,
    threshold_masks,
)
from bidsapp.errors import DataError
from bidsapp.exports import abcc_names, entity_folders, export_folder
from bidsapp.exports.format import Format, Options
from bidsapp.exports.matlab import Cells, mat_bytes
from bidsapp.exports.parts import Part, Together, part_path, write_part
from bidsapp.images.cifti_writing import cifti_header, parcel_axis, series_axis
from bidsapp.inputs.layouts.abcc import is_of_release
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.names import Names, entities_text

logger = logging.getLogger("boldwash")

_DVARS_TRACES = ("dvars_before", "dvars_after_regression", "dvars_after")
DIFFERENCES = ("diff_x", "diff_y", "diff_z", "diff_arc_len_x", "diff_arc_len_y", "diff_arc_len_z")
DVARS_KINDS = ("DVAR_pre_reg", "DVAR_post_reg", "DVAR_post_all")
_DVARS_LIMITS = range(51)


def export_run(result: CleanedRun, options: Options) -> None:
    cleaned, names = result.cleaned, result.names
    recipe, tr_s, traces = cleaned.recipe, cleaned.run.tr_s, cleaned.qc.traces
    measured = replace(cleaned.data.motion_options(recipe), rotation_unit="degrees", filter_regressors=True)
    motion = measure_motion(cleaned.data.motion, measured, tr_s, cleaned.plan.n_dummy * measured.restart)
    frames = slice(-len(cleaned.plan.kept), None)
    arrays = {
        **dict(zip(DIFFERENCES, backward_difference(motion.parameters)[frames].T, strict=True)),
        "FD": traces.get("fd_censoring", motion.fd_mm[frames]),
        **{kind: np.nan_to_num(traces[name]) for kind, name in zip(DVARS_KINDS, _DVARS_TRACES, strict=True)},
        "spatial_sd": traces["spatial_sd"],
    }
    facts = {
        "name": names.run_name,
        "sources": result.metadata["Sources"],
        "tr_s": tr_s,
        "skip": skipped_frames(recipe.censor.first_s, tr_s),
        "shortest_segment": recipe.output.mask_shortest_segment,
    }
    if is_of_release(cleaned.run):
        facts["release"] = cleaned.locations.format
        if cleaned.locations.format == "cifti":
            abcc_names.write_run_image(result)
    write_part(part_path(names, "dcan"), facts, arrays)


def export_atlas(result: CleanedRun, options: Options, atlas: str) -> None:
    parcels, locations = result.parcels[atlas], result.cleaned.locations
    if locations.format != "cifti":
        result.warn("The dcan export has no ptseries, as the input is not CIFTI.")
        return
    facts = {"parcel_axis": parcel_axis("1", parcels.names, parcels.weights[0], locations)}
    arrays = {"means": result.means[atlas].astype(np.float32)}
    if is_of_release(result.run) and (weights := parcels.weights[0]) is not None:
        arrays["release_order"] = order = abcc_names.parcel_order(atlas, parcels.names)
        facts["release_axis"] = parcel_axis("1", [parcels.names[index] for index in order], weights[order], locations)
    write_part(part_path(result.names, "dcan", atlas), facts, arrays)


def gather_runs(together: Together) -> None:
    runs = list(together.parts().values())
    described = _described(together, runs)
    formats = {run.facts.get("release") for run in runs}
    for ending, content in mat_files(runs):
        together.write(_path(together.names, f"{ending}.mat"), content, runs, described)
        if all(formats) and ending in abcc_names.MAT_FILES:
            path = abcc_names.release_path(together.names, abcc_names.MAT_FILES[ending])
            together.write(path, content, runs, described)
    if formats == {"cifti"}:
        abcc_names.write_joined_image(together, runs, described)


def gather_atlas(together: Together, atlas: str) -> None:
    """The series must fit the masks, so they are of the same runs or are not written."""
    by_name, series = together.parts(), together.parts(atlas)
    if list(series) != list(by_name):
        text = "%s has no ptseries for %s, which only some of its runs were exported on. Export them all together."
        logger.warning(text, together.names.run_name, atlas)
        return
    runs = list(by_name.values())
    described = _described(together, runs)
    content = ptseries_bytes(list(series.values()), described["RepetitionTime"])
    together.write(_path(together.names, f"{atlas}.ptseries.nii"), content, runs, described)
    if all("release_axis" in part.facts for part in series.values()):
        ordered = [
            Part(
                {"parcel_axis": part.facts["release_axis"]},
                {"means": part.arrays["means"][:, part.arrays["release_order"]]},
            )
            for part in series.values()
        ]
        content = ptseries_bytes(ordered, described["RepetitionTime"])
        together.write(abcc_names.ptseries_path(together.names, atlas), content, runs, described)


def _path(names: Names, ending: str) -> Path:
    task = entities_text({key: value for key, value in names.source.items() if key not in ("sub", "ses")})[1:]
    folder = export_folder(names.root, "dcan", names.recipe) / entity_folders(names.source, "sub", "ses")
    return folder / f"{task}_{ending}"


def _described(together: Together, runs: Sequence[Part]) -> dict[str, Any]:
    trs_s = sorted({run.facts["tr_s"] for run in runs})
    if trs_s[-1] - trs_s[0] > 1e-4:
        name = together.names.run_name
        raise DataError(
            f"the runs of {name} have TRs of {trs_s[0]:g} to {trs_s[-1]:g} s, and DCAN's files hold one",
            "Export the runs of each TR to an output folder of their own.",
        )
    return {"FramesInRuns": [len(run.arrays["FD"]) for run in runs], "RepetitionTime": trs_s[0]}


def mat_files(runs: Sequence[Part]) -> Iterator[tuple[str, bytes]]:
    """The end of each file's name, and its content."""
    task = _Task(runs)
    kept = np.vstack([threshold_masks(run.arrays["FD"], task.skip, task.shortest_segment) for run in runs])
    by_fd = [task.entry(limit_mm, mask) for limit_mm, mask in zip(THRESHOLDS_MM, kept.T, strict=True)]
    yield "power_2014_FD_only", mat_bytes("motion_data", by_fd)

    outliers = outlier_flags(task.traces["spatial_sd"], kept)
    with_outliers = [
        entry | task.kind("fd", mask) | task.kind("outlier", ~flags) | task.kind("combined", mask & ~flags)
        for entry, mask, flags in zip(by_fd, kept.T, outliers.T, strict=True)
    ]
    yield "outliers_power_2014_FD_only", mat_bytes("motion_data", with_outliers)

    numbers = {name: task.traces[name][:, None] for name in (*DIFFERENCES, "FD", *DVARS_KINDS)}
    yield "motion_numbers", mat_bytes("motion_numbers", numbers)
    yield "FD", mat_bytes("FD_data", [task.entry(limit_mm, task.widened(limit_mm)) for limit_mm in THRESHOLDS_MM])
    shape = (len(THRESHOLDS_MM), len(_DVARS_LIMITS), len(DVARS_KINDS))
    yield "power_2014_motion", mat_bytes("motion_data", Cells(shape, task.by_fd_and_dvars()))


def ptseries_bytes(runs: Sequence[Part], tr_s: float) -> bytes:
    """The joined parcel series of one atlas."""
    values = np.vstack([run.arrays["means"] for run in runs]).astype("<f4")
    header = cifti_header("ptseries", values.shape, series_axis(len(values), tr_s), runs[0].facts["parcel_axis"])
    return header + values.tobytes("F")


def format_string(kept: np.ndarray) -> str:
    """The lengths of a mask's stretches, ``x`` after a removed one and ``+`` after a kept one: ``7x40+2x``."""
    starts = np.flatnonzero(np.r_[True, kept[1:] != kept[:-1]])
    stretches = zip(np.diff(starts, append=len(kept)).tolist(), kept[starts].tolist(), strict=True)
    return "".join([f"{length}{'+' if is_kept else 'x'}" for length, is_kept in stretches])


class _Task:
    def __init__(self, runs: Sequence[Part]) -> None:
        first = runs[0]
        self.tr_s, self.skip, self.shortest_segment = (first.facts[key] for key in ("tr_s", "skip", "shortest_segment"))
        self.traces = {name: np.concatenate([run.arrays[name] for run in runs]) for name in first.arrays}
        self._joins = np.cumsum([len(run.arrays["FD"]) for run in runs])[:-1]
        self._fd_mm = self.traces["FD"].round(6)

    def entry(self, limit_mm: float, kept: np.ndarray, stored_as: type = float) -> dict[str, object]:
        return {
            "skip": self.skip,
            "epi_TR": self.tr_s,
            "FD_threshold": limit_mm,
            "frame_removal": (~kept)[:, None].astype(stored_as),
            "format_string": format_string(kept),
            "total_frame_count": len(kept),
            "remaining_frame_count": kept.sum(),
            "remaining_seconds": kept.sum() * self.tr_s,
            "remaining_frame_mean_FD": self._mean("FD", kept),
        }

    def kind(self, name: str, kept: np.ndarray) -> dict[str, object]:
        return {
            f"{name}_removal": (~kept)[:, None].astype(float),
            f"{name}_format_string": format_string(kept),
            f"remaining_{name}_count": kept.sum(),
            f"remaining_{name}_seconds": kept.sum() * self.tr_s,
        }

    def widened(self, limit_mm: float) -> np.ndarray:
        """No rule on stretches; one frame before each flagged one and two after it go too."""
        runs = [np.convolve(flagged, np.ones(4))[1:-2] > 0 for flagged in np.split(self._fd_mm > limit_mm, self._joins)]
        return np.concatenate([frame_mask(flagged, self.skip, 0) for flagged in runs])

    def by_fd_and_dvars(self) -> Iterator[dict[str, object]]:
        for kind in DVARS_KINDS:
            for limit in _DVARS_LIMITS:
                for limit_mm in THRESHOLDS_MM:
                    runs = np.split((self._fd_mm > limit_mm) | (self.traces[kind] > limit), self._joins)
                    kept = np.concatenate([frame_mask(flagged, self.skip, self.shortest_segment) for flagged in runs])
                    added = {"DVAR_threshold": limit, "remaining_frame_mean_DVAR": self._mean(kind, kept)}
                    yield self.entry(limit_mm, kept, np.uint8) | added

    def _mean(self, name: str, kept: np.ndarray) -> float:
        return self.traces[name][kept].mean() if kept.any() else np.nan


FORMAT = Format(
    export_run,
    export_atlas,
    implied_recipe="dcan",
    needs="threshold_masks = true",
    accepts=lambda recipe: recipe.output.threshold_masks,
    spans=lambda entity: entity in ("run", "dir"),
    gather_runs=gather_runs,
    gather_atlas=gather_atlas,
)

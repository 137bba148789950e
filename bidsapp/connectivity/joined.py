"""Joining the cleaned runs of a task. Each was cleaned by itself, so no filter crosses a join."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.connectivity.connectomes import write_connectomes, write_parcel_series
from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget, Series
from bidsapp.images.volumes import volume_frames
from bidsapp.images.writing import extension, pieces
from bidsapp.inputs.entities import natural
from bidsapp.inputs.run import Run
from bidsapp.participant.prepare import prepare, run_names
from bidsapp.participant.resume import Ledger, basis_of
from bidsapp.participant.run import requests_of
from bidsapp.participant.settings import Settings
from bidsapp.quality import tables as run_tables
from bidsapp.store.images import save_series
from bidsapp.store.names import Names, sidecar
from bidsapp.store.records import Record
from bidsapp.store.tables import read_json, read_matrix

log = logging.getLogger("boldwash")
_WITHIN_TASK = ("run", "dir")


def runs_by_task(runs: Sequence[Run]) -> list[list[Run]]:
    """Runs that differ only in ``run`` and ``dir``, and are in one space."""
    groups: dict[tuple[object, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault((*task_entities(run).items(), run.bold.format, *run.bold.space.items()), []).append(run)
    return list(groups.values())


def run_order(entities: Mapping[str, str]) -> list[list[tuple[str, int]]]:
    """By run number before phase direction: HCP's REST1_LR, REST1_RL, REST2_LR, REST2_RL.

    Exports sort by this too, as their masks are applied to the joined series.
    """
    others = "_".join(value for key, value in entities.items() if key not in _WITHIN_TASK)
    return [natural(text) for text in (others, entities.get("run", ""), entities.get("dir", ""))]


def task_entities(run: Run) -> dict[str, str]:
    return {key: value for key, value in run.entities.items() if key not in _WITHIN_TASK}


def joined_entities(runs: Sequence[Run]) -> dict[str, str]:
    """The entities that runs share. If those are all of one run's, ``acq-joined`` tells the two apart."""
    shared = task_entities(runs[0])
    if all(dict(run.entities) != shared for run in runs):
        return shared
    first: dict[str, str] = {key: shared[key] for key in ("sub", "ses", "task") if key in shared}
    rest = {key: value for key, value in shared.items() if key != "acq"}
    return {**first, "acq": shared.get("acq", "") + "joined", **rest}


def join_runs(runs: Sequence[Run], records: Sequence[Record], settings: Settings) -> list[Record]:
    """``records`` are this call's, and say which runs have time series to join."""
    joined = []
    for recipe in settings.recipes:
        if not (settings.combine_runs or recipe.output.join_runs):
            continue
        done = [r.source for r in records if (r.job, r.recipe, r.status) == ("run", recipe.label, "done")]
        for group in runs_by_task(sorted(runs, key=lambda run: run_order(run.entities))):
            usable = [run for run in group if dict(run.entities) in done]
            if len(group) < 2:
                continue
            if not usable:
                log.warning("%s, %s: no run is left to join.", group[0].name, recipe.label)
                continue
            names = Names(settings.output_dir, joined_entities(group), group[0].bold.space, recipe.label)
            basis = basis_of(usable, recipe, settings)
            ledger = Ledger(names, "joined", basis, requests_of(usable[0], settings), overwrite=settings.overwrite)
            notes = [
                f"{run.name} is not among the joined runs: it was refused or excluded."
                for run in group
                if run not in usable
            ]
            try:
                joined.append(ledger.skip() if ledger.is_done else _join(ledger, usable, recipe, notes, settings))
            except BoldwashError as error:
                joined.append(ledger.refuse(error))
    return joined


def _join(ledger: Ledger, runs: list[Run], recipe: Recipe, notes: list[str], settings: Settings) -> Record:
    names, tr_s, output = ledger.names, runs[0].tr_s, recipe.output
    if any(abs(run.tr_s - tr_s) > 1e-4 for run in runs):
        raise DataError(
            "these runs cannot be joined, as their TRs differ: " + ", ".join(f"{r.name} {r.tr_s:g} s" for r in runs),
            "Each was cleaned and written by itself. Select runs of one TR to join them.",
            runs[0].bold.paths[0].parent,
        )
    parts = [run_names(run, recipe.label, settings.output_dir) for run in runs]
    frames = [
        dict(zip(header, values.T, strict=True)) for header, values in (read_matrix(p.path("frames")) for p in parts)
    ]
    abouts = [read_json(sidecar(part.path("outliers"))) for part in parts]
    kept = [table["kept"] > 0 for table in frames]
    about = {
        **{key: abouts[0][key] for key in ("RecipeName", "Recipe", "RepetitionTime", "FormatVersion")},
        "Sources": [source for each in abouts for source in each["Sources"]],
        "Notes": list(dict.fromkeys([*notes, *(note for each in abouts for note in each["Notes"])])),
        "JoinedRuns": [run.name for run in runs],
        "RowsPerRun": [int(k.sum()) if output.censored_frames == "drop" else len(k) for k in kept],
    }
    for note in notes:
        log.warning("%s, %s: %s", names.run_name, recipe.label, note)
    ledger.begin()
    censored = np.concatenate([read_matrix(part.path("outliers"))[1][:, 0] > 0 for part in parts])
    files = run_tables.write_outliers(names, censored, about)
    if output.threshold_masks:
        files += run_tables.write_masks(names, frames, recipe, tr_s, about)
    series_about = {**about, "CensoredFrames": output.censored_frames}
    with prepare(runs[0], settings, [recipe]) as prepared:
        locations = prepared.data.image.locations
        for parcels in prepared.parcels:
            series = [read_matrix(part.path("timeseries", atlas=parcels.label))[1] for part in parts]
            # Rows that are n/a throughout, and those that were dropped, hold nothing for a connectome.
            used = [
                k if len(x) == len(k) and output.connectome_frames == "kept" else np.isfinite(x).any(axis=1)
                for x, k in zip(series, kept, strict=True)
            ]
            files += write_parcel_series(names, parcels, np.vstack(series), tr_s, series_about, locations)
            pairs = list(zip(series, used, strict=True))
            files += write_connectomes(
                names, parcels, pairs, tr_s, output.connectivity, settings.analyses, about, locations
            )
    if settings.dense:
        files += _join_images(names, parts, locations, tr_s, settings.resources.budget, series_about)
    log.info("%s, %s: joined %d runs.", names.run_name, recipe.label, len(runs))
    return ledger.finish(files, notes)


class _Joined(Series):
    def __init__(self, parts: Sequence[Series]) -> None:
        self.locations, self.n_frames, self._parts = parts[0].locations, sum(part.n_frames for part in parts), parts

    def read(self, columns: slice) -> np.ndarray:
        return np.vstack([part.read(columns) for part in self._parts])


def _join_images(
    names: Names, parts: Sequence[Names], like: Locations, tr_s: float, budget: Budget, about: Mapping[str, Any]
) -> list[Path]:
    paths = [
        tuple(part.path("bold", ext=extension(like, "series"), hemi=hemi) for hemi in pieces(like)) for part in parts
    ]
    mask = None
    if like.format == "nifti":
        assert like.grid is not None
        mask = np.zeros(like.grid.shape, bool)  # each run has a mask of its own, and is 0 outside it
        for (path,) in paths:
            for frame in volume_frames(path):
                if frame.shape == mask.shape:
                    mask |= frame != 0
    share = Budget(budget.store_mb / (len(parts) + 1), budget.scratch_dir)
    with contextlib.ExitStack() as stack:
        series = [
            stack.enter_context(contextlib.closing(open_series(each, like.format, share, mask))) for each in paths
        ]
        if len({each.locations.key for each in series}) > 1:
            raise DataError("these runs cannot be joined, as their grids differ", "Run without --dense.", paths[0][0])
        return save_series(names, _Joined(series), tr_s, share, about)

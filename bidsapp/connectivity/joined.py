"""Joining the cleaned runs of a task. Each was cleaned by itself, so no filter crosses a join."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from bidsapp.connectivity import smoothed_copies
from bidsapp.connectivity.connectomes import (
    ParcelSeries,
    connectome_writers,
    write_time_series,
)
from bidsapp.connectivity.options import Options
from bidsapp.denoise.open_run import OpenRun
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.reading import Frames, Gathered, open_series
from bidsapp.images.series import Budget, Series
from bidsapp.images.volumes import volume_frames, volume_header
from bidsapp.images.writing import extension, pieces
from bidsapp.inputs.run import Run
from bidsapp.spatial.resampling import PAIRED_RUNS, are_apart, paired_columns
from bidsapp.store.atlases import check_same_parcels
from bidsapp.store.cleaned_run import WantedRun, made_of
from bidsapp.store.frame_tables import write_masks, write_outliers
from bidsapp.store.held_tables import run_table
from bidsapp.store.images import save_series
from bidsapp.store.names import Names, sidecar
from bidsapp.store.tables import read_columns, read_json, read_matrix, read_rows
from bidsapp.store.work import Bundle, Remarks, Work
from bidsapp.version import FORMAT_VERSION

log = logging.getLogger("boldwash")


def joined_bundle(
    names: Names, runs: Sequence[WantedRun], notes: Sequence[str], options: Options, *, dense: bool
) -> Bundle[OpenRun]:
    """``runs`` are in order, and their products current. It is written from them, with the first run open."""
    root, join = made_of("joined", names, runs, {}), _Join(names, runs, notes)
    works = [Work(root, join.write_frames)]
    for atlas in runs[0].parcels:
        product = root.child("parcels", *(each.parcels[atlas] for each in runs), atlas=atlas)
        works.append(Work(product, partial(join.write_series, atlas=atlas)))
        writers = connectome_writers(product, runs[0].recipe, options, partial(join.series, atlas=atlas))
        works += [Work(*pair) for pair in writers]
    if dense:
        works.append(Work(root.child("dense", *(each.product.child("dense") for each in runs)), join.write_image))
    if dense and runs[0].recipe.smoothing.makes_copies:
        copy = root.child("dense", *(smoothed_copies.product(each, "dense") for each in runs), copy="smoothed")
        works.append(Work(copy, partial(join.write_image, smoothed=True)))
    return Bundle(root, works)


class _Join:
    def __init__(self, names: Names, runs: Sequence[WantedRun], notes: Sequence[str]) -> None:
        self._names, self._notes, self._runs = names, list(notes), [each.run for each in runs]
        self._parts, self._recipe = [each.product.names for each in runs], runs[0].recipe
        self._tr_s, self._censored_frames = self._runs[0].tr_s, self._recipe.output.censored_frames
        self._latest: ParcelSeries | None = None
        if len({run.variant for run in self._runs}) > 1:
            self._notes.append("The joined runs' images were not all preprocessed alike: see their Sources.")

    @cached_property
    def _frames(self) -> list[dict[str, np.ndarray]]:
        if any(abs(run.tr_s - self._tr_s) > 1e-4 for run in self._runs):
            raise DataError(
                "these runs cannot be joined, as their TRs differ: "
                + ", ".join(f"{run.name} {run.tr_s:g} s" for run in self._runs),
                "Each was cleaned and written by itself. Select runs of one TR to join them.",
                self._runs[0].bold.paths[0].parent,
            )
        return [read_columns(run_table(part, "frames")) for part in self._parts]

    @cached_property
    def _sidecars(self) -> list[dict[str, Any]]:
        return [read_json(sidecar(run_table(part, "frames"))) for part in self._parts]

    @cached_property
    def _about(self) -> dict[str, Any]:
        abouts, kept = self._sidecars, [table["kept"] > 0 for table in self._frames]
        carried = {repr(entry): entry for each in abouts for entry in each.get("Transforms", ())}
        return {
            **{key: abouts[0][key] for key in ("RecipeName", "Recipe", "RepetitionTime")},
            **dict(
                pair for pair in self._runs[0].timing.items() if all(pair in run.timing.items() for run in self._runs)
            ),
            "FormatVersion": FORMAT_VERSION,
            "Sources": [source for each in abouts for source in each["Sources"]],
            **({"Transforms": list(carried.values())} if carried else {}),
            "Notes": list(dict.fromkeys([*self._notes, *(note for each in abouts for note in each["Notes"])])),
            "JoinedRuns": [run.name for run in self._runs],
            "RowsPerRun": [int(k.sum()) if self._censored_frames == "drop" else len(k) for k in kept],
        }

    def write_frames(self, _: OpenRun) -> Remarks:
        pairs = zip(self._sidecars, self._frames, strict=True)
        censored = [np.r_[np.ones(about["DummyFrames"], bool), table["kept"] == 0] for about, table in pairs]
        write_outliers(self._names, np.concatenate(censored), self._about)
        if self._recipe.output.threshold_masks:
            write_masks(self._names, self._frames, self._recipe, self._tr_s, self._about)
        for note in self._notes:
            log.warning("%s, %s: %s", self._names.run_name, self._recipe.label, note)
        return Remarks(self._notes)

    def series(self, first: OpenRun, atlas: str) -> list[ParcelSeries]:
        if self._latest is None or self._latest.parcels.label != atlas:
            check_same_parcels(self._parts, atlas)
            runs = []
            for run, part, table in zip(self._runs, self._parts, self._frames, strict=True):
                x = read_matrix(part.path("timeseries", atlas=atlas))[1]
                # Rows that are n/a throughout, and those that were dropped, hold nothing for a connectome.
                by_kept = len(x) == len(table["kept"]) and (run.kept or self._recipe.output.connectome_frames == "kept")
                runs.append((x, table["kept"] > 0 if by_kept else np.isfinite(x).any(axis=1)))
            parcels, locations = first.parcels[atlas], first.data.image.locations
            dof = sum(int(read_rows(run_table(part, "qc"))[0]["dof_left"]) for part in self._parts)
            self._latest = ParcelSeries(self._names, parcels, runs, self._tr_s, self._about, dof, locations)
        return [self._latest]

    def write_series(self, first: OpenRun, atlas: str) -> None:
        (series,) = self.series(first, atlas)
        write_time_series(series, np.vstack([values for values, _ in series.runs]), self._censored_frames)

    def write_image(self, first: OpenRun, *, smoothed: bool = False) -> None:
        about, data = {**self._about, "CensoredFrames": self._censored_frames}, first.data
        names, *parts = (smoothed_copies.names(each) if smoothed else each for each in (self._names, *self._parts))
        like, budget = data.image.locations, data.context.budget
        if smoothed and not all(part.path("bold", ext=extension(like, "series")).exists() for part in parts):
            return  # a run has no surface, and has said so
        if not are_apart(self._runs):
            _join_images(names, parts, like, self._tr_s, budget, about)
            return
        about["Notes"] = [*about["Notes"], PAIRED_RUNS.format(first.run.name)]
        with contextlib.closing(_paired_images(self._runs, parts, like, budget)) as joined:
            save_series(names, joined, self._tr_s, budget, about)


class _Joined(Series):
    def __init__(self, parts: Sequence[Series]) -> None:
        self.locations, self.n_frames, self._parts = parts[0].locations, sum(part.n_frames for part in parts), parts

    def read(self, columns: slice) -> np.ndarray:
        return np.vstack([part.read(columns) for part in self._parts])


def _paired_images(runs: Sequence[Run], parts: Sequence[Names], like: Locations, budget: Budget) -> Series:
    """The runs' cleaned volumes, one after the other, at the first run's voxels."""
    paths = [part.path("bold", ext=extension(like, "series")) for part in parts]

    def frames() -> Frames:
        for run, path in zip(runs, paths, strict=True):
            grid = volume_header(path)[1]
            paired = paired_columns(run, Locations.in_mask(np.ones(grid.shape, bool), grid), runs[0], like)
            for frame in volume_frames(path):
                yield np.where(paired >= 0, frame.T.ravel()[paired], 0)

    return Gathered(like, sum(volume_header(path)[2] for path in paths), budget, frames)


def _join_images(
    names: Names, parts: Sequence[Names], like: Locations, tr_s: float, budget: Budget, about: Mapping[str, Any]
) -> None:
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
        save_series(names, _Joined(series), tr_s, share, about)

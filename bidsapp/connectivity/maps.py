"""Writing ALFF, fALFF, ReHo and tSNR of a cleaned run, as images and as parcel means."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace

from bidsapp.connectivity import smoothed_copies
from bidsapp.connectivity.boldmaps import save_boldmap
from bidsapp.connectivity.options import Options
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.dense import Transformed, after_chain
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.scan.sums import LocationLevels
from bidsapp.denoise.schema.options import Smoothing
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.images.series import Series
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.spatial.mesh_files import NoMeshError
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.work import Work

#: No scanner gives a median tSNR below this.
_LEAST_TSNR = 0.5
#: A statistic's label, its value at each location, and what its sidecars say of it.
_Map = tuple[str, np.ndarray, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class _Image:
    """What is mapped. ``series`` gives it as a recipe cleans it."""

    locations: Locations
    covered: np.ndarray
    raw_mean: np.ndarray
    raw_sd: np.ndarray
    series: Callable[[Cleaning], Series]


def works(wanted: WantedRun, options: Options) -> Iterator[Work[CleanedRun]]:
    """The maps that the options or the recipe ask for."""
    stats = {*options.maps, *wanted.recipe.output.maps} - options.skipped
    for stat in sorted(stats):
        method = {"--alff-band": "{:g} {:g}".format(*options.alff_band_hz)} if stat.endswith("alff") else {}
        surfaces = list(wanted.run.anatomy.midthickness.values()) if stat == "reho" else []
        image = wanted.product.child("map", method=method, inputs=surfaces, stat=stat)
        write = partial(_write_map, stat, stats, options.alff_band_hz)
        yield Work(image, partial(write, None))
        if stat == "alff" and wanted.recipe.smoothing.makes_copies:
            copy = smoothed_copies.product(wanted, "map", method, stat=stat)
            yield Work(copy, partial(write, None, smoothed=True))
        for atlas, parcels in wanted.parcels.items():
            yield Work(image.child("map", parcels, atlas=atlas), partial(write, atlas))


def _write_map(
    stat: str,
    stats: set[str],
    band_hz: tuple[float, float],
    atlas: str | None,
    result: CleanedRun,
    *,
    smoothed: bool = False,
) -> None:
    cleaned, coverage = result.cleaned, result.cleaned.coverage

    def measure(stats: set[str]) -> list[tuple[_Image, dict[str, _Map]]]:
        raw = coverage.raw
        images = [_Image(cleaned.locations, coverage.covered, raw.mean, raw.sd, lambda by: by.dense.series())]
        if any(weights is not None for parcels in result.parcels.values() for weights in parcels.weights[1:]):
            images.append(_volume_beside(cleaned))
        return [(image, {found[0]: found for found in _maps(cleaned, image, stats, band_hz)}) for image in images]

    try:
        (_, own), *beside = result.once("maps", partial(measure, stats))
    except NoMeshError:
        if stat == "reho":
            raise
        (_, own), *beside = result.once("maps but ReHo", partial(measure, stats - {"reho"}))
    _, values, about = own[stat]
    if stat == "tsnr" and cleaned.run.lacks_mean:
        note = result.warn("tSNR is n/a, as the input's mean has been removed.")
        about = {**about, "Notes": [*result.metadata["Notes"], note]}
    elif stat == "tsnr" and np.median(np.abs(values[coverage.covered])) < _LEAST_TSNR:
        note = result.warn("The input's mean has been removed, so its tSNR means nothing.")
        about = {**about, "Notes": [*result.metadata["Notes"], note]}
    if smoothed:
        smoothed_copies.write_map(result, stat, np.where(coverage.covered, values, 0), about)
        return
    if atlas is None:
        values = np.where(coverage.covered, values, 0)
    else:
        averaged = [np.where(coverage.covered & coverage.in_parcels, values, np.nan)]
        averaged += [np.where(image.covered, maps[stat][1], np.nan) for image, maps in beside]
        has_series = np.isfinite(result.means[atlas]).any(axis=0)
        values = np.where(has_series, _parcel_means(result.parcels[atlas], averaged), np.nan)
    save_boldmap(result, stat, values, about, atlas)


def _parcel_means(parcels: Parcels, maps: list[np.ndarray]) -> np.ndarray:
    """Over the finite values of one map for each image of the run."""
    sums, totals = np.zeros((2, len(parcels.names)))
    for weights, values in zip(parcels.weights, maps, strict=False):
        if weights is not None:
            known = np.isfinite(values)
            sums += weights @ np.where(known, values, 0)
            totals += weights @ known
    return sums / np.where(totals > 0, totals, np.nan)


def _volume_beside(cleaned: Cleaning) -> _Image:
    """The volume that gives a GIFTI run its subcortical parcels. As for their series, it is not smoothed."""
    volume, skip = cleaned.data.volume(), cleaned.plan.n_dummy
    assert volume is not None
    levels = volume.scanner.ask(LocationLevels(skip))()
    covered = levels.covered & volume.brain

    def series(by: Cleaning) -> Series:
        return after_chain(volume.series, by.plan.chain(), covered, skip)

    return _Image(volume.locations, covered, levels.mean, levels.sd, series)


def _maps(cleaned: Cleaning, image: _Image, wanted: set[str], band_hz: tuple[float, float]) -> Iterator[_Map]:
    from bidsapp.connectivity.local_measures import block_amplitudes, regional_homogeneity, temporal_snr
    from bidsapp.spatial.smoothing.smoother import neighbour_sums

    kept = cleaned.plan.kept
    if "tsnr" in wanted:
        description = "Mean over SD of the input after dummy frames, before cleaning and smoothing."
        values = temporal_snr(image.raw_mean, image.raw_sd, len(kept))
        values = np.full_like(values, np.nan) if cleaned.run.lacks_mean else values
        yield "tsnr", values, {"Description": description, "FramesUsed": len(kept)}
    band = _band(cleaned, band_hz) if wanted & {"alff", "falff"} else None
    amplitudes = None
    if "reho" in wanted:
        neighbours = neighbour_sums(image.locations, image.covered, cleaned.run.anatomy.midthickness)
        variant = replace(cleaned.recipe, smoothing=Smoothing()) if cleaned.smoothing else cleaned.recipe
        with _cleaned_by(variant, cleaned) as unsmoothed:
            series = image.series(unsmoothed)
            if band is not None and "alff" in wanted and unsmoothed is cleaned:  # one cleaning serves both maps
                amplitudes = np.full((2, len(image.locations)), np.nan)

                def measured(block: np.ndarray, columns: slice) -> np.ndarray:
                    amplitudes[:, columns] = block_amplitudes(block, kept, cleaned.run.tr_s, band)
                    return block

                series = Transformed(series, series.n_frames, measured)
            values = regional_homogeneity(series, kept, neighbours, cleaned.data.context.budget)
        description = "Kendall's W of each location and those it touches, in the cleaned data before smoothing."
        yield "reho", values, {"Description": description, "FramesUsed": int(kept.sum())}
    if band is not None:
        yield from _amplitudes(cleaned, image, wanted, band_hz, amplitudes)


def _band(cleaned: Cleaning, band_hz: tuple[float, float]) -> np.ndarray:
    from bidsapp.connectivity.local_measures import in_band

    kept, tr_s = cleaned.plan.kept, cleaned.run.tr_s
    if cleaned.run.has_gaps:
        cause = "the image has no spectrum, as its censored frames were dropped"
        raise DataError(cause, "Leave alff and falff out of the maps.", cleaned.run.bold.paths[0])
    band = in_band(len(kept), tr_s, band_hz)
    if not band.any():
        raise DataError(
            f"{len(kept)} frames at TR {tr_s:g} s resolve no frequency from {band_hz[0]:g} to {band_hz[1]:g} Hz",
            "Widen --alff-band, or leave alff and falff out of the maps.",
            cleaned.run.bold.paths[0],
        )
    return band


def _amplitudes(
    cleaned: Cleaning, image: _Image, wanted: set[str], band_hz: tuple[float, float], known: np.ndarray | None
) -> Iterator[_Map]:
    """``known`` is ALFF and fALFF of the image as its recipe cleans it, if they have been measured."""
    from bidsapp.connectivity.local_measures import low_frequency_amplitudes

    kept, tr_s, band = cleaned.plan.kept, cleaned.run.tr_s, _band(cleaned, band_hz)
    spectrum = "Fourier" if kept.all() else "Lomb-Scargle"
    entries = {"Band": list(band_hz), "Spectrum": spectrum, "FramesUsed": int(kept.sum())}
    broadband = without_low_pass(cleaned.recipe)
    low_passed = broadband != cleaned.recipe
    if "alff" in wanted or not low_passed:
        alff, falff = low_frequency_amplitudes(image.series(cleaned), kept, tr_s, band) if known is None else known
    if "alff" in wanted:
        description = "Mean amplitude density of the cleaned data in the band, in their units per root Hz."
        yield "alff", alff, {"Description": description, **entries}
    if "falff" in wanted:
        description = "The band's share of the amplitude summed over all frequencies above 0."
        if low_passed:
            description += " The run was cleaned again for this, by the same recipe without its low-pass."
            with _cleaned_by(broadband, cleaned) as unfiltered:
                _, falff = low_frequency_amplitudes(image.series(unfiltered), kept, tr_s, band)
        yield "falff", falff, {"Description": description, **entries}


def without_low_pass(recipe: Recipe) -> Recipe:
    """The recipe with whatever removes high frequencies left out. A low-pass would make fALFF near 1 everywhere."""
    steps = tuple(step.without_low_pass() for step in recipe.steps)
    on_data = any(new != old and "data" in old.to for new, old in zip(steps, recipe.steps, strict=True))
    return replace(recipe, step=steps) if on_data else recipe


def _cleaned_by(recipe: Recipe, cleaned: Cleaning) -> contextlib.AbstractContextManager[Cleaning]:
    """The same run under a variant of its recipe."""
    if recipe == cleaned.recipe:
        return contextlib.nullcontext(cleaned)
    return contextlib.closing(Cleaning(cleaned.data, recipe))

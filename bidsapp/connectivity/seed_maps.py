"""Writing the correlation of each seed with every parcel and every location."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.connectivity.boldmaps import save_boldmap, save_parcel_boldmap
from bidsapp.connectivity.connectomes import KINDS, Options
from bidsapp.connectivity.measures import correlate, fisher_z, standardise
from bidsapp.cores import spread
from bidsapp.errors import DataError, did_you_mean
from bidsapp.spatial.atlases.parcels import Target
from bidsapp.spatial.seeds import Seed, place_seed

if TYPE_CHECKING:
    from bidsapp.participant.result import Result

logger = logging.getLogger("boldwash")


def write_seed_maps(result: "Result", options: Options) -> list[Path]:
    """Pearson's r over the frames that connectomes use, and Fisher's z too where they have it."""
    cleaned, names = result.cleaned, result.names
    use = cleaned.connectome_frames
    found = [_seed_series(seed, result) for seed in options.seeds]
    seeds = np.column_stack([series[use] for series, _ in found])
    to_locations = None
    if "locations" in options.seed_targets:
        blocks = (block for _, block in cleaned.dense.series().blocks())
        to_locations = np.hstack(list(spread(lambda block: correlate(seeds, block[use]), blocks)))
    all_parcels = result.parcels if "parcels" in options.seed_targets else []
    to_parcels = [correlate(seeds, result.means[parcels.label][use]) for parcels in all_parcels]
    kinds = ["pearson", *({"fisherz"} & {*options.kinds, *cleaned.recipe.output.connectivity})]

    written = []
    for row, (seed, (_, notes)) in enumerate(zip(options.seeds, found, strict=True)):
        has_series = np.isfinite(standardise(seeds[:, [row]])).any()
        if not has_series:
            notes.append(f"Too little of seed {seed.label} has data, so its tables are n/a and it has no image.")
            logger.warning("%s, %s: %s", names.run_name, names.recipe, notes[-1])
        for kind in kinds:
            (stat, measure), scale = KINDS[kind], fisher_z if kind == "fisherz" else np.asarray
            metadata: dict[str, Any] = {
                **result.metadata,
                "Notes": [*result.metadata.get("Notes", ()), *notes],
                "Seed": seed.description,
                "RelationshipMeasure": measure,
                "FramesUsed": len(seeds),
            }
            if to_locations is not None and has_series:
                written += save_boldmap(names, stat, scale(to_locations[row]), cleaned.locations, metadata, seed.label)
            for parcels, r in zip(all_parcels, to_parcels, strict=True):
                written += save_parcel_boldmap(names, stat, scale(r[row]), parcels, metadata, seed.label)
    return written


def _seed_series(seed: Seed, result: "Result") -> tuple[np.ndarray, list[str]]:
    """A seed's cleaned mean in each frame, and notes on it."""
    cleaned, run = result.cleaned, result.cleaned.run
    if not seed.parcel:
        targets = [Target(run.bold.space, cleaned.locations)]
        if seed.atlas and run.bold.format == "gifti" and run.volume and (volume := cleaned.data.volume()):
            targets.append(Target(run.volume.space, volume.locations))
        region = place_seed(seed, targets, run.anatomy)
        return cleaned.parcels.means(region)[:, 0], list(region.notes)
    for spelling in (str, str.lower):
        for parcels in result.parcels:
            names = list(map(spelling, parcels.names))
            if names.count(spelling(seed.parcel)) == 1:
                series = result.means[parcels.label][:, names.index(spelling(seed.parcel))]
                return series, [f"The seed is a parcel of {parcels.label}."]
    raise DataError(
        f"the seed '{seed.parcel}' is neither a file nor a parcel of {', '.join(p.label for p in result.parcels)}",
        did_you_mean(seed.parcel, [name for parcels in result.parcels for name in parcels.names]),
    )

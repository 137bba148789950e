"""Writing the correlation of each seed with every parcel and every location."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bidsapp.connectivity.boldmaps import save_boldmap
from bidsapp.connectivity.connectomes import KINDS
from bidsapp.connectivity.measures import correlate, fisher_z
from bidsapp.connectivity.options import Options
from bidsapp.cores import spread
from bidsapp.correlation import standardise
from bidsapp.errors import DataError, did_you_mean
from bidsapp.inputs.transform_graph import Chain, chain_files
from bidsapp.spatial.atlases.parcels import Target
from bidsapp.spatial.seeds import Seed, place_seed, seed_chain
from bidsapp.store.cleaned_run import CleanedRun, WantedRun, transforms_entry
from bidsapp.store.records import Product, digest
from bidsapp.store.work import Work


def works(wanted: WantedRun, options: Options) -> Iterator[Work[CleanedRun]]:
    """Pearson's r over the frames that connectomes use, and Fisher's z too where they have it."""
    parents: dict[str | None, Product] = {None: wanted.product} if "locations" in options.seed_targets else {}
    parents |= wanted.parcels.items() if "parcels" in options.seed_targets else ()
    for row, seed in enumerate(options.seeds):
        chain: Chain = ()
        with contextlib.suppress(DataError):  # it is raised again when the seed is placed
            chain = seed_chain(seed, wanted.run, wanted.atlases)
        space = seed.space or "the atlas's" * bool(chain and seed.sphere_mm)
        method = {f"seed {seed.label}": digest(seed.parcel, seed.sphere_mm, seed.digest, *filter(None, [space]))}
        method["--min-coverage"] = f"{wanted.min_coverage:g}"
        inputs = [*(wanted.run.anatomy.midthickness.values() if seed.sphere_mm else ()), *chain_files(chain)]
        # Which atlas holds a parcel of that name is known only once they are read.
        holders = list(wanted.parcels.values()) if seed.parcel else []
        for kind in ("pearson", *({"fisherz"} & {*options.kinds, *wanted.recipe.output.connectivity})):
            for atlas, parent in parents.items():
                others = (each for each in holders if each is not parent)
                product = parent.child(
                    "map", *others, method=method, inputs=inputs, seed=seed.label, stat=KINDS[kind][0]
                )
                yield Work(product, partial(_write_seed_map, options.seeds, row, kind, atlas))


def _write_seed_map(seeds: Sequence[Seed], row: int, kind: str, atlas: str | None, result: CleanedRun) -> None:
    use, seed = result.cleaned.connectome_frames, seeds[row]
    found = result.once("seeds", lambda: [_seed_series(each, result) for each in seeds])
    series = np.column_stack([values[use] for values, _ in found])

    def with_locations() -> np.ndarray:
        blocks = (block for _, block in result.cleaned.dense.series().blocks())
        return np.hstack(list(spread(lambda block: correlate(series, block[use]), blocks)))

    notes = [*result.metadata["Notes"], *found[row][1]]
    if not np.isfinite(standardise(series[:, [row]])).any():
        notes.append(
            result.warn(f"Too little of seed {seed.label} has data, so its tables are n/a and it has no image.")
        )
        if atlas is None:
            return
    r = (correlate(series, result.means[atlas][use]) if atlas else result.once("seed maps", with_locations))[row]
    stat, measure = KINDS[kind]
    about = {"Notes": notes, "Seed": seed.description, "RelationshipMeasure": measure, "FramesUsed": len(series)}
    carried = [(f"seed {seed.label}", seed_chain(seed, result.run, result.opened.atlases))]
    about |= transforms_entry(result.run, carried, result.metadata.get("Transforms", ()))
    save_boldmap(result, stat, fisher_z(r) if kind == "fisherz" else r, about, atlas, seed.label)


def _seed_series(seed: Seed, result: CleanedRun) -> tuple[np.ndarray, list[str]]:
    """A seed's cleaned mean in each frame, and notes on it."""
    cleaned, run = result.cleaned, result.cleaned.run
    if not seed.parcel:
        targets = [Target(run.bold.space, cleaned.locations)]
        if seed.atlas and run.bold.format == "gifti" and run.volume and (volume := cleaned.data.volume()):
            targets.append(Target(run.volume.space, volume.locations))
        region = place_seed(seed, targets, run, result.opened.atlases)
        notes = [result.warn(note) if "@SPACE" in note else note for note in region.notes]
        return cleaned.parcels.means(region)[:, 0], notes
    for spelling in (str, str.lower):
        for parcels in result.parcels.values():
            names = list(map(spelling, parcels.names))
            if names.count(spelling(seed.parcel)) == 1:
                series = result.means[parcels.label][:, names.index(spelling(seed.parcel))]
                return series, [f"The seed is a parcel of {parcels.label}."]
    raise DataError(
        f"the seed '{seed.parcel}' is neither a file nor a parcel of {', '.join(result.parcels)}",
        did_you_mean(seed.parcel, [name for parcels in result.parcels.values() for name in parcels.names]),
    )

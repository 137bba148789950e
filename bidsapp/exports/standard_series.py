"""Series that an export's files hold whether or not the recipe and the atlas asked for them."""

import dataclasses
import logging
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csr_array

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.numerics.regression import Design
from bidsapp.denoise.planner import make_plan
from bidsapp.denoise.schema.options import CensorOptions, OutputOptions
from bidsapp.denoise.steps import Regress
from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.inputs.entities import is_fetched
from bidsapp.inputs.run import Run
from bidsapp.inputs.transform_graph import Transforms, chain_files
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.parcels import Parcels, Target, parcels_on
from bidsapp.spatial.atlases.spaces import choices_for

logger = logging.getLogger("boldwash")

_PAIRS = ("ACCUMBENS", "AMYGDALA", "CAUDATE", "HIPPOCAMPUS", "PALLIDUM", "PUTAMEN", "THALAMUS", "CEREBELLUM")
_SIDED = [f"{name}_{side}" for name in (*_PAIRS, "DIENCEPHALON_VENTRAL") for side in ("LEFT", "RIGHT")]
#: All that is not cortex, in MINDy's order. CIFTI files have the cerebellum and the diencephalon earlier.
SUBCORTEX19 = (*_SIDED[:4], "BRAIN_STEM", *_SIDED[4:])


def before_regression(cleaned: Cleaning) -> int:
    """The number of steps before the first regression."""
    steps = cleaned.recipe.steps
    return next((index for index, step in enumerate(steps) if isinstance(step, Regress)), len(steps))


def regressors(cleaned: Cleaning, terms: Sequence[str], notes: list[str]) -> Design | None:
    """The columns that the recipe's first regression would get for ``terms``, or None if this run cannot give them."""
    recipe = cleaned.recipe
    earlier = [step for step in recipe.steps[: before_regression(cleaned)] if {"tissue", "motion"} & set(step.to)]
    censor = recipe.censor if earlier else CensorOptions(dummy_frames=cleaned.plan.n_dummy)
    steps = (*earlier, Regress(regressors=tuple(terms), fit="all"))
    try:
        plan = make_plan(cleaned.data, replace(recipe, step=steps, censor=censor, output=OutputOptions()))
    except DataError as error:
        warn(cleaned, f"The export lacks {', '.join(terms)}: {error.cause}.", notes)
        return None
    notes += [note for note in plan.notes if "substituted" in note]
    return plan.stages[-1].design if plan.cleans else None


def standard_parcels(cleaned: Cleaning, atlas: Atlas, notes: list[str], *, in_volume: bool = False) -> Parcels | None:
    """A further atlas on this run, or None if it has no such space. ``in_volume`` prefers the volume to CIFTI."""
    run, data = cleaned.run, cleaned.data
    targets = [Target(run.bold.space, cleaned.locations)]
    beside = run.bold.format == "gifti" or (in_volume and run.bold.format == "cifti")
    carriers = transform_files(run, atlas)
    anatomy = run.anatomy if carriers else dataclasses.replace(run.anatomy, transforms=Transforms())
    if carriers:
        notes.append(f"{atlas.label} was carried to the run by {', '.join(path.name for path in carriers)}.")
    try:
        if not (beside and run.volume and (volume := data.volume())):
            return parcels_on(atlas, targets, anatomy)
        found = parcels_on(atlas, [Target(run.volume.space, volume.locations)], anatomy)
    except DataError as error:
        if carriers:
            raise
        if beside and run.bold.format == "cifti":
            return standard_parcels(cleaned, atlas, notes)
        warn(cleaned, f"The export has no values for {atlas.label}: {error.cause}.", notes)
        return None
    nowhere = csr_array((len(found.names), len(cleaned.locations)))
    return dataclasses.replace(found, label=f"{found.label} in the volume", weights=(nowhere, found.weights[0]))


def transform_files(run: Run, *atlases: Atlas | None) -> list[Path]:
    """Those that carry an export's own atlases. A CIFTI run needs none, as its voxels lie in their template.

    Nobody asked for these atlases, so one whose transforms have not been fetched is done without.
    """
    chosen = (choices_for(atlas, run) for atlas in atlases if atlas and run.bold.format != "cifti")
    files = ([path for choice in choices for path in chain_files(choice.chain)] for choices in chosen)
    return [path for paths in files if all(map(is_fetched, paths)) for path in paths]


def named_means(
    cleaned: Cleaning, parcels: Parcels | None, names: Sequence[str], notes: list[str], stop: int | None = None
) -> np.ndarray:
    """Frames x ``names``, NaN where there is no such parcel."""
    values = np.full((len(cleaned.plan.kept), len(names)), np.nan)
    if parcels is not None and cleaned.plan.cleans:
        try:
            means = dict(zip(parcels.names, cleaned.parcels.means(parcels, stop).T, strict=True))
        except DataError as error:
            warn(cleaned, f"The export has no values for {parcels.label}: {error.cause}.", notes)
            return values
        for column, name in zip(values.T, names, strict=True):
            column[:] = means.get(name, np.nan)
    return values


def on_surface(locations: Locations) -> np.ndarray:
    return np.concatenate([np.full(len(part.indices), isinstance(part, Vertices)) for part in locations.parts])


def cortical(parcels: Parcels, locations: Locations, others: Collection[str], notes: list[str]) -> np.ndarray:
    """Which parcels are cortex. The formats have fixed places for the ``others``, and none for further ones."""
    keep = ~np.isin(parcels.names, list(others))
    if locations.format == "nifti":
        return keep
    in_all = sum(weights.sum(axis=1) for weights in parcels.weights if weights is not None)
    assert parcels.weights[0] is not None
    deep = keep & (in_all > 0) & (parcels.weights[0] @ on_surface(locations) == 0)
    if deep.any():
        notes.append(f"{deep.sum()} parcels of {parcels.label} are not cortex, and have no place in this format.")
    return keep & ~deep


def warn(cleaned: Cleaning, note: str, notes: list[str]) -> None:
    if note not in notes:
        notes.append(note)
        logger.warning("%s, %s: %s", cleaned.run.name, cleaned.recipe.label, note)

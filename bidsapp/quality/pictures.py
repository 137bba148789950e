"""Storing what the report draws of a run and no table holds, while the run's data are at hand."""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.volumes import read_volume
from bidsapp.quality.anatomy_pictures import UNREADABLE, reference_picture
from bidsapp.quality.summary import median_tsnr
from bidsapp.reports import figures
from bidsapp.reports.archive import read_archive, write_archive
from bidsapp.reports.sheets import Sheet, sheets_of
from bidsapp.reports.slices import Slices
from bidsapp.spatial.atlases.parcels import Parcels, Target, parcels_on
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.names import atlas_file

T = TypeVar("T")
_TISSUES = ("other", "grey matter", "white matter", "CSF")
#: Beyond this many networks, their names would not fit beside a carpet.
_MOST_GROUPS = 20
#: What the recipes of one run have in common. It goes when the run's data go.
_shared: WeakKeyDictionary[object, dict[Hashable, Any]] = WeakKeyDictionary()


def write_pictures(result: CleanedRun) -> None:
    """Write the archive of a run and recipe. Atlases of earlier calls stay in it."""
    cleaned, path = result.cleaned, result.names.path("pictures")
    run, plan = cleaned.run, cleaned.plan
    sheets = sheets_of(cleaned.locations, run.bold.space.get("space", ""), run.anatomy.midthickness)
    atlases = {}
    if result.means:
        with contextlib.suppress(DataError):
            atlases = read_archive(path).get("atlases", {})
    for parcels in result.parcels.values():
        atlases[parcels.label] = _atlas(result, parcels, sheets)
    design = plan.design
    shared = (plan.n_dummy, cleaned.coverage.covered.tobytes())
    content = {
        "carpets": _carpets(cleaned, list(result.parcels.values()), shared),
        "design": figures.design_picture(design.names, design.values, plan.kept) if design.names else None,
        "spectrum": _once(
            cleaned, ("spectrum", plan.n_dummy, cleaned.recipe.motion.radius_mm), lambda: _spectrum(cleaned)
        ),
        "brain": _once(cleaned, ("brain", shared), lambda: _brain(cleaned, sheets)),
        "reference": _once(cleaned, ("reference", shared), lambda: _reference(cleaned, sheets)),
        "atlases": atlases,
    }
    write_archive(path, content)


def _once(cleaned: Cleaning, key: Hashable, make: Callable[[], T]) -> T:
    made = _shared.setdefault(cleaned.data, {})
    if key not in made:
        made[key] = make()
    found: T = made[key]
    return found


def _labels(parcels: Parcels, n_locations: int) -> np.ndarray:
    """The parcel of each location, counted from 1: where parcels overlap, the one that weighs it most."""
    labels = np.zeros(n_locations, np.uint16)
    if parcels.weights[0] is not None:
        entries = parcels.weights[0].tocoo()
        order = np.argsort(entries.data, kind="stable")
        labels[entries.col[order]] = entries.row[order] + 1
    return labels


def _groups(cleaned: Cleaning, all_parcels: list[Parcels], columns: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The order of sampled locations in a carpet, and the tissue, network or structure of each in that order."""
    locations = cleaned.locations
    classes = None
    with contextlib.suppress(*UNREADABLE):  # the picture of the reference says what could not be read
        classes = cleaned.qc.tissue_classes()
    if classes is not None:
        found, ranking = [_TISSUES[number] for number in classes[columns]], [*_TISSUES[1:], _TISSUES[0]]
    else:
        structures = np.empty(len(locations), object)
        for span, part in locations:
            side = part.structure.removeprefix("CORTEX_").lower()
            voxels = {"OTHER": "brain", "CEREBELLUM": "cerebellum"}.get(part.structure.partition("_")[0], "subcortex")
            structures[span] = f"{side} cortex" if isinstance(part, Vertices) else voxels
        found, ranking = list(structures[columns]), []
        for parcels in all_parcels:
            networks = parcels.networks
            if 1 < len(set(networks)) <= _MOST_GROUPS:
                named = [networks[label - 1] if label else "" for label in _labels(parcels, len(locations))[columns]]
                rest = [name if name in ("subcortex", "cerebellum") else "other" for name in found]
                found, ranking = [a or b for a, b in zip(named, rest, strict=True)], [*filter(None, networks)]
                break
    rank = {name: i for i, name in enumerate(dict.fromkeys([*ranking, *sorted(found, key="other".__eq__)]))}
    order = np.argsort([rank[name] for name in found], kind="stable")
    return order, [found[i] for i in order]


def _carpets(cleaned: Cleaning, all_parcels: list[Parcels], shared: Hashable) -> dict[str, Any] | None:
    columns, before, after = cleaned.qc.sample
    if not len(columns):
        return None
    key = (shared, columns.tobytes(), *(parcels.label for parcels in all_parcels))
    order, groups = _once(cleaned, ("groups", key), lambda: _groups(cleaned, all_parcels, columns))
    every = np.ones(len(before), bool)
    return {
        "n_sampled": len(columns),
        "n_covered": int(cleaned.coverage.covered.sum()),
        "before": _once(
            cleaned, ("carpet", key), lambda: figures.carpet(before[:, order], groups, every, detrend=True)
        ),
        "after": None if after is None else figures.carpet(after[:, order], groups, cleaned.plan.kept, detrend=False),
    }


def _spectrum(cleaned: Cleaning) -> dict[str, Any] | None:
    motion = cleaned.data.motion_if_any
    if motion is None:
        return None
    radius_mm = float(cleaned.data.motion_options(cleaned.recipe).radius_mm)
    parameters_mm = motion.parameters[cleaned.plan.n_dummy :] * np.repeat([1, radius_mm], 3)
    return figures.motion_spectrum(parameters_mm, cleaned.run.tr_s)


def _brain(cleaned: Cleaning, sheets: dict[str, Sheet]) -> dict[str, Any]:
    covered = cleaned.coverage.covered
    mean = np.where(covered, cleaned.coverage.raw.mean, 0)
    tsnr = np.divide(
        mean, cleaned.coverage.raw.sd, out=np.zeros(len(mean)), where=covered & (cleaned.coverage.raw.sd > 0)
    )
    # Data that were centred before they came to us have neither a mean to show nor a tSNR.
    centred = np.isnan(median_tsnr(cleaned))
    maps = {"sd": np.where(covered, cleaned.coverage.raw.sd, 0)} if centred else {"tsnr": tsnr, "mean": mean}
    rounded = {kind: figures.levels(values) for kind, values in maps.items()}
    return {
        "layout": {name: sheet.layout for name, sheet in sheets.items()},
        "covered": {name: sheet.paint(covered) for name, sheet in sheets.items()},
        "lacks_mesh": "surface" not in sheets and any(isinstance(part, Vertices) for _, part in cleaned.locations),
        **{
            kind: {**found, "values": {name: sheet.paint(found["values"]) for name, sheet in sheets.items()}}
            for kind, found in rounded.items()
        },
    }


def _reference(cleaned: Cleaning, sheets: dict[str, Sheet]) -> dict[str, Any] | None:
    if cleaned.locations.format != "nifti" or "volume" not in sheets:
        return reference_picture(cleaned.run)
    sheet, grid = sheets["volume"], cleaned.locations.grid
    assert sheet.slices and grid
    shown = cleaned.coverage.raw.sd if cleaned.run.lacks_mean else cleaned.coverage.raw.mean
    return reference_picture(cleaned.run, (sheet.slices, grid, sheet.paint(shown)))


def _painted(result: CleanedRun, parcels: Parcels, sheets: dict[str, Sheet]) -> dict[str, np.ndarray]:
    """The parcel at each pixel. In a volume they go on outside the brain mask, to show what it leaves out."""
    locations, names = result.cleaned.locations, result.names
    labels = _labels(parcels, len(locations))
    painted = {name: sheet.paint(labels) for name, sheet in sheets.items()}
    sheet = sheets.get("volume") if locations.format == "nifti" else None
    if sheet and sheet.slices and locations.grid and parcels.carried:
        with contextlib.suppress(DataError):
            painted["volume"] = _carried_labels(result, parcels, sheet.slices, locations.grid)
    elif sheet and not parcels.individual:
        with contextlib.suppress(DataError):
            volume, grid = read_volume(atlas_file(names.root, names.space, parcels.label, ".nii.gz"))
            if sheet.slices and locations.grid and grid.matches(locations.grid):
                found, inverse = np.unique(sheet.slices.sample(volume, grid), return_inverse=True)
                numbers = {index: number for number, index in enumerate(parcels.indices.tolist(), 1)}
                whole = np.array([numbers.get(index, 0) for index in found.tolist()], np.uint16)[inverse]
                painted["volume"] = np.where(sheet.columns < 0, whole.reshape(sheet.columns.shape), painted["volume"])
    return painted


def _carried_labels(result: CleanedRun, parcels: Parcels, slices: Slices, grid: Grid) -> np.ndarray:
    """A carried atlas has no image to be read, so it is placed on the voxels that the slices show."""
    numbers = slices.sample(np.arange(math.prod(grid.shape), dtype=np.int32).reshape(grid.shape), grid, -1)
    shown = np.unique(numbers[numbers >= 0])
    voxels = Locations("nifti", (Voxels("OTHER", np.column_stack(np.unravel_index(shown, grid.shape))),), grid)
    atlas = next(each for each in result.opened.atlases if each.label == parcels.label)
    labels = _labels(parcels_on(atlas, [Target(result.run.bold.space, voxels)], result.run.anatomy), len(shown))
    return labels[np.searchsorted(shown, numbers)] * (numbers >= 0)


def _atlas(result: CleanedRun, parcels: Parcels, sheets: dict[str, Sheet]) -> dict[str, Any]:
    cleaned, order = result.cleaned, figures.network_order(parcels.networks)
    coverage, least = cleaned.coverage.share(parcels), cleaned.data.context.min_coverage
    content = {
        "names": parcels.names,
        "networks": parcels.networks,
        "labels": _once(cleaned, ("labels", parcels.label), lambda: _painted(result, parcels, sheets)),
        "coverage": coverage,
        "min_coverage": least,
        "lost": (coverage < least) | (coverage == 0),
        "order": order,
        **({"carried": [chain[-1].end for chain in parcels.carried]} if parcels.carried else {}),
    }
    if parcels.label not in result.means:
        return content
    after = figures.edges_of(result.means[parcels.label][np.ix_(cleaned.connectome_frames, order)])
    raw = cleaned.parcels.means(parcels, 0)
    key = ("edges", parcels.label, len(raw), raw[[0, -1]].tobytes())
    return {
        **content,
        "edges": figures.quantised(after, 0.01),
        "after": figures.edge_histogram(after),
        "before": _once(cleaned, key, lambda: figures.edge_histogram(figures.edges_of(raw[:, order]))),
    }

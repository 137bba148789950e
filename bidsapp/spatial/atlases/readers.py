"""Reading an atlas from its files, whichever kind they are."""

import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.volumes import has_fractions, read_volume, volume_frames, volume_header
from bidsapp.inputs.text.tables import read_table
from bidsapp.limits import check_limit
from bidsapp.spatial.atlases import surface_labels
from bidsapp.spatial.atlases.label_tables import indices_by_name, read_labels, read_spheres
from bidsapp.spatial.atlases.parcellation import (
    HEMISPHERES,
    Label,
    Parcellation,
    Source,
    from_keys,
    keys_in,
    numbered,
    whole_numbers,
)


@functools.lru_cache(maxsize=8)
def read_source(source: Source) -> Parcellation:
    """The atlas in a source's files. The result is shared: do not write to it."""
    if source.kind in ("annot", "gifti"):
        return surface_labels.read_hemispheres(source)
    if source.kind == "spheres":
        return read_spheres(source.paths[0])
    readers = {
        "bundle": _read_bundled,
        "cifti": _read_cifti,
        "nifti": _read_renumbered if source.column else _read_nifti,
        "aseg": _read_renumbered,
        "vertices": surface_labels.read_vertex_list,
    }
    parcellation = readers[source.kind](source)
    if source.medial_wall:
        return surface_labels.with_medial_wall(parcellation, each_side=source.space != "fsLR")
    return parcellation


def checked_weights(values: np.ndarray, source: Source) -> np.ndarray:
    """A probability map with NaN, and the undershoot of interpolation, as 0. In a user's file that must be slight."""
    if values.dtype.kind == "u":
        return values
    values = np.where(np.isnan(values), 0, values)
    slight = 0.3 if source.is_mask else 0.01  # a spline rings by up to a quarter at a mask's corners
    if not np.isfinite(values).all() or (source.digest and values.min() < -slight * values.max()):
        raise DataError(
            "a map holds negative or infinite values, which cannot weight a mean",
            "Threshold the maps at 0 or above. If this is a BOLD run, it is not an atlas.",
            source.paths[0],
        )
    return np.maximum(values, 0)


def _names(source: Source, present: Sequence[int]) -> tuple[Mapping[int, Label], list[str]]:
    """The labels, and a note on where a user's file got them."""
    name = source.paths[0].name
    check_limit("parcels", len(present), source.paths[0])
    if source.table is None:
        return numbered(present), [f"{name} has no table of names beside it, so its parcels are named by index."]
    named_alike = source.table.name.partition(".")[0] == name.partition(".")[0]
    notes = [f"The names for {name} are from {source.table.name}."] if source.digest and not named_alike else []
    labels = read_labels(source.table, present, notes if source.digest else None)
    if not any(label.name for label in labels.values()):
        notes = [f"{source.table.name} has no names under a heading such as 'name', so parcels are named by index."]
    return labels, notes


def _map_names(source: Source, n_maps: int) -> tuple[Mapping[int, Label], list[str]]:
    """Maps are named in the order of the table's indices, which may count from 0 or from 1."""
    labels, notes = _names(source, range(1, n_maps + 1))
    keys = sorted(key for key in labels if key or len(labels) == n_maps)
    if len(keys) != n_maps:
        cause = f"the table has {len(keys):,} names for the {n_maps:,} maps of {source.paths[0].name}"
        raise DataError(cause, "Give it one row for each map.", source.table)
    return {key + (keys[0] == 0): labels[key] for key in keys}, notes


def _as_weights(source: Source, n_maps: int, maps: Iterable[np.ndarray]) -> Parcellation | None:
    """The names and notes of an image whose maps are parcels' weights; None if it is one map of labels."""
    path, is_mask, said, way = source.paths[0], source.is_mask, [], ""
    if n_maps > 1 and "_dseg." in path.name:
        raise _stack_of_labels(source, n_maps)
    if n_maps == 1:
        values = np.nan_to_num(next(iter(maps)), posinf=np.inf, neginf=-np.inf)
        if "_probseg." in path.name:
            way = "whole numbers as weights" if _may_be_labels(values) else ""
        elif is_soft(values) and (is_mask or values.max() < 1.5):
            is_mask, said = True, [soft_note(source)]
        else:
            return None
    elif not re.search("(?<!max)prob", path.name.lower()):
        for values in filter(_may_be_labels, itertools.islice(maps, 8)):
            # Labels are the same from one location to the next, and percentages are not.
            flat = np.nan_to_num(values).ravel("K")
            inside = (flat[1:] != 0) & (flat[:-1] != 0)
            if 2 * (flat[1:] == flat[:-1])[inside].sum() > inside.sum():
                raise _stack_of_labels(source, n_maps)
            said = [f"The whole numbers in {path.name} are read as weights, a parcel in each map, and not as labels."]
    labels, notes = _map_names(source, n_maps)
    return Parcellation(labels, volume_maps=replace(source, is_mask=is_mask), notes=(*said, *notes), way=way)


def is_soft(values: np.ndarray) -> bool:
    """Whether rounding would not give the labels that were meant."""
    return has_fractions(values) or bool(0 < np.nan_to_num(values).max() < 0.5)


def soft_note(source: Source) -> str:
    return f"{source.paths[0].name} holds fractions, which are taken as the weights of one region."


def _may_be_labels(values: np.ndarray) -> bool:
    filled = values[np.abs(values) > 0]
    return not is_soft(values) and len(filled) > 0 and np.rint(filled.max()) > max(np.rint(filled.min()), 1)


def _stack_of_labels(source: Source, n_maps: int) -> DataError:
    return DataError(
        f"this label image has {n_maps:,} volumes or maps, and does not say which is the atlas",
        "Take one out with fslroi or wb_command -cifti-merge, or end the name in _probseg if each weights a parcel.",
        source.paths[0],
    )


def _read_bundled(source: Source) -> Parcellation:
    with np.load(source.paths[0]) as arrays:
        surfaces = {structure: arrays[structure] for structure in HEMISPHERES if structure in arrays}
        volume = arrays.get("volume")
        grid = None if volume is None else Grid(volume.shape, arrays["affine"])
    return from_keys(_names(source, [])[0], source.paths[0], surfaces, volume, grid)


def _read_nifti(source: Source) -> Parcellation:
    path = source.paths[0]
    _, grid, n_maps = volume_header(path)
    maps = volume_frames(path)
    if n_maps == 1:
        values, box = cropped(*read_volume(path))
    content = _as_weights(source, n_maps, [values] if n_maps == 1 else maps)
    if content is None:
        keys = whole_numbers(values, path)
        labels, notes = _names(source, keys_in([keys]))
        content, grid = from_keys(labels, path, volume=keys, notes=notes), box
    return replace(content, grid=grid, way=content.way + "without orientation" * bool(grid.guessed_from))


def _read_renumbered(source: Source) -> Parcellation:
    """The table's parcels out of a volume that numbers them otherwise, and may hold others."""
    assert source.table is not None and source.column is not None
    path, table = source.paths[0], read_table(source.table)
    values, grid = cropped(*read_volume(path))
    theirs = table.numbers(source.column).astype(int)
    ours = np.zeros(theirs.max() + 2, np.int16)
    ours[theirs] = table.numbers("index")
    keys = ours[np.minimum(whole_numbers(values, path), len(ours) - 1)]
    notes = ["Subcortical structures are from the subject's own segmentation."] if source.kind == "aseg" else []
    return from_keys(read_labels(source.table, []), path, None, *cropped(keys, grid), notes)


def _read_cifti(source: Source) -> Parcellation:
    path = source.paths[0]
    maps = read_cifti_maps(path)
    own = {key: Label(name) for key, name in maps.label_tables[0].items()}
    n_maps = len(maps.values)
    if not own and (content := _as_weights(source, n_maps, maps.values)):
        if source.table is None and all(maps.names):
            said = tuple(note for note in content.notes if "table of names" not in note)
            content = replace(content, labels=dict(enumerate(map(Label, maps.names), 1)), notes=said)
        weights = np.stack([checked_weights(values, content.volume_maps or source) for values in maps.values])
        return replace(content, volume_maps=None, dense_maps=(weights, maps.locations))
    keys = whole_numbers(maps.values[0], path)
    labels, notes = (own, []) if own and source.table is None else _names(source, keys_in([keys]))
    if source.column and source.table and own:
        named = {key: own.get(key, Label("")).name for key in keys_in([keys])}
        if len(set(named.values())) == len(named) and (
            indices := indices_by_name(source.table, labels, named.values())
        ):
            found, inverse = np.unique(keys, return_inverse=True)
            keys = np.array([key and indices[named[key]] for key in found.tolist()], np.int32)[inverse]
    if source.networks is not None and source.networks.is_file():
        table = read_labels(source.networks, [])
        labels = {key: replace(label, network=table.get(key, label).network) for key, label in labels.items()}
    elif source.networks is not None:
        notes.append(f"The parcels have no networks, as {source.networks.name} is missing. --fetch-atlases gets it.")
    if n_maps > 1:
        notes.append(f"{path.name} has {n_maps} maps; the first ({maps.names[0]}) is the atlas.")
    surfaces, volume = spread(keys, maps.locations)
    grid = maps.locations.grid
    if volume is not None and grid is not None:
        volume, grid = cropped(volume, grid)
    return from_keys(labels, path, surfaces, volume, grid, notes)


def spread(values: np.ndarray, locations: Locations) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """A value for each location as whole meshes and a whole volume, with 0 elsewhere."""
    surfaces, volume = {}, None
    for columns, part in locations:
        if isinstance(part, Vertices):
            surfaces[part.structure] = np.zeros(part.mesh_size, values.dtype)
            surfaces[part.structure][part.indices] = values[columns]
        elif isinstance(part, Voxels) and locations.grid is not None:
            volume = np.zeros(locations.grid.shape, values.dtype) if volume is None else volume
            volume[tuple(part.indices.T)] = values[columns]
    return surfaces, volume


def cropped(volume: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The smallest box that holds all that is not 0; one voxel if there is nothing."""
    filled = volume != 0
    spans = [np.flatnonzero(filled.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(span[0], span[-1] + 1) if len(span) else slice(0, 1) for span in spans)
    affine = grid.affine.astype(float)
    affine[:3, 3] = grid.to_world(np.array([side.start for side in box]))
    return volume[box], replace(grid, shape=volume[box].shape, affine=affine)

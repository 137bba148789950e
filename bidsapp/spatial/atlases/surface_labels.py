"""Cortical atlases that come as two hemispheres: FreeSurfer annotations, label GIFTI, and lists of vertex labels."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.files import check_file, damaged, open_image
from bidsapp.inputs.text.tables import read_numbers
from bidsapp.limits import check_limit
from bidsapp.spatial.atlases.label_tables import read_labels
from bidsapp.spatial.atlases.parcellation import (
    BACKGROUND,
    HEMISPHERES,
    Label,
    Parcellation,
    Source,
    from_keys,
    keys_in,
    listed,
    numbered,
    whole_numbers,
)

_MEDIAL_WALL = "medial_wall"


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """A key for each vertex (-1 for none), the names of the keys, and the side that the file states, if it does."""

    keys: np.ndarray
    names: Mapping[int, str]
    structure: str = ""


def read_hemispheres(source: Source) -> Parcellation:
    """Both files of a pair as one atlas. A parcel never spans the two."""
    sides = [(read_annot if source.kind == "annot" else read_label_gifti)(path) for path in source.paths]
    for path, side, other in zip(source.paths, sides, ("CortexRight", "CortexLeft"), strict=True):
        if side.structure == other:
            raise DataError(f"the file itself says that it is {other}", "Check which hemisphere is which.", path)
    notes: list[str] = []
    networks, way = {}, ""
    if source.table is not None:
        if start := _right_start(source.table, sides):
            keys = sides[1].keys
            sides[1], way = replace(sides[1], keys=np.where(keys > 0, keys + start, keys)), "table counts through"
        present = keys_in([np.maximum(side.keys, 0) for side in sides])
        table = read_labels(source.table, present, notes)
        networks = {label.name: label.network for label in table.values()}
        for n, start in enumerate((1000, 2000) if _counts_by_side(table, present) else (0, 0)):
            own = {key - start: label.name for key, label in table.items() if not start or 0 <= key - start < 1000}
            sides[n] = replace(sides[n], names=own)
    if source.medial_wall:
        left, right = map(_wall_first, sides)
    else:
        # FreeSurfer's own atlases list the corpus callosum, but do not count it among their parcels.
        left, right = (_without_wall(side, also=() if source.digest else ("corpuscallosum",)) for side in sides)

    on_right = set(keys_in([right.keys]))
    if (source.kind == "gifti" or source.table) and not on_right.intersection(keys_in([left.keys])):
        # The files already count through both hemispheres, as when a dlabel was split.
        offset, names = 0, {**right.names, **left.names, **{k: n for k, n in right.names.items() if k in on_right}}
    else:
        offset = max([*left.names, int(left.keys.max())])
        # A name that is on both sides needs its side; then every name gets one, so that they read alike.
        clash = bool(set(left.names.values()) & set(right.names.values()) - {_MEDIAL_WALL})
        names = {
            key + start: f"{prefix}{name}" if name and (clash or name == _MEDIAL_WALL) else name
            for side, start, prefix in ((left, 0, "L_"), (right, offset, "R_"))
            for key, name in side.names.items()
        }
    surfaces = dict(zip(HEMISPHERES, (left.keys, np.where(right.keys > 0, right.keys + offset, 0)), strict=True))
    labels = {key: Label(name, networks.get(name) or networks.get(name[2:], "")) for key, name in names.items()}
    return replace(from_keys(labels, source.paths[0], surfaces, notes=notes), way=way)


def _right_start(table: Path, sides: Sequence[Hemisphere]) -> int:
    """What to add to the right keys, where each file counts from 1 and the table counts through both. Else 0."""
    n_left, n_right = (max([*side.names, int(side.keys.max())]) for side in sides)
    if not set.intersection(*(set(keys_in([np.maximum(side.keys, 0)])) for side in sides)):
        return 0
    try:
        check_limit("parcels", n_left + n_right)
        return n_left * (max(read_labels(table, range(1, n_left + n_right + 1))) == n_left + n_right)
    except DataError:  # it is then read for one side, which says what is wrong with it
        return 0


def _counts_by_side(table: Mapping[int, Label], present: Sequence[int]) -> bool:
    """Whether a table counts from 1000 on the left and 2000 on the right, as micapipe's do, and the labels do not."""
    return {key // 1000 for key in table if key} == {1, 2} and min(present, default=0) < 1000


def _wall_first(side: Hemisphere) -> Hemisphere:
    """Every entry of one of micapipe's annotations; the first is the medial wall, whatever its name."""
    names = {key + 1: name for key, name in side.names.items()} | {1: _MEDIAL_WALL}
    return Hemisphere(np.maximum(side.keys, 0) + 1, names)


def _without_wall(side: Hemisphere, also: tuple[str, ...]) -> Hemisphere:
    """0 for the medial wall and unlabelled vertices, whichever key the file gave them."""
    keys, names = side.keys, dict(side.names)
    if not any(key > 0 for key in names):
        names = {key: label.name for key, label in numbered(keys_in([keys])).items()}
    if 0 in names and not BACKGROUND.fullmatch(names[0]):
        keys, names = keys + 1, {key + 1: name for key, name in names.items()}
    wall = [key for key, name in names.items() if key <= 0 or name in also or (name and BACKGROUND.fullmatch(name))]
    keys = np.where(np.isin(keys, wall) | (keys < 0), 0, keys)
    return Hemisphere(keys, {key: name for key, name in names.items() if key not in wall})


def read_annot(path: Path) -> Hemisphere:
    from nibabel.freesurfer import read_annot as read

    n_bytes, _ = check_file(path)
    try:
        # Vertices hold colours. nibabel's own look-up gives a colour that the table lacks a neighbour's label.
        if not 0 < int(np.fromfile(path, ">i4", 1)[0]) * 8 < n_bytes:
            raise ValueError("its count of vertices does not fit its size")
        colours, table, names = read(path, orig_ids=True)
    except Exception as error:  # nibabel raises plain Exception here
        raise damaged(path, f"it is not a whole FreeSurfer annotation ({error})") from None
    rows = np.flatnonzero(table.any(axis=1)) if len(table) > len(names) else np.arange(len(table))
    if len(rows) == len(names) - 1:  # a black first entry in a table with gaps
        rows = np.r_[0, rows]
    if len(rows) != len(names):
        raise damaged(path, "its colour table and its names differ in number")
    by_colour: dict[int, int] = {}
    for row in rows.tolist():
        colour = int(table[row, 4])
        if by_colour.setdefault(colour, row) != row and colour and (colours == colour).any():
            raise DataError(
                "two parcels have the same colour, which is all that tells them apart", "Recolour one.", path
            )
    found, inverse = np.unique(colours, return_inverse=True)
    if unknown := [colour for colour in found.tolist() if colour not in by_colour and colour not in (0, -1)]:
        raise DataError(f"{len(unknown)} labels are missing from its colour table", "Write it again with all.", path)
    keys = np.array([by_colour.get(colour, -1) for colour in found.tolist()], np.int32)[inverse]
    return Hemisphere(keys, {int(row): name.decode(errors="replace") for row, name in zip(rows, names, strict=True)})


def read_label_gifti(path: Path) -> Hemisphere:
    side = read_gifti_map(path)
    unlabelled = side.keys == -1
    return replace(side, keys=np.where(unlabelled, -1, whole_numbers(np.where(unlabelled, 0, side.keys), path)))


def read_gifti_map(path: Path) -> Hemisphere:
    """With the values as they are stored for keys."""
    from nibabel.gifti import GiftiImage

    try:
        with open_image(path) as file, warnings.catch_warnings(action="ignore"):
            image = GiftiImage.from_bytes(file.read())
        arrays = [np.squeeze(array.data) for array in image.darrays]
        names = {int(label.key): getattr(label, "label", None) or "" for label in image.labeltable.labels}
    except BoldwashError:
        raise
    except Exception as error:  # the parser lets errors of XML, zlib and NumPy through
        raise damaged(path, f"it is cut off or not valid GIFTI ({error})") from None
    if len(arrays) != 1 or arrays[0].ndim != 1:
        raise DataError("this GIFTI file is not one map of labels", "Give a .label.gii file with one map.", path)
    return Hemisphere(arrays[0], names, image.meta.get("AnatomicalStructurePrimary", ""))


def read_vertex_list(source: Source) -> Parcellation:
    """One label a line, left hemisphere then right, as micapipe and BrainSpace keep them."""
    path = source.paths[0]
    keys = whole_numbers(read_numbers(path).ravel(), path)
    if len(keys) % 2:
        raise DataError(f"{len(keys):,} labels cannot be two equal hemispheres", "Give one label a vertex.", path)
    present, halves = keys_in([keys]), np.split(keys, 2)
    surfaces = dict(zip(HEMISPHERES, halves, strict=True))
    if source.table is None:
        notes = [f"{path.name} has no table of names, so its parcels are named by index."]
        return from_keys(numbered(present), path, surfaces, notes=notes)
    notes, way = [], ""
    table = read_labels(source.table, present, notes if source.digest else None)
    if {key // 1000 for key in table if key} != {1, 2}:
        return from_keys(table, path, surfaces, notes=notes)
    rows = dict(zip(present, present, strict=True))
    if _counts_by_side(table, present):
        rows = _rows_in_order(table, halves, source.table)
        notes += [f"{source.table.name} numbers parcels otherwise than {path.name}; they are named in order."]
    elif source.digest:
        return from_keys(table, path, surfaces, notes=notes)
    labels = {key: table.get(row, Label("")) for key, row in rows.items()}
    names = [{table[row].name for row in rows.values() if row in table and row // 1000 == side} for side in (1, 2)]
    if any(not BACKGROUND.fullmatch(name) for name in names[0] & names[1]):
        labels = {key: replace(label, name=f"{'LR'[rows[key] >= 2000]}_{label.name}") for key, label in labels.items()}
        way = "names by side"
    elif len(rows) > len(present):
        way = "rows by number"
    return replace(from_keys(labels, path, surfaces, notes=notes if source.digest else ()), way=way)


def _rows_in_order(table: Mapping[int, Label], halves: Sequence[np.ndarray], path: Path) -> dict[int, int]:
    """The table's key for each label. The count of rows tells whether a label without vertices has one."""
    present = keys_in(halves)
    keys = sorted(key for key in table if key % 1000)
    named = [key for key in keys if not BACKGROUND.fullmatch(table[key].name)]
    if present and len(keys) == present[-1]:
        rows = dict(enumerate(keys, 1))
    elif len(named) == len(present):
        rows = dict(zip(present, named, strict=True))
    else:
        cause = f"the table has {len(named):,} names beside the medial wall for {len(present):,} labels"
        raise DataError(cause, "Give each label a row under the same index.", path)
    if wrong := [key for side in (1, 2) for key in keys_in([halves[side - 1]]) if rows[key] // 1000 != side]:
        cause = f"in this table's order, labels would get names of the other hemisphere: {listed(wrong)}"
        raise DataError(cause, "Give each label a row under the same index.", path)
    return rows


def with_medial_wall(parcellation: Parcellation, each_side: bool) -> Parcellation:
    """Make the unlabelled vertices the first parcel of all, or of each hemisphere."""
    left, right = (parcellation.surfaces[structure] for structure in HEMISPHERES)
    labels = list(parcellation.labels.values())
    if each_side:
        n_left = int(left.max())
        labels = [Label(f"L_{_MEDIAL_WALL}"), *labels[:n_left], Label(f"R_{_MEDIAL_WALL}"), *labels[n_left:]]
        right = np.maximum(right, n_left) + 1
    else:
        labels = [Label(_MEDIAL_WALL), *labels]
    surfaces = dict(zip(HEMISPHERES, (left + 1, right + 1), strict=True))
    return replace(parcellation, labels=dict(enumerate(labels, 1)), surfaces=surfaces)

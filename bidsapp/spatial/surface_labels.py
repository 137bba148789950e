"""Cortical atlases that come as two hemispheres: FreeSurfer annotations, label GIFTI, and lists of vertex labels."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.files import check_file, damaged, open_image
from bidsapp.inputs.tables import read_numbers
from bidsapp.spatial.label_tables import read_labels
from bidsapp.spatial.parcellation import (
    HEMISPHERES,
    Label,
    Parcellation,
    Source,
    from_keys,
    keys_in,
    numbered,
    whole_numbers,
)

_WALL = re.compile(r"([LR]H?[_.])?(unknown|\?*|none|background.*|.*medial.?wall)", re.IGNORECASE)
_MEDIAL_WALL = "medial_wall"


@dataclass(frozen=True, eq=False)
class Hemisphere:
    keys: np.ndarray
    names: Mapping[int, str]


def read_hemispheres(source: Source) -> Parcellation:
    """Both files of a pair as one atlas. A parcel never spans the two."""
    read = read_annot if source.kind == "annot" else read_label_gifti
    left, right = map(read, source.paths)
    if source.kind == "gifti":
        for path, structure in zip(source.paths, ("CortexRight", "CortexLeft"), strict=True):
            with open_image(path) as file:
                if re.search(
                    rf"AnatomicalStructurePrimary\W[^A-Z]*?(\S*\s*){{0,3}}?{structure}".encode(), file.read(4096)
                ):
                    raise DataError(f"the file says that it is {structure}", "Swap the two files' names.", path)
    if source.table is not None:
        table = read_labels(source.table, keys_in([left.keys, right.keys]))
        names = {key: label.name for key, label in table.items()}
        left, right = replace(left, names=names), replace(right, names=names)
    return join_hemispheres(left, right, source.paths[0], source.medial_wall, own_tables=source.kind == "annot")


def join_hemispheres(
    left: Hemisphere, right: Hemisphere, path: Path, medial_wall: bool = False, *, own_tables: bool = True
) -> Parcellation:
    """Number the right hemisphere on from the left, unless the files already count through both."""
    sides = [_without_wall(side, keep_empty=medial_wall) for side in (left, right)]
    used = [set(keys_in([side.keys])) for side in sides]
    if not own_tables and not used[0] & used[1]:
        names = {**sides[1].names, **sides[0].names}
        names |= {key: name for key, name in sides[1].names.items() if key in used[1]}
        offset, labels = 0, {key: Label(name) for key, name in names.items()}
    else:
        if medial_wall:
            sides = [Hemisphere(s.keys + 1, {1: _MEDIAL_WALL} | {k + 1: n for k, n in s.names.items()}) for s in sides]
        offset = max([*sides[0].names, int(sides[0].keys.max())])
        # One name on both sides needs its side; then every name gets one, so that they read alike.
        clash = len((set(sides[0].names.values()) & set(sides[1].names.values())) - {_MEDIAL_WALL}) > 0
        labels = {
            key + start: Label(f"{prefix}{name}" if clash or name == _MEDIAL_WALL else name)
            for side, start, prefix in zip(sides, (0, offset), ("L_", "R_"), strict=True)
            for key, name in side.names.items()
        }
    keys = [sides[0].keys, np.where(sides[1].keys > 0, sides[1].keys + offset, 0)]
    return from_keys(labels, path, dict(zip(HEMISPHERES, keys, strict=True)))


def _without_wall(side: Hemisphere, keep_empty: bool) -> Hemisphere:
    """0 for the medial wall and unlabelled vertices, whichever key the file gave them."""
    keys, names = side.keys, dict(side.names) or {k: v.name for k, v in numbered(keys_in([side.keys])).items()}
    if 0 in names and not _WALL.fullmatch(names[0]):
        keys, names = keys + 1, {key + 1: name for key, name in names.items()}
    wall = [key for key, name in names.items() if key <= 0 or (name and _WALL.fullmatch(name))]
    if keep_empty:
        wall = [key for key in wall if key <= 0]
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
    values = np.where(arrays[0] == -1, 0, arrays[0])
    keys = whole_numbers(values, path)
    return Hemisphere(np.where(arrays[0] == -1, -1, keys), names)


def read_vertex_list(source: Source) -> Parcellation:
    """One label a line, left hemisphere then right, as micapipe and BrainSpace keep them."""
    path = source.paths[0]
    keys = whole_numbers(read_numbers(path).ravel(), path)
    if len(keys) % 2:
        raise DataError(f"{len(keys):,} labels cannot be two equal hemispheres", "Give one label a vertex.", path)
    present = keys_in([keys])
    labels = numbered(present) if source.table is None else read_labels(source.table, present)
    surfaces = dict(zip(HEMISPHERES, np.split(keys, 2), strict=True))
    return from_keys(labels, path, surfaces)


def with_medial_wall(parcellation: Parcellation) -> Parcellation:
    """Make one first parcel of the unlabelled vertices of both hemispheres."""
    labels = {1: Label(_MEDIAL_WALL)} | {key + 1: label for key, label in parcellation.labels.items()}
    return Parcellation(labels, {structure: rows + 1 for structure, rows in parcellation.surfaces.items()})

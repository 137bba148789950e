"""An atlas in one space: the files it comes from, and what they hold once read."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.volumes import has_fractions
from bidsapp.limits import check_limit

HEMISPHERES = ("CORTEX_LEFT", "CORTEX_RIGHT")
#: ``structures`` are those that a CIFTI run itself lists. ``aseg`` and ``native`` are the subject's own FreeSurfer
#: volume and annotations. ``vertices`` is a text file with a label for each vertex.
Kind = Literal["bundle", "cifti", "nifti", "annot", "gifti", "vertices", "spheres", "structures", "aseg", "native"]
#: As in Schaefer's names, and in DCAN's for Gordon's parcels and Yeo's patches.
_NETWORK_IN_NAME = re.compile(r"\d+Networks_[LR]H_([A-Za-z]+)|\d+_[LR]_([A-Za-z]+)$|(network\d+)_label\d")
#: The names of what is no parcel.
BACKGROUND = re.compile(r"([LR]H?[_.])?(unknown|\?*|none|background|unlabell?ed|.*medial.?wall)", re.IGNORECASE)


@dataclass(frozen=True)
class Download:
    """A file that ``--fetch-atlases`` puts at ``path``. TemplateFlow publishes neither size nor hash."""

    url: str
    path: Path
    n_bytes: int | None = None
    sha256: str | None = None


@dataclass(frozen=True)
class Source:
    """Where an atlas is found for one space. ``space`` is None where the file does not say."""

    kind: Kind
    space: str | None = None
    paths: tuple[Path, ...] = ()
    table: Path | None = None
    #: The column of ``table`` that holds the image's labels, where those are not the atlas's indices.
    column: str | None = None
    #: Whether any parcel lies on a surface, and whether any lies in voxels.
    surface: bool = False
    volume: bool = False
    #: Keep the medial wall as a parcel, as micapipe does.
    medial_wall: bool = False
    #: The image is one region. Fractions in it are weights, and interpolation may have left an undershoot.
    is_mask: bool = False
    #: A table that gives the networks of parcels whose names are in the image.
    networks: Path | None = None
    #: What a user of this source should be told, such as that it is not the authors' own file.
    note: str = ""
    downloads: tuple[Download, ...] = ()
    #: Differs when a user's files do, so that nothing stale is taken from a cache.
    digest: str = ""

    @property
    def missing(self) -> list[Download]:
        return [download for download in self.downloads if not download.path.is_file()]


@dataclass(frozen=True)
class Label:
    name: str
    network: str = ""


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Parcels by ascending index. Label arrays hold a parcel's position plus 1, and 0 for none."""

    labels: Mapping[int, Label]
    #: A label for every vertex of each mesh, by structure.
    surfaces: Mapping[str, np.ndarray] = field(default_factory=dict)
    volume: np.ndarray | None = None
    grid: Grid | None = None
    #: A 4D NIfTI with a map of weights for each parcel. It is read map by map when needed.
    volume_maps: Source | None = None
    #: Parcels x locations of weights from a dscalar.
    dense_maps: tuple[np.ndarray, Locations] | None = None
    #: Parcels x 4: the centre and the radius, in mm.
    spheres_mm: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    #: Joins the fingerprint of a user's files that another file name, or release 0.1, would have read in another way.
    way: str = ""


def numbered(indices: Sequence[int]) -> dict[int, Label]:
    """Names for parcels that have none."""
    return {int(index): Label(f"parcel{index}") for index in indices}


def listed(names: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def whole_numbers(values: np.ndarray, path: Path) -> np.ndarray:
    """``values`` as labels. NaN is background, as SPM writes it."""
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
        if np.isinf(values).any() or has_fractions(values):
            raise DataError(
                "the atlas holds fractions, where labels are whole numbers",
                "Resample labels by nearest neighbour only, and make a thresholded map binary. "
                "Probability maps need a name that ends in _probseg.",
                path,
            )
        values = np.rint(values)
    if values.min(initial=0) < 0 or values.max(initial=0) >= 2**31:
        raise DataError(
            f"the atlas holds labels from {values.min():g} to {values.max():g}",
            "Use 0 for the background and positive numbers under 2^31 for parcels.",
            path,
        )
    return values.astype(np.int32)


def keys_in(arrays: Sequence[np.ndarray]) -> list[int]:
    """The labels other than 0 that occur, ascending."""
    return sorted({key for array in arrays for key in np.unique(array[array != 0]).tolist()})


def from_keys(
    labels: Mapping[int, Label],
    path: Path,
    surfaces: Mapping[str, np.ndarray] | None = None,
    volume: np.ndarray | None = None,
    grid: Grid | None = None,
    notes: Sequence[str] = (),
) -> Parcellation:
    """Join arrays of label indices to their table, on the index. 0 is background."""
    surfaces = {structure: keys for structure, keys in (surfaces or {}).items() if keys.any()}
    volume = volume if volume is not None and volume.any() else None
    present = keys_in([*surfaces.values(), *([] if volume is None else [volume])])
    if not present:
        raise DataError("the atlas has no parcel: every label is 0", "Check that it is the file you meant.", path)
    if unnamed := [key for key in present if key not in labels]:
        raise DataError(
            f"the atlas image has labels that its table of names lacks: {listed(unnamed)}",
            "Give each label a row under the same index, counting from 1 as the image does.",
            path,
        )
    ordered = {key: labels[key] for key in sorted(labels) if key > 0}
    check_limit("parcels", len(ordered), path)
    indices = np.array([0, *ordered])
    if 0 in labels and not BACKGROUND.fullmatch(labels[0].name):
        notes = [*notes, f"Label 0 of {path.name} is background, so '{labels[0].name}' is no parcel."]

    def positions(keys: np.ndarray) -> np.ndarray:
        result, labelled = np.zeros(keys.shape, np.int16), keys != 0
        result[labelled] = np.searchsorted(indices, keys[labelled])
        return result

    on_surfaces = {structure: positions(keys) for structure, keys in surfaces.items()}
    return Parcellation(ordered, on_surfaces, None if volume is None else positions(volume), grid, notes=tuple(notes))


def network_of(label: Label) -> str:
    """The table's network, or the one that the name spells out."""
    found = _NETWORK_IN_NAME.match(label.name)
    return label.network or ("".join(found.groups("")) if found else "")


def unique_names(names: Sequence[str], indices: Sequence[int]) -> list[str]:
    """Names that can head the columns of a table: an empty one is made up, and repeated ones get their index."""
    plain = [re.sub(r"[\x00-\x1f\x7f\x85\xa0\u2028\u2029]+", " ", name).strip() for name in names]
    plain = [name if name not in ("", "n/a") else f"parcel{index}" for name, index in zip(plain, indices, strict=True)]
    counts = Counter([*plain, "Node"])  # connectomes have a first column of that name
    taken, result = set(counts), []
    for name, index in zip(plain, indices, strict=True):
        if counts[name] > 1:
            while name in taken:
                name = f"{name}_{index}"
            taken.add(name)
        result.append(name)
    return result

"""An atlas on the locations of a run: the sparse weights that make parcel means."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations
from bidsapp.inputs.run import Anatomy
from bidsapp.inputs.transform_graph import Chain, chain_files
from bidsapp.limits import check_limit
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.carried import carried_on
from bidsapp.spatial.atlases.catalogue import Part
from bidsapp.spatial.atlases.label_tables import read_labels
from bidsapp.spatial.atlases.parcellation import Parcellation, listed, network_of, unique_names
from bidsapp.spatial.atlases.readers import read_source
from bidsapp.spatial.atlases.spaces import Choice, Space, choose, space_name
from bidsapp.spatial.atlases.weights import Placed, on_structures, on_vertices, on_voxels
from bidsapp.spatial.transforms.kept import stamp

_CACHE_SIZE = 8
_SIDES = [re.compile(rf"(?<![a-z0-9])({side})(?![a-z0-9])", re.IGNORECASE) for side in ("l|lh|left", "r|rh|right")]
SUBJECT_SPACES = ("fsnative", "T1w", "T2w", "anat", "individual", "scanner", "func", "boldref")


@dataclass(frozen=True, eq=False)
class Target:
    """An image of a run: its space entities and its locations."""

    space: Mapping[str, str]
    locations: Locations


@dataclass(frozen=True, eq=False)
class Parcels:
    """The parcels of an atlas, in the order of the columns of every output. Runs share it: do not write to it."""

    label: str
    indices: np.ndarray
    names: list[str]
    #: Empty where the atlas has no networks.
    networks: list[str]
    #: Parcels x 3; NaN for an empty parcel, or on a mesh that has no bundled template.
    centres_mm: np.ndarray
    #: For each target, parcels x locations, not normalised. None for a second target that no parcel lies in.
    weights: tuple[csr_array | None, ...]
    #: Each parcel's weight, counting what the image lacks; 1 for an empty parcel, whose coverage is then 0.
    full_weight: np.ndarray
    notes: tuple[str, ...] = ()
    #: Whether the parcels are one subject's, and so no part of a template.
    individual: bool = False
    #: For each part that was carried from another space: the chain to that space, in which its centres are.
    carried: tuple[Chain, ...] = ()


_cache: dict[object, Parcels] = {}


def check_atlas(atlas: Atlas, spaces: Sequence[Space], anatomy: Anatomy | None = None) -> bool:
    """Refuse an atlas that does not exist in these (format, space) pairs, or is not downloaded. No image is read.

    True if some of its parcels lie in the second image.
    """
    choices = [choose(part, spaces, anatomy) for part in atlas.parts]
    return any(choice.source.volume and choice.voxel_target for choice in choices)


def parcels_on(atlas: Atlas, targets: Sequence[Target], anatomy: Anatomy | None = None) -> Parcels:
    """``targets`` are the image being cleaned and, beside a GIFTI, the same run's volume."""
    spaces = [(target.locations.format, target.space) for target in targets]
    choices = tuple(choose(part, spaces, anatomy or Anatomy()) for part in atlas.parts)
    stamps = stamp(*(path for choice in choices for path in chain_files(choice.chain)))
    key = (atlas.label, choices, stamps, *((space_name(target.space), target.locations.key) for target in targets))
    if key not in _cache:
        if len(_cache) >= _CACHE_SIZE:
            del _cache[next(iter(_cache))]
        placed = [_place(part, choice, targets) for part, choice in zip(atlas.parts, choices, strict=True)]
        parcels = _join(atlas.label, placed, targets)
        if parcels.carried and not any(each is not None and each.nnz for each in parcels.weights):
            raise _misses_brain(parcels)
        _cache[key] = parcels
    return _cache[key]


def _misses_brain(parcels: Parcels) -> DataError:
    first, *others = dict.fromkeys(step.link.path for chain in parcels.carried for step in chain)
    by = "".join(f" and {path.name}" for path in others)
    remedy = "Check that the transforms are this run's, and go the way that their names say, and the atlas's space."
    return DataError(
        f"carried by this transform{by}, no parcel of {parcels.label} lies in the brain mask", remedy, first
    )


def _place(part: Part, choice: Choice, targets: Sequence[Target]) -> Parcels:
    source, first = choice.source, targets[0]
    found: list[tuple[int, Placed]] = []
    notes = list(choice.notes)
    if source.kind == "structures" and source.table is not None:
        content = Parcellation(read_labels(source.table, []))
        found.append((0, on_structures([label.name for label in content.labels.values()], first.locations, part.label)))
    else:
        # Without the two flags this is the very source that find_atlas has read.
        content = read_source(replace(source, surface=False, volume=False))
        if source.surface:
            found.append((0, on_vertices(content, first.locations, space_name(first.space), part.label)))
        if source.volume:
            locations = targets[choice.voxel_target].locations
            if choice.chain and locations.grid is not None:
                placed, said = carried_on(content, choice.chain, locations, source.paths[0])
                notes += said
            else:
                placed = on_voxels(content, locations, part.label, source.paths[0])
            if first.locations.format == "cifti" and source.kind != "cifti":
                _check_within_cifti(placed, part.label)
            found.append((choice.voxel_target, placed))

    weights: list[csr_array | None] = [None] * len(targets)
    for target, placed in found:
        so_far = weights[target]
        weights[target] = placed.weights if so_far is None else so_far + placed.weights
    if not any(placed.weights.nnz for _, placed in found):
        cause = f"no parcel of {part.label} overlaps the image"
        if source.digest and not choice.chain:
            raise DataError(cause, "Check that the atlas is in the run's space.", source.paths[0])
        notes.append(f"N{cause[1:]}.")
    full = np.sum([placed.full_weight for _, placed in found], axis=0)
    notes += content.notes
    names = [label.name for label in content.labels.values()]
    if lost := [name or f"parcel{key}" for key, name, n in zip(content.labels, names, full, strict=True) if not n]:
        notes.append(f"These parcels of {part.label} vanish on the run's mesh or grid, and are n/a: {listed(lost)}.")
    moments = np.sum([placed.moments for _, placed in found], axis=0)
    with np.errstate(invalid="ignore"):
        centres_mm = moments[:, :3] / moments[:, 3:]
    if _is_mirrored(names, centres_mm[:, 0]):
        notes.append(f"The parcels that {part.label} names left lie right of those that it names right. Check it.")
    in_own_space = any(space_name(targets[target].space) in SUBJECT_SPACES for target, _ in found)
    if choice.chain and choice.chain[-1].end in SUBJECT_SPACES:
        centres_mm[:] = np.nan
    return Parcels(
        part.label,
        np.array(list(content.labels)),
        names,
        [network_of(label) for label in content.labels.values()],
        centres_mm,
        tuple(weights),
        np.where(full > 0, full, 1.0),
        tuple(notes),
        source.kind == "aseg" or bool(choice.chain) or in_own_space,
        (choice.chain,) if choice.chain else (),
    )


def _is_mirrored(names: Sequence[str], x_mm: np.ndarray) -> bool:
    """Several atlases are passed round with a header that flips them."""
    placed = [(name, x) for name, x in zip(names, x_mm.tolist(), strict=True) if not math.isnan(x)]
    left, right = ([x for name, x in placed if side.search(name)] for side in _SIDES)
    return bool(left and right) and sum(left) / len(left) > sum(right) / len(right)


def _check_within_cifti(placed: Placed, label: str) -> None:
    """CIFTI has voxels for the subcortex alone. Of a cortical volume they would give the fringe, as if it were all."""
    share = placed.weights.sum() / max(placed.full_weight.sum(), 1e-30)
    if share < 0.5:
        raise DataError(
            f"{label} is a volume, and only {share:.0%} of it lies in the subcortical voxels of this CIFTI run",
            "Use --file-format nifti, or the atlas's dlabel file.",
        )


def _join(label: str, parts: list[Parcels], targets: Sequence[Target]) -> Parcels:
    """One part after another. Each part's indices count on from the highest before it."""
    starts = np.cumsum([0, *(part.indices.max() for part in parts[:-1])])
    indices = np.concatenate([part.indices + start for part, start in zip(parts, starts, strict=True)])
    check_limit("parcels", len(indices))
    carried = tuple(dict.fromkeys(chain for part in parts for chain in part.carried))
    # Beside centres in a template, those in the subject's own space would give distances that mean nothing.
    unlike = [bool(carried) and part.individual and not part.carried for part in parts]
    weights: list[csr_array | None] = []
    for number, target in enumerate(targets):
        blocks = [part.weights[number] for part in parts]
        if number and all(block is None for block in blocks):
            weights.append(None)
            continue
        empty = [csr_array((len(part.indices), len(target.locations))) for part in parts]
        filled = [blank if block is None else block for block, blank in zip(blocks, empty, strict=True)]
        weights.append(csr_array(vstack(filled, format="csr")))
    return Parcels(
        label,
        indices,
        unique_names([name for part in parts for name in part.names], indices.tolist()),
        [network for part in parts for network in part.networks],
        np.concatenate([part.centres_mm * (np.nan if drop else 1) for part, drop in zip(parts, unlike, strict=True)]),
        tuple(weights),
        np.concatenate([part.full_weight for part in parts]),
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        any(part.individual for part in parts),
        carried,
    )

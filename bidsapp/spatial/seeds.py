"""Seeds: from what follows ``--seed-map`` to a region on the locations of a run."""

import hashlib
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bidsapp.errors import BoldwashError, DataError, UsageError
from bidsapp.images.files import check_file, open_image
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.inputs.run import Anatomy, Run
from bidsapp.inputs.transform_graph import Chain
from bidsapp.spatial.atlases.atlas import Atlas, mask_as_atlas
from bidsapp.spatial.atlases.carried import carried_on
from bidsapp.spatial.atlases.file_names import file_kind, file_label
from bidsapp.spatial.atlases.parcellation import Label, Parcellation, Source
from bidsapp.spatial.atlases.parcels import SUBJECT_SPACES, Parcels, Target, parcels_on
from bidsapp.spatial.atlases.readers import checked_weights, is_soft, soft_note
from bidsapp.spatial.atlases.spaces import choices_for, space_name
from bidsapp.spatial.atlases.surface_labels import read_gifti_map, read_label_gifti
from bidsapp.spatial.atlases.weights import on_vertices, on_voxels
from bidsapp.spatial.mesh_files import find_mesh
from bidsapp.spatial.named_spaces import chain_to, of_volume
from bidsapp.spatial.templates import template_vertices

DEFAULT_RADIUS_MM = 6.0
_LARGEST_RADIUS_MM = 100
_SIDES = {"CORTEX_LEFT": ("CortexLeft", "l|lh|left"), "CORTEX_RIGHT": ("CortexRight", "r|rh|right")}


@dataclass(frozen=True)
class Seed:
    """A parcel's name, a sphere (x, y, z and radius) or a mask. ``digest`` changes with the mask's contents."""

    label: str
    description: str
    parcel: str = ""
    sphere_mm: tuple[float, ...] = ()
    digest: str = ""
    #: The space of a sphere's coordinates, where the user gave it.
    space: str = ""
    #: A mask is read as an atlas, unless it is a GIFTI file: that covers one hemisphere, and an atlas covers both.
    atlas: Atlas | None = field(default=None, repr=False)
    hemisphere: tuple[str, Path] | None = field(default=None, repr=False)


def parse_seeds(specs: Sequence[str]) -> tuple[Seed, ...]:
    """Mask files are read now, so that a fault shows before any run starts."""
    seeds = tuple(dict.fromkeys(map(_parse, specs)))
    labels = [seed.label.lower() for seed in seeds]
    for seed in seeds:
        if labels.count(seed.label.lower()) > 1:
            raise UsageError(f"two seeds have the label '{seed.label}'", "Give each its own, as LABEL=SEED.")
    return seeds


def _parse(spec: str) -> Seed:
    label, text = "", spec.strip()
    if "=" in text and not os.path.lexists(text):
        label, _, text = (piece.strip() for piece in text.partition("="))
        if not re.fullmatch(r"[A-Za-z0-9]{1,60}", label):
            raise UsageError(f"'{label}' cannot label a seed", "Use up to 60 letters and digits before the =.")
    if not text:
        raise UsageError(f"the seed '{spec}' is empty", "Give a mask file, a parcel's name or X,Y,Z.")
    # Coordinates are often pasted from a paper, with brackets and a typographic minus.
    place, _, space = text.partition("@")
    numbers = place.strip("()[] ").replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if re.fullmatch(r"[-+.\d]+([,;\s]+[-+.\d]*)+", numbers) and re.fullmatch(r"[\w+ ]*", space):
        seed = _sphere(label, numbers)
        return (
            replace(seed, space=space.strip(), description=f"{seed.description} in {space.strip()}") if space else seed
        )
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - Path raises for an unknown user
    if file_kind(path) or os.path.isfile(path):  # noqa: PTH113 - Path raises for a long name
        return _mask(label, path)
    label = label or re.sub(r"[^A-Za-z0-9]", "", text)
    if not 0 < len(label) <= 60:
        raise UsageError(f"the seed '{text}' gives no label for outputs", "Write it as LABEL=SEED.")
    return Seed(label, f"the parcel {text}", parcel=text)


def _sphere(label: str, text: str) -> Seed:
    try:
        x, y, z, *further = map(float, re.split(r"\s*[,;]\s*|\s+", text))
        (radius_mm,) = further or [DEFAULT_RADIUS_MM]
    except ValueError:
        x = y = z = radius_mm = math.nan
    if not (max(map(abs, (x, y, z))) < 1000 and 0 < radius_mm <= _LARGEST_RADIUS_MM):
        remedy = f"Write X,Y,Z or X,Y,Z,RADIUS in mm, with a radius over 0 and up to {_LARGEST_RADIUS_MM}."
        raise UsageError(f"the seed '{text}' is not a sphere", remedy)
    label = label or f"x{x:g}y{y:g}z{z:g}r{radius_mm:g}".translate(str.maketrans("-.", "mp"))
    return Seed(label, f"a sphere of radius {radius_mm:g} mm at {x:g}, {y:g}, {z:g}", sphere_mm=(x, y, z, radius_mm))


def _mask(label: str, path: Path) -> Seed:
    check_file(path)
    kind, description = file_kind(path), f"the mask {path.name}"
    if kind not in ("nifti", "cifti", "gifti"):
        raise DataError("this is not a mask image", "Give a .nii[.gz], .dscalar.nii, .dlabel.nii or .gii file.", path)
    try:
        if kind != "gifti":
            atlas = mask_as_atlas(path)
            return Seed(label or atlas.label, description, digest=atlas.fingerprint, atlas=atlas)
        inside, _ = _gifti_weights(path)
    except BoldwashError as error:
        raise _of_seed(error, description) from None
    if not inside.any():
        raise DataError("this seed mask is empty", "Check that it is the file you meant.", path)
    structure = _hemisphere(path)
    digest = hashlib.sha256(structure.encode() + inside.tobytes()).hexdigest()[:16]
    return Seed(label or file_label(path), description, digest=digest, hemisphere=(structure, path))


def _gifti_weights(path: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    """Of each vertex, and a note if they are not just in or out."""
    values, source = read_gifti_map(path).keys, Source("gifti", paths=(path,), is_mask=True, digest="seed")
    if is_soft(values):
        return checked_weights(values, source), (soft_note(source),)
    return read_label_gifti(path).keys > 0, ()


def _hemisphere(path: Path) -> str:
    """By the file's metadata and its name, which must not disagree."""
    with open_image(path) as file:
        head = file.read(2**16)
    found = [
        structure
        for structure, (metadata, words) in _SIDES.items()
        if re.search(rf"[>\[]\s*{metadata}\s*[<\]]".encode(), head)
        or re.search(rf"(?<![a-z0-9])({words})(?![a-z0-9])", path.name.lower())
    ]
    if len(found) != 1:
        cause = "the name and metadata of this seed mask give no hemisphere, or both"
        raise DataError(cause, "Put hemi-L or hemi-R in its name.", path)
    return found[0]


def _of_seed(error: BoldwashError, description: str) -> BoldwashError:
    return type(error)(f"{description} cannot serve as a seed: {error.cause}", error.remedy, error.path)


def seed_chain(seed: Seed, run: Run, atlases: Sequence[Atlas]) -> Chain:
    """The way to a mask or sphere. Outside the MNI152 templates, bare coordinates are those of a carried atlas."""
    if seed.atlas:
        return next((choice.chain for choice in choices_for(seed.atlas, run)), ())
    if not seed.sphere_mm:
        return ()
    if run.bold.format != "nifti":
        if seed.space and not seed.space.startswith("MNI"):
            raise DataError(f"a sphere in {seed.space} needs a volume", "Use --file-format nifti.")
        return ()
    if seed.space:
        return chain_to(seed.space, of_volume(run), "it")
    if space_name(run.bold.space).startswith("MNI152"):
        return ()
    chains = (choice.chain for atlas in atlases for choice in choices_for(atlas, run))
    return next((chain for chain in chains if chain and chain[-1].end not in SUBJECT_SPACES), ())


def place_seed(seed: Seed, targets: Sequence[Target], run: Run, atlases: Sequence[Atlas]) -> Parcels:
    """A mask or sphere as an atlas of one parcel."""
    first, anatomy = targets[0], run.anatomy
    weights: tuple[csr_array | None, ...]
    notes: tuple[str, ...] = ()
    try:
        chain = seed_chain(seed, run, atlases)
        if seed.atlas is not None:
            parcels = parcels_on(seed.atlas, targets, anatomy)
            weights = tuple(None if part is None else csr_array(part.sum(axis=0)[None]) for part in parcels.weights)
            present = sum(part.sum(axis=1) for part in parcels.weights if part is not None) > 0
            full_weight = parcels.full_weight[present].sum(keepdims=True)
            notes = tuple(note for note in parcels.notes if not re.search("table of names|are n/a", note))
        elif seed.hemisphere is not None or first.locations.format == "nifti":
            labels = {1: Label(seed.label)}
            if seed.hemisphere is None:
                sphere = Parcellation(labels, spheres_mm=np.array([seed.sphere_mm]))
                if chain:
                    placed, said = carried_on(sphere, chain, first.locations)
                else:
                    placed, said = on_voxels(sphere, first.locations, seed.label), []
                notes = (*said, *_guessed_space(seed, chain[-1].end if chain else space_name(first.space), first))
            else:
                structure, path = seed.hemisphere
                values, notes = _gifti_weights(path)
                side = Locations("gifti", (Vertices(structure, len(values), np.arange(len(values))),))
                mask = Parcellation(labels, dense_maps=(values[None].astype(float), side))
                placed = on_vertices(mask, first.locations, space_name(first.space), seed.label)
            weights, full_weight = (placed.weights,), placed.full_weight
        else:
            inside, notes = _grayordinates_within(seed.sphere_mm, first, anatomy)
            weights, full_weight = (csr_array(inside[None].astype(float)),), inside.sum(keepdims=True)
    except DataError as error:
        raise _of_seed(error, seed.description) from None
    if not any(part is not None and part.nnz for part in weights):
        space = chain[-1].end if chain else space_name(first.space)
        raise DataError(
            f"the seed {seed.label}, {seed.description}, holds no location of this {first.locations.format} image",
            f"Check that it lies in the brain in {space} space, or make it larger.",
        )
    # The hyphen keeps this label from any atlas's, as sums over the image are remembered by it.
    label, nowhere = f"seed-{seed.label}", np.full((1, 3), np.nan)
    return Parcels(label, np.array([1]), [seed.label], [""], nowhere, weights, full_weight, notes)


def _guessed_space(seed: Seed, space: str, target: Target) -> list[str]:
    is_clear = seed.space or space_name(target.space).startswith("MNI152")
    note = f"The coordinates of seed {seed.label} are taken to be in {space} space. Write X,Y,Z@SPACE to say which."
    return [] if is_clear else [note]


def _grayordinates_within(
    sphere_mm: Sequence[float], target: Target, anatomy: Anatomy
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Template surfaces come first, as a subject's may lie in the scanner's coordinates and not the template's."""
    coordinates, notes = [], set()
    for part in target.locations.parts:
        if isinstance(part, Vertices):
            xyz = template_vertices(space_name(target.space), part.structure, part.mesh_size)
            which = "the template's midthickness"
            if xyz is None or len(xyz) < part.mesh_size:
                mesh, which = find_mesh(part, anatomy.midthickness, "a sphere", "give the seed as a mask or a parcel")
                xyz = mesh.coordinates
            coordinates.append(xyz[part.indices])
            notes.add(f"The seed's sphere is in the coordinates of {which}.")
        elif target.locations.grid is not None:
            coordinates.append(target.locations.grid.to_world(part.indices))
    distances_mm = np.linalg.norm(np.concatenate(coordinates) - sphere_mm[:3], axis=1)
    return distances_mm <= sphere_mm[3] + 1e-6, tuple(sorted(notes))

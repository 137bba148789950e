"""Which source of an atlas serves a run: one in the run's space, else a volume that a transform leads to."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError
from bidsapp.inputs.run import Anatomy, Run
from bidsapp.inputs.transform_graph import Chain, Transforms, chain_files
from bidsapp.spatial.atlases.atlas import Atlas, not_fetched
from bidsapp.spatial.atlases.catalogue import Part
from bidsapp.spatial.atlases.parcellation import Source
from bidsapp.spatial.transforms.templateflow import MNI6, MNI2009, no_chain

#: The space of the voxels in an fsLR CIFTI file.
CIFTI_VOXELS = MNI6
_FSAVERAGE = {"10k": "fsaverage5", "41k": "fsaverage6"}
#: An image's format and its space entities.
Space = tuple[str, Mapping[str, str]]


@dataclass(frozen=True)
class Choice:
    """A source, and which of a run's images its voxels are looked for in. Its vertices lie in the first."""

    source: Source
    voxel_target: int = 0
    notes: tuple[str, ...] = ()
    #: Where the source lies in another space than the run: the way there.
    chain: Chain = ()


def space_name(space: Mapping[str, str]) -> str:
    name = "+".join(space[key] for key in ("space", "cohort") if key in space) or "scanner"
    return _FSAVERAGE.get(space.get("den", ""), name) if name == "fsaverage" else name


def choose(part: Part, spaces: Sequence[Space], anatomy: Anatomy | None) -> Choice:
    """The source for a run's images. With ``anatomy`` None, the subject's own files are taken to exist."""
    if part.fault:
        raise part.fault
    image_format, space = spaces[0]
    on_surface = image_format != "nifti" and any(source.surface for source in part.sources)
    target = int(image_format == "gifti")
    beside = spaces[target] if target < len(spaces) else None
    fitting = [each for each in part.sources if each.surface == on_surface]
    fitting = [each for each in fitting if not each.surface or _fits_mesh(each, space_name(space))]
    for source in fitting:
        if source.volume and (beside is None or not _fits_voxels(source, *beside)):
            continue
        if source.kind in ("aseg", "native") and anatomy is not None:
            own = _subjects_own(source, anatomy)
            if own is None:
                continue
            source = own
        return _chosen(part, Choice(source, target), beside)
    refusal = _refusal(part, spaces, on_surface)
    if beside is None or anatomy is None:
        raise refusal
    transforms = _starting_at(_voxel_space(*beside), beside[0], anatomy.transforms)
    elsewhere = list(_elsewhere(fitting, beside[0], anatomy))
    ways = [Choice(each, target, (), chain) for each, name in elsewhere if (chain := transforms.reach(name))]
    if not ways:
        raise no_chain(transforms, [name for _, name in elsewhere], refusal)
    return _chosen(part, min(ways, key=lambda way: (bool(way.source.missing), transforms.cost(way.chain))), beside)


def _chosen(part: Part, choice: Choice, beside: Space | None) -> Choice:
    """With its notes."""
    source = choice.source
    if source.missing:
        raise not_fetched(part, source)
    notes = [source.note] if source.note else []
    if source.volume and beside is not None:
        if source.kind in ("nifti", "spheres") and source.space in (None, "MNI", "MNI152") and source.digest:
            taken = choice.chain[-1].end if choice.chain else _voxel_space(*beside)
            notes.append(f"The name of {source.paths[0].name} gives no exact space; it is taken to be in {taken}.")
        if choice.voxel_target:
            notes.append(f"The voxels of {part.label} are from the run's {space_name(beside[1])} volume.")
    return replace(choice, notes=tuple(notes))


def _starting_at(space: str, image_format: str, transforms: Transforms) -> Transforms:
    """A run's transforms start at its volume, which need not lie where the voxels of its CIFTI file do."""
    return transforms if transforms.start and image_format != "cifti" else replace(transforms, start=space)


def meant_by(space: str) -> list[str]:
    """The spaces that a name may stand for."""
    return {"MNI": [MNI2009, MNI6], "MNI152": [MNI2009, MNI6], "anat": ["T1w", "T2w"]}.get(space, [space])


def _elsewhere(sources: Sequence[Source], image_format: str, anatomy: Anatomy) -> Iterator[tuple[Source, str]]:
    """The sources whose voxels could be carried to an image of this format, each with its space."""
    for source in sources:
        if source.kind == "aseg":
            if image_format == "nifti" and anatomy.space and (paths := _asegs(anatomy)):
                yield replace(source, paths=paths), anatomy.space
        elif source.kind == "cifti" and source.volume and source.space in (None, "fsLR"):
            yield source, CIFTI_VOXELS
        elif source.volume and source.space and (source.kind != "spheres" or image_format == "nifti"):
            yield from ((source, name) for name in meant_by(source.space) if not name.startswith("fs"))


def _voxel_space(image_format: str, space: Mapping[str, str]) -> str:
    return CIFTI_VOXELS if image_format == "cifti" and space_name(space) == "fsLR" else space_name(space)


def _fits_mesh(source: Source, name: str) -> bool:
    """By name alone; the number of vertices is compared later. fsLR and fsaverage both have a 164k mesh."""
    declared = source.space
    if declared is None:
        return not (source.kind == "annot" and name == "fsLR") and not (source.kind == "cifti" and name == "fsaverage")
    return declared == name or (
        bool(source.digest) and declared.startswith("fsaverage") and name.startswith("fsaverage")
    )


def _fits_voxels(source: Source, image_format: str, space: Mapping[str, str]) -> bool:
    name = _voxel_space(image_format, space)
    if source.kind == "structures":
        return image_format == "cifti"
    if source.kind == "aseg":
        return image_format == "nifti"
    if source.kind == "spheres" and image_format != "nifti":
        return False
    if source.kind == "cifti":
        return image_format == "cifti" or name == (CIFTI_VOXELS if source.space in (None, "fsLR") else source.space)
    if source.kind == "bundle" and source.space == "fsLR":
        return image_format == "cifti" and name == CIFTI_VOXELS
    if source.space in ("MNI", "MNI152"):
        return name.startswith("MNI152")
    return source.space is None or source.space.lower() == name.lower()


def own_files(atlas: Atlas, anatomy: Anatomy) -> list[Path]:
    """The subject's own files that placing the atlas on a run can read. They need not exist."""
    paths = (path for part in atlas.parts for source in part.sources for path in _own_paths(source, anatomy))
    return list(dict.fromkeys(paths))


def choices_for(atlas: Atlas, run: Run) -> list[Choice]:
    """Of the parts that can be placed. What keeps another from it is raised when the run is opened."""
    spaces, choices = [(bold.format, bold.space) for bold in (run.bold, run.volume) if bold], []
    for part in atlas.parts:
        with contextlib.suppress(BoldwashError):
            choices.append(choose(part, spaces, run.anatomy))
    return choices


def placing_files(atlas: Atlas, run: Run) -> list[Path]:
    """What the fingerprint does not stand for: downloads that have no published hash, and the run's transforms."""
    paths: list[Path] = []
    for choice in choices_for(atlas, run):
        paths += [download.path for download in choice.source.downloads if not download.sha256]
        paths += choice.source.paths if choice.source.kind == "aseg" else ()
        paths += chain_files(choice.chain)
    return paths


def _asegs(anatomy: Anatomy) -> tuple[Path, ...]:
    return tuple(anatomy.segmentations[key] for key in ("aseg", "aparc+aseg") if key in anatomy.segmentations)[:1]


def _own_paths(source: Source, anatomy: Anatomy) -> tuple[Path, ...]:
    if source.kind == "aseg" and not anatomy.space:
        return _asegs(anatomy)
    if source.kind == "native" and anatomy.freesurfer is not None:
        return tuple(anatomy.freesurfer / "label" / f"{side}.{source.paths[0]}.annot" for side in ("lh", "rh"))
    return ()


def _subjects_own(source: Source, anatomy: Anatomy) -> Source | None:
    paths = _own_paths(source, anatomy)
    if not paths:
        return None
    if source.kind == "aseg":
        return replace(source, paths=paths)
    for path in paths:
        if not path.exists():
            remedy = "Make it with FreeSurfer's mri_surf2surf --sval-annot, or choose a template's --space."
            raise MissingInputError("the subject has no such annotation", remedy, path)
    return replace(source, kind="annot", paths=paths)


def _refusal(part: Part, spaces: Sequence[Space], on_surface: bool) -> DataError:
    image_format, space = spaces[0]
    first = part.sources[0]
    path = first.paths[0] if first.digest else None
    kinds = {source.kind for source in part.sources}
    run = f"{space_name(space)} ({image_format})"
    if on_surface and "native" in kinds and space_name(space) == "fsnative":
        return DataError(
            f"{part.label} on a native surface needs the subject's FreeSurfer folder, which was not found",
            "Keep it under sourcedata/freesurfer in the input, or choose a template's --space.",
        )
    if image_format == "nifti" and all(source.surface for source in part.sources):
        cause = f"{part.label} lies on the cortical surface, and this run is a volume"
        return DataError(cause, "Use --file-format cifti or gifti, or an atlas of volumes.", path)
    if image_format == "cifti" and kinds == {"spheres"}:
        return DataError(f"{part.label} is made of spheres, which need a volume", "Use --file-format nifti.", path)
    if image_format == "gifti" and (first.volume if first.digest else not on_surface):
        if len(spaces) < 2:
            cause = f"{part.label} has parcels in voxels, and this GIFTI run has no volume beside it"
            return DataError(cause, "Use an atlas of the cortex alone, or another --file-format.", path)
        run += f" with a volume in {space_name(spaces[1][1])}"
    elif image_format == "cifti" and not on_surface and space_name(space) == "fsLR":
        run += f" with voxels in {CIFTI_VOXELS}"
    default = {"cifti": "fsLR", "annot": "fsaverage", "structures": "fsLR", "aseg": "the space of a subject's aseg"}
    known = dict.fromkeys(source.space or default.get(source.kind, "another space") for source in part.sources)
    return DataError(
        f"the atlas {part.label} exists in {', '.join(known)}, but this run is in {run}",
        "Without a transform, choose another --space or --file-format, or an atlas in the run's space."
        + " With --dense and no --atlas, the image is cleaned without one." * (image_format == "nifti"),
        path,
    )

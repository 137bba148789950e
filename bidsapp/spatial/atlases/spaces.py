"""Which source of an atlas serves a run. None is ever warped or projected into another space."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError
from bidsapp.inputs.run import Anatomy
from bidsapp.spatial.atlases.atlas import Atlas, not_fetched
from bidsapp.spatial.atlases.catalogue import Part
from bidsapp.spatial.atlases.parcellation import Source

#: The space of the voxels in an fsLR CIFTI file.
CIFTI_VOXELS = "MNI152NLin6Asym"
_FSAVERAGE = {"10k": "fsaverage5", "41k": "fsaverage6"}
#: An image's format and its space entities.
Space = tuple[str, Mapping[str, str]]


@dataclass(frozen=True)
class Choice:
    """A source, and which of a run's images its voxels are looked for in. Its vertices lie in the first."""

    source: Source
    voxel_target: int = 0
    notes: tuple[str, ...] = ()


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
    for source in part.sources:
        if source.surface != on_surface or (source.surface and not _fits_mesh(source, space_name(space))):
            continue
        if source.volume and (beside is None or not _fits_voxels(source, *beside)):
            continue
        if source.kind in ("aseg", "native") and anatomy is not None:
            own = _subjects_own(source, anatomy)
            if own is None:
                continue
            source = own
        if source.missing:
            raise not_fetched(part, source)
        notes = [source.note] if source.note else []
        if source.volume and beside is not None:
            if source.kind in ("nifti", "spheres") and source.space in (None, "MNI", "MNI152") and source.digest:
                taken = _voxel_space(*beside)
                notes.append(f"The name of {source.paths[0].name} gives no exact space; it is taken to be in {taken}.")
            if target:
                notes.append(f"The voxels of {part.label} are from the run's {space_name(beside[1])} volume.")
        return Choice(source, target, tuple(notes))
    raise _refusal(part, spaces, on_surface)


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


def unpinned_files(atlas: Atlas, spaces: Sequence[Space]) -> list[Path]:
    """The downloads that serve a run and have no published hash, so that the fingerprint does not stand for them."""
    with contextlib.suppress(BoldwashError):  # it is raised again when the atlas is placed
        sources = [choose(part, spaces, None).source for part in atlas.parts]
        return [download.path for source in sources for download in source.downloads if not download.sha256]
    return []


def _own_paths(source: Source, anatomy: Anatomy) -> tuple[Path, ...]:
    if source.kind == "aseg" and not anatomy.space:
        return tuple(anatomy.segmentations[key] for key in ("aseg", "aparc+aseg") if key in anatomy.segmentations)[:1]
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
        "Regridding does not convert spaces. Choose another --space or --file-format, or an atlas in the run's space."
        + " With --dense and no --atlas, the image is cleaned without one." * (image_format == "nifti"),
        path,
    )

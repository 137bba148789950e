"""Which of a subject's anatomical files serve one of fMRIPrep's runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.inputs.entities import BidsFile, comparable, is_folder
from bidsapp.inputs.layouts.fmriprep_transforms import transforms_of
from bidsapp.inputs.run import Anatomy, Bold

_SEGMENTATIONS = {"aparc+aseg": "aparcaseg", "aseg": "aseg", "dseg": None}
_CORTICES = {"L": "CORTEX_LEFT", "R": "CORTEX_RIGHT"}
_MESH_OF_GRAYORDINATES = {"91k": "32k", "170k": "59k"}
_ANATOMICAL = ("T1w", "T2w", "anat")


def anatomy_of(
    root: Path,
    entities: Mapping[str, str],
    bold: Bold,
    volume: Bold | None,
    anat: Sequence[BidsFile],
    of_run: Sequence[BidsFile],
    *,
    trust_dseg: bool,
) -> Anatomy:
    """``anat`` holds the subject's files, and ``of_run`` the run's own segmentations."""
    anat = _of_session(anat, entities.get("ses"))
    space = volume.space if volume else {"space": "MNI152NLin6Asym"} if bold.space.get("space") == "fsLR" else {}
    volumes = [file for file in of_run if file.is_volume and _same_space(file.space, space)]
    # Anatomical files that name no space are in the anatomy's own, whereas such a run is in the scanner's.
    volumes += [file for file in anat if file.is_volume and _same_space(file.space or {"space": "anat"}, space)]
    res = comparable("res", space.get("res", ""))
    volumes.sort(key=lambda file: comparable("res", file.space.get("res", "")) != res)

    unnamed = [file for file in anat if file.is_volume and not file.space]
    # NiBabies names the anatomy's own space, as space-T2w.
    named = [file for file in anat if file.is_volume and file.space.get("space") in _ANATOMICAL]
    masks = (file.path for file in (*unnamed, *named) if (file.suffix, file.desc) == ("mask", "brain"))
    return replace(
        _of_volumes(volumes, trust_dseg),
        own_mask=next(masks, None),
        midthickness=_midthickness(anat, bold),
        freesurfer=_freesurfer(root, entities),
        own=_of_volumes(unnamed, trust_dseg) if unnamed else None,
    )


def with_transforms(
    anatomy: Anatomy,
    entities: Mapping[str, str],
    volume: Bold | None,
    anat: Sequence[BidsFile],
    func: Sequence[BidsFile],
) -> tuple[Anatomy, str]:
    """And the name of the anatomy's own space, whose tissues are carried over where the run's space has none."""
    if volume is None:  # a CIFTI file's voxels may still need them
        transforms, own_space = transforms_of(entities, {"space": "MNI152NLin6Asym"}, anat, (), Path())
        return replace(anatomy, transforms=transforms), own_space
    folder = (volume.mask or volume.paths[0]).parent
    transforms, own_space = transforms_of(entities, volume.space, anat, func, folder)
    own = anatomy.own
    if own and not (anatomy.segmentations or anatomy.probabilities) and transforms.find(own_space):
        tissues = replace(anatomy, segmentations=own.segmentations, probabilities=own.probabilities)
        anatomy = replace(tissues, t1w=own.t1w, t2w=own.t2w, space=own_space)
    return replace(anatomy, transforms=transforms), own_space


def brain_mask(anat: Sequence[BidsFile], session: str | None, t1w: Path | None) -> Path | None:
    """The one in the space of this T1w, to which a run's coregistration leads."""
    masks = (
        file for file in _of_session(anat, session) if (file.suffix, file.desc, file.space) == ("mask", "brain", {})
    )
    return next((file.path for file in masks if not t1w or file.path.parent == t1w.parent), None)


def _of_volumes(volumes: Sequence[BidsFile], trust_dseg: bool) -> Anatomy:
    def first(suffix: str, desc: str | None = None, label: str | None = None) -> Path | None:
        wanted = (suffix, desc, label)
        return next((f.path for f in volumes if (f.suffix, f.desc, f.entities.get("label")) == wanted), None)

    segmentations = {name: first("dseg", desc) for name, desc in _SEGMENTATIONS.items() if desc or trust_dseg}
    probabilities = {tissue: first("probseg", label=tissue.upper()) for tissue in ("gm", "wm", "csf")}
    return Anatomy(
        segmentations={name: path for name, path in segmentations.items() if path},
        probabilities={name: path for name, path in probabilities.items() if path},
        t1w=first("T1w", "preproc"),
        t2w=first("T2w", "preproc"),
    )


def _of_session(anat: Sequence[BidsFile], session: str | None) -> list[BidsFile]:
    """The session's own files, then the subject's; another session's only if there is no other to confuse it with."""
    images = [file for file in anat if file.extension.endswith((".nii", ".nii.gz", ".gii"))]
    own = [file for file in images if session and file.entities.get("ses") == session]
    found = own + [file for file in images if "ses" not in file.entities]
    if found or len({file.entities["ses"] for file in images}) > 1:
        return found
    return images


def _same_space(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    names = [("anat" if s.get("space") in _ANATOMICAL else s.get("space"), s.get("cohort")) for s in (one, other)]
    return names[0] == names[1]


def _midthickness(anat: Sequence[BidsFile], bold: Bold) -> dict[str, Path]:
    name, density = bold.space.get("space"), bold.space.get("den")
    if bold.format == "nifti" or name is None:
        return {}
    mesh = ("fsnative", None) if name == "fsnative" else (name, _MESH_OF_GRAYORDINATES.get(density or "", density))
    found: dict[str, Path] = {}
    for file in anat:
        is_surface = (file.suffix, file.extension) == ("midthickness", ".surf.gii")
        on_mesh = (file.space.get("space", "fsnative"), file.space.get("den")) == mesh
        if is_surface and on_mesh and file.entities.get("hemi") in _CORTICES:
            found.setdefault(_CORTICES[file.entities["hemi"]], file.path)
    return found


def _freesurfer(root: Path, entities: Mapping[str, str]) -> Path | None:
    subject = f"sub-{entities['sub']}"
    names = [f"{subject}_ses-{entities['ses']}", subject] if "ses" in entities else [subject]
    parents = (root / "sourcedata" / "freesurfer", root.parent / "freesurfer")
    return next((parent / name for parent in parents for name in names if is_folder(parent / name)), None)

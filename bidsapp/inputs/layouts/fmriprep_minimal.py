"""What fMRIPrep's levels ``minimal`` and ``resampling`` write of a run in place of an image."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import BidsFile, as_name, is_there, list_folder, only_label, parse_name, run_key
from bidsapp.inputs.run import RESAMPLED, Bold, Resampling
from bidsapp.inputs.sidecars import read_sidecar

_OF_TRANSFORM = ("from", "to", "mode")
#: Where a run's reference is registered to, if not to a field map.
_NO_FIELD_MAP = ("T1w", "T2w", "anat", "fsnative", "session", "subject", "boldref", "run", "scanner", "orig")
_RESTORE = "Restore it from fMRIPrep's output."


def run_entities(file: BidsFile) -> dict[str, str]:
    return {key: label for key, label in file.source.items() if key not in _OF_TRANSFORM}


def unresampled(func: Sequence[BidsFile]) -> list[Acquisition]:
    """A run for each file of head motion. Until its raw image is found, that file stands for it."""
    labels = {"suffix": "bold", "extension": ".nii.gz", "desc": "preproc"}
    return [
        Acquisition(run_entities(file), (Image(Bold("nifti", (file.path,), {}), labels, RESAMPLED),), file.path.parent)
        for file in func
        if is_realignment(file)
    ]


def is_realignment(file: BidsFile) -> bool:
    return _is_affine(file) and (file.entities["from"], file.desc) == ("orig", "hmc")


def _is_affine(file: BidsFile) -> bool:
    is_named = {"sub", "from", "to"} <= set(file.entities) and file.entities.get("mode", "image") == "image"
    return is_named and (file.suffix, file.extension) == ("xfm", ".txt")


def resampled_bold(
    motion: BidsFile, func: Sequence[BidsFile], subject: Path, anatomy_space: str, anatomy_mask: Path | None
) -> tuple[Bold, list[str]]:
    """The files that resample the run of this ``motion``, and notes on them."""
    entities, reference = run_entities(motion), motion.entities["to"]
    key, stem = run_key(entities, ("echo", "part")), motion.path.with_name(as_name(entities))
    own = [file for file in func if run_key(run_entities(file), ("echo", "part")) == key]
    own = [file for file in own if file.entities.get("part", "mag") == "mag"]

    def volume(suffix: str, *kinds: tuple[str | None, str | None]) -> Path | None:
        named = {(f.space.get("space"), f.desc): f.path for f in own if f.suffix == suffix and f.is_volume}
        return next((named[kind] for kind in kinds if kind in named), None)

    is_new = reference != "boldref"
    grid = volume("boldref", (None, "coreg"), (reference, None), (reference, "coreg"))
    moving = volume("boldref", (None, "hmc"), ("orig", "hmc"), (reference, "hmc"))
    if not (grid and moving):
        names = (f"space-{reference}", "space-orig_desc-hmc") if is_new else ("desc-coreg", "desc-hmc")
        cause = "This reference image is missing, so the raw run cannot be resampled"
        raise MissingInputError(cause, _RESTORE, f"{stem}_{names[bool(grid)]}_boldref.nii.gz")
    notes = [
        f"{file.path.name} is not used: the confounds are measured on the run as it is resampled here."
        for file in own
        if (file.desc, file.extension) == ("confounds", ".tsv")
    ]
    mask = volume("mask", (None, "brain"), (reference, "brain"))
    if not (mask or anatomy_mask):
        cause = "The run has no brain mask, and its anatomy has none to carry over"
        raise MissingInputError(cause, "Restore fMRIPrep's anat/*_desc-brain_mask.nii.gz.", motion.path)
    if anatomy_mask and not mask:
        notes.append(f"The run has no brain mask, so {anatomy_mask.name} was carried over.")

    maps = _field_maps(subject)
    registrations = [
        file
        for file in own
        if _is_affine(file)
        and file.entities["from"] == reference
        and (file.desc == "fmap" or (file.desc is None and file.entities["to"] not in _NO_FIELD_MAP))
    ]
    if len(registrations) > 1:
        cause = f"This and {registrations[1].path.name} both claim to lead to the run's field map"
        raise DataError(cause, "Move the outdated one out of the dataset.", registrations[0].path)
    fields: list[BidsFile] = []
    if registrations:
        fields = _field_map(registrations[0], maps, notes)
    elif meant := next((file for file in maps if _is_meant_for(file, entities)), None):
        name = f"{stem}_from-{reference}_to-{meant.entities['fmapid']}_mode-image_xfm.txt"
        raise MissingInputError(f"The field map {meant.path.name} is for this run, but this is missing", _RESTORE, name)
    elif maps:
        notes.append("Distortion is not corrected: no transform leads from this run to the subject's field maps.")
    how = Resampling(
        reference=grid,
        motion=motion.path,
        motion_reference=moving,
        anatomy_space=anatomy_space,
        anatomy_mask=None if mask else anatomy_mask,
        to_field_map=registrations[0].path if registrations else None,
        field_map=tuple(file.path for file in fields),
        is_spline=any(file.desc != "preproc" for file in fields),
    )
    return Bold("nifti", (motion.path,), {}, mask, resampling=how), notes


def _field_maps(subject: Path) -> list[BidsFile]:
    folders = [subject, *(subject / name for name in list_folder(subject) if name.startswith("ses-"))]
    files = (parse_name(folder / "fmap" / name) for folder in folders for name in list_folder(folder / "fmap"))
    return [
        file
        for file in files
        if file.suffix == "fieldmap"
        and file.is_volume
        and "fmapid" in file.entities
        and f"sub-{file.entities.get('sub')}" == subject.name
        and re.fullmatch(r"coeff\d*|preproc", file.desc or "")
    ]


def _field_map(registration: BidsFile, maps: Sequence[BidsFile], notes: list[str]) -> list[BidsFile]:
    """All levels of coefficients, else the field itself."""
    entities, name = run_entities(registration), only_label(registration.entities["to"])
    named = [file for file in maps if only_label(file.entities["fmapid"]) == name]
    # Sessions that are preprocessed one by one each get an auto00000, so that name does not show whose it is.
    files = (
        [file for file in named if file.entities.get("ses") == entities.get("ses")]
        or [file for file in named if "ses" not in file.entities]
        or [file for file in named if not re.fullmatch(r"auto\d+", name) or _is_meant_for(file, entities)]
    )
    if not files:
        raise MissingInputError(
            f"fMRIPrep undistorted this run with the field map {name}, which is missing",
            f"Restore fMRIPrep's fmap/*_fmapid-{name}_desc-*_fieldmap.nii.gz: the coregistration holds only with it.",
            registration.path,
        )
    if rival := next((file for file in files if run_key(file.source) != run_key(files[0].source)), None):
        cause = f"This and {rival.path.name} both claim to be the field map {name}"
        raise DataError(cause, "Move the one that was not used for this run out of the dataset.", files[0].path)
    by_desc = {file.desc: file for file in files}
    listed = _about(files[0]).get("AssociatedCoefficients")
    n_levels = len(listed) if isinstance(listed, list) else 0
    # A single level is called coeff, so coeff0 is one of two or more.
    n_levels = max(2, n_levels, sum(desc not in ("coeff", "preproc") for desc in by_desc))
    levels = ["coeff"] if "coeff" in by_desc else [f"coeff{level}" for level in range(n_levels)]
    if isinstance(listed, list) and len(listed) == 1 and by_desc.keys() - {"preproc"} == {"coeff0"}:
        levels = ["coeff0"]
    if not (absent := [level for level in levels if level not in by_desc]):
        return [by_desc[level] for level in levels]
    if "preproc" not in by_desc:
        lacking = files[0].path.with_name(f"{as_name(files[0].source)}_desc-{absent[0]}_fieldmap.nii.gz")
        raise MissingInputError("This part of the run's field map is missing", _RESTORE, lacking)
    notes.append(f"The field map's coefficients are not all there, so {by_desc['preproc'].path.name} was interpolated.")
    return [by_desc["preproc"]]


def _about(file: BidsFile) -> dict[str, Any]:
    path = file.path.with_name(re.sub(r"_desc-.*", "_desc-preproc_fieldmap.json", file.path.name))
    return read_sidecar(path) if is_there(path) else {}


def _is_meant_for(file: BidsFile, entities: Mapping[str, str]) -> bool:
    try:
        listed = _about(file).get("IntendedFor")
    except DataError:  # it is reported for the runs that use this field map
        return False
    targets = (parse_name(Path(str(each))) for each in (listed if isinstance(listed, list) else [listed]))
    return any(each.suffix == "bold" and run_key(each.entities) == run_key(entities) for each in targets)

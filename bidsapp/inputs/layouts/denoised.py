"""Images that are denoised already, by XCP-D or by boldwash, in a tree like fMRIPrep's."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.acquisition import Acquisition
from bidsapp.inputs.censored_before import AfterDummyFrames, Outliers
from bidsapp.inputs.entities import BidsFile, as_name, is_fetched, run_key
from bidsapp.inputs.run import Run
from bidsapp.inputs.sidecars import read_sidecar
from bidsapp.inputs.stored import MOTION_COLUMNS, FrameTable

_XCPD, _XCPD_SMOOTHED, _OUR_SMOOTHED = "denoised", "denoisedSmoothed", "+smoothed"
OURS = "boldwash"
_NO_MOTION = "No table of motion lies beside the image."
_MOTION = {name: name for name in (*MOTION_COLUMNS, "rmsd")}


def denoiser(image: BidsFile, beside: Sequence[BidsFile]) -> str:
    """The program that denoised an image, if it is one of the two. ``beside`` are the files of its run."""
    if image.desc in (None, "preproc") or "stat" in image.entities:
        return ""
    if _table(beside, "outliers", image.desc.removesuffix(_OUR_SMOOTHED)):
        return OURS
    with suppress(DataError):
        if "RecipeName" in read_sidecar(_sidecar(image.path)):
            return OURS
    return "XCP-D" if image.desc in (_XCPD, _XCPD_SMOOTHED) else ""


def is_smoothed_copy(image: BidsFile) -> bool:
    return image.desc == _XCPD_SMOOTHED or (image.desc or "").endswith(_OUR_SMOOTHED)


def without_joined(found: Sequence[Acquisition]) -> list[Acquisition]:
    """Both programs may write a task's runs once more, joined, and their frames must not count twice."""

    def parts_of(whole: Acquisition) -> list[str]:
        if not any(image.is_result for image in whole.images) or whole.entities.keys() & {"run", "dir"}:
            return []
        task = {**whole.entities, "acq": whole.entities.get("acq", "").removesuffix("joined")}
        key = run_key({name: label for name, label in task.items() if label})
        parts = [each for each in found if each is not whole and run_key(each.entities, ("run", "dir")) == key]
        with suppress(DataError):
            about = read_sidecar(_sidecar(whole.images[0].bold.paths[0]))
            if "RecipeName" in about and "JoinedRuns" not in about:
                return []
        return [as_name(each.entities) for each in parts if each.images]

    why = "it joins runs that are there themselves, such as "
    return [replace(each, left_out=why + parts[0]) if (parts := parts_of(each)) else each for each in found]


def as_denoised(run: Run, image: BidsFile, beside: Sequence[BidsFile]) -> Run:
    """With the frames that were censored and, for QC, the head's motion."""
    program, name = denoiser(image, beside), run.name
    own = [file for file in beside if run_key(file.source) == run_key(run.entities)]
    run = replace(run, is_denoised=True, precleaned=f"denoising by {program}", remedies={"motion": _NO_MOTION})
    if program == OURS:
        label, sidecar = (image.desc or "").removesuffix(_OUR_SMOOTHED), _sidecar(image.path)
        if (outliers := _table(own, "outliers", label)) is None:
            missing = image.path.with_name(f"{name}_desc-{label}_outliers.tsv")
            raise MissingInputError("The image's censored frames are unknown without this", "Restore it.", missing)
        motion = None
        if table := _table(own, "timeseries", "confounds"):
            motion = AfterDummyFrames((table, sidecar), FrameTable((table,), _MOTION, ("rmsd",)))
        return replace(run, kept=Outliers((outliers, *filter(is_fetched, [sidecar]))), motion=motion)
    if outliers := _table(own, "outliers", None):
        run = replace(run, kept=Outliers((outliers,)))
    else:
        note = f"There is no {name}_outliers.tsv, so every frame counts. XCP-D writes one unless --fd-thresh was 0."
        run = replace(run, notes=(*run.notes, note))
    plain, filtered = _table(own, "motion", None), _table(own, "motion", "filtered")
    if (table := plain or filtered) and run.confounds is None:
        run = replace(run, motion=FrameTable((table,), _MOTION, ("rmsd",)), motion_is_filtered=not plain)
    return run


def _table(files: Sequence[BidsFile], suffix: str, desc: str | None) -> Path | None:
    return next(
        (file.path for file in files if (file.suffix, file.desc, file.extension) == (suffix, desc, ".tsv")), None
    )


def _sidecar(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.json")

"""One subject in HCP's layout, as HCP itself, the ABCD pipeline and ciftify write it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import is_fetched, is_folder, is_there, list_folder, run_key
from bidsapp.inputs.layouts.fmriprep import FmriprepReader
from bidsapp.inputs.layouts.hcp_names import DIRECTIONS, parse_image_name, run_entities, subject_entities
from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.inputs.sidecars import Sidecars

_SEGMENTATIONS = {
    "aparc+aseg": "aparc+aseg.nii.gz",
    "wmparc": "wmparc.nii.gz",
    "wmparc.2": "ROIs/wmparc.2.nii.gz",
    "ribbon": "ribbon.nii.gz",
}
_RUN_FILES = {
    "motion": "Movement_Regressors.txt",
    "motion_detrended": "Movement_Regressors_dt.txt",
    "rms": "Movement_RelativeRMS.txt",
    "white_matter": "{run}_WM.txt",
    "csf": "{run}_CSF.txt",
    "boldref": "{run}_SBRef.nii.gz",
    "events": "EVs",
}
_MASK = re.compile(r"brainmask_fs\.(\d+(?:\.\d+)?)\.nii(?:\.gz)?")


def results_folders(subject_folder: Path) -> Iterator[tuple[str | None, Path]]:
    """Each ``MNINonLinear/Results`` of a subject, with its session."""
    sessions = [name for name in list_folder(subject_folder) if name.startswith("ses-")]
    for session in (None, *sessions):
        for between in ("", "files"):
            folder = subject_folder / (session or "") / between / "MNINonLinear" / "Results"
            if is_folder(folder):
                yield (session.removeprefix("ses-") if session else None), folder


def variant_of(file_name: str) -> str | None:
    # The run's own name is not known, so the longest ending that names an image counts.
    endings = (parse_image_name(file_name[:length], file_name) for length in range(len(file_name)))
    return next(("" if name.variant == "minimal" else name.variant for name in endings if name), None)


def resolution_label(voxel_mm: float) -> str:
    return f"{round(voxel_mm, 2):g}".replace(".", "p")


class HcpReader:
    def __init__(self, root: Path, folders: Sequence[Path]) -> None:
        self.root = root
        self.folders = folders

    def acquisitions(self) -> list[Acquisition]:
        found = []
        for subject_folder in self.folders:
            for session, results in results_folders(subject_folder):
                entities = subject_entities(subject_folder.name) | ({"ses": session} if session else {})
                runs = [_acquisition(results / name, entities) for name in list_folder(results)]
                with_images = [run for run in runs if run.images]
                found += [run for run in with_images if not _repeats_others(run, with_images)]
        return found

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        folder, name, bold = acquisition.folder, acquisition.native_name, image.bold
        files = _present(folder, {role: pattern.format(run=name) for role, pattern in _RUN_FILES.items()})
        notes: list[str] = []
        confounds = None
        if "motion" not in files:
            if fmriprep := self._fmriprep(acquisition):
                confounds, notes = fmriprep.confounds(acquisition.entities, bold.paths[0])
            else:  # FIX downloads may hold the cleaned image alone, and not every recipe needs motion.
                notes.append(f"There is no {_RUN_FILES['motion']}, so head motion is unknown.")
        if image.cleaning:
            notes.append("The image was already cleaned by ICA-FIX, which has usually regressed out motion as well.")
        else:
            files |= _components(folder)
        if smoothed := re.search(r"s(\d+)$", image.variant):
            notes.append(f"The image was already smoothed by {smoothed[1]} mm.")
        if _is_joined(acquisition):
            notes.append("This seems to be several runs joined. Filters will cross the joins; prefer the single runs.")

        volumes = [other for other in acquisition.images if other.bold.format == "nifti"]
        volumes.sort(key=lambda other: (other != image, not is_fetched(other.bold.paths[0])))
        volume, uncleaned = (
            next((other.bold for other in volumes if other.cleaning == cleaning), None)
            for cleaning in (image.cleaning, 0)
        )
        return Run(
            acquisition.entities,
            self.root,
            bold,
            0.0,
            0,
            volume=volume,
            uncleaned_volume=uncleaned if image.cleaning else None,
            precleaned="ICA-FIX" if image.cleaning else "",
            confounds=confounds,
            files=files,
            anatomy=_anatomy(folder.parent.parent, image),
            native_name=name,
            notes=tuple(notes),
            variant=variant_of(bold.paths[0].name) or "",
        )

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        """HCP has no sidecars, but the fMRIPrep run that ciftify started from has."""
        fmriprep = None if is_there(acquisition.folder / _RUN_FILES["motion"]) else self._fmriprep(acquisition)
        for source in fmriprep.acquisitions() if fmriprep else ():
            if fmriprep and run_key(source.entities) == run_key(acquisition.entities):
                return fmriprep.sidecars(source, source.images[0])
        return {}

    def _fmriprep(self, acquisition: Acquisition) -> FmriprepReader | None:
        subject = acquisition.entities["sub"]
        for root in (self.root.parent / "fmriprep", self.root / "fmriprep", self.root, self.root.parent):
            if is_folder(root / f"sub-{subject}"):
                reader = FmriprepReader(root, subject)
                if any(file.desc == "confounds" for file in reader.func):
                    return reader
        return None


def _acquisition(folder: Path, subject: Mapping[str, str]) -> Acquisition:
    names = list_folder(folder)
    is_ciftify = any(re.search(r"_Atlas_s\d+\.dtseries", name) for name in names)
    entities = {**subject, **run_entities(folder.name, numbered_tasks=not is_ciftify)}
    entities = {key: entities[key] for key in ("sub", "ses") if key in entities} | entities

    masks = [match for name in names if (match := _MASK.fullmatch(name))]
    voxel_mm = float(masks[0][1]) if masks else 1.6 if "7T" in entities.get("acq", "") else 2.0
    mask = folder / masks[0][0] if masks else None
    if mask is None and is_ciftify:
        mask = _present(folder.parent.parent, {"mask": "brainmask_fs.nii.gz"}).get("mask")
    images = []
    for name in names:
        if parsed := parse_image_name(folder.name, name):
            if parsed.extension == ".dtseries.nii":
                bold = Bold("cifti", (folder / name,), {"space": "fsLR", "den": "170k" if parsed.fine_mesh else "91k"})
            else:
                space = {"space": "MNI152NLin6Asym", "res": resolution_label(voxel_mm)}
                bold = Bold("nifti", (folder / name,), space, mask, skull_stripped=not is_ciftify)
            labels = {"suffix": "bold", "extension": parsed.extension}
            images.append(Image(bold, labels, parsed.variant, parsed.cleaning))
    return Acquisition(entities, tuple(images), folder, folder.name)


def _is_joined(run: Acquisition) -> bool:
    words = run.native_name.upper().split("_")
    is_all_rest = words[:2] == ["RFMRI", "REST"] and "dir" not in run.entities and "run" not in run.entities
    return "CONCAT" in words or is_all_rest or sum(word in DIRECTIONS for word in words) > 1


def _repeats_others(run: Acquisition, runs: Sequence[Acquisition]) -> bool:
    """True for a joined run whose parts are there too."""
    words = set(run.native_name.upper().split("_"))
    for other in runs:
        if other is run or _is_joined(other) or ("7T" in words) != ("7T" in other.native_name.split("_")):
            continue
        more = run_key(other.entities) - run_key(run.entities)
        if run_key(run.entities) < run_key(other.entities) and {key for key, _ in more} & {"dir", "run"}:
            return True
        task = other.entities.get("task", "").upper()
        if _is_joined(run) and ("CONCAT" in words or task in {word.rstrip("0123456789") for word in words}):
            return True
    return False


def _present(folder: Path, names: Mapping[str, str]) -> dict[str, Path]:
    return {role: folder / name for role, name in names.items() if is_there(folder / name)}


def _components(folder: Path) -> dict[str, Path]:
    """ICA-FIX's own decomposition of the run, with the latest of its lists of noise components."""
    for name in list_folder(folder):
        for labels in ("HandNoise.txt", "Noise.txt", ".fix") if name.endswith(".ica") else ():
            found = _present(folder / name, {"ica_mixing": "filtered_func_data.ica/melodic_mix", "ica_labels": labels})
            if len(found) == 2:
                return found
    return {}


def _anatomy(folder: Path, image: Image) -> Anatomy:
    """``folder`` is ``MNINonLinear``."""
    midthickness = {}
    if image.bold.space.get("den") == "91k":
        surfaces = folder / "fsaverage_LR32k"
        kind = "midthickness_MSMAll" if image.variant.startswith("msmall") else "midthickness"
        for name in list_folder(surfaces):
            for side, structure in (("L", "CORTEX_LEFT"), ("R", "CORTEX_RIGHT")):
                if name.endswith(f".{side}.{kind}.32k_fs_LR.surf.gii"):
                    midthickness[structure] = surfaces / name

    def structural(kind: str) -> Path | None:
        paths = (folder / f"{kind}{ending}.nii.gz" for ending in ("_restore", "_restore.2", "_restore_brain", ""))
        return next(filter(is_there, paths), None)

    native = folder.parent / "T1w"
    freesurfer = next((native / name for name in list_folder(native) if is_folder(native / name / "label")), None)
    return Anatomy(
        segmentations=_present(folder, _SEGMENTATIONS),
        t1w=structural("T1w"),
        t2w=structural("T2w"),
        midthickness=midthickness,
        freesurfer=freesurfer,
    )

"""One subject in HCP's layout, as HCP itself, the ABCD pipeline and ciftify write it."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import DataError, UsageError, did_you_mean
from bidsapp.images.zips import check_member, split_at_zip
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import (
    DERIVED_KEYS,
    is_fetched,
    is_folder,
    is_there,
    list_folder,
    only_label,
    run_key,
    split_entities,
)
from bidsapp.inputs.layouts.fmriprep import FmriprepReader
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.packages import has_usual_package, located, package_notes, packages_of, unzipped, with_packages
from bidsapp.inputs.run import Anatomy, Bold, Run, Selection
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
FIX_NOTE = "The image was already cleaned by ICA-FIX, which has usually regressed out motion as well."
_CLEANINGS = ("", "fix", "rclean", "tclean")
_VARIANTS = ("minimal", "msmall", "fix", "msmallfix", "rclean", "msmallrclean", "tclean", "msmalltclean")
_DIRECTIONS = ("LR", "RL", "AP", "PA")
_MOST_VISITS = 9
_VISIT = re.compile(r"(.+)_(V\d+)_MR")
_IMAGE = re.compile(
    r"(?P<atlas>_Atlas(?:_MSMAll|_MSMSulc|_1\.6mm)*(?:_s(?P<smoothed>\d+))?)?"
    r"(?P<fix>(?:_hp(?:pd|-)?\d+)?_clean(?P<rclean>_rclean)?(?P<tclean>_tclean)?)?"
    r"(?P<extension>\.dtseries\.nii|\.nii\.gz|\.nii)\Z"
)
_MASK = re.compile(r"brainmask_fs\.(\d+(?:\.\d+)?)\.nii(?:\.gz)?")


def results_folders(subject_folder: Path) -> Iterator[tuple[str | None, Path]]:
    """Each ``MNINonLinear/Results`` of a subject, with its session."""
    sessions = [name for name in list_folder(subject_folder) if name.startswith("ses-")]
    for session in (None, *sessions):
        for between in ("", "files"):
            folder = subject_folder / (session or "") / between / "MNINonLinear" / "Results"
            if is_folder(folder):
                yield (session.removeprefix("ses-") if session else None), folder


def _resolution_label(voxel_mm: float) -> str:
    return f"{round(voxel_mm, 2):g}".replace(".", "p")


class HcpReader(Reader):
    title = "HCP"
    looks_like = "HCP's subject folders (with MNINonLinear/Results) or zips"

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        # Zips go by their names here, so that a damaged one refuses its own subject alone.
        return any(results_folders(folder)) or any("Structural" not in each.name for each in packages_of(folder))

    @staticmethod
    def folder_names(label: str) -> list[str]:
        return [f"sub-{label}", label, *(f"{label}_V{visit}_MR" for visit in range(1, _MOST_VISITS + 1))]

    @staticmethod
    def subject_label(folder: Path) -> str:
        return _subject_entities(folder.name)["sub"]

    @staticmethod
    def variant_of(file_name: str) -> str:
        variant = _variant(ending)[0] if (ending := _IMAGE.search(file_name)) else ""
        return "" if variant == "minimal" else variant

    @classmethod
    def checked(cls, selection: Selection, root: Path) -> Selection:
        return replace(selection, hcp_variant=_parse_variant(selection.hcp_variant) if selection.hcp_variant else None)

    def volume_space(self, named: Mapping[str, str], voxel_mm: float) -> Mapping[str, str]:
        return {**named, "res": _resolution_label(voxel_mm)}

    def with_headers(self, run: Run) -> Run:
        """A run can do without most of its files, but a damaged download must not change its numbers."""
        from bidsapp.images.volumes import volume_frames

        anatomy, events = run.anatomy, run.files.get("events")
        small = [*run.files.values(), *anatomy.segmentations.values(), *anatomy.midthickness.values()]
        small += [located(events / name) for name in list_folder(events)] if events and split_at_zip(events) else []
        for volume in filter(None, (run.volume, run.uncleaned_volume)):
            small += filter(None, [volume.mask])
            try:
                if split_at_zip(volume.paths[0]):  # damage further on shows when it is read
                    with contextlib.closing(volume_frames(volume.paths[0])) as frames:  # type: ignore[type-var]
                        next(frames)
            except DataError:
                check_member(volume.paths[0])
        for path in small:
            check_member(path)
        return run

    def acquisitions(self) -> list[Acquisition]:
        found = []
        folders = list(self.folders)
        if any(_VISIT.fullmatch(folder.name) for folder in folders):  # one visit may be unpacked, and another not
            folders += filter(packages_of, (self.root / name for name in self.folder_names(self.subject)))
        elif has_usual_package(self.root / self.subject):
            folders.append(self.root / self.subject)
        for subject_folder in map(with_packages, dict.fromkeys(folders)):
            for session, results in results_folders(subject_folder):
                entities = _subject_entities(subject_folder.name) | ({"ses": session} if session else {})
                runs = [_acquisition(results / name, entities) for name in list_folder(results)]
                with_images = [run for run in runs if run.images]
                for run in runs:
                    if not run.images and re.match(r"[rt]?fMRI_|task-", run.native_name) and is_folder(run.folder):
                        found.append(replace(run, left_out="its folder holds no BOLD image under a known name"))
                    elif run.images and _repeats_others(run, with_images):
                        found.append(replace(run, left_out="it seems to be other runs joined"))
                    elif run.images:
                        found.append(run)
        return found

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        folder, name, bold = acquisition.folder, acquisition.native_name, image.bold
        files = _present(folder, {role: pattern.format(run=name) for role, pattern in _RUN_FILES.items()})
        notes: list[str] = []
        confounds, remedies = None, dict[str, str]()
        if "motion" not in files:
            if fmriprep := self._fmriprep(acquisition):
                confounds, notes, remedies = fmriprep.confounds(acquisition.entities)
            else:  # FIX downloads may hold the cleaned image alone, and not every recipe needs motion.
                notes.append(f"There is no {_RUN_FILES['motion']}, so head motion is unknown.")
        if image.cleaning:
            notes.append(FIX_NOTE)
        else:
            files |= _components(folder)
        if smoothed := re.search(r"s(\d+)$", image.variant):
            notes.append(f"The image was already smoothed by {smoothed[1]} mm.")
        if _is_joined(acquisition):
            notes.append("This seems to be several runs joined. Filters will cross the joins; prefer the single runs.")
        notes += package_notes(self.root / unzipped(folder).relative_to(self.root).parts[0])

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
            remedies=remedies,
        )

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        """HCP has no sidecars, but the fMRIPrep run that ciftify started from has."""
        fmriprep = None if is_there(acquisition.folder / _RUN_FILES["motion"]) else self._fmriprep(acquisition)
        for source in fmriprep.acquisitions() if fmriprep else ():
            if fmriprep and source.images and run_key(source.entities) == run_key(acquisition.entities):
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


def _subject_entities(folder_name: str) -> dict[str, str]:
    """``HCD0001305_V1_MR`` is a visit of one person, so it becomes a session."""
    name = folder_name.removeprefix("sub-")
    if visit := _VISIT.fullmatch(name):
        return {"sub": only_label(visit[1]), "ses": visit[2]}
    return {"sub": only_label(name)}


def run_entities(name: str, *, numbered_tasks: bool = True) -> dict[str, str]:
    """``numbered_tasks``: the ABCD pipeline's ``task-rest01`` is run 01 of ``rest``."""
    entities, _ = split_entities(name)
    if "task" in entities:
        numbered = re.fullmatch(r"(.*\D)(\d\d)", entities["task"])
        if numbered and numbered_tasks and "run" not in entities:
            entities.update(task=numbered[1], run=numbered[2])
        return {key: label for key, label in entities.items() if key not in DERIVED_KEYS and key != "sub"}

    words = [word for word in re.split(r"[_\W]+", name) if word]
    if len(words) > 1 and words[0].lower() in ("rfmri", "tfmri", "fmri"):
        del words[0]
    directions = [word for word in words[1:] if word in _DIRECTIONS]
    field = "7T" if "7T" in words[1:] else ""
    direction = directions[0] if len(directions) == 1 else ""
    task = only_label("".join(word for word in words if word not in (field, direction))).lower()
    numbered = re.fullmatch(r"(.*[a-z])(\d+)([a-z]?)", task)
    task, run, part = numbered.groups() if numbered else (task, "", "")
    found = {"task": task, "acq": field + part, "dir": direction, "run": run}
    return {key: label for key, label in found.items() if label}


def _variant(ending: re.Match[str]) -> tuple[str, int]:
    """The variant that the ending of an image's name spells, and how many times the image was cleaned."""
    cleaning = 3 if ending["tclean"] else 2 if ending["rclean"] else 1 if ending["fix"] else 0
    variant = ("msmall" if "MSMAll" in (ending["atlas"] or "") else "") + _CLEANINGS[cleaning]
    if int(ending["smoothed"] or 0):  # ciftify's _s0 is not smoothed.
        variant += f"s{int(ending['smoothed'])}"
    return variant or "minimal", cleaning


def _parse_variant(text: str) -> str:
    """A variant's name, from that or from the way that HCP's file names spell it."""
    word = re.sub(r"[^a-z0-9]|atlas|hp(pd|-)?\d+", "", text.lower())
    registration, cleaning = ("msmall" if "msmall" in word else ""), word.replace("msmall", "")
    spellings = {"clean": "fix", "icafix": "fix", "cleanrclean": "rclean", "cleanrcleantclean": "tclean"}
    spellings |= {"cleantclean": "tclean", "minimal": "", "s0": ""}
    variant = registration + spellings.get(cleaning, cleaning) or "minimal"
    if variant not in _VARIANTS and not re.fullmatch(r"s\d+", variant):
        raise UsageError(f"'{text}' is not an HCP variant", did_you_mean(text, _VARIANTS))
    return variant


def _acquisition(folder: Path, subject: Mapping[str, str]) -> Acquisition:
    names = list_folder(folder)
    is_ciftify = any(re.search(r"_Atlas_s\d+\.dtseries", name) for name in names)
    entities = {**subject, **run_entities(folder.name, numbered_tasks=not is_ciftify)}
    entities = {key: entities[key] for key in ("sub", "ses") if key in entities} | entities

    masks = [match for name in names if (match := _MASK.fullmatch(name))]
    voxel_mm = float(masks[0][1]) if masks else 1.6 if "7T" in entities.get("acq", "") else 2.0
    mask = located(folder / masks[0][0]) if masks else None
    if mask is None and is_ciftify:
        mask = _present(folder.parent.parent, {"mask": "brainmask_fs.nii.gz"}).get("mask")
    images = []
    for name in names:
        # A variance map (_vn) or a reference image does not match, and only CIFTI files have _Atlas.
        ending = _IMAGE.match(name, len(folder.name)) if name.startswith(folder.name) else None
        if ending is None or bool(ending["atlas"]) != (ending["extension"] == ".dtseries.nii"):
            continue
        if ending["atlas"]:
            density = "170k" if "1.6mm" in ending["atlas"] else "91k"
            bold = Bold("cifti", (located(folder / name),), {"space": "fsLR", "den": density})
        else:
            space = {"space": "MNI152NLin6Asym", "res": _resolution_label(voxel_mm)}
            bold = Bold("nifti", (located(folder / name),), space, mask, skull_stripped=not is_ciftify)
        images.append(Image(bold, {"suffix": "bold", "extension": ending["extension"]}, *_variant(ending)))
    return Acquisition(entities, tuple(images), folder, folder.name)


def _is_joined(run: Acquisition) -> bool:
    words = run.native_name.upper().split("_")
    is_all_rest = words[:2] == ["RFMRI", "REST"] and "dir" not in run.entities and "run" not in run.entities
    return "CONCAT" in words or is_all_rest or sum(word in _DIRECTIONS for word in words) > 1


def _repeats_others(run: Acquisition, runs: Sequence[Acquisition]) -> bool:
    """True for a joined run whose parts are there too."""
    words = set(run.native_name.upper().split("_"))
    for other in runs:
        if other is run or _is_joined(other) or ("7T" in words) != ("7T" in other.native_name.split("_")):
            continue
        more = run_key(other.entities) - run_key(run.entities)
        # rfMRI_REST_LR beside rfMRI_REST2_LR is the first run, and not both.
        if run_key(run.entities) < run_key(other.entities) and ("dir" in dict(more) or ("run", "1") in more):
            return True
        task = other.entities.get("task", "").upper()
        if _is_joined(run) and ("CONCAT" in words or task in {word.rstrip("0123456789") for word in words}):
            return True
    return False


def _present(folder: Path, names: Mapping[str, str]) -> dict[str, Path]:
    return {role: located(folder / name) for role, name in names.items() if is_there(folder / name)}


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
                    midthickness[structure] = located(surfaces / name)

    def structural(kind: str) -> Path | None:
        paths = (folder / f"{kind}{ending}.nii.gz" for ending in ("_restore", "_restore.2", "_restore_brain", ""))
        return next(map(located, filter(is_there, paths)), None)

    native = folder.parent / "T1w"
    freesurfer = next((native / name for name in list_folder(native) if is_folder(native / name / "label")), None)
    return Anatomy(
        segmentations=_present(folder, _SEGMENTATIONS),
        t1w=structural("T1w"),
        t2w=structural("T2w"),
        midthickness=midthickness,
        freesurfer=freesurfer,
    )

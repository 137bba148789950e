"""One subject of the ABCC release: the ABCD pipeline's files under other names, each kind a download of its own."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from bidsapp.errors import MissingInputError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.censored_before import MaskLadder
from bidsapp.inputs.entities import RunKey, as_name, is_fetched, is_there, list_folder, run_key, split_entities
from bidsapp.inputs.layouts.hcp import HcpReader, results_folders
from bidsapp.inputs.layouts.reader import Reader, func_folders
from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.inputs.stored import MOTION_COLUMNS, MOTION_DIFFERENCES, FrameTable

_CIFTI, _VOLUME = "bold_timeseries.dtseries.nii", "space-MNI_bold.nii.gz"
_WMPARC = "T1w_space-MNI_desc-wmparc_dseg.nii.gz"
_SURFACE = "space-MNI_mesh-fsLR32k_midthickness.surf.gii"
_SHORT = ("X", "Y", "Z", "RotX", "RotY", "RotZ")
_LONG = tuple(name + ("_mm" if name.startswith("trans") else "_degrees") for name in MOTION_COLUMNS)
_PLAIN, _WITH_FD = (*_SHORT, *(f"{name}Dt" for name in _SHORT)), (*_LONG, *(f"{name}_dt" for name in _LONG))
#: The headings of each file of motion, best first. All are in degrees, though fMRIPrep 1.0 gave RotX in radians.
_MOTION = {
    "motion.tsv": _PLAIN,
    "desc-includingFD_motion.tsv": _WITH_FD,
    "desc-filtered_motion.tsv": _PLAIN,
    "desc-filteredincludingFD_motion.tsv": _WITH_FD,
}
_ENDINGS = "|".join(map(re.escape, (_CIFTI, _VOLUME, *_MOTION)))
_OF_RUN = re.compile(rf"(sub-[^_]+(?:_(?!desc-|space-)[a-z]+-[^_]+)*_run-[^_]+)_(?:bold_(?=desc))?({_ENDINGS})")
_JOINED = "bold_desc-filtered_timeseries.dtseries.nii"
_OF_TASK = re.compile(rf"(sub-[^_]+(?:_(?!desc-|space-|atlas-)[a-z]+-[^_]+)+)_{re.escape(_JOINED)}")


def is_of_release(run: Run) -> bool:
    return run.confounds is None and bool(_OF_RUN.fullmatch(run.bold.paths[0].name))


class AbccReader(Reader):
    title = "ABCC"
    looks_like = f"ABCC's sub-* folders (with func/*_{_CIFTI})"

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        for func in func_folders(folder):
            names = list_folder(func)
            endings = {match[2] for match in map(_OF_RUN.fullmatch, names) if match}
            if any(map(_OF_TASK.fullmatch, names)):
                return True
            # Other programs call their template MNI too, and bring confounds.
            if _VOLUME in endings and not any("confounds" in name for name in names):
                return True
            # The working folder, where it lies beside these, has the volume as well.
            if _CIFTI in endings and not any(results_folders(folder)):
                return True
        return False

    @classmethod
    def why_no_runs(cls, folder: Path, remedy: str) -> tuple[str, str] | None:
        names = [name for func in func_folders(folder) for name in list_folder(func)]
        if any(name.endswith(("includingFD_motion.tsv", "filtered_motion.tsv", ".ptseries.nii")) for name in names):
            return f"{folder.name} has files of the ABCC release but no image of a run", f"Download func/*_{_CIFTI}."
        return None

    def volume_space(self, named: Mapping[str, str], voxel_mm: float) -> Mapping[str, str]:
        return HcpReader(self.root, self.subject).volume_space(named, voxel_mm)

    def acquisitions(self) -> list[Acquisition]:
        found = []
        for func in (func for folder in self.folders for func in func_folders(folder)):
            for files in _runs(func).values():
                images = tuple(_image(path) for ending in (_CIFTI, _VOLUME) for path in files.get(ending, ()))
                first = images[0].bold.paths[0] if images else next(iter(files.values()))[0]
                entities = _entities(first)
                absent = [f"{as_name(entities)}_{ending}" for ending in (_CIFTI, _VOLUME) if ending not in files]
                why = "" if images else f"it has motion but no image; download {absent[0]}"
                if entities["sub"] != self.subject:
                    why = f"it lies in the folder of sub-{self.subject}"
                remedy = f"{absent[0]} is a download of its own." if absent else ""
                found.append(Acquisition(entities, images, func, left_out=why, remedy=remedy))
            imaged = {run_key(each.entities, ("run",)) for each in found if each.images}
            for path in (func / name for name in list_folder(func) if _OF_TASK.fullmatch(name)):
                entities = _entities(path)
                why = "it is the filtered image of runs that are there themselves" * (run_key(entities) in imaged)
                if entities["sub"] != self.subject:
                    why = f"it lies in the folder of sub-{self.subject}"
                found.append(Acquisition(entities, (_image(path),), func, left_out=why))
        return found

    @staticmethod
    def variant_of(file_name: str) -> str:
        return "filtered" if _OF_TASK.fullmatch(file_name) else ""

    def _joined(self, acquisition: Acquisition, bold: Bold) -> Run:
        entities, folder = acquisition.entities, acquisition.folder
        masks = folder / f"{as_name(entities)}_desc-filtered_motion_mask.mat"
        if not is_there(masks):
            cause = "Without this, the interpolated frames of the filtered image cannot be left out"
            raise MissingInputError(cause, "It is a download of its own.", masks)
        prefix = as_name({key: entities[key] for key in ("sub", "ses") if key in entities})
        return Run(
            entities,
            self.root,
            bold,
            0.0,
            0,
            precleaned="denoising by DCAN's pipeline",
            is_denoised=True,
            anatomy=_anatomy(folder.parent / "anat", prefix, bold),
            kept=MaskLadder((masks,)),
            remedies={"motion": f"To clean anew, download each run's func/*_{_CIFTI} and *_motion.tsv."},
        )

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        if image.is_result:
            return self._joined(acquisition, image.bold)
        entities, name = acquisition.entities, as_name(acquisition.entities)
        files = _runs(acquisition.folder)[run_key(entities)]
        # A link that was never fetched does not stand in the way of an equal file that is there.
        offered = [(ending, path) for ending in _MOTION for path in files.get(ending, ())]
        offered.sort(key=lambda each: ("filtered" in each[0], not is_fetched(each[1])))
        motion, is_filtered, notes = None, False, []
        get_motion = f"Download func/{name}_motion.tsv or {name}_desc-includingFD_motion.tsv."
        if offered:
            ending, path = offered[0]
            columns = dict(zip((*MOTION_COLUMNS, *MOTION_DIFFERENCES), _MOTION[ending], strict=True))
            motion, is_filtered = FrameTable((path,), columns, MOTION_DIFFERENCES, degrees=True), "filtered" in ending
            if is_filtered:
                notes.append(f"Motion is from {path.name}, which is notch-filtered already. {get_motion}")
        else:
            notes.append(f"Head motion is unknown. {get_motion}")

        volumes = [other.bold for other in (image, *acquisition.images) if other.bold.format == "nifti"]
        prefix = as_name({key: entities[key] for key in ("sub", "ses") if key in entities})
        anatomy = _anatomy(acquisition.folder.parent / "anat", prefix, image.bold)
        absent = [f"func/{name}_{_VOLUME}"] * (not volumes) + [f"anat/{prefix}_{_WMPARC}"] * (not anatomy.segmentations)
        remedies = {"motion": get_motion}
        if absent:
            remedies["tissue"] = f"Download {' and '.join(absent)}."
        if image.bold.format == "cifti" and len(anatomy.midthickness) < 2:
            remedies["surfaces"] = f"For the subject's own surfaces, download anat/{prefix}_hemi-[LR]_{_SURFACE}."
        return Run(
            entities,
            self.root,
            image.bold,
            0.0,
            0,
            volume=next(iter(volumes), None),
            anatomy=anatomy,
            notes=tuple(notes),
            motion=motion,
            motion_is_filtered=is_filtered,
            remedies=remedies,
        )


def _runs(func: Path) -> dict[RunKey, dict[str, list[Path]]]:
    """Each run's files by their endings. One release spells ``run-1`` in some of them and ``run-01`` in others."""
    runs: dict[RunKey, dict[str, list[Path]]] = defaultdict(dict)
    for match in filter(None, map(_OF_RUN.fullmatch, list_folder(func))):
        runs[run_key(_entities(func / match[0]))].setdefault(match[2], []).append(func / match[0])
    return runs


def _entities(path: Path) -> dict[str, str]:
    entities = split_entities(path.name.partition(".")[0])[0]
    return {key: label for key, label in entities.items() if key not in ("space", "desc")}


def _image(path: Path) -> Image:
    if path.name.endswith(_JOINED):
        labels = {"suffix": "bold", "extension": ".dtseries.nii", "desc": "filtered"}
        return Image(Bold("cifti", (path,), {"space": "fsLR", "den": "91k"}), labels, "filtered", 1, is_result=True)
    if path.name.endswith(_CIFTI):
        bold = Bold("cifti", (path,), {"space": "fsLR", "den": "91k"})
    else:
        bold = Bold("nifti", (path,), {"space": "MNI152NLin6Asym", "res": "2"}, skull_stripped=True)
    return Image(bold, {"suffix": "bold", "extension": "".join(path.suffixes)})


def _anatomy(folder: Path, prefix: str, bold: Bold) -> Anatomy:
    def first(*endings: str) -> Path | None:
        return next(filter(is_there, (folder / f"{prefix}_{ending}" for ending in endings)), None)

    surfaces = {
        structure: first(f"hemi-{side}_{_SURFACE}") for side, structure in (("L", "CORTEX_LEFT"), ("R", "CORTEX_RIGHT"))
    }
    return Anatomy(
        segmentations={"wmparc": wmparc} if (wmparc := first(_WMPARC)) else {},
        t1w=first("T1w_space-MNI_head.nii.gz", "T1w_space-MNI_brain.nii.gz"),
        t2w=first("T2w_space-MNI_head.nii.gz", "T2w_space-MNI_brain.nii.gz"),
        midthickness={structure: path for structure, path in surfaces.items() if path and bold.format == "cifti"},
    )

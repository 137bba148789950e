"""One subject of micapipe v0.2, whose images are high-passed and lack their mean. A run is a folder."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import DERIVED_KEYS, as_name, is_folder, is_there, list_folder, only_label, split_entities
from bidsapp.inputs.layouts.reader import Reader, func_folders
from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.inputs.sidecars import Sidecars, read_sidecar
from bidsapp.inputs.stored import FrameTable, Stored
from bidsapp.inputs.text.numbers import parse_number

if TYPE_CHECKING:
    import numpy as np

RUN_FOLDER = re.compile(r"desc-(se|me)_(?:.*_)?bold")
#: Best first.
_MESHES = {
    "fsLR-32k": {"space": "fsLR", "den": "32k"},
    "fsaverage5": {"space": "fsaverage5"},
    "fsLR-5k": {"space": "fsLR", "den": "5k"},
    "fsnative": {"space": "fsnative"},
}
_CORTICES = {"L": "CORTEX_LEFT", "R": "CORTEX_RIGHT"}
#: In the order of AFNI's 3dvolreg.
_MOTION = {name: place for place, name in enumerate(("rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"))}
_TISSUES = {
    "white_matter": "_pve_WM.txt",
    "csf": "_pve_CSF.txt",
    "gray_matter": "_pve_GM.txt",
    "global_signal": "_global.txt",
}
_ATLASES = {"Subcortex14": "_subcortical.nii.gz", "SUIT34": "_cerebellum.nii.gz"}
_N_DROPPED = 5


@dataclass(frozen=True)
class Spikes(Stored):
    """A column for each frame that FSL flagged, under fMRIPrep's name for such columns."""

    def read(self, n_frames: int) -> dict[str, np.ndarray]:
        from bidsapp.inputs.motion import read_frame_values

        values = read_frame_values(self.paths[0], n_frames, None)
        return {f"motion_outlier{index:02d}": column for index, column in enumerate(values.T)}


class MicapipeReader(Reader):
    title = "micapipe"
    looks_like = "micapipe v0.2's sub-* folders (with func/desc-se_*_bold/)"
    expects_sidecars = True
    own_atlases = tuple(_ATLASES)

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        return any(map(_images, _run_folders(folder)))

    @classmethod
    def why_no_runs(cls, folder: Path, remedy: str) -> tuple[str, str] | None:
        if run := next(_run_folders(folder), None):
            cause = f"{folder.name} has micapipe's folder {run.name}, but no image in it"
            return cause, "Supply surf/*_surf-fsLR-32k.func.gii or volumetric/*_preproc.nii.gz, as v0.2 writes them."
        if any(is_folder(func / "surfaces") for func in func_folders(folder)):
            cause = f"{folder.name} is from micapipe v0.1, whose folders are not read"
            return cause, "Run -proc_func of v0.2 on it, or give fMRIPrep's or HCP's output."
        return None

    def acquisitions(self) -> list[Acquisition]:
        found = []
        for folder in (run for subject in self.folders for run in _run_folders(subject)):
            named, words = split_entities(folder.name.removesuffix("_bold"))
            named = {key: label for key, label in named.items() if key not in DERIVED_KEYS}
            # The folder is named after the raw file, which need not have had a BIDS name.
            task = {"task": named.get("task") or only_label("".join(words)) or "bold"}
            subject, images = _subject(folder), _images(folder)
            why = "" if images else "its folder holds no image under a known name"
            found.append(Acquisition(subject | task | named | subject, images, folder, folder.name, why))
        return found

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        folder, bold = acquisition.folder, image.bold
        if bold.format == "gifti" and len(bold.paths) != 2:
            remedy = "Both hemispheres are needed. Supply it, or choose another --space."
            raise MissingInputError("The other hemisphere's file is missing", remedy, bold.paths[0])
        endings = _TISSUES | {"framewise_displacement": "_metric_FD.1D"}
        paths = {name: _volumetric(folder, ending) for name, ending in endings.items()}
        signals: list[Stored] = [FrameTable((path,), {name: 0}) for name, path in paths.items() if is_there(path)]
        # FSL writes no such file for a run without spikes.
        if is_there(spikes := _volumetric(folder, "_spikeRegressors_FD.1D")) and not _is_empty(spikes):
            signals.append(Spikes((spikes,)))
        motion, description = _volumetric(folder, ".1D"), _volumetric(folder, "_preproc.json")
        facts = _facts(description)
        is_cleaned, is_cut = facts.get("FIX", "").upper() == "YES", facts.get("dropTR", "").upper() == "TRUE"

        notes = [
            "The image and its tissue signals are high-passed already. Motion and spike regressors are not, so "
            "fitting them brings some slow signal back."
        ]
        if is_cleaned:
            notes.append("The image was already cleaned by ICA-FIX, which has usually regressed out motion as well.")
        if not facts:
            notes.append(f"Without the facts in {description.name}, it is taken that ICA-FIX and -dropTR were not run.")
        if absent := [paths[name].name for name in paths if name != "gray_matter" and not is_there(paths[name])]:
            notes.append(f"These files are missing, so what they hold is computed, if it can be: {', '.join(absent)}.")
        dropped = f"has dropped {_N_DROPPED} frames already" if is_cut else "drops no frames without -dropTR"
        remedies = {
            "motion": f"Supply volumetric/{motion.name}, or choose a recipe that needs none, such as micapipe.",
            "tissue": "micapipe keeps no tissue masks. The regressors wm, csf, gm and global need none: they are "
            "volumetric/*_pve_WM.txt, *_pve_CSF.txt, *_pve_GM.txt and *_global.txt.",
            "additions": f"micapipe v0.2 {dropped}, and does not smooth. For its numbers add "
            "--dummy-scans 0 --smoothing 0.",
        }
        volumes = [other.bold for other in acquisition.images if other.bold.format == "nifti"]
        return Run(
            acquisition.entities,
            self.root,
            bold,
            0.0,
            0,
            volume=next(iter(volumes), None),
            precleaned="ICA-FIX" * is_cleaned,
            files={"description": description} if is_there(description) else {},
            anatomy=self._anatomy(folder, bold),
            native_name=folder.name,
            notes=tuple(notes),
            variant="fix" * is_cleaned,
            motion=FrameTable((motion,), _MOTION, degrees=True) if is_there(motion) else None,
            signals=tuple(signals),
            remedies=remedies,
            lacks_mean=True,
        )

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        path = _volumetric(acquisition.folder, "_preproc.json")
        facts = _facts(path)
        if not (words := re.findall(r"[^\s\[\]']+", facts.get("RepetitionTime", "").replace(", ", " "))):
            return {}
        trs_s = {parse_number(word) for word in words}
        if len(trs_s) > 1 or not (tr_s := trs_s.pop()):
            cause = f"RepetitionTime is '{facts['RepetitionTime'][:60]}'"
            raise DataError(cause, "Write the TR in seconds there, the same for each echo.", path)
        # Events count from the first frame that was acquired. Each frame stands for its middle.
        start = {"StartTime": (_N_DROPPED + 0.5) * tr_s} if facts.get("dropTR", "").upper() == "TRUE" else {}
        return {path: {"RepetitionTime": tr_s, **start}}

    def _anatomy(self, folder: Path, bold: Bold) -> Anatomy:
        session, prefix = folder.parent.parent, as_name(_subject(folder))
        mesh = next((name for name, space in _MESHES.items() if space == bold.space), None)
        surfaces = {
            structure: session / f"surf/{prefix}_hemi-{side}_space-nativepro_surf-{mesh}_label-midthickness.surf.gii"
            for side, structure in _CORTICES.items()
        }
        t1w = session / f"anat/{prefix}_space-nativepro_T1w.nii.gz"
        made = (self.root.parent / program / prefix for program in ("fastsurfer", "freesurfer"))
        # Each program has a mesh of its own, and the files do not say whose this is.
        freesurfer = [each for each in made if is_folder(each / "label")]
        return Anatomy(
            midthickness={structure: path for structure, path in surfaces.items() if is_there(path)},
            freesurfer=freesurfer[0] if len(freesurfer) == 1 else None,
            own=Anatomy(t1w=t1w) if is_there(t1w) else None,
            atlases={label: _volumetric(folder, ending) for label, ending in _ATLASES.items()},
        )


def _run_folders(subject: Path) -> Iterator[Path]:
    for func in func_folders(subject):
        yield from (func / name for name in list_folder(func) if RUN_FOLDER.fullmatch(name) and is_folder(func / name))


def _subject(run: Path) -> dict[str, str]:
    above = run.parents[1]
    if above.name.startswith("ses-"):
        return {"sub": above.parent.name.removeprefix("sub-"), "ses": above.name.removeprefix("ses-")}
    return {"sub": above.name.removeprefix("sub-")}


def _volumetric(run: Path, ending: str) -> Path:
    return run / "volumetric" / f"{as_name(_subject(run))}_space-func_{run.name.partition('_')[0]}{ending}"


def _images(run: Path) -> tuple[Image, ...]:
    images = []
    for rank, (mesh, space) in enumerate(_MESHES.items()):
        sides = (run / "surf" / f"{as_name(_subject(run))}_hemi-{side}_surf-{mesh}.func.gii" for side in _CORTICES)
        if paths := tuple(filter(is_there, sides)):
            images.append(Image(Bold("gifti", paths, space), {"suffix": "bold", "extension": ".func.gii"}, rank=rank))
    if is_there(path := _volumetric(run, "_preproc.nii.gz")):
        bold = Bold("nifti", (path,), {"space": "func"}, skull_stripped=True)
        images.append(Image(bold, {"suffix": "bold", "extension": ".nii.gz", "desc": "preproc"}, rank=len(_MESHES)))
    return tuple(images)


def _facts(description: Path) -> Mapping[str, str]:
    """What micapipe says of its own steps. It writes every value as text."""
    listed = read_sidecar(description).get("Preprocess") if is_there(description) else None
    listed = listed[0] if isinstance(listed, list) and listed else listed
    return {key: str(value).strip() for key, value in listed.items()} if isinstance(listed, dict) else {}


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size

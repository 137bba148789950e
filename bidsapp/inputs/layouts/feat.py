"""One subject's FEAT and MELODIC folders, of which UK Biobank's downloads are a kind."""

import contextlib
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import DERIVED_KEYS, is_there, only_label, split_entities
from bidsapp.inputs.layouts.feat_registration import BIOBANK_FOLDER, anatomy_of, image_in, is_biobank, with_template
from bidsapp.inputs.layouts.hcp import FIX_NOTE, HcpReader
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.run import Bold, Run, Selection
from bidsapp.inputs.sidecars import Sidecars, read_sidecar
from bidsapp.inputs.stored import MOTION_COLUMNS, FrameTable

_ENDINGS = (".feat", ".ica", ".gfeat")
_IMAGES = {"filtered_func_data": "minimal", "filtered_func_data_clean": "fix"}
_MOTION, _RMS = "mc/prefiltered_func_data_mcf.par", "mc/prefiltered_func_data_mcf_rel.rms"
#: MCFLIRT writes the rotations first.
_MOTION_PLACES = {name: place for place, name in enumerate((*MOTION_COLUMNS[3:], *MOTION_COLUMNS[:3]))}
_KEYS = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo")
_PART_OF_A_SUBJECT = re.compile(r"ses-.*|func|fMRI|.*\.(feat|ica|gfeat)")
_RUN_FAST = "Run FSL's fast on reg/highres.nii.gz, which writes reg/highres_pveseg.nii.gz"
_LEVELS = 3
#: Detection tries any folder, which may be the top of a whole disk.
_MOST_FOLDERS_TRIED = 2000


class FeatReader(Reader):
    title = "FEAT"
    looks_like = "subject folders with *.feat or *.ica (as UK Biobank's)"

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        if _PART_OF_A_SUBJECT.fullmatch(folder.name) or "MNINonLinear" in folder.parts:
            return False
        # A folder of analyses within a BIDS dataset is no subject.
        if not folder.name.startswith("sub-") and is_there(folder.parent / "dataset_description.json"):
            return False
        with contextlib.suppress(DataError):
            tried = itertools.islice(_folders_in(folder), _MOST_FOLDERS_TRIED)
            runs = (path for path in tried if path.suffix in (".feat", ".ica"))
            return any(_entities(path, folder)["sub"] == _label(folder) for path in runs)
        return False

    @classmethod
    def is_subject_above(cls, folder: Path) -> bool:
        return bool(re.match(r"sub-|\d{7}", folder.name)) and cls.has_runs(folder)

    @staticmethod
    def folder_names(label: str) -> list[str]:
        downloads = (f"{label}_{field}_{visit}_0" for field in (20227, 20249) for visit in (2, 3))
        return [f"sub-{label}", label, *downloads]

    @staticmethod
    def subject_label(folder: Path) -> str:
        return _label(folder)

    @classmethod
    def checked(cls, selection: Selection, root: Path) -> Selection:
        return HcpReader.checked(selection, root)

    @classmethod
    def why_no_runs(cls, folder: Path, remedy: str) -> tuple[str, str] | None:
        if folder.suffix in _ENDINGS:
            return f"{folder.name} is a run, not a subject", f"Put it in a folder of its subject: sub-X/{folder.name}."
        return None

    def acquisitions(self) -> list[Acquisition]:
        return [
            _acquisition(path, folder)
            for folder in self.folders
            for path in _folders_in(folder)
            if path.suffix in _ENDINGS
        ]

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        folder, bold, design = acquisition.folder, image.bold, _design(acquisition.folder)
        if _number(design, "level") > 1:
            cause = "This is a higher-level analysis, whose image holds estimates and no time series"
            raise DataError(cause, "Move it out of the subject's folder.", folder)
        motion = FrameTable((folder / _MOTION,), _MOTION_PLACES) if is_there(folder / _MOTION) else None
        notes = [FIX_NOTE] if image.cleaning else []
        notes += _preprocessing(design, folder, has_motion=bool(motion))
        if bold.mask is None:
            notes.append("There is no mask.nii.gz, so the brain is where the image is not 0.")
        anatomy = anatomy_of(folder, bold, design)
        remedies = {"motion": f"Restore its {_MOTION}, or choose a recipe that needs none, such as gsr."}
        if not anatomy.tissue_files:
            get = "Unzip field 20252 of the same visit beside it" if is_biobank(folder) else _RUN_FAST
            remedies["tissue"] = f"{get}, or choose a recipe without tissue signals, such as gsr or 24P."
        uncleaned = next((other.bold for other in acquisition.images if other.cleaning < image.cleaning), None)
        return Run(
            acquisition.entities,
            self.root,
            bold,
            0.0,
            0,
            volume=bold,
            uncleaned_volume=uncleaned,
            precleaned="ICA-FIX" if image.cleaning else "",
            files={"rms": folder / _RMS} if motion and is_there(folder / _RMS) else {},
            anatomy=anatomy,
            native_name=folder.stem,
            notes=tuple(notes),
            # So that runs that FEAT smoothed differently are not pooled.
            variant="fix" * image.cleaning + f"s{_smoothing_mm(design):g}" * bool(_smoothing_mm(design)),
            motion=motion,
            remedies=remedies,
        )

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        folder = acquisition.folder
        found = {path: read_sidecar(path) for path in [folder.with_suffix(".json")] if is_there(path)}
        if design := _design(folder):
            found[folder / "design.fsf"] = {"RepetitionTime": design["tr"]} if design.get("tr") else {}
        return found

    def with_headers(self, run: Run) -> Run:
        return with_template(run, _design(run.bold.paths[0].parent))


def _folders_in(folder: Path, levels: int = _LEVELS) -> Iterator[Path]:
    """Those up to ``levels`` below, the likeliest first. In a run's folder, only further runs are looked for."""
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if not entry.name.startswith(".") and entry.is_dir()]
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise DataError(f"The folder cannot be read: {error.strerror}", "Check its permissions.", folder) from None
    for name in sorted(names, key=lambda name: (not name.endswith((*_ENDINGS, "fMRI")), name)):
        if name not in ("filtered_func_data.ica", "filtered_func_data_clean.ica", "MNINonLinear"):
            is_analysis = name.endswith(_ENDINGS)
            if is_analysis or folder.suffix not in _ENDINGS:
                yield folder / name
                yield from _folders_in(folder / name, levels - 1) if levels > 1 and not name.endswith(".gfeat") else ()


def _label(folder: Path) -> str:
    download = BIOBANK_FOLDER.fullmatch(folder.name)
    return download["eid"] if download else only_label(folder.name.removeprefix("sub-"))


def _entities(folder: Path, subject_folder: Path) -> dict[str, str]:
    """From the folders on the way and then the run's own name. FEAT adds a + to that each time it is run again."""
    entities = {"sub": _label(subject_folder)}
    for name in folder.relative_to(subject_folder.parent).parts[:-1]:
        if download := BIOBANK_FOLDER.fullmatch(name):
            entities |= {"sub": download["eid"], "ses": download["visit"]}
        elif name != subject_folder.name and not name.endswith(_ENDINGS):
            entities |= {key: label for key, label in split_entities(name)[0].items() if key in _KEYS}
    stem = folder.stem.rstrip("+")
    named = split_entities(stem)[0]
    entities |= {key: label for key, label in named.items() if key in _KEYS or "task" in named}
    words = only_label("".join(part for part in stem.split("_") if part.partition("-")[0] not in _KEYS))
    entities.setdefault("task", "rest" if words == "rfMRI" else words or "bold")
    in_order = {key: entities[key] for key in _KEYS if key in entities} | entities
    return {key: label for key, label in in_order.items() if key not in DERIVED_KEYS}


def _acquisition(folder: Path, subject_folder: Path) -> Acquisition:
    entities, subject = _entities(folder, subject_folder), _label(subject_folder)
    found = Acquisition({**entities, "sub": subject}, (), folder, folder.stem)
    if folder.suffix == ".gfeat":
        return replace(found, left_out="it is a higher-level analysis")
    if entities["sub"] != subject:
        return replace(found, left_out=f"it is named for sub-{entities['sub']}")
    if folder.parent.name == "unusable":
        return replace(found, left_out="UK Biobank has set it aside as unusable")
    mask = image_in(folder, "mask")
    images = tuple(
        Image(
            Bold("nifti", (path,), {}, mask, skull_stripped=True),
            {"suffix": "bold", "extension": path.name.removeprefix(name)},
            variant,
            cleaning,
        )
        for cleaning, (name, variant) in enumerate(_IMAGES.items())
        if (path := image_in(folder, name))
    )
    return replace(found, images=images, left_out="" if images else "it holds no filtered_func_data.nii.gz")


def _design(folder: Path) -> dict[str, str]:
    from bidsapp.inputs.text.decoding import read_text
    from bidsapp.inputs.text.fsf import fsf_settings

    text = read_text(folder / "design.fsf", "bytes of a model") if is_there(folder / "design.fsf") else ""
    design = {key: value for _, key, value in fsf_settings(text)}
    if design.pop("", None) and not design:
        raise DataError("This holds no setting of FEAT's", "Restore the file, or remove it.", folder / "design.fsf")
    return design


def _number(design: Mapping[str, str], key: str) -> float:
    from bidsapp.inputs.text.numbers import parse_number

    value = parse_number(design.get(key, ""))
    return value if value and math.isfinite(value) else 0.0


def _was_preprocessed(design: Mapping[str, str]) -> bool:
    return "filtering_yn" not in design or bool(_number(design, "filtering_yn"))


def _smoothing_mm(design: Mapping[str, str]) -> float:
    return max(_number(design, "smooth"), 0) * _was_preprocessed(design)


def _preprocessing(design: Mapping[str, str], folder: Path, *, has_motion: bool) -> Iterator[str]:
    """Notes on what was done to the image already."""
    was_run = _was_preprocessed(design)
    if smooth_mm := _smoothing_mm(design):
        yield f"The image was already smoothed by {smooth_mm:g} mm."
    if (n_deleted := _number(design, "ndelete")) > 0:
        yield f"FEAT has deleted the first {n_deleted:g} frames, so dummy frames and events count from the next."
    period_s = _number(design, "paradigm_hp") or 100 * is_biobank(folder)
    drift = " The motion parameters were not, so fitting them brings some drift back." if has_motion else ""
    if was_run and period_s > 0 and ("temphp_yn" not in design or _number(design, "temphp_yn")):
        yield f"The image was already high-passed at {period_s:g} s.{drift}"
    elif was_run and "temphp_yn" not in design:
        yield f"The image was probably high-passed, as is FEAT's default.{drift}"
    if not has_motion:
        yield f"There is no {_MOTION}, so head motion is unknown."

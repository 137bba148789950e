"""The raw image and sidecars of a run that preprocessing has not resampled."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.geometry import Grid
from bidsapp.images.volumes import volume_header
from bidsapp.inputs.entities import BidsFile, is_fetched, is_folder, parse_name, run_key
from bidsapp.inputs.run import Run
from bidsapp.inputs.sidecars import Sidecars, inherited_sidecars, merged
from bidsapp.inputs.text.numbers import parse_number

_SHARED_OVER = ("echo", "part")
#: A longer one is in milliseconds, and would shift the head out of the image.
_LONGEST_READOUT_S = 1.0
#: Water and fat lie this many millionths of the imaging frequency apart, and protons turn at this many MHz a tesla.
_WATER_FAT_PPM, _MHZ_PER_TESLA = 3.39941, 42.57748


def likely_raw_dirs(root: Path) -> Iterator[Path]:
    """The input itself, then the two places where BIDS keeps the raw data of derivatives."""
    yield root
    yield root / "sourcedata" / "raw"
    for parent in list(root.absolute().parents)[:2]:
        if parent.name == "derivatives" and (parent.parent / "dataset_description.json").exists():
            yield parent.parent


class RawRuns:
    """One subject's raw files. A dataset is looked at only when a run needs it."""

    def __init__(self, root: Path, raw_dir: Path | None) -> None:
        self._root, self._raw_dir = root, raw_dir
        self._listed: dict[Path, list[BidsFile]] = {}

    def complete(self, run: Run) -> tuple[Run, Sidecars]:
        """The run with its raw image in place of the file that it was known by, and that image's sidecars."""
        how = run.bold.resampling
        assert how is not None
        image, nearby, root = self._find(run)
        grid = volume_header(image.path)[1]
        sidecars = inherited_sidecars(image, nearby, root, all_needed=True)
        metadata, notes = merged(sidecars), _compare_grids(image.path, grid, how.motion_reference)
        how = replace(how, raw_dir=root)
        if how.to_field_map:
            axis, readout_s = _phase_encoding(metadata, grid, image.path)
            how = replace(how, phase_axis=axis, voxels_per_hz=readout_s)
        if metadata.get("SliceTiming"):
            notes.append("Slice timing is not corrected. Only fMRIPrep's full level corrects it.")
        bold = replace(run.bold, paths=(image.path,), resampling=how)
        return replace(run, bold=bold, volume=bold, notes=(*run.notes, *notes)), sidecars

    def _find(self, run: Run) -> tuple[BidsFile, list[BidsFile], Path]:
        own = run_key(run.entities)
        for root in [self._raw_dir] if self._raw_dir else likely_raw_dirs(self._root):
            files = self._list(root / f"sub-{run.entities['sub']}")
            images = [
                file
                for file in files
                if file.is_volume
                and file.entities.get("part", "mag") == "mag"
                and run_key(file.entities, _SHARED_OVER) == run_key(run.entities, _SHARED_OVER)
            ]
            if len(echoes := {file.entities.get("echo") for file in images}) > 1:
                cause = f"The run has {len(echoes)} echoes, which must be combined first"
                raise DataError(cause, "Run fMRIPrep with --level full.", images[0].path)
            images = [file for file in images if run_key(file.entities) == own] or images
            images.sort(key=lambda file: not is_fetched(file.path))
            if len({str(file.path).removesuffix(".gz") for file in images}) > 1:
                cause = f"This and {images[1].path.name} both claim to be the raw run"
                raise DataError(cause, "Move the one that fMRIPrep did not read out of the dataset.", images[0].path)
            if images:
                return images[0], files, root
        where = f"is not in {self._raw_dir}" if self._raw_dir else "was not found"
        raise MissingInputError(
            f"fMRIPrep wrote no preprocessed image, and the raw run to resample, {run.name}_bold.nii.gz, {where}",
            "Give the top folder of the raw BIDS dataset with --raw-dir.",
            run.bold.paths[0],
        )

    def _list(self, subject: Path) -> list[BidsFile]:
        if subject not in self._listed:
            self._listed[subject] = _bold_files(subject) if is_folder(subject) else []
        return self._listed[subject]


def _bold_files(subject: Path) -> list[BidsFile]:
    """pybids is shown one subject's folder, as a dataset's top may hold thousands.

    It is not asked to merge sidecars: it would stop at a damaged one of any run, and the ledger needs their names.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    others = re.compile(r"^/(ses-[^/]+/)?(?!func(/|$)|ses-[^/]+(/|$)|[^/]+_bold\.json$)[^/]")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            indexer = BIDSLayoutIndexer(ignore=[others], index_metadata=False)
            paths = BIDSLayout(subject, validate=False, indexer=indexer).get(return_type="filename")
    except (OSError, ValueError) as error:
        raise DataError(f"The raw folder cannot be listed ({error})", "Check its permissions.", subject) from None
    return [file for file in map(parse_name, map(Path, paths)) if file.suffix == "bold"]


def _compare_grids(path: Path, grid: Grid, reference: Path) -> list[str]:
    """The reference of head motion is a mean of raw frames, so it shows whether these are the frames that were read."""
    theirs = volume_header(reference)[1]
    if grid.has_voxels_of(theirs):
        return []
    if grid.shape == theirs.shape:
        cause = f"The raw run's voxels lie elsewhere than those of {reference.name}, so the transforms do not fit it"
        raise DataError(cause, "Give the raw dataset as fMRIPrep read it.", path)
    return [f"The raw run has another grid than {reference.name}. Check that it is the image that fMRIPrep read."]


def _phase_encoding(metadata: Mapping[str, Any], grid: Grid, path: Path) -> tuple[int, float]:
    """The raw image's axis along which the field shifts it, and the readout time with the sign of that shift."""
    remedy = "Restore the raw run's JSON sidecar, as fMRIPrep read it."
    direction = metadata.get("PhaseEncodingDirection")
    if not (isinstance(direction, str) and re.fullmatch(r"[ijk]-?", direction)):
        found = "none" if direction is None else f"{direction!r:.20}"
        cause = f"The field map needs a PhaseEncodingDirection such as j or j-, and the sidecars give {found}"
        raise DataError(cause, remedy, path)
    axis = "ijk".index(direction[0])
    readout_s = _readout_s(metadata, grid.shape[axis], path)
    if readout_s is None:
        cause = "The field map needs a readout time, and no sidecar gives TotalReadoutTime or EffectiveEchoSpacing"
        raise DataError(cause, f"{remedy} If it was given a fallback, write that as TotalReadoutTime.", path)
    if not 0 < readout_s <= _LONGEST_READOUT_S:
        cause = f"The sidecars give a readout time (TotalReadoutTime) of {readout_s:g}"
        raise DataError(cause, "Give it in seconds, and run fMRIPrep again if it read this value.", path)
    return axis, -readout_s if direction.endswith("-") else readout_s


def _readout_s(metadata: Mapping[str, Any], n_lines: int, path: Path) -> float | None:
    """By the first of fMRIPrep's rules that applies: BIDS's two, then those of vendors."""

    def number(key: str) -> float:
        value = 0.0 if metadata.get(key) is None else parse_number(str(metadata[key]))
        if value is None or not math.isfinite(value) or value < 0:
            raise DataError(f"The sidecar's {key} is {metadata[key]!r:.40}", "Write a positive number there.", path)
        return value

    if metadata.get("TotalReadoutTime") is not None:
        return number("TotalReadoutTime")
    if spacing_s := number("EffectiveEchoSpacing"):
        return spacing_s * (n_lines - 1)
    if (spacing_s := number("EchoSpacing")) and (factor := number("ParallelReductionFactorInPlane")):
        return spacing_s * (n_lines // factor - 1)
    mhz = number("ImagingFrequency") or _MHZ_PER_TESLA * number("MagneticFieldStrength")
    if mhz and (shift := number("WaterFatShift")) and (n_echoes := number("EPIFactor")):
        return shift / (_WATER_FAT_PPM * mhz * (n_echoes + 1)) * (n_lines - 1)
    return None

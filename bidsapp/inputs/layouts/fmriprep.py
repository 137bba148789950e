"""One subject of fMRIPrep's or NiBabies' output. Files are paired on exact entities, never on the nearest name."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.acquisition import Acquisition, Image, preference
from bidsapp.inputs.entities import (
    BidsFile,
    RunKey,
    as_name,
    is_fetched,
    list_folder,
    parse_name,
    run_key,
)
from bidsapp.inputs.layouts import denoised
from bidsapp.inputs.layouts.fmriprep_anatomy import anatomy_of, brain_mask, with_transforms
from bidsapp.inputs.layouts.fmriprep_minimal import is_realignment, resampled_bold, run_entities, unresampled
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.run import RESAMPLED, Anatomy, Bold, Run
from bidsapp.inputs.sidecars import Sidecars, inherited_sidecars, merged, read_sidecar

log = logging.getLogger("boldwash")

_AROMA = "smoothAROMAnonaggr"
#: Files that serve all echoes, or magnitude and phase, may lack these entities.
_SHARED_OVER = ("echo", "part")


class FmriprepReader(Reader):
    title = "fMRIPrep"
    looks_like = (
        "fMRIPrep's sub-* folders (with func/*_desc-preproc_bold.nii.gz, *_bold.dtseries.nii or *_bold.func.gii)"
    )
    expects_sidecars = True

    def __init__(self, root: Path, subject: str, folders: Sequence[Path] = ()) -> None:
        super().__init__(root, subject, folders)
        self.anat: list[BidsFile] = []
        self.func: list[BidsFile] = []
        self._list(root / f"sub-{subject}", None)
        self._by_path = {file.path: file for file in self.func}
        self._by_run: dict[RunKey, list[BidsFile]] = defaultdict(list)
        for file in self.func:
            self._by_run[run_key(file.source, _SHARED_OVER)].append(file)

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        files = cls(folder.parent, cls.subject_label(folder)).func if folder.name.startswith("sub-") else []
        return any(_is_bold(file) or is_realignment(file) for file in files)

    @classmethod
    def why_no_runs(cls, folder: Path, remedy: str) -> tuple[str, str] | None:
        files = cls(folder.parent, cls.subject_label(folder)).func
        if any(file.suffix == "bold" and file.is_volume for file in files):
            cause = "This is a raw BIDS dataset, and preprocessed images are needed"
            return cause, remedy or "Run fMRIPrep on it first, and give fMRIPrep's output folder."
        if any(file.suffix in ("boldref", "xfm") or file.desc == "confounds" for file in files):
            cause = f"{folder.name} has fMRIPrep's transforms or confounds but no preprocessed BOLD image"
            return cause, "Restore the images, or for --level minimal each run's *_desc-hmc_xfm.txt."
        return None

    @staticmethod
    def variant_of(file_name: str) -> str:
        file = parse_name(Path(file_name))
        return file.desc if "sub" in file.entities and _is_bold(file) and file.desc and file.desc != "preproc" else ""

    def acquisitions(self) -> list[Acquisition]:
        groups: dict[RunKey, list[BidsFile]] = defaultdict(list)
        for file in self.func:
            if _is_bold(file):
                groups[run_key(file.source)].append(file)
        found = [
            Acquisition(files[0].source, tuple(self._images(files)), files[0].path.parent) for files in groups.values()
        ]
        found = denoised.without_joined(found)
        # A run that has a preprocessed image, if only of one echo, is never resampled.
        imaged = {run_key(each.entities, _SHARED_OVER) for each in found}
        found += [each for each in unresampled(self.func) if run_key(each.entities, _SHARED_OVER) not in imaged]
        known = {run_key(each.entities, _SHARED_OVER) for each in found}
        for key, files in self._by_run.items():
            traces = [
                file for file in files if _is_confounds(file) or (file.suffix == "boldref" and "task" in file.entities)
            ]
            if traces and key not in known:
                why = "it has confounds or a reference image but no preprocessed BOLD image"
                found.append(Acquisition(traces[0].source, (), traces[0].path.parent, left_out=why))
        return found

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        bold, path = image.bold, image.bold.paths[0]
        entities = self._by_path[path].source
        if entities.get("sub") != self.subject:
            raise DataError(f"This file lies in the folder of sub-{self.subject}", "Move or rename it.", path)
        if image.variant == RESAMPLED:
            return self._unresampled(self._by_path[path])
        if bold.format == "gifti" and len(bold.paths) != 2:
            raise MissingInputError("The other hemisphere's file is missing", "Both hemispheres are needed.", path)
        if bold.format == "nifti" and bold.mask is None and not bold.skull_stripped:
            name = f"{as_name({**entities, **bold.space})}_desc-brain_mask.nii.gz"
            raise MissingInputError("No brain mask has this image's run, space and resolution", f"Add {name}.", path)
        beside = self._by_run[run_key(entities, _SHARED_OVER)]
        denoiser = denoised.denoiser(self._by_path[path], beside)
        confounds, notes, remedies = self.confounds(entities)
        # Our own table is of the image before it was cleaned and cut.
        if denoiser == denoised.OURS or (denoiser and not confounds):
            confounds, notes, remedies = None, [], {}

        volumes = [other for other in acquisition.images if other.bold.format == "nifti" and other.bold.mask]
        uncleaned = self._companion([other for other in volumes if not other.cleaning], entities, bold, confounds)
        volume = bold if bold.format == "nifti" else uncleaned
        files = {
            "boldref": self._in_space(entities, volume.space, "boldref", None) if volume else None,
            **({} if image.cleaning else self._components(entities)),
        }
        if image.variant == _AROMA:
            notes.append(
                "The image was already cleaned by ICA-AROMA and smoothed by 6 mm, after the confounds were taken."
            )
        elif image.cleaning and (confounds or not denoiser):
            notes.append(f"The image is desc-{image.variant}; the confounds may predate what was done to it.")
        if bold.format == "cifti" and self.version in ((20, 0, 0), (20, 0, 1), (20, 0, 2)):
            notes.append("fMRIPrep 20.0.0 to 20.0.2 wrote faulty CIFTI files. Use --file-format nifti, or rerun it.")
        anatomy = self._anatomy(entities, bold, volume, confounds)
        run = Run(
            entities,
            self.root,
            bold,
            0.0,
            0,
            volume=volume,
            uncleaned_volume=uncleaned if image.cleaning else None,
            precleaned="ICA-AROMA" if image.variant == _AROMA else image.variant,
            confounds=confounds,
            files={role: found for role, found in files.items() if found},
            anatomy=with_transforms(anatomy, entities, volume, self.anat, self.func)[0],
            notes=tuple(notes),
            remedies=remedies,
        )
        return denoised.as_denoised(run, self._by_path[path], beside) if denoiser else run

    def _unresampled(self, motion: BidsFile) -> Run:
        entities, known_by = run_entities(motion), Bold("nifti", (motion.path,), {})
        anatomy = self._anatomy(entities, known_by, known_by, None)
        anatomy, own_space = with_transforms(anatomy, entities, known_by, self.anat, self.func)
        mask = brain_mask(self.anat, entities.get("ses"), anatomy.own.t1w if anatomy.own else None)
        bold, notes = resampled_bold(motion, self.func, self.root / f"sub-{self.subject}", own_space, mask)
        files = {"boldref": bold.grid_file, **self._components(entities)}
        return Run(entities, self.root, bold, 0.0, 0, volume=bold, files=files, anatomy=anatomy, notes=tuple(notes))

    def sidecars(self, acquisition: Acquisition, image: Image) -> Sidecars:
        nearby = [file for file in self.func if file.suffix == "bold" and file.extension.endswith(".json")]
        found = inherited_sidecars(self._by_path[image.bold.paths[0]], nearby, self.root)
        # Before 21.0, surface files had no timing of their own. It is the same in every space.
        for other in acquisition.images:
            if "RepetitionTime" in merged(found):
                break
            with suppress(DataError):
                found |= inherited_sidecars(self._by_path[other.bold.paths[0]], nearby, self.root)
        return found

    def check_header_tr(self, run: Run) -> None:
        if self.version == (23, 2, 0):
            cause = "No sidecar gives the TR, and fMRIPrep 23.2.0 wrote wrong ones in headers"
            raise DataError(cause, "Restore the JSON sidecar, or give the TR with --tr.", run.bold.paths[0])

    def confounds(self, entities: Mapping[str, str]) -> tuple[Path | None, list[str], dict[str, str]]:
        """An acquisition's confounds table, notes on it and, if it is missing, the run's ``remedies``."""
        found = self._matching(entities, _is_confounds)
        if not found:
            name = as_name({key: label for key, label in entities.items() if key not in _SHARED_OVER})
            remedy = f"Add fMRIPrep's {name}_desc-confounds_timeseries.tsv, or leave the run out."
            return None, ["No confounds table has this run's entities."], {"confounds": remedy, "motion": remedy}
        found.sort(key=lambda file: (file.source != entities, file.suffix != "timeseries"))
        notes = [f"{found[0].path.name} was used, not {other.path.name}." for other in found[1:]]
        return found[0].path, notes, {}

    @cached_property
    def version(self) -> tuple[int, ...] | None:
        """fMRIPrep's version, where the dataset's description gives it."""
        try:
            description = read_sidecar(self.root / "dataset_description.json")
            program = (description.get("GeneratedBy") or [description["PipelineDescription"]])[0]
            match = re.match(r"v?([1-9]\d*)\.(\d+)\.(\d+)", program["Version"])
            return tuple(map(int, match.groups())) if match and program["Name"].lower() == "fmriprep" else None
        except (DataError, LookupError, TypeError, AttributeError):
            return None

    def _list(self, folder: Path, session: str | None) -> None:
        for name in list_folder(folder):
            if name in ("func", "anat") and folder.name not in ("func", "anat"):
                self._list(folder / name, session)
            elif session is None and re.fullmatch(r"ses-[^_.]+", name):
                self._list(folder / name, name.removeprefix("ses-"))
            elif name.startswith("sub-"):
                file = parse_name(folder / name)
                if session and "ses" not in file.entities:
                    file = replace(file, entities={"sub": file.entities["sub"], "ses": session, **file.entities})
                if folder.name == "anat" and file.entities["sub"] != self.subject:
                    log.warning("%s is not used, as it lies in the folder of sub-%s.", file.path, self.subject)
                    continue
                (self.anat if folder.name == "anat" else self.func).append(file)

    def _images(self, files: list[BidsFile]) -> list[Image]:
        images, beside = [], self._by_run[run_key(files[0].source, _SHARED_OVER)]
        is_alone = not any(file.desc in (None, "preproc", _AROMA) for file in files)
        hemispheres: dict[str, list[Path]] = defaultdict(list)
        for file in sorted(files, key=lambda file: file.entities.get("hemi", "")):
            hemispheres[as_name({**file.entities, "hemi": ""}) + file.extension].append(file.path)
        for paths in hemispheres.values():
            file = self._by_path[paths[0]]
            labels = {"suffix": "bold", "extension": file.extension, **({"desc": file.desc} if file.desc else {})}
            variant = self.variant_of(file.path.name)
            is_denoised = bool(denoised.denoiser(file, beside))
            is_result = is_denoised and is_alone and not denoised.is_smoothed_copy(file)
            if file.extension == ".func.gii":
                bolds = [Bold("gifti", tuple(paths), file.space)]
            elif file.is_volume:
                mask = self._in_space(file.source, file.space, "mask", "brain")
                if mask is None and variant == _AROMA:  # It is always at 2 mm, and its name may not say so.
                    mask = self._in_space(file.source, {**file.space, "res": "2"}, "mask", "brain")
                bolds = [
                    Bold("nifti", (path,), file.space, mask, variant == _AROMA or (is_denoised and not mask))
                    for path in paths
                ]
            else:
                bolds = [Bold("cifti", (path,), file.space) for path in paths]
            images += [Image(bold, labels, variant, int(bool(variant)), is_result) for bold in bolds]
        return images

    def _matching(self, entities: Mapping[str, str], test: Callable[[BidsFile], bool]) -> list[BidsFile]:
        """An acquisition's files that pass ``test``: its very own, else those that it shares with its other echoes."""
        own = run_key(entities)
        files = [file for file in self._by_run.get(run_key(entities, _SHARED_OVER), ()) if test(file)]
        exact = [file for file in files if run_key(file.source) == own]
        shared = [file for file in files if run_key(file.source) < own]
        fuller = [file for file in files if run_key(file.source) > own and file.source.get("part", "mag") == "mag"]
        return exact or shared or (fuller if len(fuller) == 1 else [])

    def _in_space(
        self, entities: Mapping[str, str], space: Mapping[str, str], suffix: str, desc: str | None
    ) -> Path | None:
        def test(file: BidsFile) -> bool:
            return (file.suffix, file.desc) == (suffix, desc) and file.is_volume and run_key(file.space) == wanted

        wanted = run_key(space)
        found = sorted(self._matching(entities, test), key=lambda file: file.source != entities)
        return found[0].path if found else None

    def _components(self, entities: Mapping[str, str]) -> dict[str, Path]:
        mixing = self._matching(entities, lambda file: (file.suffix, file.extension) == ("mixing", ".tsv"))
        labels = self._matching(entities, lambda file: (file.suffix, file.extension) == ("AROMAnoiseICs", ".csv"))
        labels = labels or self._matching(entities, lambda file: file.path.name.endswith("_desc-aroma_metrics.tsv"))
        # fMRIPost-AROMA writes desc-melodic, and its labels are a table of metrics.
        desc = "melodic" if labels and labels[0].suffix == "metrics" else "MELODIC"
        mixing = [file for file in mixing if (file.desc or "").upper() == "MELODIC"]
        mixing.sort(key=lambda file: file.desc != desc)
        if not (mixing and labels):  # tedana's, where they were put beside the run.
            mixing, labels = (
                self._matching(entities, lambda file, name=name: (file.desc, file.suffix, file.extension) == name)  # type: ignore[misc]
                for name in (("ICA", "mixing", ".tsv"), ("tedana", "metrics", ".tsv"))
            )
        return {"ica_mixing": mixing[0].path, "ica_labels": labels[0].path} if mixing and labels else {}

    def _companion(
        self, volumes: list[Image], entities: Mapping[str, str], bold: Bold, confounds: Path | None
    ) -> Bold | None:
        """The volume to take tissue signals from: one that is fetched and has segmentations, if there is one."""

        def rank(image: Image) -> tuple[Any, ...]:
            anatomy = self._anatomy(entities, bold, image.bold, confounds)
            has_tissues = bool(anatomy.segmentations or anatomy.probabilities)
            return (not is_fetched(image.bold.paths[0]), not has_tissues, preference(image))

        return min(volumes, key=rank).bold if volumes else None

    def _anatomy(self, entities: Mapping[str, str], bold: Bold, volume: Bold | None, confounds: Path | None) -> Anatomy:
        # Only from 20.2, which renamed the confounds, is dseg sure to number the tissues as BIDS does.
        is_renamed = confounds is None or confounds.name.endswith("_timeseries.tsv")
        is_recent = self.version >= (20, 2) if self.version else is_renamed
        of_run = self._matching(entities, lambda file: file.suffix == "dseg")
        return anatomy_of(self.root, entities, bold, volume, self.anat, of_run, trust_dseg=is_recent)


def _is_bold(file: BidsFile) -> bool:
    if file.suffix != "bold":
        return False
    if file.is_volume:  # With neither entity it is raw data.
        return "desc" in file.entities or "space" in file.entities
    return file.extension == ".dtseries.nii" or (file.extension == ".func.gii" and "hemi" in file.entities)


def _is_confounds(file: BidsFile) -> bool:
    return file.desc == "confounds" and file.suffix in ("timeseries", "regressors") and file.extension == ".tsv"

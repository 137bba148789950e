"""One subject in a QuNex study's ``sessions/`` folder, with the tables that QuNex's earlier commands stored."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError, UsageError
from bidsapp.inputs.acquisition import Acquisition, Image
from bidsapp.inputs.entities import is_folder, is_there, list_folder, only_label
from bidsapp.inputs.layouts import qunex_sessions as sessions
from bidsapp.inputs.layouts.qunex_bolds import Bolds, bolds_words
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.run import Anatomy, Bold, Run, Selection
from bidsapp.inputs.stored import MOTION_COLUMNS, FrameTable
from bidsapp.inputs.text.decoding import read_text

log = logging.getLogger("boldwash")

_NOT_SESSIONS = ("inbox", "specs", "archive", "QC")
USUAL_TAILS = {"cifti": "_Atlas", "nifti": ""}
_FORMATS = {".dtseries.nii": "cifti", ".nii.gz": "nifti", ".nii": "nifti"}
_SPACES = {"cifti": {"space": "fsLR", "den": "91k"}, "nifti": {"space": "MNI152NLin6Asym", "res": "2"}}
#: A bold's number, tail and extension. No CIFTI file but a dtseries matches.
_NAME = r"(\d{1,9})((?:\D.*?)?)(\.dtseries\.nii|\.nii\.gz|(?<!series)(?<!scalar)(?<!conn)(?<!label)\.nii)"
#: What the actions add to a name, now and in older versions.
_RESULT = re.compile(r"_(s|g7|hpss|lpss|bpss)(_|$)|_res-|_B?coeff")
_MOTION = dict(zip(MOTION_COLUMNS, ("dx(mm)", "dy(mm)", "dz(mm)", "X(deg)", "Y(deg)", "Z(deg)"), strict=True))
_SIGNALS = {"csf": "V", "white_matter": "WM", "global_signal": "WB"}
_UNREAD = {
    ".ptseries.nii": "a ptseries is not read: the dtseries that it came from gives the same parcels",
    ".4dfp.img": "4dfp images are not read: convert them to NIfTI",
}


class QunexReader(Reader):
    title = "QuNex"
    looks_like = "QuNex's sessions (with images/functional)"
    named_by_subject = False

    @classmethod
    def has_runs(cls, folder: Path) -> bool:
        images = (name for name in list_folder(folder) if name.startswith("images"))
        is_session = any(name.startswith("functional") for each in images for name in list_folder(folder / each))
        return is_session and folder.name not in _NOT_SESSIONS

    @staticmethod
    def subject_label(folder: Path) -> str:
        with contextlib.suppress(DataError):  # it is raised again when the subject's turn comes
            return _label(sessions.read_session(folder).subject)
        return _label(folder.name)

    @classmethod
    def elsewhere(cls, selection: Selection, root: Path) -> Selection:
        own = selection.own
        if needs := own.get("needs_nuisance"):
            cause = f"{needs} can be carried out only with QuNex's stored .nuisance tables, and this is no QuNex study"
            raise UsageError(cause, "Remove that, or give such signals with --custom-confounds.", root)
        if name := own.get("event_file"):
            cause = f"The event_file '{name}' is looked for in a QuNex study, and this is none"
            raise UsageError(cause, "Name the file with --events, and the order of its runs with --conc.", root)
        usual = {"cifti_tail": "_Atlas", "nifti_tail": "", "boldname": "bold", "bold_variant": "", "img_suffix": ""}
        if unused := [key for key, text in usual.items() if own.get(key, text) != text]:
            log.warning("Not used, as this is no QuNex study: %s. --hcp-variant chooses an image.", ", ".join(unused))
        words = bolds_words(own.get("bolds", ""))
        if "all" in words or _has_own_choice(selection):
            return selection
        if number := next((word for word in words if re.fullmatch(r"(bold)?\d+", word)), None):
            cause = f"'{number}' in bolds is a number that QuNex gave a run, and this is no QuNex study"
            raise UsageError(cause, "Choose the runs with --task-id and --run-index.", root)
        return replace(selection, tasks=tuple(words))

    def volume_space(self, named: Mapping[str, str], voxel_mm: float) -> Mapping[str, str]:
        return {**named, "res": f"{round(voxel_mm, 2):g}".replace(".", "p")}

    @cached_property
    def _sessions(self) -> dict[Path, "_Session"]:
        """By the folder of their images."""
        own = self.selection.own
        batch = read_text(own["batchfile"], "bytes of a model") if own.get("batchfile") else ""
        found = (_Session(folder, self.selection, batch) for folder in self.folders if self.has_runs(folder))
        return {session.functional: session for session in found}

    def acquisitions(self) -> list[Acquisition]:
        return [found for session in self._sessions.values() for found in session.chosen()]

    def every_acquisition(self) -> list[Acquisition]:
        return [session.acquisition(number) for session in self._sessions.values() for number in session.numbers]

    def pair(self, acquisition: Acquisition, image: Image) -> Run:
        return self._sessions[acquisition.folder].run(acquisition, image.bold.format)


class _Session:
    def __init__(self, folder: Path, selection: Selection, batch: str) -> None:
        own = self._own = selection.own
        self._selection, self._described = selection, sessions.read_session(folder, batch)
        self._name, self._variant = own.get("boldname") or "bold", own.get("bold_variant", "")
        self.functional = folder / f"images{own.get('img_suffix', '')}" / f"functional{self._variant}"
        subject = _label(self._described.subject)
        rest = folder.name.removeprefix("sub-").removeprefix(self._described.subject.removeprefix("sub-"))
        session = "" if _label(folder.name) == subject else only_label(rest.lstrip("_").removeprefix("ses-"))
        self._entities = {"sub": subject} | ({"ses": session} if session else {})
        #: By number, format and tail. A result counts only where the settings name its tail.
        self._images: dict[int, dict[str, dict[str, Path]]] = {}
        for name in list_folder(self.functional):
            if found := re.fullmatch(re.escape(self._name) + _NAME, name, re.ASCII):
                tail, format = found[2], _FORMATS[found[3]]
                if not _RESULT.search(tail) or tail == own.get(f"{format}_tail"):
                    self._images.setdefault(int(found[1]), {}).setdefault(format, {})[tail] = self.functional / name
        words = {number: self._described.words.get(number, ("",)) for number in self.numbers}
        self._bolds = Bolds(self.functional, self._name, words, own, self._conc_stems())

    def chosen(self) -> Iterator[Acquisition]:
        session, numbers = self._described.id, self.numbers
        if not is_folder(self.functional):
            why = f"it has no {self.functional.parent.name}/{self.functional.name}, by bold_variant and img_suffix"
            yield Acquisition(self._entities, (), self.functional, f"session {session}", why)
            return
        with contextlib.suppress(BoldwashError):  # each run is then refused for it
            listings, unmatched = self._bolds.choice
            if listings and not _has_own_choice(self._selection) and "conc" not in self._own:
                numbers = sorted({number for listing in listings for number in listing.numbers})
            for word in unmatched:
                why = f"session {session} has no .conc of that name, and no bold with that number, name or tag"
                yield Acquisition(self._entities, (), self.functional, f"'{word}' of bolds", why)
        yield from map(self.acquisition, numbers)

    def acquisition(self, number: int) -> Acquisition:
        name, images = f"{self._name}{number}", []
        for format, tails in self._images.get(number, {}).items():
            path = tails.get(self._tail(format), next(iter(tails.values())))
            labels = {"suffix": "bold", "extension": next(filter(path.name.endswith, _FORMATS))}
            images.append(Image(Bold(format, (path,), _SPACES[format]), labels))  # type: ignore[arg-type]
        entities = self._entities | {"task": self._bolds.task(number), "run": str(number)}
        return Acquisition(entities, tuple(images), self.functional, name, "" if images else self._lack(name))

    def _lack(self, name: str) -> str:
        others = [each for each in list_folder(self.functional) if re.match(rf"{re.escape(name)}\D", each)]
        unread = (why for ending, why in _UNREAD.items() if any(each.endswith(ending) for each in others))
        return next(unread, f"session {self._described.id} has {'only results' if others else 'no image'} of it")

    @cached_property
    def numbers(self) -> list[int]:
        named = (re.match(re.escape(self._name) + r"(\d{1,9})\D", name) for name in list_folder(self.functional))
        return sorted({*self._described.words, *(int(found[1]) for found in named if found)})

    def _tail(self, format: str) -> str:
        return self._own.get(f"{format}_tail", USUAL_TAILS[format])

    def _image(self, number: int, format: str) -> tuple[str, Path]:
        """The tail that the settings name; without one the usual tail, else the only one."""
        tails, tail = self._images.get(number, {}).get(format, {}), self._tail(format)
        if len(tails) == 1 and f"{format}_tail" not in self._own:
            (tail,) = tails
        if tail not in tails:
            held = " and ".join(path.name for path in tails.values()) or "none"
            raise MissingInputError(
                f"{self._name}{number} has no image with the {format}_tail '{tail}'; it has {held}",
                f"Name the tail of the image to clean with {format}_tail in a batch file, or with --{format}-tail.",
                self.functional,
            )
        return tail, tails[tail]

    def _table_tail(self, number: int) -> str:
        """Tables and masks are named after the volume, and may have outlived it."""
        pattern = rf"{re.escape(self._name)}{number}((?:\D.*)?)\.(?:nuisance|bstats)"
        tables = (re.fullmatch(pattern, name) for name in list_folder(self.functional / "movement"))
        tails = {found[1] for found in tables if found}
        volumes = self._images.get(number, {}).get("nifti", {})
        tails = set(volumes) if "" in volumes or len(volumes) == 1 or not tails else tails
        if "nifti_tail" in self._own or "" in tails or not tails:
            return self._tail("nifti")
        if len(tails) > 1:
            cause = f"{self._name}{number} has volumes or tables with the tails {' and '.join(sorted(tails))}"
            raise DataError(cause, "Choose with nifti_tail in a batch file, or with --nifti-tail.", self.functional)
        return tails.pop()

    def _conc_stems(self) -> tuple[str, ...]:
        """How the names of the session's own copies of a .conc may start."""
        kinds = {"cifti": "dtseries", "nifti": "nifti"}
        formats = [self._selection.file_format] if self._selection.file_format in kinds else list(kinds)
        tails = {format: {self._tail(format): None} for format in formats}
        for format in (format for format in formats if f"{format}_tail" not in self._own):
            tails[format] |= {tail: None for images in self._images.values() for tail in images.get(format, ())}
        return tuple(f"{self._name}{tail}_{kinds[format]}_" for format in formats for tail in tails[format])

    def run(self, acquisition: Acquisition, format: str) -> Run:
        number, name = int(acquisition.entities["run"]), acquisition.native_name
        tail, path = self._image(number, format)
        volume_tail = tail if format == "nifti" else self._table_tail(number)
        anatomy = self.functional.parent / "segmentation"
        mask_name = f"{name}{volume_tail}_frame1_brain_mask.nii.gz"
        masks = (anatomy / folder / mask_name for folder in (f"boldmasks{self._variant}", "boldmasks"))
        volume = None
        if found := self._images[number].get("nifti", {}).get(volume_tail):
            volume = Bold("nifti", (found,), _SPACES["nifti"], next(filter(is_there, masks), None), skull_stripped=True)
        bold = volume if volume and format == "nifti" else Bold("cifti", (path,), _SPACES["cifti"])

        def table(ending: str) -> tuple[Path, ...]:
            return tuple(filter(is_there, [self.functional / "movement" / f"{name}{ending}"]))

        motion = table("_mov.dat")
        nuisance, statistics, scrub = (table(f"{volume_tail}.{kind}") for kind in ("nuisance", "bstats", "scrub"))
        if not nuisance and (needs := self._own.get("needs_nuisance")):
            raise MissingInputError(
                f"{needs} can be carried out only with this table, and it does not exist",
                "Make it with QuNex's extract_nuisance_signal, or remove that.",
                self.functional / "movement" / f"{name}{volume_tail}.nuisance",
            )
        signals = [FrameTable(nuisance, _SIGNALS, tuple(_SIGNALS), others_except=("frame",))] * len(nuisance)
        signals += [FrameTable(statistics, {"dvars_intensity": "dvarsm"}, ("dvars_intensity",))] * len(statistics)
        precleaned = "QuNex" if "_res-" in tail else "ICA-FIX" if "_clean" in tail else ""
        places = (self._own.get("img_suffix", ""), self._variant, tail * (tail != USUAL_TAILS[format]))
        run = Run(
            acquisition.entities,
            self.functional.parents[2],
            bold,
            0.0,
            0,
            volume=volume,
            precleaned=precleaned,
            anatomy=_anatomy(anatomy),
            native_name=name,
            notes=(f"By its tail, the image was already cleaned by {precleaned}.",) * bool(precleaned),
            variant=" ".join(filter(None, (self._name * (self._name != "bold"), *places))),
            motion=FrameTable(motion, _MOTION, degrees=True) if motion else None,
            signals=tuple(signals),
            scrubbed=next(iter(scrub), None),
            remedies={"motion": f"Restore movement/{name}_mov.dat, or choose a recipe that needs none, such as gsr."},
        )
        return replace(run, joint=self._bolds.joint(run, number, tail))


def _label(text: str) -> str:
    return only_label(text.removeprefix("sub-"))


def _has_own_choice(selection: Selection) -> bool:
    """Whether typed flags choose the runs, in the place of ``bolds``."""
    return bool(selection.tasks or selection.entities.get("run"))


def _anatomy(folder: Path) -> Anatomy:
    """``folder`` is ``segmentation``."""
    labels = {"aparc+aseg": folder / "freesurfer/mri/aparc+aseg_bold.nii.gz"}
    surfaces = {
        f"CORTEX_{side}": folder / f"hcp/fsaverage_LR32k/{side[0]}.midthickness.32k_fs_LR.surf.gii"
        for side in ("LEFT", "RIGHT")
    }
    return Anatomy(
        segmentations={name: path for name, path in labels.items() if is_there(path)},
        midthickness={name: path for name, path in surfaces.items() if is_there(path)},
        t1w=next(
            filter(is_there, [folder.parent / "structural/T1w.nii.gz", folder.parent / "structural/T1.nii.gz"]), None
        ),
    )

"""A folder of derivatives, read one subject at a time."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bidsapp.errors import (
    BoldwashError,
    DataError,
    InvalidDatasetError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
)
from bidsapp.inputs.acquisition import Acquisition, Image, choose_image, parse_space
from bidsapp.inputs.entities import as_name, is_folder, is_there, natural, only_label, run_key
from bidsapp.inputs.headers import with_headers
from bidsapp.inputs.layouts.detection import LAYOUTS, detect_layout, named_folders, subject_folders
from bidsapp.inputs.layouts.loaded import READERS, variant_of
from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.raw_runs import RawRuns
from bidsapp.inputs.run import RESAMPLED, Run, Selection, Unusable, is_rest
from bidsapp.inputs.run_selection import Wanted, read_filter_file, select, without_repeats
from bidsapp.inputs.timing import PLAUSIBLE_TR_S, is_plausible

_MOST_LISTED = 30


@dataclass(frozen=True)
class Dataset:
    root: Path
    #: The layout's name, such as ``fmriprep``.
    layout: str
    selection: Selection
    query: Mapping[str, Wanted]

    def subjects(self) -> list[str]:
        """The selected labels, without ``sub-``. Where labels were given, no other folder is looked at."""
        wanted = self.query.get("sub")
        return sorted((label for label in self._folders if not wanted or wanted.allows("sub", label)), key=natural)

    def runs(self, subject: str, *, read_headers: bool = True, notes: list[str] | None = None) -> list[Run | Unusable]:
        """A subject's selected runs in order. Without ``read_headers`` they are paired by name and have no timing.

        ``notes`` gets a sentence for each acquisition that is left out although the flags select it.
        """
        try:
            reader = self._reader(subject)
            selected = select(reader.acquisitions(), self.selection, self.query, [] if notes is None else notes)
        except DataError as error:
            return [Unusable({"sub": only_label(subject)}, error)]
        counts = Counter(run_key(acquisition.entities) for acquisition in selected)
        runs: list[Run | Unusable] = []
        for acquisition in sorted(selected, key=lambda found: natural(as_name(found.entities))):
            try:
                _check_name(acquisition, counts[run_key(acquisition.entities)])
                image, choice = choose_image(acquisition, self.selection)
                run = self._run(reader, acquisition, image, read_headers)
                runs.append(replace(run, notes=(choice, *run.notes)))
            except BoldwashError as error:
                labels = {only_label(key) or "x": only_label(text) or "x" for key, text in acquisition.entities.items()}
                runs.append(Unusable(labels, error))
        return runs

    def rest_run(self, run: Run) -> Run:
        """The rest run that goes with a run, whatever the filters: itself, or else the first of the same direction."""
        if run.is_rest:
            return run
        reader = self._reader(run.entities["sub"])
        acquisitions = without_repeats(reader.every_acquisition())
        known_by = (run.bold.resampling.motion,) if run.bold.resampling else run.bold.paths
        own = next(image for found in acquisitions for image in found.images if image.bold.paths == known_by)
        direction = run.entities.get("dir")
        candidates = [
            (found, image)
            for found in acquisitions
            for image in found.images
            if is_rest(found.entities)
            and (direction is None or found.entities.get("dir", direction) == direction)
            and _kind(image) == _kind(own)
        ]
        if not candidates:
            raise MissingInputError(
                f"The subject has no rest run{f' of direction {direction}' if direction else ''} as {own}",
                "Add one, or use a recipe that does not scale by the rest run.",
                run.bold.paths[0],
            )

        def distance(candidate: tuple[Acquisition, Image]) -> tuple:
            entities = candidate[0].entities
            unlike = [entities.get(key) != run.entities.get(key) for key in ("ses", "dir", "acq", "rec", "echo")]
            return (unlike, natural(as_name(entities)))

        return self._run(reader, *min(candidates, key=distance), read_headers=True)

    def nothing_selected(self) -> NothingSelectedError:
        """The error for when no subject has a selected run. It says what the first subject does have."""
        subject = min(self._folders, key=natural)
        acquisitions, reasons = self._reader(subject).every_acquisition(), list[str]()
        if not select(acquisitions, Selection(), {}, reasons) and reasons and "desc" not in self.query:
            remedy = 'An image with another desc- is taken by a --bids-filter-file such as {"bold": {"desc": "LABEL"}}.'
            cause = f"No run can be used: {reasons[0]}"
            return NothingSelectedError(cause, remedy * any(found.images for found in acquisitions), self.root)
        names = [as_name(found.entities) for found in acquisitions if not found.left_out]
        held = f"sub-{subject} has {_some(sorted(names, key=natural))}" if names else f"sub-{subject} has no BOLD image"
        remedy = "Check --task-id, --session-label, the other entity flags and the filter file."
        return NothingSelectedError(f"No run matches the selection; {held}", remedy, self.root)

    @cached_property
    def _folders(self) -> dict[str, list[Path]]:
        folders = _selected_folders(self.root, self.selection) or subject_folders(self.root, self.layout)
        reader, labels = (
            READERS[self.layout],
            {only_label(label.removeprefix("sub-")) for label in self.selection.participants},
        )
        if labels and not reader.named_by_subject:
            theirs = (each for each in subject_folders(self.root, self.layout) if reader.subject_label(each) in labels)
            folders = dict.fromkeys([*folders, *theirs])
        by_label: dict[str, list[Path]] = {}
        for folder in folders:
            by_label.setdefault(reader.subject_label(folder), []).append(folder)
        return by_label

    def _reader(self, subject: str) -> Reader:
        is_listed = self.selection.participants or not READERS[self.layout].named_by_subject
        folders = self._folders.get(subject) if is_listed else None
        folders = folders or named_folders(self.root, subject) or self._folders.get(subject, [])
        reader = READERS[self.layout](self.root, subject, folders)
        reader.selection = self.selection
        return reader

    def _run(self, reader: Reader, acquisition: Acquisition, image: Image, read_headers: bool) -> Run:
        run = reader.pair(acquisition, image)
        run = replace(run, variant=run.variant or variant_of(image.bold.paths[0].name))
        if not read_headers:
            return run
        if run.bold.resampling:
            run, sidecars = self._raw_runs.complete(replace(run, variant=RESAMPLED))
            return replace(with_headers(run, reader, sidecars, self.selection.tr_s), start_time_s=0.0)
        return with_headers(run, reader, reader.sidecars(acquisition, image), self.selection.tr_s)

    @cached_property
    def _raw_runs(self) -> RawRuns:
        return RawRuns(self.root, self.selection.raw_dir)


def open_dataset(root: str | Path, selection: Selection | None = None) -> Dataset:
    """Check the folder and the selection, and detect the layout."""
    root = Path(root).expanduser().absolute()
    if ".." in root.parts:
        root = root.resolve()
    selection = selection or Selection()
    _check(selection)
    query = read_filter_file(selection.filter_file) if selection.filter_file else {}
    if not is_folder(root):
        if is_there(root) and not root.is_symlink():
            raise InvalidDatasetError("This is a file", "Give the folder that holds the subjects' folders.", root)
        raise MissingInputError("The input folder does not exist", "Check the path, and a container's mounts.", root)
    try:
        folders = _selected_folders(root, selection) or subject_folders(root)
        layout = detect_layout(root, folders, selection.input_type)
    except DataError as error:
        raise InvalidDatasetError(error.cause, error.remedy, error.path) from None
    for other in (reader for name, reader in READERS.items() if name != layout):
        selection = other.elsewhere(selection, root)
    return Dataset(root, layout, READERS[layout].checked(selection, root), query)


def _check(selection: Selection) -> None:
    if selection.space is not None:
        parse_space(selection.space)
    if selection.input_type not in (None, *LAYOUTS):
        raise UsageError(f"'{selection.input_type}' is not an input type", f"Choose from: {', '.join(LAYOUTS)}.")
    if selection.tr_s is not None and not is_plausible(selection.tr_s):
        low, high = PLAUSIBLE_TR_S
        raise UsageError(f"{selection.tr_s:g} is not a TR in seconds", f"Give --tr between {low:g} and {high:g}.")


def _selected_folders(root: Path, selection: Selection) -> list[Path]:
    """The folders of the participants asked for. ``root`` is listed only if a label is not a folder's name."""
    found = {label: named_folders(root, label) for label in selection.participants}
    if not all(found.values()):
        present = list(subject_folders(root))
        if not present:
            return []
        for label, folders in found.items():
            bare = label.removeprefix("sub-")
            found[label] = folders or [folder for folder in present if bare in _labels_of(folder)]
        if unknown := [label for label, folders in found.items() if not folders]:
            labels = [folder.name.removeprefix("sub-") for folder in present]
            raise NothingSelectedError(f"There is no participant {_some(unknown)}", f"Present: {_some(labels)}.", root)
    return list(dict.fromkeys(folder for folders in found.values() for folder in folders))


def _labels_of(folder: Path) -> set[str]:
    return {only_label(folder.name), *(reader.subject_label(folder) for reader in READERS.values())}


def _check_name(acquisition: Acquisition, namesakes: int) -> None:
    name = as_name(acquisition.entities)
    path = acquisition.images[0].bold.paths[0]
    if any(not word or only_label(word) != word for pair in acquisition.entities.items() for word in pair):
        raise DataError(f"'{name}' is not a BIDS name", "Rename it: labels hold only letters, digits and +.", path)
    if namesakes > 1:
        raise DataError(f"{namesakes} runs would all be called {name}", "Rename or move all but one.", path)


def _kind(image: Image) -> tuple:
    return (image.bold.format, run_key(image.bold.space), image.variant)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more

"""Which files hold a run's events, and those events on the run's own clock."""

import glob
import re
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.inputs.entities import list_folder
from bidsapp.inputs.events.fidl import parse_fidl
from bidsapp.inputs.events.tables import UNIT, Events, read_events_table, read_three_columns
from bidsapp.inputs.events.timeline import place_on_timeline
from bidsapp.inputs.packages import located
from bidsapp.inputs.path_patterns import CONDITION, RUN_KEYS, fill_pattern, other_owner, own_file
from bidsapp.inputs.raw_runs import likely_raw_dirs
from bidsapp.inputs.run import Run
from bidsapp.inputs.text.decoding import read_text

_THREE_COLUMN_SUFFIXES = (".txt", ".tsv", ".csv", ".ev", ".1d", ".dat", "")
#: What HCP keeps among its EVs.
_NO_EVENTS = re.compile(r"(.*_)?(Sync|Stats)\.(txt|csv)", re.IGNORECASE)


class NoEventsError(MissingInputError):
    """No file holds this run's events."""


@dataclass(frozen=True)
class EventSources:
    """Where to look. Patterns are paths in which ``{sub}``, ``{task}``, ``{run}`` and so on are filled in."""

    raw_dir: Path | None = None
    patterns: tuple[str, ...] = ()
    conc: str = ""
    condition_column: str = ""
    #: Files among these that hold something else, such as a value for each frame.
    passed_over: tuple[Path, ...] = ()


@dataclass(frozen=True)
class EventFiles:
    """One table, one .fidl with its .conc, or a three-column file for each condition."""

    table: Path | None = None
    fidl: Path | None = None
    conc: Path | None = None
    three_columns: tuple[tuple[str, Path], ...] = ()
    #: The three-column files are all that a folder holds, so some may be something else.
    sift: bool = False
    #: On files that were found or named, and are not among these.
    notes: tuple[str, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [*filter(None, (self.table, self.fidl, self.conc)), *(path for _, path in self.three_columns)]


def find_events(run: Run, sources: EventSources) -> EventFiles:
    if any(fill_pattern(pattern, run) not in sources.passed_over for pattern in sources.patterns):
        return _given(run, sources)
    if run.joint and run.joint.fidl:
        return EventFiles(fidl=run.joint.fidl, conc=run.joint.conc)
    if sources.raw_dir and (table := _inherited(run, sources.raw_dir)):
        return EventFiles(table=table)
    if "events" in run.files and (files := _in_folder(run.files["events"], run, notes := list[str]())):
        return EventFiles(three_columns=files, sift=True, notes=tuple(notes))
    if sources.raw_dir:
        remedy = "Give the top folder of the raw dataset, or name the files with --events."
        raise NoEventsError(f"No events.tsv here applies to {run.name}", remedy, sources.raw_dir)
    for root in likely_raw_dirs(run.root):
        if table := _inherited(run, root):
            return EventFiles(table=table)
    remedy = "Give the raw BIDS dataset with --raw-dir, or name the files with --events."
    raise NoEventsError(f"No events were found for {run.name}", remedy, run.bold.paths[0])


def named_files(run: Run, sources: EventSources) -> list[tuple[str, Path]]:
    """Every file of this run, of any kind, that ``--events`` or the run's own folder of EVs holds, with its name."""
    found: list[tuple[str, Path]] = []
    for place in [fill_pattern(each, run) for each in sources.patterns] or filter(None, [run.files.get("events")]):
        if CONDITION in place.name:
            found += [] if other_owner(place, run) else _by_condition(place, run, [])
        else:
            paths = _own(_listing(place) if place.is_dir() else [place], run, [])
            found += [(_rest_of_name(path, run), path) for path in paths]
    return [(name, path) for name, path in dict.fromkeys(found) if path.is_file()]


def read_events(run: Run, sources: EventSources) -> tuple[Events, int | None]:
    """The run's events, and its place in the order of a .fidl's time line if they come from one."""
    files, position = find_events(run, sources), None
    if files.fidl:
        fidl = parse_fidl(read_text(files.fidl), files.fidl)
        if abs(fidl.tr_s - run.tr_s) > 1e-3 * run.tr_s:
            cause = f"The file's TR is {fidl.tr_s:g} s, but that of {run.name} is {run.tr_s:g} s"
            raise DataError(cause, "Check that these are this run's events, and correct the first line.", files.fidl)
        place = place_on_timeline(run, files.conc)
        events = fidl.of_run(place.first_frame, run.n_frames, is_last=place.is_last).noting(*place.notes)
        events, position = replace(events, paths=tuple(files.paths)), place.position
    elif files.table:
        events = read_events_table(files.table, sources.condition_column)
    else:
        events = read_three_columns(dict(files.three_columns), sift=files.sift)
        if not events.conditions:
            folder = files.paths[0].parent
            raise NoEventsError("No file here has three columns of events", "Name the files with --events.", folder)
        others = [path for path in files.paths if path not in events.paths and not _NO_EVENTS.fullmatch(path.name)]
        events = events.noting(*(_unused(path, "it lacks the columns onset, duration and height") for path in others))
    return on_clock(events.noting(*files.notes), run), position


def on_clock(events: Events, run: Run) -> Events:
    if run.kept and (why := run.kept.removed(run.n_frames)):
        cause = f"Events cannot be timed in this denoised image, as {why}"
        raise DataError(cause, "Give the preprocessed images as INPUT.", run.bold.paths[0])
    if run.is_denoised:
        events = events.noting(
            "Onsets count from the denoised image's first frame. Check that it lost no dummy frames."
        )
    sampled_s = run.tr_s - run.delay_time_s
    if run.start_time_s is not None or run.delay_time_s:
        at_s = sampled_s / 2 if run.start_time_s is None else run.start_time_s
        when = "the middle of the acquisition" if run.start_time_s is None else "the sidecar's StartTime"
        sparse = f" Sampling is sparse: DelayTime is {run.delay_time_s:g} s." if run.delay_time_s else ""
        # Regressors stand for the middle of each frame, so only the distance from that is left to allow for.
        events = replace(events, onsets_s=events.onsets_s + (run.tr_s / 2 - at_s), sampled=sampled_s / run.tr_s)
        events = events.noting(f"Regressors are sampled at {when}, {at_s:g} s into each frame.{sparse}")
    length_s = run.n_frames * run.tr_s
    if late := int((events.onsets_s >= length_s).sum()):
        hint = " Check that these are this run's events." if 2 * late > len(events.onsets_s) else ""
        if events.onsets_s.max() > 100 * length_s:
            hint = " Onsets must be in seconds."
        events = events.noting(
            f"{late} of {len(events.onsets_s)} events start after the end of {run.name} ({length_s:g} s).{hint}"
        )
    return events


def _given(run: Run, sources: EventSources) -> EventFiles:
    tables, fidls, columns, notes, sift = [], [], [], list[str](), False
    paths = [path for each in sources.patterns if (path := fill_pattern(each, run)) not in sources.passed_over]
    for path in _own(paths, run, notes):
        if CONDITION in path.name:
            columns += _by_condition(path, run, notes)
        elif path.is_dir():
            if table := _inherited(run, path, "tsv|csv"):
                tables.append(table)
                others = _own([file for file in _listing(path) if file.suffix in (".txt", ".ev")], run, [])
                notes += [_unused(file, f"{table.name} is") for file in others]
            else:
                columns += _in_folder(path, run, notes)
                sift = True
        elif not (path.exists() or path.is_symlink()):
            notes.append(_unused(path, "it does not exist"))
        elif path.suffix.lower() == ".fidl":
            fidls.append(path)
        elif _is_table(path):
            tables.append(path)
        else:
            columns.append((_rest_of_name(path, run), path))
    columns = [(condition, path) for condition, path in columns if path not in sources.passed_over]
    if not (tables or fidls or columns):
        if paths[0].exists() and (other := other_owner(paths[0], run)):
            cause = f"This is named for {other}, which is another run than {run.name}"
            raise NoEventsError(cause, "To use it all the same, take the entities that differ out of it.", paths[0])
        raise NoEventsError(f"No events of {run.name} are here", "Check the path given to --events.", paths[0])
    if len(tables) + len(fidls) + bool(columns) > 1 or len(dict(columns)) < len(columns):
        remedy = "Give one pattern, with {sub}, {task} or {run} where the paths differ."
        raise UsageError(f"--events gives {run.name} more than one set of events", remedy)
    if sources.conc and not fidls:
        raise UsageError("--conc orders the runs of a .fidl file, and --events names none", "Leave --conc out.")
    if fidls:
        beside = fidls[0].with_suffix(".conc")
        conc = own_file(fill_pattern(sources.conc, run), run) if sources.conc else beside if beside.exists() else None
        conc = run.joint.conc if run.joint and run.joint.conc else conc
        return EventFiles(fidl=fidls[0], conc=conc, notes=tuple(notes))
    return EventFiles(table=next(iter(tables), None), three_columns=tuple(columns), sift=sift, notes=tuple(notes))


def _is_table(path: Path) -> bool:
    """Whether a file names its conditions itself. Three columns under a header still take the file's name."""
    if path.stem.lower().endswith("events"):
        return True
    header = next((line for line in read_text(path).lower().split("\n")[:10] if "onset" in line), "")
    words = set(re.findall(r"[a-z]+", re.sub(UNIT, "", header)))
    return bool(words - {"onset", "duration", "weight", "amplitude", "value", "height"})


def _unused(path: Path, why: str) -> str:
    return f"{path.name} is not used for events, as {why}."


def _own(paths: list[Path], run: Run, notes: list[str]) -> list[Path]:
    """Those that are no other run's. A name such as task-switch.txt may be meant for a condition, so it is noted."""
    owners = {path: other_owner(path, run) for path in paths}
    own = [path for path in paths if not owners[path]]
    for path, owner in owners.items():
        key = owner.partition("-")[0]
        in_doubt = owner in path.stem.split("_") and key not in ("sub", "ses") and not re.fullmatch(r"run-\d+", owner)
        if owner and in_doubt and not any(f"_{key}-" in f"_{other.name}" for other in own):
            notes.append(_unused(path, f"{owner} names another run"))
    return own


def _by_condition(pattern: Path, run: Run, notes: list[str]) -> list[tuple[str, Path]]:
    before, _, after = pattern.name.partition(CONDITION)
    paths = sorted(pattern.parent.glob(f"{glob.escape(before)}?*{glob.escape(after)}"))
    names = {path: path.name[len(before) : len(path.name) - len(after)] for path in paths if path.name[0] != "."}
    if not names:
        notes.append(_unused(pattern, "no file matches it"))
    # The pattern says which part is the condition, so task-switch is one. sub-02_win is another run's.
    of_runs = {path for path, name in names.items() if re.search(r"(^|_)(sub-|ses-|run-\d)", name)}
    return [(name, path) for path, name in names.items() if not (path in of_runs and other_owner(path, run))]


def _in_folder(folder: Path, run: Run, notes: list[str]) -> tuple[tuple[str, Path], ...]:
    files = []
    for path in _own([path for path in _listing(folder) if not path.is_dir()], run, notes):
        if path.suffix.lower() in _THREE_COLUMN_SUFFIXES and not path.name.endswith("_events.tsv"):
            files.append((_rest_of_name(path, run), path))
        elif path.suffix.lower() != ".json":
            notes.append(_unused(path, "its ending is not that of a three-column file; --events can name it"))
    if len(dict(files)) < len(files):
        twice = next(name for name, path in files if dict(files)[name] != path)
        raise DataError(f"Two files here hold the condition '{twice}' of {run.name}", "Remove one.", folder)
    return tuple(files)


def _rest_of_name(path: Path, run: Run) -> str:
    """A file's name without its entities."""
    starts = tuple(f"{key}-" for key in (*RUN_KEYS, *run.entities))
    return "_".join(part for part in path.stem.split("_") if not part.startswith(starts)) or path.stem


def _listing(folder: Path) -> list[Path]:
    return [located(folder / name) for name in sorted(list_folder(folder))]


def _inherited(run: Run, root: Path, endings: str = "tsv") -> Path | None:
    """BIDS inheritance: the nearest table all of whose entities the run has, and there the most specific."""
    folders = [root]
    for part in (*(f"{key}-{run.entities[key]}" for key in ("sub", "ses") if key in run.entities), "func"):
        folders.append(folders[-1] / part)
    for folder in reversed(folders):
        tables = [path for path in _listing(folder) if re.fullmatch(rf"(.*_)?events\.({endings})", path.name)]
        tables = [
            path
            for path in tables
            if _rest_of_name(path, run) == "events"
            and not other_owner(run.root / path.name, run)
            and all(f"sub-{run.entities['sub']}" == part for part in path.name.split("_") if part.startswith("sub-"))
        ]
        tables = [path for path in tables if path.suffix == ".tsv"] or tables
        most = max((path.name.count("_") for path in tables), default=0)
        best = [path for path in tables if path.name.count("_") == most]
        if len(best) > 1:
            raise DataError(f"Both {best[0].name} and {best[1].name} apply to {run.name}", "Remove one.", folder)
        if best:
            return best[0]
    return None

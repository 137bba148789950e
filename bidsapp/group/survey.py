"""What an output folder holds for each run, space and recipe, and what of that is current."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from bidsapp.errors import DataError
from bidsapp.group.reading import as_number
from bidsapp.inputs.entities import as_name, natural
from bidsapp.store.doubts import made_without
from bidsapp.store.held_tables import readable
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, space_label
from bidsapp.store.records import Record
from bidsapp.store.tables import MISSING, read_rows
from bidsapp.version import FORMAT_VERSION

logger = logging.getLogger("boldwash")

_POOLED = ("run", "parcels", "glm", "estimates")

Space = tuple[tuple[str, str], ...]
#: Whether outputs with these source entities and this space are wanted.
Wanted = Callable[[Mapping[str, str], Mapping[str, str]], bool]


def in_order(labels: Iterable[str]) -> list[str]:
    """Each label once, with 2 before 10."""
    return sorted(set(labels), key=lambda label: (natural(label.lower()), label))


def space_text(space: Space) -> str:
    """As in ``fsLR_den-91k``."""
    return "_".join(value if key == "space" else f"{key}-{value}" for key, value in space) or "native"


class Table(NamedTuple):
    """A run's time series or a connectome on one atlas. ``fault`` says why it is not current."""

    path: Path
    method: Mapping[str, str]
    fault: str


@dataclass(eq=False)
class Entry:
    """One run in one space under one recipe."""

    source: Mapping[str, str]
    space: Space
    recipe: str
    #: ``included``, ``excluded``, ``failed`` or ``missing``.
    status: str = "included"
    reason: str = ""
    qc: dict[str, str] = field(default_factory=dict)
    #: Its table of frames, once it is known to be current.
    frames: Path = Path()
    #: The Pearson connectome of each atlas, and the Ledoit-Wolf one where that was written.
    relmats: dict[str, Path] = field(default_factory=dict)
    shrunk: dict[str, Path] = field(default_factory=dict)
    #: In a dry survey, by atlas and the label after ``stat-``: its time series and its connectomes of every kind.
    tables: dict[tuple[str, str], Table] = field(default_factory=dict)
    #: The table of parcels of each atlas that is the subject's own.
    own_parcels: dict[str, Path] = field(default_factory=dict)
    #: Its maps by parcel, such as ALFF, each with why it is not current.
    maps: list[tuple[Record, str]] = field(default_factory=list)
    #: The method of the run, and under each atlas's label that of its connectome.
    methods: dict[str, Mapping[str, str]] = field(default_factory=dict)
    #: The hash of its image, where that is known, and whether the image is out of reach.
    scan: str = ""
    is_gone: bool = False

    @property
    def image(self) -> str:
        """Which variant of the run's image was cleaned."""
        return self.methods.get("", {}).get("image", "")

    @property
    def subject(self) -> str:
        return self.source["sub"]

    @property
    def task(self) -> str:
        return self.source.get("task", "none")

    @cached_property
    def run_name(self) -> str:
        return as_name(self.source)

    def number(self, column: str) -> float:
        return as_number(self.qc.get(column))

    def add_reason(self, reason: str, status: str | None = None) -> None:
        self.reason = "; ".join(filter(None, (self.reason, reason)))
        self.status = status or self.status


class Fit(NamedTuple):
    """A subject's estimates of a task model on one atlas."""

    names: Names
    atlas: str
    method: Mapping[str, str]
    #: The table of its contrasts' effects, if it has any.
    effects: Path | None
    runs: Sequence[str]


@dataclass
class Survey:
    #: Within a task and space, every run has an entry for every recipe.
    entries: list[Entry] = field(default_factory=list)
    fits: list[Fit] = field(default_factory=list)
    #: Fits that are not current, and refusals of task models.
    outdated_models: list[Record] = field(default_factory=list)
    refused_models: list[Record] = field(default_factory=list)
    damaged: list[DataError] = field(default_factory=list)
    #: What the folder holds and is not pooled, each with the reason.
    left_out: list[tuple[str, str]] = field(default_factory=list)
    #: The runs and tasks that are pooled although an input is gone, and those whose inputs cannot be checked.
    without_input: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    #: The runs that are pooled although they have the very image of another, each with that one.
    twins: dict[str, str] = field(default_factory=dict)
    #: The fits that are pooled although they lack a run, each with the runs.
    partial_fits: list[str] = field(default_factory=list)
    #: The digest of each current product of the kinds that are pooled, by its id.
    taken: dict[str, str] = field(default_factory=dict)

    def leave_out(self, entry: Entry, reason: str) -> None:
        self.left_out.append((f"{entry.run_name}, {entry.recipe}", reason))
        entry.add_reason(reason, "failed")
        entry.relmats, entry.qc, entry.methods = {}, {}, {}


def own_tables(entries: Iterable[Entry], space: Space, atlas: str | None) -> list[Path]:
    """One table of parcels for each pooled subject who has an atlas of their own."""
    pooled = (entry for entry in entries if entry.space == space and entry.status == "included")
    return list({each.subject: each.own_parcels[atlas] for each in pooled if atlas in each.own_parcels}.values())


def survey_outputs(input_dir: Path, root: Path, subjects: list[str], wanted: Wanted, *, dry: bool = False) -> Survey:
    """A ``dry`` one is for a reader in Python: it writes and logs nothing, and lists each run's ``tables``."""
    survey, refusals = Survey(), []
    for subject in subjects:
        ledger = Ledger(root, input_dir, dry=dry)  # one at a time, so that a large study's are never all in memory
        records = [each for each in ledger.records(f"sub-{subject}") if wanted(each.source, dict(_space_of(each)))]
        refused = [record for record in records if record.status == "refused"]
        refusals += [record for record in refused if record.kind == "run"]
        survey.refused_models += [record for record in refused if record.kind == "glm"]
        _take(ledger, [each for each in records if each.status != "refused" and not ledger.is_withdrawn(each)], survey)
        ledger.restamp()
    _count_scans_once(survey)
    if survey.twins and not dry:
        pairs = ", ".join(f"{name} and {other}" for name, other in list(survey.twins.items())[:5])
        text = "%d run(s) have the very image of another, and are pooled as if they did not: %s."
        logger.warning(text, len(survey.twins), pairs)
    survey.entries = sorted(
        _with_gaps(survey.entries, refusals),
        key=lambda entry: (natural(entry.run_name), entry.run_name, entry.space, entry.recipe),
    )
    return survey


def _take(ledger: Ledger, records: list[Record], survey: Survey) -> None:
    """Add one subject's runs and fits."""

    def is_current(record: Record, entry: Entry | None = None) -> bool:
        if change := ledger.change(record):
            reason = f"outdated, as {change.rstrip('.')}"
            survey.left_out.append((record.title, reason))
        elif reason := ledger.damage(record):
            survey.damaged.append(DataError(f"{record.title}: {reason}", "Run the participant level again."))
        else:
            survey.without_input += ledger.without_input([record])
            if record.format_version < FORMAT_VERSION and record.kind in ("run", "glm"):
                survey.unchecked.append(as_name(record.source))
        if reason and entry:
            entry.add_reason(reason)
        return not reason

    def path(record: Record, kind: str, stat: str) -> Path | None:
        found = record.names(ledger.root).path(kind, atlas=record.labels["atlas"], stat=stat)
        is_there = found.name in record.held or found.relative_to(ledger.root).as_posix() in record.files
        return readable(ledger, record, found) if is_there else None

    current = [each for each in records if each.kind in _POOLED and not ledger.fault(each)]
    survey.taken |= {record.id: record.digest for record in current}
    lacking = made_without(current, ("glm",))
    survey.partial_fits += [f"{each.title} ({lacking[each.id]})" for each in current if each.id in lacking]
    children = defaultdict(list)
    for record in records:
        for parent in record.parents:
            children[parent].append(record)
    for run in (record for record in records if record.kind == "run"):
        entry = Entry(run.source, _space_of(run), run.recipe)
        if not ledger.renamed(run):
            survey.entries.append(entry)
        if not is_current(run, entry):
            entry.status = "failed"
            continue
        entry.methods, entry.scan = {"": run.method}, run.scan
        entry.is_gone = bool(run.inputs) and not ledger.folders.locate(run.inputs[0])
        _read_quality(entry, readable(ledger, run, run.names(ledger.root).path("qc")), survey)
        entry.frames = readable(ledger, run, run.names(ledger.root).path("frames"))
        of_atlases = [each for each in children[run.id] if each.kind == "parcels" and each.source == run.source]
        for parcels in of_atlases:
            atlas = parcels.labels["atlas"]
            entry.tables.update(_tables(ledger, parcels, children[parcels.id]) if ledger.dry else ())
            if is_current(parcels, entry) and (relmat := path(parcels, "relmat", "pearsoncorrelation")):
                entry.relmats[atlas], entry.methods[atlas] = relmat, parcels.method
                if own := path(parcels, "parcels", ""):
                    entry.own_parcels[atlas] = own
                entry.maps += [(each, ledger.fault(each)) for each in children[parcels.id] if each.kind == "map"]
                other = ledger.get(parcels.id.removesuffix("parcels") + "stat-ledoitwolf_connectome")
                if other and not ledger.fault(other) and (shrunk := path(other, "relmat", "ledoitwolf")):
                    entry.shrunk[atlas] = shrunk
        if of_atlases and all(map(ledger.fault, of_atlases)):
            entry.status = "failed"
    for model in (record for record in records if record.kind == "glm"):
        if not is_current(model):
            survey.outdated_models.append(model)
            continue
        for fit in (each for each in children[model.id] if "atlas" in each.labels and each.files and is_current(each)):
            names = Names(ledger.root, fit.source, dict(_space_of(fit)), fit.recipe)
            effects = path(fit, "parcel_statmap", "effect")
            survey.fits.append(Fit(names, fit.labels["atlas"], fit.method, effects, fit.runs))


def _count_scans_once(survey: Survey) -> None:
    """A scan that has left the input under one name and is there under another, as when a subject is renamed."""
    first: dict[str, Entry] = {}
    doubled = defaultdict(list)
    for entry in sorted((entry for entry in survey.entries if entry.scan), key=lambda entry: entry.is_gone):
        other = first.setdefault(entry.scan, entry)
        if other.run_name != entry.run_name and entry.is_gone:
            survey.leave_out(entry, f"its scan is also that of {other.run_name}, and counts once")
            doubled[entry.subject].append(entry.run_name)
        elif other.run_name != entry.run_name:
            survey.twins[entry.run_name] = other.run_name
    survey.fits = [fit for fit in survey.fits if set(fit.runs).isdisjoint(doubled[fit.names.source["sub"]])]


def _tables(ledger: Ledger, parcels: Record, children: Sequence[Record]) -> Iterator[tuple[tuple[str, str], Table]]:
    held = [(parcels, "timeseries", "mean"), (parcels, "relmat", "pearsoncorrelation")]
    others = (each for each in children if each.kind == "connectome" and each.labels.keys() == {"atlas", "stat"})
    held += [(each, "relmat", each.labels["stat"]) for each in others if each.source == parcels.source]
    for record, kind, stat in held:
        atlas, change = record.labels["atlas"], ledger.change(record)
        path = record.names(ledger.root).path(kind, atlas=atlas, stat=stat)
        fault = f"outdated, as {change}" if change else ledger.damage(record)
        if fault or path.relative_to(ledger.root).as_posix() in record.files:
            yield (atlas, stat), Table(path, record.method, fault)


def _read_quality(entry: Entry, path: Path, survey: Survey) -> None:
    try:
        rows = read_rows(path)
        if len(rows) != 1:
            raise DataError(f"it has {len(rows)} rows, not one", "Run the participant level again.", path)
    except DataError as error:
        survey.damaged.append(error)
        entry.add_reason(f"{path.name}: {error.cause}", "failed")
        return
    entry.qc = rows[0]
    if entry.qc.get("excluded", "").lower() in ("1", "true"):
        reason = entry.qc.get("exclusion_reason", MISSING)
        entry.add_reason(f"by the recipe: {'too little data is left' if reason == MISSING else reason}", "excluded")


def _space_of(record: Record) -> Space:
    spelt = {"space": space_label(record.space), "res": record.space.get("res"), "den": record.space.get("den")}
    return tuple((key, label) for key, label in spelt.items() if label) if record.space else ()


def _with_gaps(entries: list[Entry], refusals: list[Record]) -> Iterator[Entry]:
    """``entries``, and one for each run that lacks a recipe which other runs of its task and space have."""
    spaces: dict[str, Counter[Space]] = defaultdict(Counter)
    spaces_of_run = defaultdict(set)
    for entry in entries:
        spaces[entry.task][entry.space] += 1
        spaces_of_run[entry.run_name].add(entry.space)
    failed = []
    for record in refusals:
        entry = Entry(record.source, (), record.recipe, "failed", record.reason)
        if record.space:
            entry.space = _space_of(record)
        elif spaces_of_run[entry.run_name]:
            entry.space = min(spaces_of_run[entry.run_name])
        elif spaces[entry.task]:
            entry.space = spaces[entry.task].most_common(1)[0][0]
        failed.append(entry)

    grids: dict[tuple[str, Space], dict[str, dict[str, Entry]]] = defaultdict(lambda: defaultdict(dict))
    for entry in [*entries, *failed]:
        first = grids[entry.task, entry.space][entry.run_name].setdefault(entry.recipe, entry)
        if first is not entry and first.status == "included":
            first.add_reason(f"these outputs stand, but a later request was refused: {entry.reason}")
    for (_, space), runs in grids.items():
        recipes = sorted({recipe for found in runs.values() for recipe in found} - {""}) or [""]
        for found in runs.values():
            source = next(iter(found.values())).source
            status, reason = ("failed", found[""].reason) if "" in found else ("missing", "not run with this recipe")
            yield from (found.get(recipe) or Entry(source, space, recipe, status, reason) for recipe in recipes)

"""What an output folder holds for each run, space and recipe, found by the names of its files."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.group.reading import as_number
from bidsapp.inputs.entities import as_name, natural
from bidsapp.store.names import Names, as_label, parse_entities, space_label
from bidsapp.store.records import Record, subject_records
from bidsapp.store.tables import MISSING, read_rows

Space = tuple[tuple[str, str], ...]
#: Whether outputs with these source entities and this space are wanted.
Wanted = Callable[[Mapping[str, str], Mapping[str, str]], bool]
_NAME = re.compile(r"sub-[A-Za-z0-9+]+(?:_[A-Za-z0-9]+-[A-Za-z0-9+]+)+_(qc|relmat|statmap)\.tsv")


def in_order(labels: Iterable[str]) -> list[str]:
    """Each label once, with 2 before 10."""
    return sorted(set(labels), key=lambda label: (natural(label.lower()), label))


def space_text(space: Space) -> str:
    """As in ``fsLR_den-91k``."""
    return "_".join(value if key == "space" else f"{key}-{value}" for key, value in space) or "native"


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
    #: The Pearson connectome of each atlas.
    relmats: dict[str, Path] = field(default_factory=dict)
    #: Its files are from before a refusal, and may not be of the present input.
    outdated: bool = False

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


@dataclass
class Survey:
    #: Within a task and space, every run has an entry for every recipe.
    entries: list[Entry] = field(default_factory=list)
    statmaps: list[Path] = field(default_factory=list)
    #: Refusals of task models.
    refused_models: list[Record] = field(default_factory=list)
    damaged: list[DataError] = field(default_factory=list)
    #: For each recipe label, task and job: the digest of each recipe that bore the label, and its first subject.
    settings: dict[tuple[str, str, str], dict[str, str]] = field(default_factory=dict)


def output_subjects(root: Path) -> list[str]:
    folders = [*root.glob("sub-*/"), *root.glob("logs/sub-*/")]
    labels = {path.name.removeprefix("sub-") for path in folders}
    return in_order(label for label in labels if label and label == as_label(label))


def survey_outputs(root: Path, subjects: list[str], wanted: Wanted) -> Survey:
    survey = Survey()
    refusals: list[Record] = []
    for subject in subjects:
        survey.entries += _subject_entries(root, subject, wanted, survey)
        for record in subject_records(root, subject):
            own = record.source.get("sub") == subject and record.job in ("run", "glm")
            if not (own and wanted(record.source, record.space)):
                continue
            if record.status == "refused":
                (refusals if record.job == "run" else survey.refused_models).append(record)
            else:
                settings = survey.settings.setdefault((record.recipe, record.source.get("task", ""), record.job), {})
                settings.setdefault(record.basis.partition("-")[0], subject)
    _mark_outdated(survey.entries, refusals)
    survey.entries = sorted(
        _with_gaps(survey.entries, refusals),
        key=lambda entry: (natural(entry.run_name), entry.run_name, entry.space, entry.recipe),
    )
    return survey


def _files(root: Path, subject: str) -> Iterator[tuple[str, Path]]:
    folder = root / f"sub-{subject}"
    for path in sorted([*folder.glob("func/*.tsv"), *folder.glob("ses-*/func/*.tsv")]):
        if (match := _NAME.fullmatch(path.name)) and path.name.startswith(f"sub-{subject}_") and "_desc-" in path.name:
            yield match[1], path


def _subject_entries(root: Path, subject: str, wanted: Wanted, survey: Survey) -> list[Entry]:
    entries: dict[tuple[str, Space, str], Entry] = {}
    measured = set()
    for kind, path in _files(root, subject):
        names, entities = Names.of(root, path), parse_entities(path.name)
        if kind == "statmap":
            if "atlas" in entities and wanted(names.source, names.space):
                survey.statmaps.append(path)
        elif kind == "qc" or (
            "atlas" in entities and entities.get("stat") == "pearsoncorrelation" and "condition" not in entities
        ):
            space = tuple(names.space.items())
            entry = entries.setdefault((names.run_name, space, names.recipe), Entry(names.source, space, names.recipe))
            if kind == "relmat":
                entry.relmats[entities["atlas"]] = path
                continue
            measured.add(entry)
            if wanted(names.source, names.space):
                _read_quality(entry, path, survey)
    found = list(entries.values())
    runs = [entry for entry in found if entry in measured or not _is_joined(entry, found)]
    return [entry for entry in runs if wanted(entry.source, dict(entry.space))]


def _is_joined(entry: Entry, others: list[Entry]) -> bool:
    """Joined runs have no QC row, and are named as their parts are but for the entities in which those differ."""
    return entry.source.get("acq", "").endswith("joined") or any(
        entry.source.items() < other.source.items() and entry.space == other.space for other in others
    )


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


def _mark_outdated(entries: list[Entry], refusals: list[Record]) -> None:
    """A refusal that names no recipe or no space holds for all."""
    of_run = defaultdict(list)
    for record in refusals:
        if not record.basis:
            of_run[as_name(record.source)].append(record)
    for entry in entries:
        for record in of_run[entry.run_name]:
            if record.recipe in ("", entry.recipe) and _space_of(record) in ((), entry.space) and not entry.outdated:
                entry.outdated = True
                entry.add_reason(f"refused at its latest attempt: {record.reason}", "failed")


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

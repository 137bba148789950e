"""The runs of an output folder that ``load_results`` is asked for, as the group level would survey them."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

from bidsapp.arguments import several
from bidsapp.errors import CannotCreateError, DataError, MissingInputError, NothingSelectedError, UsageError
from bidsapp.group.options import Options
from bidsapp.group.selection import keep_asked, labels_of, output_filter
from bidsapp.group.subjects import add_verdicts
from bidsapp.group.survey import Survey, in_order, space_text, survey_outputs
from bidsapp.inputs.entities import is_folder, only_label
from bidsapp.inputs.labels import read_labels
from bidsapp.inputs.run import Selection
from bidsapp.inputs.run_selection import Wanted
from bidsapp.quality.verdict import Thresholds
from bidsapp.store.dataset import check_format
from bidsapp.store.ledger import Ledger
from bidsapp.store.tables import read_json

Label = str | int
_MOST_LISTED = 40


def listed(labels: Iterable[str]) -> str:
    every = in_order(labels)
    more = f" and {len(every) - _MOST_LISTED:,} more" * (len(every) > _MOST_LISTED)
    return ", ".join(every[:_MOST_LISTED]) + more or "nothing"


def input_folder(root: Path, given: Path | None) -> Path:
    """Where changes of the input are looked for: as given, or where the latest call found it. It may be gone."""
    if not (is_folder(root) and Ledger(root, root, dry=True).subjects()):
        raise MissingInputError("There are no outputs of boldwash here", "Give the OUTPUT of a participant call.", root)
    try:
        check_format(root)
    except CannotCreateError as error:
        raise DataError(error.cause, "Give the OUTPUT of this or an earlier release.", error.path) from None
    if given:
        if not is_folder(given):
            raise MissingInputError("The input folder does not exist", "Check input_dir, or leave it out.", given)
        return given
    with contextlib.suppress(DataError, LookupError, TypeError, AttributeError):
        address = read_json(root / "dataset_description.json")["DatasetLinks"]["preprocessed"]
        if address.startswith("file:///"):
            return Path(os.fsdecode(unquote_to_bytes(address.removeprefix("file://"))))
    return Path(os.devnull)


def survey_selected(root: Path, input_dir: Path, asked: Mapping[str, Any]) -> Survey:
    """``asked`` holds what was given for subject, session, task, space, recipe and atlas. Each label must match."""
    labels = {name: _labels(name, given) for name, given in asked.items()}
    everyone = Ledger(root, input_dir, dry=True).subjects()
    subjects = _subjects(labels["subject"], everyone) or everyone
    sessions = {label: Wanted((label,)) for label in labels["session"]}
    tasks = {label: output_filter(Selection(tasks=(str(label),))) for label in labels["task"]}
    there: dict[str, set[str]] = {"session": set(), "task": set()}
    matched: dict[str, set[Label]] = {"session": set(), "task": set()}

    def passes(name: str, own: str | None, hits: list[Label]) -> bool:
        there[name].update(filter(None, [own]))
        matched[name].update(hits)
        return bool(hits) or not labels[name]

    def wanted(source: Mapping[str, str], space: Mapping[str, str]) -> bool:
        session, task = source.get("ses"), source.get("task")
        return passes(
            "session", session, [each for each, test in sessions.items() if test.allows("ses", session)]
        ) and (passes("task", task, [each for each, test in tasks.items() if test(source, space)]))

    survey = survey_outputs(input_dir, root, subjects, wanted, dry=True)
    for name in matched:
        for label in (each for each in labels[name] if each not in matched[name]):
            raise _nothing(name, label, there[name])
    if not survey.entries:
        remedy = "Keep logs/ with the results: it says which are current."
        raise NothingSelectedError("The folder has no record of a run of these subjects", remedy, root)
    add_verdicts(survey.entries, Thresholds())
    _narrow(survey, labels)
    return survey


def _labels(name: str, given: Any) -> list[Label]:
    """Numbers stay numbers, so that 1 finds sub-01. pandas turns those of a column with a gap into floats."""
    if given is None:
        return []
    values = [int(each) if isinstance(each, float) and each.is_integer() else each for each in several(given)]
    if not values:
        raise NothingSelectedError(f"The list for {name} is empty", "Give None to take all.")
    for value in values:
        if type(value) not in (str, int) or not str(value).strip():
            raise UsageError(f"{name} cannot be {value!r:.60}", "Give a label or a list of labels, or None for all.")
    if key := {"subject": "sub", "session": "ses", "task": "task"}.get(name):
        numbers = [each for each in values if isinstance(each, int)]
        return [*numbers, *read_labels([each for each in values if isinstance(each, str)], key)]
    return [re.sub(rf"^({name}|desc)-(?=[^./]+$)", "", str(each)) for each in values]


def _nothing(name: str, label: Label, there: Iterable[str]) -> NothingSelectedError:
    return NothingSelectedError(f"The selected results hold no {name} {label!r}", f"They hold: {listed(there)}.")


def _subjects(labels: Sequence[Label], everyone: list[str]) -> list[str]:
    by_label: dict[Label, list[str]] = {subject: [subject] for subject in everyone}
    for subject in filter(str.isdecimal, everyone):
        by_label.setdefault(int(subject), []).append(subject)
    found = []
    for label in labels:
        hits = by_label.get(label if isinstance(label, int) else only_label(label))
        if not hits:
            raise _nothing("subject", label, everyone)
        if len(hits) > 1:
            raise UsageError(f"Subject {label} may be any of {listed(hits)}", "Give the label as text.")
        found += hits
    return in_order(found)


def _narrow(survey: Survey, labels: Mapping[str, Sequence[Label]]) -> None:
    """Keep the spaces, recipes and atlases that were asked for, and of those the results that may be pooled."""
    spaces = {space_text(entry.space) for entry in survey.entries}
    spaces = {each for label in labels["space"] for each in _spaces(str(label), spaces)} or spaces
    survey.entries, survey.fits = [entry for entry in survey.entries if space_text(entry.space) in spaces], []
    recipes = _named("recipe", labels["recipe"], {entry.recipe for entry in survey.entries} - {""})
    chosen = [entry for entry in survey.entries if entry.recipe in recipes]
    atlases = {atlas for entry in chosen for atlas, _ in entry.tables}
    # An outdated run does not tell its atlases, and its being outdated is the news.
    atlases = _named("atlas", labels["atlas"], atlases) if atlases else atlases
    for entry in survey.entries:
        entry.tables = {key: table for key, table in entry.tables.items() if key[0] in atlases}
        entry.relmats = {atlas: path for atlas, path in entry.relmats.items() if atlas in atlases}
    try:
        keep_asked(survey, Options(recipes=tuple(recipes) if labels["recipe"] else ()))
    except DataError as error:
        remedy = "Run the participant level again for all subjects, or select results that were made alike."
        raise DataError(error.cause, remedy) from None


def _spaces(label: str, there: set[str]) -> list[str]:
    """The one of that full name, or else all resolutions of a template."""
    name = label.lower()
    exact = [each for each in there if each.lower() == name]
    if found := exact or [each for each in there if each.lower().startswith((f"{name}_", f"{name}+"))]:
        return found
    raise _nothing("space", label, there)


def _named(name: str, labels: Sequence[Label], there: set[str]) -> set[str]:
    """As ``--recipe`` and ``--atlas`` take them: in any letter case, by an alias, or as the file."""
    found = set()
    for label in labels:
        try:
            found |= labels_of([str(label)], there, name)
        except NothingSelectedError:
            raise _nothing(name, label, there) from None
    return found or there

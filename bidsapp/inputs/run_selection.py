"""Which acquisitions and images are wanted: the entity flags, and pybids-style filter files."""

import difflib
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean
from bidsapp.inputs.acquisition import Acquisition
from bidsapp.inputs.entities import DERIVED_KEYS, as_name, comparable, run_key
from bidsapp.inputs.run import Selection
from bidsapp.inputs.text.decoding import read_json

log = logging.getLogger("boldwash")

#: pybids' names of entities, and those in file names.
SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "description": "desc",
    "hemisphere": "hemi",
    "inversion": "inv",
    "modality": "mod",
}
_IMAGE_KEYS = DERIVED_KEYS | {"suffix", "extension", "datatype"}
_KNOWN_KEYS = sorted({*SHORT_NAMES, *SHORT_NAMES.values(), *_IMAGE_KEYS, "task", "run", "echo", "part", "chunk"})
_OTHER_QUERIES = re.compile(r"t1w|t2w|flair|fmap|sbref|roi|mask|dwi|pet|asl|anat.*|.*_xfm|.*_(surf|mask|dseg)")
_SPECIAL = re.compile(r"<?Query\.(NONE|ANY|REQUIRED|OPTIONAL)(: \d>)?")


@dataclass(frozen=True)
class Wanted:
    """What a filter file allows of one entity."""

    labels: tuple[str | int, ...] = ()
    absent: bool = False
    any_label: bool = False
    patterns: bool = False

    def allows(self, key: str, found: str | None) -> bool:
        if found is None:
            return self.absent
        if self.patterns and any(re.search(str(label), found, re.IGNORECASE) for label in self.labels):
            return True
        return self.any_label or any(_same_label(key, label, found) for label in self.labels)


def read_filter_file(path: Path) -> dict[str, Wanted]:
    """The ``bold`` query of a filter file, by short entity name."""
    try:
        content = read_json(path)
    except MissingInputError:
        raise
    except DataError as error:
        raise UsageError(error.cause, error.remedy, path) from None
    example = 'Write it as {"bold": {"task": "rest", "session": ["1", "2"]}}.'
    if not isinstance(content, dict):
        raise UsageError("A filter file holds one JSON object", example, path)
    queries = {name.strip().lower(): query for name, query in content.items()}
    if "bold" not in queries and not any(isinstance(query, dict) for query in queries.values()):
        queries = {"bold": queries}
    if "bold" not in queries and "func" in queries:
        queries["bold"] = queries.pop("func")
    others = sorted(queries.keys() - {"bold"})
    for name in others:
        if not _OTHER_QUERIES.fullmatch(name) and ("bold" not in queries or not isinstance(queries[name], dict)):
            raise UsageError(f"'{name}' is not a kind of file that can be filtered", example, path)
    if others:
        log.info("%s: only the 'bold' query selects runs; not used: %s.", path, ", ".join(others))
    query = queries.get("bold") or {}
    if not isinstance(query, dict):
        raise UsageError("'bold' must hold entities and their labels", example, path)

    query = {name.strip().lower(): value for name, value in query.items()}
    patterns = bool(query.pop("regex_search", False))
    wanted = {}
    for name, value in query.items():
        if name in ("scope", "invalid_filters", "return_type"):
            continue
        # Datasets may have entities of their own, so only a near miss of a known one is taken for a slip.
        if name not in _KNOWN_KEYS and difflib.get_close_matches(name, _KNOWN_KEYS, cutoff=0.75):
            raise UsageError(f"'{name}' is not an entity", did_you_mean(name, _KNOWN_KEYS), path)
        wanted[SHORT_NAMES.get(name, name)] = _parse_wanted(name, value, patterns, path)
    wanted.pop("hemi", None)  # Both hemispheres are always read.
    return wanted


def select(
    acquisitions: list[Acquisition], selection: Selection, query: Mapping[str, Wanted], notes: list[str]
) -> list[Acquisition]:
    """The acquisitions that pass, each with the images that pass. ``notes`` gets those left out for another reason."""
    passing, of_run = [], {key: wanted for key, wanted in query.items() if key not in _IMAGE_KEYS}
    for found in acquisitions:
        if not (_passes_flags(found, selection) and _passes(of_run, found.entities)):
            continue
        images = tuple(
            image
            for image in found.images
            if _passes(query, {**found.entities, **image.bold.space, "datatype": "func", **image.labels})
            # What another program made of the image is taken only when it is asked for by name, or stands alone.
            and (
                image.labels.get("desc") in (None, "preproc", "smoothAROMAnonaggr")
                or "desc" in query
                or image.is_result
            )
        )
        if images and not found.left_out:
            passing.append(replace(found, images=images))
        else:
            name = f"sub-{found.entities['sub']}: {found.native_name}" if found.native_name else as_name(found.entities)
            why = found.left_out or f"no filter file asks for its {', '.join(map(str, found.images))}"
            notes.append(f"{name} is left out, as {why}.")
    return without_repeats(passing)


def unmatched(selection: Selection, acquired: Iterable[tuple[Mapping[str, str], str]]) -> list[str]:
    """The labels that were asked for and that no run has. ``acquired`` holds each run's entities and native name."""
    asked = {**selection.entities, "ses": selection.sessions, "task": selection.tasks}
    had = {pair for entities, native in acquired for pair in _labels(entities, native)}
    return [
        f"{key}-{label}"
        for key, labels in asked.items()
        for label in labels
        if not any(key == other and _same_label(key, label, text) for other, text in had)
    ]


def without_repeats(acquisitions: list[Acquisition]) -> list[Acquisition]:
    """Leave out phase images, and single echoes where the echoes were also combined."""
    acquisitions = [found for found in acquisitions if not found.left_out]
    acquisitions = [found for found in acquisitions if found.entities.get("part", "mag") == "mag"]

    def rank(acquisition: Acquisition) -> int:
        # Before 23.2, the combined image kept the first echo's name; single echoes are never in a named space.
        if "echo" not in acquisition.entities:
            return 0
        return 1 if any(image.bold.space for image in acquisition.images) else 2

    best: dict[frozenset, int] = {}
    for found in acquisitions:
        key = run_key(found.entities, ("echo", "part"))
        best[key] = min(best.get(key, 2), rank(found))
    return [found for found in acquisitions if rank(found) == best[run_key(found.entities, ("echo", "part"))]]


def _parse_wanted(name: str, value: Any, patterns: bool, path: Path) -> Wanted:
    wanted = Wanted(patterns=patterns)
    for item in (value or [None]) if isinstance(value, list) else [value]:
        if isinstance(item, float) and item.is_integer():
            item = int(item)
        special = _SPECIAL.fullmatch(item) if isinstance(item, str) else None
        word = special[1] if special else None
        if item is None or word == "NONE":
            wanted = replace(wanted, absent=True)
        elif item == "*" or word:
            wanted = replace(wanted, any_label=True, absent=wanted.absent or word == "OPTIONAL")
        elif isinstance(item, str | int) and not isinstance(item, bool):
            wanted = replace(wanted, labels=(*wanted.labels, item))
            try:
                re.compile(str(item) if patterns else "")
            except re.error as error:
                raise UsageError(f"'{item}' is not a regular expression: {error}", "Correct it.", path) from None
        else:
            raise UsageError(f"'{name}' cannot be {item!r}", 'Give a label, a list of labels, "*" or null.', path)
    return wanted


def _same_label(key: str, wanted: str | int, found: str) -> bool:
    if isinstance(wanted, int):
        return found.isascii() and found.isdigit() and int(found) == wanted
    wanted = wanted.strip().removeprefix(f"{key}-")
    if key == "extension":
        return wanted.lstrip(".") == found.lstrip(".")
    return comparable(key, wanted).lower() == comparable(key, found).lower()


def _passes(query: Mapping[str, Wanted], labels: Mapping[str, str]) -> bool:
    return all(wanted.allows(key, labels.get(key)) for key, wanted in query.items())


def _passes_flags(acquisition: Acquisition, selection: Selection) -> bool:
    entities = acquisition.entities
    for key, labels in {**selection.entities, "ses": selection.sessions}.items():
        if labels and key in entities and not any(_same_label(key, label, entities[key]) for label in labels):
            return False
    names = [label for key, label in _labels(entities, acquisition.native_name) if key == "task"]
    return not selection.tasks or any(_same_label("task", task, name) for task in selection.tasks for name in names)


def _labels(entities: Mapping[str, str], native_name: str) -> list[tuple[str, str]]:
    """HCP's users also know a run as REST1 or rfMRI_REST1_LR."""
    tasks = [native_name, entities.get("task", "") + entities.get("run", "")] if native_name else []
    return [*entities.items(), *(("task", task) for task in tasks)]

"""What QuNex's key ``bolds`` chooses in a session, and which of those bolds are one model on one time line."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.entities import is_there, only_label
from bidsapp.inputs.path_patterns import fill_pattern
from bidsapp.inputs.run import Joint, Run
from bidsapp.inputs.text.decoding import read_text


@dataclass(frozen=True)
class Listing:
    """Bolds in the order of one time line."""

    name: str
    numbers: tuple[int, ...]
    conc: Path | None = None
    fidl_name: str = ""
    #: False where tags chose several bolds, which says nothing of their order.
    is_ordered: bool = True


@dataclass(frozen=True)
class Bolds:
    _functional: Path
    _name: str
    #: For each of the session's bolds, as ``Session.words``.
    _words: Mapping[int, tuple[str, ...]]
    _own: Mapping[str, str]
    _stems: tuple[str, ...]

    def task(self, number: int) -> str:
        return only_label(self._words.get(number, ("",))[0]) or "bold"

    @cached_property
    def choice(self) -> tuple[list[Listing], list[str]]:
        """What ``bolds`` stands for in this session, and those of its words that stand for nothing."""
        text, fidls = self._own.get("bolds") or "all", self._own.get("event_file", "").split("|")
        names = [name.strip().removesuffix(".conc") for name in text.split("|")]
        places = [find_listed(self._functional, name, "conc", self._stems) for name in names]
        concs = [next(filter(is_there, each), None) for each in places]
        if any(concs) and "conc" not in self._own:
            return self._of_concs(names, concs, fidls), [n for n, conc in zip(names, concs, strict=True) if not conc]
        words = bolds_words(text)
        matches = {word: [number for number in self._words if self._is_called(number, word)] for word in words}
        numbers = tuple(dict.fromkeys(number for found in matches.values() for number in found))
        is_ordered = len(numbers) == 1 or all(re.fullmatch(r"(bold)?\d+", word) for word in words)
        if fidls[0] and "conc" not in self._own and not (len(fidls) == 1 and is_ordered and all(matches.values())):
            raise MissingInputError(
                f"The event_file '{fidls[0]}' needs the order of its runs, and bolds '{text}' names no .conc here or, "
                f"as {places[0][-1].name}, in inbox/, inbox/events/ or inbox/concs/",
                "Supply it, or list the numbers of bolds that the session has, in order.",
                places[0][0],
            )
        return [Listing("", numbers, None, fidls[0], is_ordered)], [word for word in words if not matches[word]]

    def _of_concs(self, names: list[str], concs: list[Path | None], fidls: list[str]) -> list[Listing]:
        if fidls != [""] and len(fidls) != len(names):
            cause = f"bolds names {len(names)} .conc file(s), and event_file {len(fidls)} .fidl file(s)"
            raise DataError(cause, "Give one for each, joined by |.", self._functional)
        listings: list[Listing] = []
        for name, conc, fidl in zip(names, concs, fidls * len(names), strict=False):
            numbers = conc_numbers(conc, self._name) if conc else ()
            for other in listings:
                if fidl and (fidl == other.fidl_name or set(numbers) & set(other.numbers)):
                    cause = f"'{other.name}' and '{name}' of bolds share a bold or an event_file, and so their results"
                    raise DataError(cause, "Fit each in a call of its own, under a batch file of another name.", conc)
            listings += [Listing(name, numbers, conc, fidl)] * bool(conc)
        return listings

    def _is_called(self, number: int, word: str) -> bool:
        names = ("all", str(number), f"bold{number}", f"{self._name}{number}", *self._words.get(number, ()))
        return word.lower() in map(str.lower, names)

    def joint(self, run: Run, number: int, tail: str) -> Joint | None:
        listings, own = self.choice[0], self._own
        conc = fill_pattern(own["conc"], run) if own.get("conc") else None
        if "fidl" in own and not (conc or listings[0].conc):
            conc = next(filter(is_there, [fill_pattern(own["fidl"], run).with_suffix(".conc")]), None)
        if conc:
            listings = [Listing("", conc_numbers(conc, self._name), conc, listings[0].fidl_name)]
        first = listings[0]
        if not (first.conc or first.fidl_name or ("fidl" in own and "bolds" in own and first.is_ordered)):
            return None
        listing = next((each for each in listings if number in each.numbers), None)
        if listing is None:
            return Joint()
        ending = run.bold.paths[0].name.removeprefix(f"{run.native_name}{tail}")
        images = [self._functional / f"{self._name}{other}{tail}{ending}" for other in listing.numbers]
        tasks = {self.task(other) for other in listing.numbers}
        label = only_label(listing.name) or (tasks.pop() if len(tasks) == 1 else "conc")
        fidl = find_fidl(self._functional, listing.fidl_name) if listing.fidl_name else None
        return Joint(label, tuple(images), listing.conc, fidl)


def find_listed(functional: Path, name: str, kind: str, stems: tuple[str, ...] = ("",)) -> list[Path]:
    """Where a ``conc`` or ``fidl`` may lie, in QuNex's order. The session's own copy starts with a stem."""
    session = functional.parent.parent
    own = functional / ("concs" if kind == "conc" else "events")
    inboxes = [session.parent / "inbox" / each for each in ("", "events", "concs")[: 3 if kind == "conc" else 2]]
    return [
        *(own / f"{stem}{name}.{kind}" for stem in stems),
        *(inbox / f"{session.name}_{name}.{kind}" for inbox in inboxes),
    ]


def find_fidl(functional: Path, name: str) -> Path:
    places = find_listed(functional, name, "fidl")
    if found := next(filter(is_there, places), None):
        return found
    raise MissingInputError(
        f"The event_file '{name}' is neither here nor, as {places[1].name}, in inbox/ or inbox/events/",
        "Supply it, or name the file with --events.",
        places[0],
    )


def conc_numbers(path: Path, boldname: str) -> tuple[int, ...]:
    """A .conc's paths are often those of another machine, so only the numbers of its bolds count."""
    from bidsapp.inputs.events.fidl import parse_conc

    numbers = []
    for image in parse_conc(read_text(path, "bytes of a model"), path):
        if not (found := re.search(rf"(?:{re.escape(boldname)}|bold)_?(\d{{1,9}})", image.name, re.ASCII)):
            remedy = f"List the session's images, such as {boldname}1_Atlas.dtseries.nii."
            raise DataError(f"The name '{image.name[:80]}' holds no bold's number", remedy, path)
        numbers.append(int(found[1]))
    if len(set(numbers)) < len(numbers):
        raise DataError("The file lists a bold twice", "List each run once.", path)
    return tuple(numbers)


def bolds_words(text: str) -> list[str]:
    """MATLAB's list has brackets."""
    return list(filter(None, re.split(r"[\s,|]+", text.strip().removeprefix("[").removesuffix("]"))))

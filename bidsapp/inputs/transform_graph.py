"""A run's transform files, as a graph whose nodes are spaces. No file is opened here."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.errors import MissingInputError

#: The space of a run that names none.
SCANNER = "scanner"
#: In an absent link and its file's name, whichever template is asked for.
ANY_TEMPLATE = "<template>"


@dataclass(frozen=True)
class Link:
    """A file that takes *images* from ``source`` to ``target``, as ``from-X_to-Y`` and FSL's ``X2Y`` say."""

    source: str
    target: str
    path: Path
    #: An image in each of the two spaces, without which a file of FSL's means nothing; empty for ITK's. A warp field
    #: lies on its target's grid, so it may stand for that image itself.
    references: tuple[Path, ...] = ()
    #: Files that claim the same place. A chain through such a link is refused.
    rivals: tuple[Path, ...] = ()

    @property
    def is_warp(self) -> bool:
        return self.path.suffix not in (".txt", ".mat")


@dataclass(frozen=True)
class Step:
    """A link as a chain takes it: from points of its target to points of its source, unless it is ``inverted``."""

    link: Link
    inverted: bool = False

    @property
    def start(self) -> str:
        return self.link.source if self.inverted else self.link.target

    @property
    def end(self) -> str:
        return self.link.target if self.inverted else self.link.source


#: From points of one space to points of another, first step first. Empty within one space.
Chain = tuple[Step, ...]


def chain_files(chain: Chain) -> list[Path]:
    return list(dict.fromkeys(path for step in chain for path in (step.link.path, *step.link.references)))


@dataclass(frozen=True)
class Transforms:
    #: The space of the run's volume, with a cohort as in ``MNIPediatricAsym+2``. Empty where the layout has no links.
    start: str = ""
    links: tuple[Link, ...] = ()
    #: Links that the layout would have and this run lacks, so that a refusal can name their files.
    absent: tuple[Link, ...] = ()
    #: Links that are the same for everyone, and serve only where the subject's own do not.
    between_templates: tuple[Link, ...] = ()

    def reach(self, space: str) -> Chain | None:
        own = self.find(space)
        return self.find(space, self.between_templates) if own is None else own

    def cost(self, chain: Chain) -> tuple[bool, int]:
        """Lower is better."""
        return any(step.link in self.between_templates for step in chain), len(chain)

    def find(self, space: str, others: Iterable[Link] = ()) -> Chain | None:
        """The shortest chain from the run's points to those of ``space``, which may also use ``others``."""
        steps = [Step(link) for link in (*self.links, *others)]
        # ITK's fields come in both directions, and are never inverted.
        steps += [Step(step.link, True) for step in steps if step.link.path.suffix != ".h5"]
        queue: list[tuple[int, int, tuple[int, ...], str]] = [(0, 0, (), self.start.lower())]
        seen = set()
        while queue:
            length, inversions, taken, here = heapq.heappop(queue)
            if here == space.lower():
                return tuple(steps[number] for number in taken)
            if here not in seen:
                seen.add(here)
                for number, step in enumerate(steps):
                    if step.start.lower() == here:
                        way = (*taken, number)
                        heapq.heappush(queue, (length + 1, inversions + step.inverted, way, step.end.lower()))
        return None

    def lacking(self, space: str) -> list[Path]:
        """The absent files that would complete a chain to ``space``."""
        absent = [
            replace(link, source=space, path=link.path.with_name(link.path.name.replace(ANY_TEMPLATE, space)))
            if link.source == ANY_TEMPLATE
            else link
            for link in self.absent
        ]
        there = {(link.source.lower(), link.target.lower()) for link in self.links}
        absent = [link for link in absent if (link.source.lower(), link.target.lower()) not in there]
        return [step.link.path for step in self.find(space, absent) or () if step.link in absent]

    def to(self, space: str) -> Chain:
        chain = self.find(space)
        if chain is None:
            cause = f"no transform leads from the run's space ({self.start}) to {space}"
            if lacking := self.lacking(space):
                raise MissingInputError(f"this file is missing, so {cause}", "Restore it.", lacking[0])
            raise MissingInputError(cause, "Restore the transforms that preprocessing wrote.")
        return chain

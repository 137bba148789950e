"""A run under one recipe as features see it: before it is read, to say what they want, and cleaned, to write that."""

import logging
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.open_run import OpenRun
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.scan.named_masks import mask_chains
from bidsapp.inputs.run import Run
from bidsapp.inputs.transform_graph import Chain
from bidsapp.recipes.loading import recipe_table
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.store.names import Names
from bidsapp.store.records import Product, common_method
from bidsapp.version import FORMAT_VERSION

log = logging.getLogger("boldwash")
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class WantedRun:
    run: Run
    recipe: Recipe
    atlases: Sequence[Atlas]
    #: The parent of all else that is made of the run under this recipe.
    product: Product
    #: By atlas label: the parcels' time series.
    parcels: Mapping[str, Product]
    min_coverage: float


def made_of(kind: str, names: Names, runs: Sequence[WantedRun], method: Mapping[str, str], **more: Any) -> Product:
    """A product of several runs."""
    parents = [each.product for each in runs]
    held = [each.run.name for each in runs]
    return Product(kind, names, method={**common_method(parents), **method}, parents=parents, runs=held, **more)


class CleanedRun:
    """Making one queues the sums for its parcel means, so that one pass over the image serves all recipes."""

    def __init__(self, opened: OpenRun, recipe: Recipe, names: Names) -> None:
        self.opened, self.names, self.run = opened, names, opened.run
        self.cleaned: Cleaning = opened.clean(recipe)
        #: By atlas label.
        self.parcels = opened.parcels
        ask, cleans = self.cleaned.parcels.ask_means, self.cleaned.plan.cleans
        self._asked = {label: ask(parcels) for label, parcels in self.parcels.items() if cleans}
        for parcels in self.parcels.values():
            ask(parcels, 0)  # for the report
        self._made: dict[Hashable, Any] = {}

    @cached_property
    def means(self) -> dict[str, np.ndarray]:
        """By atlas label: frames after the dummy frames x parcels. Empty for a run that is excluded and not cleaned."""
        return {label: answer() for label, answer in self._asked.items()}

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """What every sidecar of this run and recipe starts from."""
        run, data, cleaned, rest = self.run, self.opened.data, self.cleaned, self.cleaned.plan.rest_run
        data_notes = [*(data.computed.notes if data.table is None else ()), *data.notes]
        atlas_notes = [note for parcels in self.parcels.values() for note in parcels.notes]
        inputs = [*run.bold.paths, run.bold.mask, *run.frame_files]
        return {
            "Sources": sources(run, [*inputs, *(rest.bold.paths if rest else ())]),
            **({"ScaledBy": rest.name} if rest else {}),
            **transforms_entry(run, self._carried()),
            "RecipeName": cleaned.recipe.label,
            "Recipe": recipe_table(cleaned.recipe),
            "Notes": list(dict.fromkeys([*run.notes, *data_notes, *data.mask_notes, *atlas_notes, *cleaned.notes])),
            **run.timing,
            "DummyFrames": cleaned.plan.n_dummy,
            "FormatVersion": FORMAT_VERSION,
        }

    def _carried(self) -> Iterator[tuple[str, Chain]]:
        run, anatomy = self.run, self.run.anatomy
        yield from ((label, chain) for label, parcels in self.parcels.items() for chain in parcels.carried)
        yield from ((path.name, chain) for path, chain in mask_chains(self.cleaned.recipe, run).items())
        if anatomy.space and anatomy.tissue_files:
            yield "the tissue masks", anatomy.transforms.find(anatomy.space) or ()

    def files_read(self) -> list[Path]:
        """Of the files that a run may have beside its image, those that have gone into the numbers so far."""
        run, opened = self.run, self.opened.data.opened
        volumes = [bold for bold in (run.volume, run.uncleaned_volume) if bold and bold.paths[0] in opened]
        tissues = run.anatomy.tissue_files if volumes else []
        surfaces = run.anatomy.midthickness.values() if self.cleaned.smoothing else ()
        return [*opened, *(bold.mask for bold in volumes if bold.mask), *tissues, *surfaces]

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """For what several products are written from."""
        if key not in self._made:
            self._made[key] = make()
        found: T = self._made[key]
        return found

    def warn(self, note: str) -> str:
        self.once(note, lambda: log.warning("%s, %s: %s", self.run.name, self.names.recipe, note))
        return note


def transforms_entry(run: Run, carried: Iterable[tuple[str, Chain]], before: Sequence[Any] = ()) -> dict[str, Any]:
    """A sidecar's ``Transforms``, if anything was carried. Files come in the order that points pass them."""

    def named(path: Path) -> str:
        return sources(run, [path])[0] if path.is_relative_to(run.root) else path.name

    entries = [
        {"Carried": what, "From": chain[-1].end, "Files": [named(step.link.path) for step in chain]}
        for what, chain in carried
        if chain
    ]
    return {"Transforms": [*before, *(each for each in entries if each not in before)]} if entries else {}


def sources(run: Run, paths: Sequence[Path | None]) -> list[str]:
    """BIDS URIs of input files."""
    return [f"bids:preprocessed:{os.path.relpath(path, run.root)}" for path in dict.fromkeys(paths) if path]

"""Opening a run for the recipes and atlases of a call."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsapp.denoise.cleaning import Cleaning, ask_basics
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context, RunData
from bidsapp.errors import DataError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Run
from bidsapp.recipes.loading import recipe_table
from bidsapp.spatial.atlases.parcels import Parcels, Target, check_atlas, parcels_on
from bidsapp.store.atlases import write_atlas
from bidsapp.store.names import Names
from bidsapp.tasks import event_regressors
from bidsapp.version import FORMAT_VERSION

if TYPE_CHECKING:
    from bidsapp.participant.settings import Settings


class Prepared:
    """Nothing is read until it is needed. What the recipes have in common is then read once."""

    def __init__(self, data: RunData, recipes: Sequence[Recipe], settings: "Settings") -> None:
        self.data, self.run, self._recipes, self._settings = data, data.run, recipes, settings
        self._cleaned: list[Cleaning] = []

    @cached_property
    def targets(self) -> list[Target]:
        run = self.run
        images = [run.bold, *([run.volume] if run.bold.format == "gifti" and run.volume else [])]
        spaces = [(image.format, image.space) for image in images]
        needs_volume = [check_atlas(atlas, spaces, run.anatomy) for atlas in self._settings.atlases]
        targets = [Target(run.bold.space, self.data.image.locations)]
        if any(needs_volume) and run.volume:
            with contextlib.suppress(DataError):  # an atlas that needs the volume is refused for the lack of it
                if volume := self.data.volume():
                    targets.append(Target(run.volume.space, volume.locations))
        return targets

    @cached_property
    def parcels(self) -> list[Parcels]:
        return [parcels_on(atlas, self.targets, self.run.anatomy) for atlas in self._settings.atlases]

    def clean(self, recipe: Recipe) -> Cleaning:
        if not self._cleaned:
            parcels = self.parcels
            for each in self._recipes:
                with contextlib.suppress(DataError):  # it is raised again when that recipe's turn comes
                    ask_basics(self.data, each, parcels)
            if self.data.table is None:
                _ = self.data.computed
        self._cleaned.append(Cleaning(self.data, recipe))
        return self._cleaned[-1]

    def write_atlases(self) -> None:
        for atlas, parcels in zip(self._settings.atlases, self.parcels, strict=True):
            write_atlas(self._settings.output_dir, atlas, parcels, self.targets[0])

    def names(self, recipe: Recipe) -> Names:
        return run_names(self.run, recipe.label, self._settings.output_dir)

    def metadata(self, cleaned: Cleaning) -> dict[str, Any]:
        run = self.run
        volume_notes = self.data.computed.notes if self.data.table is None else ()
        atlas_notes = [note for parcels in self.parcels for note in parcels.notes]
        rest = cleaned.plan.rest_run
        inputs = [*run.bold.paths, run.bold.mask, run.confounds or run.files.get("motion")]
        return {
            "Sources": sources(run, [*inputs, *(rest.bold.paths if rest else ())]),
            **({"ScaledBy": rest.name} if rest else {}),
            "RecipeName": cleaned.recipe.label,
            "Recipe": recipe_table(cleaned.recipe),
            "Notes": list(dict.fromkeys([*run.notes, *volume_notes, *atlas_notes, *cleaned.notes])),
            "RepetitionTime": run.tr_s,
            "DummyFrames": cleaned.plan.n_dummy,
            "FormatVersion": FORMAT_VERSION,
        }

    def close(self) -> None:
        while self._cleaned:
            self._cleaned.pop().close()


@contextlib.contextmanager
def prepare(
    run: Run, settings: "Settings", recipes: Sequence[Recipe] | None = None, *, dry: bool = False
) -> Iterator[Prepared]:
    context = Context(
        budget=settings.resources.budget,
        rest_run=partial(rest_run, settings=settings),
        events=partial(event_regressors, run, settings.task),
        plugins=settings.plugins,
        min_coverage=settings.min_coverage,
        seed=settings.seed,
        dry=dry,
    )
    recipes = settings.recipes if recipes is None else recipes
    with RunData(run, recipes, context) as data, contextlib.closing(Prepared(data, recipes, settings)) as prepared:
        yield prepared


def rest_run(run: Run, settings: "Settings") -> Run:
    return open_dataset(settings.input_dir, settings.selection).rest_run(run)


def run_names(run: Run, recipe_label: str, root: Path) -> Names:
    return Names(root, run.entities, run.bold.space, recipe_label)


def sources(run: Run, paths: Sequence[Path | None]) -> list[str]:
    """BIDS URIs of input files."""
    return [f"bids:preprocessed:{os.path.relpath(path, run.root)}" for path in dict.fromkeys(paths) if path]

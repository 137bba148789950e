"""Opening a run for the recipes and atlases of a call."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from bidsapp.denoise.cleaning import Cleaning, ask_basics
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context, RunData
from bidsapp.errors import DataError
from bidsapp.inputs.run import Run
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.parcels import Parcels, Target, check_atlas, parcels_on


class OpenRun(contextlib.AbstractContextManager["OpenRun"]):
    """Nothing is read until it is needed. What the recipes have in common is then read once."""

    def __init__(self, run: Run, recipes: Sequence[Recipe], atlases: Sequence[Atlas], context: Context) -> None:
        self.run, self.atlases, self._recipes = run, atlases, recipes
        self.data = RunData(run, recipes, context)
        self._cleaned: list[Cleaning] = []

    @cached_property
    def targets(self) -> list[Target]:
        run = self.run
        images = [run.bold, *([run.volume] if run.bold.format == "gifti" and run.volume else [])]
        spaces = [(image.format, image.space) for image in images]
        needs_volume = [check_atlas(atlas, spaces, run.anatomy) for atlas in self.atlases]
        targets = [Target(run.bold.space, self.data.image.locations)]
        if any(needs_volume) and run.volume and (volume := self.data.volume()):
            targets.append(Target(run.volume.space, volume.locations))
        return targets

    @cached_property
    def parcels(self) -> dict[str, Parcels]:
        """By atlas label."""
        placed = ((atlas, parcels_on(atlas, self.targets, self.run.anatomy)) for atlas in self.atlases)
        return {atlas.label: replace(each, individual=True) if atlas.is_own else each for atlas, each in placed}

    def clean(self, recipe: Recipe) -> Cleaning:
        if not self._cleaned:
            parcels = list(self.parcels.values())
            for each in self._recipes:
                with contextlib.suppress(DataError):  # it is raised again when that recipe's turn comes
                    ask_basics(self.data, each, parcels)
            if self.data.table is None:
                _ = self.data.computed
        self._cleaned.append(Cleaning(self.data, recipe))
        return self._cleaned[-1]

    def __exit__(self, *_: object) -> None:
        while self._cleaned:
            self._cleaned.pop().close()
        self.data.__exit__()


#: Opens a run for some recipes, as the call would.
Opener = Callable[[Run, Sequence[Recipe]], OpenRun]

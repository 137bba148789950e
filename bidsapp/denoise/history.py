"""The steps planned so far, and what they amount to for the data, a tissue or a table of regressors."""

import numpy as np

from bidsapp.denoise.image import Image, Volume
from bidsapp.denoise.notes import Departure
from bidsapp.denoise.operations import Chain, Linear, Operation, Rescale, Within
from bidsapp.denoise.plan import Stage
from bidsapp.recipes.schema import Recipe

#: The mask that surface data count as.
SURFACE_TISSUE = "gm"


class History:
    def __init__(self, recipe: Recipe, notes: list[str]) -> None:
        self.stages: list[Stage] = []
        self._recipe, self._notes = recipe, notes

    def mask(self, volume: Volume, name: str) -> np.ndarray:
        """A named mask at the volume's locations. Its substitutions are noted."""
        region = volume.regions(self._recipe.mask)[name]
        self._notes += region.notes
        return volume.at_locations(region.voxels)

    def place(self, operation: Operation, where: tuple[str, ...], image: Image, on: np.ndarray) -> Operation | None:
        """An operation as it falls on the locations ``on``: on all of them, on some, or (None) on none."""
        if not where:
            return operation
        if not isinstance(image, Volume):
            return operation if SURFACE_TISSUE in where else None
        region = np.any([self.mask(image, name) for name in where], axis=0)
        if region[on].all():
            return operation
        assert not isinstance(operation, Within)
        return Within(operation, region) if region[on].any() else None

    def of_data(self) -> Chain:
        return Chain(tuple(stage.operation for stage in self.stages if stage.operation))

    def of_image(self, target: str, image: Image, on: np.ndarray) -> Chain:
        """What the steps that act on ``target`` do to some locations of an image that tissue signals come from."""
        placed = [
            self.place(stage.regressor_operation, stage.step.where, image, on)
            for stage in self.stages
            if target in stage.step.to and stage.regressor_operation
        ]
        return Chain(tuple(filter(None, placed)))

    def of_columns(self, group: str, tissue: str = "") -> Chain:
        """What they do to regressors that come as columns. ``tissue`` is the mask that a column is the mean of."""
        operations = []
        for stage in self.stages:
            operation, where = stage.regressor_operation, stage.step.where
            if group not in stage.step.to or (where and group == "tissue" and tissue not in where):
                continue
            if isinstance(operation, Linear):
                operations.append(operation)
            elif operation is not None and not isinstance(operation, Rescale):
                self._notes.append(
                    Departure(
                        f"The {stage.step.kind} step acts on each voxel, so it could not reach tissue signals "
                        "that come as confounds columns."
                    )
                )
        return Chain(tuple(operations))

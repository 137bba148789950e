"""A run under one recipe: its plan, and what can be made from it, each part when it is first asked for."""

from functools import cached_property

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.coverage import Coverage
from bidsapp.denoise.dense import DenseSeries
from bidsapp.denoise.freedom import Freedom, count_freedom
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.parcel_means import ParcelMeans
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.planner import make_plan
from bidsapp.denoise.qc_traces import QcTraces
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.sums import FrameMoments, LocationLevels, Sample, WeightedSums
from bidsapp.denoise.smoothing import RunSmoothing
from bidsapp.denoise.steps.scale import Scale, rescaling
from bidsapp.spatial.atlases.parcels import Parcels


def ask_basics(data: RunData, recipe: Recipe, all_parcels: list[Parcels]) -> None:
    """Queue the sums that need no plan, so that a pass which planning sets off gathers them too."""
    skip, inside, ask = data.n_dummy(recipe), data.cleaned_locations(recipe, []), data.image.scanner.ask
    ask(LocationLevels(skip))
    ask(FrameMoments(inside, skip, spread=True))
    ask(Sample(inside, skip, data.run.n_frames))
    for parcels in () if recipe.smoothing.reaches_all else all_parcels:
        if parcels.weights[0] is not None:
            for chain in (Chain(), _known_start(recipe, data)):
                ask(WeightedSums(parcels.label, parcels.weights[0], inside, skip, chain))


def _known_start(recipe: Recipe, data: RunData) -> Chain:
    """What each location needs before averaging, if that is only to be scaled by itself. A wrong guess costs time."""
    first, *rest = recipe.steps or (None,)
    if not isinstance(first, Scale) or first.is_linear or "data" not in first.to:
        return Chain()
    is_by_itself = first.reference == "self" or data.run.is_rest
    is_confined = first.where or (data.run.bold.format == "nifti" and any(step.where for step in rest))
    if is_confined or recipe.censor.omit or not (is_by_itself and all(step.is_linear for step in rest)):
        return Chain()
    return Chain((rescaling(first.method),))


class Cleaning:
    """Where a part takes ``stop``, that counts the plan's stages: 0 is before cleaning, and None after all of it."""

    def __init__(self, data: RunData, recipe: Recipe, plan: Plan | None = None) -> None:
        self.data, self.run, self.recipe = data, data.run, recipe
        self.plan = plan or make_plan(data, recipe)
        self.locations = data.image.locations

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.data, self.recipe, self.plan)

    @cached_property
    def smoothing(self) -> RunSmoothing | None:
        """None if the recipe smooths nothing, or copies only."""
        options = self.recipe.smoothing
        return RunSmoothing(self.data, options, self.coverage) if options.reaches_all else None

    @cached_property
    def smoothed(self) -> "Cleaning":
        """The same plan with smoothing that reaches everything, for the copies."""
        recipe = replace(self.recipe, smoothing=replace(self.recipe.smoothing, parcels=True))
        return Cleaning(self.data, recipe, self.plan)

    @cached_property
    def parcels(self) -> ParcelMeans:
        return ParcelMeans(self.data, self.plan, self.coverage, self.smoothing)

    @cached_property
    def dense(self) -> DenseSeries:
        return DenseSeries(self.data, self.recipe, self.plan, self.coverage, self.smoothing)

    @cached_property
    def qc(self) -> QcTraces:
        return QcTraces(self.data, self.recipe, self.plan)

    @property
    def connectome_frames(self) -> np.ndarray:
        """What was censored before the image came here is no data, whatever the recipe."""
        uses_all = self.recipe.output.connectome_frames == "all" and not self.run.kept
        return ~self.plan.unusable if uses_all else self.plan.kept

    @cached_property
    def freedom(self) -> Freedom:
        return count_freedom(self.plan.stages, self.plan.kept, self.run.tr_s)

    @property
    def notes(self) -> list[str]:
        return [*self.plan.notes, *(self.smoothing.notes if self.plan.cleans and self.smoothing else ())]

    def close(self) -> None:
        """Release the smoothed images, if any were made."""
        if "dense" in vars(self):
            self.dense.close()
        if "smoothed" in vars(self):
            self.smoothed.close()

"""A run under one recipe: its parcel means, its dense series and its frame statistics, each made when asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.denoise.filters import reciprocal
from bidsapp.denoise.freedom import Freedom, count_freedom
from bidsapp.denoise.history import History
from bidsapp.denoise.image import Image, Volume
from bidsapp.denoise.measures import FrameMoments, Levels, LocationLevels, Sample, WeightedSums
from bidsapp.denoise.operations import Chain, Rescale
from bidsapp.denoise.planning import cleaned_locations, make_plan
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan import squared_changes
from bidsapp.errors import DataError
from bidsapp.images.series import Series
from bidsapp.recipes.schema import Recipe
from bidsapp.recipes.steps import Regress
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.spatial.tissue import TISSUES, tissue_mask

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from bidsapp.spatial.smoothing.smoother import Smoother


def ask_basics(data: RunData, recipe: Recipe, all_parcels: list[Parcels]) -> None:
    """Queue the sums that need no plan, so that a pass which planning sets off gathers them too."""
    skip, inside, ask = data.n_dummy(recipe), cleaned_locations(data, recipe, []), data.image.scanner.ask
    ask(LocationLevels(skip))
    ask(FrameMoments(inside, skip, spread=True))
    ask(Sample(inside, skip, data.run.n_frames))
    for parcels in () if recipe.smoothing.is_on else all_parcels:
        if parcels.weights[0] is not None:
            ask(WeightedSums(parcels.label, parcels.weights[0], inside, skip))


class Transformed(Series):
    """A series of ``n_frames`` made from another's blocks as they are read."""

    def __init__(self, source: Series, n_frames: int, function: Callable[[np.ndarray, slice], np.ndarray]) -> None:
        self.locations, self.n_frames = source.locations, n_frames
        self._source, self._function = source, function

    def read(self, columns: slice) -> np.ndarray:
        return self._function(self._source.read(columns), columns).astype(np.float32, copy=False)


def after_chain(source: Series, chain: Chain, usable: np.ndarray, skip: int) -> Series:
    """The ``usable`` locations after ``chain``, without the first ``skip`` frames. The others are 0."""

    def clean(values: np.ndarray, columns: slice) -> np.ndarray:
        chosen, x = usable[columns], values[skip:]
        indices = np.arange(*columns.indices(len(usable)))
        if chosen.all():
            return chain.on_block(x, indices)
        result = np.zeros(x.shape, np.float32, order="F")
        result[:, chosen] = chain.on_block(x[:, chosen], indices[chosen])
        return result

    return Transformed(source, source.n_frames - skip, clean)


class Cleaned:
    """``stop`` counts the plan's stages: 0 is before cleaning, and None after all of it."""

    def __init__(self, data: RunData, recipe: Recipe) -> None:
        self.data, self.run, self.recipe = data, data.run, recipe
        self.plan = make_plan(data, recipe)
        self._image, self._skip = data.image, self.plan.n_dummy
        self.raw, self.locations = self._image.series, self._image.locations
        self._folded: dict[object, csr_array] = {}
        self._smoothed: dict[int | None, Series] = {}

    @cached_property
    def _levels(self) -> Levels:
        return self._image.scanner.ask(LocationLevels(self._skip))()

    @property
    def raw_mean(self) -> np.ndarray:
        return self._levels.mean

    @property
    def raw_sd(self) -> np.ndarray:
        return self._levels.sd

    @cached_property
    def covered(self) -> np.ndarray:
        """The locations that are in the recipe's mask, finite and not constant."""
        covered = self._levels.covered & self.plan.inside
        if not covered.any():
            cause = "no location in this image is finite and varies over time"
            raise DataError(cause, "Check this run's preprocessing.", self.run.bold.paths[0])
        if self.recipe.smoothing.is_on and isinstance(self._image, Volume):
            covered &= self._image.at_locations(self._image.smoothing_voxels(self.recipe.smoothing)[1])
        return covered

    @property
    def connectome_frames(self) -> np.ndarray:
        return self.plan.kept if self.recipe.output.connectome_frames == "kept" else ~self.plan.unusable

    @cached_property
    def freedom(self) -> Freedom:
        return count_freedom(self.plan.stages, self.plan.kept, self.run.tr_s)

    @property
    def notes(self) -> list[str]:
        smoothing = self._smoothing[0].notes if self.plan.cleans and self.recipe.smoothing.is_on else ()
        return [*self.plan.notes, *smoothing]

    @cached_property
    def _smoothing(self) -> tuple["Smoother", np.ndarray]:
        """The smoother, and the locations that feed it."""
        from bidsapp.spatial.smoothing.smoother import build_smoother

        options, image = self.recipe.smoothing, self._image
        usable, output = self.covered, None
        if isinstance(image, Volume):
            within, output = (image.at_locations(voxels) for voxels in image.smoothing_voxels(options))
            usable = self._levels.covered & within
        widths = (options.surface_fwhm_mm, options.volume_fwhm_mm)
        surface_mm, volume_mm = (float(np.sqrt(max(width**2 - options.existing_fwhm_mm**2, 0))) for width in widths)
        is_volume = isinstance(image, Volume)
        smoother = build_smoother(
            self.locations,
            usable,
            self.run.anatomy.midthickness,
            surface_fwhm_mm=surface_mm,
            volume_fwhm_mm=volume_mm,
            voxel_fwhm=options.nifti_fwhm_voxels or None if is_volume else None,
            normalise=not is_volume or options.within != "none",
            radius_voxels=options.radius_voxels or None if is_volume else None,
            output=output,
            scratch_dir=self.data.context.budget.scratch_dir,
        )
        return smoother, usable

    @cached_property
    def in_parcels(self) -> np.ndarray:
        """The locations that parcels may average, covered or not."""
        name = self.recipe.tissue.parcel_mask
        if name and isinstance(self._image, Volume):
            return self.plan.inside & History(self.recipe, self.plan.notes).mask(self._image, name)
        return self.plan.inside

    def _covered_weight(self, parcels: Parcels, covered: np.ndarray | None = None) -> np.ndarray:
        total = np.zeros(len(parcels.names))
        if parcels.weights[0] is not None:
            total += parcels.weights[0] @ (self.covered & self.in_parcels if covered is None else covered)
        if beside := self._beside(parcels):
            total += parcels.weights[1] @ (beside.brain & beside.scanner.ask(LocationLevels(self._skip))().covered)
        return total

    def _beside(self, parcels: Parcels) -> Image | None:
        """The run's volume, if the atlas has parts that its surface data lack."""
        return self.data.volume() if len(parcels.weights) > 1 and parcels.weights[1] is not None else None

    def coverage(self, parcels: Parcels, *, whole_brain: bool = False) -> np.ndarray:
        """The share of each parcel that is covered: within the recipe's own masks, or within the brain mask."""
        covered = self._levels.covered & self._image.brain if whole_brain else None
        return np.minimum(self._covered_weight(parcels, covered) * reciprocal(parcels.full_weight), 1).round(9)

    def ask_parcel_means(self, parcels: Parcels, stop: int | None = None) -> Callable[[], np.ndarray]:
        """Queue the sums for ``parcel_means``, so that many recipes and atlases share a pass."""
        each, shared = self.plan.chain(0, stop).split()
        asked = []
        if (weights := parcels.weights[0]) is not None:
            name: object = parcels.label
            mask = self.in_parcels
            if self.recipe.smoothing.is_on:
                smoother, usable = self._smoothing
                name = (parcels.label, self.recipe.smoothing, np.packbits(self.covered & mask).tobytes())
                if name not in self._folded:
                    self._folded[name] = smoother.fold(weights.multiply(self.covered & mask).tocsr())
                weights, mask = self._folded[name], usable
            asked.append(self._image.scanner.ask(WeightedSums(name, weights, mask, self._skip, each)))
        if beside := self._beside(parcels):
            if any(isinstance(operation, Rescale) for operation in each.operations):
                cause = f"atlas {parcels.label} takes parcels from a second image, which cannot be scaled by a rest run"
                raise DataError(cause, "Use CIFTI input, or an atlas of the cortex alone.", self.run.bold.paths[0])
            sums = WeightedSums(parcels.label, parcels.weights[1], beside.brain, self._skip, each)
            asked.append(beside.scanner.ask(sums))

        def means() -> np.ndarray:
            total, coverage = self._covered_weight(parcels), self.coverage(parcels)
            enough = (coverage >= self.data.context.min_coverage) & (total > 0)
            result = np.full((len(self.plan.kept), len(total)), np.nan)
            result[:, enough] = shared(sum(answer()[:, enough] for answer in asked) / total[enough])
            return result

        return means

    def parcel_means(self, parcels: Parcels, stop: int | None = None) -> np.ndarray:
        """Frames x parcels. A parcel with too little coverage is NaN."""
        return self.ask_parcel_means(parcels, stop)()

    def series(self, stop: int | None = None) -> Series:
        """Every location, cleaned block by block as it is read. Those that are not covered are 0."""
        smooth = self.recipe.smoothing.is_on
        if smooth and stop in self._smoothed:
            return self._smoothed[stop]
        usable = self._smoothing[1] if smooth else self.covered
        series = after_chain(self.raw, self.plan.chain(0, stop), usable, self._skip)
        if not smooth:
            return series
        from bidsapp.spatial.smoothing.smoother import smooth_series

        self._smoothed[stop] = smooth_series(series, self._smoothing[0], self.data.context.budget)
        return self._smoothed[stop]

    def finished_series(self) -> Series:
        """The cleaned image with its censored frames as the recipe writes them."""
        mode = self.recipe.output.censored_frames
        n_frames = int(self.plan.kept.sum()) if mode == "drop" else len(self.plan.kept)

        def finish(values: np.ndarray, columns: slice) -> np.ndarray:
            finished = self.plan.finish(values, mode)
            # What lies outside the brain stays 0 in a frame that is n/a.
            return np.where(self.covered[columns], finished, np.nan_to_num(finished)) if mode == "nan" else finished

        return Transformed(self.series(), n_frames, finish)

    def close(self) -> None:
        """Release the smoothed images."""
        while self._smoothed:
            self._smoothed.popitem()[1].close()

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        columns, before = self._image.scanner.ask(Sample(self._unplanned_inside, self._skip, self.run.n_frames))()
        columns, before = columns[self.plan.inside[columns]], before[:, self.plan.inside[columns]]
        return columns, before, self.plan.chain()(before, columns) if self.plan.cleans else None

    def sample(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """A fixed sample of locations, and their series before and after the steps (not smoothed)."""
        return self._sample

    @cached_property
    def _unplanned_inside(self) -> np.ndarray:
        return cleaned_locations(self.data, self.recipe, [])

    def tissue_classes(self) -> np.ndarray | None:
        """For each location of a volume 1 (grey matter), 2 (white matter), 3 (CSF) or 0, if there is a segmentation."""
        if not isinstance(self._image, Volume):
            return None
        classes = np.zeros(len(self.locations), np.uint8)
        for number, name in enumerate(TISSUES, 1):
            if found := tissue_mask(self.run.anatomy, name, self._image.grid):
                classes[self._image.at_locations(found[0])] = number
        return classes if classes.any() else None

    @cached_property
    def traces(self) -> dict[str, np.ndarray]:
        """The columns of the frames table. Those that look back are NaN in a frame that has no predecessor."""
        plan, ask, inside = self.plan, self._image.scanner.ask, self._unplanned_inside
        raw = ask(FrameMoments(inside, self._skip, spread=True))
        exact = {}
        if plan.cleans and self.recipe.output.threshold_masks:
            fits = [i + 1 for i, stage in enumerate(plan.stages) if isinstance(stage.step, Regress)]
            chains: dict[str, Chain] = {
                "dvars_after_regression": plan.chain(0, max(fits, default=0)),
                "dvars_after": plan.chain(),
            }
            exact = {
                name: ask(FrameMoments(plan.inside, self._skip, chain, spread=True)) for name, chain in chains.items()
            }
        after = self.sample()[2]
        sampled = np.full(len(plan.kept), np.nan)
        if after is not None and after.size:
            sampled[1:] = np.sqrt(squared_changes(after) / after.shape[1])
        traces = {
            "kept": plan.kept,
            "framewise_displacement": self.data.plain_fd_mm[self._skip :],
            "dvars_before": np.r_[np.nan, raw().dvars[1:]],
            "dvars_after": sampled,
            "global_signal": raw().mean,
            **plan.traces,
            **{name: np.r_[np.nan, moments().dvars[1:]] for name, moments in exact.items()},
        }
        if exact:
            traces["spatial_sd"] = exact["dvars_after"]().sd
        return traces

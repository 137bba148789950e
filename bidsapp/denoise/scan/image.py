"""One image of a run, open for scanning, with the voxels that its recipes need."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsapp.denoise.scan.named_masks import Regions
from bidsapp.denoise.scan.scanner import Scanner
from bidsapp.denoise.schema.options import Mask, RecipeOptions, Smoothing
from bidsapp.errors import DataError
from bidsapp.images.geometry import Grid, Locations
from bidsapp.images.header import read_header
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget, Series
from bidsapp.images.volumes import has_fractions, nearest, read_volume, volume_frames
from bidsapp.inputs.run import Bold, Run
from bidsapp.inputs.transform_graph import Chain
from bidsapp.spatial.atlases.file_names import declared_space
from bidsapp.spatial.atlases.spaces import meant_by, space_name
from bidsapp.spatial.named_spaces import is_in_other_space, mask_chain
from bidsapp.spatial.resampling import resampled_frames, resampled_series
from bidsapp.spatial.tissue import dilate
from bidsapp.spatial.transforms.chains import carried_centres, check_placed, read_onto, values_at


class Image:
    """A series and its scanner."""

    #: On the masks that have been read for it.
    notes: Sequence[str] = ()

    def __init__(self, series: Series) -> None:
        self.series = series
        self.scanner = Scanner(series)

    @property
    def locations(self) -> Locations:
        return self.series.locations

    @cached_property
    def brain(self) -> np.ndarray:
        """Which locations are in the brain."""
        return np.ones(len(self.locations), bool)


class Volume(Image):
    """A NIfTI image. It is inflated once, so every voxel that any of ``recipes`` may read is chosen beforehand."""

    def __init__(self, bold: Bold, run: Run, recipes: Sequence[RecipeOptions], budget: Budget) -> None:
        self.bold, self._run = bold, run
        grid = read_header((bold.grid_file,), "nifti").grid
        assert grid is not None
        self.grid: Grid = grid
        self._regions: dict[str, Regions] = {}
        self.brain_voxels = self._read_brain()
        self._field_voxels = self.brain_voxels | (self._first_frame != 0) if bold.skull_stripped else self.brain_voxels
        needed = self._field_voxels.copy()
        for recipe in recipes:
            # A mask that cannot be made is reported when, and if, its recipe comes to use it.
            for name in recipe.masks_in_use():
                with contextlib.suppress(DataError):
                    needed |= self.regions(recipe.mask)[name].voxels
            if bold.paths == run.bold.paths and recipe.smoothing.is_on:
                with contextlib.suppress(DataError):
                    needed |= np.logical_or(*self.smoothing_voxels(recipe.smoothing))
        if bold.resampling:
            super().__init__(resampled_series(bold, budget, needed))
        else:
            super().__init__(open_series(bold.paths, "nifti", budget, needed))
        self._stored = np.flatnonzero(needed.T)

    def at_locations(self, voxels: np.ndarray) -> np.ndarray:
        """A 3D array's value at each location."""
        return voxels.T.ravel()[self._stored]

    @cached_property
    def brain(self) -> np.ndarray:
        return self.at_locations(self.brain_voxels)

    @cached_property
    def field(self) -> np.ndarray:
        """What methods written for skull-stripped data call the whole image: all its voxels, else the brain's."""
        return self.at_locations(self._field_voxels)

    def regions(self, definitions: Mapping[str, Mask]) -> Regions:
        key = repr(definitions)
        if key not in self._regions:
            self._regions[key] = Regions(definitions, self._run, self.grid, self.brain_voxels)
        return self._regions[key]

    def mask(self, recipe: RecipeOptions, name: str, notes: list[str]) -> np.ndarray:
        """A named mask at the locations. Its substitutions are appended to ``notes``."""
        region = self.regions(recipe.mask)[name]
        notes += region.notes
        return self.at_locations(region.voxels)

    def smoothing_voxels(self, options: Smoothing) -> tuple[np.ndarray, np.ndarray]:
        """The voxels that contribute to smoothing, and those that keep a result."""
        sigma_voxels = (options.nifti_fwhm_voxels or options.volume_fwhm_mm / self.grid.voxel_mm.min()) / 2.35482
        reach = options.radius_voxels or int(np.ceil(4 * sigma_voxels))
        within = self._named_voxels("brain" if options.within == "none" else options.within)
        if options.limit_to == "none":
            output = dilate(within, reach)
        else:
            output = within if options.limit_to == "same" else self._named_voxels(options.limit_to)
        if options.within == "none":
            within = self._field_voxels if self.bold.skull_stripped else dilate(output, reach)
        return within, output

    def _named_voxels(self, name: str) -> np.ndarray:
        if name == "brain":
            return self.brain_voxels
        if name in ("nonzero", "bright"):
            return self._first_frame > (300 if name == "bright" else 0)
        path = Path(name)
        if not (chain := self._smoothing_chain(path)):
            return nearest(*self._read_mask(path), self.grid)
        values, grid = self._read_mask(path, is_carried=True)
        check_placed(chain, grid, self.grid, path)
        return values_at(values, grid, carried_centres(chain, self.grid))

    def _smoothing_chain(self, path: Path) -> Chain:
        """Another space's name may be one for the run's own, but an MNI152 mask cannot do without its transform."""
        try:
            return mask_chain(path, self._run) if is_in_other_space(path, self._run) else ()
        except DataError:
            named, own = declared_space(path) or "", space_name(self.bold.space)
            if meant_by(named)[0].startswith("MNI152"):
                raise
            self.notes = [
                *self.notes,
                f"The mask {path.name} is used unwarped: no transform leads from {own} to {named}.",
            ]
            return ()

    def _read_mask(self, path: Path, *, is_carried: bool = False) -> tuple[np.ndarray, Grid]:
        values, grid = read_volume(path, None if is_carried else self.grid)
        if has_fractions(values):
            self.notes = [*self.notes, f"The mask {path.name} holds fractions; every voxel above 0 counts in full."]
        return values > 0, grid

    @cached_property
    def _first_frame(self) -> np.ndarray:
        if self.bold.resampling:
            everywhere = Locations.in_mask(np.ones(self.grid.shape, bool), self.grid)
            with contextlib.closing(resampled_frames(self.bold, everywhere)()) as resampled:
                return next(resampled).reshape(self.grid.shape, order="F")
        with contextlib.closing(volume_frames(self.bold.paths[0])) as frames:  # type: ignore[type-var]
            kept = self._run.kept_before  # a censored frame may be n/a throughout
            return np.nan_to_num(next(itertools.islice(frames, 0 if kept is None else int(kept.argmax()), None)))

    def _read_brain(self) -> np.ndarray:
        if (how := self.bold.resampling) and how.anatomy_mask:
            brain = read_onto(how.anatomy_mask, self._run.anatomy.transforms.to(how.anatomy_space), self.grid) > 0
        elif self.bold.mask is None:
            brain = self._first_frame != 0
        else:
            values, grid = self._read_mask(self.bold.mask)
            # HCP-style folders may hold the anatomy's mask alone. fMRIPrep's is made for the image, so must fit it.
            if not (self._run.native_name or grid.has_voxels_of(self.grid)):
                raise DataError(
                    f"this mask is not on the grid of {self.bold.paths[0].name} ({grid.shape} and {self.grid.shape})",
                    "Supply the mask that was made with that image.",
                    self.bold.mask,
                )
            brain = nearest(values, grid, self.grid)
        if not brain.any():
            path = self.bold.mask or self.bold.paths[0]
            raise DataError("the brain mask is empty", "Check this run's preprocessing.", path)
        return brain

"""A recipe's smoothing, laid out on one run's locations."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.denoise.coverage import Coverage
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.image import Volume
from bidsapp.denoise.schema.options import Smoothing
from bidsapp.errors import DataError

if TYPE_CHECKING:
    from bidsapp.spatial.smoothing.smoother import Smoother


class RunSmoothing:
    def __init__(self, data: RunData, options: Smoothing, coverage: Coverage) -> None:
        self.options = options
        self._data, self._image, self._coverage = data, data.image, coverage

    @cached_property
    def _reach(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The locations that feed the smoother, and for a volume those that keep a result."""
        covered, image = self._coverage.covered, self._image
        if not isinstance(image, Volume):
            return covered, None
        within, output = (image.at_locations(voxels) for voxels in image.smoothing_voxels(self.options))
        return self._coverage.raw.covered & within, output

    @property
    def sources(self) -> np.ndarray:
        """The locations that feed the smoother."""
        return self._reach[0]

    @property
    def notes(self) -> list[str]:
        options, kind = self.options, self._data.run.bold.format
        widths = [options.surface_fwhm_mm] * (kind != "nifti") + [options.volume_fwhm_mm] * (kind != "gifti")
        if max(widths) > options.existing_fwhm_mm or (kind == "nifti" and options.nifti_fwhm_voxels):
            return [*self.smoother.notes, *filter(None, [self._surface_remedy])]
        why = "the data have that width already" if any(widths) else f"the recipe has no width for {kind.upper()} data"
        return [f"Nothing was smoothed: {why}."]

    @property
    def _surface_remedy(self) -> str:
        return self._data.run.remedies.get("surfaces", "") if self.options.surface_fwhm_mm else ""

    @cached_property
    def smoother(self) -> "Smoother":
        try:
            return self._build()
        except DataError as error:
            raise type(error)(error.cause, f"{error.remedy} {self._surface_remedy}".strip(), error.path) from None

    def _build(self) -> "Smoother":
        from bidsapp.spatial.smoothing.smoother import build_smoother

        options, is_volume = self.options, isinstance(self._image, Volume)
        widths = (options.surface_fwhm_mm, options.volume_fwhm_mm)
        surface_mm, volume_mm = (float(np.sqrt(max(width**2 - options.existing_fwhm_mm**2, 0))) for width in widths)
        return build_smoother(
            self._image.locations,
            self.sources,
            self._data.run.anatomy.midthickness,
            surface_fwhm_mm=surface_mm,
            volume_fwhm_mm=volume_mm,
            voxel_fwhm=options.nifti_fwhm_voxels or None if is_volume else None,
            normalise=not is_volume or options.within != "none",
            radius_voxels=options.radius_voxels or None if is_volume else None,
            output=self._reach[1],
            scratch_dir=self._data.context.budget.scratch_dir,
        )

"""The confounds that fMRIPrep would have supplied, for layouts that have none."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from bidsapp.denoise.numerics.regression import drift_cosines
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.scan.components import Gram, Products, leading_components
from bidsapp.denoise.scan.image import Image, Volume
from bidsapp.denoise.scan.sums import FrameMoments, LocationLevels
from bidsapp.denoise.schema.options import MOTION_AXES
from bidsapp.denoise.signals.dvars import StandardDvars
from bidsapp.denoise.signals.motion import backward_difference, framewise_displacement
from bidsapp.errors import DataError
from bidsapp.inputs.run import Motion

_LISTED_COMPONENTS = 10
_LISTED_VARIANCE = 0.5
_STAND_IN = "White matter and CSF are the anatomy's, eroded by a voxel of the run. They stand in for fMRIPrep's masks."
COMPCOR_PREFIXES = {"combined": "a", "csf": "c", "wm": "w"}
NAME_OF_MASK = {"wm": "white_matter", "csf": "csf", "global": "global_signal", "gm": "gray_matter"}
#: The column in which a layout may store the DVARS of ``dvars_kind = "intensity"``, at the default ``bright_floor``.
INTENSITY_DVARS = "dvars_intensity"
_TISSUE_COLUMNS = {"csf": "csf", "wm": "white_matter"}


class ComputedConfounds:
    """Making one queues its sums on ``image``, so that they share a pass with whatever else is asked."""

    def __init__(self, image: Image, tr_s: float, scratch_dir: Path | None, n_unsteady: int | None = None) -> None:
        """``n_unsteady`` is given for a raw run, whose table marks those frames and lists fMRIPrep's components."""
        self.image, self._tr_s, self._n_unsteady, self._scratch_dir = image, tr_s, n_unsteady, scratch_dir
        self.notes: list[str] = []
        #: Why a volume has no tissue masks.
        self.tissue_error: DataError | None = None
        self._tissues = self._find_tissues(image) if isinstance(image, Volume) else {}
        ask = image.scanner.ask
        self._levels = ask(LocationLevels(0))
        self._whole = ask(FrameMoments(image.brain, 0, spread=True))
        self._standard_dvars = ask(StandardDvars(image.brain, 0))
        self._means = {_TISSUE_COLUMNS[name]: ask(FrameMoments(mask, 0)) for name, mask in self._tissues.items()}
        self._grams: dict[int, dict[str, Callable[[], Products]]] = {}
        self._ask_grams(n_unsteady or 0)
        if self._tissues and n_unsteady is not None:
            self.notes.append(_STAND_IN)

    def _find_tissues(self, volume: Volume) -> dict[str, np.ndarray]:
        try:
            regions = {name: volume.regions({})[name] for name in _TISSUE_COLUMNS}
        except DataError as error:
            self.tissue_error = error.with_traceback(None)
            return {}
        self.notes += [note for region in regions.values() for note in region.notes]
        masks = {name: volume.at_locations(region.voxels) for name, region in regions.items()}
        self.notes += [
            f"No {name} confounds were computed: that mask is empty." for name in masks if not masks[name].any()
        ]
        return {name: mask for name, mask in masks.items() if mask.any()}

    def _ask_grams(self, skip: int) -> dict[str, Callable[[], Products]]:
        if skip not in self._grams:
            n_frames = self.image.series.n_frames - skip
            drift = drift_cosines(n_frames, self._tr_s).values
            self._grams[skip] = {
                name: self.image.scanner.ask(Gram(mask, skip, Chain(), drift, self._scratch_dir, scale=True))
                for name, mask in self._tissues.items()
            }
        return self._grams[skip]

    def components(self, mask: str, skip: int, count: str) -> tuple[np.ndarray, list[float | None]]:
        """aCompCor of ``wm``, ``csf`` or both ``combined``: high-passed by the cosines, each voxel of unit variance."""
        grams = self._ask_grams(skip)
        parts = list(_TISSUE_COLUMNS) if mask == "combined" else [mask]
        if not set(parts) <= set(grams):
            return np.empty((self.image.series.n_frames - skip, 0)), []
        return leading_components([grams[part]() for part in parts], count)

    @property
    def tissue_means(self) -> dict[str, np.ndarray]:
        return {name: moments().mean for name, moments in self._means.items() if moments().count}

    def _of_steady_frames(self) -> dict[str, np.ndarray]:
        """Components and cosines, which are 0 in the unsteady frames, and a column that marks each of those."""
        skip, n_frames, table = self._n_unsteady or 0, self.image.series.n_frames, {}
        count = str(_LISTED_COMPONENTS) if self._n_unsteady is None else f"{_LISTED_VARIANCE:.0%}"
        for mask, prefix in COMPCOR_PREFIXES.items():
            components, shares = self.components(mask, skip, count)
            if self._n_unsteady is not None:
                components = components[:, : np.searchsorted(np.array(shares, float).cumsum(), _LISTED_VARIANCE) + 1]
            table.update({f"{prefix}_comp_cor_{k:02d}": column for k, column in enumerate(components.T)})
        drift = drift_cosines(n_frames - skip, self._tr_s)
        table.update(zip(drift.names, drift.values.T, strict=True))
        marks = {f"non_steady_state_outlier{k:02d}": column for k, column in enumerate(np.eye(skip, n_frames))}
        return {name: np.pad(column, (skip, 0)) for name, column in table.items()} | marks

    def columns(
        self, motion: Motion | None, supplied: dict[str, np.ndarray], stored: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The table, under fMRIPrep's names.

        ``supplied`` signals fill in for those that cannot be measured, and ``stored`` columns replace what is measured.
        """
        whole, levels = self._whole(), self._levels()
        signals = {"global_signal": whole.mean, **supplied, **self.tissue_means}
        signals |= {name: stored[name] for name in NAME_OF_MASK.values() if name in stored}
        if motion is not None:
            signals.update(zip(MOTION_AXES, motion.parameters.T, strict=True))
        table = {}
        for name, values in signals.items():
            change = np.diff(values, prepend=np.nan)
            expanded = {"": values, "_derivative1": change, "_power2": values**2, "_derivative1_power2": change**2}
            table.update({name + suffix: column for suffix, column in expanded.items()})

        # fMRIPrep reports DVARS of an image scaled to a median of 1000.
        means = levels.mean[levels.covered & self.image.brain]
        level = float(np.median(means)) if len(means) else 0.0
        from_second = {"dvars": whole.dvars * (1000 / level if level > 1 else 1), "std_dvars": self._standard_dvars()}
        if motion is not None:
            from_second["framewise_displacement"] = framewise_displacement(backward_difference(motion.parameters))
            if motion.rms_mm is not None:
                from_second["rmsd"] = motion.rms_mm
        table.update({name: np.r_[np.nan, values[1:]] for name, values in from_second.items()})

        table |= self._of_steady_frames()
        looking_back = {*from_second, "framewise_displacement", INTENSITY_DVARS}
        return table | {
            name: np.r_[np.nan, values[1:]] if name in looking_back else values for name, values in stored.items()
        }

"""Tissue means and CompCor: measured on the volume where a recipe says how, else taken from the confounds."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.regression import Design, legendre
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.scan.components import Gram, leading_components
from bidsapp.denoise.scan.image import Image, Volume
from bidsapp.denoise.scan.named_masks import SEGMENTATION_REMEDY, NoMaskError
from bidsapp.denoise.scan.sums import FrameMoments
from bidsapp.denoise.signals.computed_confounds import COMPCOR_PREFIXES, NAME_OF_MASK
from bidsapp.denoise.wording import Departure
from bidsapp.errors import DataError

COLUMN_OF_MASK = {"wm": "white_matter", "csf": "csf", "global": "global_signal"}


class MissingColumnError(DataError):
    """The regressor that ``cause`` names is not in the confounds. A regression names them all at once."""


@dataclass(frozen=True, eq=False)
class Signal:
    """Base regressors, of every input frame or of those after the dummy frames, and the steps still to act on them."""

    design: Design
    pending: Chain = field(default_factory=Chain)
    differences: np.ndarray | None = None


#: Asking queues the sums and calling gets them, so that all the terms of a regression share one pass.
Asked = Callable[[], Signal]


class TissueSignals:
    def __init__(self, draft: Draft) -> None:
        self._draft, self._data, self._recipe = draft, draft.data, draft.recipe

    def mean(self, name: str) -> Asked:
        """The mean of a mask. ``wm``, ``csf`` and ``global`` are confounds columns unless the recipe defines them.

        A signal that the layout stores comes first: it is what the layout's own pipeline would regress.
        """
        recipe, data, inside = self._recipe, self._data, self._draft.inside
        of_data = name == "global" and name not in recipe.mask and recipe.tissue.global_signal != "confounds"
        if name in recipe.mask and recipe.mask[name].is_column:
            if (column := recipe.mask[name].column) not in data.columns:
                held = ", ".join(data.stored) or "none"
                cause = f"the recipe needs the stored signal '{column}', which this run lacks (it has: {held})"
                raise DataError(cause, "Correct the name, or leave that regressor out.", data.path_of("csf"))
            return self._column(column, name)
        has_file = name in recipe.mask and recipe.mask[name].file
        if (stored := NAME_OF_MASK.get(name, "")) in data.stored and not (of_data or has_file):
            if name in recipe.mask:
                self._depart(f"The {name} signal is the one stored with the run, not the mean of the recipe's mask.")
            return self._column(stored, name)
        if name in recipe.mask or name not in COLUMN_OF_MASK:
            try:
                return self._mean_of(name, *self._in_volume(name))
            except NoMaskError as error:
                column = recipe.mask[name].column if name in recipe.mask else ""
                if not column or column not in data.columns or self._columns_are_stale:
                    raise self._naming_run(error, f", and there is no column {column}" if column else "") from None
                self._depart(f"Mask '{name}' cannot be made, so the confounds column {column} is substituted.")
                return self._column(column, name)
        if name == "global" and recipe.tissue.global_signal == "cleaned":
            return self._mean_of(name, data.image, inside, self._draft.of_data(), finished=True)
        if self._columns_are_stale:
            self._depart(f"The {name} signal was measured again, as the supplied one predates {data.run.precleaned}.")
        if name == "global" and (recipe.tissue.global_signal == "data" or self._columns_are_stale):
            return self._mean_of(name, data.image, inside, self._draft.of_image("tissue", data.image, inside))
        if not self._columns_are_stale:
            return self._column(COLUMN_OF_MASK[name], name)
        try:
            return self._mean_of(name, *self._in_volume(name))
        except NoMaskError as error:
            raise self._naming_run(error, f", and the supplied signal predates {data.run.precleaned}") from None

    @property
    def _columns_are_stale(self) -> bool:
        return bool(self._data.run.precleaned and self._data.table)

    def _depart(self, note: str) -> None:
        self._draft.notes.append(Departure(note))

    def _naming_run(self, error: DataError, addition: str) -> DataError:
        return DataError(error.cause + addition, error.remedy, self._data.run.bold.paths[0])

    def _column(self, column: str, tissue: str) -> Asked:
        chain = self._draft.of_columns("tissue", tissue)

        def signal() -> Signal:
            if column not in self._data.columns:
                raise MissingColumnError(column)
            return Signal(Design((column,), self._data.columns[column][:, None]), chain)

        return signal

    def _in_volume(self, name: str) -> tuple[Volume, np.ndarray, Chain]:
        """The volume, a mask's locations in it, and what the steps so far have done there."""
        run, volume = self._data.run, self._data.volume(self._recipe)
        if volume is None:
            raise NoMaskError(f"mask '{name}' cannot be made, as this run has no volume", SEGMENTATION_REMEDY)
        if self._recipe.tissue.volume == "uncleaned" and run.precleaned and not run.uncleaned_volume:
            self._depart("Tissue signals come from the cleaned volume, substituted for the one before cleaning.")
        mask = volume.mask(self._recipe, name, self._draft.notes)
        if not mask.any():
            raise DataError(
                f"mask '{name}' is empty",
                f"Check the subject's segmentation, or change the labels or erosion under [mask.{name}].",
                volume.bold.paths[0],
            )
        follows = self._recipe.tissue.follows_data and volume is self._data.image
        return volume, mask, self._draft.of_image("data" if follows else "tissue", volume, mask)

    def _mean_of(self, name: str, image: Image, mask: np.ndarray, chain: Chain, *, finished: bool = False) -> Asked:
        each, shared = chain.split()
        moments = image.scanner.ask(FrameMoments(mask, self._draft.n_dummy, each))

        def signal() -> Signal:
            if not moments().count:
                raise DataError(f"nothing varies in mask '{name}'", "Check this run's preprocessing.")
            names, mean = (NAME_OF_MASK.get(name, name),), moments().mean[:, None]
            return Signal(Design(names, shared(mean))) if finished else Signal(Design(names, mean), shared)

        return signal

    def compcor(self, name: str, count: str) -> Asked:
        """Components of a mask as the steps so far have left it."""
        options = self._recipe.tissue
        try:
            volume, mask, chain = self._in_volume(name)
        except NoMaskError as error:
            raise self._naming_run(error, ", and CompCor needs its voxels") from None
        gram = volume.scanner.ask(
            Gram(
                mask,
                self._draft.n_dummy,
                chain,
                legendre(self._draft.n_frames, options.compcor_detrend),
                self._data.context.budget.scratch_dir,
                scale=options.compcor_scale,
                center_frames=options.compcor_center_frames,
            )
        )

        def signal() -> Signal:
            values, explained = leading_components([gram()], count)
            taken = self._take(name, count, explained)
            return Signal(Design(tuple(f"{name}_comp_cor_{k:02d}" for k in range(taken)), values[:, :taken]))

        return signal

    def acompcor(self, name: str, count: str) -> Asked:
        """fMRIPrep's components of ``wm``, ``csf`` or ``combined``, supplied or computed its way."""
        data, chain = self._data, self._draft.of_columns("tissue", name)
        if self._columns_are_stale:
            raise DataError(
                f"the supplied aCompCor components predate {data.run.precleaned}",
                "Use compcor(wm, 5), which measures them again.",
                data.confounds_path,
            )

        def signal() -> Signal:
            if data.table is None:
                values, explained = data.computed.components(name, self._draft.n_dummy, count)
                names = [f"{COMPCOR_PREFIXES[name]}_comp_cor_{k:02d}" for k in range(len(explained))]
            else:
                listed = data.table.compcor(name)
                names, explained = [column for column, _ in listed], [share for _, share in listed]
                values = np.column_stack([np.empty((data.run.n_frames, 0)), *(data.columns[n] for n in names)])
            taken = self._take(name, count, explained)
            return Signal(Design(tuple(names[:taken]), values[:, :taken]), chain)

        return signal

    def _take(self, name: str, count: str, explained: list[float | None]) -> int:
        taken = component_count(count, explained)
        if taken is None and explained and self._recipe.tissue.compcor_fewer:
            taken = len(explained)
        if taken is None:
            raise DataError(
                f"the recipe wants {count} CompCor components of {name}, and {len(explained)} exist",
                (not explained and self._data.run.remedies.get("tissue"))
                or f"Write 'up to N' in the recipe to accept fewer, as in acompcor({name}, up to 5)."
                + " Under -p in place of --recipe, fewer are accepted as in XCP-D." * bool(explained),
                self._data.confounds_path,
            )
        if count != str(taken) and count != f"upto{taken}":
            self._draft.notes.append(f"{taken} CompCor components of {name} were used.")
        return taken


def component_count(argument: str, explained: list[float | None]) -> int | None:
    """How many of the components on offer ``5``, ``upto5`` or ``50%`` takes, or None if there are too few."""
    if argument.endswith("%"):
        total = 0.0
        for count, share in enumerate(explained, 1):
            total += share or 0.0
            if total >= int(argument[:-1]) / 100:
                return count
        return None
    wanted = int(argument.removeprefix("upto"))
    return min(wanted, len(explained)) if argument.startswith("upto") or wanted <= len(explained) else None

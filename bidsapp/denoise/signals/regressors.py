"""From a regression's expressions to its design."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics import regression
from bidsapp.denoise.numerics.regression import NEGLIGIBLE, Design, LeastSquares
from bidsapp.denoise.numerics.scaling import rescale
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.plugins import call_plugin, find_plugin
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.schema.options import MOTION_AXES, regressor_group
from bidsapp.denoise.schema.terms import Term, is_regex, matching_columns
from bidsapp.denoise.signals.expansion import expand
from bidsapp.denoise.signals.frame_traces import require_values
from bidsapp.denoise.signals.motion import backward_difference, measure_motion
from bidsapp.denoise.signals.tissue import COLUMN_OF_MASK, Asked, MissingColumnError, Signal, TissueSignals
from bidsapp.errors import DataError
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.run import Motion
from bidsapp.inputs.text.tables import Table, read_table
from bidsapp.limits import check_limit

_MASK_OF_COLUMN = {column: mask for mask, column in COLUMN_OF_MASK.items()}
#: Columns that look back a frame, and so have no first value. In any other, n/a there is a gap like any gap.
_LOOKS_BACK = re.compile(r"derivative|dvars|framewise_displacement|rmsd|(^|_)(fd|d|dt|diff|deriv)(_|$)", re.IGNORECASE)
_OF_MOTION = re.compile(r"((?:trans|rot)_[xyz])(_derivative1)?(_power2)?")
#: Columns whose names start so hold what is to stay in the data.
_SIGNAL = "signal__"


class Regressors:
    """Builds designs with a row for each frame after the dummy frames."""

    def __init__(self, draft: Draft, *, copy_second: bool, one_table: bool = False) -> None:
        """The undefined first value of a difference is 0 or, with ``copy_second``, the one after it."""
        self._draft, self._data, self._recipe = draft, draft.data, draft.recipe
        self._n_frames, self._skip, self._copy_second = draft.n_frames, draft.n_dummy, copy_second
        self._tissue, self._one_table = TissueSignals(draft), one_table
        #: The signal columns met so far, with a row for each input frame.
        self._spared: list[tuple[str, np.ndarray]] = []

    def design(self, terms: list[Term]) -> Design:
        asked = [self._ask(term) for term in terms]
        signals, missing = [], []
        for signal in asked:
            try:
                signals.append(signal())
            except MissingColumnError as error:
                missing.append(error.cause)
        if missing:
            raise missing_columns(missing, self._data)
        spared = [name for name, _ in self._spared]
        counts = Counter([*spared, *(name for signal in signals for name in signal.design.names)])
        if self._one_table and (twice := [name for name, count in counts.items() if count > 1]):
            cause = f"column '{twice[0]}' is chosen twice"
            raise DataError(cause, "Choose each column once; two tables must not share a chosen column's name.")
        if spared:
            self._draft.notes.append(
                f"The regressors were made orthogonal to {', '.join(spared[:10])}, which stays in."
            )
        design = Design.join([self._finish(*pair) for pair in zip(terms, signals, strict=True)], self._n_frames)
        check_limit("regressors", len(design.names), self._data.confounds_path)
        return design

    def _ask(self, term: Term) -> Asked:
        source = term.source.lower()
        group = regressor_group(term, self._recipe)
        if term.arguments and source in ("compcor", "acompcor"):
            return (self._tissue.compcor if source == "compcor" else self._tissue.acompcor)(*term.arguments)
        if group == "tissue" and source not in ("compcor", "acompcor"):
            return self._tissue.mean(_MASK_OF_COLUMN.get(source, source))
        chain = self._draft.of_columns(group)
        if group == "motion":
            return lambda: self._motion(source, chain)
        make = {"basis": self._basis, "spikes": self._spikes, "events": self._events}.get(group, self._listed)
        return lambda: Signal(make(term), chain)

    def _finish(self, term: Term, signal: Signal) -> Design:
        """Expand a signal and let the earlier steps act on it, in the order that its group asks for."""
        recipe, base, last = self._recipe, signal.design, slice(-self._n_frames, None)
        group = regressor_group(term, recipe)
        order = {"motion": recipe.motion.expand, "tissue": recipe.tissue.expand}.get(group, "first")
        if self._one_table:
            base = Design(base.names, np.where(np.isnan(base.values), 0, base.values))
        steps_first = order == "last" and bool(signal.pending)
        for name, column in zip(base.names, base.values.T, strict=True):
            require_values(column[last], name, self._data, self._skip)
            if group in ("tissue", "confounds") and not np.ptp(column[last]):
                self._draft.notes.append(f"The regressor {name} is constant, so it removes nothing.")

        values, differences = base.values, signal.differences
        if steps_first:
            values, differences = _without_rounding(signal.pending(values[last]), values[last]), None
        if group == "tissue" and recipe.tissue.standardize:
            values = rescale(values[last], "zscore")
        design = expand(
            Design(base.names, values),
            term,
            differences=differences,
            copy_second=self._copy_second,
            # Omitted frames are not filtered, so a difference across their end would be a step.
            start=recipe.censor.omit if group == "tissue" and len(values) == self._n_frames else 0,
        )
        values = self._as_supplied(design)
        for name, column in zip(design.names, values[last].T, strict=True):
            require_values(column, name, self._data, self._skip)
        if self._spared and group != "spikes":
            spared = np.column_stack([column for _, column in self._spared])
            spared = signal.pending(spared[last]) if steps_first else spared[-len(values) :]
            values = np.nan_to_num(values)  # in dummy frames
            values = _without_rounding(LeastSquares(np.nan_to_num(spared), intercept=False).residuals(values), values)
        values = values[last]
        return Design(design.names, values if steps_first else _without_rounding(signal.pending(values), values))

    def _as_supplied(self, design: Design) -> np.ndarray:
        """The design, with the confounds table's own values for the columns that it has, equal but for rounding.

        A raw signal's square is so nearly collinear with it that the table's rounding moves the result, by up to
        0.01 SD on real data. nilearn and XCP-D fit the rounded columns.
        """
        table, values = self._data.table, design.values.copy()
        for name, column in zip(design.names, values.T, strict=True):
            supplied = table.columns.get(name) if table else None
            if supplied is not None and len(supplied) == len(column):
                known = np.isfinite(supplied)
                rounding = 1e-5 * np.abs(supplied[known]).max(initial=0)
                if (np.abs(column - supplied)[known] <= rounding).all():
                    column[known] = supplied[known]
        return values

    def _motion(self, source: str, chain: Chain) -> Signal:
        motion = self._draft.traces.motion
        axes = [i for i, name in enumerate(MOTION_AXES) if source in ("motion", name)]
        design = Design(tuple(MOTION_AXES[i] for i in axes), motion.parameters[:, axes])
        differences = None if motion.differences is None else motion.differences[:, axes]
        return Signal(design, chain, differences)

    def _basis(self, term: Term) -> Design:
        source, n_frames, omit = term.source.lower(), self._n_frames, self._recipe.censor.omit
        if source == "trend":
            return Design(("trend",), np.r_[np.zeros(omit), np.linspace(-0.5, 0.5, n_frames - omit)][:, None])
        if not term.arguments:
            raise MissingColumnError(term.source)
        if source == "dct":
            orders = regression.cosine_orders(n_frames, self._data.run.tr_s, *map(float, term.arguments))
            return Design(tuple(f"dct{order}" for order in orders), regression.cosines(n_frames, orders))
        degrees = np.arange(1, int(term.arguments[0]) + 1)
        powers = np.linspace(-1, 1, n_frames)[:, None] ** degrees
        values = powers if source == "poly" else regression.legendre(n_frames, len(degrees))
        return Design(tuple(f"{source}{degree}" for degree in degrees), values)

    def _spikes(self, term: Term) -> Design:
        frames = np.flatnonzero(~self._draft.kept)
        frames = frames[frames >= self._recipe.censor.omit]
        names = tuple(f"spike_{frame + self._skip:04d}" for frame in frames)
        return Design(names, np.equal.outer(np.arange(self._n_frames), frames).astype(np.float64))

    def _events(self, term: Term) -> Design:
        if self._data.context.events is None:
            raise DataError("the recipe regresses events, and none were given", "Run it through the command line.")
        names, values, notes = self._data.context.events(self._skip, term.arguments[0] if term.arguments else "")
        self._draft.notes.extend(notes)
        return Design(tuple(names), values)

    def _listed(self, term: Term) -> Design:
        """Columns of the confounds or of a user's table, or a plug-in's."""
        if term.source == "plugin" and term.arguments:
            function = find_plugin(term.arguments[0], self._data.context.plugins)
            values = call_plugin(function, (self._n_frames,), self._draft.step_context()).reshape(self._n_frames, -1)
            return Design(tuple(f"{term.arguments[0]}_{k:02d}" for k in range(values.shape[1])), values)
        if term.source.lower() in ("cosine", "cosines"):
            table = self._data.table
            supplied = matching_columns(table.columns, "cosine[0-9]*") if table else []
            if table and supplied:
                return self._design_of(table.columns, supplied)
            drift = regression.drift_cosines(self._n_frames, self._data.run.tr_s)
            if table and drift.names:
                self._draft.notes.append(f"The confounds have no cosine columns, so {len(drift.names)} were computed.")
            return drift
        name, _, pattern = term.source.partition(".")
        if name.lower() in self._recipe.tables:
            return self._from_table(path_for(self._recipe.tables[name.lower()], self._data.run), pattern or "*")
        names = matching_columns(self._data.columns, term.source)
        if not names:
            raise MissingColumnError(term.source)
        return self._design_of(self._draft.traces.columns(names), names, spares=is_regex(term.source))

    def _from_table(self, path: Path, pattern: str) -> Design:
        table = read_table(path, header=None)
        if table.n_rows != self._data.run.n_frames:
            raise DataError(
                f"this table has {table.n_rows} rows, and the run has {self._data.run.n_frames} frames",
                "Give one row for each input frame, dummy frames included; nothing is trimmed to fit.",
                path,
            )
        names = matching_columns(table.columns, pattern)
        if not names:
            raise DataError(f"no column matches '{pattern}'", f"It has: {', '.join(table.columns[:30])}.", path)
        columns = {name: table.numbers(name) for name in names}
        if self._one_table and self._recipe.motion.filter != "none" and self._recipe.motion.filter_regressors:
            columns |= {
                found[0]: self._filtered(table, found, path) for found in map(_OF_MOTION.fullmatch, names) if found
            }
        return self._design_of(columns, names, path, spares=pattern == "*" or is_regex(pattern))

    def _filtered(self, table: Table, name: re.Match[str], path: Path) -> np.ndarray:
        """A column of motion in the user's table, made again from that table's parameter after the motion filter."""
        if name[1] not in table.columns:
            raise DataError(f"the motion filter cannot reach {name[0]} without {name[1]}", "Add that column.", path)
        motion = Motion(np.tile(np.nan_to_num(table.numbers(name[1]))[:, None], 6))
        options = replace(self._recipe.motion, radius_mm=50, rotation_unit="radians")
        values = measure_motion(motion, options, self._data.run.tr_s).parameters[:, MOTION_AXES.index(name[1])]
        return (backward_difference(values) if name[2] else values) ** (2 if name[3] else 1)

    def _design_of(
        self, columns: Mapping[str, np.ndarray], names: list[str], path: Path | None = None, *, spares: bool = False
    ) -> Design:
        """A signal column is set aside, unless a recipe asks for it by its name or a shell pattern."""
        values = np.column_stack([columns[name] for name in names])
        if self._one_table:
            values[np.isnan(values)] = 0
        undefined = np.isnan(values[0]) & [bool(_LOOKS_BACK.search(name)) for name in names]
        if undefined.any() and not self._skip:
            values[0, undefined] = values[1, undefined] if self._copy_second else 0
            filler = "the second row's value" if self._copy_second else "0"
            self._draft.notes.append(
                f"n/a in the first row of {', '.join(np.array(names)[undefined][:5])} became {filler}."
            )
        for name, column in zip(names, values.T, strict=True):
            require_values(column[self._skip :], name, self._data, self._skip, path)
        fitted = np.array([not ((spares or self._one_table) and name.startswith(_SIGNAL)) for name in names])
        self._spared += [(name, values[:, k]) for k, name in enumerate(names) if not fitted[k]]
        return Design(tuple(name for k, name in enumerate(names) if fitted[k]), values[:, fitted])


def missing_columns(names: list[str], data: RunData) -> DataError:
    remedy = "Choose a recipe that does without them (see --list-recipes), or supply confounds that have them."
    if "std_dvars" in names:
        remedy += " --dvars-thresh 0 does without std_dvars."
    why = "They cannot be computed without the run's volume and a segmentation."
    if data.table is None:
        remedy = " ".join(filter(None, (why, data.run.remedies.get("tissue"), remedy)))
    return DataError(
        f"the recipe needs confounds that are missing: {', '.join(dict.fromkeys(names))}",
        remedy,
        data.confounds_path,
    )


def _without_rounding(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Zero the columns of which the steps left only rounding error: scaled up, that would be fitted as signal."""
    with np.errstate(invalid="ignore"):
        gone = np.linalg.norm(after, axis=0) < NEGLIGIBLE * np.linalg.norm(before, axis=0)
    return np.where(gone, 0, after)

"""From a regression's expressions to its design."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics import regression
from bidsapp.denoise.numerics.regression import NEGLIGIBLE, Design
from bidsapp.denoise.numerics.scaling import rescale
from bidsapp.denoise.operations import Chain
from bidsapp.denoise.plugins import call_plugin, find_plugin
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.schema.options import MOTION_AXES, regressor_group
from bidsapp.denoise.schema.terms import Term
from bidsapp.denoise.signals.expansion import expand
from bidsapp.denoise.signals.frame_traces import require_values
from bidsapp.denoise.signals.tissue import COLUMN_OF_MASK, Asked, MissingColumnError, Signal, TissueSignals
from bidsapp.errors import DataError
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.text.tables import read_table
from bidsapp.limits import check_limit

_MASK_OF_COLUMN = {column: mask for mask, column in COLUMN_OF_MASK.items()}
#: Columns that look back a frame, and so have no first value. In any other, n/a there is a gap like any gap.
_LOOKS_BACK = re.compile(r"derivative|dvars|framewise_displacement|rmsd|(^|_)(fd|d|dt|diff|deriv)(_|$)", re.IGNORECASE)


class Regressors:
    """Builds designs with a row for each frame after the dummy frames."""

    def __init__(self, draft: Draft, *, copy_second: bool) -> None:
        """The undefined first value of a difference is 0 or, with ``copy_second``, the one after it."""
        self._draft, self._data, self._recipe = draft, draft.data, draft.recipe
        self._n_frames, self._skip, self._copy_second = draft.n_frames, draft.n_dummy, copy_second
        self._tissue = TissueSignals(draft)

    def design(self, terms: list[Term]) -> Design:
        asked = [self._ask(term) for term in terms]
        designs, missing = [], []
        for term, signal in zip(terms, asked, strict=True):
            try:
                designs.append(self._finish(term, signal()))
            except MissingColumnError as error:
                missing.append(error.cause)
        if missing:
            raise missing_columns(missing, self._data)
        design = Design.join(designs, self._n_frames)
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
        values = self._as_supplied(design)[last]
        for name, column in zip(design.names, values.T, strict=True):
            require_values(column, name, self._data, self._skip)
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
            supplied = _matching(table.columns, "cosine[0-9]*") if table else []
            if table and supplied:
                return self._design_of(table.columns, supplied)
            drift = regression.drift_cosines(self._n_frames, self._data.run.tr_s)
            if table and drift.names:
                self._draft.notes.append(f"The confounds have no cosine columns, so {len(drift.names)} were computed.")
            return drift
        name, _, pattern = term.source.partition(".")
        if name.lower() in self._recipe.tables:
            return self._from_table(path_for(self._recipe.tables[name.lower()], self._data.run), pattern or "*")
        names = _matching(self._data.columns, term.source)
        if not names:
            raise MissingColumnError(term.source)
        return self._design_of(self._draft.traces.columns(names), names)

    def _from_table(self, path: Path, pattern: str) -> Design:
        table = read_table(path, header=None)
        if table.n_rows != self._data.run.n_frames:
            raise DataError(
                f"this table has {table.n_rows} rows, and the run has {self._data.run.n_frames} frames",
                "Give one row for each input frame, dummy frames included; nothing is trimmed to fit.",
                path,
            )
        names = _matching(table.columns, pattern)
        if not names:
            raise DataError(f"no column matches '{pattern}'", f"It has: {', '.join(table.columns[:30])}.", path)
        if pattern == "*" and (signals := [name for name in names if name.startswith("signal__")]):
            raise DataError(
                f"to XCP-D, column {signals[0]} is signal to keep, and here it would be regressed out",
                "Remove that column, or rename it if it is noise.",
                path,
            )
        return self._design_of({name: table.numbers(name) for name in names}, names, path)

    def _design_of(self, columns: Mapping[str, np.ndarray], names: list[str], path: Path | None = None) -> Design:
        values = np.column_stack([columns[name] for name in names])
        undefined = np.isnan(values[0]) & [bool(_LOOKS_BACK.search(name)) for name in names]
        if undefined.any() and not self._skip:
            values[0, undefined] = values[1, undefined] if self._copy_second else 0
            filler = "the second row's value" if self._copy_second else "0"
            self._draft.notes.append(
                f"n/a in the first row of {', '.join(np.array(names)[undefined][:5])} became {filler}."
            )
        for name, column in zip(names, values.T, strict=True):
            require_values(column[self._skip :], name, self._data, self._skip, path)
        return Design(tuple(names), values)


def missing_columns(names: list[str], data: RunData) -> DataError:
    remedy = "Choose a recipe that does without them (see --list-recipes), or supply confounds that have them."
    if "std_dvars" in names:
        remedy += " --dvars-thresh 0 does without std_dvars."
    return DataError(
        f"the recipe needs confounds that are missing: {', '.join(dict.fromkeys(names))}",
        remedy if data.table else f"They cannot be computed without the run's volume and a segmentation. {remedy}",
        data.confounds_path,
    )


def _matching(columns: Iterable[str], pattern: str) -> list[str]:
    columns = list(columns)
    if pattern in columns:
        return [pattern]
    return [name for name in columns if fnmatch.fnmatchcase(name.lower(), pattern.lower())]


def _without_rounding(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Zero the columns of which the steps left only rounding error: scaled up, that would be fitted as signal."""
    with np.errstate(invalid="ignore"):
        gone = np.linalg.norm(after, axis=0) < NEGLIGIBLE * np.linalg.norm(before, axis=0)
    return np.where(gone, 0, after)

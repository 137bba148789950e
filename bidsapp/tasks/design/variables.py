"""The run node of a BIDS Stats Model, worked out on one run's events and confounds."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError, did_you_mean
from bidsapp.inputs.confounds import modern_name
from bidsapp.inputs.events.tables import as_code
from bidsapp.limits import check_limit
from bidsapp.tasks.models.schema import RunNode, Transformation
from bidsapp.tasks.models.stats_model import matches


@dataclass(frozen=True, eq=False)
class Variable:
    #: For each event, or for each frame: numbers with NaN where there is none, or a factor's levels with "".
    values: np.ndarray
    by_frame: bool = False
    convolved: bool = False
    derivative: bool = False
    #: Where this only stands for the derivative of another variable: that one's name.
    parent: str = ""

    @property
    def is_factor(self) -> bool:
        return self.values.dtype == object

    def levels(self) -> np.ndarray:
        if self.is_factor:
            return self.values
        return np.array([f"{value:.15g}" if np.isfinite(value) else "" for value in self.values], object)


class Variables:
    """A factor's levels are variables too, as ``column.level`` or ``column==level``, and are made when asked for."""

    def __init__(self, of_events: Mapping[str, np.ndarray], confounds: Mapping[str, np.ndarray], path: Path) -> None:
        self._known = {name: Variable(values, by_frame=True) for name, values in confounds.items()}
        self._known |= {name: Variable(values) for name, values in of_events.items()}
        self._path = path
        #: By factor, the levels that have been asked for.
        self._used: dict[str, set[str]] = {}
        self.notes: list[str] = []

    def columns(self, node: RunNode, tested: Collection[str]) -> dict[str, Variable]:
        """The variables of ``Model.X``. A ``tested`` level that fits a wildcard is there even if this run lacks it."""
        for step in node.transformations:
            self._transform(step, tested)
        chosen = self._select(node.columns, "Model.X", tested)
        for name, variable in list(chosen.items()):
            if variable.parent:
                if variable.parent not in chosen:
                    raise self._error(f"Model.X has {name} without {variable.parent}", "List both, or neither.")
                chosen[variable.parent] = replace(chosen[variable.parent], derivative=True)
                del chosen[name]
        return chosen

    def unused_levels(self) -> dict[str, np.ndarray]:
        """Which events have each level that the model passes over, in factors of which it uses others."""
        found: dict[str, np.ndarray] = {}
        for name, used in self._used.items():
            if (factor := self._known.get(name)) and factor.is_factor and not factor.by_frame:
                found |= {
                    f"{name}.{level}": factor.values == level for level in sorted({*factor.values} - used - {""})[:100]
                }
        return found

    def _error(self, cause: str, remedy: str) -> DataError:
        return DataError(cause, remedy, self._path)

    def _select(self, patterns: tuple[str, ...], user: str, tested: Collection[str]) -> dict[str, Variable]:
        names: list[str] = []
        for pattern in patterns:
            if "*" in pattern or "?" in pattern:
                found = [name for name in self._names(pattern, user, tested) if matches(name, pattern)]
                if not found:
                    self.notes.append(f"No variable matches '{pattern}' of {user}.")
                names += found
            else:
                names.append(pattern)
            check_limit("regressors", len(names), self._path)
        chosen = {name: self._find(name, user) for name in dict.fromkeys(names)}
        for name, variable in chosen.items():
            if variable.is_factor and user not in ("Factor", "Copy", "Rename"):
                cause = f"{user} needs numbers, and '{name}' holds text, such as '{max(variable.values)[:40]}'"
                raise self._error(cause, f"Name its levels, as in {name}.*, or write n/a for a missing number.")
        return chosen

    def _names(self, pattern: str, user: str, tested: Collection[str]) -> list[str]:
        """What a wildcard may match. It takes the levels of a column only if it names that column."""
        names = [name for name, variable in self._known.items() if user == "Factor" or not variable.is_factor]
        for name, variable in self._known.items():
            if pattern.startswith(f"{name}.") or (name in self._used and user != "Factor" and variable.is_factor):
                names += [f"{name}.{level}" for level in sorted({*variable.levels()} - {""})]
                names += [each for each in tested if each.startswith(f"{name}.") and not each.endswith("_derivative")]
        return names

    def _find(self, name: str, user: str) -> Variable:
        if found := self._known.get(name) or self._known.get(modern_name(name)):
            return found
        for column in sorted(self._known, key=len, reverse=True):
            for sign in (".", "=="):
                if name.startswith(column + sign) and not self._known[column].convolved:
                    factor, level = self._known[column], as_code(name[len(column + sign) :])
                    self._used.setdefault(column, set()).add(level)
                    levels = factor.levels()
                    return replace(factor, values=np.where(levels == "", np.nan, 1.0 * (levels == level)))
        cause = f"{user} of the model names '{name}', which is no column of the events or the confounds"
        raise self._error(cause, did_you_mean(name, self._known))

    def _transform(self, step: Transformation, tested: Collection[str]) -> None:
        inputs = self._select(step.inputs, step.name, tested)
        if step.name in ("Convolve", "HRF"):  # a wildcard need not spare them
            inputs = {name: variable for name, variable in inputs.items() if not variable.parent}
        if late := [name for name, variable in inputs.items() if variable.convolved]:
            raise self._error(f"{step.name} of '{late[0]}' after Convolve is not supported", "Convolve last, and once.")
        if step.name in ("And", "Or", "Product"):
            results = [self._combined(step.name, inputs)]
        else:
            results = [self._changed(step, name, variable) for name, variable in inputs.items()]
        if len(step.outputs) not in (0, len(results)):
            cause = f"{step.name} makes {len(results)} variable(s), and its Output names {len(step.outputs)}"
            raise self._error(cause, "Give a name for each.")
        for name in inputs if step.name == "Rename" else ():
            self._known.pop(name, None)
        for name, result in zip(step.outputs or inputs, results, strict=True):
            self._known[name] = result
            if step.options.get("Derivative"):
                self._known[f"{name}_derivative"] = replace(result, parent=name)
            if step.name == "Factor":
                self._used.setdefault(name, set())
        check_limit("regressors", len(self._known), self._path)

    def _combined(self, how: str, inputs: Mapping[str, Variable]) -> Variable:
        if len({variable.by_frame for variable in inputs.values()}) != 1:
            cause = f"{how} of {', '.join(inputs) or 'nothing'} is not supported"
            raise self._error(cause, "Give it columns of the events alone, or of the confounds alone.")
        values = np.array([variable.values for variable in inputs.values()])
        true = np.nan_to_num(values) != 0
        result = (
            values.prod(axis=0) if how == "Product" else 1.0 * (true.all(axis=0) if how == "And" else true.any(axis=0))
        )
        return replace(next(iter(inputs.values())), values=result)

    def _changed(self, step: Transformation, name: str, variable: Variable) -> Variable:
        """As pybids does it. An event without a value is no event of that variable, and stays without one."""
        options, values = step.options, variable.values
        if step.name in ("Convolve", "HRF"):
            return replace(variable, convolved=True, derivative=step.name == "HRF" and bool(options["Derivative"]))
        if step.name == "Factor":
            return replace(variable, values=variable.levels())
        if step.name in ("Copy", "Rename") or not (there := np.isfinite(values)).any():
            return variable
        own = values[there]
        if step.name == "Not":
            own = 1.0 * (own == 0)
        elif step.name == "Threshold":
            own, limit = (own, options["Threshold"]) if options["Signed"] else (np.abs(own), abs(options["Threshold"]))
            kept = own >= limit if options["Above"] else own <= limit
            own = np.where(kept, 1.0 if options["Binarize"] else own, 0.0)
        else:
            if options.get("Rescale") and not np.ptp(own):
                cause = f"Scale cannot rescale '{name}', whose values in this run are all {own[0]:g}"
                raise self._error(cause, "Set Rescale to false, or leave that variable out.")
            spread = own.std(ddof=1) if options.get("Rescale") else 1
            own = (own - options.get("Demean", True) * (own.mean() if np.ptp(own) else own[0])) / spread
        result = np.full(len(values), np.nan)
        result[there] = own
        return replace(variable, values=result)

"""One design for one or more runs: its columns in order, their names, and which of them can be estimated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from bidsapp.denoise.numerics.regression import Design
from bidsapp.errors import DataError
from bidsapp.limits import check_limit
from bidsapp.tasks.models.schema import Model

Role = Literal["baseline", "nuisance", "spike", "event", "custom"]
#: A unit-length column that lies closer than this to the span of the others adds nothing to it.
_DEPENDENT = 1e-7
_INFLATED = 1000
_MOTION = {"trans_x": "dx", "trans_y": "dy", "trans_z": "dz", "rot_x": "X", "rot_y": "Y", "rot_z": "Z"}
_TISSUES = {"csf": "V", "white_matter": "WM", "global_signal": "WB"}
#: fMRIPrep's endings in the order of QuNex's groups, with its own ending and what it puts before the run's number.
_ENDINGS = {"": ("", "_"), "_derivative1": ("_1d", "."), "_power2": ("_Sq", "_"), "_derivative1_power2": ("_1dSq", ".")}
_EXPANSIONS = r"((?:_(?:derivative1|power2|lag\d))*)"


@dataclass(frozen=True, eq=False)
class RunColumns:
    """What one run brings to a design. Everything has a row for each frame after the dummy frames."""

    fitted: np.ndarray
    omit: int
    n_dummy: int
    nuisance: Design
    events: Design
    custom: Design
    rotation_unit: str = "rad"
    #: The names of tissue signals beside the usual ones.
    regions: tuple[str, ...] = ()


class _Column(NamedTuple):
    run: int
    name: str
    role: Role
    values: np.ndarray
    #: Columns are sorted by this, then by run.
    group: tuple[int, int]
    shared: bool = False
    separator: str = "_"


@dataclass(frozen=True, eq=False)
class TaskDesign:
    """``values`` has a row for every frame of every run, and ``fitted`` says which of them the fit uses."""

    names: tuple[str, ...]
    #: Each name without its run's number.
    stems: tuple[str, ...]
    roles: tuple[Role, ...]
    values: np.ndarray
    fitted: np.ndarray
    runs: tuple[slice, ...]
    #: The columns that are estimated, nuisance first. The others are empty or repeat other nuisance columns.
    retained: np.ndarray
    #: Data and columns lose their mean, and no column stands for it.
    centred: bool
    notes: tuple[str, ...]

    @property
    def of_interest(self) -> np.ndarray:
        return np.isin(self.roles, ("event", "custom"))

    @property
    def matrix(self) -> np.ndarray:
        """Fitted frames x retained columns."""
        return self.values[self.fitted][:, self.retained]


def build_design(runs: Sequence[RunColumns], model: Model) -> TaskDesign:
    """The joined design of modes r0, r1 and r2, or under fixed effects that of a single run."""
    whitened, numbered = model.noise == "film", model.run_mode != "fixed"
    listed = [column for index, run in enumerate(runs) for column in _columns(index, run, model)]
    starts = np.cumsum([0, *(len(run.fitted) for run in runs)])
    spans = tuple(map(slice, starts[:-1], starts[1:]))
    columns: dict[tuple[str, str, int], tuple[_Column, np.ndarray]] = {}
    check_limit("regressors", len(listed))
    for column in sorted(listed, key=lambda column: column.group):
        key = (column.role, column.name, -1 if column.shared else column.run)
        columns.setdefault(key, (column, np.zeros(starts[-1])))[1][spans[column.run]] = column.values
    firsts = [column for column, _ in columns.values()]
    names = tuple(f"{c.name}{c.separator}b{c.run + 1}" if numbered and not c.shared else c.name for c in firsts)
    if twice := [name for name, same in groupby(sorted(names)) if len(list(same)) > 1]:
        raise DataError(f"two columns of the design are called '{twice[0]}'", "Rename the condition or regressor.")

    values = np.column_stack([values for _, values in columns.values()])
    # Whitening needs frames in an unbroken row, so there a spike column stands in for each frame that is left out.
    fitted = np.concatenate([np.arange(len(run.fitted)) >= run.omit if whitened else run.fitted for run in runs])
    if whitened:
        gaps = fitted & ~np.concatenate([run.fitted for run in runs])
        values[gaps] = np.nan_to_num(values[gaps])
    if not np.isfinite(values[fitted]).all():
        name = names[int(np.argmin(np.isfinite(values[fitted]).all(axis=0)))]
        raise DataError(f"the regressor '{name}' is n/a in a frame that is fitted", "Fill it in, or censor that frame.")
    roles = tuple(column.role for column in firsts)
    retained, notes = _screen(values[fitted], names, roles, centred=whitened)
    if whitened:
        values -= values[fitted].mean(axis=0)
    stems = tuple(column.name for column in firsts)
    return TaskDesign(names, stems, roles, values, fitted, spans, retained, whitened, tuple(notes))


def _columns(index: int, run: RunColumns, model: Model) -> list[_Column]:
    n_frames, mode = len(run.fitted), model.run_mode
    columns, signals = [], "|".join(map(re.escape, [*_MOTION, *_TISSUES, "gray_matter", *run.regions]))
    if model.noise != "film":
        columns.append(_Column(index, "baseline", "baseline", np.ones(n_frames), (0, 0)))
    if model.trend:
        trend = np.r_[np.zeros(run.omit), np.linspace(-0.5, 0.5, n_frames - run.omit)]
        columns.append(_Column(index, "trend", "baseline", trend, (0, 0)))
    for name, values in zip(run.nuisance.names, run.nuisance.values.T, strict=True):
        if found := re.fullmatch(f"({signals}){_EXPANSIONS}", name):
            signal, ending = found.groups()
            rank = [*_ENDINGS, ending].index(ending)
            column = _Column(index, name, "nuisance", values, (1 if signal in _MOTION else 2, rank), mode == "r2")
            if model.classic and ending in _ENDINGS:
                unit = run.rotation_unit if signal.startswith("rot") else "mm"
                stem = f"mov_{_MOTION[signal]}({unit})" if signal in _MOTION else _TISSUES.get(signal, signal)
                column = column._replace(name=stem + _ENDINGS[ending][0], separator=_ENDINGS[ending][1])
            columns.append(column)
        elif re.fullmatch(r"spike_\d+", name):
            columns.append(_Column(index, name, "spike", values, (4, 0)))
        elif not (name == "trend" and model.trend):
            columns.append(_Column(index, name, "nuisance", values, (3, 0)))
    for frame in np.flatnonzero(~run.fitted) if model.noise == "film" else ():
        if frame >= run.omit:
            spike = (np.arange(n_frames) == frame).astype(np.float64)
            columns.append(_Column(index, f"spike_{frame + run.n_dummy:04d}", "spike", spike, (4, 0)))
    for name, values in zip(run.events.names, run.events.values.T, strict=True):
        columns.append(_Column(index, name, "event", values, (5, 0), mode != "r1"))
    for name, values in zip(run.custom.names, run.custom.values.T, strict=True):
        columns.append(_Column(index, name, "custom", values, (6, 0), shared=True))
    return columns


def _screen(
    values: np.ndarray, names: Sequence[str], roles: Sequence[Role], *, centred: bool
) -> tuple[np.ndarray, list[str]]:
    """Take the columns in order, and keep each that adds to the span of those before it."""
    n_frames = len(values)
    lengths = np.linalg.norm(values, axis=0)
    unit = values / np.where(lengths > 0, lengths, 1)
    basis = np.zeros((min(len(names) + 1, n_frames), n_frames))
    basis[0] = centred / np.sqrt(n_frames)
    retained: list[int] = []
    empty, repeated = [], []
    for index, role in enumerate(roles):
        size = len(retained) + centred
        rest = unit[:, index] - basis[:size] @ unit[:, index] @ basis[:size]
        rest -= basis[:size] @ rest @ basis[:size]  # once more, as rounding leaves a little of each behind
        distance = np.linalg.norm(rest)
        if distance > _DEPENDENT and size + 1 >= n_frames:
            raise DataError(
                f"the design has {np.count_nonzero(lengths)} columns for {n_frames} frames, which leaves nothing",
                "Model fewer conditions or frames, or choose a recipe with fewer regressors or less censoring.",
            )
        if distance > _DEPENDENT:
            basis[size] = rest / distance
            retained.append(index)
        elif role not in ("event", "custom"):
            repeated += [names[index]] if lengths[index] else []
        elif not lengths[index]:
            empty.append(names[index])
        else:
            others = np.column_stack([unit[:, retained], basis[: int(centred)].T])
            shares = np.linalg.lstsq(others, unit[:, index])[0]
            partners = [at for at, share in zip([*retained, -1], np.abs(shares), strict=False) if share > 1e-5]
            if not all(at >= 0 and roles[at] == "spike" for at in partners):
                raise _rank_deficient(names[index], [names[at] if at >= 0 else "the mean" for at in partners])
            empty.append(names[index])

    notes = []
    if empty:
        notes.append(f"No fitted frame holds {_some(empty)}: beta is 0, and tests of it are n/a.")
    if repeated:
        notes.append(f"Dropped, as other nuisance columns already span them: {_some(repeated)}.")
    if inflated := [names[at] for at in _inflated(unit, retained, centred) if roles[at] in ("event", "custom")]:
        notes.append(f"Other columns nearly add up to {_some(inflated)} (variance inflated over {_INFLATED} times).")
    return np.array(retained, int), notes


def _inflated(unit: np.ndarray, retained: list[int], centred: bool) -> list[int]:
    columns = unit[:, retained] - centred * unit[:, retained].mean(axis=0)
    variances = np.square(np.linalg.inv(np.linalg.qr(columns, mode="r"))).sum(axis=1) if retained else np.empty(0)
    factors = variances * columns.var(axis=0) * len(columns)
    return [at for at, factor in zip(retained, factors, strict=True) if factor > _INFLATED]


def _rank_deficient(name: str, partners: list[str]) -> DataError:
    return DataError(
        f"the design is rank-deficient: '{name}' is a linear combination of {_some(partners)}",
        "Remove or pool conditions that repeat each other, or that together cover every frame.",
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")

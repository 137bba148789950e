"""Fitting a model to any number of series, a block at a time, and the statistics that follow from the estimates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.cores import spread
from bidsapp.images.series import block_slices
from bidsapp.tasks.fit.glm import LEVELS, BlockFit, BoundModel
from bidsapp.tasks.fit.inference import f_to_z, t_to_z, z_to_p

#: Gives each run's frames x series for a slice of the series.
Reader = Callable[[slice], Sequence[np.ndarray]]
#: Takes a slice of the series and each run's residuals there.
Sink = Callable[[slice, Sequence[np.ndarray]], None]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Of the whole task or of one run. ``rows`` number the analysis's regressors and t contrasts that are held."""

    analysis: BoundModel
    rows: list[int]
    #: For each of the analysis's rows and then its F contrasts; 0 where no run answers it.
    dofs: np.ndarray
    effects: np.ndarray
    variances: np.ndarray
    f: np.ndarray
    levels: np.ndarray
    #: Under REML each series has its own degrees of freedom: for the rows that are held, then for the F contrasts.
    own_dofs: np.ndarray

    def statistic(self, row: int, stat: str) -> np.ndarray:
        """``beta`` or ``effect``, ``variance``, ``se``, ``t``, ``z``, ``p`` or, under REML, ``dof``."""
        at, dof, model = self.rows.index(row), self.dofs[row], self.analysis.model
        effect, variance = self.effects[at], self.variances[at]
        match stat:
            case "beta" if not dof:
                return np.zeros_like(effect)
            case "beta" | "effect":
                return effect
            case "variance":
                return variance
            case "se":
                return np.sqrt(variance)
            case "dof":
                return self.own_dofs[at]
            case "p":
                return z_to_p(self.statistic(row, "z"), two_sided=True)
        t = effect / np.sqrt(variance)
        if stat == "t" or not dof or (model.classic and model.noise == "ols"):
            return t
        return t_to_z(t, self.own_dofs[at] if len(self.own_dofs) else dof)

    def test_statistics(self, test: int) -> dict[str, np.ndarray]:
        f, dof = self.f[test], self.dofs[len(self.dofs) - len(self.f) + test]
        own = {"dof": self.own_dofs[len(self.rows) + test]} if len(self.own_dofs) else {}
        z = f_to_z(f, self.analysis.test_ranks[test], own.get("dof", dof)) if dof else f
        return {"F": f, "z": z, "p": z_to_p(z, two_sided=False), **own}

    def typical_dofs(self) -> list[float]:
        """``dofs``, with the median where series have their own."""
        dofs: list[float] = self.dofs.tolist()
        for at, own in zip([*self.rows, *range(-len(self.f), 0)], self.own_dofs, strict=False):
            known = own[np.isfinite(own)]
            dofs[at] = round(float(np.median(known)), 1) if len(known) else 0
        return dofs


def estimate(
    analysis: BoundModel,
    read: Reader,
    n_series: int,
    rows: Sequence[int],
    dtype: type[np.floating],
    autocorrelation: Sequence[np.ndarray] = (),
    residuals: Sink | None = None,
) -> list[Estimates]:
    """The task's estimates and then, beneath fixed effects over several runs, each run's."""
    with_dofs = [*rows, *range(-len(analysis.tests), 0)] if analysis.model.noise == "reml" else []
    shapes = (len(rows), len(rows), len(analysis.tests), len(LEVELS) * analysis.model.classic, len(with_dofs))
    results = [
        Estimates(analysis, list(rows), dofs, *(np.full((n, n_series), np.nan, dtype) for n in shapes))
        for dofs in analysis.dofs
    ]

    def fit(piece: tuple[slice, Sequence[np.ndarray]]) -> tuple[slice, BlockFit, list[np.ndarray]]:
        columns, series = piece
        levels = []
        if analysis.model.classic:
            fitted = [y[run.fitted].astype(np.float64) for y, run in zip(series, analysis.runs, strict=True)]
            groups = [np.vstack(fitted), *fitted][: len(results)]
            levels = [np.array([y.mean(axis=0), y.std(axis=0, ddof=1)]) for y in groups]
        lags = [each[columns] for each in autocorrelation]
        return columns, analysis.fit(series, lags, residuals=residuals is not None), levels

    for columns, block, levels in spread(fit, pieces(analysis, read, n_series)):
        for result, answers in zip(results, block.answers, strict=True):
            result.effects[:, columns], result.variances[:, columns] = answers.effects[rows], answers.variances[rows]
            result.f[:, columns] = answers.f
            if answers.dofs is not None:
                result.own_dofs[:, columns] = answers.dofs[with_dofs]
        for result, level in zip(results, levels, strict=False):
            result.levels[:, columns] = level
        if residuals:
            residuals(columns, block.residuals)
    return results


def sample(read: Reader, n_series: int) -> Sequence[np.ndarray]:
    """Some series from the middle, as the first voxels lie at the brain's edge."""
    start = max(n_series // 2 - 100, 0)
    return read(slice(start, min(start + 200, n_series)))


def pieces(analysis: BoundModel, read: Reader, n_series: int) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Series are read in blocks, and fitted in the narrower pieces that the analysis asks for."""
    for block in block_slices(n_series, max(len(run.fitted) for run in analysis.runs)):
        series, size = read(block), block.stop - block.start
        width = -(-size // -(-size // analysis.width))
        for start in range(0, size, width):
            stop = min(start + width, size)
            yield slice(block.start + start, block.start + stop), [y[:, start:stop] for y in series]

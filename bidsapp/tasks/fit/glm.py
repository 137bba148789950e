"""A model bound to some runs: their designs, what is asked of each, and the fit of any block of series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.errors import DataError
from bidsapp.tasks.design.matrix import RunColumns, TaskDesign, build_design
from bidsapp.tasks.fit.film import Film
from bidsapp.tasks.fit.inference import (
    Answers,
    Questions,
    answer,
    degrees_of_freedom,
    fixed_effects,
    independent_rows,
    mean_of_runs,
)
from bidsapp.tasks.fit.ols import Ols
from bidsapp.tasks.fit.reml import Reml
from bidsapp.tasks.models.contrasts import Contrast, bind_contrasts, file_labels
from bidsapp.tasks.models.schema import Condition, Model

#: QuNex's last two rows of betas: the mean and SD of what was fitted.
LEVELS = ("gmean", "sd")
_VALUES_AT_ONCE = 2**19
#: REML refuses a run with fewer degrees of freedom than the first, and warns under the second.
_LEAST_DOF, _FEW_DOF = 10, 30
#: Its tables take 40 bytes x the square of a run's frames.
_MOST_FRAMES = 6000
_LEAST_OWN_SHARE = 1e-3
#: Real noise has all the fast power that REML expects of it, and low-passed noise under a tenth. With few degrees of
#: freedom, chance could make it as little.
_LOW_PASSED, _DOF_TO_TELL = 0.25, 60


@dataclass(frozen=True, eq=False)
class BlockFit:
    #: The task's answers and then, beneath fixed effects over several runs, each run's.
    answers: list[Answers]
    #: For each run, all its frames x series, if asked for. Residuals are NaN in frames that were not fitted.
    residuals: list[np.ndarray]


class BoundModel:
    """``regressors`` and then the t ``contrasts`` are the rows of every answer; ``tests`` are the F contrasts.

    ``stop_bands`` are for REML: each run's cosines that stand for the recipe's filters, frames x columns.
    """

    def __init__(
        self,
        model: Model,
        conditions: Sequence[Condition],
        runs: Sequence[RunColumns],
        run_names: Sequence[str],
        stop_bands: Sequence[np.ndarray] = (),
    ) -> None:
        self.model, self.conditions, self.runs = model, conditions, runs
        self.separate = model.run_mode == "fixed"
        self.notes: list[str] = []
        self.designs: list[TaskDesign] = []
        for group, name in zip([[run] for run in runs] if self.separate else [runs], run_names, strict=False):
            prefix = f"in {name}, " if self.separate and len(runs) > 1 else ""
            try:
                self.designs.append(build_design(group, model))
            except DataError as error:
                raise DataError(prefix + error.cause, error.remedy) from None
            self.notes += [f"{name}: {note}" if prefix else note for note in self.designs[-1].notes]
            if not self.designs[-1].of_interest[self.designs[-1].retained].any():
                raise DataError(
                    f"{prefix}no event of the model falls in a fitted frame, or all have a duration of zero",
                    "Check that onsets are in seconds. For events without a duration give a length, as in win:spm:1.",
                )

        first = self.designs[0]
        self.regressors = [name for name, used in zip(first.names, self._reported(first), strict=True) if used]
        if model.classic and (taken := set(LEVELS).intersection(self.regressors)):
            raise DataError(f"'{min(taken)}' names a row beneath the betas", "Rename the regressor, as in sd:spm>mine.")
        contrasts = self._contrasts()
        self.contrasts = [contrast for contrast in contrasts if not contrast.is_f]
        self.tests = [contrast for contrast in contrasts if contrast.is_f]
        rows = np.vstack([np.eye(len(self.regressors)), *map(self._weights, self.contrasts)])
        tests = [independent_rows(self._weights(test)) for test in self.tests]
        self.test_ranks = [len(test) for test in tests]

        self.estimators: list[Ols | Film | Reml] = []
        self._questions: list[Questions] = []
        for index, design in enumerate(self.designs):
            estimated = [design.names[at] for at in design.retained if self._reported(design)[at]]
            present = np.isin(self.regressors, estimated)
            self._questions.append(_answerable(rows, tests, present))
            if model.noise == "reml":
                cosines = stop_bands[index] if stop_bands else np.empty((len(design.fitted), 0))
                self.estimators.append(self._reml(design, estimated, cosines, run_names[index]))
            else:
                self.estimators.append((Film if design.centred else Ols)(design.matrix, len(estimated)))
        dofs = [estimator.dof for estimator in self.estimators]
        #: For each of a block's answers, the degrees of freedom of its rows and then of its tests.
        self.dofs = [degrees_of_freedom(self._questions, dofs)]
        if len(dofs) > 1:
            self.dofs += [degrees_of_freedom([asked], [dof]) for asked, dof in zip(self._questions, dofs, strict=True)]
        for contrast, dof in zip(self.contrasts + self.tests, self.dofs[0][len(self.regressors) :], strict=True):
            if not dof and model.contrasts:
                self.notes.append(f"Contrast '{contrast.name}' is n/a, as a condition in it has no event.")

    def _reml(self, design: TaskDesign, estimated: Sequence[str], cosines: np.ndarray, run_name: str) -> Reml:
        frames = np.flatnonzero(design.fitted)
        if len(frames) > _MOST_FRAMES:
            cause = f"{run_name} has {len(frames):,} frames to fit, and reml takes at most {_MOST_FRAMES:,}"
            raise DataError(cause, "Use --noise-model film, which errs little in so long a run.")
        nuisance, events = np.hsplit(design.matrix, [-len(estimated)])
        reml = Reml(np.hstack([nuisance, cosines[frames]]), events, frames, self._questions[-1])
        others = f"the recipe's filter ({cosines.shape[1]} cosines) and " * bool(cosines.size)
        remedy = f"Choose a recipe {'without a low-pass filter' if cosines.size else 'with fewer regressors'}"
        left = (
            f"{others}the design's {len(design.retained)} columns leave {max(reml.dof, 0)} degrees of freedom "
            f"of {len(frames)} frames"
        )
        if reml.dof < _LEAST_DOF:
            raise DataError(f"in {run_name}, {left}, and tests need {_LEAST_DOF}", f"{remedy}, or model less.")
        if not reml.own_shares.min() >= _LEAST_OWN_SHARE:
            name = estimated[int(reml.own_shares.argmin())]
            cause = f"in {run_name}, {others}the other columns leave next to nothing of '{name}'"
            raise DataError(cause, f"{remedy}, or pool conditions that nearly repeat each other.")
        if reml.dof < _FEW_DOF:
            self.notes.append(f"In {run_name}, {left}, so its tests are weak. {remedy}.")
        return reml

    def _reported(self, design: TaskDesign) -> np.ndarray:
        """Runs that are fitted apart have their own nuisance columns, which cannot be combined."""
        return design.of_interest | (not self.separate)

    def _weights(self, contrast: Contrast) -> np.ndarray:
        return np.array([[row.get(name, 0.0) for name in self.regressors] for row in contrast.rows])

    def _contrasts(self) -> list[Contrast]:
        # Under r1 each run has its own column for a condition, and the condition's name stands for their mean.
        design, pooled = self.designs[0], dict[str, list[str]]()
        for stem in dict.fromkeys(
            stem for stem, wanted in zip(design.stems, design.of_interest, strict=True) if wanted
        ):
            columns = [at for at, other in enumerate(design.stems) if other == stem and design.of_interest[at]]
            pooled[stem] = [design.names[at] for at in [at for at in columns if at in design.retained] or columns]
        if self.model.contrasts:
            contrasts = bind_contrasts(self.model, self.regressors, pooled)
        else:
            customs = [Condition(name=name) for name in self.runs[0].custom.names if self.model.custom_only]
            contrasts = _against_baseline([*self.conditions, *customs], pooled)
        # Regressors and contrasts share the rows of a table, and so may share a name only if they are the same.
        return [
            replace(contrast, name=f"{contrast.name}_contrast")
            if contrast.name in self.regressors and (contrast.is_f or contrast.rows != ({contrast.name: 1},))
            else contrast
            for contrast in contrasts
        ]

    @property
    def width(self) -> int:
        """How many series to fit at once, so that their matrices stay small."""
        sizes = [len(self.regressors), *(rank**2 for rank in self.test_ranks)]
        for design, estimator in zip(self.designs, self.estimators, strict=True):
            n_columns = len(design.retained)
            sizes += [n_columns * max(n_columns, 2 * estimator.n_lags)] if isinstance(estimator, Film) else []
            sizes.append(len(design.fitted))
        return max(_VALUES_AT_ONCE // max(sizes), 16)

    def cautions(self, sample: Sequence[np.ndarray]) -> list[str]:
        """What some series of each run show to be wrong with REML's model of their noise."""
        for run, (estimator, y) in enumerate(zip(self.estimators, sample, strict=False)):
            if not isinstance(estimator, Reml) or estimator.dof < _DOF_TO_TELL:
                continue
            if estimator.fast_noise(self._fitted(run, y)) < _LOW_PASSED:
                return [
                    "The data lack fast noise, as if a low-pass filter had been applied before boldwash. Then t, z and "
                    "p overstate the evidence several times over. Use the unfiltered data, or give the recipe a filter "
                    "of the same band, so that the model allows for it."
                ]
        return []

    def autocorrelation(self, run: int, y: np.ndarray) -> np.ndarray:
        estimator = self.estimators[run]
        assert isinstance(estimator, Film)
        return estimator.autocorrelation(self._fitted(run, y))

    def _fitted(self, index: int, y: np.ndarray) -> np.ndarray:
        design = self.designs[index]
        if design.centred and not (kept := self.runs[index].fitted).all():
            # A spike column absorbs whatever a censored frame holds, so long as that is a number.
            y = np.where(kept[:, None], y, y[kept].mean(axis=0))
        return y if design.fitted.all() else y[design.fitted]

    def fit(
        self, series: Sequence[np.ndarray], autocorrelation: Sequence[np.ndarray] = (), *, residuals: bool = False
    ) -> BlockFit:
        """Fit each run's frames x n. Without ``autocorrelation`` (n x lags a run), FILM takes each series' own."""
        answered, left = [], []
        for index, y in enumerate(series if self.separate else [np.vstack(series)]):
            design, estimator = self.designs[index], self.estimators[index]
            if isinstance(estimator, Reml):
                own, evidence, unexplained = estimator.fit(self._fitted(index, y), residuals=residuals)
            else:
                if isinstance(estimator, Film):
                    given = autocorrelation[index] if autocorrelation else None
                    fit = estimator.fit(self._fitted(index, y), given, residuals=residuals)
                else:
                    fit = estimator.fit(self._fitted(index, y))
                (own, evidence), unexplained = answer(fit, self._questions[index]), fit.residuals
            answered.append((own, evidence))
            if residuals:
                whole = np.full(y.shape, np.nan)
                whole[design.fitted] = unexplained
                left += [whole[frames] for frames in design.runs]
        for values, run in zip(left, self.runs, strict=False):
            values[~run.fitted] = np.nan
        answers = [answers for answers, _ in answered]
        combine = mean_of_runs if self.model.noise == "reml" else fixed_effects
        return BlockFit(answers if len(answers) == 1 else [combine(answered, self._questions), *answers], left)


def _answerable(rows: np.ndarray, tests: Sequence[np.ndarray], present: np.ndarray) -> Questions:
    """The weights on the columns that a run estimates; NaN where they need another."""
    lacking = rows[:, ~present].any(axis=1, keepdims=True)
    return Questions(
        np.where(lacking, np.nan, rows[:, present]),
        [np.where(test[:, ~present].any(), np.nan, test[:, present]) for test in tests],
    )


def _against_baseline(conditions: Sequence[Condition], pooled: dict[str, list[str]]) -> list[Contrast]:
    """A t contrast for each condition, or an F contrast over the columns of an unassumed one."""
    contrasts: list[Contrast] = []
    for condition, label in zip(conditions, file_labels([each.name for each in conditions]), strict=True):
        stems = condition.columns if condition.frames else (condition.name,)
        rows = tuple(dict.fromkeys(pooled[stem], 1 / len(pooled[stem])) for stem in stems)
        contrasts.append(Contrast(condition.name, label, rows, is_f=bool(condition.frames)))
    return contrasts

"""From fits to effects, their variances and tests, within a run and as fixed effects over runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.tasks.fit.ols import Fit

_MOST_DOF = 1000


@dataclass(frozen=True, eq=False)
class Questions:
    """What is asked of a fit, as weights on its reported columns. One that it cannot answer is NaN."""

    #: A row for each regressor or t contrast.
    rows: np.ndarray
    #: For each F contrast, its independent rows.
    tests: Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Answers:
    """For n series: effects and variances (rows x n), and F (tests x n)."""

    effects: np.ndarray
    variances: np.ndarray
    f: np.ndarray
    #: (Rows, then tests) x n, where series differ in their degrees of freedom.
    dofs: np.ndarray | None = None


#: Of an F contrast: a matrix M (n x q x q) and a vector v (n x q x 1) that add up over runs, with F = v' inv(M) v / q.
#: For fixed effects, M is the inverse covariance of the effects and v is M times them.
Evidence = tuple[np.ndarray, np.ndarray]


def independent_rows(weights: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the rows, on which F is the same. Columns of zeros stay exactly so."""
    _, singular, right = np.linalg.svd(weights / np.linalg.norm(weights, axis=1, keepdims=True), full_matrices=False)
    return right[singular > 1e-9 * singular[0]] * weights.any(axis=0)


def answer(fit: Fit, questions: Questions) -> tuple[Answers, list[Evidence | None]]:
    spread = questions.rows @ fit.roots
    variances = np.einsum("nij,nij->in", spread, spread) * fit.noise
    evidence = [_evidence(fit, weights) if np.isfinite(weights).all() else None for weights in questions.tests]
    return Answers(questions.rows @ fit.betas, variances, f_values(evidence, len(fit.noise))), evidence


def _evidence(fit: Fit, weights: np.ndarray) -> Evidence:
    spread = weights @ fit.roots
    precision = np.linalg.inv(spread @ spread.transpose(0, 2, 1)) / fit.noise[:, None, None]
    return precision, precision @ (weights @ fit.betas).T[..., None]


def f_values(evidence: Sequence[Evidence | None], n_series: int) -> np.ndarray:
    f = np.full((len(evidence), n_series), np.nan)
    for row, found in zip(f, evidence, strict=True):
        if found:
            usable = np.isfinite(found[1]).all(axis=(1, 2))
            precision, weighted = found[0][usable], found[1][usable]
            row[usable] = (weighted * np.linalg.solve(precision, weighted)).mean(axis=(1, 2))
    return f


def fixed_effects(runs: Sequence[tuple[Answers, list[Evidence | None]]], questions: Sequence[Questions]) -> Answers:
    """Weight each run by its precision. A run that cannot answer a question is left out of that one."""
    precision, weighted = np.zeros((2, *runs[0][0].effects.shape))
    for (answers, _), asked in zip(runs, questions, strict=True):
        rows = np.isfinite(asked.rows).all(axis=1)
        precision[rows] += 1 / answers.variances[rows]
        weighted[rows] += answers.effects[rows] / answers.variances[rows]
    variances = 1 / np.where(precision > 0, precision, np.nan)
    pooled: list[Evidence | None] = []
    for of_test in zip(*(evidence for _, evidence in runs), strict=True):
        found = [each for each in of_test if each]
        precisions, sums = ([each[part] for each in found] for part in (0, 1))
        pooled.append((np.sum(precisions, axis=0), np.sum(sums, axis=0)) if found else None)
    return Answers(weighted * variances, variances, f_values(pooled, variances.shape[1]))


def mean_of_runs(runs: Sequence[tuple[Answers, list[Evidence | None]]], questions: Sequence[Questions]) -> Answers:
    """The plain mean of the runs that answer a question, with Satterthwaite's degrees of freedom.

    Variances that rest on few degrees of freedom would make poor weights. The evidence is each run's covariance and
    effects, so that F tests the same mean as t.
    """
    n_rows, n_series = runs[0][0].effects.shape
    dofs = np.array([answers.dofs for answers, _ in runs])
    answering = np.array([np.isfinite(asked.rows).all(axis=1, keepdims=True) for asked in questions])

    def total(values: np.ndarray) -> np.ndarray:
        return np.where(answering.any(axis=0), np.sum(values, axis=0, where=answering), np.nan)

    counts, variances = total(answering), np.array([answers.variances for answers, _ in runs])
    pooled_dofs = [*(1 / total((variances / total(variances)) ** 2 / dofs[:, :n_rows]))]
    pooled: list[Evidence | None] = []
    for row, of_test in enumerate(zip(*(evidence for _, evidence in runs), strict=True), n_rows):
        found = {run: each for run, each in enumerate(of_test) if each}
        pooled_dofs.append(np.full(n_series, np.nan))
        if not found:
            pooled.append(None)
            continue
        covariance, summed = (np.sum([each[part] for each in found.values()], axis=0) for part in (0, 1))
        pooled.append((covariance, summed))
        inverse = np.linalg.inv(covariance) / covariance.shape[1]
        shares = np.array([np.einsum("nij,nji->n", inverse, own) for own, _ in found.values()])
        pooled_dofs[-1] = 1 / np.sum(shares**2 / dofs[list(found), row], axis=0)
    effects = total(np.array([answers.effects for answers, _ in runs])) / counts
    return Answers(effects, total(variances) / counts**2, f_values(pooled, n_series), np.array(pooled_dofs))


def degrees_of_freedom(questions: Sequence[Questions], dofs: Sequence[int]) -> np.ndarray:
    """For each row and then each F contrast; 0 where no run answers it. Several runs count as in FSL's FLAMEO."""
    answered = np.array(
        [[np.isfinite(weights).all() for weights in (*asked.rows, *asked.tests)] for asked in questions]
    )
    total = np.asarray(dofs) @ answered
    return np.where(answered.sum(axis=0) > 1, np.minimum(total, _MOST_DOF) - 1, total)


def t_to_z(t: np.ndarray, dof: float | np.ndarray) -> np.ndarray:
    """The normal deviate with the same tail probability."""
    from scipy.special import ndtri_exp

    return -ndtri_exp(_log_upper_tail(np.square(t, dtype=np.float64), 1, dof) - np.log(2)) * np.sign(t)


def f_to_z(f: np.ndarray, n_rows: int, dof: float | np.ndarray) -> np.ndarray:
    from scipy.special import ndtri_exp

    return -ndtri_exp(np.minimum(_log_upper_tail(f.astype(np.float64), n_rows, dof), -1e-16))


def z_to_p(z: np.ndarray, *, two_sided: bool) -> np.ndarray:
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z, dtype=np.float64)) if two_sided else ndtr(-z.astype(np.float64))


def _log_upper_tail(f: np.ndarray, n_rows: int, dof: float | np.ndarray) -> np.ndarray:
    """Of the F distribution. A baseline's t is in the hundreds, where the probability itself underflows."""
    from scipy.special import betainc, betaln

    dof = np.broadcast_to(np.asarray(dof, np.float64), f.shape)
    a, b, x = dof / 2, n_rows / 2, dof / (dof + n_rows * f)
    tail = betainc(a, b, x)
    far = tail < 1e-290
    result = np.log(np.where(far, 1, tail))
    a, x = a[far], np.maximum(x[far], 1e-300)
    # The first term of the incomplete beta function's series, and the rest summed as a geometric one.
    result[far] = a * np.log(x) + b * np.log1p(-x) - np.log(a) - betaln(a, b) - np.log1p(-x * (a + b) / (a + 1))
    return result

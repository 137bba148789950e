"""ARMA(1,1) noise by restricted maximum likelihood, and tests with the correction of Kenward and Roger (1997).

A series' covariance is s2 (I + lam A), where A is rho^(h - 1) at a lag of h frames and 0 on its diagonal. REML sees
only what the design leaves of a series. There, one rotation makes A diagonal, so a rho costs one matrix product, and
each of its lams a weighted sum of squares. All else depends on the design and the pair alone, and is tabulated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.tasks.fit.inference import Answers, Evidence, Questions, f_values

RHOS = (0.1, 0.3, 0.5, 0.65, 0.75, 0.83, 0.89, 0.93, 0.96, 0.98)
_LAMS = np.r_[-0.2, np.arange(-2, 15) / 20, 0.74, 0.78, 0.81, 0.84, 0.87, 0.89, 0.91, 0.93, 0.945, 0.96, 0.97, 0.98]
#: Every series tries two rhos, and then works outwards from those whose deviance is this near to its lowest. That
#: saves two products in five, and on real and simulated noise it misses the best pair of under one series in 1,000.
_FIRST_TRIED, _THEN_TRIED, _NEAR = (2, 6), (1, 0, 3, 5, 4, 3, 5, 7, 8, 9), 2
#: Singular values of the nuisance columns under this share of the largest add nothing to their span.
_DEPENDENT = 1e-7
#: Residuals this much smaller than the series are float32's rounding error.
_PERFECT = 1e-6


def lams_for(rho: float) -> np.ndarray:
    """The lams that are tried with a rho: those whose spectrum stays positive. White noise is tried once."""
    lowest_power = np.minimum(1 + 2 * _LAMS / (1 - rho), 1 - 2 * _LAMS / (1 + rho))
    return _LAMS[(lowest_power > 0.005) & ((_LAMS != 0) | (rho == 0.5))]


@dataclass(frozen=True, eq=False)
class _Decay:
    """What one rho needs to fit a series, and for each of its lams what the tests need."""

    #: Frames x dof: an orthonormal basis of what the design leaves, in which A is diagonal. Fast columns come first.
    rotation: np.ndarray
    #: Columns x dof: A between the design's basis and that one.
    coupling: np.ndarray
    lams: np.ndarray
    #: Lams x dof: the inverse of each rotated value's variance.
    weights: np.ndarray
    #: Lams x rows, for s2 = 1.
    variances: np.ndarray
    #: For each F contrast, lams x q x q for s2 = 1, scaled so that the plain F formula gives Kenward and Roger's.
    covariances: list[np.ndarray]
    #: Lams x (rows, then F contrasts).
    dofs: np.ndarray


class Reml:
    """``frames`` numbers the rows of ``nuisance`` and ``events`` in their run. A constant is always fitted.

    The nuisance columns may repeat each other. ``questions`` are asked of the events.
    """

    def __init__(self, nuisance: np.ndarray, events: np.ndarray, frames: np.ndarray, questions: Questions) -> None:
        columns = np.column_stack([np.ones(len(frames)), nuisance])
        basis, singular, _ = np.linalg.svd(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
        rank, self._n_events = int(np.sum(singular > _DEPENDENT * singular[0])), events.shape[1]
        self.dof = len(frames) - rank - self._n_events
        self._frames, self._questions = frames, questions
        if self.dof < 1:
            return
        centred = events - events.mean(axis=0)
        turn, triangle = np.linalg.qr(basis[:, rank:].T @ centred, mode="complete")
        basis[:, rank:] = basis[:, rank:] @ turn
        #: Orthonormal bases of the design, with the events last, and of what it leaves.
        self._design, self._rest = np.hsplit(basis, [rank + self._n_events])
        self._to_betas = np.linalg.inv(triangle[: self._n_events])
        #: The share of each event column's length that no other column accounts for.
        self.own_shares = 1 / (np.linalg.norm(self._to_betas, axis=1) * np.linalg.norm(centred, axis=0))

    @cached_property
    def _decays(self) -> list[_Decay]:
        return [self._decay(rho) for rho in RHOS]

    def fit(
        self, y: np.ndarray, *, residuals: bool = False
    ) -> tuple[Answers, list[Evidence | None], np.ndarray | None]:
        """Fit frames x n, in its own precision. Evidence is the covariance of an F contrast's effects, and those."""
        series, lengths = _standardised(y)
        wanted = slice(None if residuals else -self._n_events, None)
        points, squares, corrections = self._search(series, wanted)
        design = self._design[:, wanted].astype(y.dtype)
        coefficients = series @ design - corrections
        betas = self._to_betas @ coefficients[:, -self._n_events :].T * lengths
        noise = np.where(squares > _PERFECT**2, squares * lengths**2 / self.dof, np.nan)

        asked, decays = self._questions, self._decays
        evidence: list[Evidence | None] = []
        for index, weights in enumerate(asked.tests):
            covariances = np.concatenate([decay.covariances[index] for decay in decays])[points] * noise[:, None, None]
            evidence.append((covariances, (weights @ betas).T[..., None]) if np.isfinite(weights).all() else None)
        variances = np.vstack([decay.variances for decay in decays])[points].T * noise
        dofs = np.where(np.isfinite(noise), np.vstack([decay.dofs for decay in decays])[points].T, np.nan)
        answers = Answers(asked.rows @ betas, variances, f_values(evidence, len(noise)), dofs)
        return answers, evidence, (series - coefficients @ design.T).T * lengths if residuals else None

    def fast_noise(self, y: np.ndarray) -> float:
        """In the fastest third of what the design leaves: the median series' power over what its fit expects."""
        series, third = _standardised(y)[0], self.dof // 3
        points, squares, _ = self._search(series, slice(0))
        pairs = [(decay.rotation[:, :third], weights[:third]) for decay in self._decays for weights in decay.weights]
        ratios = [
            np.square(own @ pairs[point][0]) @ pairs[point][1] / third / (total / self.dof)
            for own, point, total in zip(series, points, squares, strict=True)
            if total > _PERFECT**2
        ]
        return float(np.median(ratios)) if ratios else 1.0

    def _search(self, series: np.ndarray, columns: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each series: its likeliest pair, its weighted squares, and what least squares has too much."""
        decays, dtype, n_series = self._decays, series.dtype, len(series)
        starts = np.cumsum([0, *(len(decay.lams) for decay in decays)])
        points, squares = np.zeros(n_series, int), np.zeros(n_series)
        corrections = np.zeros((n_series, len(decays[0].coupling[columns])), dtype)
        # The deviance at each rho's best lam, with a row of padding at either end. Where it is untried, infinite.
        deviances = np.full((len(decays) + 2, n_series), np.inf)

        def try_rho(at: int, chosen: np.ndarray) -> None:
            decay, weights = decays[at], decays[at].weights.astype(dtype)
            rotated = (series if len(chosen) == n_series else series[chosen]) @ decay.rotation.astype(dtype, copy=False)
            sums = np.maximum(np.square(rotated) @ weights.T, 1e-30, dtype=np.float64)
            criteria = sums * np.exp(-np.log(decay.weights).mean(axis=1))
            best, deviance = criteria.argmin(axis=1), self.dof * np.log(criteria.min(axis=1))
            better = np.flatnonzero(deviance < deviances.min(axis=0)[chosen])
            deviances[at + 1, chosen], best, own = deviance, best[better], chosen[better]
            points[own], squares[own] = starts[at] + best, sums[better, best]
            weighted = rotated[better] * weights[best]
            corrections[own] = weighted @ decay.coupling[columns].T.astype(dtype) * decay.lams[best, None]

        for at in _FIRST_TRIED:
            try_rho(at, np.arange(n_series))
        for at in _THEN_TRIED:
            is_near = np.minimum(deviances[at], deviances[at + 2]) <= deviances.min(axis=0) + _NEAR
            if len(chosen := np.flatnonzero(is_near & np.isinf(deviances[at + 1]))):
                try_rho(at, chosen)
        return points, squares, corrections

    def _decay(self, rho: float) -> _Decay:
        lags, steps = np.abs(self._frames[:, None] - self._frames), np.arange(np.ptp(self._frames) + 1)
        # Smaller powers count for nothing, and would end as subnormal numbers, which are slow.
        powers = np.where(steps > 0, rho ** (steps - 1.0), 0) * (steps * np.log(rho) > -100)
        a, b = powers[lags], ((steps - 1) * powers / rho)[lags]  # A, and its derivative by rho
        d, turn = np.linalg.eigh(self._rest.T @ a @ self._rest)
        rotation = self._rest @ turn
        b_within = rotation.T @ b @ rotation
        b_squared, b_diagonal = np.square(b_within), np.diag(b_within)

        # Least squares estimates the betas as plain.T @ y. Each product with it is reduced to betas x betas.
        plain = self._design[:, -self._n_events :] @ self._to_betas.T
        a_across, b_across = rotation.T @ (a @ plain), rotation.T @ (b @ plain)
        plain_i, plain_a, plain_b = plain.T @ plain, plain.T @ a @ plain, plain.T @ b @ plain
        lams = lams_for(rho)
        weights, tabulated = 1 / (1 + np.outer(lams, d)), []
        for lam, w in zip(lams, weights, strict=True):
            # The generalised estimate is (plain - lam * rotation @ h_a).T @ y.
            h_a = w[:, None] * a_across
            h_b = b_across - b_within @ (lam * h_a)
            derivatives = np.array(  # of the betas' covariance, by the logarithm of s2, by lam and by rho
                [
                    plain_i + lam * plain_a - lam**2 * a_across.T @ h_a,
                    plain_a - lam * (a_across + h_a).T @ h_a,
                    plain_b - lam * (b_across.T @ h_a + h_a.T @ h_b),
                ]
            )
            diagonals = np.array([np.ones(len(w)), w * d, w * b_diagonal])
            information = diagonals @ diagonals.T / 2
            information[2, 2] = w @ b_squared @ w / 2
            scales = np.outer(*[np.diag(information) ** -0.5] * 2)
            uncertainty = np.linalg.pinv(information * scales, 1e-12, hermitian=True) * scales
            h = np.array([h_a, h_b])
            mixed = np.tensordot(uncertainty[1:, 1:], h, 1) * w[:, None]
            corrected = derivatives[0] + 2 * np.tensordot(h, mixed, ((0, 1), (0, 1)))
            tabulated.append(self._tests(corrected, derivatives, uncertainty))
        variances, covariances, dofs = zip(*tabulated, strict=True)
        return _Decay(
            rotation.astype(np.float32),
            self._design.T @ a @ rotation,
            lams,
            weights,
            np.array(variances),
            [np.array(of_test) for of_test in zip(*covariances, strict=True)],
            np.clip(dofs, 1, self.dof),
        )

    def _tests(
        self, corrected: np.ndarray, derivatives: np.ndarray, uncertainty: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """One pair's row of each table. ``uncertainty`` is the covariance of the three estimates of the noise."""
        rows = self._questions.rows
        slopes = np.sum(rows @ derivatives * rows, axis=2)
        dofs, covariances = list(2 * slopes[0] ** 2 / np.sum(uncertainty @ slopes * slopes, axis=0)), []
        for weights in self._questions.tests:
            scale = dof = np.nan
            if np.isfinite(weights).all():
                own = weights @ derivatives @ weights.T
                relative = np.linalg.solve(own[0], own)
                traces, products = np.trace(relative, axis1=1, axis2=2), np.einsum("aij,bji->ab", relative, relative)
                scale, dof = _matched_f(len(weights), traces @ uncertainty @ traces, np.sum(uncertainty * products))
            covariances.append(weights @ corrected @ weights.T / scale)
            dofs.append(dof)
        return np.sum(rows @ corrected * rows, axis=1), covariances, np.array(dofs)


def _standardised(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Series x frames, at a mean of 0 and a length of 1, or all 0; and the lengths that they had."""
    series = np.subtract(y.T, y.mean(axis=0, dtype=np.float64).astype(y.dtype)[:, None], order="C")
    series -= series.mean(axis=1, keepdims=True)  # float32 holds a mean of 10,000 to three decimals only
    lengths = np.sqrt(np.einsum("ij,ij->i", series, series, dtype=np.float64))
    series /= np.where(lengths > 0, lengths, 1).astype(y.dtype)[:, None]
    series[~np.isfinite(lengths)] = 0
    return series, lengths


def _matched_f(q: int, a1: float, a2: float) -> tuple[float, float]:
    """The factor and degrees of freedom that give a Wald statistic of q rows the mean and variance of an F."""
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    if c2 * b < 1 and c3 * b < 1 and a2 < q:
        mean = 1 / (1 - a2 / q)
        excess = (1 + c1 * b) / (mean**2 * (1 - c2 * b) ** 2 * (1 - c3 * b)) - 1
        if excess > 0:
            dof = 4 + (q + 2) / excess
            return dof / (mean * (dof - 2)), dof
    return 1, 2 * q / a2

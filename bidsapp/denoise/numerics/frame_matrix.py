"""A linear function of time as a float32 matrix, kept in a form that is cheap to apply to many series."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from bidsapp.cores import spread
from bidsapp.images.series import block_slices

#: With the 40 to 60 numbers that a filter and a regression pass between stretches, this length costs least.
_STRETCH_FRAMES = 176
#: What is weaker than this, beside the result for white noise, is lost in the rounding of float32 anyway.
_NEGLIGIBLE = 1e-7
#: The most that two ways of taking one product in float32 may differ by, beside that result.
_ROUNDING = 2e-6


class FrameMatrix:
    """The run is cut into stretches. Within each, the matrix is applied as it is.

    From one stretch to the others a filter passes only its state, and a regression one number for each regressor, so
    the rest of the matrix is ``receive @ between @ send`` with few columns. At 1,200 frames that is a third of the
    work. A short run, or a function that has no such form, is one stretch.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], n_frames: int) -> None:
        matrix, parts = np.empty((n_frames, n_frames), np.float32), list(block_slices(n_frames, 4 * n_frames))
        impulses = (np.eye(n_frames, part.stop - part.start, -part.start) for part in parts)
        for part, responses in zip(parts, spread(function, impulses), strict=True):
            matrix[:, part] = responses
        # Frames that the function leaves as NaN are NaN here too, and get it from this.
        self._of_constant = function(np.ones((n_frames, 1))).astype(np.float32)
        matrix[np.isnan(self._of_constant[:, 0])] = 0
        sizes = np.sqrt(np.vecdot(matrix, matrix))
        typical = float(np.median(sizes))
        if n_frames >= 3 * _STRETCH_FRAMES:
            self._cut(matrix, n_frames // _STRETCH_FRAMES, _NEGLIGIBLE * typical)
            # A spline that extrapolates has huge rows, whose rounding would reach the other frames through the bases.
            noise = np.random.default_rng(0).standard_normal((n_frames, 8), np.float32)
            errors = np.nan_to_num(np.abs(self(noise, np.zeros(8)) - matrix @ noise)).mean(axis=1)
            if self.products_per_series < matrix.size and (errors <= _ROUNDING * np.maximum(sizes, typical)).all():
                return
        self._cut(matrix, 1, 0)

    @property
    def products_per_series(self) -> int:
        return sum(each.size for each in (*self._send, self._between, *self._results))

    def __call__(self, centred: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The function of ``centred + mean``. In float32 a mean of 10,000 would swamp the signal, so it comes apart."""
        rows, mean = centred.astype(np.float32, copy=False).T, mean.astype(np.float32)[:, None]
        result = np.empty(rows.shape, np.float32)
        sent = np.hstack([rows[:, at] @ send for at, send in zip(self._stretches, self._send, strict=True)])
        passed = np.split(sent @ self._between.T, self._starts, axis=1)
        for at, matrix, received in zip(self._stretches, self._results, passed, strict=True):
            np.matmul(np.hstack([rows[:, at], received, mean]), matrix, out=result[:, at])
        return result.T

    def _cut(self, matrix: np.ndarray, count: int, floor: float) -> None:
        n_frames = len(matrix)
        self._stretches = stretches = [slice(*ends) for ends in pairwise(np.arange(count + 1) * n_frames // count)]

        def bases(at: slice) -> list[np.ndarray]:
            return [_basis(np.delete(side[at], at, axis=1), floor) for side in (matrix, matrix.T)]

        receive, send = zip(*spread(bases, stretches), strict=True)
        between = []
        for at, basis in zip(stretches, receive, strict=True):
            rows = basis.T @ matrix[at] if basis.size else np.zeros((0, n_frames))
            rows[:, at] = 0
            between.append([rows[:, other] @ each for other, each in zip(stretches, send, strict=True)])
        self._between = np.block(between).astype(np.float32)
        self._starts = np.cumsum([each.shape[1] for each in receive[:-1]], dtype=int)
        self._send = [each.astype(np.float32) for each in send]
        #: For each stretch: its result, from its own frames, what it receives and the mean.
        self._results = [
            np.vstack([matrix[at, at].T, basis.T, self._of_constant[at].T], dtype=np.float32)
            for at, basis in zip(stretches, receive, strict=True)
        ]


def _basis(rows: np.ndarray, floor: float) -> np.ndarray:
    """Orthonormal columns that span those of a wide matrix, but for singular values under ``floor``."""
    if not rows.size:
        return np.zeros((len(rows), 0))
    rows = rows.astype(np.float64)
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, squares > floor**2]

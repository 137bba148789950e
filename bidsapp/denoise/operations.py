"""What a step does to a frames x n array, and chains of such operations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from bidsapp.cores import spread
from bidsapp.denoise.numerics.frame_matrix import FrameMatrix
from bidsapp.images.series import block_slices

#: Up to this length, one product with a frames x frames matrix costs less than filtering each series.
_MATRIX_FRAMES = 4000
Function = Callable[[np.ndarray], np.ndarray]


def leaving(function: Function, untouched: np.ndarray) -> Function:
    """``function`` of all the frames, after which the ``untouched`` ones get their input back."""
    return (lambda x: np.where(untouched[:, None], x, function(x))) if untouched.any() else function


def on_span(function: Function, span: slice) -> Function:
    """``function`` of some frames alone. The others stay as they are."""

    def apply(x: np.ndarray) -> np.ndarray:
        if len(x[span]) == len(x):
            return function(x[span])
        result = x.copy()
        result[span] = function(x[span])
        return result

    return apply


@dataclass(frozen=True, eq=False)
class Linear:
    """Linear over time and the same everywhere, so it commutes with averaging.

    ``slow`` marks filters and wide regressions, which on a whole image cost more than their matrix does.
    """

    function: Function
    slow: bool = False

    def __call__(self, x: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        return self.function(x)


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """Acts on each series by itself, and must come before any averaging."""

    function: Function

    def __call__(self, x: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        return self.function(x)


@dataclass(frozen=True, eq=False)
class Rescale:
    """(x - offset) x factor, with a pair of its own for each location."""

    offset: np.ndarray
    factor: np.ndarray

    def __call__(self, x: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        at = slice(None) if columns is None else columns
        return (x - self.offset[at]) * self.factor[at]


@dataclass(frozen=True, eq=False)
class Within:
    """An operation that acts on the locations of a mask alone."""

    operation: Linear | Nonlinear | Rescale
    mask: np.ndarray

    def __call__(self, x: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        columns = np.arange(x.shape[1]) if columns is None else columns
        chosen = self.mask[columns]
        result = x.copy()
        if chosen.any():
            result[:, chosen] = self.operation(x[:, chosen], columns[chosen])
        return result


Operation = Linear | Nonlinear | Rescale | Within


@dataclass(frozen=True)
class Chain:
    """Operations in order. ``columns`` says which locations the columns of ``x`` are."""

    operations: tuple[Operation, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.operations)

    def __call__(self, x: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        if not (self.operations and x.size):
            return np.asarray(x, np.float64)
        # Filters pad to several times the length, and leave the processor's cache unless the parts are narrow.
        filters = any(isinstance(op, Linear) and op.slow for op in self.operations)
        parts = list(block_slices(x.shape[1], len(x) * (4 if filters else 1)))
        if len(parts) == 1:
            return self._at_once(x, columns)
        result, columns = np.empty(x.shape), np.arange(x.shape[1]) if columns is None else columns
        for part, done in zip(parts, spread(lambda at: self._at_once(x[:, at], columns[at]), parts), strict=True):
            result[:, part] = done
        return result

    def _at_once(self, x: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        x = np.asarray(x, np.float64)
        for operation in self.operations:
            x = operation(x, columns)
        return x

    def split(self) -> tuple["Chain", "Chain"]:
        """What must be done to each location, and the linear rest that can be done to their averages."""
        cut = max((i + 1 for i, op in enumerate(self.operations) if not isinstance(op, Linear)), default=0)
        return Chain(self.operations[:cut]), Chain(self.operations[cut:])

    def on_block(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The same result by the route that is fastest over a whole image, in float32 or float64."""
        if not x.size:
            return self(x, columns)
        for piece in self._pieces:
            if (matrix := piece.matrix(len(x))) and np.isfinite(mean := x.mean(axis=0, dtype=np.float64)).all():
                mean = mean.astype(np.float32)
                x = matrix(x - mean, mean)
            else:  # a matrix would also spread n/a to every frame
                x = piece(x, columns)
        return x

    def matrix(self, n_frames: int) -> FrameMatrix | None:
        """The whole chain as a matrix, if it is one and that is the faster route."""
        linear = [op for op in self.operations if isinstance(op, Linear)]
        if n_frames > _MATRIX_FRAMES or len(linear) < len(self.operations) or not any(op.slow for op in linear):
            return None
        if n_frames not in self._matrices:
            self._matrices[n_frames] = FrameMatrix(self, n_frames)
        return self._matrices[n_frames]

    @cached_property
    def _pieces(self) -> list["Chain"]:
        return [Chain(tuple(group)) for _, group in groupby(self.operations, lambda op: isinstance(op, Linear))]

    @cached_property
    def _matrices(self) -> dict[int, FrameMatrix]:
        return {}

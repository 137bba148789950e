"""Where the degrees of freedom go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.denoise.numerics.regression import rank
from bidsapp.denoise.plan import Stage

#: With fewer left than this, a correlation's 95% interval is wider than +-0.5.
LOW_DOF = 15


@dataclass(frozen=True)
class Freedom:
    n_frames: int
    censored: int
    #: What each fitting step adds to the rank of the columns before it, on the kept frames.
    fits: list[tuple[str, int]]
    #: An estimate: the kept frames times the share of the spectrum outside the filters' common band.
    filters: int

    @property
    def regressors(self) -> int:
        return sum(count for _, count in self.fits)

    @property
    def left(self) -> int:
        return max(self.n_frames - self.censored - self.regressors - self.filters, 0)

    @property
    def items(self) -> list[tuple[str, int]]:
        return [("censored frames", self.censored), *self.fits, ("filter", self.filters), ("left", self.left)]

    def __str__(self) -> str:
        spent = ", ".join(f"{item} {count}" for item, count in self.items[:-1])
        return f"of {self.n_frames} frames: {spent}"


def count_freedom(stages: Sequence[Stage], kept: np.ndarray, tr_s: float) -> Freedom:
    fits, so_far = [], 0
    low, high = 0.0, 0.5 / tr_s
    stages = _on_grey_matter(stages)
    for count, stage in enumerate(stages, 1):
        if stage.passband_hz:
            low, high = max(low, stage.passband_hz[0]), min(high, stage.passband_hz[1])
        if stage.fit:
            total = removed_rank(stages[:count], kept)
            name = stage.step.fitted_name or stage.step.kind
            fits.append((f"{name} ({stage.step.name})" if stage.step.name else name, total - so_far))
            so_far = total
    n_kept = int(kept.sum())
    return Freedom(len(kept), len(kept) - n_kept, fits, round(n_kept * (1 - max(high - low, 0) * 2 * tr_s)))


def removed_rank(stages: Sequence[Stage], frames: np.ndarray) -> int:
    """The rank, on some frames, of all the columns that these stages take out of the data."""
    columns = [np.empty((len(frames), 0))]
    for stage in _on_grey_matter(stages):
        if stage.fit:
            removed = stage.design.values if stage.design else stage.fit.design
            columns += [np.ones((len(frames), int(stage.fit.intercept))), removed]
    return rank(np.nan_to_num(np.hstack(columns)[frames]))


def _on_grey_matter(stages: Sequence[Stage]) -> list[Stage]:
    return [stage for stage in stages if stage.operation and (not stage.step.where or "gm" in stage.step.where)]

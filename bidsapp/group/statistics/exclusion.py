"""Rules that exclude a run for head motion or for too little data."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Rule:
    """Limits on columns of a run's QC row. None sets no limit."""

    mean_fd: float | None = None
    max_fd: float | None = None
    share_high_fd: float | None = None
    minutes_kept: float | None = None
    #: Whether to exclude a run that its subject's report fails.
    failed: bool = False

    @property
    def limits(self) -> dict[str, float | None]:
        return {column: limit for column, limit in vars(self).items() if column != "failed"}

    def reasons(self, quality: Mapping[str, float]) -> list[str]:
        """Why a run fails. A measure that is unknown (absent or NaN) breaks no limit."""
        found = []
        mean_fd, max_fd, share, minutes = (quality.get(name, float("nan")) for name in self.limits)
        if self.mean_fd is not None and mean_fd > self.mean_fd:
            found.append(f"mean FD {mean_fd:.3f} mm is over {self.mean_fd:g}")
        if self.max_fd is not None and max_fd > self.max_fd:
            found.append(f"largest FD {max_fd:.2f} mm is over {self.max_fd:g}")
        if self.share_high_fd is not None and share > self.share_high_fd:
            found.append(f"{share:.1%} of frames have FD over 0.2 mm, more than {100 * self.share_high_fd:g}%")
        if self.minutes_kept is not None and minutes < self.minutes_kept:
            found.append(f"{minutes:.2f} minutes are left, under {self.minutes_kept:g}")
        return found

    def __str__(self) -> str:
        limits = (
            ("mean FD over {:g} mm", self.mean_fd),
            ("any FD over {:g} mm", self.max_fd),
            ("over {:g}% of frames with FD over 0.2 mm", self.share_high_fd and 100 * self.share_high_fd),
            ("under {:g} minutes left", self.minutes_kept),
        )
        texts = [text.format(limit) for text, limit in limits if limit is not None]
        return ", or ".join(["the verdict fail"] * self.failed + texts) or "no limit"


#: The last two are after Parkes et al. 2018, NeuroImage 171:415.
RULES = {
    "none": Rule(),
    "failed": Rule(failed=True),
    "lenient": Rule(mean_fd=0.55),
    "stringent": Rule(mean_fd=0.25, max_fd=5, share_high_fd=0.2, minutes_kept=4),
}

"""The step that filters with a zero-phase Butterworth filter."""

from typing import Annotated, Literal, Self

import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.numerics import iir
from bidsapp.denoise.schema.fields import LOWEST_HZ, doc
from bidsapp.denoise.steps.filter import Designed, Filter, over_nyquist, too_short
from bidsapp.denoise.wording import Departure


class Butterworth(Filter, frozen=True, kw_only=True, tag="butterworth"):
    """A Butterworth filter, run forward and backward."""

    band: Annotated[tuple[float, float], doc("The pass band in Hz. 0 leaves that side open.")] = (0.01, 0.08)
    order: Annotated[int, doc("The order of the prototype; a band-pass has twice that.", ge=1, le=20)] = 2
    extend: Annotated[
        Literal["none", "zeros", "reflect"],
        doc("First lengthen each end by a whole run of zeros, or by odd reflection of a tenth of it (at most 50)."),
    ] = "none"
    pad: Annotated[Literal["odd", "constant"], doc("Then pad each end by odd reflection or with its last value.")] = (
        "odd"
    )
    pad_frames: Annotated[
        int | Literal["auto", "run"], doc("The length of that padding: SciPy's, the run's less one, or a number.")
    ] = "auto"

    def __post_init__(self) -> None:
        low, high = self.band
        if not (low >= 0 and high >= 0 and (low < high or high == 0 < low)):
            raise ValueError("band must be [low, high] in Hz with low below high, or 0 for one open side")
        if any(0 < edge < LOWEST_HZ for edge in self.band):
            raise ValueError(f"an edge of the band must be 0 or at least {LOWEST_HZ:g} Hz")
        if isinstance(self.pad_frames, int) and self.pad_frames < 0:
            raise ValueError("pad_frames cannot be negative")

    def design(self, n_frames: int, tr_s: float, notes: list[str]) -> Designed:
        nyquist = 0.5 / tr_s
        low, high = self.band
        if low >= nyquist:
            raise over_nyquist(low, tr_s)
        if high >= nyquist:
            why = f"at TR {tr_s:g} s it is not below Nyquist ({nyquist:.3g} Hz)"
            notes.append(Departure(f"The low-pass at {high:g} Hz was skipped: {why}."))
            high = 0
        if not (low or high):
            return np.copy, (0, nyquist)
        sections = iir.butterworth_sections(self.order, low, high, tr_s)
        extra = {"none": 0, "zeros": n_frames, "reflect": min(round(n_frames / 10), 50)}[self.extend]
        length, shortest = n_frames + 2 * extra, iir.default_padding(sections)
        wanted = self.pad_frames
        pad_frames = wanted if isinstance(wanted, int) else {"auto": shortest, "run": length - 1}[wanted]
        if n_frames <= shortest or length <= pad_frames:
            raise too_short(n_frames, max(shortest, pad_frames if length <= pad_frames else 0))

        def zero_phase(x: np.ndarray) -> np.ndarray:
            longer = np.pad(x, ((extra, extra), (0, 0))) if self.extend == "zeros" else iir.reflect_odd(x, extra)
            return iir.forward_and_back(longer, sections, self.pad, pad_frames)[extra : extra + len(x)]

        return zero_phase, (low, high or nyquist)

    def without_low_pass(self) -> Self:
        return replace(self, band=(self.band[0], 0.0)) if self.band[0] else replace(self, skip=True)

    def done(self) -> str:
        low, high = self.band
        kind = "band" if low and high else "high" if low else "low"
        edges = "-".join(f"{edge:g}" for edge in self.band if edge)
        return f"{kind}-pass filtered at {edges} Hz (zero-phase Butterworth, order {self.order})"

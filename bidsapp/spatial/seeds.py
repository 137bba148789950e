"""Seed regions: a mask file, a parcel or a sphere."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Seed:
    """One of ``files``, ``parcel`` and ``centre_mm`` is set."""

    label: str
    files: tuple[Path, ...] = ()
    #: The files' sha256, so that a changed mask redoes the work.
    digest: str = ""
    parcel: str = ""
    centre_mm: tuple[float, ...] = ()
    radius_mm: float = 0

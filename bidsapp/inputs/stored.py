"""What a layout keeps for each frame beside its image. These name the files; nothing is read until it is needed."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from bidsapp.errors import DataError
from bidsapp.limits import check_limit

if TYPE_CHECKING:  # --help lists the layouts, which make these, and must not wait for NumPy
    import numpy as np

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
#: The backward differences that a file itself lists.
MOTION_DIFFERENCES = tuple(f"{name}_derivative1" for name in MOTION_COLUMNS)
UNCHANGED = "Use the file that was written with this image, unchanged."


@dataclass(frozen=True)
class Stored(ABC):
    """Columns that are read from some files, or computed from them."""

    #: Every file that ``read`` opens. Errors about a value name the first.
    paths: tuple[Path, ...]

    @abstractmethod
    def read(self, n_frames: int) -> dict[str, np.ndarray]:
        """A value for each input frame, under fMRIPrep's names and in its units: mm and radians."""


@dataclass(frozen=True)
class StoredMask(ABC):
    """The frames that count, of an image that was censored before."""

    paths: tuple[Path, ...]
    #: Whether the file holds a mask for each FD limit, and so stands in for censoring on FD.
    applies_fd_limit: ClassVar[bool] = False
    GAPS: ClassVar[str] = "its censored frames were dropped"

    @abstractmethod
    def kept(self, n_frames: int, fd_limit_mm: float) -> np.ndarray:
        """True or False for each input frame. ``fd_limit_mm`` is the recipe's, or 0."""

    def removed(self, n_frames: int) -> str:
        """Why the image's frames do not keep the time of the scan, such as ``GAPS``. Empty if they do."""
        return ""

    def words(self, fd_limit_mm: float) -> str:
        """The reason for which frames are lost, to read after "for"."""
        return f"being censored in {self.paths[0].name}"


@dataclass(frozen=True)
class FrameTable(Stored):
    """One text file with a row for each frame. Any run of blanks separates, and the header may be a comment."""

    #: By our name: the column's heading or, in a file without a header, its position from 0.
    columns: Mapping[str, str | int]
    #: Those of our names that the file may lack.
    optional: tuple[str, ...] = ()
    #: Whether the ``rot_*`` columns are in degrees.
    degrees: bool = False
    #: If given, the file's remaining columns come too, under their own headings, except for these.
    others_except: tuple[str, ...] | None = None

    def read(self, n_frames: int) -> dict[str, np.ndarray]:
        from bidsapp.inputs.text.decoding import read_text
        from bidsapp.inputs.text.tables import parse_table

        (path,), text = self.paths, read_text(self.paths[0], "bytes of a table of frames")
        lines = [line.strip() for line in text.split("\n")]
        if not any(re.search("[,;]", line) for line in lines if not line.startswith("#")):
            lines = [re.sub(r"[ \t]+", "\t", re.sub(r"^#\s+", "#", line)) for line in lines]
        headings = [place for place in self.columns.values() if isinstance(place, str)]
        text = "\n".join("" if line == "#" else line for line in lines)
        table = parse_table(text, path, header=True if headings else None, expect=headings)
        check_limit("regressors", len(table.columns), path)
        if table.n_rows != n_frames:
            raise DataError(f"The file has {table.n_rows} rows, but the image has {n_frames} frames", UNCHANGED, path)
        if not headings and len(table.columns) > len(self.columns):
            raise DataError(f"The file has {len(table.columns)} columns, not {len(self.columns)}", UNCHANGED, path)

        found, taken = {}, set(map(table.find, self.others_except or ()))
        for name, place in self.columns.items():
            if isinstance(place, str) and (heading := table.find(place)):
                found[name] = table.numbers(heading)
                taken.add(heading)
            elif isinstance(place, int) and place < len(table.columns):
                found[name] = table.numbers_at(place)
            elif name not in self.optional:
                column = f"'{place}'" if isinstance(place, str) else place + 1
                raise DataError(f"The file has no column {column}, which holds {name}", UNCHANGED, path)
        if self.degrees:
            found |= {name: values * (math.pi / 180) for name, values in found.items() if name.startswith("rot_")}
        others = [name for name in table.columns if name not in taken] if self.others_except is not None else []
        return {name: table.numbers(name) for name in others} | found

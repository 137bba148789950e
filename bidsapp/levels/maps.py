"""Writing maps of a cleaned run."""

from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.levels.connectomes import Options

if TYPE_CHECKING:
    from bidsapp.levels.result import Result


def write_maps(result: "Result", options: Options) -> list[Path]:
    return []

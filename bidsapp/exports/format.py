"""What the module of a format declares about itself, as its ``FORMAT``."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bidsapp.denoise.recipe import Recipe
from bidsapp.exports.gathering import Together
from bidsapp.participant.result import Result


@dataclass(frozen=True)
class Format:
    #: Writes a run's own files, and its parts of those that span runs.
    export_run: Callable[[Result], list[Path]]
    #: The recipe that is run when none is given.
    implied_recipe: str | None = None
    #: Whether a recipe computes what the files stand for, and that condition in words.
    accepts: Callable[[Recipe], bool] = lambda recipe: True
    needs: str = ""
    #: For files that span runs: whether the runs of one file may differ in an entity, and what writes the files.
    spans: Callable[[str], bool] = lambda entity: False
    export_together: Callable[[Together], None] | None = None

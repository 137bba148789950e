"""What the module of a format declares about itself, as its ``FORMAT``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.denoise.recipe import Recipe
from bidsapp.exports.parts import Together
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.tasks.options import Options as TaskOptions

if TYPE_CHECKING:
    from bidsapp.tasks.fits import Fit


@dataclass(frozen=True)
class Options:
    formats: tuple[str, ...] = ()
    atlas_cache: Path | None = None
    #: Where the events are, for formats that hold them.
    task: TaskOptions = field(default_factory=TaskOptions)
    #: Settings that one format alone understands, by their names there.
    settings: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Format:
    #: They write a run's files, and then those of each atlas. Parts of files that span runs are among them.
    export_run: Callable[[CleanedRun, Options], None] = lambda result, options: None
    export_atlas: Callable[[CleanedRun, Options, str], None] | None = None
    #: Writes the files of a task model. They rest on the model, and on the exports of its runs.
    export_fit: Callable[["Fit", Options], None] | None = None
    #: What the files rest on beside the cleaned run: settings by name, and input files.
    rests_on: Callable[[WantedRun, Options], tuple[Mapping[str, str], Sequence[Path]]] = lambda wanted, options: (
        {},
        (),
    )
    #: Whether a run that was excluded and not cleaned has a place in the files.
    lists_excluded: bool = False
    #: The recipe that is run when none is given.
    implied_recipe: str | None = None
    #: Whether a recipe computes what the files stand for, and that condition in words.
    accepts: Callable[[Recipe], bool] = lambda recipe: True
    needs: str = ""
    #: For files that span runs: whether the runs of one file may differ in an entity, and what writes the files.
    spans: Callable[[str], bool] | None = None
    gather_runs: Callable[[Together], None] = lambda together: None
    gather_atlas: Callable[[Together, str], None] = lambda together, atlas: None

"""All that a participant call asks for. It travels with each job, so it holds paths and small records only."""

from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.analysis.verdict import Thresholds
from bidsapp.inputs.run import Selection
from bidsapp.levels.connectomes import Options as AnalysisOptions
from bidsapp.levels.execution.resources import Resources
from bidsapp.levels.task import Options as TaskOptions
from bidsapp.recipes.schema import Recipe
from bidsapp.spatial.atlas import Atlas


@dataclass(frozen=True, kw_only=True)
class Settings:
    input_dir: Path
    output_dir: Path
    recipes: tuple[Recipe, ...]
    atlases: tuple[Atlas, ...]
    selection: Selection = field(default_factory=Selection)
    atlas_cache: Path | None = None
    min_coverage: float = 0.5
    dense: bool = False
    exports: tuple[str, ...] = ()
    combine_runs: bool = False
    plugins: tuple[Path, ...] = ()
    overwrite: bool = False
    stop_on_first_crash: bool = False
    seed: int = 0
    analyses: AnalysisOptions = field(default_factory=AnalysisOptions)
    task: TaskOptions = field(default_factory=TaskOptions)
    thresholds: Thresholds = field(default_factory=Thresholds)
    resources: Resources = field(default_factory=Resources)
    #: The command line, for the record.
    command: str = ""

"""All that a participant call asks for. It travels with each job, so it holds paths and small records only.

No feature sees it: each is handed its own options.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.connectivity.options import Options as AnalysisOptions
from bidsapp.denoise.open_run import OpenRun
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context
from bidsapp.execution.resources import Resources
from bidsapp.inputs.acquisition import ATLAS_VOLUME_SPACES
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.entities import is_fetched
from bidsapp.inputs.run import Run, Selection
from bidsapp.inputs.transform_graph import chain_files
from bidsapp.quality.verdict import Thresholds
from bidsapp.spatial.atlases.atlas import Atlas
from bidsapp.spatial.atlases.spaces import choices_for
from bidsapp.tasks.options import Options as TaskOptions


@dataclass(frozen=True, kw_only=True)
class Settings:
    input_dir: Path
    output_dir: Path
    recipes: tuple[Recipe, ...]
    atlases: tuple[Atlas, ...]
    atlas_is_default: bool = False
    selection: Selection = field(default_factory=Selection)
    atlas_cache: Path | None = None
    min_coverage: float = 0.5
    dense: bool = False
    exports: tuple[str, ...] = ()
    export_settings: dict[str, str] = field(default_factory=dict)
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

    def for_run(self, run: Run) -> "Settings":
        """With the run's own files of each atlas.

        An atlas that nobody asked for does not stand in the way of a cleaned volume in a space that it lacks.
        """
        is_foreign = run.bold.format == "nifti" and run.bold.space.get("space") not in ATLAS_VOLUME_SPACES
        is_dropped = self.atlas_is_default and self.dense and is_foreign and not self._can_carry(run)
        return replace(self, atlases=() if is_dropped else tuple(atlas.for_run(run) for atlas in self.atlases))

    def _can_carry(self, run: Run) -> bool:
        # Release 0.1 cleaned fMRIPrep's images without it, and must not come to need their transforms.
        if not (run.bold.resampling or run.native_name):
            return False
        chains = [choice.chain for atlas in self.atlases for choice in choices_for(atlas, run)]
        return bool(chains) and all(is_fetched(path) for chain in chains for path in chain_files(chain))

    def open(self, run: Run, recipes: Sequence[Recipe], *, dry: bool = False) -> OpenRun:
        context = Context(
            budget=self.resources.budget,
            rest_run=self.rest_run,
            events=partial(self._events, run),
            plugins=self.plugins,
            min_coverage=self.min_coverage,
            seed=self.seed,
            dry=dry,
        )
        return OpenRun(run, recipes, self.for_run(run).atlases, context)

    def rest_run(self, run: Run) -> Run:
        participants = self.selection.participants or (run.entities["sub"],)  # so that the input is not listed again
        return open_dataset(self.input_dir, replace(self.selection, participants=participants)).rest_run(run)

    def _events(self, run: Run, n_dummy: int, shape: str) -> tuple[list[str], np.ndarray, list[str]]:
        from bidsapp.tasks.events import nuisance_events

        return nuisance_events(run, self.task, n_dummy, shape)

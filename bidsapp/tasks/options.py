"""What was asked of the task analysis."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bidsapp.errors import BoldwashError, UsageError
from bidsapp.inputs.events.sources import EventSources, find_events, read_events
from bidsapp.inputs.events.tables import as_code
from bidsapp.inputs.events.timeline import place_on_timeline
from bidsapp.inputs.run import Run
from bidsapp.store.records import digest
from bidsapp.tasks.design.matching import overruled_titles
from bidsapp.tasks.design.stimuli import series_files
from bidsapp.tasks.models.files import model_settings
from bidsapp.tasks.models.schema import Model


@dataclass(frozen=True)
class Options:
    models: tuple[Model, ...] = ()
    #: Where the models come with recipes rather than from a flag: the labels of those recipes.
    implied_by: tuple[str, ...] = ()
    sources: EventSources = EventSources()  # noqa: RUF009 - frozen
    #: A path pattern for a table of further regressors.
    regressors: str = ""
    residuals: bool = False
    condition_connectomes: bool = False

    @property
    def wants_glm(self) -> bool:
        return bool(self.models)

    @property
    def default_recipes(self) -> tuple[str, ...]:
        """The recipes that the models name. Empty leaves the usual default."""
        return tuple(dict.fromkeys(model.recipe for model in self.models if model.recipe))

    @property
    def recipe_changes(self) -> dict[str, Any]:
        """The high-pass, smoothing and deleted volumes of FEAT templates, as changes to ``default_recipes``."""
        changes: dict[str, Any] = {}
        cutoffs = {model.highpass_s for model in self.models} - {None}
        widths = {model.fwhm_mm for model in self.models} - {None}
        deleted = {model.deleted_frames for model in self.models if model.recipe == "abcdtask"}
        if len(cutoffs) > 1 or len(widths) > 1 or len(deleted) > 1:
            raise UsageError(
                "the templates differ in their high-pass cutoff, smoothing or ndelete",
                "Fit them in separate calls, or name one recipe for all with --recipe.",
            )
        for cutoff_s in cutoffs:
            changes["change"] = {"running_line": {"cutoff_s": cutoff_s} if cutoff_s else {"skip": True}}
        for fwhm_mm in widths:
            changes["smoothing"] = {"surface_fwhm_mm": fwhm_mm, "volume_fwhm_mm": fwhm_mm}
        for n_frames in deleted - {0}:
            changes["censor"] = {"dummy_frames": n_frames}
        return changes

    def model_for(self, run: Run) -> Model | None:
        """The model that names the run's task, else the one for every task but rest. A list makes rest a task."""
        if run.joint and not run.joint.images:
            return None
        task = (run.joint.label if run.joint else run.entities.get("task", "")).lower()
        named = (model for model in self.models if task in map(str.lower, model.tasks))
        general = (model for model in self.models if not model.tasks and (run.joint or not run.is_rest))
        return next(named, None) or next(general, None)

    def event_files(self, run: Run) -> list[Path]:
        """The files that the run's events would be read from; none if there are none."""
        files: list[Path] = []
        with contextlib.suppress(BoldwashError):
            if (model := self.model_for(run)) and any(condition.series for condition in model.conditions):
                files += series_files(run, model, self.sources).values()
            files += find_events(run, replace(self.sources, passed_over=tuple(files))).paths
        return files

    def places_among_events(self, runs: Sequence[Run]) -> dict[str, str]:
        """Where runs start on a .fidl's time line, which the lengths of other runs decide. Empty without a .fidl."""
        starts = []
        for run in runs:
            with contextlib.suppress(BoldwashError):
                if (files := find_events(run, self.sources)).fidl:
                    starts.append(place_on_timeline(run, files.conc).first_frame)
        return {"place on the time line": " ".join(map(str, starts))} if starts else {}

    def reading_of_events(self, run: Run) -> str:
        """All but their files that decides which conditions a run has."""
        model = self.model_for(run)
        matrix = [model.matrix] if model and model.matrix else []
        return digest(self.sources.condition_column, model and model_settings(model), *matrix)

    def corrections(self, runs: Sequence[Run]) -> dict[str, str]:
        """What these runs have that release 0.1 modelled otherwise. As parts of ``given``, they outdate just those."""
        parts = {f"DelayTime of {run.name}": repr(run.delay_time_s) for run in runs if run.delay_time_s}
        for run in runs:
            with contextlib.suppress(BoldwashError):  # it is raised again when the model is fitted
                events, _ = read_events(run, self.sources)
                if (
                    events.is_unfilled
                    or events.is_corrected
                    or any(as_code(kind) != kind for kind in events.conditions)
                ):
                    parts[f"reading of the events of {run.name}"] = "corrected"
                if (model := self.model_for(run)) and (titles := overruled_titles(model.conditions, [events])):
                    parts[f"EVs of {run.name} whose file overrules their title"] = digest(titles)
        return parts

"""The digests in records of format 1, worked out for today's call exactly as release 0.1.0 did."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bidsapp.connectivity.options import Options as AnalysisOptions
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.signals.frame_traces import motion_method
from bidsapp.inputs.events.sources import EventSources
from bidsapp.inputs.run import Run
from bidsapp.participant.settings import Settings
from bidsapp.participant.wanted import corrections, wanted_run
from bidsapp.recipes.consistency import fits_events
from bidsapp.spatial.seeds import Seed
from bidsapp.store.records import Record, digest
from bidsapp.store.stamps import status_of
from bidsapp.tasks.models.schema import Condition, Model
from bidsapp.tasks.options import Options as TaskOptions

#: The name and the fields that each class had. Its repr left out those after a semicolon.
_CLASSES: dict[type, str] = {
    AnalysisOptions: "Options kinds exact_times_s exact_time_frames random_seed seeds seed_targets maps alff_band_hz",
    Seed: "Seed label description parcel sphere_mm digest; atlas hemisphere",
    TaskOptions: "Options models implied_by sources regressors residuals condition_connectomes",
    EventSources: "EventSources raw_dir patterns conc condition_column",
    Model: "Model format_version description tasks recipe hrf frames derivatives conditions contrasts noise mode trend"
    " classic custom_only highpass_s fwhm_mm notes",
    Condition: "Condition name events hrf derivative duration_s scaling frames offsets gamma_s weight span method"
    " aliases empty",
}


def repr_then(value: Any) -> str:
    """What ``repr`` gave in 0.1.0. A value that uses a newer field gets a text that none had."""
    if isinstance(value, tuple):
        return f"({', '.join(map(repr_then, value))}{',' * (len(value) == 1)})"
    if type(value) not in _CLASSES:
        return repr(value)
    shown, _, hidden = _CLASSES[type(value)].partition(";")
    name, *fields = shown.split()
    values = {field: getattr(value, field) for field in (*fields, *hidden.split())}
    if type(value)(**values) != value:
        return f"newer {value!r}"
    values["format_version"] = 1
    return f"{name}({', '.join(f'{field}={repr_then(values[field])}' for field in fields)})"


def run_requests(run: Run, settings: Settings) -> dict[str, str]:
    """What was noted of the options of a call, beside its recipes."""
    by_condition = settings.task.condition_connectomes
    events = _stamps(settings.task.event_files(run)) if by_condition or settings.exports else None
    if by_condition and settings.task.corrections([run]):
        events = None
    analyses = digest((repr_then(settings.analyses), by_condition and (repr_then(settings.task), events)))
    requests = {"dense": ""} if settings.dense else {}
    for atlas in settings.atlases:
        requests |= {f"atlas-{atlas.label}": atlas.fingerprint, f"analyses-{atlas.label}": analyses}
        requests |= {f"export-{name}-{atlas.label}": digest(events) for name in settings.exports}
    return requests


def fit_bases(
    record: Record, runs: Sequence[Run], recipe: Recipe, settings: Settings, model_table: Mapping[str, Any]
) -> list[str]:
    from bidsapp.tasks.binding import regressor_files

    task = settings.task
    files = _stamps([*(path for run in runs for path in task.event_files(run)), *regressor_files(runs, task)])
    more = model_table, task.sources.condition_column, [run.name for run in runs], files
    return bases(record, runs, recipe, settings, *more, *task.corrections(runs))


def bases(record: Record, runs: Sequence[Run], recipe: Recipe, settings: Settings, *more: object) -> list[str]:
    """The digest of all that a result rested on but its recipe. Unused plug-ins counted too, if they were given."""
    events = repr_then((settings.task.models, settings.task.sources)) if any(map(fits_events, recipe.steps)) else ""
    min_coverage = float(record.earlier.get("min_coverage", settings.min_coverage))
    found = []
    for plugins in (settings.plugins, *([] if recipe.plugins() else [()])):
        inputs = []
        for run in runs:
            product = wanted_run(run, recipe, settings).product
            files = [*product.inputs, *product.optional, *filter(None, [run.files.get("boldref")]), *plugins]
            corrected = [*corrections(run, recipe, settings), *motion_method(run, recipe)]
            inputs.append((run.tr_s, run.start_time_s, _stamps(files), *corrected))
        found.append(digest(record.version, min_coverage, settings.seed, inputs, events, more))
    return found


def _stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    return sorted({(path.name, *status) for path in paths if (status := status_of(path))})

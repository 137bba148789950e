"""What a participant call would do, found from names, headers, masks and tables. It writes nothing."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from bidsapp.connectivity.joined import joined_entities, runs_by_task
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import ImageNeededError
from bidsapp.errors import BoldwashError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.entities import as_name
from bidsapp.inputs.layouts.detection import LAYOUTS
from bidsapp.inputs.run import Run, Unusable
from bidsapp.participant.prepare import Prepared, prepare, run_names
from bidsapp.participant.resume import Ledger, basis_of, planned
from bidsapp.participant.run import JOB, requests_of
from bidsapp.participant.settings import Settings
from bidsapp.store.dataset import check_labels
from bidsapp.tasks import event_files, task_outlook

#: A topic, and what is foreseen of it.
Finding = tuple[str, str | BoldwashError]


def dry_run(settings: Settings) -> int:
    """Print the plan. Returns the exit status that the first refusal would give."""
    dataset = open_dataset(settings.input_dir, settings.selection)
    labels = dataset.subjects()
    check_labels(settings.output_dir, settings.recipes, overwrite=settings.overwrite)
    print(f"Input: {dataset.root} ({LAYOUTS[dataset.layout]})\nOutput: {settings.output_dir} (nothing is written now)")
    print(f"Recipes: {', '.join(recipe.label for recipe in settings.recipes)}")
    print(f"Atlases: {', '.join(atlas.label for atlas in settings.atlases)}")
    n_runs, refusals = 0, []
    for label in labels:
        runs = [planned(run, settings) for run in dataset.runs(label)]
        n_runs += len(runs)
        for heading, findings in _sections(runs, settings):
            print(f"\n{heading}")
            for topic, finding in findings:
                if isinstance(finding, BoldwashError):
                    refusals.append(finding)
                print(f"  {topic + ':':<12} {'would be refused. ' * isinstance(finding, BoldwashError)}{finding}")
    if not n_runs:
        raise dataset.nothing_selected()
    print(f"\n{n_runs} run(s) found; {len(refusals)} refusal(s) foreseen.")
    return refusals[0].exit_code if refusals else 0


def _sections(runs: list[Run | Unusable], settings: Settings) -> Iterator[tuple[str, Iterable[Finding]]]:
    for run in runs:
        findings = [("all", run.error)] if isinstance(run, Unusable) else _findings(run, settings.for_run(run))
        yield as_name(run.entities), findings
    for group in runs_by_task([run for run in runs if isinstance(run, Run)]) if settings.task.wants_glm else ():
        if outlook := task_outlook(group, settings.for_run(group[0])):
            yield f"{as_name(joined_entities(group))} (GLM)", outlook


def _findings(run: Run, settings: Settings) -> Iterator[Finding]:
    volume = run.volume.paths[0] if run.volume and run.bold.format != "nifti" else None
    files = [("image", path) for path in run.bold.paths]
    for role, path in [
        *files,
        ("mask", run.bold.mask),
        ("volume", volume),
        ("confounds", run.confounds),
        ("motion", run.files.get("motion")),
    ]:
        if path:
            yield role, _shown(path, run)
    if settings.task.wants_glm and not run.is_rest:
        yield from (("events", _shown(path, run)) for path in event_files(run, settings.task))
    yield "timing", f"{run.n_frames} frames, TR {run.tr_s:g} s"
    for note in run.notes:
        yield "note", note
    with prepare(run, settings, dry=True) as prepared:
        for recipe in settings.recipes:
            try:
                yield recipe.label, _outlook(prepared, recipe, settings)
            except BoldwashError as error:
                yield recipe.label, error
            except ImageNeededError:
                yield recipe.label, "would run; its censoring or regressors are known only once the image is read"


def _shown(path: Path, run: Run) -> str:
    return str(path.relative_to(run.root) if path.is_relative_to(run.root) else path)


def _outlook(prepared: Prepared, recipe: Recipe, settings: Settings) -> str:
    run = prepared.run
    names, basis = run_names(run, recipe.label, settings.output_dir), basis_of([run], recipe, settings)
    if Ledger(names, JOB, basis, requests_of(run, settings), overwrite=settings.overwrite).is_done:
        return "already done; would be skipped"
    cleaned = prepared.clean(recipe)
    plan = cleaned.plan
    verdict = f"would be marked excluded, as {plan.exclusion}" if plan.exclusion else "would run"
    return " ".join(
        [f"{verdict}; {plan.kept.sum()} frames kept, {cleaned.freedom.left} degrees of freedom left.", *plan.notes]
    )

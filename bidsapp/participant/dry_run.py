"""What a participant call would do, found from names, headers, masks and tables. It writes nothing."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bidsapp.denoise.open_run import OpenRun
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import ImageNeededError
from bidsapp.errors import BoldwashError
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.entities import as_name
from bidsapp.inputs.layouts.detection import layout_title
from bidsapp.inputs.run import Run, Unusable
from bidsapp.inputs.run_groups import model_entities, runs_by_model
from bidsapp.participant import upgrade
from bidsapp.participant.call import check_labels
from bidsapp.participant.found import found_runs
from bidsapp.participant.losses import Losses
from bidsapp.participant.page import page_product
from bidsapp.participant.settings import Settings
from bidsapp.participant.wanted import fit_bundles, gathered_bundles, joined_bundles, run_bundle, wanted_run
from bidsapp.spatial.atlases.spaces import choices_for
from bidsapp.store.ledger import TO_DO, Ledger
from bidsapp.store.names import Names
from bidsapp.store.records import Product, kind_text
from bidsapp.store.work import Bundle, Maker, Remarks

if TYPE_CHECKING:
    from bidsapp.tasks.fits import OpenTask

#: A topic, and what is foreseen of it.
Finding = tuple[str, str | BoldwashError]
#: What making a bundle would come to, in words and as its record would say.
Outcome = tuple[str, Remarks]
_DONE = "already done; would be skipped"


def dry_run(settings: Settings) -> int:
    """Print the plan. Returns the exit status that the first refusal would give."""
    dataset = open_dataset(settings.input_dir, settings.selection)
    labels = dataset.subjects()
    check_labels(settings)
    print(f"Input: {dataset.root} ({layout_title(dataset.root, dataset.layout)})")
    print(f"Output: {settings.output_dir} (nothing is written now)")
    print(f"Recipes: {', '.join(recipe.label for recipe in settings.recipes)}")
    print(f"Atlases: {', '.join(atlas.label for atlas in settings.atlases)}")
    n_runs, refusals, losses = 0, [], Losses([recipe.label for recipe in settings.recipes])
    for label in labels:
        runs = found_runs(dataset, label, settings)
        n_runs += len(runs)
        for heading, findings in _Outlook(label, settings, losses).sections(runs):
            print(f"\n{heading}")
            for topic, finding in findings:
                if isinstance(finding, BoldwashError):
                    refusals.append(finding)
                    finding = f"would be refused. {finding}"
                print(f"  {topic and topic + ':':<12} {finding}")
    if not n_runs:
        raise dataset.nothing_selected()
    print(f"\n{n_runs} run(s) found; {len(refusals)} refusal(s) foreseen.\n")
    print(*losses.lines(n_runs), sep="\n")
    return refusals[0].exit_code if refusals else 0


class _Outlook:
    """One subject's products: whether each is current, outdated or still to do, and what making it would come to.

    What would be made or refused is entered in a dry ledger, so that each later product is judged as the call would.
    """

    def __init__(self, subject: str, settings: Settings, losses: Losses) -> None:
        self._subject, self._settings, self._losses = subject, settings, losses
        self._ledger = Ledger(settings.output_dir, settings.input_dir, dry=True)
        self._maker = Maker(self._ledger, overwrite=settings.overwrite, skip=settings.analyses.skipped)
        self._wanted: set[str] = set()

    def sections(self, found: list[Run | Unusable]) -> Iterator[tuple[str, Iterable[Finding]]]:
        settings, runs = self._settings, [run for run in found if isinstance(run, Run)]
        for run in found:
            if isinstance(run, Unusable):
                self._losses.refused(run.error)
                self._maker.refuse(Product("run", Names(settings.output_dir, run.entities)), run.error)
            yield as_name(run.entities), [("all", run.error)] if isinstance(run, Unusable) else self._of_run(run)
        for group in runs_by_model(runs):
            upgrade.check_fits(self._ledger, group, settings)
            if settings.task.wants_glm and (findings := list(self._of_task(group))):
                yield f"{as_name(model_entities(group))} (GLM)", findings
        for first, joined in joined_bundles(runs, settings, self._ledger):
            if joined:
                upgrade.adopt(self._ledger, joined, first.run, settings)
                yield f"{joined.root.names.run_name} (joined)", self._states(joined, "would be joined")
        for gathered in list(gathered_bundles(runs, settings, self._ledger)):
            upgrade.adopt(self._ledger, gathered)
            yield f"{gathered.root.names.run_name} (export)", self._states(gathered, "would be gathered")
        if found:
            yield f"sub-{self._subject} (the rest)", self._rest()

    def _of_run(self, run: Run) -> Iterator[Finding]:
        settings = self._settings
        yield from _findings(run, settings)
        upgrade.check_run(self._ledger, run, settings)
        with settings.open(run, settings.recipes, dry=True) as opened:
            for recipe in settings.recipes:
                bundle = run_bundle(wanted_run(run, recipe, settings), settings)
                upgrade.adopt(self._ledger, bundle, run, settings)
                unknown = "would run; its censoring or regressors are known only once the image is read"
                states = self._states(bundle, unknown, partial(_cleaning, opened, recipe, self._losses))
                label, foreseen = states[0]
                if isinstance(foreseen, BoldwashError):
                    self._losses.refused(foreseen, label)
                elif foreseen == unknown:
                    self._losses.unknown(label)
                elif foreseen == _DONE and (record := self._ledger.get(bundle.root.id)) and record.status == "excluded":
                    self._losses.excluded_earlier(label)
                yield from states

    def _of_task(self, runs: list[Run]) -> Iterator[Finding]:
        from bidsapp.tasks.fits import OpenTask

        settings, bundles = self._settings, list(fit_bundles(runs, self._settings, self._ledger))
        if model := settings.task.model_for(runs[0]):
            recipes, unknown = settings.recipes, "would be fitted; its design is known only once the images are read"
            with OpenTask(runs, recipes, model, settings.task, partial(settings.open, dry=True)) as task:
                for recipe, bundle in bundles:
                    upgrade.adopt(self._ledger, bundle)
                    yield from self._states(bundle, unknown, partial(_fitting, task, recipe, bundle.root))

    def _states(self, bundle: Bundle[Any], plain: str, foresee: Callable[[], Outcome] | None = None) -> list[Finding]:
        """``plain`` is what is said of work to do, unless ``foresee`` can tell more without reading an image."""
        states = [("", f"{kind_text(each)}: {self._state_of(each)}") for each in bundle.products]
        self._wanted |= {each.id for each in bundle.products}
        label = bundle.root.names.recipe
        if error := self._maker.obstacle(bundle.root):
            return [(label, error), *states]
        if not (due := self._maker.due(bundle)):
            return [(label, _DONE), *states]
        try:
            text, remarks = foresee() if foresee else (plain, Remarks())
        except ImageNeededError:
            text, remarks = plain, Remarks()
        except BoldwashError as refusal:
            self._maker.refuse(bundle.root, refusal)
            return [(label, refusal), *states]
        self._maker.foresee(due, remarks)
        return [(label, text), *states]

    def _state_of(self, product: Product) -> str:
        why, lacking = self._ledger.outlook(product), self._maker.lacking(product)
        return _state(why) + f", but lacks {', '.join(lacking)}" * bool(lacking and not why)

    def _rest(self) -> Iterator[Finding]:
        """The page, and the products of earlier calls that this one does not ask for."""
        ledger = self._ledger
        why = ledger.outlook(page_product(ledger, self._subject, self._settings.thresholds))
        yield "page", "not asked for" if why == TO_DO and "report" in self._maker.skip else _state(why)
        for record in ledger.records(f"sub-{self._subject}"):
            if record.runs and record.status != "refused" and record.id not in self._wanted:
                gone = "".join(f", but {stamp.file_name} is gone" for stamp in ledger.gone(record)[:1])
                yield "not asked", f"{record.title}: {_state(ledger.fault(record))}{gone}"


def _state(why: str) -> str:
    return why if why == TO_DO else f"outdated, as {why}" if why else "current"


def _findings(run: Run, settings: Settings) -> Iterator[Finding]:
    volume = run.volume.paths[0] if run.volume and run.bold.format != "nifti" else None
    files = [("image", path) for path in run.bold.paths]
    for role, path in [
        *files,
        ("mask", run.bold.mask),
        ("volume", volume),
        *(("resampling", path) for path in run.resampling_files),
        ("confounds", run.confounds),
        *(("motion", path) for path in (run.motion.paths if run.motion else [run.files.get("motion")])),
        *(("signals", path) for source in run.signals for path in source.paths),
        *(("kept", path) for path in (run.kept.paths if run.kept else ())),
    ]:
        if path:
            yield role, _shown(path, run)
    chains = [choice.chain for atlas in settings.for_run(run).atlases for choice in choices_for(atlas, run)]
    for path in dict.fromkeys(step.link.path for chain in chains for step in chain):
        yield "transform", _shown(path, run)
    if settings.task.wants_glm and (run.joint or not run.is_rest):
        yield from (("events", _shown(path, run)) for path in settings.task.event_files(run))
    yield "timing", f"{run.n_frames} frames, TR {run.tr_s:g} s"
    for note in run.notes:
        yield "note", note


def _shown(path: Path, run: Run) -> str:
    return str(path.relative_to(run.root) if path.is_relative_to(run.root) else path)


def _cleaning(opened: OpenRun, recipe: Recipe, losses: Losses) -> Outcome:
    cleaned = opened.clean(recipe)
    plan = cleaned.plan
    losses.planned(plan, recipe.label)
    verdict = f"would be marked excluded, as {plan.shortfall}" if plan.shortfall else "would run"
    counts = f"{plan.kept.sum()} frames kept, {cleaned.freedom.left} degrees of freedom left"
    text = f"{verdict}; {plan.censoring.explaining(counts)}."
    return " ".join([text, *plan.notes]), Remarks(status="excluded" if plan.exclusion else "done")


def _fitting(task: "OpenTask", recipe: Recipe, product: Product) -> Outcome:
    with task.fit(recipe, product) as fit:
        if not fit.bound:
            return "no run is left", Remarks(status="excluded")
        return " ".join([f"would fit {task.latest}.", *fit.bound.notes]), Remarks()

"""Taking over the results of format 1, whose records hold digests of sizes and times but no hash and no parent.

Where such a digest still comes out the same, the result is vouched for as its own release would have. Where it does
not, as after a copy, the result is made once more in memory, and the numbers decide. Nothing is removed here.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.scan.named_masks import foreign_smoothing_masks
from bidsapp.denoise.signals.field_of_view import outer_shell
from bidsapp.errors import BoldwashError
from bidsapp.images.volumes import read_volume
from bidsapp.inputs.run import Run
from bidsapp.inputs.run_groups import joined_entities
from bidsapp.participant.format1_digests import bases, fit_bases, run_requests
from bidsapp.participant.settings import Settings
from bidsapp.participant.wanted import fit_bundles, run_bundle, wanted_run
from bidsapp.recipes.consistency import fits_events
from bidsapp.store import format1
from bidsapp.store.atomic import Draft
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, sidecar
from bidsapp.store.recipe_labels import recipe_digest
from bidsapp.store.record_files import owner_of
from bidsapp.store.records import Product, Record, differing
from bidsapp.store.stamps import Stamp, status_of
from bidsapp.store.tables import read_json, read_matrix, read_rows
from bidsapp.store.work import Bundle, Maker
from bidsapp.tasks.models.schema import Model
from bidsapp.version import FORMAT_VERSION

_OTHER_NUMBERS = "today's inputs give other numbers"


def check_run(ledger: Ledger, run: Run, settings: Settings) -> None:
    """Settle what a run's results rest on, under the recipes of earlier calls too."""
    records = _unchecked(ledger, "run", run.entities, run)
    for record in records:
        with contextlib.suppress(BoldwashError):  # as without the recipe's plug-in; it then stays unchecked
            _check_cleaning(ledger, record, run, settings)
    checked = [each for record in records if (each := ledger.get(record.id))]
    for record in filter(_old, checked):
        sources = list(filter(None, map(ledger.folders.locate, record.inputs)))
        _keep_watch(ledger, record, sources, times_tell=any(each.outdates == _OTHER_NUMBERS for each in checked))
    for record in checked:
        for child in _children(ledger, record):
            if _old(child) and _exceeds_freedom(ledger, child):
                child = _amend(ledger, child, outdates="it has more parcels than degrees of freedom")
            if not run.is_rest and _reads_events(child):
                _keep_watch(ledger, child, settings.task.event_files(run), times_tell="times" in record.earlier)


def _check_cleaning(ledger: Ledger, record: Record, run: Run, settings: Settings) -> None:
    recipe = _recipe(ledger, record, settings)
    is_named = recipe in settings.recipes
    settings = dataclasses.replace(settings, atlases=(), exports=())
    if not is_named and any(map(fits_events, recipe.steps)):  # its events were read for the model that it came with
        fits = (each for each in _children(ledger, record) if each.kind == "glm" and each.files)
        settings = _with_model(settings, run, next((_model(ledger, fit) for fit in fits), None))
    bundle = run_bundle(wanted_run(run, recipe, settings), settings)
    if differing(record.method, bundle.root.method) or ledger.gone(record) or ledger.changed_inputs(record):
        return
    if masks := foreign_smoothing_masks(recipe, run):  # no table of the run would show it
        _amend(ledger, record, outdates=f"it was smoothed with {masks[0].name} unwarped, which lies in another space")
        return

    def compare() -> bool | None:
        with settings.open(run, [recipe]) as opened:
            result = CleanedRun(opened, recipe, bundle.root.names)
            with contextlib.closing(result.cleaned):
                agrees = _agrees(bundle, [bundle.root], result, bundle.witness)
        return agrees or (None if "--random-seed" in bundle.root.method and not is_named else agrees)

    today = bases(record, [run], recipe, settings)
    _settle(ledger, record, bundle.root, [f"cut {today[0]}"] if _took_cut_for_rim(record, run) else today, compare)


def _took_cut_for_rim(record: Record, run: Run) -> bool:
    """Whether the run's ICA may have been classified by a rim that was the end of the field of view."""
    if not (run.volume and any("decomposed here" in note for note in record.notes)):
        return False
    if run.volume.mask is None:
        return True
    mask, grid = read_volume(run.volume.mask)
    return bool(mask.any() and outer_shell(mask > 0, grid, run.anatomy)[1])


def _exceeds_freedom(ledger: Ledger, record: Record) -> bool:
    """Whether it holds a partial correlation that today's rule makes n/a."""
    if record.labels.get("stat", "").startswith("partial"):
        every = (each for each in ledger.records(owner_of(record.id)) if each.kind == "run" and each.files)
        runs = [each for each in every if (each.recipe, each.space) == (record.recipe, record.space)]
        with contextlib.suppress(BoldwashError, LookupError, ValueError):
            rows = [read_rows(each.names(ledger.root).path("qc"))[0] for each in runs if each.runs[0] in record.runs]
            dof, n_kept = (sum(int(row[column]) for row in rows) for column in ("dof_left", "n_kept"))
            for path in (ledger.root / name for name in record.files if name.endswith("_relmat.tsv")):
                n_parcels = np.isfinite(read_matrix(path, named_rows=True)[1].diagonal()).sum()
                if n_parcels * n_kept > dof * min(read_json(sidecar(path))["FramesUsed"], n_kept):
                    return True
    return False


def check_fits(ledger: Ledger, runs: Sequence[Run], settings: Settings) -> None:
    """The same for the fits of one task, each with the model that its sidecar holds. Check the runs first."""
    for record in _unchecked(ledger, "glm", joined_entities(runs), runs[0]):
        if record.files:
            with contextlib.suppress(BoldwashError):
                _check_fit(ledger, record, runs, settings)
            events = [path for run in runs for path in settings.task.event_files(run)]
            if (left := ledger.get(record.id)) and _old(left) and _read_these(ledger, left, events):
                _keep_watch(ledger, left, events, times_tell=False)


def _check_fit(ledger: Ledger, record: Record, runs: Sequence[Run], settings: Settings) -> None:
    from bidsapp.tasks.fits import OpenTask, model_method

    model = _model(ledger, record)
    record = _amend(ledger, record, method=record.method | model_method(model))  # which guards it from another model
    recipe, held = _recipe(ledger, record, settings), {each.labels.get("atlas") for each in _children(ledger, record)}
    atlases = tuple(atlas for atlas in settings.atlases if atlas.label in held)
    settings = dataclasses.replace(_with_model(settings, runs[0], model), recipes=(recipe,), atlases=atlases)
    products = {run.name: wanted_run(run, recipe, settings).product for run in runs}
    fitted = [run for run in runs if _holds(ledger, products[run.name])]
    if not set(record.runs) <= {run.name for run in fitted} or ledger.change(record):
        return
    (_, bundle), *_ = fit_bundles(fitted, settings, None)
    root = dataclasses.replace(bundle.root, names=record.names(ledger.root))
    fits = [each for each in bundle.products if each.kind == "estimates" and "atlas" in each.labels]
    fits = [each for each in fits if (old := ledger.get(each.id)) and not differing(old.method, each.method)]

    def compare() -> bool | None:
        # The design alone would not show that the images have changed since.
        if not (fits and _read_these(ledger, record, root.inputs)):
            return None
        with OpenTask(fitted, [recipe], model, settings.task, settings.open) as task, task.fit(recipe, root) as fit:
            return _agrees(bundle, [bundle.root, fits[0]], fit, "_statmap.tsv")

    table = format1.stored_sidecar(ledger.root, record)["Model"]
    _settle(ledger, record, root, fit_bases(record, runs, recipe, settings, table), compare)


def adopt(ledger: Ledger, bundle: Bundle[Any], run: Run | None = None, settings: Settings | None = None) -> None:
    """Vouch for the wanted products that were made from nothing but their parents, or by this very call of a run."""
    root = ledger.get(bundle.root.id)
    if root is None or not root.digest.startswith(format1.DIGEST):
        return
    was_asked = bool(run and settings and run_requests(run, settings).items() <= root.earlier.items())
    for product in bundle.products:
        record = ledger.get(product.id)
        if (record and not _old(record)) or not product.parents or product.kind == "glm":
            continue
        if not all(_holds(ledger, parent) for parent in product.parents) or (run and _gains_values(product, run)):
            continue
        if record is None:
            if was_asked and not ledger.damage(root):  # it came to no file, as for an excluded run
                _vouch(ledger, product, replace(product.record(), digest=format1.DIGEST))
        elif not (ledger.change(record) or differing(record.method, product.method)):
            known = {part for each in (record, *product.parents) for part in each.method}
            is_plain = not product.given and product.method.keys() <= known
            if set(product.runs) == set(record.runs) if product is bundle.root else was_asked or is_plain:
                _vouch(ledger, product, record)


# What a result was made with


def _old(record: Record) -> bool:
    return record.format_version < FORMAT_VERSION


def _unchecked(ledger: Ledger, kind: str, entities: Mapping[str, str], run: Run) -> list[Record]:
    names = Names(ledger.root, entities, run.bold.space)
    return list(filter(_old, ledger.under_each_recipe(kind, names)))


def _reads_events(record: Record) -> bool:
    return record.labels.get("of") == "conditions" or (record.kind, record.labels) == ("export", {"format": "mindy"})


def _gains_values(product: Product, run: Run) -> bool:
    """Whether an export now has tissues or atlases of its own from another space, which format 1 left empty."""
    links = (*run.anatomy.transforms.links, *run.anatomy.transforms.between_templates)
    return product.kind == "export" and bool(run.anatomy.space or any(link.path in product.inputs for link in links))


def _children(ledger: Ledger, record: Record) -> list[Record]:
    """Its children's children too."""
    own = [each for each in ledger.records(owner_of(record.id)) if record.id in each.parents]
    return list({each.id: each for child in own for each in (child, *_children(ledger, child))}.values())


def _recipe(ledger: Ledger, record: Record, settings: Settings) -> Recipe:
    """The call's own if it is the same, as that says where the recipe's files are now."""
    stored = format1.stored_recipe(ledger.root, record)
    alike = (each for each in settings.recipes if recipe_digest(each) == recipe_digest(stored))
    return next((each for each in alike if each.label == stored.label), stored)


def _model(ledger: Ledger, record: Record) -> Model:
    try:
        return msgspec.convert(format1.stored_sidecar(ledger.root, record).get("Model"), Model)
    except msgspec.ValidationError:
        raise BoldwashError(f"no sidecar says what model {record.title} was") from None


def _with_model(settings: Settings, run: Run, model: Model | None) -> Settings:
    from bidsapp.tasks.fits import model_method

    own, task = settings.task.model_for(run), dataclasses.replace(settings.task, implied_by=())
    if not (own and model and model_method(own) == model_method(model)):
        task = dataclasses.replace(task, models=(model,) if model else ())
    return dataclasses.replace(settings, task=task)


def _read_these(ledger: Ledger, fit: Record, paths: Iterable[Path]) -> bool:
    return set(format1.stored_sidecar(ledger.root, fit).get("EventFiles", ())) <= {path.name for path in paths}


def _holds(ledger: Ledger, parent: Product | Record) -> bool:
    """Whether a parent is still the one that format 1 made, and is as wanted."""
    record = ledger.get(parent.id)
    if record is None or not record.digest.startswith(format1.DIGEST):
        return False
    return not (ledger.difference(parent, record) if isinstance(parent, Product) else ledger.change(record))


# Deciding


def _settle(
    ledger: Ledger, record: Record, product: Product, today: Sequence[str], compare: Callable[[], bool | None]
) -> None:
    """``today`` holds what format 1's digest may be now. ``compare`` gives None where it cannot tell."""
    if record.earlier["basis"] in today:
        _vouch(ledger, product, record, times="as they were")
    elif not (ledger.dry or ledger.damage(record) or record.earlier.get("differs at") == today[0]):
        if agrees := compare():
            _vouch(ledger, product, record)
        elif agrees is False:
            _amend(ledger, record, outdates=_OTHER_NUMBERS, earlier=record.earlier | {"differs at": today[0]})


def _agrees(bundle: Bundle[Any], products: Sequence[Product], source: Any, ending: str) -> bool | None:
    """Whether some tables come out as stored. A design with other columns tells nothing: an option may be lacking."""
    with Draft() as draft:
        with draft.collecting():
            for work in (work for work in bundle.works if work.product in products):
                work.write(source)
        pairs = [(path, new or path) for path, new in draft.files.items() if path.exists()]
        designs = [pair for pair in pairs if pair[0].name.endswith("_design.tsv")]
        tables = [pair for pair in pairs if pair[0].name.endswith(ending)]
        if not tables or any(_columns(old).keys() != _columns(new).keys() for old, new in designs):
            return None
        return all(_same_numbers(_columns(old), _columns(new)) for old, new in tables)


def _columns(path: Path) -> dict[str, np.ndarray]:
    """Words count as missing numbers."""
    header, *rows = path.read_text("utf-8", "replace").splitlines()
    return dict(zip(header.split("\t"), np.genfromtxt(rows, delimiter="\t", ndmin=2).T, strict=False))


def _same_numbers(old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray]) -> bool:
    """As closely as two machines' arithmetic agrees. Columns may have been added since."""
    return all(
        name in new
        and len(new[name]) == len(values)
        and np.allclose(values, new[name], 1e-5, 1e-5 * np.nan_to_num(values).std(), equal_nan=True)
        for name, values in old.items()
    )


def _keep_watch(ledger: Ledger, record: Record, paths: Sequence[Path], *, times_tell: bool) -> None:
    """Of a result that stays unchecked, later changes to these inputs are seen. If ``times_tell``, earlier ones too."""
    if not _old(record) or record.outdates or any(stamp.hash for stamp in record.inputs):
        return
    written = max((status[1] for name in record.files if (status := status_of(ledger.root / name))), default=0)
    newer = [path for path in paths if (status := status_of(path)) and status[1] > written]
    if times_tell and newer:
        _amend(ledger, record, outdates=f"its input {newer[0].name} is newer than it")
    elif stamps := _stamps(ledger, Product(record.kind, record.names(ledger.root), inputs=paths)):
        _amend(ledger, record, inputs=list({stamp.name: stamp for stamp in (*record.inputs, *stamps)}.values()))


def _vouch(ledger: Ledger, product: Product, record: Record, **earlier: str) -> None:
    """Give a record what the product rests on today."""
    wanted = product.record()
    fields: Mapping[str, Any] = {"method": wanted.method, "given": wanted.given, "runs": wanted.runs, "outdates": ""}
    parents = {each.id: each.digest for parent in product.parents if (each := ledger.get(parent.id))}
    stamps, earlier = _stamps(ledger, product), record.earlier | earlier
    _amend(ledger, record, format_version=FORMAT_VERSION, inputs=stamps, parents=parents, earlier=earlier, **fields)


def _stamps(ledger: Ledger, product: Product) -> list[Stamp]:
    if ledger.dry:  # which reads no image
        named = ledger.folders.named([*product.inputs, *product.optional, *product.watched])
        return [Stamp(name, places=ledger.folders.places(path)) for name, path in named.items() if status_of(path)]
    maker = Maker(ledger)
    maker.watch([Bundle(product, ())])
    return maker.stamps(product, product.optional)[0]


def _amend(ledger: Ledger, record: Record, **fields: Any) -> Record:
    """Unless another call has changed the record meanwhile."""
    amended = replace(record, **fields)
    with ledger.lock(owner_of(record.id)):
        if ledger.get(record.id) in (record, None):
            ledger.write(amended)
    return amended

"""Taking over the results of format 1, whose records hold digests of sizes and times but no hash and no parent.

Where those digests still come out the same, the results are vouched for as their own release would have. Where they
do not, as after a copy, the run is cleaned once more in memory, and the numbers decide.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from bidsapp.denoise.recipe import Recipe
from bidsapp.errors import BoldwashError
from bidsapp.inputs.run import Run
from bidsapp.participant.settings import Settings
from bidsapp.participant.wanted import run_bundle, wanted_run
from bidsapp.recipes.consistency import fits_events
from bidsapp.store import format1
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.ledger import Ledger, owner_of
from bidsapp.store.names import Names
from bidsapp.store.recipe_labels import recipe_digest
from bidsapp.store.records import Product, Record, differing, digest
from bidsapp.store.stamps import Stamp, status_of
from bidsapp.store.work import Bundle, Maker
from bidsapp.version import FORMAT_VERSION


def check_run(maker: Maker, run: Run, settings: Settings) -> None:
    """Settle what a run's results rest on, under the recipes of earlier calls too."""
    ledger, names = maker.ledger, Names(settings.output_dir, run.entities, run.bold.space)
    for record in ledger.starting_with(f"{names.run_name}{names.space_text()}_desc-", "run"):
        if record.format_version == FORMAT_VERSION:
            continue
        with contextlib.suppress(BoldwashError):  # as without the recipe's plug-in; they then stay unchecked
            recipe = format1.stored_recipe(record.names(ledger.root))
            # The call's own says where the recipe's files are now.
            alike = (each for each in settings.recipes if recipe_digest(each) == recipe_digest(recipe))
            recipe = next((each for each in alike if each.label == recipe.label), recipe)
            plain = dataclasses.replace(settings, atlases=(), exports=())
            bundle = run_bundle(wanted_run(run, recipe, plain), plain)
            if differing(record.method, bundle.root.method) or ledger.gone(record):
                continue
            if _basis(record, [run], recipe, settings) == record.earlier["basis"]:
                _vouch(ledger, bundle.root, record)
            elif not (ledger.dry or ledger.damage(record)):
                with plain.open(run, [recipe]) as opened:
                    is_same = maker.reproduces(bundle, CleanedRun(opened, recipe, bundle.root.names))
                _vouch(ledger, bundle.root, record, is_changed=not is_same)


def check_fit(
    maker: Maker,
    bundle: Bundle[Any],
    runs: Sequence[Run],
    recipe: Recipe,
    settings: Settings,
    fit: contextlib.AbstractContextManager[Any],
) -> None:
    from bidsapp.tasks.binding import regressor_files
    from bidsapp.tasks.models.files import model_table

    ledger, root, options = maker.ledger, bundle.root, settings.task
    record, model = ledger.get(root.id), options.model_for(runs[0])
    if record and model and record.format_version < FORMAT_VERSION:
        if record.earlier.get("model") not in (None, digest(model_table(model) | {"contrasts": None})):
            ledger.write(replace(record, method={**record.method, "model": "another"}))  # so that it is guarded
            return
        ledger.write(record := replace(record, method={**record.method, "model": root.method["model"]}))
        with contextlib.suppress(BoldwashError):
            files = [*(path for run in runs for path in options.event_files(run)), *regressor_files(runs, options)]
            more = model_table(model), options.sources.condition_column, [run.name for run in runs], _stamps(files)
            is_same = _basis(record, runs, recipe, settings, *more) == record.earlier["basis"]
            if not (is_same or ledger.dry) and record.earlier["model table"] == digest(model_table(model)):
                with fit as opened:
                    is_same = maker.reproduces(bundle, opened)
            if is_same and not (ledger.change(record) or differing(record.method, root.method)):
                _vouch(ledger, root, record)
    adopt(ledger, bundle)


def run_requests(run: Run, settings: Settings) -> dict[str, str]:
    """What format 1 noted of the options of a call, beside its recipes."""
    by_condition = settings.task.condition_connectomes
    events = _stamps(settings.task.event_files(run)) if by_condition or settings.exports else None
    analyses = digest((repr(settings.analyses), by_condition and (repr(settings.task), events)))
    requests = {"dense": ""} if settings.dense else {}
    for atlas in settings.atlases:
        requests |= {f"atlas-{atlas.label}": atlas.fingerprint, f"analyses-{atlas.label}": analyses}
        requests |= {f"export-{name}-{atlas.label}": digest(events) for name in settings.exports}
    return requests


def adopt(ledger: Ledger, bundle: Bundle[Any], requests: Mapping[str, str] | None = None) -> None:
    """Vouch for the wanted products that were made from nothing but their parents, or with these very ``requests``."""
    root = ledger.get(bundle.root.id)
    if root is None or not root.digest.startswith(format1.DIGEST):
        return
    was_asked = requests is not None and requests.items() <= root.earlier.items()
    for product in bundle.products:
        record, parents = ledger.get(product.id), [ledger.get(parent.id) for parent in product.parents]
        pairs = zip(product.parents, parents, strict=True)
        if (record and record.format_version == FORMAT_VERSION) or not (
            parents and all(_holds(ledger, *p) for p in pairs)
        ):
            continue
        if record is None:
            if was_asked and not ledger.damage(root):  # it came to no file, as for an excluded run
                _vouch(ledger, product, replace(product.record(), digest=format1.DIGEST))
        elif not (ledger.change(record) or differing(record.method, product.method)):
            if product is bundle.root:
                is_same = product.kind != "glm" and set(product.runs) == set(record.runs)
            else:
                known = {part for each in (record, *parents) if each for part in each.method}
                is_plain = not product.given and product.method.keys() <= known
                is_same = was_asked or is_plain
            if is_same:
                _vouch(ledger, product, record)


def _holds(ledger: Ledger, parent: Product | Record, record: Record | None) -> bool:
    """Whether a parent is still the one that format 1 made, and is as wanted."""
    if record is None or not record.digest.startswith(format1.DIGEST):
        return False
    return not (ledger.difference(parent, record) if isinstance(parent, Product) else ledger.change(record))


def _vouch(ledger: Ledger, product: Product, record: Record, *, is_changed: bool = False) -> None:
    """Give a record what the product rests on today. If that ``is_changed``, its scan gets a hash that no file has."""
    if ledger.dry:  # which reads no image
        named = ledger.folders.named([*product.inputs, *product.optional, *product.watched])
        stamps = [Stamp(name) for name, path in named.items() if status_of(path)]
    else:
        (maker := Maker(ledger)).watch([Bundle(product, ())])
        stamps = maker.stamps(product, product.optional)[0]
    if is_changed:
        stamps[0] = replace(stamps[0], size=-1, mtime_ns=0, hash="0")
    parents = {each.id: each.digest for parent in product.parents if (each := ledger.get(parent.id))}
    wanted = product.record()
    fields = {"method": wanted.method, "given": wanted.given, "runs": wanted.runs, "format_version": FORMAT_VERSION}
    with ledger.lock(owner_of(record.id)):
        if ledger.get(record.id) in (record, None):
            ledger.write(replace(record, inputs=stamps, parents=parents, **fields))


def _basis(record: Record, runs: Sequence[Run], recipe: Recipe, settings: Settings, *more: object) -> str:
    """Format 1's digest of all that a result rested on, but for its recipe."""
    inputs = []
    for run in runs:
        product = wanted_run(run, recipe, settings).product
        files = [*product.inputs, *product.optional, *filter(None, [run.files.get("boldref")]), *settings.plugins]
        inputs.append((run.tr_s, run.start_time_s, _stamps(files)))
    events = repr((settings.task.models, settings.task.sources)) if any(map(fits_events, recipe.steps)) else ""
    min_coverage = float(record.earlier.get("min_coverage", settings.min_coverage))
    return digest(record.version, min_coverage, settings.seed, inputs, events, more)


def _stamps(paths: Iterable[Path]) -> list[tuple[str, int, int]]:
    return sorted({(path.name, *status) for path in paths if (status := status_of(path))})

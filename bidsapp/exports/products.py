"""The products of the exports: each run's own, and the files that gather a subject's runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from bidsapp.exports.format import Format, Options
from bidsapp.exports.parts import Together
from bidsapp.exports.registry import find_format
from bidsapp.inputs.run_groups import run_order
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names
from bidsapp.store.records import Product, common_method
from bidsapp.store.work import Bundle, Work

if TYPE_CHECKING:
    from bidsapp.tasks.fits import Fit


def works(wanted: WantedRun, options: Options) -> Iterator[Work[CleanedRun]]:
    for name in options.formats:
        format: Format = find_format(name)
        if not format.accepts(wanted.recipe):
            continue
        given, inputs = format.rests_on(wanted, options)
        product = wanted.product.child("export", given=given, inputs=inputs, format=name)
        yield Work(product, partial(_export, format, options, None))
        # An atlas's files hold no events, but they do hold the series of the format's own atlases.
        events = options.task.event_files(wanted.run) if inputs and not wanted.run.is_rest else ()
        for atlas, parcels in wanted.parcels.items() if format.export_atlas else ():
            product = parcels.child("export", given=given, inputs=[p for p in inputs if p not in events], format=name)
            yield Work(product, partial(_export, format, options, atlas))


def _export(format: Format, options: Options, atlas: str | None, result: CleanedRun) -> None:
    if not (result.cleaned.plan.cleans or format.lists_excluded):
        return
    if atlas and format.export_atlas:
        format.export_atlas(result, options, atlas)
    else:
        format.export_run(result, options)


def fit_works(model: Product, runs: Sequence[WantedRun], options: Options) -> Iterator[Work["Fit"]]:
    for name in options.formats:
        format: Format = find_format(name)
        if format.export_fit and format.accepts(runs[0].recipe):
            # Without the model, the runs' own exports may write files of the same names.
            of_runs = [next(works(run, replace(options, formats=(name,)))).product for run in runs]
            product = model.child("export", *of_runs, given=dict(options.settings), format=name)
            yield Work(product, partial(_export_fit, format, options))


def _export_fit(format: Format, options: Options, fit: "Fit") -> None:
    if fit.bound and format.export_fit:
        format.export_fit(fit, options)


def gathered_bundles(ledger: Ledger, runs: Sequence[WantedRun], options: Options) -> Iterator[Bundle[None]]:
    """For the sets that one subject's ``runs`` under one recipe belong to. Runs of earlier calls are in them too."""
    first = runs[0].product.names
    owner = f"sub-{first.source['sub']}"
    for name in options.formats:
        format: Format = find_format(name)
        if not (format.spans and format.accepts(runs[0].recipe)):
            continue
        shared = partial(_shared, format)
        known = [each for each in ledger.records(owner) if (each.kind, each.recipe) == ("run", first.recipe)]
        parts = [each for each in ledger.current(owner) if each.kind == "export" and each.files]
        for entities in {repr(shared(each.run.entities)): shared(each.run.entities) for each in runs}.values():
            # A run that was cleaned in two spaces counts once, and one that lacks this space is listed as left out.
            spaces = [dict(each.run.bold.space) for each in runs if shared(each.run.entities) == entities]
            names = Names(first.root, entities, max(spaces, key=spaces.count), first.recipe)
            sources = sorted((each.source for each in known if shared(each.source) == entities), key=run_order)
            held = [
                each
                for each in sorted(parts, key=lambda record: run_order(record.source))
                if (each.labels["format"], each.recipe, each.space) == (name, names.recipe, names.space)
                and each.source in sources
            ]
            every = list(dict.fromkeys(Names(first.root, source).run_name for source in sources))
            if (together := Together(names, name, every, held)).of():
                yield _bundle(format, together)


def _shared(format: Format, entities: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in entities.items() if not (format.spans and format.spans(key))}


def _bundle(format: Format, together: Together) -> Bundle[None]:
    parents, labels = together.of(), {"format": together.format}
    runs = [run for each in parents for run in each.runs]
    root = Product("gathered", together.names, labels, common_method(parents), parents=parents, runs=runs)

    def write(atlas: str | None, _: None) -> None:
        return format.gather_atlas(together, atlas) if atlas else format.gather_runs(together)

    works = [Work(root, partial(write, None))]
    for atlas in sorted({each.labels["atlas"] for each in together.records if "atlas" in each.labels}):
        works.append(Work(root.child("gathered", *together.of(atlas), atlas=atlas), partial(write, atlas)))
    return Bundle(root, works)

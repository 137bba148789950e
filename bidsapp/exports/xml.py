"""An XML record of the steps that were run, as rsDenoise's list of operations, orders and flavours."""

from collections.abc import Iterator, Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import msgspec

from bidsapp.denoise import steps
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema.options import regressor_group
from bidsapp.denoise.schema.terms import parse_term
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.exports import entity_folders, export_folder
from bidsapp.exports.format import Format, Options
from bidsapp.images.markup import xml_text
from bidsapp.store.atomic import write_bytes
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.version import __version__

#: A name and a flavour.
Operation = tuple[str, list[object]]
_MOTION_FLAVOURS = {
    "motion": "R",
    "motion+d": "R dR",
    "motion+sq": "R R^2",
    "motion+d+sq": "R dR R^2 dR^2",
    "motion+sq+lag": "R R^2 R-1 R-1^2",
    "motion+sq+lag2": "R R^2 R-1 R-1^2 R-2 R-2^2",
}


def export_run(result: CleanedRun, options: Options) -> None:
    names, cleaned = result.names, result.cleaned
    folder = export_folder(names.root, "xml", names.recipe) / entity_folders(names.source, "sub", "ses")
    path = folder / names.path("bold", ext=".xml").name
    write_bytes(path, steps_xml(cleaned.recipe, result.metadata["Sources"], cleaned.notes, is_rest=cleaned.run.is_rest))


def steps_xml(recipe: Recipe, inputs: Sequence[str], notes: Sequence[str], *, is_rest: bool) -> bytes:
    """Operations of one order were fitted jointly. ``options`` lists its steps exactly, as no flavour can."""
    root = Element("pipeline", name=recipe.label, software=f"boldwash {__version__}")
    files = SubElement(root, "input")
    for name in inputs:
        SubElement(files, "inFile").text = xml_text(name)
    scrubbing = _scrubbing(recipe, is_rest)
    ordered: list[tuple[list[Operation], object]] = [([("Scrubbing", scrubbing)], [recipe.censor])] if scrubbing else []
    ordered += [(list(_operations(main, recipe)), together) for main, together in _as_orders(recipe.steps)]
    listed = SubElement(root, "steps")
    for order, (operations, options) in enumerate(ordered, 1):
        for name, flavour in operations:
            operation = SubElement(listed, "operation", name=name)
            SubElement(operation, "order").text = str(order)
            SubElement(operation, "flavor").text = repr(flavour)
            SubElement(operation, "options").text = xml_text(msgspec.json.encode(options).decode())
    remarks = SubElement(root, "notes")
    for note in notes:
        SubElement(remarks, "note").text = xml_text(note)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _as_orders(listed: Sequence[steps.Step]) -> Iterator[tuple[steps.Step, Sequence[steps.Step]]]:
    """Each order's main step, and all its steps. rsDenoise's filters interpolate first, and reach the motion too."""
    start = 0
    while start < len(listed):
        main = stop = start
        match listed[start : start + 2]:
            case [steps.Interpolate(method="linear", ends="nearest"), steps.Butterworth() | steps.Gaussian()]:
                main = stop = start + 1
        match listed[main : main + 2]:
            case [steps.Butterworth() as one, steps.Butterworth(to=("motion",)) as other] if one.band == other.band:
                stop += 1
        yield listed[main], listed[start : stop + 1]
        start = stop + 1


def _scrubbing(recipe: Recipe, is_rest: bool) -> list[object]:
    options = recipe.censor
    limits = {
        "FDmultiband" if recipe.motion.fd_lag_s else "FD": fd_limit(options, is_rest=is_rest),
        "RMS": options.rms,
        "stdDVARS": options.std_dvars,
        "DVARS": options.dvars,
        "relativeDVARS": options.dvars_ratio,
        "FDboxplot": options.fd_boxplot,
        "first": max(options.first_frames, options.omit),
        "firstSeconds": options.first_s,
    }
    used = {name: limit for name, limit in limits.items() if limit}
    around = [options.before] if options.before == options.after else [options.before, options.after]
    around = around if any(around) else []
    if list(used) == ["FD", "relativeDVARS"]:
        return ["FD+DVARS", used["FD"], _plain(round(100 * (options.dvars_ratio - 1), 6)), *around]
    return ["-".join(used), *used.values(), *around] if used else []


def _operations(step: steps.Step, recipe: Recipe) -> Iterator[Operation]:
    target = "".join(step.where).upper() or "wholebrain"
    only = [] if "data" in step.to else [f"{', '.join(step.to)} only"]
    match step:
        case steps.Scale():
            yield "VoxelNormalization", ["pcSigCh" if step.method == "percent" else step.method, *only]
        case steps.Detrend():
            yield "Detrending", ["poly", step.degree, target, *only]
        case steps.Butterworth():
            yield "TemporalFiltering", ["Butter", *step.band, *only]
        case steps.Gaussian():
            yield "TemporalFiltering", ["Gaussian", _plain(step.sigma_frames) or f"{step.cutoff_hz:g} Hz", *only]
        case steps.RunningLine():
            yield "TemporalFiltering", ["RunningLine", step.cutoff_hz or 1 / step.cutoff_s, *only]
        case steps.Fourier():
            yield "TemporalFiltering", ["Fourier", step.cutoff_hz, *only]
        case steps.Interpolate():
            yield "Interpolation", [step.method, *only]
        case steps.Ica():
            yield "MotionRegression", ["ICA-AROMA", "aggr" if step.aggressive else "nonaggr"]
        case steps.Despike():
            yield "Despiking", [step.threshold, step.ceiling]
        case steps.Plugin():
            yield "Plugin", [step.function]
        case steps.Regress():
            yield from _regressions(step, recipe, target)
        case _:  # rsDenoise has no word for it
            yield step.kind, [step.done(), *only]


def _regressions(step: steps.Regress, recipe: Recipe, target: str) -> Iterator[Operation]:
    texts = ["".join(text.split()) for text in step.regressors]
    has_motion = any(regressor_group(parse_term(text), recipe) == "motion" for text in texts)
    if not texts:
        yield "Regression", []
    for text in texts:
        term = parse_term(text)
        source, group = term.source.lower(), regressor_group(term, recipe)
        expansions = "".join("+dt" if name == "d" else f"+{name}" for name in term.expansions)
        if group == "motion":
            yield "MotionRegression", [_MOTION_FLAVOURS.get(text, text)]
        elif term.wrappers or (term.arguments and term.expansions):
            yield "Regression", [text, target]
        elif group == "spikes":
            if not has_motion:  # rsDenoise adds the spikes to any motion regression
                yield "MotionRegression", ["censoring"]
        elif group == "events":
            yield "TaskRegression", list(term.arguments)
        elif source in ("global", "global_signal"):
            yield "GlobalSignalRegression", [f"GS{expansions}"]
        elif source in ("compcor", "acompcor") and term.arguments:
            mask, count = term.arguments
            yield "TissueRegression", ["CompCor", int(count) if count.isdigit() else count, mask.upper(), target]
        elif source in ("wm", "csf") and {text.replace(source, name, 1) for name in ("wm", "csf")} <= set(texts):
            if source == "wm":
                yield "TissueRegression", [f"WMCSF{expansions}", target]
        elif group == "tissue":
            yield "TissueRegression", [source.upper() + expansions, target]
        elif source in ("poly", "legendre") and term.arguments:
            yield "Detrending", [source, int(term.arguments[0]), target]
        elif source == "dct" and term.arguments:
            yield "TemporalFiltering", ["DCT", *map(float, term.arguments)]
        else:
            yield "Regression", [text, target]


def _plain(number: float) -> float:
    return int(number) if number == int(number) else number


FORMAT = Format(export_run)

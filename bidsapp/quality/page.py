"""What a page shows of each run under each recipe, read back from the outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.quality.verdict import Thresholds, Verdict, judge
from bidsapp.reports.archive import read_archive
from bidsapp.reports.page import Arrays
from bidsapp.reports.sections import cause, page_order, short_name, unreadable, without_folders
from bidsapp.store.held_tables import readable
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import sidecar, space_label
from bidsapp.store.records import Record
from bidsapp.store.tables import read_columns, read_header, read_json, read_rows

_TRACES = ("framewise_displacement", "fd_filtered", "dvars_before", "dvars_after", "global_signal")
#: The note that every run has, and that is no warning.
_IMAGE_NOTE = "Image used: "
NO_PICTURES = (
    "Carpets and pictures of the spectrum, connectome, brain, design and anatomy are lacking, as the run was processed "
    "with --skip report or extras. Repeat that call without it to add them."
)


@dataclass
class View:
    """One run under one recipe. A refused one has a verdict and nothing else."""

    recipe: str
    verdict: Verdict
    notes: list[str]
    quality: Mapping[str, str] = field(default_factory=dict)
    #: The sidecar of the QC table.
    described: Mapping[str, Any] = field(default_factory=dict)
    n_parcels: int = 0
    #: Which image was cleaned.
    image: str = ""
    #: For the page's scripts, with keys in place of arrays.
    figures: dict[str, Any] | None = None


@dataclass
class RunSection:
    source: Mapping[str, str]
    space: Mapping[str, str]
    title: str
    views: list[View]

    @property
    def space_text(self) -> str:
        sizes = (f"{key}-{self.space[key]}" for key in ("res", "den") if key in self.space)
        return " ".join([space_label(self.space) or "", *sizes]).strip()


def run_sections(ledger: Ledger, records: Sequence[Record], thresholds: Thresholds, arrays: Arrays) -> list[RunSection]:
    sections: dict[tuple[object, ...], RunSection] = {}
    for record in sorted((each for each in records if each.kind == "run"), key=page_order):
        title = short_name(record.source)
        section = RunSection(record.source, record.space, title, [])
        section = sections.setdefault((title, section.space_text), section)
        children = (each for each in records if each.kind == "parcels" and record.id in each.parents)
        atlases = {each.labels["atlas"] for each in children if not ledger.change(each)}
        if record.status != "refused" and (change := ledger.change(record)):
            view = View(record.recipe, Verdict("fail", (f"outdated, as {without_folders(change)}",)), [])
        else:
            view = _view(ledger, record, atlases, thresholds, arrays)
        if view.quality and (damage := ledger.damage(record)):
            view.verdict = Verdict("fail", (f"not whole, as {damage}", *view.verdict.reasons), view.verdict.flagged)
        if section.views and section.views[-1].recipe == view.recipe:
            view = _with_refusal(*sorted([section.views.pop(), view], key=_is_refusal))
        section.views.append(view)
    titles = [section.title for section in sections.values()]
    for section in sections.values():
        if titles.count(section.title) > 1 and section.space_text:
            section.title += f" ({section.space_text})"
    return list(sections.values())


def _is_refusal(view: View) -> bool:
    return not view.quality and view.verdict.reasons[0].startswith("refused")


def _with_refusal(earlier: View, refused: View) -> View:
    """A refusal leaves the outputs of an earlier command in place, and the page shows both."""
    if not earlier.quality:
        return earlier if earlier.verdict.reasons[0].startswith("outdated") else refused
    verdict = Verdict("fail", (*refused.verdict.reasons, *earlier.verdict.reasons), earlier.verdict.flagged)
    return replace(
        earlier, verdict=verdict, notes=["The numbers and figures are of an earlier command.", *earlier.notes]
    )


def _limits(censor: Mapping[str, Any], traces: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """For each trace other than FD that frames were censored by, the values at which they were."""
    limits = {f"{name}_censoring": [censor[name]] for name in ("rms", "std_dvars", "dvars") if censor.get(name)}
    if censor.get("dvars_ratio") and "dvars_censoring" in traces:
        median = np.median(np.nan_to_num(traces["dvars_censoring"][int(censor["dvars_kind"] == "relative") :]))
        limits.setdefault("dvars_censoring", []).append(censor["dvars_ratio"] * float(median))
    return limits


def _view(ledger: Ledger, record: Record, current_atlases: set[str], thresholds: Thresholds, arrays: Arrays) -> View:
    notes = list(record.notes)
    if record.status == "refused":
        return View(record.recipe, Verdict("fail", (f"refused: {cause(record)}",)), notes)
    names = record.names(ledger.root)
    qc, frames = (readable(ledger, record, names.path(kind)) for kind in ("qc", "frames"))
    try:
        quality, described = next(iter(read_rows(qc)), {}), read_json(sidecar(qc))
    except DataError as error:
        return View(record.recipe, Verdict("fail", (unreadable(error),)), notes)
    notes += described.get("Notes", [])

    pictures: dict[str, Any] = {}
    try:
        traces = read_columns(frames)
        shown = [name for name in traces if name in _TRACES or name.endswith("_censoring")]
        pictures = {"kept": traces["kept"] > 0, "traces": {name: traces[name] for name in shown}}
        pictures["dvars_sampled"] = "sample" in read_json(sidecar(frames)).get("DVARSAfterFrom", "")
        if "report" in record.skipped:
            notes.append(NO_PICTURES)
        else:
            pictures |= read_archive(names.path("pictures"))
    except DataError as error:
        notes.append(f"Figures are missing. {unreadable(error)}")
    # The archive may still hold an atlas from before the run was redone without it.
    atlases = {label: atlas for label, atlas in pictures.get("atlases", {}).items() if label in current_atlases}
    n_parcels = sum(len(atlas["names"]) for atlas in atlases.values())
    if n_parcels:  # the table counts only the atlases of the latest command
        quality["parcels_lost"] = str(sum(int(atlas["lost"].sum()) for atlas in atlases.values()))
    elif "report" in record.skipped:
        headers = (read_header(names.path("timeseries", atlas=label)) for label in described.get("Atlases", ()))
        n_parcels = sum(header.count("\t") + 1 for header in headers if header)
    figures = {
        **pictures,
        "atlases": atlases,
        "tr_s": float(quality.get("tr_s", 1)),
        "n_dummy": int(quality.get("n_dummy", 0)),
        "fd_limit": described.get("FDThreshold"),
        "limits": _limits(described.get("Recipe", {}).get("censor", {}), pictures.get("traces", {})),
        "stop_band_hz": described.get("MotionStopBandHz"),
        "freedom": described.get("DegreesOfFreedom", []),
    }
    notes += (pictures.get("reference") or {}).get("problems", [])
    verdict = judge(quality, thresholds, n_parcels)
    packed = arrays.within(figures) if pictures and quality else None
    image = next((note for note in notes if note.startswith(_IMAGE_NOTE)), "")
    notes = [note for note in dict.fromkeys(notes) if note != image]
    image = image.removeprefix(_IMAGE_NOTE).partition(". Also there")[0].rstrip(".")
    return View(record.recipe, verdict, notes, quality, described, n_parcels, image, packed)

"""What a page shows of each run under each recipe, read back from the outputs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.inputs.entities import natural
from bidsapp.quality.verdict import Thresholds, Verdict, judge
from bidsapp.reports.archive import read_archive
from bidsapp.reports.page import Arrays
from bidsapp.store.names import Names, sidecar, space_label
from bidsapp.store.records import Record
from bidsapp.store.tables import read_json, read_matrix, read_rows

_TRACES = ("framewise_displacement", "fd_filtered", "dvars_before", "dvars_after", "global_signal")
#: The note that every run has, and that is no warning.
_IMAGE_NOTE = "Image used: "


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


def short_name(source: Mapping[str, str]) -> str:
    return " ".join(f"{key}-{value}" for key, value in source.items() if key != "sub") or "all runs"


def page_order(record: Record) -> tuple[list[tuple[str, int]], str]:
    return natural(short_name(record.source).lower()), record.recipe.lower()


def run_sections(root: Path, records: Sequence[Record], thresholds: Thresholds, arrays: Arrays) -> list[RunSection]:
    sections: dict[tuple[object, ...], RunSection] = {}
    for record in sorted(records, key=page_order):
        title = short_name(record.source)
        section = RunSection(record.source, record.space, title, [])
        section = sections.setdefault((title, section.space_text), section)
        view = _view(root, record, thresholds, arrays)
        if section.views and section.views[-1].recipe == view.recipe:
            view = _with_refusal(*sorted([section.views.pop(), view], key=lambda one: not one.quality))
        section.views.append(view)
    titles = [section.title for section in sections.values()]
    for section in sections.values():
        if titles.count(section.title) > 1 and section.space_text:
            section.title += f" ({section.space_text})"
    return list(sections.values())


def _with_refusal(earlier: View, refused: View) -> View:
    """A refusal leaves the outputs of an earlier command in place, and the page shows both."""
    verdict = Verdict("fail", (*refused.verdict.reasons, *earlier.verdict.reasons), earlier.verdict.flagged)
    return replace(
        earlier, verdict=verdict, notes=["The numbers and figures are of an earlier command.", *earlier.notes]
    )


def cause(record: Record) -> str:
    """Why a job was refused, with the file at fault but not its folders."""
    return re.sub(r"^/(?:(?!: ).)*/", "", record.reason)


def unreadable(error: DataError) -> str:
    return f"{Path(error.path or '').name}: {error.cause}. {error.remedy}"


def _limits(censor: Mapping[str, Any], traces: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """For each trace other than FD that frames were censored by, the values at which they were."""
    limits = {f"{name}_censoring": [censor[name]] for name in ("rms", "std_dvars", "dvars") if censor.get(name)}
    if censor.get("dvars_ratio") and "dvars_censoring" in traces:
        median = np.median(np.nan_to_num(traces["dvars_censoring"][int(censor["dvars_kind"] == "relative") :]))
        limits.setdefault("dvars_censoring", []).append(censor["dvars_ratio"] * float(median))
    return limits


def _view(root: Path, record: Record, thresholds: Thresholds, arrays: Arrays) -> View:
    notes = list(record.notes)
    if record.status == "refused":
        return View(record.recipe, Verdict("fail", (f"refused: {cause(record)}",)), notes)
    names = Names(root, record.source, record.space, record.recipe)
    try:
        quality, described = next(iter(read_rows(names.path("qc"))), {}), read_json(sidecar(names.path("qc")))
    except DataError as error:
        return View(record.recipe, Verdict("fail", (unreadable(error),)), notes)
    notes += described.get("Notes", [])

    pictures: dict[str, Any] = {}
    try:
        columns, values = read_matrix(names.path("frames"))
        traces = dict(zip(columns, values.T, strict=True))
        shown = [name for name in columns if name in _TRACES or name.endswith("_censoring")]
        pictures = {"kept": traces["kept"] > 0, "traces": {name: traces[name] for name in shown}}
        pictures["dvars_sampled"] = "sample" in read_json(sidecar(names.path("frames"))).get("DVARSAfterFrom", "")
        pictures |= read_archive(names.path("pictures"))
    except DataError as error:
        notes.append(f"Figures are missing. {unreadable(error)}")
    # The archive may still hold an atlas from before the run was redone without it.
    written = {Path(name).name for name in record.files}
    atlases = {
        label: atlas
        for label, atlas in pictures.get("atlases", {}).items()
        if "edges" not in atlas or names.path("timeseries", atlas=label).name in written
    }
    n_parcels = sum(len(atlas["names"]) for atlas in atlases.values())
    if n_parcels:  # the table counts only the atlases of the latest command
        quality["parcels_lost"] = str(sum(int(atlas["lost"].sum()) for atlas in atlases.values()))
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

"""What a page shows of each task model: its design, and its z maps by parcel and, if written, by location."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.volumes import read_volume
from bidsapp.inputs.entities import natural
from bidsapp.quality.page import RunSection
from bidsapp.reports.figures import quantised
from bidsapp.reports.page import Arrays
from bidsapp.reports.sections import cause, page_order, short_name, unreadable
from bidsapp.reports.sheets import sheets_of
from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, parse_entities, sidecar
from bidsapp.store.records import Record
from bidsapp.store.tables import read_json, read_matrix, read_rows
from bidsapp.tasks.clusters import cluster_table

MOST_MAPS = 12
_Z_STEP = 0.25


@dataclass
class TaskSection:
    title: str
    recipe: str
    notes: list[str]
    refusal: str = ""
    #: PNG files in base64.
    designs: list[str] = field(default_factory=list)
    #: The sidecar of a z map, which has the methods.
    described: Mapping[str, Any] = field(default_factory=dict)
    #: For the page's scripts: the maps of each atlas, and those under ``by location``.
    figures: dict[str, Any] = field(default_factory=dict)


def task_sections(
    ledger: Ledger, records: Sequence[Record], runs: Sequence[RunSection], arrays: Arrays
) -> list[TaskSection]:
    sections = []
    for record in sorted((each for each in records if each.kind == "glm" and not ledger.change(each)), key=page_order):
        section = TaskSection(short_name(record.source), record.recipe, list(record.notes))
        sections.append(section)
        if record.status != "done":
            section.refusal = cause(record)
            continue
        try:
            fits = (each for each in records if record.id in each.parents and each.kind == "estimates")
            files = [name for each in (record, *fits) if not ledger.change(each) for name in each.files]
            _fill(section, ledger.root, record, files, runs)
        except DataError as error:
            section.notes.append(f"Figures are missing. {unreadable(error)}")
        section.figures = arrays.within(section.figures)
    return sections


def _fill(section: TaskSection, root: Path, record: Record, files: list[str], runs: Sequence[RunSection]) -> None:
    every = [root / name for name in sorted(files, key=lambda name: natural(name.lower()))]
    # The other files are of the single runs beneath a fixed-effects model.
    own = [path for path in every if Names.of(root, path).source == record.source]
    designs = [[path for path in paths if path.name.endswith("_design.png")] for paths in (own, every)]
    for path in designs[0] or designs[1]:
        try:
            section.designs.append(base64.b64encode(path.read_bytes()).decode())
        except OSError as error:
            section.notes.append(f"{path.name} cannot be read ({error.strerror}).")
    maps = [path for path in own if "_stat-z_" in path.name and "_statmap." in path.name and path.suffix != ".json"]
    dense: dict[str, list[Path]] = {}
    for path in maps:
        entities = parse_entities(path.name)
        if path.suffix == ".tsv":
            section.described = read_json(sidecar(path))
            section.figures[entities["atlas"]] = _by_parcel(path, section.described, record, runs)
        elif "atlas" not in entities:
            dense.setdefault(entities.get("contrast", ""), []).append(path)
    if contrasts := [name for name in dense if name]:
        of_f = {parse_entities(path.name).get("contrast") for path in own if "_stat-F_" in path.name}
        shown = [_by_location(name, dense[name], record, is_f=name in of_f) for name in contrasts[:MOST_MAPS]]
        section.figures = {"by location": {"maps": shown, "n_maps": len(contrasts)}, **section.figures}
        section.described = section.described or read_json(sidecar(dense[contrasts[0]][0]))


def _by_parcel(path: Path, described: Mapping[str, Any], record: Record, runs: Sequence[RunSection]) -> dict[str, Any]:
    names, values = read_matrix(path, named_rows=True)
    regressors = [next(iter(row.values())) for row in read_rows(path)]
    wanted = dict.fromkeys([*described.get("Contrasts", ()), *described.get("Conditions", ())])
    rows = [regressors.index(name) for name in wanted if name in regressors] or list(range(len(regressors)))
    maps = [{"name": regressors[row], "z": values[row]} for row in rows[:MOST_MAPS]]
    return {
        "names": names,
        "maps": maps,
        "n_maps": len(rows),
        **_ground(parse_entities(path.name)["atlas"], record, runs),
    }


def _ground(atlas: str, record: Record, runs: Sequence[RunSection]) -> dict[str, Any]:
    """Where the parcels lie, from the pictures of one of the model's runs."""
    for run in runs:
        if run.space == record.space and record.source.items() <= run.source.items():
            for figures in filter(None, (view.figures for view in run.views)):
                if atlas in figures["atlases"]:
                    return {"layout": figures["brain"]["layout"], "labels": figures["atlases"][atlas]["labels"]}
    return {}


def _by_location(name: str, paths: Sequence[Path], record: Record, *, is_f: bool) -> dict[str, Any]:
    clusters = None
    if paths[0].name.endswith((".dscalar.nii", ".gii")):
        z, locations = _read_surface_map(paths)
    else:
        volume, grid = read_volume(paths[0])
        mask = np.isfinite(volume) & (volume != 0)
        z, locations = volume.T[mask.T], Locations.in_mask(mask, grid)
        # The z of an F contrast is negative where there is least to see.
        clusters = cluster_table(volume, grid, two_sided=not is_f)
    sheets = sheets_of(locations, record.space.get("space", ""), {})
    steps = quantised(np.where(z == 0, np.nan, z), _Z_STEP)
    return {
        "name": name,
        "step": _Z_STEP,
        "clusters": clusters,
        "layout": {key: sheet.layout for key, sheet in sheets.items()},
        "values": {key: sheet.paint(steps) for key, sheet in sheets.items()},
    }


def _read_surface_map(paths: Sequence[Path]) -> tuple[np.ndarray, Locations]:
    """The first map of a CIFTI file, or of a left and a right GIFTI file."""
    from bidsapp.images import cifti, gifti

    if paths[0].name.endswith(".dscalar.nii"):
        maps = cifti.read_cifti_maps(paths[0])
        return maps.values[0], maps.locations
    sides = [next(gifti.gifti_frames(gifti.read_gifti_header(path)))[0] for path in paths]
    structures = ["CORTEX_LEFT" if "_hemi-L_" in path.name else "CORTEX_RIGHT" for path in paths]
    parts = (Vertices(name, len(z), np.arange(len(z))) for name, z in zip(structures, sides, strict=True))
    return np.concatenate(sides), Locations("gifti", tuple(parts))

"""micapipe's text files: their names, their order of columns and their numbers."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.errors import MissingInputError
from bidsapp.exports import entity_folders, export_folder, standard_series
from bidsapp.exports.format import Format
from bidsapp.exports.standard_series import SUBCORTEX19
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.writing import series_frames
from bidsapp.participant.result import Result
from bidsapp.spatial.atlases.atlas import Atlas, find_atlas
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.atomic import atomic_file
from bidsapp.store.names import Names, entities_text, space_label
from bidsapp.store.tables import write_json

_SIGNALS = {"pve_CSF": "csf", "pve_GM": "gm", "pve_WM": "wm", "global": "global"}
_WALL = "medial_wall"
STRUCTURES = tuple(
    f"{name}_{side}"
    for side in ("LEFT", "RIGHT")
    for name in ("THALAMUS", "CAUDATE", "PUTAMEN", "PALLIDUM", "HIPPOCAMPUS", "AMYGDALA", "ACCUMBENS")
)
N_CEREBELLAR = 34


@dataclasses.dataclass(frozen=True)
class Files:
    """micapipe has one run in a session. Each further run therefore gets a whole tree of its own."""

    names: Names

    @property
    def space(self) -> str:
        space = self.names.space
        if space.get("space") == "fsLR" and space.get("den", "32k") in ("32k", "91k"):
            return "conte69-32k"
        return (space_label(space) or "native") + (f"-{space['den']}" if "den" in space else "")

    def surface(self, ending: str) -> Path:
        return self._path("surfaces", f"rsfmri_{ending}")

    def volumetric(self, ending: str) -> Path:
        return self._path("volumetric", f"space-rsfmri_{ending}")

    def of_atlas(self, label: str, what: str) -> Path:
        return self.surface(f"space-{self.space}_atlas-{parcellation_name(label)}_desc-{what}.txt")

    def _path(self, folder: str, ending: str) -> Path:
        source = self.names.source
        acquisition = entities_text({key: value for key, value in source.items() if key not in ("sub", "ses")})[1:]
        subject = entity_folders(source, "sub", "ses")
        top = export_folder(self.names.root, "micapipe", self.names.recipe) / acquisition
        return top / subject / "func" / folder / f"{'_'.join(subject.parts)}_{ending}"


def export_run(result: Result) -> list[Path]:
    cleaned = result.cleaned
    if not cleaned.plan.cleans:
        return []
    files, notes = Files(result.names), list(cleaned.notes)
    written = _write_confounds(cleaned, files, notes)

    subcortex = standard_series.standard_parcels(cleaned, find_atlas("Subcortex14"), notes)
    cerebellum = _cerebellum(result, notes)
    lobules = cerebellum.names if cerebellum else [f"cerebellum{n + 1}" for n in range(N_CEREBELLAR)]
    deep = []
    for name, parcels, labels in ("subcortical", subcortex, STRUCTURES), ("cerebellum", cerebellum, lobules):
        before = standard_series.named_means(
            cleaned, parcels, labels, notes, standard_series.before_regression(cleaned)
        )
        written.append(write_numbers(files.volumetric(f"desc-singleecho_timeseries_{name}.txt"), before))
        deep.append(standard_series.named_means(cleaned, parcels, labels, notes))

    columns = {}
    for parcels in result.parcels:
        cortex = standard_series.cortical(parcels, cleaned.locations, [*SUBCORTEX19, *lobules], notes)
        labels, means = _with_walls(cleaned, parcels, cortex, result.means[parcels.label])
        labels, series = [*STRUCTURES, *lobules, *labels], np.hstack([*deep, means])
        lost = np.isnan(series).all(axis=0)
        columns[parcels.label] = {"Columns": labels, "ColumnsOfZeros": np.array(labels)[lost].tolist()}
        matrix = upper_connectome(np.nan_to_num(series[~np.isnan(series).all(axis=1)]))
        written.append(write_numbers(files.of_atlas(parcels.label, "timeseries"), series, 12))
        written.append(write_numbers(files.of_atlas(parcels.label, "FC"), matrix))

    if standard_series.on_surface(cleaned.locations).any():
        n_frames = len(cleaned.plan.kept)
        sd = np.where(cleaned.coverage.covered, cleaned.coverage.raw.sd * np.sqrt((n_frames - 1) / n_frames), np.nan)
        written.append(
            write_numbers(
                files.surface("desc-tSNR.txt"), _whole_meshes(cleaned.locations, cleaned.coverage.raw.mean / sd)
            )
        )
        if files.space != "fsnative":
            path = files.surface(f"space-{files.space}_desc-timeseries_clean.txt")
            written.append(write_numbers(path, _vertex_rows(cleaned, np.hstack(deep))))
    else:
        standard_series.warn(
            cleaned, "The micapipe export has no vertex series and no tSNR, as the input is a volume.", notes
        )

    # One card for each atlas, so that a later call with another atlas takes nothing away.
    for label, described in columns.items():
        written.append(files.of_atlas(label, "FC").with_suffix(".json"))
        write_json(written[-1], {**result.metadata, "Notes": list(dict.fromkeys(notes)), "Atlas": label, **described})
    return written


def _cerebellum(result: Result, notes: list[str]) -> Parcels | None:
    """SUIT's labels, unless the user has joined a volume of as many to the cortex."""
    own = [
        Atlas((part,))
        for atlas in result.settings.atlases
        for part in atlas.parts
        if len(atlas.parts) > 1
        and part.n_parcels == N_CEREBELLAR
        and not any(source.surface for source in part.sources)
    ]
    try:
        atlas = own[0] if own else find_atlas("SUIT34", result.settings.atlas_cache)
    except MissingInputError:
        note = (
            "The 34 cerebellar columns of the micapipe export are 0, as the atlas SUIT34 has not been downloaded. "
            "Run `boldwash --fetch-atlases SUIT34`, then this command with --overwrite."
        )
        standard_series.warn(result.cleaned, note, notes)
        return None
    notes.append(f"The cerebellar columns are those of {atlas.label}.")
    return standard_series.standard_parcels(result.cleaned, atlas, notes, in_volume=True)


def _write_confounds(cleaned: Cleaning, files: Files, notes: list[str]) -> list[Path]:
    plan = cleaned.plan
    fd_mm = plan.traces.get("fd_censoring", cleaned.data.plain_fd_mm[plan.n_dummy :])
    written = [write_numbers(files.volumetric("metric_FD.1D"), fd_mm)]
    spikes = files.volumetric("spikeRegressors_FD.1D")
    if plan.kept.all():
        spikes.unlink(missing_ok=True)
    else:
        written.append(write_numbers(spikes, np.equal.outer(np.arange(len(fd_mm)), np.flatnonzero(~plan.kept)), 0))
    for name, term in _SIGNALS.items():
        if signal := standard_series.regressors(cleaned, [term], notes):
            written.append(write_numbers(files.volumetric(f"{name}.txt"), signal.values))
    return written


def _with_walls(
    cleaned: Cleaning, parcels: Parcels, cortex: np.ndarray, means: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """The cortical columns after the medial wall's: one wall on a template, and one before each native hemisphere."""
    labels, means = np.array(parcels.names)[cortex].tolist(), means[:, cortex]
    meshes = [(columns, part) for columns, part in cleaned.locations if isinstance(part, Vertices)]
    if any(label.endswith(_WALL) for label in labels):
        return labels, means
    if not meshes:
        return [_WALL, *labels], np.insert(means, 0, np.nan, axis=1)
    assert parcels.weights[0] is not None
    weights = parcels.weights[0][np.flatnonzero(cortex)]
    unlabelled = weights.sum(axis=0) == 0
    members, sizes = np.zeros((len(meshes), len(unlabelled))), np.zeros(len(meshes))
    for index, (columns, part) in enumerate(meshes):
        members[index, columns] = unlabelled[columns]
        # CIFTI leaves most of the wall out. The few vertices that remain must not pass for all of it.
        sizes[index] = max(part.mesh_size - (~unlabelled[columns]).sum(), 1)
    if cleaned.run.bold.space.get("space") == "fsnative" and len(meshes) == 2:
        on_right = np.flatnonzero(weights[:, meshes[1][0]].sum(axis=1))
        names, places = [f"L_{_WALL}", f"R_{_WALL}"], [0, int(on_right.min(initial=len(labels)))]
    else:
        names, places, members, sizes = [_WALL], [0], members.sum(axis=0, keepdims=True), sizes.sum(keepdims=True)
    walls = dataclasses.replace(
        parcels, label=f"{parcels.label} wall", names=names, weights=(csr_array(members),), full_weight=sizes
    )
    joined = np.insert(np.array(labels, object), places, names).tolist()
    return joined, np.insert(means, places, cleaned.parcels.means(walls), axis=1)


def _whole_meshes(locations: Locations, values: np.ndarray) -> np.ndarray:
    """A value for every vertex, left before right; 0 where the image has none."""
    meshes = {}
    for columns, part in locations:
        if isinstance(part, Vertices):
            meshes[part.structure] = np.zeros(part.mesh_size, values.dtype)
            meshes[part.structure][part.indices] = values[columns]
    return np.concatenate([meshes[structure] for structure in sorted(meshes)])


def _vertex_rows(cleaned: Cleaning, deep: np.ndarray) -> Iterator[np.ndarray]:
    with contextlib.closing(series_frames(cleaned.dense.series(), cleaned.data.context.budget)) as frames:
        for start, frame in zip(deep, frames, strict=True):
            yield np.concatenate([start, _whole_meshes(cleaned.locations, frame)])


def parcellation_name(label: str) -> str:
    """micapipe's own name for each of its atlases, such as ``schaefer-400``. Any other keeps its label."""
    if not label.lower().startswith("micapipe") or "+" in label:
        return label
    return re.sub(r"^(schaefer|vosdewael|glasser|aparc)(?=.)", r"\1-", label.lower().removeprefix("micapipe")) or label


def upper_connectome(series: np.ndarray) -> np.ndarray:
    """Pearson's r with 0 under the diagonal. A column with no signal has 0 throughout, the diagonal included."""
    centred = series - series.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    unit = np.divide(centred, lengths, out=np.zeros_like(centred), where=lengths > 0)
    return np.triu(unit.T @ unit)


def write_numbers(path: Path, rows: Iterable[np.ndarray], decimals: int = 6) -> Path:
    """Space-separated rows with no header. What is undefined is written as 0."""
    with atomic_file(path) as file:
        for row in rows:
            values = np.nan_to_num(np.atleast_1d(row)).tolist()
            file.write((f"%.{decimals}f " * len(values) % tuple(values))[:-1].encode() + b"\n")
    return path


FORMAT = Format(
    export_run,
    implied_recipe="micapipe",
    needs="a fourier step or fd_boxplot = true",
    accepts=lambda recipe: any(step.kind == "fourier" for step in recipe.steps) or recipe.censor.fd_boxplot,
)

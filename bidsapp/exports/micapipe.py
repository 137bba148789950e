"""micapipe's text files and v0.2's GIFTI files: their names, their order of columns and their numbers."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.errors import DataError, MissingInputError
from bidsapp.exports import entity_folders, export_folder, standard_series
from bidsapp.exports.format import Format, Options
from bidsapp.exports.parts import Together
from bidsapp.exports.standard_series import SUBCORTEX19
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.writing import series_frames, write_gifti_matrix
from bidsapp.inputs.entities import is_there
from bidsapp.inputs.layouts.micapipe import RUN_FOLDER
from bidsapp.inputs.run import Run
from bidsapp.spatial.atlases.atlas import Atlas, find_atlas
from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.spatial.atlases.supplied import supplied_part
from bidsapp.store.atomic import atomic_file
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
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
    """micapipe v0.1 has one run in a session. Each further run therefore gets a whole tree of its own."""

    names: Names
    #: The run's folder in the input, if that has one.
    native_name: str = ""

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

    def gifti(self, name: str) -> Path:
        """As in v0.2, where each run has a folder."""
        run = self.native_name if RUN_FOLDER.fullmatch(self.native_name) else f"desc-se_{self._acquisition}_bold"
        subject = entity_folders(self.names.source, "sub", "ses")
        top = export_folder(self.names.root, "micapipe", self.names.recipe)
        return top / subject / "func" / run / "surf" / f"{'_'.join(subject.parts)}_{name}.shape.gii"

    def connectome(self, atlas: str) -> tuple[Path, Path]:
        """As text and as GIFTI."""
        return self.of_atlas(atlas, "FC"), self.gifti(f"atlas-{parcellation_name(atlas)}_desc-FC")

    def vertex_series(self) -> tuple[Path, Path]:
        text = self.surface(f"space-{self.space}_desc-timeseries_clean.txt")
        return text, self.gifti(f"surf-{self.space.replace('conte69', 'fsLR')}_desc-timeseries_clean")

    @property
    def _acquisition(self) -> str:
        return entities_text({key: value for key, value in self.names.source.items() if key not in ("sub", "ses")})[1:]

    def _path(self, folder: str, ending: str) -> Path:
        subject = entity_folders(self.names.source, "sub", "ses")
        top = export_folder(self.names.root, "micapipe", self.names.recipe) / self._acquisition
        return top / subject / "func" / folder / f"{'_'.join(subject.parts)}_{ending}"


@dataclasses.dataclass(frozen=True, eq=False)
class _Deep:
    """The subcortical and cerebellar series, which stand before the cortex in every file."""

    lobules: list[str]
    #: Frames x structures and frames x lobules, before the regression.
    before: list[np.ndarray]
    after: np.ndarray
    notes: list[str]


def _deep(result: CleanedRun, options: Options) -> _Deep:
    cleaned, notes = result.cleaned, list(result.cleaned.notes)
    subcortex = standard_series.standard_parcels(cleaned, find_atlas("Subcortex14").for_run(cleaned.run), notes)
    cerebellum = None
    if atlas := _cerebellum(cleaned.run, result.opened.atlases, options):
        notes.append(f"The cerebellar columns are those of {atlas.label}.")
        cerebellum = standard_series.standard_parcels(cleaned, atlas, notes, in_volume=True)
    else:
        note = (
            "The 34 cerebellar columns of the micapipe export are 0, as the atlas SUIT34 has not been downloaded. "
            "Run `boldwash --fetch-atlases SUIT34`, then this command again."
        )
        standard_series.warn(cleaned, note, notes)
    lobules = cerebellum.names if cerebellum else [f"cerebellum{n + 1}" for n in range(N_CEREBELLAR)]
    pairs = ((subcortex, STRUCTURES), (cerebellum, lobules))
    before, after = (
        [standard_series.named_means(cleaned, parcels, labels, notes, stop) for parcels, labels in pairs]
        for stop in (standard_series.before_regression(cleaned), None)
    )
    return _Deep(list(lobules), before, np.hstack(after), notes)


def export_run(result: CleanedRun, options: Options) -> None:
    cleaned, deep = result.cleaned, result.once(_Deep, lambda: _deep(result, options))
    files = Files(result.names, cleaned.run.native_name)
    _write_confounds(cleaned, files, deep.notes)
    for name, series in zip(("subcortical", "cerebellum"), deep.before, strict=True):
        write_numbers(files.volumetric(f"desc-singleecho_timeseries_{name}.txt"), series)
    if not standard_series.on_surface(cleaned.locations).any():
        note = "The micapipe export has no vertex series and no tSNR, as the input is a volume."
        standard_series.warn(cleaned, note, deep.notes)
        return
    n_frames, raw = len(cleaned.plan.kept), cleaned.coverage.raw
    sd = np.where(cleaned.coverage.covered, raw.sd * np.sqrt((n_frames - 1) / n_frames), np.nan)
    tsnr = _whole_meshes(cleaned.locations, raw.mean / sd)
    if cleaned.run.lacks_mean:
        standard_series.warn(cleaned, "The micapipe export has no tSNR, as the input has no mean.", deep.notes)
    else:
        write_numbers(files.surface("desc-tSNR.txt"), tsnr)
    if files.space != "fsnative":
        text, gifti = files.vertex_series()
        write_numbers(text, _vertex_rows(cleaned, deep.after))
        _write_gifti(gifti, _vertex_rows(cleaned, np.empty((n_frames, 0))), (n_frames, len(tsnr)))


def export_atlas(result: CleanedRun, options: Options, atlas: str) -> None:
    cleaned, deep = result.cleaned, result.once(_Deep, lambda: _deep(result, options))
    files = Files(result.names, cleaned.run.native_name)
    parcels, notes = result.parcels[atlas], list(deep.notes)
    cortex = standard_series.cortical(parcels, cleaned.locations, [*SUBCORTEX19, *deep.lobules], notes)
    labels, means = _with_walls(cleaned, parcels, cortex, result.means[atlas])
    labels, series = [*STRUCTURES, *deep.lobules, *labels], np.hstack([deep.after, means])
    write_numbers(files.of_atlas(atlas, "timeseries"), series, 12)
    matrix = upper_connectome(np.nan_to_num(series[~np.isnan(series).all(axis=1)]))
    text, gifti = files.connectome(atlas)
    write_numbers(text, matrix)
    _write_gifti(gifti, matrix, (len(matrix), len(matrix)))
    columns = {"Columns": labels, "ColumnsOfZeros": np.array(labels)[np.isnan(series).all(axis=0)].tolist()}
    about = {**result.metadata, "Notes": list(dict.fromkeys(notes)), "Atlas": atlas, **columns}
    write_json(text.with_suffix(".json"), about)


def add_gifti(together: Together, atlas: str | None = None) -> None:
    """An export of release 0.1 has only the text files. Its GIFTI files are made from those, so nothing is cleaned."""
    for record in together.of(atlas):
        files, held = Files(record.names(together.names.root)), [Path(name).name for name in record.files]
        text, gifti = files.connectome(atlas) if atlas else files.vertex_series()
        if text.name not in held or gifti.name in held:
            continue
        first = 0 if atlas else len(STRUCTURES) + N_CEREBELLAR
        try:
            with text.open("rb") as lines:
                n_columns, n_rows = len(lines.readline().split()), 1 + sum(1 for _ in lines)
                lines.seek(0)
                rows = (np.array(line.split(), np.float32).reshape(n_columns)[first:] for line in lines)
                _write_gifti(gifti, rows, (n_rows, n_columns - first))
        except (OSError, ValueError):
            raise DataError("this cannot be read back", "Delete it and run the command again.", text) from None


def rests_on(wanted: WantedRun, options: Options) -> tuple[dict[str, str], list[Path]]:
    run, atlas = wanted.run, _cerebellum(wanted.run, wanted.atlases, options)
    own = [*run.volume.paths, *run.anatomy.atlases.values()] if run.volume and run.anatomy.atlases else []
    own += standard_series.transform_files(run, find_atlas("Subcortex14").for_run(run), atlas)
    return {"cerebellum": atlas.fingerprint if atlas else "none"}, list(filter(is_there, own))


def _cerebellum(run: Run, atlases: Sequence[Atlas], options: Options) -> Atlas | None:
    """SUIT's labels, the run's own or as downloaded, unless the user has joined a volume of as many to the cortex."""
    for part in (part for atlas in atlases if len(atlas.parts) > 1 for part in atlas.parts):
        if part.n_parcels == N_CEREBELLAR and not any(source.surface for source in part.sources):
            return Atlas((part,))
    with contextlib.suppress(MissingInputError):
        return find_atlas("SUIT34", options.atlas_cache, partial(supplied_part, run.anatomy.atlases)).for_run(run)
    return None


def _write_confounds(cleaned: Cleaning, files: Files, notes: list[str]) -> None:
    plan = cleaned.plan
    fd_mm = plan.traces.get("fd_censoring", cleaned.data.plain_fd_mm[plan.n_dummy :])
    write_numbers(files.volumetric("metric_FD.1D"), fd_mm)
    spikes = files.volumetric("spikeRegressors_FD.1D")
    if not plan.kept.all():
        write_numbers(spikes, np.equal.outer(np.arange(len(fd_mm)), np.flatnonzero(~plan.kept)), 0)
    for name, term in _SIGNALS.items():
        if signal := standard_series.regressors(cleaned, [term], notes):
            write_numbers(files.volumetric(f"{name}.txt"), signal.values)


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


def _write_gifti(path: Path, rows: Iterable[np.ndarray], shape: tuple[int, int]) -> None:
    with atomic_file(path) as file:
        write_gifti_matrix(file, map(np.nan_to_num, rows), shape)


def write_numbers(path: Path, rows: Iterable[np.ndarray], decimals: int = 6) -> None:
    """Space-separated rows with no header. What is undefined is written as 0."""
    with atomic_file(path) as file:
        for row in rows:
            values = np.nan_to_num(np.atleast_1d(row)).tolist()
            file.write((f"%.{decimals}f " * len(values) % tuple(values))[:-1].encode() + b"\n")


FORMAT = Format(
    export_run,
    export_atlas,
    rests_on=rests_on,
    implied_recipe="micapipe",
    needs="a fourier step or fd_boxplot = true",
    accepts=lambda recipe: any(step.kind == "fourier" for step in recipe.steps) or recipe.censor.fd_boxplot,
    spans=lambda entity: False,
    gather_runs=add_gifti,
    gather_atlas=add_gifti,
)

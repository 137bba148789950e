"""Denoising from Python, for notebooks. Nothing here writes a file."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.arguments import FilePath, Labels, plain, several
from bidsapp.connectivity.measures import connectome
from bidsapp.cores import as_guest
from bidsapp.denoise.array_data import ArrayData
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.plugins import check_plugins
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context
from bidsapp.errors import DataError, UsageError, did_you_mean
from bidsapp.images.series import block_slices
from bidsapp.inputs.acquisition import FORMAT_NAMES
from bidsapp.inputs.confounds import modern_name
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.labels import read_labels
from bidsapp.inputs.run import Run, Selection, Unusable
from bidsapp.inputs.timing import is_plausible
from bidsapp.participant.settings import Settings
from bidsapp.recipes import loading
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.spatial.atlases.catalogue import cache_folder
from bidsapp.spatial.atlases.supplied import supplied_part
from bidsapp.spatial.transforms.templateflow import with_templateflow
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.names import Names


@dataclass(frozen=True, eq=False)
class Denoised:
    """Cleaned series. Frames are counted after the dummy frames."""

    #: Frames x parcels (or x the columns of an array), with censored rows as the recipe writes them.
    timeseries: np.ndarray
    #: The parcels' names; empty for an array.
    names: list[str]
    #: For each frame, whether it was kept.
    kept: np.ndarray
    #: The columns that were fitted, by name.
    design: dict[str, np.ndarray]
    #: Frames lost to censoring, fits and filters, and those ``left``.
    degrees_of_freedom: dict[str, int]
    #: Substitutions and warnings.
    notes: list[str]
    _for_connectome: np.ndarray

    def connectome(self) -> np.ndarray:
        """Pearson correlations over the frames that the recipe uses for them."""
        return connectome(self._for_connectome, "pearson").matrix


def find_runs(
    input_dir: FilePath,
    *,
    participant: Labels = None,
    session: Labels = None,
    task: Labels = None,
    file_format: str = "auto",
    space: str | None = None,
    hcp_variant: str | None = None,
    raw_dir: FilePath | None = None,
) -> list[Run]:
    """The runs in a folder of preprocessed data. One that cannot be used is left out with a warning."""
    asked = {"sub": participant, "ses": session, "task": task}
    given = {key: list(map(str, several(labels))) for key, labels in asked.items() if labels is not None}
    if not all(given.values()):
        warnings.warn("An empty list of labels selects no run. Give None to take all.", stacklevel=2)
        return []
    file_format, formats = str(file_format).lower(), ("auto", *FORMAT_NAMES)
    if file_format not in formats:
        raise UsageError(f"'{file_format}' is not a file format", did_you_mean(file_format, formats))
    participants, sessions, tasks = (read_labels(given.get(key), key) for key in asked)
    raw = None if raw_dir is None else Path(raw_dir).expanduser().absolute()
    selection = Selection(
        participants, sessions, tasks, file_format=file_format, space=space, hcp_variant=hcp_variant, raw_dir=raw
    )
    dataset = open_dataset(Path(input_dir), selection)
    problems: list[str] = []
    found = [run for subject in dataset.subjects() for run in dataset.runs(subject, notes=problems)]
    problems += [str(run.error) for run in found if isinstance(run, Unusable)]
    for problem in problems if found else [*problems, str(dataset.nothing_selected())]:
        warnings.warn(problem, stacklevel=2)
    return [run for run in found if isinstance(run, Run)]


def load_recipe(recipe: FilePath | Recipe, **changes: Any) -> Recipe:
    """What ``--recipe`` takes. ``changes`` are the keys of a file that extends it, as in ``censor={"fd": 0.2}``."""
    if not isinstance(recipe, Recipe):
        recipe, translation = loading.load_translated(str(recipe), {})
        for text in loading.left_behind(translation):
            warnings.warn(f"Recipe {recipe.label}: {text}", stacklevel=2)
    return loading.changed(recipe, plain(changes), f"changes to {recipe.label}") if changes else recipe


def denoise_run(
    run: Run,
    recipe: FilePath | Recipe = "scrubgsr",
    atlas: FilePath = "Schaefer200N7",
    *,
    min_coverage: float = 0.5,
    plugins: FilePath | Iterable[FilePath] = (),
) -> Denoised:
    """Clean and parcellate a run from ``find_runs``, as the command does."""
    if not isinstance(run, Run):
        raise UsageError(f"a {type(run).__name__} is not a run", "Give one item of the list that find_runs returns.")
    loaded, min_coverage = load_recipe(recipe), plain(min_coverage)
    if not (isinstance(min_coverage, int | float) and 0 <= min_coverage <= 1):
        raise UsageError(f"min_coverage is {min_coverage!r}", "Give a fraction from 0 to 1, such as 0.5.")
    settings = Settings(
        input_dir=run.root,
        selection=Selection(raw_dir=run.raw_dir),
        output_dir=Path(),
        recipes=(loaded,),
        atlases=(find_atlas(str(atlas), None, partial(supplied_part, run.anatomy.atlases)),),
        min_coverage=min_coverage,
        plugins=_plugins(plugins, loaded),
    )
    run = with_templateflow(run, cache_folder())
    with as_guest(), settings.open(run, [loaded]) as opened:
        result = CleanedRun(opened, loaded, Names(Path(), run.entities))
        cleaned, ((atlas, parcels),) = _unless_excluded(result.cleaned), result.parcels.items()
        return _denoised(cleaned, result.means[atlas], parcels.names, result.metadata["Notes"])


def denoise_array(
    data: ArrayLike,
    recipe: FilePath | Recipe = "scrubgsr",
    *,
    tr_s: float,
    confounds: Mapping[str, ArrayLike] | None = None,
    plugins: FilePath | Iterable[FilePath] = (),
) -> Denoised:
    """Clean frames x n. ``confounds`` is a dict or data frame with fMRIPrep's column names and units.

    A column of ``data`` that is constant or not finite comes back as NaN.
    """
    loaded, values, tr_s = load_recipe(recipe), _numbers(data, "data"), plain(tr_s)
    if values.ndim != 2 or not values.size or not (isinstance(tr_s, int | float) and is_plausible(tr_s)):
        raise UsageError(f"data of shape {values.shape} at TR {tr_s!r} s", "Give frames x n, and the TR in seconds.")
    if loaded.smoothing.is_on:
        raise UsageError(
            f"recipe {loaded.label} smooths, and an array has no geometry",
            'Turn that off: load_recipe(name, smoothing={"surface_fwhm_mm": 0, "volume_fwhm_mm": 0, ...}).',
        )
    confounds = {} if confounds is None else confounds
    if not hasattr(confounds, "items"):
        raise UsageError("the confounds have no column names", "Give a dict or a data frame, not an array or a path.")
    columns = {
        modern_name(str(name)): _numbers(column, f"confound '{name}'").astype(float)
        for name, column in confounds.items()
    }
    if len(columns) < len(list(confounds)):
        raise UsageError("two confounds have one name, or two spellings of it", "Rename or remove one.")
    with as_guest(), ArrayData(values, tr_s, columns, loaded, Context(plugins=_plugins(plugins, loaded))) as source:
        cleaned = _unless_excluded(Cleaning(source, loaded))
        plan, covered = cleaned.plan, np.flatnonzero(cleaned.coverage.covered)
        result = np.full((len(plan.kept), values.shape[1]), np.nan)
        for block in block_slices(len(covered), len(values)):
            result[:, covered[block]] = plan.chain()(values[plan.n_dummy :, covered[block]], covered[block])
        return _denoised(cleaned, result, [], cleaned.notes)


def _plugins(given: FilePath | Iterable[FilePath], recipe: Recipe) -> tuple[Path, ...]:
    files = tuple(Path(path).expanduser().absolute() for path in several(given))
    check_plugins([recipe], files)
    return files


def _numbers(given: ArrayLike, what: str) -> np.ndarray:
    """Masked values are NaN."""
    try:
        values = np.ma.filled(np.ma.asarray(given, float), np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
        if values.dtype.kind != "c":
            return values if values.dtype.kind in "fiu" else values.astype(float)
    except (TypeError, ValueError):
        pass
    raise UsageError(f"{what} holds something other than real numbers", "Give numbers, with NaN for missing ones.")


def _unless_excluded(cleaned: Cleaning) -> Cleaning:
    if not cleaned.plan.cleans:
        raise DataError(cleaned.plan.exclusion, "Relax the recipe's censoring.", cleaned.run.bold.paths[0])
    return cleaned


def _denoised(cleaned: Cleaning, series: np.ndarray, names: Iterable[str], notes: list[str]) -> Denoised:
    plan, design = cleaned.plan, cleaned.plan.design
    freedom: dict[str, int] = {}
    for item, count in cleaned.freedom.items:
        freedom[item] = freedom.get(item, 0) + count
    return Denoised(
        plan.finish(series, cleaned.recipe.output.censored_frames),
        list(names),
        plan.kept,
        dict(zip(design.names, design.values.T, strict=True)),
        freedom,
        [*notes, *filter(None, [plan.exclusion])],
        series[cleaned.connectome_frames],
    )

"""Denoising from Python, for notebooks. Nothing here writes a file."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bidsapp.connectivity.measures import connectome
from bidsapp.cores import repeatable
from bidsapp.denoise.array_data import ArrayData
from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import Context
from bidsapp.errors import DataError, UsageError
from bidsapp.images.series import block_slices
from bidsapp.inputs.confounds import modern_name
from bidsapp.inputs.dataset import open_dataset
from bidsapp.inputs.run import Run, Selection, Unusable
from bidsapp.inputs.timing import is_plausible
from bidsapp.participant.settings import Settings
from bidsapp.recipes import loading
from bidsapp.spatial.atlases.atlas import find_atlas
from bidsapp.store.cleaned_run import CleanedRun
from bidsapp.store.names import Names

Labels = str | Iterable[str] | None
FilePath = str | PathLike[str]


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
) -> list[Run]:
    """The runs in a folder of HCP or fMRIPrep derivatives. One that cannot be used is left out with a warning."""
    participants, sessions, tasks = (
        (labels,) if isinstance(labels, str) else tuple(labels or ()) for labels in (participant, session, task)
    )
    selection = Selection(participants, sessions, tasks, file_format=file_format, space=space, hcp_variant=hcp_variant)
    dataset = open_dataset(Path(input_dir), selection)
    runs = []
    for run in (run for subject in dataset.subjects() for run in dataset.runs(subject)):
        if isinstance(run, Unusable):
            warnings.warn(str(run.error), stacklevel=2)
        else:
            runs.append(run)
    return runs


def load_recipe(recipe: FilePath | Recipe, **changes: Any) -> Recipe:
    """A preset or a TOML file. ``changes`` are the keys of a file that extends it, as in ``censor={"fd": 0.2}``."""
    loaded = recipe if isinstance(recipe, Recipe) else loading.load_recipe(recipe)
    return loading.changed(loaded, changes, f"changes to {loaded.label}") if changes else loaded


def denoise_run(
    run: Run,
    recipe: FilePath | Recipe = "scrubgsr",
    atlas: FilePath = "Schaefer200N7",
    *,
    min_coverage: float = 0.5,
    plugins: Iterable[FilePath] = (),
) -> Denoised:
    """Clean and parcellate a run from ``find_runs``, as the command does."""
    loaded = load_recipe(recipe)
    settings = Settings(
        input_dir=run.root,
        output_dir=Path(),
        recipes=(loaded,),
        atlases=(find_atlas(str(atlas), None),),
        min_coverage=min_coverage,
        plugins=tuple(map(Path, plugins)),
    )
    with repeatable(), settings.open(run, [loaded]) as opened:
        result = CleanedRun(opened, loaded, Names(Path(), run.entities))
        cleaned, ((atlas, parcels),) = _unless_excluded(result.cleaned), result.parcels.items()
        return _denoised(cleaned, result.means[atlas], parcels.names, result.metadata["Notes"])


def denoise_array(
    data: ArrayLike,
    recipe: FilePath | Recipe = "scrubgsr",
    *,
    tr_s: float,
    confounds: Mapping[str, ArrayLike] | None = None,
    plugins: Iterable[FilePath] = (),
) -> Denoised:
    """Clean frames x n. ``confounds`` is a dict or data frame with fMRIPrep's column names and units.

    A column of ``data`` that is constant or not finite comes back as NaN.
    """
    loaded, values = load_recipe(recipe), np.asarray(data)
    if values.ndim != 2 or not values.size or not is_plausible(tr_s):
        raise UsageError(f"data of shape {values.shape} at TR {tr_s} s", "Give frames x n, and the TR in seconds.")
    if loaded.smoothing.is_on:
        raise UsageError(
            f"recipe {loaded.label} smooths, and an array has no geometry",
            'Turn that off: load_recipe(name, smoothing={"surface_fwhm_mm": 0, "volume_fwhm_mm": 0, ...}).',
        )
    confounds = {} if confounds is None else confounds
    if not hasattr(confounds, "items"):
        raise UsageError("the confounds have no column names", "Give a dict or a data frame, not an array or a path.")
    columns = {modern_name(str(name)): np.asarray(column, float) for name, column in confounds.items()}
    if len(columns) < len(list(confounds)):
        raise UsageError("two confounds have one name, or two spellings of it", "Rename or remove one.")
    with repeatable(), ArrayData(values, tr_s, columns, loaded, Context(plugins=tuple(map(Path, plugins)))) as source:
        cleaned = _unless_excluded(Cleaning(source, loaded))
        plan, covered = cleaned.plan, np.flatnonzero(cleaned.coverage.covered)
        result = np.full((len(plan.kept), values.shape[1]), np.nan)
        for block in block_slices(len(covered), len(values)):
            result[:, covered[block]] = plan.chain()(values[plan.n_dummy :, covered[block]], covered[block])
        return _denoised(cleaned, result, [], cleaned.notes)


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

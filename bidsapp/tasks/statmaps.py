"""Writing a model's estimates, by parcel and by location, and its designs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.spatial.atlases.parcels import Parcels
from bidsapp.store.atomic import write_bytes
from bidsapp.store.images import save_maps
from bidsapp.store.names import Names, sidecar
from bidsapp.store.tables import write_json, write_matrix
from bidsapp.tasks.dense import Common
from bidsapp.tasks.design.matrix import TaskDesign
from bidsapp.tasks.design.picture import draw_design
from bidsapp.tasks.fit.estimates import Estimates
from bidsapp.tasks.fit.glm import LEVELS

_OF_REGRESSORS, _OF_CONTRASTS = ("beta", "se", "t", "z", "p"), ("effect", "variance", "t", "z", "p")
_MEANINGS = {
    "beta": "The coefficient of each regressor, in the units of the data",
    "se": "The standard error",
    "effect": "The contrast's weighted sum of betas",
    "variance": "The variance of the contrast's effect",
    "t": "The estimate over its standard error",
    "z": "The normal deviate with the tail probability of t or F",
    "p": "The uncorrected probability: two-sided for t, of the upper tail for F",
    "F": "The F statistic",
    "dof": "The degrees of freedom of t, or those of the denominator of F",
}


def _statistics(estimates: Estimates, usual: tuple[str, ...]) -> tuple[str, ...]:
    return (*usual, "dof") if len(estimates.own_dofs) else usual


def _about(estimates: Estimates, stat: str, metadata: Mapping[str, Any]) -> dict[str, Any]:
    analysis = estimates.analysis
    names = [*analysis.regressors, *(contrast.name for contrast in (*analysis.contrasts, *analysis.tests))]
    dofs: dict[str, Any] = dict(zip(names, estimates.typical_dofs(), strict=True))
    for test, rank in zip(analysis.tests, analysis.test_ranks, strict=True):
        dofs[test.name] = [rank, dofs[test.name]]
    meaning = _MEANINGS[stat]
    if stat in ("z", "p") and analysis.model.classic and analysis.model.noise == "ols":
        meaning += ". As in QuNex, t itself is taken for a normal deviate"
    wanted = {name: dofs[name] for name in (*metadata["Conditions"], *metadata["Contrasts"]) if name in dofs}
    return {"Description": meaning, "DegreesOfFreedom": wanted, **metadata}


def write_parcel_estimates(
    names: Names, estimates: Estimates, parcels: Parcels, fitted: np.ndarray, metadata: Mapping[str, Any]
) -> None:
    """A table for each statistic. ``fitted`` numbers the parcels that the estimates are of."""
    analysis = estimates.analysis
    tables: dict[str, dict[str, np.ndarray]] = {}
    for row, name in enumerate([*analysis.regressors, *(contrast.name for contrast in analysis.contrasts)]):
        for stat in _statistics(
            estimates, _OF_REGRESSORS if row < len(analysis.regressors) else (*_OF_CONTRASTS, "se")
        ):
            tables.setdefault(stat, {})[name] = estimates.statistic(row, stat)
    for index, test in enumerate(analysis.tests):
        for stat, of_test in estimates.test_statistics(index).items():
            tables.setdefault(stat, {})[test.name] = of_test
    tables["beta"] |= dict(zip(LEVELS, estimates.levels, strict=False))
    for stat, rows in tables.items():
        matrix = np.full((len(rows), len(parcels.names)), np.nan)
        matrix[:, fitted] = list(rows.values())
        path = names.path("parcel_statmap", atlas=parcels.label, stat=stat)
        about = {**_about(estimates, stat, metadata), "Atlas": parcels.label}
        write_matrix(path, parcels.names, matrix, list(rows), "regressor", about)


def write_dense_estimates(names: Names, estimates: Estimates, common: Common, metadata: Mapping[str, Any]) -> None:
    for stat, contrast, maps in _maps(estimates):
        about, values = _about(estimates, stat, metadata), np.empty((len(maps), len(common.locations)), np.float32)
        for row, own in zip(values, maps.values(), strict=True):
            row[:] = common.everywhere(own)
        # A p of 0 around the brain would pass every threshold.
        outside, parts = float(stat == "p"), {"stat": stat, "contrast": contrast}
        save_maps(names, "statmap", values, list(maps), common.locations, about, background=outside, **parts)


def _maps(estimates: Estimates) -> Iterator[tuple[str, str | None, dict[str, np.ndarray]]]:
    """For each file: its statistic, its contrast's label, and its maps by name."""
    analysis = estimates.analysis
    rows = [row for row in estimates.rows if row < len(analysis.regressors)]
    for stat in _statistics(estimates, _OF_REGRESSORS):
        maps = {analysis.regressors[row]: estimates.statistic(row, stat) for row in rows}
        yield stat, None, maps | dict(zip(LEVELS, estimates.levels, strict=False)) if stat == "beta" else maps
    for row, contrast in enumerate(analysis.contrasts, len(analysis.regressors)):
        for stat in _statistics(estimates, _OF_CONTRASTS):
            yield stat, contrast.label, {contrast.name: estimates.statistic(row, stat)}
    for index, test in enumerate(analysis.tests):
        for stat, of_test in estimates.test_statistics(index).items():
            yield stat, test.label, {test.name: of_test}


def write_design(names: Names, runs: Sequence[Names], design: TaskDesign, metadata: Mapping[str, Any]) -> None:
    """The design of ``runs``, as a table and a picture. ``names`` are the task's."""
    titles = [
        " ".join(f"{key}-{value}" for key, value in run.source.items() if key in ("dir", "run")) or "run"
        for run in runs
    ]
    if len(runs) == 1:
        # The plain name holds the design of the recipe's own regression.
        names = replace(runs[0], source={**runs[0].source, "stat": "glm"})
    table, picture = names.path("design"), names.path("design_picture")
    write_matrix(table, design.names, design.values)
    lengths = [span.stop - span.start for span in design.runs]
    about = {
        "Description": "The columns of the task model, with a row for each frame after each run's dummy frames.",
        "RowsPerRun": lengths,
        "RowsNotFitted": np.flatnonzero(~design.fitted).tolist(),
        "ColumnsNotFitted": [name for at, name in enumerate(design.names) if at not in design.retained],
    }
    write_json(sidecar(table), {**about, **metadata, "Runs": [run.run_name for run in runs]})
    counts = [int(design.fitted[span].sum()) for span in design.runs]
    shown = design.values[design.fitted]
    write_bytes(picture, draw_design(design.names, shown, design.of_interest, list(zip(titles, counts, strict=True))))

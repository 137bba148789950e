"""group.html: recipes side by side, prediction, task maps and the table of subjects."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.denoise.wording import listed
from bidsapp.group.files import GroupNames, group_report
from bidsapp.group.reading import Nodes
from bidsapp.group.statistics.benchmark import FEWEST_DOF
from bidsapp.group.statistics.exclusion import RULES
from bidsapp.group.statistics.qcfc import ALPHA
from bidsapp.reports.page import Arrays, write_page
from bidsapp.reports.sections import without_folders
from bidsapp.store.names import subject_report

Row = dict[str, Any]
_QCFC_BINS = 50
_DISTANCE_BINS = 40
#: The byte that stands for a missing edge, where -127 to 127 stand for r from -1 to 1.
_MISSING_BYTE = -128


@dataclass(eq=False)
class PredictionView:
    """A row of the prediction table, and the held-out values behind it, if there are any."""

    score: str
    model: str
    row: Row
    subjects: Sequence[str] = ()
    folds: np.ndarray = field(default_factory=lambda: np.empty(0))
    observed: np.ndarray = field(default_factory=lambda: np.empty(0))
    predicted: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(eq=False)
class RecipeView:
    """A row of the benchmark, the subjects behind it, and each edge's mean and QC-FC."""

    name: str
    row: Row
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    sample: list[Row] = field(default_factory=list)
    mean: np.ndarray | None = None
    qcfc: np.ndarray | None = None
    predictions: list[PredictionView] = field(default_factory=list)


@dataclass(eq=False)
class CohortView:
    task: str
    space: str
    atlas: str
    nodes: Nodes
    lengths_mm: np.ndarray
    recipes: list[RecipeView]

    @property
    def title(self) -> str:
        return f"task-{self.task}, {self.atlas} in {self.space}"

    @property
    def ranked(self) -> list[RecipeView]:
        return sorted(self.recipes, key=lambda recipe: recipe.row["rank"] or np.inf)

    @property
    def cautions(self) -> list[str]:
        return [f"Recipe {recipe.name}: {caution}" for recipe in self.ranked for caution in recipe.cautions]

    @property
    def conclusion(self) -> str:
        """One sentence: which recipe to use, how sure that is, and what it costs."""
        rows = [recipe.row for recipe in self.ranked if recipe.row["rank"]]
        starved = [recipe.name for recipe in self.recipes if recipe.row.get("dof_left", FEWEST_DOF) < FEWEST_DOF]
        if not rows:
            notes = [note for recipe in self.recipes for note in recipe.notes]
            if starved and any(recipe.qcfc is not None for recipe in self.recipes):
                return f"No recipe leaves {FEWEST_DOF} degrees of freedom: try fewer regressors, or no low-pass."
            return next((note for note in notes if note.startswith(("No QC-FC", "Not compared"))), "No QC-FC.")
        best, *others = rows
        name, n, cost = best["recipe"], best["n"], _cost(best)
        if not others and starved:
            return f"Use recipe {name}, the only one ranked, as {_recipes(starved)} left too little data; {cost}."
        if not others:
            return f"Recipe {name} has no other to be compared with; {cost}."
        if best["winner"]:
            sure = f"its lead over {_recipes([row['recipe'] for row in others])} holds at 95% confidence"
            return f"Recipe {name} leaves the least motion, so use it: {sure} in {n} subjects, and {cost}."
        close = [row["recipe"] for row in others if not row.get("behind_best_low", 0) > 0]
        doubt = f"{n} subjects cannot tell it from {_recipes(close)} at 95% confidence"
        if "motion_effect_low" not in best:
            doubt = "there are no intervals to judge by"
        elif worse := [row["recipe"] for row in others if row["recipe"] not in close]:
            doubt += f", only from {_recipes(worse)}"
        return f"No winner: recipe {name} is the best guess, but {doubt}; {cost}."


def _cost(row: Row) -> str:
    text = f"it costs {row['subjects_lost'] or 'no'} subject{'s' * (row['subjects_lost'] != 1)}"
    if _finite(share := row.get("dof_lost_share")):
        text += f" and {share:.0%} of the degrees of freedom"
    return text + (f" ({row['dof_left']:,.0f} are left)" if _finite(row.get("dof_left")) else "")


def _recipes(names: Sequence[str]) -> str:
    return f"recipes {listed(list(names))}" if names[1:] else f"recipe {names[0]}"


@dataclass(eq=False)
class MapView:
    """``maps`` holds contrasts x parcels for each statistic."""

    title: str
    contrasts: list[str]
    nodes: Nodes
    maps: dict[str, np.ndarray]
    notes: list[str]
    names: GroupNames
    #: By contrast, the runs and the effects of each fit that is pooled.
    estimates: dict[str, list[tuple[list[str], np.ndarray]]]


def _finite(value: object) -> bool:
    return isinstance(value, int | float) and bool(np.isfinite(value))


def _distance_plot(qcfc: np.ndarray, lengths_mm: np.ndarray, arrays: Arrays) -> Row | None:
    """The density of edges by length and QC-FC, and the median QC-FC at each length."""
    known = ~np.isnan(qcfc + lengths_mm)
    r, lengths = qcfc[known], lengths_mm[known]
    if not known.any() or not np.ptp(lengths):
        return None
    counts, _, bounds = np.histogram2d(r, lengths, (_QCFC_BINS, _DISTANCE_BINS), ((-1, 1), (0, lengths.max())))
    bins = np.digitize(lengths, bounds[1:-1])
    enough = np.bincount(bins, minlength=_DISTANCE_BINS) >= min(10, len(r) / _DISTANCE_BINS + 1)
    return {
        "density": arrays.add(np.ceil(255 * np.sqrt(counts / counts.max())).astype(np.uint8)),
        "longest": bounds[-1],
        "lengths": ((bounds[1:] + bounds[:-1]) / 2).round(1),
        "medians": [round(float(np.median(r[bins == at])), 3) if has else None for at, has in enumerate(enough)],
    }


def _recipe_data(recipe: RecipeView, lengths_mm: np.ndarray, arrays: Arrays) -> Row:
    data: Row = {"name": recipe.name, "dependence": recipe.row.get("distance_dependence")}
    data["sample"] = [[row["participant_id"], row["mean_fd"], row["modularity"]] for row in recipe.sample]
    if recipe.mean is not None:
        data["mean"] = arrays.add(np.nan_to_num(np.rint(127 * recipe.mean), nan=_MISSING_BYTE).astype(np.int8))
    if recipe.qcfc is not None:
        known = recipe.qcfc[~np.isnan(recipe.qcfc)]
        data["density"] = np.histogram(known, _QCFC_BINS, (-1, 1), density=True)[0].round(4)
        data["distance"] = _distance_plot(recipe.qcfc, lengths_mm, arrays)
    data["predictions"] = [
        {
            "score": found.score,
            "model": found.model,
            "r": found.row["r"],
            "subjects": found.subjects,
            "observed": arrays.add(found.observed),
            "predicted": arrays.add(found.predicted),
        }
        for found in recipe.predictions
        if found.subjects
    ]
    return data


def _shared_notes(named_notes: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Each note once, with whose it is unless it is everyone's."""
    owners = defaultdict(list)
    for name, notes in named_notes:
        for note in filter(None, notes):
            owners[note].append(name)
    return [note if len(names) == len(named_notes) else f"{', '.join(names)}: {note}" for note, names in owners.items()]


def _cohort_context(cohort: CohortView) -> Row:
    rows = [defaultdict(lambda: None, recipe.row) for recipe in cohort.ranked]
    ends = [row[key] for row in rows for key in ("behind_best", "behind_best_high")]
    lowest = min([0, *filter(_finite, (row["behind_best_low"] for row in rows))])
    predictions = [(recipe.name, found) for recipe in cohort.ranked for found in recipe.predictions]
    return {
        "title": cohort.title,
        "task": cohort.task,
        "conclusion": cohort.conclusion,
        "cautions": cohort.cautions,
        "rows": rows,
        "scale": (1.05 * lowest, 1.05 * max([1e-6, *filter(_finite, ends)])),
        "notes": _shared_notes([(recipe.name, recipe.notes) for recipe in cohort.ranked]),
        "predictions": [
            defaultdict(lambda: None, found.row, recipe=name, score=found.score, model=found.model)
            for name, found in sorted(predictions, key=lambda pair: pair[1].score)
        ],
        "prediction_notes": _shared_notes(
            [(f"{found.score} under {name} by {found.model}", [found.row["notes"]]) for name, found in predictions]
        ),
    }


def _map_rows(view: MapView) -> list[Row]:
    """For each contrast, how many parcels pass FDR in each direction, and where z is largest."""
    rows = []
    for contrast, n, z, q in zip(view.contrasts, view.maps["n"], view.maps["z"], view.maps["q"], strict=True):
        peak = int(np.nan_to_num(np.abs(z), nan=-1).argmax())
        row = {"contrast": contrast, "n": n.max(), "tested": np.isfinite(z).sum(), "z": z[peak]}
        row |= {"above": ((q < ALPHA) & (z > 0)).sum(), "below": ((q < ALPHA) & (z < 0)).sum()}
        rows.append(row | {"peak": view.nodes.names[peak] if row["tested"] else ""})
    return rows


def write_group_report(
    root: Path,
    subjects: Sequence[Row],
    runs: Sequence[Row],
    cohorts: Sequence[CohortView],
    maps: Sequence[MapView],
    settings: Mapping[str, object],
    damaged: Sequence[str],
    left_out: Sequence[tuple[str, str]],
    doubts: Sequence[str],
    tests: Sequence[Row],
) -> Path:
    """``subjects`` and ``runs`` are the rows of subjects.tsv and the exclusion tables; ``settings`` their sidecars'."""
    arrays = Arrays()
    verdicts: dict[tuple[str, str], dict[str, bool]] = defaultdict(dict)
    faults: dict[str, dict[str, str]] = defaultdict(dict)
    for run in runs:
        if run["included"] and run["stringent_reason"]:
            faults[run["participant_id"]].setdefault(run["run_name"].partition("_")[2], run["stringent_reason"])
        for rule in ("lenient", "stringent"):
            if run[f"passes_{rule}"] is not None:
                own = verdicts[run["participant_id"], rule]
                own[run["run_name"]] = own.get(run["run_name"], True) and run[f"passes_{rule}"]
    people = [
        {
            **row,
            "faults": faults[row["participant_id"]],
            "link": path.name if (path := subject_report(root, row["participant_id"][4:])).exists() else None,
            **{rule: list(verdicts[row["participant_id"], rule].values()) for rule in ("lenient", "stringent")},
        }
        for row in subjects
    ]
    data = {
        "motion": [[row["participant_id"], row["mean_fd"]] for row in subjects if _finite(row["mean_fd"])],
        "limits": {rule: RULES[rule].mean_fd for rule in ("lenient", "stringent")},
        "cohorts": [
            {
                "parcels": cohort.nodes.names,
                "networks": cohort.nodes.networks,
                "recipes": [_recipe_data(recipe, cohort.lengths_mm, arrays) for recipe in cohort.ranked],
            }
            for cohort in cohorts
        ],
        "tests": [arrays.within(test["drawn"]) for test in tests],
        "maps": [
            {
                "contrasts": view.contrasts,
                "parcels": view.nodes.names,
                "networks": view.nodes.networks,
                **{stat: arrays.add(view.maps[stat]) for stat in ("z", "q", "effect", "n")},
            }
            for view in maps
        ],
    }
    return write_page(
        group_report(root),
        "group.html",
        title="Group report",
        data=data,
        arrays=arrays,
        scripts=["static/group_tests.js", "static/group.js"],
        styles=["static/group.css", "static/group_tests.css"],
        tests=tests,
        people=people,
        counts=Counter(row["status"] for row in subjects),
        rules={name: str(RULES[name]) for name in ("lenient", "stringent")},
        cohorts=[_cohort_context(cohort) for cohort in cohorts],
        maps=[
            {"title": view.title, "notes": view.notes, "rows": _map_rows(view), "is_percent": "percent" in view.maps}
            for view in maps
        ],
        settings=settings,
        measured={key for one in cohorts for recipe in one.recipes for key in recipe.row if _finite(recipe.row[key])},
        damaged=damaged,
        left_out=[(what, without_folders(why)) for what, why in left_out],
        doubts=doubts,
    )

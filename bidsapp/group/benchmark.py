"""Taking one cohort through its analysis-ready tables, the benchmark and prediction, a recipe at a time."""

import dataclasses
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from bidsapp.cores import beside, spread
from bidsapp.group.cohort import REPEAT_EDGES, Cohort, Runs, subject_means
from bidsapp.group.files import GroupNames, withdraw, write_edges, write_relmat, write_table
from bidsapp.group.options import Options
from bidsapp.group.page import CohortView, RecipeView
from bidsapp.group.prediction import Scores, predict_scores
from bidsapp.group.statistics import benchmark
from bidsapp.group.statistics.edges import edge_lengths, known_mean
from bidsapp.group.statistics.exclusion import RULES
from bidsapp.group.statistics.modularity import modularity
from bidsapp.group.statistics.tangent import tangent_space
from bidsapp.group.subjects import Demographics, breaches
from bidsapp.group.survey import space_text
from bidsapp.store.doubts import some

logger = logging.getLogger("boldwash")

_COLUMNS = (
    *("recipe", "atlas", "n", "qcfc_median_abs", "qcfc_chance", "qcfc_share_significant", "qcfc_share_significant_fdr"),
    *("distance_dependence", "dof_lost", "subjects_lost", "modularity", "modularity_motion_r"),
    *("fingerprint_accuracy", "reliability_icc", "rank", "winner", "qcfc_median_abs_low", "qcfc_median_abs_high"),
    *("distance_dependence_low", "distance_dependence_high", "modularity_low", "modularity_high"),
    *("modularity_motion_r_low", "modularity_motion_r_high", "qcfc_median_abs_unadjusted", "covariates"),
    *("dof_lost_share", "dof_regressors", "dof_filter", "dof_censored"),
    *("subjects_lost_lenient", "subjects_lost_stringent", "n_repeated", "n_edges", "space", "notes"),
    *("motion_effect", "motion_effect_low", "motion_effect_high", "behind_best", "behind_best_low", "behind_best_high"),
    *("dof_left", "qcfc_within_median_abs", "qcfc_within_chance"),
)
_SAMPLE_COLUMNS = ("participant_id", "recipe", "atlas", "space", "n_runs", "mean_fd", "modularity")


def describe_benchmark(options: Options) -> dict[str, object]:
    return {
        "Description": "Recipes compared on the runs that have a connectome under each. A subject counts once.",
        "ExclusionRule": str(options.rule),
        "RankedBy": "motion_effect",
        "FewestDegreesOfFreedom": benchmark.FEWEST_DOF,
        "Bootstraps": options.bootstraps,
        "BootstrapEdges": benchmark.BOOTSTRAP_EDGES,
        "Intervals": "The central 95% of resamples of subjects, moved so that their median lies on the estimate",
        "BehindBest": "The difference from the first, with the interval of the resampled differences, widened",
        "ModularityRepeats": options.modularity_repeats,
        "FingerprintEdges": REPEAT_EDGES,
        "RandomSeed": options.seed,
    }


def write_benchmark(names: GroupNames, cohorts: list[CohortView], options: Options) -> None:
    recipes = [recipe for cohort in cohorts for recipe in cohort.recipes]
    if not recipes:
        logger.warning("task-%s has no connectome to compare recipes on.", names.task)
        withdraw(names.path("benchmark"))
        withdraw(names.path("sample"))
        return
    settings = describe_benchmark(options)
    write_table(names.path("benchmark"), (recipe.row for recipe in recipes), settings, _COLUMNS)
    about = {"Description": "The subjects behind each row of the benchmark.", "ExclusionRule": str(options.rule)}
    rows = (row for recipe in recipes for row in recipe.sample)
    write_table(names.path("sample"), rows, about, _SAMPLE_COLUMNS)


@dataclass(eq=False)
class _Outcome:
    view: RecipeView
    measures: benchmark.Measures = field(default_factory=benchmark.Measures)


def analyse_cohort(cohort: Cohort, demographics: Demographics, scores: Scores | None, options: Options) -> CohortView:
    names = cohort.names
    lengths_mm = edge_lengths(cohort.nodes.centres_mm.reshape(-1, 3))
    outcomes: dict[str, _Outcome] = {}
    compared = cohort.compared()
    while waiting := [recipe for recipe in cohort.recipes if recipe not in outcomes]:
        outcome = _analyse_recipe(
            cohort, waiting[0], compared.get(waiting[0]), lengths_mm, demographics, scores, options
        )
        if outcome is not None:
            outcomes[waiting[0]] = outcome
        elif (remaining := cohort.compared()) != compared:
            # A run was found to be unusable, so the recipes before this one were measured on other subjects.
            compared, outcomes = remaining, {}

    ranks = benchmark.standings([outcome.measures for outcome in outcomes.values()])
    for outcome, (rank, wins) in zip(outcomes.values(), ranks, strict=True):
        found = outcome.measures
        notes = " ".join(found.cautions + found.notes)
        outcome.view.row |= {**found.values, "rank": rank, "winner": wins, "notes": notes}
        outcome.view.notes, outcome.view.cautions = found.notes, found.cautions
        outcome.view.qcfc = found.qcfc
    views = [outcome.view for outcome in outcomes.values()]
    return CohortView(names.task or "", space_text(names.space), names.atlas or "", cohort.nodes, lengths_mm, views)


def _analyse_recipe(
    cohort: Cohort,
    recipe: str,
    shared: Runs | None,
    lengths_mm: np.ndarray,
    demographics: Demographics,
    scores: Scores | None,
    options: Options,
) -> _Outcome | None:
    """``shared`` is None for a recipe that is set aside. Returns None where a connectome proves unusable."""
    names, runs = dataclasses.replace(cohort.names, recipe=recipe), cohort.usable(recipe)
    logger.info(
        "task-%s, %s, %s: %d subject(s) under %s", names.task, space_text(names.space), names.atlas, len(runs), recipe
    )
    connectomes = cohort.read(runs, shared or {}, options.seed)
    if connectomes is None:
        return None
    label = {"recipe": recipe, "atlas": names.atlas, "space": space_text(names.space)}
    outcome = _Outcome(RecipeView(recipe, {**label, "n": len(shared or {}), **_subjects_lost(cohort, recipe)}))
    found, edges = outcome.measures, connectomes.edges
    found.cautions += _unknowns(runs)
    if shared:
        benchmark.measure_repeats(found, *connectomes.halves)
        benchmark.measure_within(found, connectomes.within)
    del connectomes
    compared = cohort.shared_rows(edges, runs, shared or {})
    with beside(partial(modularity, compared, options.modularity_repeats, options.seed)) as each_q:
        outcome.view.mean = _write_tables(names, cohort, runs, edges, found.notes, options)

    qcfc_path = names.path("relmat", "qcfc")
    if shared:
        edges = cohort.narrow(edges, runs, shared)
        covariates, used, notes = demographics.covariates(list(shared))
        sample = benchmark.Sample(subject_means(shared, "mean_fd"), covariates, options.bootstraps, options.seed)
        if 0 < (unknown := int(np.isnan(sample.motion).sum())) < len(shared):
            notes.append(f"{unknown} subject(s) have no mean FD, and count in no correlation with motion.")
        if len(shared) < len(runs):
            notes.append(f"{len(runs) - len(shared)} subject(s) are not compared, as another recipe lacks them.")
        found.notes += notes
        benchmark.measure_qcfc(found, edges, sample, lengths_mm)
        benchmark.measure_modularity(found, each_q(), sample)
        found.values |= _dof_lost(shared, found.notes) | _dof_left(shared)
        outcome.view.row["covariates"] = ", ".join(used) or "none"
        q = np.full(len(shared), np.nan) if found.modularity is None else found.modularity
        outcome.view.sample = [
            {"participant_id": f"sub-{subject}", **label, "n_runs": len(own), "mean_fd": fd, "modularity": value}
            for (subject, own), fd, value in zip(shared.items(), sample.motion, q, strict=True)
        ]
        if found.qcfc is not None:
            about = {"RelationshipMeasure": "Correlation of the edge with mean FD across subjects", "Covariates": used}
            write_relmat(qcfc_path, found.qcfc, cohort.nodes.names, about | _provenance(shared, options))
        if scores is not None:
            cohort.to_features(edges, shared, options.features)
            outcome.view.predictions = predict_scores(scores, edges, list(shared), sample.motion, cohort.nodes, options)
    elif shared is None:
        found.notes.insert(0, f"Not compared: {len(runs)} subject(s) have a usable connectome under this recipe.")
    else:
        found.notes.insert(
            0, "Not compared: no run has a connectome of the same image under every recipe. Choose fewer with --recipe."
        )
    if found.qcfc is None:
        withdraw(qcfc_path)
    return outcome


def _provenance(runs: Runs, options: Options) -> dict[str, object]:
    return {"ExclusionRule": str(options.rule), "Runs": [entry.run_name for own in runs.values() for entry in own]}


def _write_tables(
    names: GroupNames, cohort: Cohort, runs: Runs, edges: np.ndarray, notes: list[str], options: Options
) -> np.ndarray | None:
    """Write what is ready for analysis, of all the recipe's own subjects. Returns their mean connectome."""
    mean_path = names.path("relmat", "mean")
    edges_path, tangent_path = names.path("edges", "pearsoncorrelation"), names.path("edges", "tangent")
    if not runs:
        for path in (mean_path, edges_path, tangent_path):
            withdraw(path)
        return None
    parcels, subjects, provenance = cohort.nodes.names, list(runs), _provenance(runs, options)
    mean = known_mean(edges)
    measure = "Pearson correlation, averaged over each subject's runs"
    write_relmat(mean_path, mean, parcels, {"RelationshipMeasure": f"{measure}, then over subjects", **provenance}, 1)
    about = {"RelationshipMeasure": measure, **provenance}
    with beside(partial(write_edges, edges_path, subjects, edges, parcels, about)):
        if options.tangent:
            _write_tangent(tangent_path, runs, edges, parcels, notes, options)
    return mean


def _write_tangent(
    path: Path, runs: Runs, edges: np.ndarray, parcels: list[str], notes: list[str], options: Options
) -> None:
    n_frames = subject_means(runs, "n_kept") * [len(own) for own in runs.values()]
    space = tangent_space(edges, n_frames, options.seed)
    if isinstance(space, str):
        notes.append(f"No tangent space: {space}.")
        withdraw(path)
        return
    if not space.parcels.all():
        notes.append(f"Tangent space leaves out {(~space.parcels).sum()} parcel(s) that some subject lacks.")

    def projected() -> Iterator[np.ndarray]:
        rows = spread(lambda row: space.project(edges[row], n_frames[row]), range(len(edges)))
        for subject, row in zip(runs, rows, strict=True):
            if np.isnan(row).all():
                notes.append(f"No tangent vector for sub-{subject}: the mean of the runs is not positive definite.")
            yield row

    about = {
        "RelationshipMeasure": "Tangent-space connectivity of correlations after oracle approximating shrinkage",
        "Reference": f"The geometric mean of {space.n_reference} of the {len(runs)} subjects",
        "RandomSeed": options.seed,
    }
    write_edges(path, list(runs), projected(), parcels, about | _provenance(runs, options))


def _subjects_lost(cohort: Cohort, recipe: str) -> dict[str, int]:
    """Subjects without a usable run: as things stand, and were each named rule applied instead of the present one."""
    n = len({entry.subject for entry in cohort.entries})
    lost = {"subjects_lost": n - len(cohort.usable(recipe))}
    possible = [entry for entry in cohort.entries if entry.recipe == recipe and cohort.names.atlas in entry.relmats]
    for name in ("lenient", "stringent"):
        left = {entry.subject for entry in possible if not breaches(entry, RULES[name])}
        lost[f"subjects_lost_{name}"] = n - len(left)
    return lost


def _unknowns(runs: Runs) -> Iterator[str]:
    """What the exclusion of runs and the ranking go by, and some runs do not tell."""
    entries = [entry for own in runs.values() for entry in own]
    if names := [entry.run_name for entry in entries if entry.qc and np.isnan(entry.number("mean_fd"))]:
        yield f"{len(names)} run(s) have no FD, and are pooled whatever their motion was: {some(names, ', ')}."
    if n_denoised := sum(entry.number("denoised_before") > 0 for entry in entries):
        yield (
            f"{n_denoised} run(s) were denoised before. What that cost is not counted, so dof_left is too high, "
            "and a recipe may be ranked although it leaves too little."
        )


def _dof_left(runs: Runs) -> dict[str, float]:
    """The median over subjects of what their runs have together."""
    left = np.array([sum(entry.number("dof_left") for entry in own) for own in runs.values()])
    return {} if np.isnan(left).all() else {"dof_left": float(np.nanmedian(left))}


def _dof_lost(runs: Runs, notes: list[str]) -> dict[str, float]:
    """What a run loses, averaged over each subject's runs and then over subjects."""
    columns = ("dof_regressors", "dof_filter", "dof_censored")
    parts = np.array([subject_means(runs, column) for column in columns])
    if np.isnan(parts).all():
        notes.append("No degrees of freedom: the QC rows do not give them.")
        return {}
    lost = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    frames = subject_means(runs, "n_frames") - np.nan_to_num(subject_means(runs, "n_dummy"))
    lost = np.where(lost > frames, frames, lost)  # A narrow filter and the regressors can together claim more.
    means = known_mean(np.vstack([parts, lost, lost / np.where(frames > 0, frames, np.nan)]).T)
    return dict(zip((*columns, "dof_lost", "dof_lost_share"), means.tolist(), strict=True))

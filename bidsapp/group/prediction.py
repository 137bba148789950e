"""Predicting the scores of a phenotype file from a cohort's connectomes."""

import logging
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean
from bidsapp.group.cohort import Cohort
from bidsapp.group.files import GroupNames, write_table
from bidsapp.group.options import FEATURES, Options
from bidsapp.group.page import CohortView, PredictionView
from bidsapp.group.reading import Nodes
from bidsapp.group.statistics import prediction, qcfc
from bidsapp.group.statistics.combat import check_folds
from bidsapp.group.statistics.edges import network_edges
from bidsapp.group.statistics.predictors import FILTER_P, VARIANTS
from bidsapp.group.statistics.shuffles import FEW_ORDERS, count_orders
from bidsapp.inputs.phenotype import Phenotypes, indicators, read_phenotypes

logger = logging.getLogger("boldwash")

_MOTION = "mean_fd"
_COLUMNS = (
    *("recipe", "atlas", "score", "model", "n", "r", "r2", "nrmsd", "p_r", "p_r2"),
    *("n_folds", "n_edges", "space", "notes", "motion_r"),
)
_POINT_COLUMNS = ("participant_id", "recipe", "atlas", "score", "model", "fold", "observed", "predicted", "space")


@dataclass(eq=False)
class Scores:
    """Each array has a row for each of ``subjects``, with NaN where the value is unknown."""

    subjects: Sequence[str]
    values: dict[str, np.ndarray]
    families: Sequence[Hashable]
    #: Each confound is a product of factors (subjects x k). None stands for the mean FD of the runs that are used.
    confounds: list[list[np.ndarray | None]] = field(default_factory=list)
    #: For ComBat; empty where it is unknown.
    sites: np.ndarray | None = None

    def design(self, rows: np.ndarray, motion: np.ndarray) -> np.ndarray:
        columns = [np.empty((len(rows), 0))]
        for factors in self.confounds:
            product = np.ones((len(rows), 1))
            for factor in factors:
                values = motion[:, None] if factor is None else factor[rows]
                product = (product[:, :, None] * values[:, None]).reshape(len(rows), -1)
            columns.append(product)
        return np.hstack(columns)


def read_scores(options: Options, subjects: Sequence[str], participants: Phenotypes | None) -> Scores:
    """Read all that prediction needs, so that a mistake shows before any work is done."""
    expected = [*options.predict, *options.deconfound, *filter(None, [options.family, options.harmonize])]
    own = options.phenotype and read_phenotypes(options.phenotype, subjects, expected)
    tables = [table for table in (own, participants) if table]
    if not tables:
        raise UsageError("There is no table to take the scores from", "Name one with --phenotype FILE.")
    first = tables[0]
    logger.info(
        "%s: %d of %d subject(s) were matched by column '%s'; %d row(s) name nobody in the output.",
        *(first.table.path, len(set(first.owners)), len(subjects), first.id_column, len(first.strangers)),
    )

    def holder(column: str, among: Sequence[Phenotypes] = tables) -> Phenotypes:
        for table in among:
            if table.table.find(column):
                return table
        columns = [name for table in among for name in table.table.columns]
        raise DataError(f"There is no column '{column}'", did_you_mean(column, columns), first.table.path)

    def factors(term: str) -> list[np.ndarray | None]:
        if not any(table.table.find(term) for table in tables):
            if "*" in term:
                return [factor for part in term.split("*") for factor in factors(part.strip())]
            if term.endswith("^2"):
                return 2 * factors(term[:-2])
            if coded := re.fullmatch(r"[Cc]\(\s*(.+?)\s*\)", term):
                return [indicators(holder(coded[1]).categories(coded[1]))]
            if term.lower() == _MOTION:
                return [None]
        return [holder(term).regressors(term)]

    values = {column: holder(column, tables[:1]).numbers(column) for column in options.predict}
    named = holder(options.family).categories(options.family) if options.family else [None] * len(subjects)
    families = [index if name is None else name for index, name in enumerate(named)]
    column = options.harmonize
    sites = np.array([site or "" for site in holder(column).categories(column)]) if column else None
    return Scores(subjects, values, families, [factors(term) for term in options.deconfound], sites)


def _spelt(wanted: Sequence[str], networks: Iterable[str]) -> list[str]:
    return sorted({network for network in networks if network.casefold() in map(str.casefold, wanted)})


def check_networks(options: Options, atlases: Sequence[Nodes]) -> None:
    known = sorted({network for nodes in atlases for network in nodes.networks if network})
    for name in (*options.networks, *options.without_networks):
        if not _spelt([name], known):
            remedy = did_you_mean(name, known) if known else "Use an atlas whose table has a network column."
            raise UsageError(f"No atlas in the output has a network called '{name}'", remedy)


def check_features(options: Options, cohorts: Sequence[Cohort]) -> None:
    if options.features != "ledoitwolf":
        return
    for cohort in cohorts:
        for entry in (entry for runs in cohort.compared().values() for own in runs.values() for entry in own):
            if cohort.names.atlas not in entry.shrunk:
                remedy = "Run the participant level with --connectivity ledoitwolf."
                raise MissingInputError(f"--predict-from ledoitwolf needs that connectome of {entry.run_name}", remedy)


def predict_scores(
    scores: Scores, edges: np.ndarray, subjects: Sequence[str], motion: np.ndarray, nodes: Nodes, options: Options
) -> list[PredictionView]:
    """Predict each score by each model. ``edges`` (subjects x edges) is used up: other networks are blanked out."""
    among, without = (_spelt(names, nodes.networks) for names in (options.networks, options.without_networks))
    allowed = network_edges(nodes.networks, among, without)
    unfit = ""
    if lacking := [
        name for name in (*options.networks, *options.without_networks) if not _spelt([name], nodes.networks)
    ]:
        unfit = f"the atlas has no network '{lacking[0]}'"
    elif not allowed.any():
        unfit = "the choice of networks leaves no edge"
    edges[:, ~allowed] = np.nan

    position = {subject: row for row, subject in enumerate(scores.subjects)}
    rows = np.array([position[subject] for subject in subjects])
    confounds = scores.design(rows, motion)
    views = []
    for name, values in scores.values.items():
        known = ~np.isnan(values[rows] + confounds.sum(axis=1)) & (scores.sites is None or scores.sites[rows] != "")
        score, design = values[rows][known], confounds[known]
        families = [scores.families[row] for row in rows[known]]
        folds = prediction.assign_folds(families, options.folds, options.seed)
        notes = (
            []
            if known.all()
            else [f"{(~known).sum()} subject(s) lack the score or a confound{' or a site' * bool(options.harmonize)}."]
        )
        if obstacle := unfit or prediction.obstacle(score, design, folds):
            logger.warning("'%s' is not predicted: %s.", name, obstacle)
            notes.append(f"No prediction: {obstacle}.")
            models = [variant for model in options.models for variant in VARIANTS[model]]
            views += [PredictionView(name, model, {"n": len(score), "notes": " ".join(notes)}) for model in models]
            continue
        if (sites := None if scores.sites is None else scores.sites[rows][known]) is not None:
            check_folds(sites, folds)
            if not any(options.harmonize in (term, term[2:-1]) for term in options.deconfound):
                notes.append(f"ComBat leaves a little of the site in the edges: add --deconfound {options.harmonize}.")
        features = edges if known.all() else edges[known]
        labels = [f"sub-{subject}" for subject, has in zip(subjects, known, strict=True) if has]
        if options.permutations and (n_orders := count_orders(families)) < FEW_ORDERS:
            notes.append(f"The families allow only {n_orders} distinct shuffles, so p values are coarse.")
            logger.warning("'%s': %s", name, notes[-1])
        for model in options.models:
            logger.info("Predicting '%s' by %s in %d folds", name, model, folds.max() + 1)
            results = prediction.cross_validate(
                features, score, design, folds, model, options.permutations, options.seed, families, sites
            )
            motion_r, of_motion = _with_motion(next(iter(results.values())).observed, motion[known])
            if of_motion and model == options.models[0]:
                logger.warning("'%s': %s", name, of_motion[0])
            for variant, result in results.items():
                row = _summary(result, notes + of_motion, options) | {"motion_r": motion_r}
                views.append(PredictionView(name, variant, row, labels, folds + 1, result.observed, result.predicted))
            if n_empty := int((result.n_edges == 0).sum()):
                logger.warning("'%s': no edge passed the filter in %d fold(s), which predict the mean.", name, n_empty)
    return views


def _with_motion(observed: np.ndarray, motion: np.ndarray) -> tuple[float, list[str]]:
    """The correlation of what is predicted with mean FD, and a note if that is beyond chance."""
    (r,), (dof,) = qcfc.partial_correlation(observed[:, None], motion, np.empty((len(motion), 0)))
    if np.isnan(r) or abs(r) <= qcfc.critical_r(dof, qcfc.ALPHA):
        return r, []
    return r, [f"The score goes with head motion (r = {r:.2f}), which may be what predicts. Add --deconfound mean_fd."]


def _summary(result: prediction.Prediction, notes: list[str], options: Options) -> dict[str, object]:
    notes = list(notes)
    if n_empty := int((result.n_edges == 0).sum()):
        notes.append(f"No edge passed the filter in {n_empty} fold(s), which predict the training mean.")
    if not options.permutations:
        notes.append("No p value: ask for one with --permutations.")
    elif options.family:
        notes.append("Shuffles swap whole families of one size, and take twins and siblings as alike.")
    return {
        "n": len(result.observed),
        "r": result.r,
        "r2": result.r2,
        "nrmsd": np.sqrt(1 - result.r2),
        "p_r": result.p_r,
        "p_r2": result.p_r2,
        "n_folds": len(result.n_edges),
        "n_edges": float(result.n_edges.mean()),
        "notes": " ".join(notes),
    }


def describe_prediction(options: Options) -> dict[str, object]:
    return {
        "Phenotype": options.phenotype.name if options.phenotype else "participants.tsv",
        "Features": FEATURES[options.features],
        "EdgeFilterP": FILTER_P,
        "Confounds": options.deconfound,
        "Harmonize": options.harmonize,
        "Family": options.family,
        "Folds": options.folds or "Leave one family out",
        "Networks": options.networks,
        "WithoutNetworks": options.without_networks,
        "Permutations": options.permutations,
        "RandomSeed": options.seed,
        "ExclusionRule": str(options.rule),
    }


def write_predictions(names: GroupNames, cohorts: Sequence[CohortView], options: Options) -> None:
    """Write one task's summary, and each subject's predicted and observed scores."""
    summary, points = [], []
    for cohort in cohorts:
        for recipe in cohort.recipes:
            for found in recipe.predictions:
                label = {"recipe": recipe.name, "atlas": cohort.atlas, "space": cohort.space}
                label |= {"score": found.score, "model": found.model}
                summary.append(label | found.row)
                points += [
                    {**label, **dict(zip(("participant_id", "fold", "observed", "predicted"), values, strict=True))}
                    for values in zip(found.subjects, found.folds, found.observed, found.predicted, strict=True)
                ]
    settings = describe_prediction(options)
    write_table(names.path("prediction"), summary, {"Description": "Cross-validated accuracy.", **settings}, _COLUMNS)
    about = {"Description": "Held-out predictions. Observed is the score less its fold's fit on the confounds."}
    write_table(names.path("predicted"), points, about | settings, _POINT_COLUMNS)

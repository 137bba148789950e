"""How much head motion a recipe leaves in a cohort's connectomes, with intervals, and which recipe leaves least."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bidsapp.cores import spread
from bidsapp.group.statistics import qcfc
from bidsapp.group.statistics.edges import sample_of
from bidsapp.group.statistics.repeats import fingerprint_accuracy, intraclass_correlation

FEWEST_SUBJECTS = 3
#: Resamples of fewer subjects hold too few distinct ones to mean anything.
FEWEST_FOR_INTERVALS = 8
#: Resamples use a seeded sample of this many edges.
BOOTSTRAP_EDGES = 5000
_RESAMPLES_AT_ONCE = 250
#: A recipe that leaves the median subject fewer degrees of freedom is not ranked: its connectomes are mostly noise.
FEWEST_DOF = 30
#: Scores that differ by less are those of one recipe under two names.
_ROUNDING = 1e-6
#: QC-FC within subjects needs this many degrees of freedom.
_FEWEST_WITHIN = 8


@dataclass(eq=False)
class Measures:
    """Columns of the benchmark table. One that is absent or NaN has its reason in ``notes``."""

    values: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: Notes that the log and the page's summary give too.
    cautions: list[str] = field(default_factory=list)
    #: Of each edge.
    qcfc: np.ndarray | None = None
    #: Of each subject.
    modularity: np.ndarray | None = None
    #: ``motion_effect`` in each resample, and the number of subjects with a mean FD.
    effects: np.ndarray = field(default_factory=lambda: np.empty(0))
    n_moving: int = 0

    def add_interval(self, name: str, resampled: np.ndarray, lowest: float = -1, highest: float = 1) -> None:
        """The central 95% of the resamples, moved so that their median lies on the estimate.

        Resampling adds noise, which raises the size of every correlation; unmoved, the interval of a median |r|
        would often lie wholly above the estimate.
        """
        known = resampled[~np.isnan(resampled)]
        if known.size > max(len(resampled) / 2, 1):
            low, middle, high = np.percentile(known, [2.5, 50, 97.5])
            self.values[f"{name}_low"] = float(np.clip(self.values[name] + low - middle, lowest, highest))
            self.values[f"{name}_high"] = float(np.clip(self.values[name] + high - middle, lowest, highest))


@dataclass(frozen=True, eq=False)
class Sample:
    """The subjects on whom recipes are compared: their mean FD (NaN if unknown) and covariates."""

    motion: np.ndarray
    covariates: np.ndarray
    bootstraps: int
    seed: int

    def correlate(self, values: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        return qcfc.partial_correlation(values, self.motion, self.covariates, weights)

    def resamples(self) -> list[np.ndarray]:
        """Batches of resamples x subjects: how often each is drawn. They are the same for every recipe."""
        n = len(self.motion)
        if n < FEWEST_FOR_INTERVALS:
            return []
        counts = np.random.default_rng(self.seed).multinomial(n, np.full(n, 1 / n), self.bootstraps).astype(float)
        return [counts[start : start + _RESAMPLES_AT_ONCE] for start in range(0, len(counts), _RESAMPLES_AT_ONCE)]

    def obstacle(self) -> str:
        """Why nothing can be correlated with motion, if that is so."""
        n = len(self.motion)
        if n < FEWEST_SUBJECTS:
            return f"it needs at least {FEWEST_SUBJECTS} subjects, and there {'is' if n == 1 else 'are'} {n}"
        if np.isnan(self.motion).all():
            return "no run has a mean FD"
        r, dof = self.correlate(self.motion[:, None])
        if dof[0] < 1:
            return f"{np.isfinite(self.motion).sum()} subjects with a mean FD are too few beside the covariates"
        return "mean FD does not vary between subjects, beyond any covariates" if np.isnan(r[0]) else ""


def measure_qcfc(found: Measures, edges: np.ndarray, sample: Sample, lengths_mm: np.ndarray | None) -> None:
    """Add QC-FC of subjects x edges, and its dependence on the edges' lengths."""
    if len(edges) >= FEWEST_SUBJECTS:
        plain, _ = qcfc.partial_correlation(edges, sample.motion, sample.covariates[:, :0])
        found.values["qcfc_median_abs_unadjusted"] = qcfc.median_abs(plain)
    if obstacle := sample.obstacle():
        found.notes.append(f"No QC-FC: {obstacle}.")
        return
    r, dof = sample.correlate(edges)
    defined = np.flatnonzero(~np.isnan(r))
    found.values["n_edges"] = len(defined)
    if len(defined) < len(r):
        lacking = f"{len(r) - len(defined):,} of {len(r):,} edges"
        found.notes.append(f"No QC-FC for {lacking}: they are constant, or too few subjects have them.")
    if not defined.size:
        return
    found.qcfc = r
    significance = qcfc.significance(r, dof)
    found.values |= {
        "qcfc_median_abs": qcfc.median_abs(r),
        "qcfc_chance": significance.chance,
        "qcfc_share_significant": significance.share,
        "qcfc_share_significant_fdr": significance.share_fdr,
        "distance_dependence": np.nan if lengths_mm is None else float(qcfc.spearman(r[None], lengths_mm)[0]),
    }
    if np.isnan(found.values["distance_dependence"]):
        known = lengths_mm is not None and not np.isnan(lengths_mm).all()
        cause = "too few edges differ in length and QC-FC" if known else "the centres of the parcels are not known"
        found.notes.append(f"No distance dependence: {cause}.")
        lengths_mm = None
    chosen = defined[sample_of(len(defined), BOOTSTRAP_EDGES, sample.seed)]
    _resample_qcfc(found, edges[:, chosen], sample, None if lengths_mm is None else lengths_mm[chosen])
    measure_effect(found, edges, sample)


def measure_effect(found: Measures, edges: np.ndarray, sample: Sample) -> None:
    """Add the score that recipes are ranked by."""
    found.values["motion_effect"] = float(qcfc.motion_effect(edges, sample.motion, sample.covariates)[0])
    some = edges[:, sample_of(edges.shape[1], BOOTSTRAP_EDGES, sample.seed)]
    if batches := list(spread(partial(qcfc.motion_effect, some, sample.motion, sample.covariates), sample.resamples())):
        found.effects, found.n_moving = np.concatenate(batches), int(np.isfinite(sample.motion).sum())
        found.add_interval("motion_effect", found.effects, 0, np.inf)


def _resample_qcfc(found: Measures, edges: np.ndarray, sample: Sample, lengths_mm: np.ndarray | None) -> None:
    def summarise(weights: np.ndarray) -> np.ndarray:
        resampled, _ = sample.correlate(edges, weights)
        slopes = np.full(len(weights), np.nan) if lengths_mm is None else qcfc.spearman(resampled, lengths_mm)
        return np.array([[qcfc.median_abs(r) for r in resampled], slopes])

    if batches := list(spread(summarise, sample.resamples())):
        medians, slopes = np.hstack(batches)
        found.add_interval("qcfc_median_abs", medians, lowest=0)
        found.add_interval("distance_dependence", slopes)
    elif sample.bootstraps:
        found.notes.append(f"No intervals: they need at least {FEWEST_FOR_INTERVALS} subjects.")
    else:
        found.notes.append("No intervals: no resamples were asked for.")


def measure_within(found: Measures, within: qcfc.WithinSubjects) -> None:
    """Add QC-FC within subjects, which averaging their runs hides."""
    r, dof = within.correlation()
    r[dof < _FEWEST_WITHIN] = np.nan
    if np.isnan(r).all():
        if dof.max() >= 0:
            found.notes.append(f"No QC-FC within subjects: it needs {_FEWEST_WITHIN + 1} repeats that differ in FD.")
        return
    median, significance = qcfc.median_abs(r), qcfc.significance(r, dof)
    found.values |= {"qcfc_within_median_abs": median, "qcfc_within_chance": significance.chance}
    if median > 2 * significance.chance:
        found.cautions.append(
            f"Edges go with motion within subjects (median |r| {median:.2f}, chance {significance.chance:.2f}). "
            "The rank does not count that, and it may pass for a difference between runs or sessions."
        )


def measure_modularity(found: Measures, q: np.ndarray, sample: Sample) -> None:
    """``q`` is each subject's, or empty."""
    if not q.size:
        found.notes.append("No modularity: it was not asked for.")
        return
    known = ~np.isnan(q)
    if not known.any():
        found.notes.append("No modularity: no connectome has a positive edge.")
        return
    found.modularity = q
    found.values["modularity"] = float(q[known].mean())
    obstacle = sample.obstacle()
    found.values["modularity_motion_r"] = np.nan if obstacle else float(sample.correlate(q[:, None])[0][0])
    if np.isnan(found.values["modularity_motion_r"]):
        found.notes.append(f"No relation of modularity to motion: {obstacle or 'modularity does not vary'}.")
    if batches_of_weights := sample.resamples():
        weights = np.vstack(batches_of_weights)
        with np.errstate(invalid="ignore"):
            found.add_interval("modularity", weights[:, known] @ q[known] / weights[:, known].sum(axis=1))
        found.add_interval("modularity_motion_r", sample.correlate(q[:, None], weights)[0][:, 0])


def measure_repeats(found: Measures, first: np.ndarray, second: np.ndarray) -> None:
    """Add fingerprinting and reliability, from the two connectomes of each subject who has repeated runs."""
    found.values["n_repeated"] = len(first)
    if len(first) < FEWEST_SUBJECTS:
        found.notes.append(
            f"No fingerprinting or reliability: they need {FEWEST_SUBJECTS} subjects with repeated runs."
        )
        return
    found.values["fingerprint_accuracy"] = fingerprint_accuracy(first, second)
    if np.isnan(found.values["fingerprint_accuracy"]):
        found.notes.append("No fingerprinting: too few edges that differ are present in every connectome.")
    icc = intraclass_correlation(first, second)
    if np.isnan(icc).all():
        found.notes.append("No reliability: every edge is constant or missing.")
    else:
        found.values["reliability_icc"] = float(np.nanmedian(icc))


def _interval_behind(behind: float, resampled: np.ndarray, n: int) -> dict[str, float]:
    """As wide as the central 95% of the resamples, widened as Student's t is for ``n`` subjects, and no higher.

    Only moved onto the estimate, they name a winner between equal recipes in 8% of studies of 40 subjects, and in 13%
    where edges rise and fall together, as with a global signal.
    """
    from scipy.special import ndtri, stdtrit

    known = resampled[~np.isnan(resampled)]
    if known.size <= max(len(resampled) / 2, 1):
        return {}
    low, high = np.percentile(known, [2.5, 97.5])
    half = max((high - low) / 2 * stdtrit(n - 2, 0.975) / ndtri(0.975) * np.sqrt(n / (n - 2)), _ROUNDING)
    return {"behind_best_low": float(min(behind - half, low)), "behind_best_high": float(behind + half)}


def standings(measures: Sequence[Measures]) -> list[tuple[int | None, bool]]:
    """Each recipe's rank by ``motion_effect``, and whether it wins. Adds how far each is behind the first.

    Recipes share their resamples, so what the choice of subjects does to all of them drops out of a difference.
    """
    ranked = []
    for found in measures:
        if (dof := found.values.get("dof_left", np.nan)) < FEWEST_DOF:
            found.cautions.append(
                f"Not ranked: the median subject has {dof:g} degrees of freedom left, and {FEWEST_DOF} are needed."
            )
        elif np.isfinite(found.values.get("motion_effect", np.nan)):
            ranked.append(found)
    ranked.sort(key=lambda found: found.values["motion_effect"])
    scores = [found.values["motion_effect"] for found in ranked]
    for found, score in zip(ranked[1:], scores[1:], strict=True):
        found.values["behind_best"] = score - scores[0]
        found.values |= _interval_behind(score - scores[0], found.effects - ranked[0].effects, found.n_moving)
    wins = bool(ranked[1:]) and all(found.values.get("behind_best_low", 0) > 0 for found in ranked[1:])
    return [
        (1 + scores.index(found.values["motion_effect"]), wins and found is ranked[0])
        if found in ranked
        else (None, False)
        for found in measures
    ]

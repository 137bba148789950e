"""The one-row summary of a run under a recipe."""

from dataclasses import dataclass

import numpy as np

from bidsapp.denoise.cleaning import Cleaning
from bidsapp.denoise.freedom import LOW_DOF

HIGH_FD_MM = 0.2


@dataclass(frozen=True, kw_only=True)
class Quality:
    """The columns of ``*_qc.tsv`` after ``participant_id``, ``run_name``, ``space`` and ``recipe``. NaN is unknown.

    The manual's table is made from the comments. Each holds for the fields up to the next.
    """

    #: The TR that was used
    tr_s: float
    #: Input frames, and the three parts that add up to them
    n_frames: int
    n_dummy: int
    n_censored: int
    n_kept: int
    #: The duration of the kept frames
    minutes_kept: float
    #: The input's FD in mm (Power's, unfiltered), after the dummy frames and without the undefined first value
    mean_fd: float
    max_fd: float
    #: The same mean over kept frames
    mean_fd_kept: float
    #: The share of frames whose FD is over 0.2 mm
    share_high_fd: float
    #: Mean frame-to-frame RMS motion in mm, where the input has it
    mean_rms: float
    #: Means of the DVARS traces; after cleaning, where a frame and the one before it are both kept
    mean_dvars_before: float
    mean_dvars_after: float
    #: The correlation of FD with each of those traces
    fd_dvars_r_before: float
    fd_dvars_r_after: float
    #: The median over covered locations of mean / SD, before cleaning. It is unknown for data that came without their
    #: mean, which a median under 1 is taken to show.
    median_tsnr: float
    #: The rank of all fitted columns on the kept frames, with trends and the constant
    dof_regressors: int
    #: An estimate: kept frames times the share of the spectrum that filters remove
    dof_filter: int
    #: Censored frames
    dof_censored: int
    #: The degrees of freedom left, at least 0, and 1 if they are under 15
    dof_left: int
    low_dof: bool
    #: Parcels under `--min-coverage`, over all atlases of the last call that cleaned the run
    parcels_lost: int
    #: 1 if too little data was left by the recipe's own rule, and why
    excluded: bool
    exclusion_reason: str | None
    #: Censored frames that are over a limit on that measure. One frame may be over several.
    n_censored_fd: int
    n_censored_rms: int
    n_censored_dvars: int
    #: The other censored frames: beside those, at the start of the run, and in stretches that are too short
    n_censored_neighbours: int
    n_censored_start: int
    n_censored_short: int
    #: These counts and the dummy frames in words, each with the flag or recipe key that changes it
    frames_lost: str | None
    #: The measures of motion again, under the recipe's head radius and motion filter
    mean_fd_recipe: float
    max_fd_recipe: float
    mean_fd_kept_recipe: float
    share_high_fd_recipe: float
    mean_rms_recipe: float
    #: 1 if the input was a denoised image, whose first cleaning is in no count of degrees of freedom
    denoised_before: bool


def summarise(cleaned: Cleaning, parcels_lost: int) -> Quality:
    plan, traces, freedom, run = cleaned.plan, cleaned.qc.traces, cleaned.freedom, cleaned.run
    fd_mm = _known(traces["framewise_displacement"])
    motion = cleaned.data.motion_if_any
    rms_mm = np.empty(0) if motion is None or motion.rms_mm is None else motion.rms_mm[max(plan.n_dummy, 1) :]
    defined = np.arange(len(plan.kept)) >= (not plan.n_dummy or cleaned.recipe.motion.restart)
    own_fd_mm = np.where(defined, traces.get("fd_censoring", traces["framewise_displacement"]), np.nan)
    # A difference says something of the cleaned data only where both of its frames are kept.
    both_kept = plan.kept & np.r_[False, plan.kept[:-1]]
    dvars_after = np.where(both_kept, traces["dvars_after"], np.nan)
    return Quality(
        tr_s=run.tr_s,
        n_frames=run.n_frames,
        n_dummy=plan.n_dummy,
        n_censored=freedom.censored,
        n_kept=int(plan.kept.sum()),
        minutes_kept=float(plan.kept.sum() * run.tr_s / 60),
        mean_fd=_mean(fd_mm),
        max_fd=_largest(fd_mm),
        mean_fd_kept=_mean(traces["framewise_displacement"][plan.kept]),
        share_high_fd=_mean(fd_mm > HIGH_FD_MM),
        mean_rms=_mean(rms_mm),
        mean_dvars_before=_mean(traces["dvars_before"]),
        mean_dvars_after=_mean(dvars_after),
        fd_dvars_r_before=_correlation(traces["framewise_displacement"], traces["dvars_before"]),
        fd_dvars_r_after=_correlation(traces["framewise_displacement"], dvars_after),
        median_tsnr=median_tsnr(cleaned),
        dof_regressors=freedom.regressors,
        dof_filter=freedom.filters,
        dof_censored=freedom.censored,
        dof_left=freedom.left,
        low_dof=freedom.left < LOW_DOF,
        parcels_lost=parcels_lost,
        excluded=bool(plan.exclusion),
        exclusion_reason=plan.exclusion or None,
        n_censored_fd=plan.censoring.count("fd"),
        n_censored_rms=plan.censoring.count("rms"),
        n_censored_dvars=plan.censoring.count("dvars"),
        n_censored_neighbours=plan.censoring.count("neighbours"),
        n_censored_start=plan.censoring.count("start"),
        n_censored_short=plan.censoring.count("short"),
        frames_lost=plan.censoring.losses or None,
        mean_fd_recipe=_mean(own_fd_mm),
        max_fd_recipe=_largest(own_fd_mm),
        mean_fd_kept_recipe=_mean(own_fd_mm[plan.kept]),
        share_high_fd_recipe=_mean(_known(own_fd_mm) > HIGH_FD_MM),
        mean_rms_recipe=np.nan if plan.rms_mm is None else _mean(plan.rms_mm[defined]),
        denoised_before=run.is_denoised,
    )


def median_tsnr(cleaned: Cleaning) -> float:
    """NaN for data that came without their mean, which a median under 1 is taken to show."""
    tsnr = float(
        np.median(
            cleaned.coverage.raw.mean[cleaned.coverage.covered] / cleaned.coverage.raw.sd[cleaned.coverage.covered]
        )
    )
    return tsnr if tsnr >= 1 and not cleaned.run.lacks_mean else np.nan


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _mean(values: np.ndarray) -> float:
    known = _known(values)
    return float(known.mean()) if len(known) else np.nan


def _largest(values: np.ndarray) -> float:
    return float(max(_known(values), default=np.nan))


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < 3 or not (np.ptp(x[both]) and np.ptp(y[both])):
        return np.nan
    return float(np.corrcoef(x[both], y[both])[0, 1])

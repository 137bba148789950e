"""The one-row summary of a run under a recipe."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Quality:
    """The columns of ``*_qc.tsv`` after ``participant_id``, ``run_name``, ``space`` and ``recipe``. NaN is unknown."""

    tr_s: float
    #: Frames in the input.
    n_frames: int
    n_dummy: int
    n_censored: int
    n_kept: int
    minutes_kept: float
    #: Power's FD in mm, unfiltered, after dummy frames and without the undefined first value: the same for all recipes.
    mean_fd: float
    max_fd: float
    mean_fd_kept: float
    #: Share of frames whose FD is over 0.2 mm.
    share_high_fd: float
    mean_rms: float
    #: DVARS before is of all covered locations; after, of the fixed sample unless the recipe measures it in full.
    mean_dvars_before: float
    mean_dvars_after: float
    fd_dvars_r_before: float
    fd_dvars_r_after: float
    median_tsnr: float
    #: Degrees of freedom taken by fitted columns (their rank, trends included), by filters, and by censoring.
    dof_regressors: int
    dof_filter: int
    dof_censored: int
    dof_left: int
    #: Few degrees of freedom are left.
    low_dof: bool
    #: Parcels under the coverage threshold, over the atlases asked for.
    parcels_lost: int
    #: Too little data was left by the recipe's own rule.
    excluded: bool
    exclusion_reason: str | None

"""From a recipe and a run to a plan: the frames are censored, and the steps bound one by one."""

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.freedom import LOW_DOF, count_freedom, removed_rank
from bidsapp.denoise.input_cautions import AS_IT_IS, cautions, check_table
from bidsapp.denoise.missing_mean import check_needs_no_mean
from bidsapp.denoise.plan import Plan
from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.run_data import RunData
from bidsapp.denoise.scan.named_masks import SEGMENTATION_REMEDY
from bidsapp.denoise.signals.censoring import TooFewFramesError, shortfall
from bidsapp.denoise.signals.regressors import missing_columns
from bidsapp.errors import DataError


def make_plan(data: RunData, recipe: Recipe) -> Plan:
    """Raises ``DataError`` if the run cannot be cleaned as the recipe says. It names the run if no other file."""
    try:
        return _plan(data, recipe)
    except DataError as error:
        remedy = error.remedy.replace(SEGMENTATION_REMEDY, data.tissue_remedy)
        if data.run.is_denoised and recipe.steps:
            remedy = f"{remedy} {AS_IT_IS}".strip()
        if error.path is None or remedy != error.remedy:
            raise type(error)(error.cause, remedy, error.path or data.run.bold.paths[0]) from None
        raise


def _plan(data: RunData, recipe: Recipe) -> Plan:
    if data.run.lacks_mean:
        check_needs_no_mean(recipe, is_volume=data.run.bold.format == "nifti")
    check_table(data.run, recipe)
    draft = Draft(data, recipe)
    _check_columns(data, recipe)
    censoring, kept, notes = draft.censoring, draft.kept, draft.notes
    too_little = shortfall(recipe.censor, kept, draft.tr_s, is_rest=data.run.is_rest)
    cleans = not too_little or (recipe.censor.clean_excluded and bool(kept.any()))
    notes += _unsteady_frames(data, kept)
    additions = [f"drops {draft.n_dummy} frames"] * bool(draft.n_dummy) + ["smooths"] * recipe.smoothing.is_on
    if additions and "additions" in data.run.remedies:
        notes.append(f"The recipe {' and '.join(additions)}. {data.run.remedies['additions']}")
    if recipe.tissue.parcel_mask not in ("", "gm", "brain") and data.run.bold.format != "nifti":
        notes.append(f"The parcel mask '{recipe.tissue.parcel_mask}' was not applied: it is for NIfTI alone.")
    try:
        for step in recipe.steps if cleans else ():
            draft.add(step.bind(draft))
            _check_freedom(draft)
    except TooFewFramesError as error:
        refusal = TooFewFramesError(censoring.explaining(error.cause), error.remedy, data.run.bold.paths[0])
        refusal.chief = censoring.chief
        raise refusal from None
    if not too_little and kept.mean() < 0.5:
        notes.append(f"Over half of the frames are censored, chiefly for {censoring.chief}.")
    notes += cautions(data.run, recipe, draft.stages)
    freedom = count_freedom(draft.stages, kept, draft.tr_s)
    if cleans and freedom.left < LOW_DOF:
        notes.append(f"Only about {freedom.left} degrees of freedom are left ({freedom}).")
    return Plan(
        censoring=censoring,
        omit=draft.omit,
        stages=draft.stages,
        inside=draft.inside & draft.at_rest,
        filled=draft.filled,
        unusable=draft.unusable,
        traces=draft.traces.to_write(),
        rms_mm=draft.traces.rms_mm,
        motion_stop_band_hz=draft.traces.motion.stop_band_hz if recipe.motion.filter != "none" else None,
        rest_run=draft.rest_run,
        shortfall=too_little,
        cleans=cleans,
        notes=list(dict.fromkeys(notes)),
    )


def _unsteady_frames(data: RunData, kept: np.ndarray) -> list[str]:
    """A note on kept frames that are marked. ``auto`` drops only the marked ones that the run starts with."""
    if data.table is None:
        return []
    marks = [values > 0 for name, values in data.table.columns.items() if name.startswith("non_steady_state_outlier")]
    frames = np.intersect1d(np.flatnonzero(np.any(marks, axis=0)), np.flatnonzero(kept) + data.run.n_frames - len(kept))
    if not len(frames):
        return []
    enough = "auto" if frames[-1] < data.table.n_dummy else f"{frames[-1] + 1}, as XCP-D's auto would"
    return [
        f"{len(frames)} frame(s) that fMRIPrep marks as not yet in a steady state are kept, which can inflate "
        f"correlations and distort betas. To drop them, add --dummy-scans {enough}."
    ]


def _check_columns(data: RunData, recipe: Recipe) -> None:
    """Name at once all the plain columns that a supplied table lacks, before any image is read."""
    if data.table is None or data.run.precleaned:
        return
    sources = {term.source.lower() for step in recipe.steps for term in step.terms} - set(recipe.mask)
    needed = {
        "global_signal": "global" in sources and recipe.tissue.global_signal == "confounds",
        "csf": "csf" in sources,
        "white_matter": "wm" in sources,
        "std_dvars": bool(recipe.censor.std_dvars),
    }
    if missing := [name for name, used in needed.items() if used and name not in data.table.columns]:
        raise missing_columns(missing, data)


def _check_freedom(draft: Draft) -> None:
    stages, stage = draft.stages, draft.stages[-1]
    if stage.fit is None:
        return
    fitted = np.zeros(draft.n_frames, bool)
    fitted[stage.fit.rows] = True
    # Columns that were detrended on these frames span fewer dimensions, and so do the data that they are fitted to.
    n_columns = sum(each.fit.design.shape[1] + 1 for each in stages if each.fit)
    spent = removed_rank(stages, fitted) if n_columns >= fitted.sum() else 0
    if max(stage.fit.rank, spent) >= fitted.sum():
        raise TooFewFramesError(
            f"the {stage.step.kind} step fits {stage.fit.design.shape[1] + stage.fit.intercept} columns "
            f"({stage.fit.rank} independent) to {fitted.sum()} frames, which leaves nothing "
            f"({count_freedom(stages, draft.kept, draft.tr_s)})",
            "Raise a limit (0 turns it off), choose a recipe with fewer regressors, or leave this run out.",
        )

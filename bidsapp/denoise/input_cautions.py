"""What a recipe cannot do, or should not, to a run that lacks its confounds or is denoised already."""

from collections.abc import Iterator, Sequence

from bidsapp.denoise.plan import Stage
from bidsapp.denoise.schema.options import RecipeOptions, regressor_group
from bidsapp.denoise.schema.terms import Term
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.denoise.wording import listed
from bidsapp.errors import MissingInputError
from bidsapp.inputs.run import Run

AS_IT_IS = "The image is denoised already: --recipe none parcellates it as it is."


def check_table(run: Run, recipe: RecipeOptions) -> None:
    """Where a table should have come with the run, what could be measured instead would give other numbers."""
    if "confounds" not in run.remedies:
        return
    censor = recipe.censor
    needs = [term.source for step in recipe.steps for term in step.terms if _is_in_table(term, recipe)]
    needs += ["FD"] * bool(fd_limit(censor, is_rest=run.is_rest) or censor.fd_boxplot or censor.rms)
    needs += ["DVARS"] * bool(censor.std_dvars or censor.dvars_kind == "confounds")
    if needs:
        cause = f"No confounds table has this run's entities, and the recipe needs {listed([*dict.fromkeys(needs)])}"
        raise MissingInputError(cause, run.remedies["confounds"], run.bold.paths[0])


def _is_in_table(term: Term, recipe: RecipeOptions) -> bool:
    source, group = term.source.lower(), regressor_group(term, recipe)
    if group == "tissue":
        name = {"global_signal": "global", "white_matter": "wm"}.get(source, source)
        is_supplied = name in ("wm", "csf", "acompcor") or (name, recipe.tissue.global_signal) == (
            "global",
            "confounds",
        )
        return is_supplied and name not in recipe.mask
    is_own = source in ("plugin", "cosine", "cosines") or source.partition(".")[0] in recipe.tables
    return group == "motion" or (group == "confounds" and not is_own)


def cautions(run: Run, recipe: RecipeOptions, stages: Sequence[Stage]) -> Iterator[str]:
    if "confounds" in run.remedies and recipe.censor.dummy_frames == "auto":
        yield "Without the confounds no frame is known to be unsteady, so none is dropped. --dummy-scans gives a count."
    if not run.is_denoised:
        return
    if any(stage.fit or stage.components for stage in stages):
        yield f"The recipe fits regressors a second time, which can put back what was filtered out. {AS_IT_IS}"
    elif stages:
        yield f"The recipe's steps come on top of the first cleaning. {AS_IT_IS}"
    if stages and run.has_gaps:
        yield "Censored frames were dropped from the image, so steps take frames for neighbours that were not."

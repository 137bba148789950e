"""The step that removes the noise components of an ICA: listed ones, or those of a decomposition made here."""

from typing import Annotated, Literal

import numpy as np

from bidsapp.denoise.draft import Draft
from bidsapp.denoise.numerics.regression import Design
from bidsapp.denoise.numerics.scaling import rescale
from bidsapp.denoise.operations import Linear, leaving
from bidsapp.denoise.plan import Stage
from bidsapp.denoise.scan.named_masks import NoMaskError
from bidsapp.denoise.schema.fields import doc
from bidsapp.denoise.steps.base import LinearStep, Targets
from bidsapp.errors import DataError
from bidsapp.inputs.components import read_components
from bidsapp.inputs.path_patterns import path_for


class Ica(LinearStep, frozen=True, kw_only=True, tag="ica"):
    """Remove the noise components of an ICA."""

    components: Annotated[
        Literal["auto", "listed", "decompose"],
        doc("Use listed components, or decompose and classify the volume; `auto` decomposes where none are listed."),
    ] = "auto"
    mixing: Annotated[
        str,
        doc(
            "A path pattern for the mixing matrix, with a row for each input frame and a column for each "
            "component. Empty takes the run's own: `*_desc-MELODIC_mixing.tsv`, tedana's `*_desc-ICA_mixing.tsv`, "
            "or `melodic_mix` in an HCP run's `*.ica` folder."
        ),
    ] = ""
    labels: Annotated[
        str,
        doc(
            "A path pattern for the noise components: numbers from 1, FIX's or Melview's file that ends in such a "
            "list, or a table with a `classification` column. Empty takes `*_AROMAnoiseICs.csv`, "
            "`*_desc-aroma_metrics.tsv`, `*_desc-tedana_metrics.tsv`, or HCP's `HandNoise.txt`, `Noise.txt` or "
            "`.fix`."
        ),
    ] = ""
    aggressive: Annotated[
        bool,
        doc(
            "Regress out the noise components alone, with all that they share with the others. Otherwise all are "
            "fitted together, and the noise's part is subtracted."
        ),
    ] = False
    dimensions: Annotated[int, doc("How many components to decompose into. 0 estimates it.", ge=0, le=1000)] = 0
    to: Targets = ("data", "tissue")

    fitted_name = "ICA components"
    path_keys = ("mixing", "labels")

    @property
    def masks_read(self) -> list[str]:
        return ["brain"]

    def bind(self, draft: Draft) -> Stage:
        courses, noise, features = _noise_components(self, draft)
        courses = rescale(draft.of_columns("confounds")(courses), "demean")
        design = Design(tuple(f"ica_noise_{number:02d}" for number in np.flatnonzero(noise) + 1), courses[:, noise])
        fit = draft.fit(self, design.values if self.aggressive else courses, "all")
        removed = slice(None) if self.aggressive else noise
        function = leaving(lambda x: x - design.values @ fit.slopes(x)[removed], ~draft.in_steps)
        return Stage(self, Linear(function), design=design, fit=fit, components={"noise": noise, **features})

    def done(self) -> str:
        return f"cleared of ICA noise components ({'aggressively' if self.aggressive else 'non-aggressively'})"


def _noise_components(step: Ica, draft: Draft) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Time courses (frames after the dummy frames x k), which of them are noise, and the features of that."""
    data, recipe, notes = draft.data, draft.recipe, draft.notes
    run, skip = data.run, draft.n_dummy
    mixing = path_for(step.mixing, run) if step.mixing else run.files.get("ica_mixing")
    labels = path_for(step.labels, run) if step.labels else run.files.get("ica_labels")
    if step.components != "decompose" and mixing and labels:
        courses, noise = read_components(mixing, labels, run.n_frames)
        notes.append(
            f"{noise.sum()} of the {len(noise)} components in {mixing.name} were removed, as {labels.name} lists."
        )
        return courses[skip:], noise, {}
    if step.components == "listed" or (step.components == "auto" and (step.mixing or step.labels)):
        raise DataError(
            "the recipe removes listed components, and this run lacks their mixing matrix or their labels",
            'Give mixing and labels in the ica step, or set components = "decompose".',
        )
    if step.components == "auto" and (alone := mixing or labels):
        notes.append(f"{alone.name} was not used, as the run lacks its {'labels' if mixing else 'mixing matrix'}.")

    from bidsapp.denoise.signals.decomposition import find_noise
    from bidsapp.denoise.signals.field_of_view import outer_shell

    volume = data.volume(recipe)
    if volume is None:
        raise DataError(
            "this run has no listed ICA components, and no volume to decompose",
            "Supply its NIfTI image, or give mixing and labels in the ica step.",
        )
    try:
        csf = volume.at_locations(volume.regions(recipe.mask)["csf"].voxels)
    except NoMaskError:
        csf = None
        notes.append("Components were classified without their CSF fraction, as this run has no segmentation.")
    rim, cut = outer_shell(volume.brain_voxels, volume.grid, run.anatomy)
    if cut:
        notes.append(
            f"The field of view cuts the brain, as {cut} shows. The cut was not taken for the brain's rim, so a "
            "component of motion that lies only there may be left in."
        )
    context = data.context
    courses, noise, features = find_noise(
        volume.series,
        volume.at_locations(rim),
        csf,
        data.motion.parameters,
        run.tr_s,
        skip,
        context.seed,
        context.budget,
        step.dimensions or None,
    )
    notes.append(
        f"The volume was decomposed here (FastICA, seed {context.seed}; MELODIC would give other components), "
        f"and {noise.sum()} of {len(noise)} components were classed as noise."
    )
    return courses, noise, features

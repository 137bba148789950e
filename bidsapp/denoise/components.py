"""The components that an ``ica`` step removes: listed ones, or those of a decomposition made here."""

import numpy as np

from bidsapp.denoise.regions import NoMaskError
from bidsapp.denoise.run_data import RunData
from bidsapp.errors import DataError
from bidsapp.inputs.components import read_components
from bidsapp.inputs.path_patterns import path_for
from bidsapp.recipes.schema import Recipe
from bidsapp.recipes.steps import Ica


def noise_components(
    data: RunData, recipe: Recipe, step: Ica, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Time courses (frames after the dummy frames x k), which of them are noise, and the features of that."""
    run, skip = data.run, data.n_dummy(recipe)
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
            run.bold.paths[0],
        )

    from bidsapp.denoise.ica import find_noise

    volume = data.volume(recipe)
    if volume is None:
        raise DataError(
            "this run has no listed ICA components, and no volume to decompose",
            "Supply its NIfTI image, or give mixing and labels in the ica step.",
            run.bold.paths[0],
        )
    try:
        csf = volume.at_locations(volume.regions(recipe.mask)["csf"].voxels)
    except NoMaskError:
        csf = None
        notes.append("Components were classified without their CSF fraction, as this run has no segmentation.")
    context = data.context
    courses, noise, features = find_noise(
        volume.series,
        volume.brain,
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

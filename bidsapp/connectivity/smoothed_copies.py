"""The second image and the second ALFF map of a recipe whose smoothing does not reach parcels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.images import save_maps, save_series
from bidsapp.store.names import SMOOTHED, Names
from bidsapp.store.records import Product


def names(of: Names) -> Names:
    return replace(of, recipe=of.recipe + SMOOTHED)


def product(wanted: WantedRun, kind: str, method: Mapping[str, str] | None = None, **labels: str) -> Product:
    surfaces = list(wanted.run.anatomy.midthickness.values())
    return wanted.product.child(kind, method=method, given=None, inputs=surfaces, copy="smoothed", **labels)


def _about(result: CleanedRun) -> dict[str, Any]:
    smoothing = result.cleaned.smoothed.smoothing
    assert smoothing is not None
    return {**result.metadata, "Notes": [*result.metadata["Notes"], *map(result.warn, smoothing.notes)]}


def write_image(result: CleanedRun) -> None:
    smoothed = result.cleaned.smoothed
    about = {**_about(result), "CensoredFrames": smoothed.recipe.output.censored_frames}
    save_series(names(result.names), smoothed.dense.finished(), result.run.tr_s, smoothed.data.context.budget, about)
    smoothed.close()


def write_map(result: CleanedRun, stat: str, values: np.ndarray, about: Mapping[str, Any]) -> None:
    """The map itself is smoothed. That of the smoothed image would be lower, as smoothing averages noise away."""
    smoothed = result.cleaned.smoothed
    assert smoothed.smoothing is not None
    values = smoothed.smoothing.smoother.apply(np.nan_to_num(values)[None]).astype(np.float32)
    about = {**_about(result), **about, "Description": f"{about['Description']} The map was then smoothed."}
    save_maps(names(result.names), "boldmap", values, [stat], smoothed.locations, about, stat=stat)

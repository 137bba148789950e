"""What the connectivity analyses write of a cleaned run, and the cleaned image that they can be made from anew."""

from collections.abc import Iterator

from bidsapp.connectivity import connectomes, smoothed_copies
from bidsapp.connectivity.options import Options
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.images import save_series
from bidsapp.store.work import Work


def works(wanted: WantedRun, options: Options, *, dense: bool) -> Iterator[Work[CleanedRun]]:
    if options.seeds:
        from bidsapp.connectivity import seed_maps

        yield from seed_maps.works(wanted, options)
    if options.maps or wanted.recipe.output.maps:
        from bidsapp.connectivity import maps

        yield from maps.works(wanted, options)
    if dense:
        yield Work(wanted.product.child("dense"), _write_image)
    if wanted.recipe.smoothing.makes_copies:
        yield Work(smoothed_copies.product(wanted, "dense"), smoothed_copies.write_image)
    yield from connectomes.works(wanted, options)


def _write_image(result: CleanedRun) -> None:
    cleaned = result.cleaned
    about = {**result.metadata, "CensoredFrames": cleaned.recipe.output.censored_frames}
    save_series(result.names, cleaned.dense.finished(), result.run.tr_s, cleaned.data.context.budget, about)

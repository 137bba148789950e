"""What the connectivity analyses write of a cleaned run, and the cleaned image that they can be made from anew."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bidsapp.connectivity import connectomes, smoothed_copies
from bidsapp.connectivity.options import Options
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.images import save_series
from bidsapp.store.work import Remarks, Work


def works(wanted: WantedRun, options: Options, *, dense: bool) -> Iterator[Work[CleanedRun]]:
    for work in _works(wanted, options, dense):
        needs_mesh = work.product.labels.get("stat") == "reho" or "copy" in work.product.labels
        yield replace(work, write=partial(_if_on_a_mesh, work)) if needs_mesh and options.mesh_is_optional else work


def _if_on_a_mesh(work: Work[CleanedRun], result: CleanedRun) -> Remarks | None:
    """The product then has no files, and is outdated once the subject has surfaces."""
    from bidsapp.spatial.mesh_files import NoMeshError

    try:
        return work.write(result)
    except NoMeshError as error:
        return Remarks([result.warn(f"Left out: {error.cause}. {error.remedy}")])


def _works(wanted: WantedRun, options: Options, dense: bool) -> Iterator[Work[CleanedRun]]:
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

"""What run QC writes of every run: the run's own tables and pictures, and the coverage of each atlas."""

from functools import partial

from bidsapp.errors import DataError
from bidsapp.quality import tables
from bidsapp.quality.pictures import write_pictures
from bidsapp.store.atomic import held_if, is_skipped
from bidsapp.store.cleaned_run import CleanedRun, WantedRun
from bidsapp.store.work import Remarks, Work

#: The frames table holds the image's global signal and DVARS, and DVARS after cleaning.
WITNESS = "_frames.tsv"


def works(wanted: WantedRun) -> list[Work[CleanedRun]]:
    """They come last, as the record says which images the others have had opened."""
    coverage = (Work(each, partial(_write_coverage, atlas=atlas)) for atlas, each in wanted.parcels.items())
    return [Work(wanted.product, _write_pictures, lane="pictures"), *coverage, Work(wanted.product, _write_tables)]


def _write_pictures(result: CleanedRun) -> None:
    if not is_skipped("report"):
        write_pictures(result)


def _write_coverage(result: CleanedRun, atlas: str) -> None:
    is_skipped("report")  # noted for each atlas, as a later call draws only those that it names
    if not is_skipped("coverage"):
        tables.write_coverage(result, atlas)


def _write_tables(result: CleanedRun) -> Remarks:
    run, plan, notes = result.run, result.cleaned.plan, result.metadata["Notes"]
    if not is_skipped("confounds"):
        tables.write_confounds(result.names, result.opened.data)
    tables.write_frame_tables(result)
    with held_if(plan.cleans and is_skipped("qc")):  # of a run that is not cleaned, they are all that there is
        tables.write_traces(result)
        tables.write_quality(result)
    remarks = partial(Remarks, notes, read=result.files_read())
    if not plan.exclusion:
        return remarks()
    if plan.kept.any():
        return remarks("excluded", plan.exclusion)
    # Too little data by the user's own rule is a result. None at all is a run that could not be processed.
    remedy = "Only QC was written. Raise the limits, or leave this run out."
    error = DataError(plan.exclusion, remedy, run.bold.paths[0])
    return remarks("excluded", str(error), error.exit_code)

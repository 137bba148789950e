"""A path that ends as ``*_desc-physio_timeseries.tsv`` does: the run's table of that kind, within a dataset."""

from pathlib import Path

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.entities import DERIVED_KEYS, BidsFile, as_name, comparable, parse_name
from bidsapp.inputs.run import Run

QUERY = "*_"


def queried_table(path: Path, run: Run) -> Path:
    """The name's entities must be the file's, and one without a label (``space-_``) absent. Its suffix may be ``*``."""
    query, folder, subject = parse_name(path.with_name(path.name.removeprefix(QUERY))), path.parent, run.entities["sub"]
    nearby = [*folder.glob(f"sub-{subject}_*"), *(folder / f"sub-{subject}").rglob(f"sub-{subject}_*")]
    found = sorted(file for file in nearby if _fits(parse_name(file), query, run))
    if len(found) > 1:
        cause = f"{found[0].name} and {found[1].name} both fit {run.name}"
        raise DataError(cause, "Add to the query an entity that tells them apart, or remove one.", path)
    if not found:
        entities = {key: label for key, label in {**run.entities, **query.entities}.items() if label}
        cause = f"this dataset has no table for {run.name}"
        remedy = f"Add {as_name(entities)}_{query.suffix}{query.extension}, correct the query, or leave the run out."
        raise MissingInputError(cause, remedy, folder)
    return found[0]


def _fits(file: BidsFile, query: BidsFile, run: Run) -> bool:
    if query.suffix not in ("*", file.suffix) or file.extension != query.extension:
        return False
    # Where the query is silent, a table may have any desc, and may name the image's space or none.
    optional = {key: run.bold.space.get(key, "") for key in DERIVED_KEYS - {"desc"} if key in file.entities}
    wanted = {"desc": file.desc or "", **optional, **run.entities, **query.entities}
    return all(
        comparable(key, file.entities.get(key, "")) == comparable(key, wanted.get(key, ""))
        for key in {*wanted, *file.entities}
    )

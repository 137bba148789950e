"""Path patterns, by which one recipe finds each run's own file."""

import re
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError
from bidsapp.inputs.entities import comparable, parse_name, run_key
from bidsapp.inputs.run import Run


def path_for(pattern: str, run: Run) -> Path:
    """Fill in ``{input}``, ``{run_name}``, ``{native_name}`` and entities such as ``{sub}``.

    A folder is searched for the one table whose entities are exactly the run's.
    """
    fields = {**run.entities, "input": str(run.root), "run_name": run.name, "native_name": run.native_name}
    path = Path(re.sub(r"\{(\w+)\}", lambda match: fields.get(match[1], match[0]), pattern))
    if path.is_dir():
        subject = f"sub-{run.entities['sub']}"
        nearby = [*path.glob(f"{subject}_*.tsv"), *(path / subject).rglob(f"{subject}_*.tsv")]
        found = sorted(file for file in nearby if _is_named_for(file, run))
        if len(found) > 1:
            raise DataError(f"{found[0].name} and {found[1].name} both fit {run.name}", "Give a path pattern.", path)
        if not found:
            raise MissingInputError(f"no table here is named {run.name}_*.tsv", "Add one, or leave the run out.", path)
        return found[0]
    if not path.exists():
        remedy = f"Supply it, or correct the pattern, whose fields may be {', '.join(f'{{{key}}}' for key in fields)}."
        raise MissingInputError(f"the recipe needs this file for {run.name}, and it does not exist", remedy, path)
    for key, label in parse_name(Path(pattern)).entities.items():
        own = run.entities.get(key, label)
        if "{" not in label and comparable(key, label).lower() != comparable(key, own).lower():
            remedy = "Give a folder or a pattern such as {run_name}_physio.tsv, select that run, or rename the file."
            raise DataError(f"this file is named for {key}-{label}, and the run is {run.name}", remedy, path)
    return path


def _is_named_for(file: Path, run: Run) -> bool:
    named = parse_name(file)
    return run_key(named.entities, ("desc",)) == run_key(run.entities) and "_" not in named.suffix

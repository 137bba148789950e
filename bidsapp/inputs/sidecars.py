"""A BOLD image's JSON sidecars, merged by BIDS's inheritance principle."""

import logging
from collections import ChainMap
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.inputs.entities import BidsFile, as_name, is_there, parse_name, run_key
from bidsapp.inputs.text.decoding import read_json

_MOST_ENTITIES = 8
#: What each JSON file holds. Where they disagree, the first wins.
Sidecars = dict[Path, dict[str, Any]]


def read_sidecar(path: Path) -> dict[str, Any]:
    content = read_json(path)
    if not isinstance(content, dict):
        raise DataError("A sidecar holds one JSON object", "Restore the file.", path)
    return content


def merged(sidecars: Sidecars) -> dict[str, Any]:
    return dict(ChainMap(*sidecars.values()))


def inherited_sidecars(
    image: BidsFile, nearby: Sequence[BidsFile], root: Path, *, all_needed: bool = False
) -> Sidecars:
    """``nearby`` are the files of the subject's folders. The nearest and most specific sidecar wins.

    One that cannot be read is passed over if a nearer one gives the TR, unless they are ``all_needed``.
    """
    entities = run_key(image.entities)
    applicable = [
        file
        for file in (*nearby, *_at_root(image, root))
        if file.extension in (".json", ".dtseries.json")
        and file.suffix == "bold"
        and run_key(file.entities) <= entities
        and file.path.parent in image.path.parents
    ]
    applicable.sort(key=lambda file: (len(file.path.parts), len(file.entities), file.extension == ".json"))
    found: Sidecars = {}
    for file in reversed(applicable):
        try:
            found[file.path] = read_sidecar(file.path)
        except DataError as error:
            if all_needed or "RepetitionTime" not in merged(found):
                raise
            logging.getLogger("boldwash").warning("%s is not used: %s.", file.path, error.cause.rstrip("."))
    return found


def _at_root(image: BidsFile, root: Path) -> Iterator[BidsFile]:
    """Each name that could apply is tried, because the top folder may hold many thousands of subjects."""
    pairs = [pair for pair in image.entities.items() if pair[0] != "sub"][:_MOST_ENTITIES]
    for count in range(len(pairs) + 1):
        for chosen in combinations(pairs, count):
            path = root / f"{as_name(dict(chosen))}_bold.json".lstrip("_")
            if is_there(path):
                yield parse_name(path)

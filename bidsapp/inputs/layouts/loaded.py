"""The reader of every layout in the registry."""

from pkgutil import resolve_name

from bidsapp.inputs.layouts.reader import Reader
from bidsapp.inputs.layouts.registry import ENTRIES

READERS: dict[str, type[Reader]] = {
    spellings[0]: resolve_name(f"bidsapp.inputs.layouts.{entry}") for entry, spellings in ENTRIES.items()
}


def variant_of(file_name: str) -> str:
    """``Run.variant`` from the name of the run's image alone, in any layout."""
    return next(filter(None, (reader.variant_of(file_name) for reader in READERS.values())), "")

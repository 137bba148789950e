"""The layouts that can be read. ``--help`` loads them all, so none imports NumPy at its top."""

from pkgutil import resolve_name

from bidsapp.inputs.layouts.reader import Reader

#: In the order in which a folder is tried.
_ENTRIES = (
    "bidsapp.inputs.layouts.abcc:AbccReader",
    "bidsapp.inputs.layouts.fmriprep:FmriprepReader",
    "bidsapp.inputs.layouts.hcp:HcpReader",
    "bidsapp.inputs.layouts.micapipe:MicapipeReader",
    "bidsapp.inputs.layouts.qunex:QunexReader",
    "bidsapp.inputs.layouts.feat:FeatReader",
)
READERS: dict[str, type[Reader]] = {reader.input_types[0]: reader for reader in map(resolve_name, _ENTRIES)}
#: The layout's name for each spelling of ``--input-type``.
INPUT_TYPES = {spelling: name for name, reader in READERS.items() for spelling in reader.input_types}


def variant_of(file_name: str) -> str:
    """``Run.variant`` from the name of the run's image alone, in any layout."""
    return next(filter(None, (reader.variant_of(file_name) for reader in READERS.values())), "")

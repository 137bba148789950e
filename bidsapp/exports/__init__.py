"""Results in the formats of the pipelines that boldwash replaces. BIDS leaves ``sourcedata/`` unchecked."""

from collections.abc import Mapping
from pathlib import Path

from bidsapp.store.names import as_label, entities_text


def export_folder(root: Path, format: str, recipe: str) -> Path:
    return root / "sourcedata" / format / as_label(recipe)


def entity_folders(entities: Mapping[str, str], *keys: str) -> Path:
    """``sub-01/ses-1`` and the like, for those of ``keys`` that are among ``entities``."""
    return Path(*(entities_text({key: entities[key]})[1:] for key in keys if key in entities))

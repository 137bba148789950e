"""What the sections of a subject's page have in common: their titles, their order, and how they tell of a fault."""

import re
from collections.abc import Mapping
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.inputs.entities import natural
from bidsapp.store.records import Record


def short_name(source: Mapping[str, str]) -> str:
    return " ".join(f"{key}-{value}" for key, value in source.items() if key != "sub") or "all runs"


def page_order(record: Record) -> tuple[list[tuple[str, int]], str]:
    return natural(short_name(record.source).lower()), record.recipe.lower()


def cause(record: Record) -> str:
    """Why a job was refused."""
    return without_folders(record.reason)


def without_folders(text: str) -> str:
    """With the file at fault, but not the folders that it lies in."""
    return re.sub(r"(?:^|(?<=: ))/(?:(?!: ).)*/", "", text)


def unreadable(error: DataError) -> str:
    return f"{Path(error.path or '').name}: {error.cause}. {error.remedy}"

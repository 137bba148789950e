"""The building blocks of the schema: documented, constrained fields."""

from typing import Any

import msgspec

#: A recursive filter with an edge under this cannot be computed at the TRs of fMRI.
LOWEST_HZ = 0.0001


def doc(description: str, **constraints: Any) -> msgspec.Meta:
    """The documentation and limits of a key. The recipe reference is generated from these."""
    return msgspec.Meta(description=description, **constraints)


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a recipe file."""

"""The faults of a download after which it is tried again."""

from bidsapp.errors import TemporaryError


class PassingError(TemporaryError):
    """Another try may well succeed."""

    pause_s = 0


class UnreachableError(PassingError):
    """No other file of that host is worth trying."""


def is_passing(status: int) -> bool:
    """Of an HTTP status."""
    return status >= 500 or status in (408, 429)

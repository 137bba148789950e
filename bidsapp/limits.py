"""Sizes beyond which an input is taken to be damaged. They are checked before anything is allocated."""

from os import PathLike

from bidsapp.errors import DataError

LIMITS = {
    "frames": 100_000,
    "locations in a frame": 100_000_000,
    "values of a transform": 150_000_000,
    "parcels": 20_000,
    "regressors": 20_000,
    "bytes of text": 512 * 2**20,
    "bytes of a model": 32 * 2**20,
    "characters of a script": 2**19,
    "operations": 200,
    "characters of YAML": 2**18,
    "levels of YAML": 20,
    "aliases in YAML": 20,
    "bytes of a table of frames": 32 * 2**20,
    "members of a zip": 200_000,
    "bytes of a zip's member": 64 * 2**30,
}


def check_limit(what: str, count: int, path: str | PathLike[str] | None = None) -> None:
    """Refuse ``count`` of ``what`` (a key of ``LIMITS``) if it is over the limit."""
    if count > LIMITS[what]:
        raise DataError(
            f"{count:,} {what} is over the limit of {LIMITS[what]:,}",
            "Check that this is the file or setting you meant, and that it is not damaged.",
            path,
        )

"""The release, and the version of the formats that users store."""

__version__ = "0.2.0"

#: Written into output folders. Raise it only together with a tested migration.
FORMAT_VERSION = 2

#: Written into recipe and task-model files. It is part of their digests, so it rises only when their own keys change.
RECIPE_VERSION = 1

#: The revision of the arithmetic behind each kind of product, where it is not 1. Raise it when a number is corrected:
#: stored products of that kind then count as outdated, and so does all that was made from them.
REVISIONS: dict[str, int] = {}

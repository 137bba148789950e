"""The release, and the version of the formats that users store."""

__version__ = "0.1.0"

#: Written into output folders. Raise it only together with a tested migration.
FORMAT_VERSION = 1

#: Written into recipe and task-model files. It is part of their digests, so it rises only when their own keys change.
RECIPE_VERSION = 1

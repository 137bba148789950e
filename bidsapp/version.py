"""The release, and the version of the formats that users store."""

__version__ = "0.1.0"

#: Written into output folders and saved recipes. Raise it only together with a tested migration.
FORMAT_VERSION = 1

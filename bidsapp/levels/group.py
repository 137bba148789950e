"""The group level."""

from bidsapp.levels.group_options import Options

__all__ = ["Options"]

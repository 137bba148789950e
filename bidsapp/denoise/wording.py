"""What notes on a run and the methods paragraph have in common."""

from collections.abc import Sequence

TISSUE_ADJECTIVES = {"wm": "white-matter", "csf": "CSF", "gm": "grey-matter", "combined": "white-matter and CSF"}


class Departure(str):
    """A note that something was substituted or skipped, so that the recipe alone no longer says what was done."""


def listed(items: Sequence[str], word: str = "and") -> str:
    separator = "; " if any("," in item or " and " in item for item in items) and len(items) > 2 else ", "
    if len(items) < 3:
        return f" {word} ".join(items)
    return f"{separator.join(items[:-1])}{separator}{word} {items[-1]}"

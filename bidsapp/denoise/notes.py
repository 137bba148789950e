"""Notes on a run are plain text. Some must also reach the methods paragraph."""


class Departure(str):
    """A note that something was substituted or skipped, so that the recipe alone no longer says what was done."""

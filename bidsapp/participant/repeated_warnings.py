"""Printing a warning once where it holds for many runs, so that the rare one is seen."""

import contextlib
import logging
import re
from collections.abc import Iterator

log = logging.getLogger("boldwash")

_NAME = re.compile(r"\b(?:sub|ses)-[A-Za-z0-9+]+(?:_[a-z]+-[A-Za-z0-9+]+)*")
#: Up to this many alike are all printed, and up to this many of a larger number are named.
_FEW, _MOST_NAMED = 3, 12
#: These modules name files that must not be used, which no sidecar does.
_IN_FULL = ("sweep", "doubts")


@contextlib.contextmanager
def counting_repeats() -> Iterator[None]:
    """Of warnings that differ only in the runs they name, the first is printed at once and the rest counted at the end.

    Workers' records pass through this process's logger too.
    """
    alike: dict[str, dict[str, None]] = {}

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING or record.module in _IN_FULL or log.isEnabledFor(logging.DEBUG):
            return True
        text = record.getMessage()
        key = _NAME.sub("", text)
        is_first = key not in alike
        alike.setdefault(key, {})[text] = None
        return is_first

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
        for first, *others in alike.values():
            for text in others if len(others) < _FEW else [_summary(first, others)]:
                log.warning("%s", text)


def _summary(first: str, others: list[str]) -> str:
    names = [max(_NAME.findall(text), key=len, default="") for text in others]
    more = f" and {len(names) - _MOST_NAMED} more (-v prints each)" if len(names) > _MOST_NAMED else ""
    return f"{len(others) + 1} times in all: {first.rstrip('.')}. Likewise {', '.join(names[:_MOST_NAMED])}{more}."

"""The lines of FEAT's ``.fsf`` files. They are Tcl, and are never run."""

import re
from collections.abc import Iterator

_LINE = re.compile(r"set\s+(?:fmri\(([^\s()]+)\)|(\w+)(?:\([^\s()]*\))?)\s+(.*)", re.IGNORECASE)


def fsf_settings(text: str) -> Iterator[tuple[int, str, str]]:
    """Each line's number, key and value. A line that is no setting has an empty key, and itself as the value."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if found := _LINE.fullmatch(line):
            value = re.split(r";\s*#", found[3], maxsplit=1)[0].rstrip()
            is_quoted = value[:1] + value[-1:] in ('""', "{}")
            yield number, (found[1] or found[2]).lower(), value[1:-1].strip() if is_quoted else value
        elif line and not line.startswith("#"):
            yield number, "", line

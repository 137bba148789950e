"""What QuNex's text files say of a session: whose it is, and the tags of its bolds."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bidsapp.inputs.entities import is_there
from bidsapp.inputs.text.decoding import read_text

_BLOCKS = re.compile(r"^[ \t]*---.*$", re.MULTILINE)
_BOLD = re.compile(r"bold(\d{1,9})", re.ASCII)
#: Details of a sequence, such as ``se(1)`` and ``filename(rfMRI_REST1_AP)``, may stand between the other fields.
_DETAIL = re.compile(r"(\w+)\((.*)\)")


@dataclass(frozen=True)
class Session:
    id: str = ""
    subject: str = ""
    #: By a bold's number: its tag, which may be empty, and then the other words by which ``bolds`` may choose it.
    words: Mapping[int, tuple[str, ...]] = field(default_factory=dict)


def blocks(text: str) -> list[str]:
    """A batch file's parameters, and then the text of each session."""
    return _BLOCKS.split(text)


def lines(text: str) -> Iterator[str]:
    return filter(None, (line.partition("#")[0].strip() for line in text.split("\n")))


def parse_session(text: str) -> Session:
    named, words = {}, {}
    for line in lines(text):
        key, *fields = (part.strip() for part in line.split(":"))
        details = [found for part in fields if (found := _DETAIL.fullmatch(part))]
        plain = [part for part in fields if not _DETAIL.fullmatch(part)]
        if not key.isdecimal():
            named[key.lower()] = ":".join(fields)
        elif plain and (bold := _BOLD.fullmatch(plain[0])):
            files = [found[2] for found in details if found[1] in ("filename", "boldname")]
            words[int(bold[1])] = (*(plain[1:3] or [""]), *files)
    return Session(named.get("session") or named.get("id", ""), named.get("subject", ""), words)


def read_session(folder: Path, batch: str = "") -> Session:
    """The session's own file. Its block in the text of a ``batch`` file gives tags first, as QuNex reads that alone."""
    path = next(filter(is_there, (folder / "session_hcp.txt", folder / "session.txt")), None)
    own = parse_session(read_text(path, "bytes of a model")) if path else Session()
    words = dict(own.words)
    for block in (parse_session(text) for text in blocks(batch) if folder.name in text):
        if block.id == folder.name:
            words |= {number: given for number, given in block.words.items() if given[0] or number not in words}
    return Session(folder.name, own.subject or folder.name, words)

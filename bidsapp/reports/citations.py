"""The methods of the recipes that ran, as text, Markdown and BibTeX, and the commands that ran them."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.store.atomic import write_if_changed
from bidsapp.store.names import as_label, subject_logs
from bidsapp.store.records import digest
from bidsapp.store.tables import json_bytes, read_json

_COMMANDS = "command.txt"


@dataclass(frozen=True)
class Methods:
    title: str
    paragraph: str
    #: Each has ``key``, ``text``, ``doi`` and ``bibtex``.
    references: Sequence[Mapping[str, Any]]

    @property
    def citations(self) -> list[str]:
        return [_citation(reference) for reference in self.references]

    @property
    def text(self) -> str:
        return "\n\n".join([self.paragraph, *(["References", *self.citations] if self.references else [])]) + "\n"

    @property
    def markdown(self) -> str:
        parts = [f"## {self.title}", _escaped(self.paragraph)]
        if self.references:
            parts += ["### References", "\n".join(f"- {_escaped(citation)}" for citation in self.citations)]
        return "\n\n".join(parts) + "\n"

    @property
    def bibtex(self) -> str:
        return _bibtex([self])


def _citation(reference: Mapping[str, Any]) -> str:
    text, doi = reference.get("text") or "", reference.get("doi")
    return f"{text} doi:{doi}".strip() if doi and doi not in text else text


def _escaped(text: str) -> str:
    """Names of users' atlases and regressors must not become markup."""
    return text.translate({ord(sign): f"\\{sign}" for sign in "\\`*[<"})


def _bibtex(methods: Iterable[Methods]) -> str:
    entries = {reference["key"]: reference.get("bibtex") for one in methods for reference in one.references}
    return "\n".join(f"{entry.strip()}\n" for _, entry in sorted(entries.items()) if entry)


def commands_of(root: Path, subject: str) -> str:
    """Each distinct command that has been run on a subject in this folder, the latest last."""
    try:
        return (subject_logs(root, subject) / _COMMANDS).read_text("utf-8", "replace")
    except OSError:
        return ""


def with_command(commands: str, command: str) -> str:
    line = command.encode(errors="backslashreplace").decode() + "\n"
    return f"\n{commands}".replace(f"\n{line}", "\n")[1:] + line


def write_commands(root: Path, subject: str, commands: str) -> None:
    write_if_changed(subject_logs(root, subject) / _COMMANDS, commands.encode())


def has_citations(root: Path) -> bool:
    return all((root / "logs" / f"CITATION.{ending}").exists() for ending in ("md", "bib"))


def write_citations(root: Path, subject: str, methods: Sequence[Methods]) -> None:
    """Bring ``logs/CITATION.md`` and ``.bib`` up to date with one subject's methods, and keep those of the others.

    Each distinct text has a folder with a file for each subject that it is true of. So a job reads one file for each
    text, however many subjects there are, and needs no lock.
    """
    folder, own = root / "logs" / "methods", f"sub-{subject}.json"
    current = {f"{as_label(one.title)}-{digest(one)}": one for one in methods}
    for name, one in current.items():
        write_if_changed(folder / name / own, json_bytes(one))
    for path in folder.glob(f"*/{own}"):
        if path.parent.name not in current:
            with contextlib.suppress(OSError):
                path.unlink()
    written: list[Methods] = []
    # Another job may add a text while this one writes. Whoever writes last looks once more, and finds it.
    while (found := _all_methods(folder)) != written:
        title = "# Methods\n\nEach paragraph describes a recipe as it ran on the data in this folder.\n"
        write_if_changed(root / "logs" / "CITATION.md", "\n".join([title, *(one.markdown for one in found)]).encode())
        write_if_changed(root / "logs" / "CITATION.bib", _bibtex(found).encode())
        written = found


def _all_methods(folder: Path) -> list[Methods]:
    found = []
    for text in sorted(folder.glob("*/")):
        for path in text.glob("sub-*.json"):
            with contextlib.suppress(DataError, TypeError):
                found.append(Methods(**read_json(path)))
                break
    return found

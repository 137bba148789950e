"""What a format's ``translate`` is given, and what it returns."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Source:
    text: str
    #: None if the text was pasted on the command line.
    path: Path | None = None
    #: The folders of ``--datasets``, by name.
    datasets: Mapping[str, Path] = field(default_factory=dict)

    @property
    def origin(self) -> Path | str:
        """What an error names."""
        return self.path or "the pasted recipe"

    @property
    def folder(self) -> Path:
        """What relative paths start from."""
        return (self.path.parent if self.path else Path()).absolute()


@dataclass(frozen=True)
class Translation:
    """A call translates a source more than once, so a format returns its messages and logs nothing."""

    #: As a recipe file would hold it: it may have ``extends`` (a preset), ``change`` and relative paths.
    table: dict[str, Any]
    #: Empty for the file's name, or the format's label for pasted text.
    label: str = ""
    #: What is no recipe key, as flags with their words: ``{"--tr": ["0.72"], "--glm-residuals": []}``.
    flags: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: For any of those flags, others that replace it when typed, as ``--glm`` replaces ``--event-string``.
    rivals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: Flags whose value cannot be told, each with the cause. The call is refused unless they are typed.
    undecided: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def words_of(flag: str, values: Sequence[str]) -> list[str]:
    """A value may start with a dash, as a suffix does."""
    return [f"{flag}={values[0]}"] if len(values) == 1 and values[0].startswith("-") else [flag, *values]


def as_typed(flag: str, values: Sequence[str]) -> str:
    return shlex.join(words_of(flag, values))

"""Errors that a user can act on. Each names a cause and a remedy, and carries the exit status it ends in."""

import sys
from collections.abc import Iterable
from os import PathLike


class BoldwashError(Exception):
    """Something could not be done as asked."""

    exit_code = 1

    def __init__(self, cause: str, remedy: str = "", path: str | PathLike[str] | None = None) -> None:
        super().__init__(cause, remedy, path)
        self.cause = cause
        self.remedy = remedy
        self.path = path

    def __str__(self) -> str:
        where = "" if self.path is None else f"{self.path}: "
        text = f"{where}{self.cause.rstrip('.')}. {self.remedy}".rstrip()
        return text.encode(errors="backslashreplace").decode()  # a path's bytes need not be UTF-8, and JSON's must


class InvalidDatasetError(BoldwashError):
    """The input folder is not derivatives that can be read."""

    exit_code = 16


class UnknownLevelError(BoldwashError):
    """The analysis level does not exist."""

    exit_code = 17


class NothingSelectedError(BoldwashError):
    """The filters match no run."""

    exit_code = 18


class TwoSourcesError(BoldwashError):
    """Both flags and an invocation file were given."""

    exit_code = 19


class UsageError(BoldwashError):
    """A flag, recipe, model or atlas name is wrong, whatever the data."""

    exit_code = 64


class DataError(BoldwashError):
    """A file is damaged, or a run cannot be processed as asked."""

    exit_code = 65


class MissingInputError(DataError):
    """A file or folder that is needed does not exist."""

    exit_code = 66


class CannotCreateError(BoldwashError):
    """The output folder cannot be made or must not be written to."""

    exit_code = 73


class WriteError(BoldwashError):
    """Writing failed midway, as on a full disk."""

    exit_code = 74


class TemporaryError(BoldwashError):
    """Trying again may work: a download failed, or a worker was lost."""

    exit_code = 75


def refuse_windows() -> None:
    """File locks and signals are POSIX's. Call this before importing anything that needs them."""
    if sys.platform == "win32":
        raise BoldwashError(
            "boldwash cannot run on Windows itself",
            "Install it in WSL (`wsl --install` sets that up), or run its image with Docker Desktop.",
        )


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest choice if one is near, else the choices."""
    import difflib

    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    names = list(by_lower.values())
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."

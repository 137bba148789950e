"""An entry of an Operations list, checked as it is read, and the lists that rsDenoise knows by name."""

import reprlib
from collections.abc import Collection
from typing import Any, NamedTuple, NoReturn

from bidsapp.errors import UsageError, did_you_mean


class Operation(NamedTuple):
    name: str
    order: float
    flavour: list[Any]

    def refuse(self, cause: str, remedy: str) -> NoReturn:
        raise UsageError(f"{shown([self.name, self.order, self.flavour])} {cause}", remedy)

    def word(self, at: int, choices: Collection[str]) -> str:
        word = self._item(at, f"one of {', '.join(choices)}")
        if not (isinstance(word, str) and word in choices):
            self.refuse(
                f"has {shown(word)}, which boldwash does not carry out", did_you_mean(shown(word).strip("'"), choices)
            )
        return word

    def number(self, at: int, what: str, least: float, most: float, *, whole: bool = False) -> Any:
        value = self._item(at, what)
        if type(value) not in (int, float) or not least <= value <= most or (whole and value % 1):
            self.refuse(
                f"has {shown(value)} for {what}", f"Give a {'whole ' * whole}number from {least:g} to {most:g}."
            )
        return int(value) if whole else value

    def ends(self, length: int) -> None:
        if len(self.flavour) > length:
            self.refuse(f"has {shown(self.flavour[length])}, which boldwash does not carry out", "Remove it.")

    def _item(self, at: int, what: str) -> Any:
        if at >= len(self.flavour):
            self.refuse("is incomplete", f"Add {what}.")
        return self.flavour[at]


def shown(value: Any) -> str:
    """A user's value in a message, however large it is."""
    short = reprlib.Repr()
    short.maxstring, short.maxlevel = 80, 3
    try:
        return short.repr(value)
    except ValueError:  # an integer of thousands of digits
        return "a huge number"


def read_operation(item: Any) -> Operation:
    match item:
        case [str(name), int() | float() as order, list(flavour)] if order == 0 or 1 <= order < 1e9:
            return Operation(name, order, flavour)
    remedy = "Write each as [name, order, [flavour, ...]], with an order of 1 or more, or 0 for off."
    raise UsageError(f"{shown(item)} is not an operation", remedy)


def published_lists() -> dict[str, list[Any]]:
    """The presets finn, satterthwaite, siegel and myconnectome. As lists, they serve in either dialect."""

    def in_turn(*orders: list[tuple[Any, ...]]) -> list[Any]:
        return [[name, order, flavour] for order, joint in enumerate(orders, 1) for name, *flavour in joint]

    motion, tissue, whole = "MotionRegression", "TissueRegression", "GlobalSignalRegression"
    demean, line = [("VoxelNormalization", "demean")], [("Detrending", "poly", 1, "wholebrain")]
    band_pass = [("TemporalFiltering", "Butter", 0.009, 0.08)]
    return {
        "A": in_turn(
            [("VoxelNormalization", "zscore")],
            [("Detrending", "legendre", 3, "WMCSF")],
            [(tissue, "WMCSF", "GM")],
            [(motion, "R dR")],
            [("TemporalFiltering", "Gaussian", 1)],
            [("Detrending", "legendre", 3, "GM")],
            [(whole, "GS")],
        ),
        "B": in_turn(
            [("Scrubbing", "RMS", 0.25)],
            demean,
            [("Detrending", "poly", 2, "wholebrain")],
            [("TemporalFiltering", "Butter", 0.01, 0.08)],
            [(motion, "R dR R^2 dR^2"), (tissue, "WMCSF+dt+sq", "wholebrain"), (whole, "GS+dt+sq")],
        ),
        "C": in_turn(
            [("Scrubbing", "FD+DVARS", 0.25, 5)],
            demean,
            line,
            [
                (tissue, "CompCor", 5, "WMCSF", "wholebrain"),
                (tissue, "GM", "wholebrain"),
                (whole, "GS"),
                (motion, "censoring"),
            ],
            band_pass,
        ),
        "MyConnectome": in_turn(
            [("Scrubbing", "FD", 0.25)],
            demean,
            line,
            [(tissue, "WMCSF", "wholebrain"), (motion, "R R^2 R-1 R-1^2"), (whole, "GS")],
            band_pass,
        ),
    }

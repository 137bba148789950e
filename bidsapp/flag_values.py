"""The kinds of value that flags take, as ``type=`` converters for argparse."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

_Value = TypeVar("_Value")

#: A flag that takes a list, and may be given more than once.
LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}
_YES, _NO = ("y", "yes", "true", "1"), ("n", "no", "false", "0")


def checked(read: Callable[[str], _Value], accepts: Callable[[_Value], bool], fault: str) -> Callable[[str], _Value]:
    """A converter that answers ``'TEXT' is <fault>`` where ``read`` raises ValueError or its value is not accepted."""

    def convert(text: str) -> _Value:
        with contextlib.suppress(ValueError):
            if accepts(value := read(text)):
                return value
        raise argparse.ArgumentTypeError(f"'{text}' is {fault}")

    return convert


def whole(least: int, most: int, span: str = "") -> Callable[[str], int]:
    fault = f"not a whole number from {span or f'{least} to {most}'}"
    return checked(lambda text: int(text) if text.strip().isdecimal() else -1, lambda n: least <= n <= most, fault)


amount = checked(float, lambda value: 0 <= value < math.inf, "not a number of 0 or more")
positive = checked(float, lambda value: 0 < value < 1e6, "not a positive number below a million")
fraction = checked(float, lambda value: 0 <= value <= 1, "not a fraction from 0 to 1, such as 0.5")
share = checked(amount, lambda value: value <= 1, "not a share from 0 to 1; write 20% as 0.2")


def yes_or_no(text: str) -> bool:
    """XCP-D writes its switches as ``--despike y``."""
    return checked(str, lambda word: word.lower() in (*_YES, *_NO), "neither y nor n")(text).lower() in _YES


def distinct(values: Iterable[str] | None) -> tuple[str, ...]:
    """What a list flag was given, each once."""
    return tuple(dict.fromkeys(values or ()))

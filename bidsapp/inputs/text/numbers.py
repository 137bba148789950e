"""Numbers as people and spreadsheets write them in the cells of a table."""

import math
import re

MISSING = frozenset({"", "n/a", "na", "nan", "-nan", "#n/a", "n.a.", "null", "none", "<na>"})

#: The typographic minus, and the full-width signs and digits of East Asian keyboards.
_LOOKALIKES = {0x2212: ord("-")} | {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}
_PLAIN = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,.'\u2019\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def parse_number(cell: str) -> float | None:
    """The number in a cell, NaN if it is marked as missing, or None if it is text. A lone comma is a decimal mark."""
    cell = cell.strip().lower()
    if not cell.isascii():
        cell = cell.translate(_LOOKALIKES)
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell in MISSING:
        return math.nan
    if grouped := _GROUPED.fullmatch(cell):
        return float(cell.replace(grouped[1], "").replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    value = parse_number(cell)
    return value is not None and not math.isnan(value)


def may_be_thousands(cell: str) -> bool:
    """True for 1,234 and 1.234, whose mark alone does not tell a fraction from a thousand."""
    return _EITHER_WAY.fullmatch(cell.translate(_LOOKALIKES)) is not None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves its table to use, if it proves one."""
    marks = [character for character in cell if character in ".,"]
    if not marks or may_be_thousands(cell) or not is_number(cell):
        return None
    if marks.count(marks[-1]) > 1:
        return "." if marks[-1] == "," else ","
    return marks[-1]

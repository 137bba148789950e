"""Regressor expressions, such as ``motion+d+sq``, ``sq(d(motion))`` and ``acompcor(wm, 5)``."""

import fnmatch
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from bidsapp.errors import UsageError, did_you_mean

EXPANSIONS = ("d", "sq", "lag", "lag2")
_WRAPPERS = ("d", "sq", "lag")
_COUNT = r"(?:upto)?[1-9]\d{0,3}|[1-9]\d?%"
_HERTZ = r"\d{1,3}(?:\.\d{1,12})?"
#: For each function, the pattern of its arguments (without spaces) and an example.
_FUNCTIONS = {
    "poly": (r"[1-9]|[1-4]\d", "poly(2)"),
    "legendre": (r"[1-9]|[1-4]\d", "legendre(3)"),
    "dct": (rf"{_HERTZ}(?:,{_HERTZ})?", "dct(0.008) or dct(0.008, 0.08)"),
    "acompcor": (
        rf"(?:wm|csf|combined),(?:{_COUNT})",
        "acompcor(wm, 5), acompcor(csf, up to 5) or acompcor(combined, 50%)",
    ),
    "compcor": (rf"\w+,(?:{_COUNT})", "compcor(wm, 5)"),
    "events": (r"[\w:.-]+", "events(spm)"),
    "plugin": (r"\w+", "plugin(my_function)"),
}
_LONGEST = 500
#: Around a regular expression: functions and a table's name before it, and their brackets and expansions after.
_WITH_REGEX = re.compile(r"((?:\s*\w+\s*\()*\s*(?:\w+\.)?)(\^.*\$)([\w\s)+]*)", re.DOTALL)
_IN_ITS_PLACE = "\0"
#: Some versions of fMRIPrep have an underscore before these columns' numbers, which reading removes.
_NUMBERED = re.compile(r"^(cosine|motion_outlier|non_steady_state_outlier)(?=\d)")


@dataclass(frozen=True)
class Term:
    """A source of columns, the operations that replace them (innermost first), and those that add to them."""

    source: str
    arguments: tuple[str, ...] = ()
    wrappers: tuple[str, ...] = ()
    expansions: tuple[str, ...] = ()

    @property
    def compcor_mask(self) -> str:
        """The mask whose voxels ``compcor`` decomposes. Empty for any other term."""
        return self.arguments[0] if self.source == "compcor" and self.arguments else ""


def parse_term(text: str) -> Term:
    def wrong(cause: str, remedy: str) -> UsageError:
        return UsageError(f"regressor '{text[:80]}' {cause}", remedy)

    if len(text) > _LONGEST:
        raise wrong("is too long", "List each regressor on its own.")
    regex, rest = "", text
    if found := _WITH_REGEX.fullmatch(text):
        regex, rest = found[2], found[1] + _IN_ITS_PLACE + found[3]
        try:
            with warnings.catch_warnings(action="ignore"):
                re.compile(regex, re.IGNORECASE)
        except (re.error, OverflowError, RecursionError) as error:
            raise wrong(f"is not a regular expression: {error}", "Correct it, or list the columns.") from None
    elif text.lstrip().startswith("^"):
        raise wrong(
            "starts as a regular expression, and does not end as one", "End it with $, or with .*$ for any end."
        )
    atom, *expansions = (part.strip() for part in rest.split("+"))
    expansions = [expansion.lower() for expansion in expansions]
    for expansion in expansions:
        if expansion not in EXPANSIONS:
            raise wrong(f"has the unknown expansion '+{expansion}'", did_you_mean(expansion, EXPANSIONS))
    if len({expansion.rstrip("2") for expansion in expansions}) < len(expansions):
        raise wrong("repeats an expansion", "Give each of +d, +sq and +lag once.")

    wrappers: list[str] = []
    while call := re.fullmatch(r"(\w+)\s*\((.*)\)", atom, re.DOTALL):
        function, atom = call[1].lower(), call[2].strip()
        if function in _WRAPPERS:
            wrappers.insert(0, function)
            continue
        if function not in _FUNCTIONS:
            raise wrong(f"calls the unknown function '{function}'", did_you_mean(function, [*_FUNCTIONS, *_WRAPPERS]))
        pattern, example = _FUNCTIONS[function]
        arguments = re.sub(r"\s", "", atom if function == "plugin" else atom.lower())
        if not re.fullmatch(pattern, arguments, re.ASCII):
            raise wrong("has the wrong arguments", f"Write it like {example}.")
        return Term(function, tuple(arguments.split(",")), tuple(wrappers), tuple(expansions))
    if not atom or re.search(r"[(),]", atom):
        raise wrong("is not a name, a pattern or a function", 'List each on its own, as in ["motion+d", "csf"].')
    return Term(atom.replace(_IN_ITS_PLACE, regex), (), tuple(wrappers), tuple(expansions))


def is_regex(pattern: str) -> bool:
    return pattern.startswith("^") and pattern.endswith("$")


def matching_columns(columns: Iterable[str], pattern: str) -> list[str]:
    """The column of that name; else those that fit a shell pattern or a regular expression, in any letter case."""
    columns = list(columns)
    if pattern in columns:
        return [pattern]
    if is_regex(pattern):
        fits = re.compile(pattern, re.IGNORECASE).match
        return [name for name in columns if fits(name) or fits(_NUMBERED.sub(r"\1_", name))]
    return [name for name in columns if fnmatch.fnmatchcase(name.lower(), pattern.lower())]

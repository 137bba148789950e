"""The formula of ``--test``. It is parsed, and never evaluated.

formulaic's parser reads ``x*y`` and ``x^2`` as R does, which is not what they mean in ``--deconfound``.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bidsapp.errors import UsageError, did_you_mean

MOTION, SESSION = "mean_fd", "session"
_NAME = r"`[^`]+`|\w[\w.]*"
_FACTOR = re.compile(
    rf"\s*(?:C\(\s*(?P<category>{_NAME})\s*\)|(?P<name>{_NAME})(?:\s*(?:\^|\*\*)\s*(?P<power>[23]))?)\s*"
)
_HOW = (
    'Join columns with +, as in "~ diagnosis + age + age^2 + C(site)". x*y is a product, - mean_fd leaves motion out, '
    "and a name with spaces or signs goes between backticks."
)


def folded(name: str) -> str:
    """Spellings of a column that tables take for one."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Factor:
    column: str
    is_category: bool = False


@dataclass(frozen=True)
class Term:
    """A product of factors. A square has its factor twice."""

    text: str
    factors: tuple[Factor, ...]

    @property
    def columns(self) -> list[str]:
        """Equal for two spellings of one term."""
        return sorted(folded(factor.column) for factor in self.factors)

    @property
    def label(self) -> str:
        """For file names."""
        return re.sub(r"[^A-Za-z0-9]", "", self.text) or "".join(f"u{ord(sign):x}" for sign in self.text)


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...]
    tested: tuple[Term, ...]
    #: Whether mean FD is to be fitted although it is not among the terms.
    adds_motion: bool

    def names(self, column: str) -> bool:
        return any(folded(column) in term.columns for term in self.terms)


def plain_term(column: str, *, is_category: bool = False) -> Term:
    return Term(column, (Factor(column, is_category),))


def _signed_terms(text: str, flag: str) -> list[tuple[str, Term]]:
    body = text.strip().removeprefix("~").lstrip()
    terms, factors, spelt = [], [], []
    sign, at = ("-", 1) if body.startswith("-") else ("+", 0)
    while True:
        found = _FACTOR.match(body, at)
        after = body[found.end() : found.end() + 1] if found else "?"
        if after == "~":
            raise UsageError(f"{flag} '{text}' has something before the ~", "Connectivity is the outcome: start at ~.")
        if not found or after not in "+-*:":
            where = f"at '{rest[:30]}'" if (rest := body[at:].strip()) else "as it ends where a column should be"
            raise UsageError(f"{flag} '{text}' cannot be read {where}", _HOW)
        factor = Factor((found["category"] or found["name"]).strip("`"), bool(found["category"]))
        factors += [factor] * int(found["power"] or 1)
        power = f"^{found['power']}" if found["power"] else ""
        spelt.append(f"C({factor.column})" if factor.is_category else factor.column + power)
        if after not in ("*", ":"):
            terms.append((sign, Term("*".join(spelt), tuple(factors))))
            factors, spelt, sign = [], [], after
        if not after:
            return terms
        at = found.end() + 1


def parse_formula(text: str, tested: Sequence[str] = ()) -> Formula:
    """``tested`` are the terms to test; by default the first."""
    terms: dict[tuple[str, ...], Term] = {}
    motion, adds_motion = plain_term(MOTION), True
    for sign, term in _signed_terms(text, "--test"):
        if sign + term.text in ("-1", "+0"):
            raise UsageError(f"--test '{text}' leaves out the constant, which is always fitted", _HOW)
        if sign == "-" and term.columns != motion.columns:
            remedy = "Only mean_fd can be taken out. Write a - within a column's name as _."
            raise UsageError(f"--test '{text}' takes out '{term.text}'", remedy)
        adds_motion &= term.columns != motion.columns
        if sign == "-":
            terms.pop(tuple(term.columns), None)
        elif term.text != "1":
            terms.setdefault(tuple(term.columns), term)
    if not terms:
        raise UsageError(f"--test '{text}' has no term to test", _HOW)
    known = {tuple(term.columns): term for term in [*terms.values(), *[motion] * adds_motion]}
    chosen = {}
    for name in tested:
        key: tuple[str, ...] = (folded(name),)
        if key not in known:
            key, *more = (tuple(term.columns) for _, term in _signed_terms(name, "--test-term"))
            if more or key not in known:
                remedy = did_you_mean(name, [term.text for term in known.values()])
                raise UsageError(f"--test-term '{name}' is not a term of '{text}'", remedy)
        chosen[key] = known[key]
    labels = [term.label.lower() for term in chosen.values()]
    if alike := [term.text for term in chosen.values() if labels.count(term.label.lower()) > 1]:
        raise UsageError(f"The files of the terms {' and '.join(alike)} would have one name", "Rename a column.")
    if motion in chosen.values() and adds_motion:
        terms[tuple(motion.columns)], adds_motion = motion, False
    return Formula(tuple(terms.values()), tuple(chosen.values()) or tuple(terms.values())[:1], adds_motion)

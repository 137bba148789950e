"""Contrasts as people write them, such as ``(win + loss)/2 - neutral``, turned into weights."""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.tasks.models.schema import Model, Weights

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_SIGN_WORDS = {"-": "Minus", ">": "Gt", "<": "Lt"}
_LONGEST = 5000


@dataclass(frozen=True)
class Contrast:
    """One row of weights by regressor for a t test, or several for an F test."""

    name: str
    #: What stands for the name in file names.
    label: str
    rows: tuple[dict[str, float], ...]
    is_f: bool = False


def file_label(name: str) -> str:
    """``name`` in the characters that a file name's label may hold."""
    spelled = re.sub(r"[-<>]\s*(\w?)", lambda found: _SIGN_WORDS[found[0][0]] + found[1].upper(), name)
    return re.sub(r"[^A-Za-z0-9+]", "", spelled)


def file_labels(names: Sequence[str]) -> list[str]:
    """A label for each name, all different even where a file system ignores letter case."""
    labels: list[str] = []
    for number, name in enumerate(names, 1):
        label = file_label(name)[:80]
        while not label or label.lower() in map(str.lower, labels):
            label += f"c{number}"
        labels.append(label)
    return labels


def bind_contrasts(model: Model, columns: Sequence[str], pooled: Mapping[str, Sequence[str]]) -> list[Contrast]:
    """The model's contrasts over ``columns``. A name in ``pooled`` stands for the mean of those columns."""
    known = {name: dict.fromkeys(parts, 1 / len(parts)) for name, parts in pooled.items()}
    known |= {column: {column: 1.0} for column in columns}
    try:
        return _bind(model, known)
    except RecursionError:
        raise UsageError("a contrast is nested too deeply", "Give a weight for each condition instead.") from None


def _bind(model: Model, known: dict[str, dict[str, float]]) -> list[Contrast]:
    tests = {name: _row(name, row, known) for name, row in model.contrasts.items() if not isinstance(row, tuple)}
    contrasts = [Contrast(name, file_label(name), (row,)) for name, row in tests.items()]
    for name, rows in model.contrasts.items():
        if isinstance(rows, tuple):
            if not rows:
                raise UsageError(f"contrast '{name}' is an empty list", "List the rows that it tests together.")
            bound = tuple(_row(name, row, tests | known) for row in rows)
            contrasts.append(Contrast(name, file_label(name), bound, is_f=True))
    labels: dict[str, str] = {}
    for contrast in contrasts:
        if not 0 < len(contrast.label) <= 80:
            raise UsageError(f"'{contrast.name[:90]}' cannot name a contrast", "Use 1 to 80 letters and digits.")
        other = labels.setdefault(contrast.label.lower(), contrast.name)
        if other != contrast.name:
            raise UsageError(f"contrasts '{other}' and '{contrast.name}' would share a file name", "Rename one.")
    return contrasts


def _row(name: str, weights: Weights, known: dict[str, dict[str, float]]) -> dict[str, float]:
    def look_up(word: str) -> dict[str, float]:
        alike = [word] if word in known else [other for other in known if other.lower() == word.lower()]
        if not alike and f"{word}.1" in known:
            cause = f"contrast '{name}' uses '{word}', which is unassumed and has a column for each frame"
            raise UsageError(cause, f"Name the frames, as in ({word}.3 + {word}.4)/2.")
        if len(alike) != 1:
            raise UsageError(f"contrast '{name}' uses the unknown condition '{word}'", did_you_mean(word, known))
        return known[alike[0]]

    if isinstance(weights, str):
        weights = _parse(name, weights, list(known))
    row: dict[str, float] = {}
    for word, weight in weights.items():
        for column, share in look_up(word).items():
            row[column] = row.get(column, 0.0) + weight * share
    row = {column: weight for column, weight in row.items() if weight}
    if not row or not all(1e-9 <= abs(weight) <= 1e9 for weight in row.values()):
        raise UsageError(f"contrast '{name}' has no weight but 0, or one out of all range", "Correct its weights.")
    return row


def _parse(name: str, text: str, known: list[str]) -> dict[str, float]:
    """Names may hold spaces, dots and dashes, so the known ones are picked out before the arithmetic is read."""
    wrong = UsageError(
        f"contrast '{name}' is not a weighted sum of conditions: '{text[:80]}'",
        "Write it like (win + loss)/2 - neutral.",
    )
    if len(text) > _LONGEST:
        raise wrong
    names = "|".join(map(re.escape, sorted(known, key=len, reverse=True))) or "(?!)"
    words: list[str] = []

    def stand_in(found: re.Match[str]) -> str:
        if found["number"]:
            return f" {float(found[0])!r} "
        words.append(found[0])
        return f" _{len(words) - 1} "

    pattern = rf"(?:{names})(?![\w.])|(?P<number>{_NUMBER})|[\w.]+"
    source = re.sub(pattern, stand_in, re.sub("[\u2212\u2013]", "-", text), flags=re.IGNORECASE)
    try:
        weights = _evaluate(ast.parse(" ".join(source.split()).replace("#", "?"), mode="eval").body, words)
    except (SyntaxError, ValueError, ZeroDivisionError, MemoryError):
        raise wrong from None
    if isinstance(weights, float):
        raise wrong
    return weights


def _evaluate(node: ast.expr, words: list[str]) -> float | dict[str, float]:
    def scaled(value: float | dict[str, float], factor: float) -> float | dict[str, float]:
        return value * factor if isinstance(value, float) else {word: w * factor for word, w in value.items()}

    match node:
        case ast.Constant(value=float(value)) if math.isfinite(value):
            return value
        case ast.Name(id=word):
            return {words[int(word[1:])]: 1.0}
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return scaled(_evaluate(node.operand, words), -1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp():
            left, right = _evaluate(node.left, words), _evaluate(node.right, words)
            if isinstance(node.op, ast.Mult | ast.Div) and isinstance(right, float):
                return scaled(left, right if isinstance(node.op, ast.Mult) else 1 / right)
            if isinstance(node.op, ast.Mult) and isinstance(left, float):
                return scaled(right, left)
            if isinstance(node.op, ast.Add | ast.Sub) and isinstance(left, dict) and isinstance(right, dict):
                factor = 1 if isinstance(node.op, ast.Add) else -1
                return {word: left.get(word, 0.0) + factor * right.get(word, 0.0) for word in left | right}
    raise ValueError

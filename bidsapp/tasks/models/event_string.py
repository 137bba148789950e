"""QuNex's event strings, such as ``block:boynton|target:9|target:9>target_rt:1:within:z``."""

import re
from typing import Any

import msgspec

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.tasks.models.schema import LONGEST_FIR, Condition, Model

_HRFS = ("boynton", "spm", "gamma")
_SCALINGS = {"uni": "uni", "u": "uni", "run": "run", "r": "run"}
_SPANS = ("within", "across")
_METHODS = ("z", "01", "-11", "none")
_FORM = "Write each part as events:shape[>name[:column[:span[:method]]]], as in win:boynton|loss:12."


def parse_event_string(text: str) -> Model:
    # QuNex's manual prints its colons as U+A789, and people copy from it.
    text = text.replace("\ua789", ":").strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    conditions: list[Condition] = []
    taken: set[str] = set()
    for position, part in enumerate(text.split("|"), 1):
        try:
            condition = first = _condition(part.strip())
        except UsageError as error:
            raise UsageError(
                f"part {position} of the event string, '{part.strip()[:80]}', {error.cause}", error.remedy
            ) from None
        count = 1
        while taken.intersection(condition.columns):
            count += 1
            condition = msgspec.structs.replace(first, name=f"{first.name}_{count}")
        taken.update(condition.columns)
        conditions.append(condition)
    return Model(conditions=tuple(conditions), noise="ols", classic=True)


def parse_shape(text: str) -> Model:
    """The model that gives every kind of event the shape of a recipe's ``events(SHAPE)``, such as ``fir12``."""
    if found := re.fullmatch(r"(?:fir|u)?:?(\d{1,4})", text, re.ASCII):
        return Model(hrf="fir", frames=_frames(found[1]))
    shapes: dict[str, Any] = {hrf: hrf for hrf in (*_HRFS, "doublegamma", "singlegamma", "boxcar")}
    shapes["block"] = "boxcar"
    if text not in shapes:
        raise UsageError(f"events({text}) names an unknown shape", did_you_mean(text, [*shapes, "fir12"]))
    return Model(hrf=shapes[text])


def _condition(part: str) -> Condition:
    if not part:
        raise UsageError("is empty", f"Remove the spare |. {_FORM}")
    model, arrow, naming = part.partition(">")
    listed, *shape = (field.strip() for field in model.split(":"))
    events = tuple(dict.fromkeys(name.strip() for name in listed.split(",")))
    if not all(events):
        raise UsageError("lacks the name of an event", _FORM)
    if not shape or not shape[0]:
        raise UsageError("has no shape", _FORM)
    fields = {"name": "|".join(events), "events": events, **_shape(shape), **(_naming(naming) if arrow else {})}
    try:
        return Condition(**fields)
    except ValueError as error:
        raise UsageError(f"cannot be used: {error}", _FORM) from None


def _shape(fields: list[str]) -> dict[str, Any]:
    kind, rest = fields[0].lower(), fields[1:]
    if kind == "u" or re.fullmatch(r"[-+.\d]+", kind):
        lengths = rest if kind == "u" else fields
        if len(lengths) != 1:
            raise UsageError("needs exactly one length", "Write an unassumed response as win:12 or win:u:12.")
        return {"hrf": "fir", "frames": _frames(lengths[0])}
    if kind == "block":
        if len(rest) > 2 or not all(re.fullmatch(r"[-+]?\d{1,6}", offset, re.ASCII) for offset in rest):
            raise UsageError("has offsets that are not one or two whole numbers", "Write it like win:block:2:3.")
        return {"hrf": "boxcar", "offsets": (*map(int, rest), 0, 0)[:2]}
    hrf, dash, scaling = (word.strip() for word in kind.partition("-"))
    if hrf not in _HRFS:
        raise UsageError(f"has the unknown shape '{fields[0][:40]}'", did_you_mean(hrf, [*_HRFS, "u", "block"]))
    if dash and scaling not in _SCALINGS:
        raise UsageError(f"has the unknown scaling '{scaling[:40]}'", f"Write {hrf}-run or {hrf}-uni.")
    if len(rest) > 1 or (rest and not re.fullmatch(r"\d{1,6}\.?\d*|\.\d+", rest[0], re.ASCII)):
        raise UsageError("has a length that is not one number of seconds", f"Write it like win:{hrf}:2.5.")
    return {"hrf": hrf, "scaling": _SCALINGS.get(scaling, "uni"), "duration_s": float(rest[0]) if rest else None}


def _frames(text: str) -> int:
    if not re.fullmatch(r"\d{1,4}", text, re.ASCII) or not 1 <= int(text) <= LONGEST_FIR:
        raise UsageError(f"has the length '{text[:40]}'", f"Give a whole number of frames from 1 to {LONGEST_FIR}.")
    return int(text)


def _naming(text: str) -> dict[str, Any]:
    name, *rest = (field.strip() for field in text.split(":"))
    if not name or ">" in text or len(rest) > 3:
        raise UsageError("needs one name after >, and at most a column, a span and a method", _FORM)
    if not rest:
        return {"name": name}
    column, span, method = (*rest, "", "")[:3]
    span, method = span.lower() or "within", method.lower() or "z"
    if re.fullmatch(r"[-+.\d]*", column) and not re.fullmatch(r"[1-9]\d{0,3}", column, re.ASCII):
        raise UsageError(f"has the column '{column[:40]}'", "Give its number, counted from 1, or its name.")
    if span not in _SPANS:
        raise UsageError(f"has the unknown span '{span[:40]}'", did_you_mean(span, _SPANS))
    if method not in _METHODS:
        raise UsageError(f"has the unknown method '{method[:40]}'", f"Choose from: {', '.join(_METHODS)}.")
    return {"name": name, "weight": column, "span": span, "method": method}

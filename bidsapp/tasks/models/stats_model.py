"""BIDS Stats Models: the run node. Every key is carried out, reported as not used, or refused by name.

Neither bsmschema nor pybids can serve here: the first refuses files that FitLins runs, and the second ignores
``Model.HRF`` and ``Options``.
"""

from collections.abc import Collection
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from bidsapp.errors import UsageError, did_you_mean
from bidsapp.tasks.models.schema import LONGEST_LIST, Model, RunNode, Transformation, Weights

#: What each transformation takes besides Input and Output, with pybids's defaults.
_OPTIONS: dict[str, dict[str, bool | float]] = {
    "And": {},
    "Convolve": {"Derivative": False},
    "Copy": {},
    "Demean": {},
    "Factor": {},
    "Not": {},
    "Or": {},
    "Product": {},
    "Rename": {},
    "Scale": {"Demean": True, "Rescale": True},
    "Threshold": {"Threshold": 0.0, "Binarize": False, "Above": True, "Signed": True},
}
#: Keys that may be given, but only with these values.
_ONLY: dict[str, dict[str, tuple[Any, ...]]] = {
    "Convolve": {"Model": ("spm",), "Dispersion": (False,)},
    "Factor": {"Constraint": ("none",), "Sep": (".",)},
    "Scale": {"ReplaceNa": ("off", "after")},
}
_INTERCEPT = ("1", "intercept")


def _key(name: str) -> str:
    return name.lower().replace("_", "").replace(" ", "")


class _Object:
    """A JSON object, read in any letter case. It knows its place in the file, and which keys have been dealt with."""

    def __init__(self, content: Any, at: str, path: Path) -> None:
        self.at, self.path = at, path
        if not isinstance(content, dict):
            raise UsageError(f"{at.rstrip('.') or 'a stats model'} must be a JSON object", "Write it as {...}.", path)
        self.spelled = {_key(key): key for key, value in content.items() if value is not None}
        self.values = {key: content[spelled] for key, spelled in self.spelled.items()}
        self.asked: list[str] = []
        if len(self.values) < sum(value is not None for value in content.values()):
            raise UsageError(f"{at.rstrip('.') or 'the model'} has a key in two spellings", "Remove one.", path)

    def get(self, key: str, default: Any = None) -> Any:
        self.asked.append(key)
        return self.values.get(_key(key), default)

    def object(self, key: str) -> "_Object":
        return _Object(self.get(key, {}), f"{self.at}{key}.", self.path)

    def list_of(self, key: str, *, needed: bool = False) -> list[Any]:
        found = self.get(key, [])
        found = found if isinstance(found, list) else [found]
        if len(found) > LONGEST_LIST:
            raise self.wrong(key, f"has more than {LONGEST_LIST} entries")
        if needed and not found:
            raise self.wrong(key, "is missing or empty")
        return found

    def objects(self, key: str, *, needed: bool = False) -> list["_Object"]:
        listed = self.list_of(key, needed=needed)
        return [_Object(item, f"{self.at}{key}[{index}].", self.path) for index, item in enumerate(listed)]

    def names(self, key: str, *, needed: bool = False) -> tuple[str, ...]:
        listed = self.list_of(key, needed=needed)
        if not all(type(item) in (str, int) and 0 < len(str(item).strip()) <= 200 for item in listed):
            raise self.wrong(key, "must hold names of 1 to 200 characters")
        return tuple(str(item).strip() for item in listed)

    def name(self, key: str) -> str:
        names = self.names(key, needed=True)
        if len(names) > 1:
            raise self.wrong(key, "must be one name")
        return names[0]

    def number(self, key: str, value: Any) -> float:
        """The standard allows a fraction in quotes, such as "1/3"."""
        try:
            above, slash, below = str(value).partition("/")
            number = float(above) / (float(below) if slash else 1)
        except (ValueError, ZeroDivisionError):
            number = float("nan")
        if not abs(number) < 1e30:
            raise self.wrong(key, f"has '{str(value)[:40]}', which is not a number")
        return number

    def option(self, key: str, default: bool | float) -> bool | float:
        value = self.get(key, default)
        if not isinstance(default, bool):
            return self.number(key, value)
        if not isinstance(value, bool):
            raise self.wrong(key, "must be true or false")
        return value

    def choice(self, key: str, choices: Collection[Any]) -> Any:
        """The first choice is the default."""
        value = self.get(key, next(iter(choices)))
        for choice in choices:
            if type(value) is type(choice) and _key(str(value)) == _key(str(choice)):
                return choice
        raise self.refuse(f"{key} '{str(value)[:60]}'", f"Use: {', '.join(map(str, choices))}.")

    def unasked(self) -> list[str]:
        asked = set(map(_key, self.asked))
        left = (key for key in self.spelled if key not in asked and not key.startswith(("description", "$")))
        return [self.spelled[key][:60] for key in left]

    def finish(self) -> None:
        for key in self.unasked():
            raise self.refuse(key, f"Remove it. {did_you_mean(key, self.asked)}")

    def wrong(self, key: str, fault: str) -> UsageError:
        return UsageError(f"{self.at}{key} {fault}", "Correct it; lists count from 0 here.", self.path)

    def refuse(self, what: str, remedy: str) -> UsageError:
        return UsageError(f"{self.at}{what} is not supported", remedy, self.path)


def parse_stats_model(content: Any, path: Path) -> Model:
    top, notes = _Object(content, "", path), list[str]()
    if "steps" in top.values:
        raise top.refuse(
            "Steps, of the draft format,", "Write the model with Nodes, as version 1.0 of the standard has it."
        )
    node, *later = top.objects("Nodes", needed=True)
    node.choice("Level", ["Run"])
    if any(_key(each.name("Level")) == "run" for each in later):
        raise top.refuse("Nodes with a second Run node", "Give each its own file.")
    if later:
        listed = ", ".join(f"{str(each.get('Name', ''))[:60]} ({each.name('Level')})".strip() for each in later[:20])
        notes.append(
            f"Only the run node is carried out, not: {listed}. A session's runs are pooled as fixed effects "
            "(under reml by their plain mean, else by precision), and the group level tests the effects."
        )
    if "run" not in map(_key, node.names("GroupBy") or ["run"]):
        notes.append("The run node's GroupBy lacks run, but each run is transformed and fitted by itself.")
    selection = top.object("Input")
    if others := [spelled for key, spelled in selection.spelled.items() if key != "task"]:
        notes.append(f"Input selects by task alone, not by {', '.join(others)}: use the flags that select runs.")

    glm = node.object("Model")
    glm.choice("Type", ["glm"])
    if "formula" in glm.values:
        raise glm.refuse("Formula", "List the columns in X, and make interactions with Product.")
    columns = glm.names("X", needed=True)
    if not set(columns).intersection(_INTERCEPT):
        notes.append("Model.X has no intercept, but each run gets a baseline.")
    columns = tuple(name for name in columns if name not in _INTERCEPT)
    transformations = (*_transformations(node.object("Transformations")), *_response(glm.object("HRF")))
    highpass_hz = _highpass_hz(glm.object("Options"), notes)
    _software(glm.object("Software"), notes)
    contrasts, tests_all = _contrasts(node, columns)
    top.asked += ["Name", "BIDSModelVersion", "Edges"]
    if unknown := top.unasked():
        notes.append(f"These keys are no part of a stats model, and are not used: {', '.join(unknown[:20])}.")
    model = Model(
        description=f"The BIDS Stats Model {path.name}",
        tasks=selection.names("task"),
        recipe="none",
        contrasts=contrasts,
        noise="reml",
        mode="fixed",
        trend=False,
        node=RunNode(columns, transformations, highpass_hz, tests_all),
        notes=tuple(notes),
    )
    node.asked.append("Name")
    for each in (node, glm):
        each.finish()
    return model


def _transformations(table: _Object) -> list[Transformation]:
    found = []
    for step in table.objects("Instructions"):
        step.name("Name")
        name = step.choice("Name", _OPTIONS)
        options = {key: step.option(key, default) for key, default in _OPTIONS[name].items()}
        for key, choices in _ONLY.get(name, {}).items():
            step.choice(key, choices)
        needs_output = name in ("And", "Or", "Product", "Copy", "Rename")
        outputs = () if name == "Factor" else step.names("Output", needed=needs_output)
        found.append(Transformation(name, step.names("Input", needed=True), outputs, options))
        step.finish()
    if found:  # other transformers give the same names other meanings
        table.choice("Transformer", ["pybids-transforms-v1"])
    table.asked.append("Transformer")
    table.finish()
    return found


def _response(hrf: _Object) -> list[Transformation]:
    if not hrf.values:
        return []
    derivative = hrf.choice("Model", ["spm", "spm + derivative"]) != "spm"
    variables = hrf.names("Variables", needed=True)
    hrf.finish()
    return [Transformation("HRF", variables, (), {"Derivative": derivative})]


def _highpass_hz(options: _Object, notes: list[str]) -> float:
    cutoff_hz = options.option("HighPassFilterCutoffHz", 0.0)
    if not 0 <= cutoff_hz < 1:
        raise options.wrong("HighPassFilterCutoffHz", f"is {cutoff_hz:g}, but must be in Hz, from 0 to under 1")
    if options.get("Mask"):
        notes.append("Options.Mask is not used: each run's own brain mask is.")
    options.finish()
    return cutoff_hz


def _software(software: _Object, notes: list[str]) -> None:
    unused = []
    for program, spelled in software.spelled.items():
        settings = software.values[program]
        keys = list(settings) if isinstance(settings, dict) else []
        if "parametricmodulations" in map(_key, keys):
            raise software.refuse(f"{spelled}.ParametricModulations", "Make those columns with Product and Convolve.")
        unused += [f"{spelled}.{key}" for key in keys] or [spelled]
    if unused:
        notes.append(f"Settings under Software are not used: {', '.join(unused[:20])}.")


def _contrasts(node: _Object, columns: tuple[str, ...]) -> tuple[dict[str, Weights | tuple[Weights, ...]], bool]:
    """The contrasts, and whether each column that is made of events gets one besides."""

    def check(owner: _Object, key: str, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name in _INTERCEPT or "*" in name or "?" in name:
                raise owner.refuse(f"{key} with '{name}'", "Name columns of Model.X one by one, and not the intercept.")
            spellings = (name, name.removesuffix("_derivative"))
            if not any(matches(each, pattern) for each in spellings for pattern in columns):
                cause = f"{owner.at}{key} has '{name}', which is not in Model.X"
                raise UsageError(cause, did_you_mean(name, columns), owner.path)
        return names

    dummy = node.object("DummyContrasts")
    dummy.choice("Test", ["t", "pass"])
    listed = check(dummy, "Contrasts", dummy.names("Contrasts") + dummy.names("Conditions"))
    dummy.finish()
    contrasts: dict[str, Weights | tuple[Weights, ...]] = {name: {name: 1.0} for name in listed}
    named = set()
    for each in node.objects("Contrasts"):
        name, names = each.name("Name"), check(each, "ConditionList", each.names("ConditionList", needed=True))
        weights = each.list_of("Weights", needed=True)
        rows = weights if all(isinstance(row, list) for row in weights) else [weights]
        is_f = each.choice("Test", ["t", "F", "pass"]) == "F"
        if name in named:
            raise each.wrong("Name", f"is '{name}' for a second time")
        if len(set(names)) < len(names):
            raise each.wrong("ConditionList", "names a column twice")
        if {len(row) for row in rows} != {len(names)} or (len(rows) > 1 and not is_f):
            raise each.wrong("Weights", f"must be one row of {len(names)} numbers, or under Test F several such rows")
        bound = tuple(
            {key: each.number("Weights", value) for key, value in zip(names, row, strict=True)} for row in rows
        )
        contrasts[name] = bound if is_f else bound[0]  # as the standard says, it overrules a dummy contrast
        named.add(name)
        each.finish()
    return contrasts, "dummycontrasts" in node.values and not listed


def matches(name: str, pattern: str) -> bool:
    """Only ``*`` and ``?`` are wildcards."""
    return fnmatchcase(name, pattern.replace("[", "[[]")) if "*" in pattern or "?" in pattern else name == pattern

"""What a Python script assigns, as far as its syntax tree tells. Nothing in it is ever run or imported."""

import ast
import textwrap
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

from bidsapp.errors import UsageError
from bidsapp.limits import check_limit
from bidsapp.recipes.foreign.translation import Source

_CHANGING = {"append", "extend", "insert", "pop", "remove", "sort", "reverse", "clear", "update", "setdefault"}
_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Lambda)
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Unknown(NamedTuple):
    """A value that only running the script would give."""

    line: int
    #: Where that is because a dictionary lacks it: the key.
    key: str = ""


class Script:
    """Names are ``NAME`` or ``config.NAME``. A value may be a literal, or another name or entry that holds one."""

    def __init__(self, source: Source, given: dict[str, Any]) -> None:
        """``given`` are the values that exist before the first line."""
        self._values = dict(given)
        self.assigned: dict[str, None] = {}
        #: The names that get a second, other value.
        self.reassigned: set[str] = set()
        self.imports: set[str] = set()
        #: The last list that stands by itself.
        self.bare_list: Any = None
        #: For each name, those whose lists it may share; and where lists are changed in place.
        self._shares: dict[str, set[str]] = defaultdict(set)
        self._changed: dict[str, int] = {}
        self._in_functions: dict[str, int] = {}
        check_limit("characters of a script", len(source.text), source.origin)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._read(ast.parse(textwrap.dedent(source.text).strip(" ")).body)
        except SyntaxError as error:
            remedy = "It needs straight quotes and Python 3. Of an older script or a notebook, keep the settings alone."
            raise UsageError(f"line {error.lineno} is not Python: {error.msg}", remedy, source.origin) from None
        except (RecursionError, MemoryError, ValueError):
            raise UsageError("this is nested too deeply, or is not text", "Check it.", source.origin) from None

    def __getitem__(self, name: str) -> Any:
        value = self._values.get(name)
        lines = [self._in_functions.get(name)]
        if isinstance(value, list | dict):
            lines += map(self._changed.get, sorted({name, *self._shares[name]}))
        return next((Unknown(line) for line in lines if line), value)

    def _read(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.If(test=ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")])):
                    self._read(statement.body)
                case ast.Expr(ast.List() as listed):
                    self.bare_list = self._value(listed)
                case ast.Assign(targets, node):
                    self._pass_over(node)
                    value = self._value(node)
                    for target in targets:
                        self._assign(target, value, node)
                case ast.AnnAssign(target, _, node) if node:
                    self._assign(target, self._value(node), node)
                case _:
                    self._pass_over(statement)

    def _assign(self, target: ast.expr, value: Any, node: ast.expr) -> None:
        if name := _name_of(target):
            before = self._values.get(name)
            if name in self.assigned and (value is not before if isinstance(value, list | dict) else value != before):
                self.reassigned.add(name)
            self._values[name], self.assigned[name] = value, None
            self._share(name, node)
            return
        match target:
            case ast.Tuple(parts) | ast.List(parts) if isinstance(value, list) and len(value) == len(parts):
                for part, item in zip(parts, value, strict=True):
                    self._assign(part, item, node)
            case ast.Subscript(holder, index) if (
                (name := _name_of(holder))
                and isinstance(self._values.get(name), dict)
                and isinstance(key := self._value(index), str)
            ):
                self._values[name][key] = value
                self._share(name, node)
            case _:
                self._pass_over(target)

    def _share(self, name: str, node: ast.expr) -> None:
        for other in () if isinstance(node, ast.Call) and name in self._values else _names_in(node):
            self._shares[name] |= {other, *self._shares[other]}

    def _pass_over(self, node: ast.AST, *, is_local: bool = False) -> None:
        """Of loops, conditions, functions and calls, only what they may change counts."""
        match node:
            case ast.Import(names) | ast.ImportFrom(_, names):
                modules = (getattr(node, "module", None) or "", *(alias.name for alias in names))
                self.imports |= {module.rpartition(".")[2] for module in modules}
            case ast.For(target, values):
                for name in _names_in(target):
                    self._share(name, values)
            case ast.Assign([target], values) if name := _name_of(target):
                self._share(name, values)
            case ast.Global(names):
                self._in_functions |= dict.fromkeys(names, node.lineno)
            case ast.Call(ast.Name("setattr"), [ast.Name("config"), ast.Constant(str(key)), _]):
                self._forget(f"config.{key}", node.lineno, is_local)
            case ast.Name(ctx=ast.Store() | ast.Del()) | ast.Attribute(ctx=ast.Store() | ast.Del()):
                self._forget(_name_of(node), node.lineno, is_local)
            case ast.Subscript(holder, ctx=ast.Store() | ast.Del()) | ast.AugAssign(holder):
                self._change(holder)
            case ast.Call(ast.Attribute(holder, method)) if method in _CHANGING:
                self._change(holder)
        for child in ast.iter_child_nodes(node):
            self._pass_over(child, is_local=is_local or isinstance(node, _SCOPES + _COMPREHENSIONS))

    def _forget(self, name: str, line: int, is_local: bool) -> None:
        if "." in name and is_local:
            self._in_functions[name], self.assigned[name] = line, None
        elif name and not is_local:
            self._values[name], self.assigned[name] = Unknown(line), None

    def _change(self, holder: ast.expr) -> None:
        while isinstance(holder, ast.Subscript):
            holder = holder.value
        name = _name_of(holder)
        self._changed |= dict.fromkeys({name, *self._shares[name]}, holder.lineno)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() | int() | float() | None as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)):
                return -value
            case ast.List(parts) | ast.Tuple(parts):
                items = [self._value(part) for part in parts]
                return next((item for item in items if isinstance(item, Unknown)), items)
            case ast.Dict(keys, parts) if all(isinstance(key, ast.Constant) for key in keys):
                return {key and self._value(key): self._value(part) for key, part in zip(keys, parts, strict=True)}
            case ast.Subscript(holder, index):
                entries, key = self._value(holder), self._value(index)
                if isinstance(entries, dict) and isinstance(key, str):
                    return entries.get(key, Unknown(node.lineno, key))
            case ast.Name() | ast.Attribute() if _name_of(node) in self._values:
                return self[_name_of(node)]
        return Unknown(node.lineno)


def _name_of(node: ast.AST) -> str:
    match node:
        case ast.Name(name):
            return name
        case ast.Attribute(ast.Name("config"), name):
            return f"config.{name}"
    return ""


def _names_in(node: ast.AST) -> set[str]:
    return {_name_of(each) for each in ast.walk(node)} - {"", "config"}

"""Users' own Python steps. A recipe only names one; the code comes from ``--plugin`` or an installed entry point."""

import hashlib
import inspect
import sys
import threading
import types
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.denoise.schema.options import RecipeOptions
from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean

ENTRY_POINT_GROUP = "boldwash.steps"
#: Blocks are cleaned by several threads, and a user's function need not be written for that.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class StepContext:
    """What a plug-in is told of the run. Arrays have a row for each frame after the dummy frames."""

    tr_s: float
    kept: np.ndarray
    entities: Mapping[str, str]
    confounds: Mapping[str, np.ndarray]


@cache
def _functions_in(path: Path, source: bytes) -> dict[str, Callable[..., Any]]:
    module = types.ModuleType(f"boldwash_plugin_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))  # not imported, so no bytecode is written beside it
    except Exception as error:
        raise UsageError(f"this plug-in fails to load ({type(error).__name__}: {error})", "Mend it.", path) from None
    return {
        name: function
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }


def _load(path: Path) -> dict[str, Callable[..., Any]]:
    try:
        return _functions_in(path, path.read_bytes())
    except OSError as error:
        raise MissingInputError(f"cannot be read ({error.strerror})", "Check the --plugin path.", path) from None


def _installed() -> Any:
    from importlib.metadata import entry_points

    return entry_points(group=ENTRY_POINT_GROUP)


def find_plugin(name: str, files: tuple[Path, ...]) -> Callable[..., Any]:
    functions = {known: function for path in files for known, function in _load(path).items()}
    if name in functions:
        return functions[name]
    installed = _installed()
    if name in installed.names:
        function: Callable[..., Any] = installed[name].load()
        return function
    known = [*functions, *installed.names]
    remedy = "Pass the file that defines it with --plugin FILE.py."
    raise UsageError(
        f"there is no plug-in function '{name}'", f"{did_you_mean(name, known)} {remedy}" if known else remedy
    )


def check_plugins(recipes: Iterable[RecipeOptions], files: tuple[Path, ...]) -> None:
    """Fail before any run is read if a file or a function that is named does not exist."""
    for path in files:
        _load(path)
    for recipe in recipes:
        for name in recipe.plugins():
            find_plugin(name, files)


def plugin_digests(recipe: RecipeOptions, files: tuple[Path, ...]) -> dict[str, str]:
    """For each plug-in function that a recipe names, a digest of the contents of the file that defines it."""
    return {name: hashlib.sha256(_source_of(name, files)).hexdigest() for name in recipe.plugins()}


def _source_of(name: str, files: tuple[Path, ...]) -> bytes:
    function = find_plugin(name, files)
    for path in reversed(files):
        if name in _load(path):
            return path.read_bytes()
    entry = _installed()[name]
    # An entry point may name a package that only imports the function.
    modules = (inspect.getmodule(inspect.unwrap(function)), sys.modules.get(entry.module))
    paths = dict.fromkeys(getattr(module, "__file__", None) for module in modules)
    return b"".join(Path(path).read_bytes() for path in paths if path and Path(path).is_file())


def call_plugin(function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any, **options: Any) -> np.ndarray:
    """Call a plug-in, and check that its result is finite and that its shape starts with ``shape``."""
    name = getattr(function, "__name__", "?")
    try:
        with _ONE_AT_A_TIME:
            result = np.array(function(*arguments, **options), np.float64)
    except Exception as error:
        raise DataError(f"plug-in '{name}' failed ({type(error).__name__}: {error})", "Mend the plug-in.") from None
    if result.shape[: len(shape)] != shape or result.ndim > 2:
        raise DataError(f"plug-in '{name}' returned shape {result.shape} for {shape}", "Keep frames as rows.")
    if not np.isfinite(result).all():
        raise DataError(f"plug-in '{name}' returned values that are not finite", "Mend the plug-in.")
    return result

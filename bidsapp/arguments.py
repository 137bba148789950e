"""Arguments as Python's users give them: NumPy's and pandas' values, paths, and one or many."""

import os
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np

FilePath = str | PathLike[str]
Labels = FilePath | int | Iterable[str | int] | None


def plain(value: Any) -> Any:
    """NumPy's and pandas' values, and paths, as a recipe's file would hold them."""
    if isinstance(value, np.floating):
        return float(str(value))  # float32's 0.2 is not 0.20000000298
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    if isinstance(value, PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Iterable) and not isinstance(value, str) else value


def several(value: Any) -> list[Any]:
    values = plain(value)
    return values if isinstance(values, list) else [values]

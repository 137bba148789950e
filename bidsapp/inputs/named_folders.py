"""The further folders that ``--datasets`` names, in which atlases and tables of confounds are looked for."""

import os
from collections.abc import Iterable
from pathlib import Path

from bidsapp.errors import MissingInputError, UsageError
from bidsapp.inputs.entities import is_folder

#: What a confound config calls INPUT.
INPUT_NAME = "preprocessed"


def named_folders(specs: Iterable[str] | None) -> dict[str, Path]:
    """Each spec is ``NAME=PATH``, or a path that is then named for its folder."""
    folders: dict[str, Path] = {}
    for spec in specs or ():
        name, has_name, text = spec.partition("=")
        if not has_name or os.sep in name:
            name, has_name, text = "", "", spec
        if not text or (has_name and not name):
            raise UsageError(f"--datasets '{spec}' lacks a name or a path", "Write NAME=PATH, with no spaces around =.")
        path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 (Path.expanduser raises where ~name is no user)
        name = name or Path(os.path.normpath(path)).name
        if not is_folder(path):
            cause = f"--datasets gives this for '{name}', and it is not a folder"
            raise MissingInputError(cause, "Check the path, and a container's mounts.", path)
        if name == INPUT_NAME:
            raise UsageError(f"the name '{name}' stands for INPUT", "Give this folder another, as NAME=PATH.", path)
        if not folders.setdefault(name, path).samefile(path):
            cause = f"--datasets has two folders called '{name}': {folders[name]} and {path}"
            raise UsageError(cause, "Give each a name of its own, as NAME=PATH.")
    return folders

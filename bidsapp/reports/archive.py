"""Nested dictionaries of arrays as one ``.npz`` file: what the report draws and no table holds."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from bidsapp.errors import DataError
from bidsapp.store.atomic import atomic_file
from bidsapp.store.tables import json_bytes
from bidsapp.version import FORMAT_VERSION

#: The member that holds all but the arrays, and the name of each array in its place.
_INDEX = "index.json"
_ARRAY = "$array"


def write_archive(path: Path, content: Mapping[str, Any]) -> None:
    # numpy.savez_compressed has no setting for the level, and its own takes five times as long.
    with atomic_file(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(value: Any, name: str) -> Any:
            if isinstance(value, np.ndarray):
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.ascontiguousarray(value), allow_pickle=False)
                return {_ARRAY: name}
            if isinstance(value, Mapping):
                return {key: store(item, f"{name}/{key}".lstrip("/")) for key, item in value.items()}
            return value

        index = json_bytes({"format_version": FORMAT_VERSION, "content": store(content, "")})
        with archive.open(_INDEX, "w") as member:
            member.write(index)


def read_archive(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:

            def fetch(value: Any) -> Any:
                if not isinstance(value, dict):
                    return value
                if _ARRAY not in value:
                    return {key: fetch(item) for key, item in value.items()}
                with archive.open(f"{value[_ARRAY]}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            index = orjson.loads(archive.read(_INDEX))
            if index["format_version"] > FORMAT_VERSION:
                raise DataError("a later boldwash wrote this output", "Update boldwash.", path)
            return dict(fetch(index["content"]))
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise DataError(
            f"this output cannot be read back ({cause})", "Run the participant level again with --overwrite.", path
        ) from None

"""The one place where the bytes of a user's text file become text."""

import codecs
import json
import logging
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from bidsapp.errors import DataError
from bidsapp.images.files import check_not_pointer, explained
from bidsapp.images.zips import through_zip
from bidsapp.limits import check_limit

log = logging.getLogger("boldwash")

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "a rich-text document",
    b"MATLAB 5.0": "a MATLAB file",
}
_SAVE_AS_TEXT = "Save it as plain text in UTF-8."


def read_text(path: str | Path, limit: str = "bytes of text") -> str:
    """The text of a file, without a byte-order mark and with every line ending in a line feed alone."""
    path = through_zip(Path(path))
    data = _read_bytes(path, limit)
    check_not_pointer(data[:64], len(data), path)
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise DataError(f"The file is {kind}, not plain text", _SAVE_AS_TEXT, path)
    text = _decode(data, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise DataError("The file holds binary data, not text", _SAVE_AS_TEXT, path)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def read_json(path: str | Path, limit: str = "bytes of text") -> Any:
    text = read_text(path, limit)
    if not text.strip():
        raise DataError("The file is empty", "Restore it, or write JSON in it.", path)
    try:
        # Not orjson: fMRIPrep's sidecars can hold NaN, which only the standard library accepts.
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"Not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        remedy = "JSON needs straight double quotes and decimal points, and allows no comment and no trailing comma."
        raise DataError(cause, remedy, path) from None
    except (RecursionError, ValueError):
        raise DataError("The JSON is nested too deeply or holds a huge number", "Check the file.", path) from None


def read_toml(path: str | Path, limit: str = "bytes of text") -> dict[str, Any]:
    text = read_text(path, limit)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        remedy = "TOML needs straight quotes around text, decimal points, and lower-case true and false."
        raise DataError(f"Not valid TOML: {error}", remedy, path) from None
    except (RecursionError, ValueError):
        raise DataError("The TOML is nested too deeply or holds a huge number", "Check the file.", path) from None


def _read_bytes(path: Path, limit: str) -> bytes:
    with explained(path):
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise DataError("This is a folder", "Name a text file.", path)
        check_limit(limit, status.st_size, path)
        if stat.S_ISREG(status.st_mode):
            return path.read_bytes()
        # A pipe, such as the shell's <(...), does not say how long it is.
        data = bytearray()
        with path.open("rb") as file:
            while block := file.read(2**20):
                data += block
                check_limit(limit, len(data), path)
        return bytes(data)


def _decode(data: bytes, path: Path) -> str:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise DataError(f"The file starts as {marked.upper()} but is damaged", _SAVE_AS_TEXT, path) from None
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode("cp1252", errors="replace")
    # Western text has an accent here and there. Other code pages, and damaged UTF-8, have runs of such bytes.
    if "\ufffd" in text or re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", data):
        raise DataError(f"Line {line} is not UTF-8 text, and the file's encoding cannot be told", _SAVE_AS_TEXT, path)
    if "\0" not in text:
        # Excel's plain "CSV". No number depends on the code page, but a name may, so the guess is said.
        log.warning(
            "%s: line %d is not UTF-8, so the file was read as Windows-1252. If names look wrong, save it as UTF-8.",
            path,
            line,
        )
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """In mostly Latin text, every other byte of UTF-16 is zero."""
    even, odd = data[:400:2], data[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return encoding
    return None

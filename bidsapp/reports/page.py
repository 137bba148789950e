"""The shell of every page: one file that holds its styles, scripts and data, and asks the network for nothing."""

import base64
import hashlib
import zlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from bidsapp.store.atomic import write_if_changed
from bidsapp.version import __version__

if TYPE_CHECKING:
    import jinja2

_HERE = Path(__file__).parent
_ALWAYS = ("vendor/uPlot.iife.min.js", "static/page.js", "static/charts.js")
_TYPES = ("uint8", "int8", "uint16", "int16", "int32", "float32")
_LONG_LIST = 20


class Arrays:
    """Arrays for a page's scripts, deflated, and stored once however often they are added."""

    def __init__(self) -> None:
        self.packed: dict[str, dict[str, Any]] = {}

    def add(self, values: np.ndarray) -> str:
        """The key by which ``BW.load`` finds the array. Types that scripts lack become float32."""
        kind = "uint8" if values.dtype == bool else values.dtype.name if values.dtype.name in _TYPES else "float32"
        content = np.ascontiguousarray(values, np.dtype(kind).newbyteorder("<")).tobytes()
        return self._store(kind, values.shape, content)

    def within(self, value: Any) -> Any:
        """Nested dictionaries with each array, and each long list of names, replaced by its key."""
        if isinstance(value, np.ndarray):
            return self.add(value)
        if isinstance(value, dict):
            return {name: self.within(item) for name, item in value.items()}
        if isinstance(value, list) and len(value) > _LONG_LIST and isinstance(value[0], str):
            return self._store("json", (len(value),), orjson.dumps(value))
        return [self.within(item) for item in value] if isinstance(value, list) else value

    def _store(self, kind: str, shape: tuple[int, ...], content: bytes) -> str:
        key = "@" + hashlib.sha256(f"{kind}{shape}".encode() + content).hexdigest()[:16]
        if key not in self.packed:
            # Looking for repeats in noise is slow and finds none; runs of one value are all that pictures have.
            deflate = zlib.compressobj(4, strategy=zlib.Z_RLE if kind.endswith("8") else zlib.Z_DEFAULT_STRATEGY)
            text = base64.b64encode(deflate.compress(content) + deflate.flush()).decode()
            self.packed[key] = {"type": kind, "shape": shape, "data": text}
        return key


def embedded_json(content: object) -> str:
    """JSON that cannot end the script element it stands in. NaN becomes null."""
    text = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY, default=_plain).decode()
    return text.replace("<", "\\u003c")


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def number(value: object, digits: int = 2) -> str:
    """A number or a TSV cell for display; a dash where it is missing."""
    try:
        found = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        found = np.nan
    return f"{found:z,.{digits}f}" if np.isfinite(found) else "\N{EN DASH}"


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # a template is compiled for one use, and folding its constants takes a third of that
    )
    environment.filters["number"] = number
    return environment


@cache
def _asset(name: str) -> str:
    path = _HERE / name
    text = path.read_text(encoding="utf-8")
    if path.parent.name == "vendor" and path.suffix == ".js":
        licence = path.with_name(path.name.partition(".")[0] + ".LICENSE").read_text(encoding="utf-8")
        return f"/*\n{licence}*/\n{text}"
    return text


def write_page(
    path: Path,
    template: str,
    *,
    title: str,
    data: object = None,
    arrays: Arrays | None = None,
    scripts: Sequence[str] = (),
    styles: Sequence[str] = (),
    **context: object,
) -> Path:
    """Fill a template that extends ``base.html``. Scripts see ``data`` as ``BW.data``.

    ``scripts`` and ``styles`` are paths within this package, such as ``static/subject.js``.
    """
    page = _environment().get_template(template)
    text = page.render(
        title=title,
        version=__version__,
        page_styles=[_asset(name) for name in ("vendor/uPlot.min.css", "static/page.css", *styles)],
        page_scripts=[_asset(name) for name in (*_ALWAYS, *scripts)],
        page_data=embedded_json({"data": data, "arrays": arrays.packed if arrays else {}}),
        **context,
    )
    write_if_changed(path, text.encode(errors="backslashreplace"))
    return path

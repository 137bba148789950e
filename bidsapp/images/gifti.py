"""Reading GIFTI time series one data array at a time, so that the XML is never held whole."""

import binascii
import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from isal import isal_zlib

from bidsapp.errors import DataError
from bidsapp.images.files import DEFLATE_RATIO, check_file, cut_off, damaged, explained, open_image
from bidsapp.images.nifti import seconds
from bidsapp.limits import check_limit

#: FreeSurfer writes TimeStep in milliseconds and others in seconds. No TR lies near this number in either unit.
_LONGEST_TR_S = 30


@dataclass(frozen=True)
class GiftiHeader:
    path: Path
    n_frames: int
    n_vertices: int
    tr_s: float | None
    #: Whether it is text that claims column-major order for several frames, which release 0.1 could scramble.
    text_by_column: bool = False


def read_gifti_header(path: Path) -> GiftiHeader:
    """What the file's first lines say. A series is one array for each frame, or one array of vertices x frames."""
    file_bytes, gzipped = check_file(path)
    with _parsing(path), open_image(path) as file:
        events = ElementTree.iterparse(file, ("start",))
        _, root = next(events)
        if root.tag != "GIFTI":
            raise DataError("this is not a GIFTI file", "Check that it is the file you meant.", path)
        next((element for _, element in events if element.tag == "Data"), None)
        array = root.find("DataArray")
        if array is None or array.get("Intent") in ("NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"):
            raise DataError("this GIFTI file holds no time series", "Give a .func.gii file.", path)
        n_vertices, per_array = _shape(array)
        n_frames = int(root.attrib["NumberOfDataArrays"]) * per_array
        if n_frames < 1:
            raise ValueError("it counts no data arrays")
        check_limit("frames", n_frames, path)
        check_limit("locations in a frame", n_vertices, path)
        if not gzipped:
            if array.get("Encoding") != "ExternalFileBinary" and n_frames * n_vertices > file_bytes * DEFLATE_RATIO:
                raise cut_off(
                    path, f"{n_frames:,} frames of {n_vertices:,} vertices cannot fit in {file_bytes:,} bytes"
                )
            file.seek(max(file_bytes - 4096, 0))
            if b"</GIFTI" not in file.read():
                raise cut_off(path, "it does not end in </GIFTI>")
    steps = [entry.findtext("Value", "") for entry in root.iter("MD") if entry.findtext("Name") == "TimeStep"]
    tr_s = None
    with contextlib.suppress(IndexError, ValueError):
        step = float(steps[0])
        tr_s = seconds(step, 1000 if step > _LONGEST_TR_S else 1)
    by_column = (array.get("Encoding"), array.get("ArrayIndexingOrder")) == ("ASCII", "ColumnMajorOrder")
    return GiftiHeader(path, n_frames, n_vertices, tr_s, by_column and per_array > 1)


def gifti_frames(header: GiftiHeader) -> Iterator[np.ndarray]:
    """Frames x vertices of each data array in turn."""
    path, count = header.path, 0
    with _parsing(path), open_image(path) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag != "DataArray":
                continue
            n_vertices, n_frames = _shape(element)
            if n_vertices != header.n_vertices:
                raise ValueError(f"frame {count + 1} has {n_vertices:,} vertices and the first {header.n_vertices:,}")
            count += n_frames
            if count > header.n_frames:
                raise ValueError(f"it holds more than the {header.n_frames:,} frames that it counts")
            yield _values(element, path)
            element.clear()
    if count < header.n_frames:
        raise cut_off(path, f"it holds {count:,} of {header.n_frames:,} frames")


@contextlib.contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise damaged(path, f"its GIFTI description lacks {error}") from None
    except (ElementTree.ParseError, LookupError, ValueError, TypeError, OverflowError) as error:
        raise damaged(path, f"it is cut off or not valid GIFTI ({error})") from None


def _shape(array: Element) -> tuple[int, int]:
    """Vertices and frames."""
    dims = [int(array.attrib[f"Dim{axis}"]) for axis in range(int(array.attrib["Dimensionality"]))]
    if min(dims) < 1:
        raise ValueError(f"an array has the dimensions {dims}")
    return dims[0], math.prod(dims[1:])


def _values(array: Element, path: Path) -> np.ndarray:
    shape = _shape(array)
    dtype = np.dtype(array.attrib["DataType"].removeprefix("NIFTI_TYPE_").lower())
    if dtype.kind not in "iuf":
        raise ValueError(f"its values are {dtype}, not real numbers")
    dtype = dtype.newbyteorder(">" if array.get("Endian") == "BigEndian" else "<")
    n_bytes = math.prod(shape) * dtype.itemsize
    text, encoding = array.findtext("Data", ""), array.attrib["Encoding"]
    if encoding == "ASCII":
        values = np.array(text.split(), dtype=float)
        # nibabel writes a line for each vertex, whatever the order says. gifticlib follows the order, a line a frame.
        if text.strip().count("\n") + 1 == shape[0]:
            return values.reshape(shape).T
    elif encoding == "Base64Binary":
        values = np.frombuffer(binascii.a2b_base64(text), dtype)
    elif encoding == "GZipBase64Binary":
        packed = binascii.a2b_base64(text)
        inflater = isal_zlib.decompressobj(31 if packed.startswith(b"\x1f\x8b") else 15)
        values = np.frombuffer(inflater.decompress(packed, n_bytes + dtype.itemsize), dtype)
        if not inflater.eof:
            raise ValueError("an array's compressed data do not end where they should")
    elif encoding == "ExternalFileBinary":
        external = path.parent / Path(array.attrib["ExternalFileName"]).name
        offset = int(array.get("ExternalFileOffset") or 0)
        if offset + n_bytes > check_file(external)[0]:
            raise cut_off(external, f"it is shorter than {path.name} says")
        with explained(external):
            values = np.fromfile(external, dtype, math.prod(shape), offset=offset)
    else:
        raise ValueError(f"unknown encoding {encoding}")
    return values.reshape(shape, order="F" if array.get("ArrayIndexingOrder") == "ColumnMajorOrder" else "C").T

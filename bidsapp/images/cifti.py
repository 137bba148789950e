"""Reading dense CIFTI-2 files: time series a block at a time, labels and scalars whole.

nibabel takes fifteen times as long over the XML of 91,282 grayordinates: about a second for each file.
"""

import functools
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import cut_off, damaged, explained, open_image
from bidsapp.images.geometry import Grid, Locations, Vertices, Voxels
from bidsapp.images.nifti import NiftiHeader, read_nifti_header, seconds
from bidsapp.images.series import Series
from bidsapp.limits import check_limit

XML_EXTENSION = 32


@dataclass(frozen=True, eq=False)
class CiftiHeader:
    nifti: NiftiHeader
    locations: Locations
    #: Frames or maps.
    n_rows: int
    #: What they are: ``SERIES``, ``SCALARS`` or ``LABELS``.
    kind: str
    tr_s: float | None
    names: list[str]
    #: Names by key, for each map. A scalar map's table is empty.
    label_tables: list[dict[int, str]]


@dataclass(frozen=True, eq=False)
class CiftiMaps(CiftiHeader):
    #: Maps x locations.
    values: np.ndarray


class CiftiSeries(Series):
    """Each location's series is contiguous on disk, so a block is one read and nothing is held between reads."""

    def __init__(self, header: CiftiHeader) -> None:
        self.locations = header.locations
        self.n_frames = header.n_rows
        self._nifti = header.nifti

    def read(self, columns: slice) -> np.ndarray:
        nifti = self._nifti
        start, stop, _ = columns.indices(len(self.locations))
        stored = np.empty((max(stop - start, 0), self.n_frames), nifti.dtype)
        # A file of its own makes each read safe in any thread. A memory map would count as memory in use.
        with explained(nifti.path), nifti.path.open("rb") as file:
            file.seek(nifti.offset + start * self.n_frames * nifti.dtype.itemsize)
            if file.readinto(stored.data) < stored.nbytes:
                raise cut_off(nifti.path, "it became shorter while it was being read")
        return nifti.real_values(stored).astype(np.float32, copy=False).T


def read_cifti_maps(path: Path) -> CiftiMaps:
    """Every map of a dlabel or dscalar file. Frames of a dtseries come as maps without names."""
    header = read_cifti_header(path)
    nifti = header.nifti
    n_bytes = len(header.locations) * header.n_rows * nifti.dtype.itemsize
    with open_image(path) as file:
        file.seek(nifti.offset)
        raw = file.read(n_bytes)
    if len(raw) < n_bytes:
        raise cut_off(path, "it ends inside the data")
    stored = np.frombuffer(raw, nifti.dtype).reshape(-1, header.n_rows)
    return CiftiMaps(**vars(header), values=np.array(nifti.real_values(stored).T, order="C"))


def read_cifti_header(path: Path) -> CiftiHeader:
    nifti = read_nifti_header(path)
    text = _xml(nifti)
    try:
        root = ElementTree.fromstring(text)
        if root.get("Version", "").partition(".")[0] == "1":
            raise DataError(
                "this is a CIFTI-1 file, and only CIFTI-2 can be read",
                f"Convert it: wb_command -file-convert -cifti-version-convert {path.name} 2 v2_{path.name}",
                path,
            )
        return _interpret(nifti, root)
    except KeyError as error:
        raise damaged(path, f"its CIFTI description lacks {error}") from None
    except (ElementTree.ParseError, LookupError, ValueError, OverflowError) as error:
        raise damaged(path, f"its CIFTI description cannot be read ({error})") from None


def _xml(nifti: NiftiHeader) -> bytes:
    path = nifti.path
    check_limit("bytes of text", nifti.offset, path)
    with open_image(path) as file:
        raw = file.read(nifti.offset)
    if len(raw) < nifti.offset:
        raise cut_off(path, "it ends inside the header")
    at = nifti.size + 4
    while at + 8 <= len(raw):
        size, code = struct.unpack_from(f"{nifti.byte_order}2i", raw, at)
        if code == XML_EXTENSION:
            return raw[at + 8 : at + size].rstrip(b"\0")
        if size < 8:
            break
        at += size
    raise DataError("this is a NIfTI file with no CIFTI description", "Check the file's name and origin.", path)


def _interpret(nifti: NiftiHeader, root: Element) -> CiftiHeader:
    path = nifti.path
    axes = {
        int(dimension): axis
        for axis in root.iterfind("Matrix/MatrixIndicesMap")
        for dimension in axis.attrib["AppliesToMatrixDimension"].split(",")
    }
    kinds = [axes[key].attrib["IndicesMapToDataType"].removeprefix("CIFTI_INDEX_TYPE_") for key in sorted(axes)]
    if kinds[1:] != ["BRAIN_MODELS"] or kinds[0] not in ("SERIES", "SCALARS", "LABELS"):
        raise DataError(
            f"this CIFTI file holds {' by '.join(kinds).lower().replace('_', ' ') or 'nothing'}",
            "Give a dense file: dtseries, dscalar or dlabel.",
            path,
        )
    n_rows, n_locations = nifti.shape[4:6]
    check_limit("frames", n_rows, path)
    check_limit("locations in a frame", n_locations, path)
    nifti.check_size()
    locations = _locations(axes[1])
    rows, tr_s = axes[0], None
    maps = rows.findall("NamedMap")
    described = int(rows.attrib["NumberOfSeriesPoints"]) if kinds[0] == "SERIES" else len(maps)
    if (described, len(locations)) != (n_rows, n_locations) or math.prod(nifti.shape) != n_rows * n_locations:
        raise damaged(
            path, f"it holds {n_rows:,} x {n_locations:,} values and describes {described:,} x {len(locations):,}"
        )
    if kinds[0] == "SERIES" and rows.get("SeriesUnit", "SECOND").upper() == "SECOND":
        tr_s = seconds(float(rows.get("SeriesStep", 0)), 10.0 ** -int(rows.get("SeriesExponent", 0)))
    names = [(one.findtext("MapName") or "").strip() for one in maps]
    tables = [
        {int(label.attrib["Key"]): (label.text or "").strip() for label in one.iterfind("LabelTable/Label")}
        for one in maps
    ]
    return CiftiHeader(nifti, locations, n_rows, kinds[0], tr_s, names or [""] * n_rows, tables or [{}] * n_rows)


@functools.lru_cache(maxsize=64)
def _integers(text: str) -> np.ndarray:
    """Runs of one dataset list the same vertices and voxels, so each list is converted once."""
    line = text.replace("\n", " ").replace("\r", " ").strip()
    values = np.loadtxt([line], np.int32, comments=None, ndmin=1) if line else np.empty(0, np.int32)
    values.flags.writeable = False
    return values


def _locations(axis: Element) -> Locations:
    grid = None
    parts: list[Vertices | Voxels] = []
    start = 0
    for model in sorted(axis.iterfind("BrainModel"), key=lambda model: int(model.attrib["IndexOffset"])):
        structure = model.attrib["BrainStructure"].removeprefix("CIFTI_STRUCTURE_")
        bounds: int | tuple[int, ...]
        if model.attrib["ModelType"] == "CIFTI_MODEL_TYPE_SURFACE":
            bounds = int(model.attrib["SurfaceNumberOfVertices"])
            _check_claim(bounds)
            parts.append(Vertices(structure, bounds, _integers(model.findtext("VertexIndices", ""))))
        else:
            grid = grid or _grid(axis)
            bounds = grid.shape
            parts.append(Voxels(structure, _integers(model.findtext("VoxelIndicesIJK", "")).reshape(-1, 3)))
        indices = parts[-1].indices
        if (start, len(indices)) != (int(model.attrib["IndexOffset"]), int(model.attrib["IndexCount"])):
            raise ValueError(f"{structure} does not list as many locations as it counts")
        if (indices < 0).any() or (indices >= bounds).any():
            raise ValueError(f"{structure} lists locations outside its mesh or volume")
        start += len(indices)
    return Locations("cifti", tuple(parts), grid)


def _grid(axis: Element) -> Grid:
    volume = axis.find("Volume")
    matrix = axis.find("Volume/TransformationMatrixVoxelIndicesIJKtoXYZ")
    if volume is None or matrix is None:
        raise ValueError("it has voxels and no volume")
    x, y, z = map(int, volume.attrib["VolumeDimensions"].split(","))
    _check_claim(x * y * z)
    affine = np.array((matrix.text or "").split(), dtype=float).reshape(4, 4)
    affine[:3] *= 10.0 ** (int(matrix.get("MeterExponent", -3)) + 3)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
        raise ValueError("the affine of its volume cannot be inverted")
    return Grid((x, y, z), affine)


def _check_claim(n_locations: int) -> None:
    """Whole meshes and volumes are allocated by whoever matches an atlas to this file."""
    try:
        check_limit("locations in a frame", n_locations)
    except DataError as error:
        raise ValueError(error.cause) from None

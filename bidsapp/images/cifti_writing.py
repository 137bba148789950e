"""Writing CIFTI-2: the XML of each kind of axis, and the header that carries it.

nibabel takes over a second to write the XML of 91,282 grayordinates, and this a few milliseconds.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import orjson

from bidsapp.images.cifti import XML_EXTENSION
from bidsapp.images.geometry import Locations, Vertices
from bidsapp.images.markup import attribute, escaped, label_table
from bidsapp.images.nifti import FIELDS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: An atlas is listed once for all recipes and runs. Holding its weights keeps their id from being used again.
_listed: dict[tuple[int, str, tuple[str, ...]], tuple["csr_array", str]] = {}
_MOST_LISTED = 12

_INTENTS = {
    "dtseries": (3002, b"ConnDenseSeries"),
    "pconn": (3003, b"ConnParcels"),
    "ptseries": (3004, b"ConnParcelSries"),
    "dscalar": (3006, b"ConnDenseScalar"),
    "dlabel": (3007, b"ConnDenseLabel"),
}


def cifti_header(kind: str, shape: tuple[int, int], *axes: str) -> bytes:
    """All that precedes the data of a float32 file of ``shape``. The data follow with the first axis fastest."""
    xml = (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<CIFTI Version="2"><Matrix>{"".join(axes)}</Matrix></CIFTI>'.encode()
    )
    xml += bytes(-(len(xml) + 8) % 16)
    header = bytearray(struct.pack("<i", 540).ljust(540, b"\0"))
    values: dict[str, tuple] = {
        "magic": (b"n+2\0\r\n\x1a\n",),
        "datatype": (16, 32),
        "dim": (6, 1, 1, 1, 1, *shape, 1),
        "pixdim": (1,) * 8,
        "offset": (552 + len(xml),),
        "scaling": (1, 0),
        "units": (10,),
        "intent": _INTENTS[kind][:1],
        "intent_name": _INTENTS[kind][1:],
    }
    for name, value in values.items():
        at, form = FIELDS[name][540]
        struct.pack_into(f"<{form}", header, at, *value)
    return bytes(header) + struct.pack("<3i", 1, len(xml) + 8, XML_EXTENSION) + xml


def series_axis(n_frames: int, tr_s: float) -> str:
    timing = f' NumberOfSeriesPoints="{n_frames}" SeriesExponent="0" SeriesStart="0" SeriesStep="{float(tr_s)!r}"'
    return _axis("0", "SERIES", "", f'{timing} SeriesUnit="SECOND"')


def scalar_axis(names: Sequence[str]) -> str:
    return _axis("0", "SCALARS", "".join(f"<NamedMap><MapName>{escaped(name)}</MapName></NamedMap>" for name in names))


def label_axis(table: Mapping[int, str]) -> str:
    return _axis("0", "LABELS", f"<NamedMap><MapName>parcels</MapName>{label_table(table)}</NamedMap>")


def dense_axis(locations: Locations) -> str:
    models = []
    for columns, part in locations:
        if not len(part.indices):
            continue
        start = (
            f'<BrainModel IndexOffset="{columns.start}" IndexCount="{len(part.indices)}" '
            f"BrainStructure={_structure(part.structure)}"
        )
        if isinstance(part, Vertices):
            models.append(
                f'{start} ModelType="CIFTI_MODEL_TYPE_SURFACE" SurfaceNumberOfVertices="{part.mesh_size}">'
                f"<VertexIndices>{_numbers(part.indices)}</VertexIndices></BrainModel>"
            )
        else:
            models.append(
                f'{start} ModelType="CIFTI_MODEL_TYPE_VOXELS">'
                f"<VoxelIndicesIJK>{_numbers(part.indices)}</VoxelIndicesIJK></BrainModel>"
            )
    return _axis("1", "BRAIN_MODELS", _volume(locations) + "".join(models))


def parcel_axis(dimensions: str, names: Sequence[str], membership: "csr_array", locations: Locations) -> str:
    key = (id(membership), locations.key, tuple(names))
    found = _listed.get(key)
    if found is None:
        if len(_listed) >= _MOST_LISTED:
            _listed.clear()
        found = _listed[key] = membership, _parcels(names, membership, locations)
    return _axis(dimensions, "PARCELS", found[1])


def _parcels(names: Sequence[str], membership: "csr_array", locations: Locations) -> str:
    """CIFTI forbids overlap, so a location of several parcels is listed under the one that weighs it most."""
    entries = membership.tocoo()
    heaviest = np.zeros(len(locations))
    np.maximum.at(heaviest, entries.col, entries.data)
    wins = (entries.data > 0) & (entries.data == heaviest[entries.col])
    owner = np.full(len(locations), len(names))
    np.minimum.at(owner, entries.col[wins], entries.row[wins].astype(owner.dtype))

    surfaces = []
    vertices = [""] * len(names)
    voxels: list[list[str]] = [[] for _ in names]
    for span, part in locations:
        if isinstance(part, Vertices):
            surfaces.append(
                f'<Surface BrainStructure={_structure(part.structure)} SurfaceNumberOfVertices="{part.mesh_size}"/>'
            )
        order = np.argsort(owner[span], kind="stable")
        parcels, starts = np.unique(owner[span][order], return_index=True)
        for parcel, members in zip(parcels, np.split(part.indices[order], starts[1:]), strict=False):
            if parcel == len(names):
                continue
            if isinstance(part, Vertices):
                vertices[parcel] += (
                    f"<Vertices BrainStructure={_structure(part.structure)}>{_numbers(members)}</Vertices>"
                )
            else:
                voxels[parcel].append(_numbers(members))
    listed = (
        f"<Parcel Name={attribute(name)}>{on_mesh}"
        + (f"<VoxelIndicesIJK>{' '.join(in_volume)}</VoxelIndicesIJK>" if in_volume else "")
        + "</Parcel>"
        for name, on_mesh, in_volume in zip(names, vertices, voxels, strict=True)
    )
    return _volume(locations) + "".join(surfaces) + "".join(listed)


def _axis(dimensions: str, kind: str, content: str, attributes: str = "") -> str:
    return (
        f'<MatrixIndicesMap AppliesToMatrixDimension="{dimensions}" IndicesMapToDataType="CIFTI_INDEX_TYPE_{kind}"'
        f"{attributes}>{content}</MatrixIndicesMap>"
    )


def _volume(locations: Locations) -> str:
    if locations.grid is None:
        return ""
    tag = "TransformationMatrixVoxelIndicesIJKtoXYZ"
    matrix = " ".join(f"{value:.10f}" for value in locations.grid.affine.ravel())
    dimensions = ",".join(map(str, locations.grid.shape))
    return f'<Volume VolumeDimensions="{dimensions}"><{tag} MeterExponent="-3">{matrix}</{tag}></Volume>'


def _structure(name: str) -> str:
    return attribute(f"CIFTI_STRUCTURE_{name}")


def _numbers(indices: np.ndarray) -> str:
    return orjson.dumps(indices.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].replace(b",", b" ").decode()

"""Writing series, maps and labels in the format that their locations came from. Equal values give equal bytes."""

import base64
import contextlib
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, BinaryIO, Literal

import numpy as np
from isal import isal_zlib

from bidsapp.cores import spread
from bidsapp.images import cifti_writing as cifti
from bidsapp.images.geometry import Grid, Locations, Vertices
from bidsapp.images.markup import escaped, label_table
from bidsapp.images.series import Budget, Series, block_slices
from bidsapp.images.store import Store, frame_slices

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EXTENSIONS = {
    "cifti": {"series": ".dtseries.nii", "maps": ".dscalar.nii", "labels": ".dlabel.nii"},
    "gifti": {"series": ".func.gii", "maps": ".func.gii", "labels": ".label.gii"},
    "nifti": {"series": ".nii.gz", "maps": ".nii.gz", "labels": ".nii.gz"},
}
_HEMISPHERES = {"CORTEX_LEFT": "L", "CORTEX_RIGHT": "R"}
#: Higher levels take longer and gain next to nothing on floating-point data.
_COMPRESSION = 1


def extension(locations: Locations, kind: Literal["series", "maps", "labels"]) -> str:
    return _EXTENSIONS[locations.format][kind]


def pieces(locations: Locations) -> list[str | None]:
    """The ``hemi`` of each file that an image takes."""
    return [_HEMISPHERES[part.structure] for part in locations.parts] if locations.format == "gifti" else [None]


def write_series(
    file: BinaryIO, series: Series, tr_s: float, budget: Budget, hemi: str | None = None, space: str | None = None
) -> None:
    """Write float32 values, reading each of the file's columns once. ``space`` sets a NIfTI's coordinate codes."""
    locations, n_frames = series.locations, series.n_frames
    if locations.format == "cifti":
        axes = cifti.series_axis(n_frames, tr_s), cifti.dense_axis(locations)
        file.write(cifti.cifti_header("dtseries", (n_frames, len(locations)), *axes))
        for block in series.map_blocks(lambda _, values: np.asfortranarray(values, "<f4")):
            _write_columns(file, block)
    elif locations.format == "gifti":
        columns, part = _hemisphere(locations, hemi)
        with contextlib.closing(_frames(series, columns, Locations("gifti", (part,)), budget)) as frames:
            _write_gifti(file, part, frames, "TIME_SERIES", [{"TimeStep": repr(float(tr_s))}] * n_frames)
    else:
        with contextlib.closing(series_frames(series, budget)) as frames:
            _write_nifti(file, locations, frames, n_frames, "<f4", space, tr_s)


def write_maps(
    file: BinaryIO,
    values: np.ndarray,
    names: Sequence[str],
    locations: Locations,
    hemi: str | None = None,
    space: str | None = None,
    background: float = 0,
) -> None:
    """Write maps x locations as float32. One map makes a 3D NIfTI, whose other voxels hold ``background``."""
    values = np.asarray(values, "<f4").reshape(len(names), len(locations))
    if locations.format == "cifti":
        file.write(cifti.cifti_header("dscalar", values.shape, cifti.scalar_axis(names), cifti.dense_axis(locations)))
        _write_columns(file, values)
    elif locations.format == "gifti":
        columns, part = _hemisphere(locations, hemi)
        _write_gifti(file, part, values[:, columns], "NONE", [{"Name": name} for name in names])
    else:
        _write_nifti(file, locations, values, len(values), "<f4", space, background=background)


def write_labels(
    file: BinaryIO,
    labels: np.ndarray,
    table: Mapping[int, str],
    locations: Locations,
    hemi: str | None = None,
    space: str | None = None,
) -> None:
    """Write one integer for each location, 0 being none. A NIfTI has no place for ``table``."""
    values = np.asarray(labels).astype("<i4").reshape(1, len(locations))
    if locations.format == "cifti":
        file.write(cifti.cifti_header("dlabel", values.shape, cifti.label_axis(table), cifti.dense_axis(locations)))
        _write_columns(file, values)
    elif locations.format == "gifti":
        columns, part = _hemisphere(locations, hemi)
        _write_gifti(file, part, values[:, columns], "LABEL", [{"Name": "parcels"}], label_table(table))
    else:
        _write_nifti(file, locations, values, 1, "<i2" if np.abs(values).max(initial=0) < 2**15 else "<i4", space)


def write_ptseries(
    file: BinaryIO, values: np.ndarray, tr_s: float, names: Sequence[str], membership: "csr_array", locations: Locations
) -> None:
    """Write frames x parcels. ``membership`` is parcels x locations; a parcel may be empty or overlap another."""
    axes = cifti.series_axis(len(values), tr_s), cifti.parcel_axis("1", names, membership, locations)
    file.write(cifti.cifti_header("ptseries", (len(values), len(names)), *axes))
    _write_columns(file, values)


def write_pconn(
    file: BinaryIO, matrix: np.ndarray, names: Sequence[str], membership: "csr_array", locations: Locations
) -> None:
    axis = cifti.parcel_axis("0,1", names, membership, locations)
    file.write(cifti.cifti_header("pconn", (len(names), len(names)), axis))
    _write_columns(file, matrix)


def write_gifti_matrix(file: BinaryIO, rows: Iterable[np.ndarray], shape: tuple[int, int]) -> None:
    """One float32 array of two dimensions, compressed as its rows come."""
    file.write(
        '<?xml version="1.0" encoding="UTF-8"?>\n<GIFTI Version="1.0" NumberOfDataArrays="1"><MetaData/><LabelTable/>\n'
        '<DataArray Intent="NIFTI_INTENT_SHAPE" DataType="NIFTI_TYPE_FLOAT32" ArrayIndexingOrder="RowMajorOrder" '
        f'Dimensionality="2" Dim0="{shape[0]}" Dim1="{shape[1]}" Encoding="GZipBase64Binary" Endian="LittleEndian" '
        'ExternalFileName="" ExternalFileOffset="0"><MetaData/><Data>'.encode()
    )
    deflater, waiting = isal_zlib.compressobj(_COMPRESSION), b""
    for row in rows:
        waiting += deflater.compress(np.ascontiguousarray(row, "<f4").data)
        whole = len(waiting) // 3 * 3  # base64 would pad any other length
        file.write(base64.b64encode(waiting[:whole]))
        waiting = waiting[whole:]
    file.write(base64.b64encode(waiting + deflater.flush()) + b"</Data></DataArray>\n</GIFTI>\n")


def series_frames(series: Series, budget: Budget) -> Generator[np.ndarray, None, None]:
    """Each frame in turn, for files that are laid out by frames."""
    return _frames(series, slice(0, len(series.locations)), series.locations, budget)


def _write_columns(file: BinaryIO, values: np.ndarray) -> None:
    file.write(np.ascontiguousarray(values.T, "<f4").data)


def _hemisphere(locations: Locations, hemi: str | None) -> tuple[slice, Vertices]:
    for columns, part in locations:
        if isinstance(part, Vertices) and _HEMISPHERES.get(part.structure) == hemi:
            return columns, part
    raise ValueError(f"these locations have no hemisphere {hemi}")


def _frames(series: Series, columns: slice, locations: Locations, budget: Budget) -> Generator[np.ndarray, None, None]:
    """Each frame of some columns, which lie at ``locations``. Blocks are turned into frames through a store."""
    if isinstance(series, Store):
        for batch in frame_slices(len(series.locations), series.n_frames):
            yield from series.read_frames(batch)[:, columns]
        return
    with contextlib.closing(Store(locations, series.n_frames, budget)) as store:
        blocks = list(block_slices(len(locations), series.n_frames))
        shifted = (slice(columns.start + block.start, columns.start + block.stop) for block in blocks)
        for block, values in zip(blocks, spread(series.read, shifted), strict=True):
            store.write(block, values)
        yield from _frames(store, slice(None), locations, budget)


def _write_gifti(
    file: BinaryIO,
    part: Vertices,
    arrays: Iterable[np.ndarray],
    intent: str,
    metadata: Sequence[Mapping[str, str]],
    labels: str = "<LabelTable/>",
) -> None:
    structure = _gifti_metadata({"AnatomicalStructurePrimary": part.structure.title().replace("_", "")})
    file.write(b'<?xml version="1.0" encoding="UTF-8"?>\n')
    file.write(f'<GIFTI Version="1.0" NumberOfDataArrays="{len(metadata)}">{structure}{labels}\n'.encode())
    for values, entries in zip(arrays, metadata, strict=True):
        mesh = np.zeros(part.mesh_size, values.dtype)
        mesh[part.indices] = values
        file.write(
            f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{mesh.dtype.name.upper()}" '
            f'ArrayIndexingOrder="RowMajorOrder" Dimensionality="1" Dim0="{part.mesh_size}" '
            'Encoding="GZipBase64Binary" Endian="LittleEndian" ExternalFileName="" ExternalFileOffset="0">'
            f"{_gifti_metadata(entries)}<Data>".encode()
        )
        file.write(base64.b64encode(isal_zlib.compress(mesh.data, _COMPRESSION)) + b"</Data></DataArray>\n")
    file.write(b"</GIFTI>\n")


def _gifti_metadata(entries: Mapping[str, str]) -> str:
    listed = "".join(f"<MD><Name>{key}</Name><Value>{escaped(value)}</Value></MD>" for key, value in entries.items())
    return f"<MetaData>{listed}</MetaData>"


def _write_nifti(
    file: BinaryIO,
    locations: Locations,
    frames: Iterable[np.ndarray],
    n_frames: int,
    dtype: str,
    space: str | None,
    tr_s: float | None = None,
    background: float = 0,
) -> None:
    grid = locations.grid
    assert grid is not None
    voxels = np.ravel_multi_index(tuple(np.vstack([part.indices for part in locations.parts]).T), grid.shape, order="F")
    deflater = isal_zlib.compressobj(_COMPRESSION, wbits=31)  # a gzip stream with neither name nor time
    file.write(deflater.compress(_nifti_header(grid, n_frames, dtype, space, tr_s)))
    # One volume is filled while the other is compressed.
    volumes = np.full((2, np.prod(grid.shape)), background, dtype)
    pending: Future[bytes] | None = None
    with ThreadPoolExecutor(1) as worker:
        for index, frame in enumerate(frames):
            volume = volumes[index % 2]
            volume[voxels] = frame
            earlier, pending = pending, worker.submit(deflater.compress, volume.data)
            if earlier is not None:
                file.write(earlier.result())
        if pending is not None:
            file.write(pending.result())
    file.write(deflater.flush())


def _nifti_header(grid: Grid, n_frames: int, dtype: str, space: str | None, tr_s: float | None) -> bytes:
    import nibabel

    shape = grid.shape if n_frames == 1 and tr_s is None else (*grid.shape, n_frames)
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    code = "scanner" if space == "scanner" else "mni" if (space or "").startswith("MNI152") else "aligned"
    header.set_sform(grid.affine, code)
    header.set_qform(grid.affine, code)
    if grid.guessed_from:
        header["sform_code"] = header["qform_code"] = 0
    elif not np.allclose(header.get_qform(), grid.affine, atol=1e-3):  # a qform cannot hold a shear
        header["qform_code"] = 0
    header.set_xyzt_units("mm", None if tr_s is None else "sec")
    if tr_s is not None:
        header["pixdim"][4] = tr_s
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    return header.binaryblock + bytes(4)

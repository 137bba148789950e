"""The surface on which a part of an image lies: the subject's own, else a template's."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsapp.errors import DataError
from bidsapp.images.files import check_file
from bidsapp.images.geometry import Vertices
from bidsapp.images.zips import split_at_zip
from bidsapp.spatial.mesh import Mesh
from bidsapp.spatial.templates import template_surface


class NoMeshError(DataError):
    """Neither the subject nor a template has a surface on an image's mesh."""


def find_mesh(part: Vertices, midthickness: Mapping[str, Path], purpose: str, remedy: str) -> tuple[Mesh, str]:
    """The midthickness of a part, and a phrase that says which it is. ``remedy`` says how to do without one."""
    path = midthickness.get(part.structure)
    if path is None:
        mesh = _template(part.structure, part.mesh_size)
        if mesh is None:
            raise NoMeshError(
                f"{purpose} needs a surface for {part.structure}, but the subject has no midthickness "
                f"of {part.mesh_size:,} vertices and no template has that mesh",
                f"Add the subject's midthickness surfaces to the input, or {remedy}.",
            )
        return mesh, "a template's midthickness, as the subject has none on this mesh"
    n_bytes, _ = check_file(path)
    mesh = _read(path, path.stat().st_mtime_ns, n_bytes)
    if len(mesh) != part.mesh_size:
        raise DataError(
            f"this surface has {len(mesh):,} vertices, but the image's {part.structure} has {part.mesh_size:,}",
            f"Supply the midthickness on the image's mesh, or {remedy}.",
            path,
        )
    return mesh, "the subject's midthickness"


@lru_cache(maxsize=2)
def _template(structure: str, mesh_size: int) -> Mesh | None:
    surface = template_surface(structure, mesh_size)
    return None if surface is None else Mesh(*surface)


@lru_cache(maxsize=2)
def _read(path: Path, *_version: int) -> Mesh:
    from nibabel.gifti import GiftiImage

    remedy = "Replace it with a whole .surf.gii file."
    try:
        image = GiftiImage.from_bytes(path.read_bytes()) if split_at_zip(path) else GiftiImage.from_filename(path)
        (points,), (faces,) = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
        coordinates, triangles = np.asarray(points.data, np.float64), np.asarray(faces.data, np.int32)
    except Exception as error:  # nibabel lets through whatever its XML, base64 and zlib parsers raise
        raise DataError(f"this is not a readable GIFTI surface ({error})", remedy, path) from None
    shaped = coordinates.shape[1:] == triangles.shape[1:] == (3,) and triangles.size
    if not (shaped and np.isfinite(coordinates).all() and 0 <= triangles.min() <= triangles.max() < len(coordinates)):
        raise DataError("this surface has invalid coordinates or triangles", remedy, path)
    return Mesh(coordinates, triangles)

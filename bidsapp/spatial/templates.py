"""The bundled cortical surfaces of fsLR 32k and fsaverage5."""

import functools

import numpy as np

from bidsapp.spatial.atlases.catalogue import bundle_dir
from bidsapp.spatial.atlases.parcellation import HEMISPHERES

_MESHES = {32_492: "fsLR", 10_242: "fsaverage5"}


def template_surface(
    structure: str, mesh_size: int, kind: str = "midthickness"
) -> tuple[np.ndarray, np.ndarray] | None:
    """Read-only coordinates (mm) and triangles of a ``midthickness`` or ``inflated`` surface, if one is bundled."""
    if structure not in HEMISPHERES or mesh_size not in _MESHES:
        return None
    return _array(mesh_size, f"{structure}_{kind}"), _array(mesh_size, f"{structure}_triangles")


def template_vertices(space: str, structure: str, mesh_size: int) -> np.ndarray | None:
    """Midthickness coordinates of a mesh's first vertices: every fsaverage mesh shares those with fsaverage5."""
    if structure in HEMISPHERES and space.startswith("fsaverage") and (mesh_size - 2) in (640 * 4**n for n in range(5)):
        return _array(10_242, f"{structure}_midthickness")
    if structure in HEMISPHERES and (space, mesh_size) == ("fsLR", 32_492):
        return _array(mesh_size, f"{structure}_midthickness")
    return None


@functools.cache
def _array(mesh_size: int, name: str) -> np.ndarray:
    with np.load(bundle_dir() / "surfaces" / f"{_MESHES[mesh_size]}.npz") as arrays:
        array = arrays[name]
    array = array.astype(np.int32 if name.endswith("triangles") else np.float64)
    array.flags.writeable = False
    return array

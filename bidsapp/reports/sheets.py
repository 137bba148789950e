"""Where the locations of an image lie in its pictures. Any map of them is then drawn by one look-up."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.errors import BoldwashError
from bidsapp.images.geometry import Locations, Vertices, Voxels
from bidsapp.reports.slices import SUBCORTEX, WHOLE_BRAIN, Slices, slices_through
from bidsapp.reports.surfaces import side_views

_SIDES = {"CORTEX_LEFT": ("left lateral", "left medial"), "CORTEX_RIGHT": ("right medial", "right lateral")}
#: The first vertices of fsaverage and fsaverage6 are those of fsaverage5.
_COARSER = {163842: 10242, 40962: 10242}
_LIGHT_LEVELS = 31
_KEPT = 2


@dataclass(frozen=True, eq=False)
class Sheet:
    #: The location at each pixel; -1 where there is none.
    columns: np.ndarray
    #: The first column, the width and the caption of each view.
    tiles: list[tuple[int, int, str]]
    #: Of a surface: 0 beside it, and from 1 in shadow to 32 in full light.
    light: np.ndarray | None = None
    slices: Slices | None = None

    def paint(self, values: np.ndarray) -> np.ndarray:
        """One value for each location as a picture, with 0 elsewhere."""
        return np.append(values, np.zeros(1, values.dtype))[self.columns]

    @property
    def layout(self) -> dict[str, Any]:
        return {"tiles": self.tiles, "light": self.light, "inside": self.columns >= 0}


_latest: dict[tuple[object, ...], dict[str, Sheet]] = {}


def sheets_of(locations: Locations, space: str, midthickness: Mapping[str, Path]) -> dict[str, Sheet]:
    """A ``surface`` if its mesh is known, and a ``volume`` if there are voxels. Runs mostly share them."""
    key = (locations.key, space, *midthickness.values())
    if key not in _latest:
        sheets = {"surface": _surface(locations, space, midthickness), "volume": _volume(locations)}
        if len(_latest) >= _KEPT:
            del _latest[next(iter(_latest))]
        _latest[key] = {name: sheet for name, sheet in sheets.items() if sheet is not None}
    return _latest[key]


def _volume(locations: Locations) -> Sheet | None:
    parts = [(columns, part) for columns, part in locations if isinstance(part, Voxels) and len(part.indices)]
    if not parts or locations.grid is None:
        return None
    volume = np.full(locations.grid.shape, -1, np.int32)
    for columns, part in parts:
        volume[tuple(part.indices.T)] = np.arange(columns.start, columns.stop)
    cuts = WHOLE_BRAIN if len(parts) == len(locations.parts) else SUBCORTEX
    slices = slices_through(np.concatenate([part.indices for _, part in parts]), locations.grid, cuts)
    return Sheet(slices.sample(volume, locations.grid, -1), slices.tiles, slices=slices)


def _surface(locations: Locations, space: str, midthickness: Mapping[str, Path]) -> Sheet | None:
    pictures, lights, tiles, left = [], [], [], 0
    for columns, part in locations:
        if not (isinstance(part, Vertices) and part.structure in _SIDES and (mesh := _mesh(part, space, midthickness))):
            continue
        column_of = np.full(part.mesh_size + 1, -1, np.int32)
        column_of[part.indices] = np.arange(columns.start, columns.stop)
        for (vertices, light), caption in zip(side_views(*mesh), _SIDES[part.structure], strict=True):
            pictures.append(column_of[vertices])
            lights.append(np.where(vertices >= 0, 1 + np.rint(light * _LIGHT_LEVELS), 0).astype(np.uint8))
            tiles.append((left, vertices.shape[1], caption))
            left += vertices.shape[1]
    return Sheet(np.hstack(pictures), tiles, light=np.hstack(lights)) if pictures else None


def _mesh(part: Vertices, space: str, midthickness: Mapping[str, Path]) -> tuple[np.ndarray, np.ndarray] | None:
    from bidsapp.spatial.templates import template_surface

    size = _COARSER.get(part.mesh_size, part.mesh_size) if space.startswith("fsaverage") else part.mesh_size
    template = None if space == "fsnative" else template_surface(part.structure, size, "inflated")
    if template is not None or part.structure not in midthickness:
        return template
    from bidsapp.spatial.mesh_files import find_mesh

    try:
        mesh, _ = find_mesh(part, midthickness, "the report", "")
    except BoldwashError:
        return None
    return mesh.coordinates, mesh.triangles

"""Small meshes for tests."""

import nibabel
import numpy as np
from scipy.spatial import ConvexHull

from bidsapp.spatial.mesh import Mesh


def bumpy_ball(n_vertices=162, radius_mm=12.0, centre_mm=(0, 0, 0)):
    """A closed mesh with triangles of unequal size."""
    height = np.linspace(-1, 1, n_vertices + 2)[1:-1]
    angle = np.arange(n_vertices) * np.pi * (3 - np.sqrt(5))
    unit = np.column_stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])
    triangles = ConvexHull(unit).simplices.astype(np.int32)
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    radii = radius_mm * (1 + 0.2 * np.sin(5 * unit[:, :1]) * np.cos(3 * unit[:, 1:2]))
    return Mesh((unit * radii + centre_mm).astype(np.float32), triangles)


def save_surface(path, mesh):
    arrays = [
        nibabel.gifti.GiftiDataArray(mesh.coordinates.astype(np.float32), "pointset"),
        nibabel.gifti.GiftiDataArray(mesh.triangles.astype(np.int32), "triangle"),
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.GiftiImage(darrays=arrays).to_filename(path)
    return path

"""A small head with known networks and known artefacts."""

from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from bidsapp.images.geometry import Grid

TR_S = 2.0
NETWORK_CENTRES_MM = [(-28, 20, 5), (28, 20, 5), (-28, -25, 0), (28, -25, 0), (0, 0, 30)]


def planted_head(seed=0, n_frames=160):
    """Five networks, then four artefacts: two of motion at the rim, a slow one in the ventricle, and a fast one."""
    random = np.random.default_rng(seed)
    shape = (32, 36, 30)
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -2 * (np.array(shape) - 1)
    xyz = np.moveaxis(np.indices(shape), 0, -1) * 4.0 + affine[:3, 3]
    radius = np.linalg.norm(xyz / (58, 66, 54), axis=-1)
    brain, ventricle = radius < 1, np.linalg.norm(xyz / (8, 16, 8), axis=-1) < 1

    def blob(centre):
        return np.exp(-((xyz - centre) ** 2).sum(axis=-1) / (2 * 7.0**2))

    def slow(count):
        courses = ndimage.gaussian_filter1d(random.normal(size=(n_frames, count)), 1.5, axis=0)
        return (courses - courses.mean(axis=0)) / courses.std(axis=0)

    motion = slow(6) * (0.2, 0.2, 0.2, 0.003, 0.003, 0.003)
    fast = np.sqrt(2) * np.sin(2 * np.pi * 0.19 * TR_S * np.arange(n_frames))
    courses = np.column_stack([slow(5), motion[:, [0, 2]] / 0.2, slow(1), fast])
    rim = [(radius > 0.9) * (xyz[..., axis] / 55) ** 3 for axis in (0, 2)]
    maps = np.array([*map(blob, NETWORK_CENTRES_MM), *rim, ventricle, blob((0, -10, -30))])
    data = 1000 + 15 * np.einsum("tk,kxyz->xyzt", courses, maps) + 10 * random.normal(size=(*shape, n_frames))
    return SimpleNamespace(
        data=(data * brain[..., None]).astype(np.float32),
        grid=Grid(shape, affine),
        brain=brain,
        ventricle=ventricle,
        radius=radius,
        motion=motion,
        courses=courses,
        maps=maps,
        noise=np.arange(9) >= 5,
    )

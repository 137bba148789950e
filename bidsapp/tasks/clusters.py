"""The largest clusters of a z map in a volume, to describe it. Nothing here is a test."""

import warnings
from typing import Any

import numpy as np

from bidsapp.images.geometry import Grid

#: FEAT's default for forming clusters: p = 0.001 in one tail.
THRESHOLD_Z = 3.1
_MOST_LISTED = 10


def cluster_table(z: np.ndarray, grid: Grid, *, two_sided: bool) -> dict[str, Any]:
    """Clusters of one sign whose voxels share faces: their number, and a row for each of the largest.

    nilearn filters the whole image once for each cluster, and noise alone has hundreds. So it is handed only those that
    are listed, each in its own box.
    """
    from scipy import ndimage

    found = []
    for sign in (1, -1) if two_sided else (1,):
        labels, _ = ndimage.label(np.isfinite(z) & (sign * z > THRESHOLD_Z))
        sizes = np.bincount(labels.ravel())
        found += [(sizes[at], labels, at, box) for at, box in enumerate(ndimage.find_objects(labels), 1)]
    largest = sorted(found, key=lambda each: -each[0])[:_MOST_LISTED]
    rows = [
        _row(np.where(labels[box] == at, z[box], 0), [side.start for side in box], grid) | {"voxels": int(size)}
        for size, labels, at, box in largest
    ]
    return {"threshold": THRESHOLD_Z, "two_sided": two_sided, "count": len(found), "rows": rows}


def _row(cluster: np.ndarray, corner: list[int], grid: Grid) -> dict[str, Any]:
    from nibabel import Nifti1Image
    from nilearn.reporting import get_clusters_table

    # It compares all pairs of local peaks, which takes a minute if a cluster fills the brain. So level the low ones.
    heights = np.abs(cluster)
    level = np.sort(heights[heights > 0])[-100:][0]
    cluster = np.sign(cluster) * np.maximum(heights, level)
    affine = grid.affine.astype(float)
    affine[:3, 3] = grid.to_world(np.array(corner) - 1)
    image = Nifti1Image(np.pad(cluster, 1).astype(float), affine)
    with warnings.catch_warnings(action="ignore"):  # It warns of the sign that has no cluster.
        peak = get_clusters_table(image, THRESHOLD_Z, two_sided=True, min_distance=np.inf).iloc[0]
    return {
        "peak_z": round(float(peak["Peak Stat"]), 2),
        "xyz_mm": [round(float(peak[axis]), 1) for axis in "XYZ"],
        "size_mm3": int(peak["Cluster Size (mm3)"]),
    }

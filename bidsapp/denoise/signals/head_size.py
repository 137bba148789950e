"""The radius of a subject's head, from the size of the brain."""

import math

import numpy as np

from bidsapp.errors import DataError, MissingInputError
from bidsapp.images.volumes import has_fractions, read_volume
from bidsapp.inputs.run import Run

#: From a small monkey's brain to well over any human's.
_PLAUSIBLE_MM = (10, 100)
_INSTEAD = "give --head-radius in mm"


def head_radius_mm(run: Run) -> float:
    """That of a ball as large as the brain. A mask in a template's space would give the template's."""
    path = run.anatomy.own_mask
    if path is None:
        raise MissingInputError(
            "the head's radius is to be measured (auto), and the subject has no brain mask in its own space",
            f"Add anat/*_desc-brain_mask.nii.gz, with no space- in its name, or {_INSTEAD}.",
        )
    values, grid = read_volume(path)
    if has_fractions(values):
        raise DataError("this brain mask holds fractions", f"Threshold it, or {_INSTEAD}.", path)
    volume_mm3 = np.count_nonzero(values > 0.5) * abs(float(np.linalg.det(grid.affine[:3, :3])))
    radius_mm = math.cbrt(3 * volume_mm3 / (4 * math.pi))
    if not _PLAUSIBLE_MM[0] <= radius_mm <= _PLAUSIBLE_MM[1]:
        cause = f"this brain mask holds {volume_mm3 / 1000:.4g} ml, which gives a head radius of {radius_mm:.1f} mm"
        raise DataError(cause, f"Check the mask and its voxel size, or {_INSTEAD}.", path)
    return radius_mm
